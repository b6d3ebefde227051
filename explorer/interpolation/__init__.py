"""Verified interpolation of results that are expensive to solve, and smooth in a design's values.

It knows nothing of devices. A *point* holds one SI value for each axis, and its result is a vector
that has been scaled so that one tolerance applies to every entry.
"""
