"""A seeded survey of the error figures, on random studies whose truth comes from `tests.oracle`."""
