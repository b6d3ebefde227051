"""Intervals of one size on a regular lattice, between which few distances occur.

The heat kernel between two intervals is a function of the difference of their centres plus a
function of their sum. On a lattice of n intervals each takes about 2n values, or 4n with two
levels, where there are n^2 pairs. The lattice holds an axis's first distinct intervals.
"""

from math import prod
from typing import Any

import numpy as np
from jax import Array

from kernels.design import AxisPlan


def size(axis: AxisPlan) -> int:
    """Count the intervals on the lattice."""
    return prod(axis.lattice)


def entries(axis: AxisPlan) -> int:
    """Count the distinct differences, or sums."""
    cells, within = axis.lattice
    return (2 * cells - 1) * (2 * within - 1) if cells else 0


def code(axis: AxisPlan, interval: Any) -> Any:
    """Number the intervals so that differences and sums of the numbers are all distinct."""
    within = axis.lattice[1]
    return interval // within * (2 * within - 1) + interval % within


def offsets(axis: AxisPlan, center: Array) -> tuple[Array, Array]:
    """Return the differences and the sums of centres. Pair (i, j) is at `places`."""
    cells, within = axis.lattice
    cell, place = np.divmod(np.arange(entries(axis)), 2 * within - 1)
    steps = center[within * (cells > 1)] - center[0], center[int(within > 1)] - center[0]
    differences = (cell - cells + 1) * steps[0] + (place - within + 1) * steps[1]
    return differences, 2 * center[0] + cell * steps[0] + place * steps[1]


def places(axis: AxisPlan, observer: Any, source: Any) -> tuple[Any, Any]:
    """Return where pairs of intervals lie among the differences, and among the sums."""
    first, second = code(axis, observer), code(axis, source)
    return first - second + entries(axis) // 2, first + second
