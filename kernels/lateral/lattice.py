"""Intervals of one size on a regular lattice, between which few distances occur.

The heat kernel between two intervals is a function of the difference of their centres plus a
function of their sum. On a lattice of n intervals each takes about 2n values, or 4n with two
levels, where there are n^2 pairs. The lattice holds an axis's first distinct intervals.
"""

from __future__ import annotations

from math import prod

import numpy as np
from jaxtyping import Float, Int

from kernels.numerics.backend import Array
from kernels.plan import AxisPlan


def size(axis: AxisPlan) -> int:
    """Count the intervals on the lattice."""
    return prod(axis.lattice)


def entries(axis: AxisPlan) -> int:
    """Count the distinct differences, or sums."""
    cells, within = axis.lattice
    return (2 * cells - 1) * (2 * within - 1) if cells else 0


def _code(axis: AxisPlan, interval: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Number the intervals so that differences and sums of the numbers are all distinct."""
    within = axis.lattice[1]
    return interval // within * (2 * within - 1) + interval % within


def offsets(
    axis: AxisPlan, center: Float[Array, " interval"]
) -> tuple[Float[Array, " entry"], Float[Array, " entry"]]:
    """Return the differences and the sums of centres. Pair (i, j) is at `places`."""
    cells, within = axis.lattice
    cell, place = np.divmod(np.arange(entries(axis)), 2 * within - 1)
    steps = center[within * (cells > 1)] - center[0], center[int(within > 1)] - center[0]
    differences = (cell - cells + 1) * steps[0] + (place - within + 1) * steps[1]
    return differences, 2 * center[0] + cell * steps[0] + place * steps[1]


def places(
    axis: AxisPlan, observer: Int[Array, "*#pair"], source: Int[Array, "*#pair"]
) -> tuple[Int[Array, "*pair"], Int[Array, "*pair"]]:
    """Return where pairs of intervals lie among the differences, and among the sums."""
    first, second = _code(axis, observer), _code(axis, source)
    return first - second + entries(axis) // 2, first + second
