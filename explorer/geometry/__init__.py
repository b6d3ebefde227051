"""From a study's values to boxes and layers, and the checks on them."""
