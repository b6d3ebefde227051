"""Plan how an axis avoids a closed form for every pair of its intervals."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from kernels.design import Intervals
from kernels.lateral import ewald, factors, lattice
from kernels.numerics.backend import Array
from kernels.plan import AxisPlan, EwaldSplit

_LEAST_LATTICE = 6  # intervals, from which their 4n offsets are fewer than their n^2 pairs
_LEAST_IRREGULAR = 48  # intervals, from which they outnumber a window of neighbours
_MODES = (64, 128, 256, 512)  # few choices, so that nearby plans are equal
_ROUNDING = 1e-14  # of the farthest centre, and far less than a derivative's nudge
_ROOM = 1.5  # a design may come so many times as near a wall as the sample's nearest
_QUIET = 16  # Gaussians in a step, so that nearby plans are equal
_PER_MODE = 1 / 20_000  # of a closed form's cost, for a pair and all its wide Gaussians


def with_lattice(axis: AxisPlan, spans: Intervals) -> AxisPlan:
    """Find the first heated intervals that have one size and repeat evenly, in every design."""
    boxes = list(axis.boxes[: axis.heated])
    center, size = np.broadcast_arrays(spans.center[:, boxes], spans.size[:, boxes])
    slack = _ROUNDING * np.abs(center).max()

    def run(within: int) -> int:
        """Count the leading groups of `within` intervals that are even copies of the first."""
        groups = len(boxes) // within
        places, sizes = (
            a[:, : groups * within].reshape(len(a), groups, within) for a in (center, size)
        )
        step = places[:, -1 if groups == 1 else 1, :1] - places[:, 0, :1]
        steps = np.abs(np.diff(places, axis=1) - step[:, None]) <= slack
        alike = (steps & (sizes[:, 1:] == size[:, :1, None])).all((0, 2))
        return 1 + int(np.append(alike, False).argmin())

    within = run(1)
    cells = run(within)
    return replace(axis, lattice=(cells, within)) if cells * within >= _LEAST_LATTICE else axis


def on_lattice(axis: AxisPlan, spans: Intervals) -> Bool[np.ndarray, "*batch"]:
    """Tell whose intervals lie on an axis's lattice."""
    (cells, within), boxes = axis.lattice, list(axis.boxes[: lattice.size(axis)])
    if not cells:
        return np.array(True)
    center, size = spans.center[..., boxes], spans.size[..., boxes]
    even = center[..., :1] + sum(
        (center[..., [step]] - center[..., :1]) * count
        for step, count in zip(
            (within * (cells > 1), int(within > 1)),
            np.divmod(np.arange(len(boxes)), within),
            strict=True,
        )
    )
    slack = _ROUNDING * len(boxes) * np.abs(center).max(-1, keepdims=True)
    return (np.abs(center - even) <= slack).all(-1) & (size == size[..., :1]).all(-1)


def with_quiet(axis: AxisPlan, spans: Intervals, widths: Float[Array, " gaussian"]) -> AxisPlan:
    """Count the Gaussians that cannot reach a wall, up to half of them, with room to spare."""
    boxes = list(axis.boxes[: axis.heated])
    clear = factors.clearance(spans.center[:, boxes], spans.size[:, boxes], spans.extent).min()
    count = int((_ROOM * ewald.REACH * widths[: len(widths) // 2] <= clear).sum())
    return replace(axis, quiet=count // _QUIET * _QUIET)


def _crowd(ordered: Float[np.ndarray, "sample interval"], length: float) -> int:
    """Count the most centres that any stretch of a length holds."""
    after = np.arange(ordered.shape[1])
    return max(int((np.searchsorted(own, own + length, "right") - after).max()) for own in ordered)


def with_ewald(axis: AxisPlan, spans: Intervals, widths: Float[Array, " gaussian"]) -> AxisPlan:
    """Split the Gaussians into near and far ones, if many intervals are off the lattice."""
    irregular = axis.heated - lattice.size(axis)
    if irregular < _LEAST_IRREGULAR:
        return axis
    ordered, options = np.sort(spans.center[:, list(axis.boxes[: axis.heated])]), []
    for modes in _MODES:
        # A tenth to spare, for a design that lies just outside the sample.
        narrow = int((widths * modes * math.pi < 1.1 * ewald.DAMPED * spans.extent.max()).sum())
        if narrow and (reach := ewald.REACH * widths[narrow - 1]) < 0.9 * spans.extent.min():
            # Both sides of an observer, and the images in a wall, each hold at most one crowd.
            window = 8 * math.ceil(3 * _crowd(ordered, float(reach + spans.size.max())) / 8)
            cost = narrow * window + modes * (1 + _PER_MODE * len(widths) * axis.heated)
            if window < 2 * axis.heated:
                options.append((cost, narrow, window, modes))
    if not options or min(options)[0] > len(widths) * irregular:
        return axis
    return replace(axis, lattice=(0, 1), ewald=EwaldSplit(*min(options)[1:]))
