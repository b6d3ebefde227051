"""How far and how slowly heat spreads in a stack, and the walls that bound an unbounded one."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from kernels.design import Design, Intervals, Stack

_WALLS = 12.0  # decay lengths from the layout to a stand-in wall, whose image is then below 1e-10
_OFF_ROUND = 0.2371  # shifts the steps of `rounded`, so that no round number lies on one's edge
_NO_SINK = 1e12  # m^2 K/W; past this nothing cools the stack, which the checks refuse


def rounded(value: float, up: bool = False) -> Float[np.ndarray, ""]:
    """Round to steps of a factor sqrt(2), so that nearby designs share one discretisation."""
    step = (math.ceil if up else math.floor)(2 * math.log2(value) - _OFF_ROUND)
    return np.asarray(2 ** ((step + _OFF_ROUND) / 2))


def _resistance(stack: Stack) -> Float[np.ndarray, "*batch layer"]:
    """Bound the 1-D resistance from any point of each layer to the ambient, m^2 K/W."""
    own = stack.thickness / stack.k_vertical + stack.contact
    down = np.cumsum(own[..., ::-1], -1)[..., ::-1] + stack.r_bottom[..., None]
    up = np.cumsum(own, -1) + 1 / np.maximum(stack.h_top, 1e-20)[..., None]
    bound = np.minimum(down, up)
    return np.where(bound > _NO_SINK, 1e-9, bound)


def slowest_times(stack: Stack) -> Float[np.ndarray, "*batch"]:
    """Bound the slowest time constant by the sum of all the 1-D ones: sum C d R, in s."""
    return np.sum(stack.capacity * stack.thickness * _resistance(stack), -1)


def slowest_time(stack: Stack) -> float:
    """Return the largest of `slowest_times`."""
    return float(slowest_times(stack).max())


def _decay_lengths(stack: Stack) -> Float[np.ndarray, "*batch"]:
    """Bound the lateral distance over which a steady rise falls by 1/e: sqrt(sum k d R), in m."""
    return np.sqrt((stack.k_lateral * stack.thickness * _resistance(stack)).sum(-1))


def needed(design: Design) -> list[Float[np.ndarray, "*batch"]]:
    """Return each design's least extents along x and y at which walls change nothing."""
    reach = [(np.abs(s.center) + s.size / 2).max(-1) for s in (design.x, design.y)]
    if (structure := design.structure) is not None:
        sized = np.where(np.isfinite(structure.extent), structure.extent / 2, 0)
        for ends in (sized, structure.low, structure.high):
            reach = [np.maximum(np.abs(ends[..., n]).max(-1, initial=0), reach[n]) for n in (0, 1)]
    return [2 * (own + _WALLS * _decay_lengths(design.stack)) for own in reach]


def stand_in_walls(design: Design) -> Float[np.ndarray, " 2"]:
    """Return extents along x and y that suit all of some designs."""
    return np.array([rounded(float(own.max()), up=True) for own in needed(design)])


def within_walls(design: Design, walls: Float[np.ndarray, " 2"]) -> Design:
    """Put the stand-in walls around an unbounded design."""

    def bounded(own: Intervals, wall: float) -> Intervals:
        unbounded = isinstance(own.extent, np.ndarray) and np.isinf(own.extent).all()
        return own._replace(extent=np.full(own.extent.shape, wall)) if unbounded else own

    return design._replace(x=bounded(design.x, walls[0]), y=bounded(design.y, walls[1]))
