"""Stacks whose layers step in size, by matching a few lateral modes at each step.

Each tier is first solved as a flat stack of its own size, with every layer below it cut to that
size. This is right for the short waves, which never feel an edge. For the long ones, a sheet of
heat at the tier's bottom then makes up the difference to the true package.

An axis named `mode` runs over the pairs of one cosine along x and one along y, and `parity` over
the pairs of their parities.
"""
