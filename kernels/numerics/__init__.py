"""The back end, and numerical methods that know nothing of heat."""
