"""The maximum of a smooth field in a box, from its samples on panels of Chebyshev nodes."""

from __future__ import annotations

from functools import lru_cache
from math import prod

import numpy as np
from jaxtyping import Float, Int

from kernels.numerics import chebyshev, loops
from kernels.numerics.backend import Array, namespace, stop_gradient, take_last

_STENCIL = 5  # samples along each axis: a quartic
_ROUNDS = 3  # of Newton steps along each axis; the value errs only by the square of what is left

Place = Float[Array, "*batch"]


@lru_cache
def _stencils(
    count: int,
) -> tuple[
    Int[np.ndarray, "node width"],
    Float[np.ndarray, "node width width"],
    Float[np.ndarray, "node 2"],
]:
    """Per node: its stencil, the map from stencil values to powers of the offset, its range."""
    nodes = chebyshev.nodes_and_weights(count)[0]
    width = min(_STENCIL, count)
    index = np.clip(np.arange(count) - width // 2, 0, count - width)[:, None] + np.arange(width)
    ends = np.concatenate([[0], nodes, [1]])
    scale = (ends[2:] - ends[:-2])[:, None]
    offset = (nodes[index] - nodes[:, None]) / scale
    reach = (np.stack([ends[:-2], ends[2:]], 1) - nodes[:, None]) / scale
    return index, np.linalg.inv(offset[:, :, None] ** np.arange(width)), reach


def _horner(coefficients: list[Float[Array, "*shape"]], t: Place) -> Float[Array, "*shape"]:
    value = coefficients[-1]
    t = t[(None,) * (value.ndim - t.ndim)]
    for coefficient in coefficients[-2::-1]:
        value = value * t + coefficient
    return value


def _along(polynomial: Float[Array, " ..."], position: list[Place], keep: int) -> list[Place]:
    """Fix every variable of a tensor polynomial but one; return that one's coefficients."""
    for axis in reversed(range(len(position))):
        if axis != keep:
            powers = [polynomial[(slice(None),) * axis + (n,)] for n in range(_STENCIL)]
            polynomial = _horner(powers, position[axis])
    return list(polynomial)


def _climb(line: list[Place], t: Place, reach: Float[Array, "*batch 2"]) -> Place:
    """Take a Newton step towards the maximum, or run uphill where the curve is not concave."""
    xp, first = namespace(line), [n * c for n, c in enumerate(line)][1:]
    slope, bend = _horner(first, t), _horner([n * c for n, c in enumerate(first)][1:], t)
    step = slope / xp.maximum(-bend, xp.abs(slope) + 1e-300)
    return xp.clip(t + step, reach[..., 0], reach[..., 1])


def maximum(values: Float[Array, "*batch depth x y"], nodes: tuple[int, int, int]) -> Place:
    """Return the maximum over each box. `nodes` counts the samples of a panel along each axis.

    A quartic in each direction through the best sample is climbed within the neighbouring nodes.
    It would overshoot beside a boundary layer that the samples do not resolve. Samples that are
    stretched to resolve one need nothing else here, since a change of variable keeps the maximum.
    """
    xp, batch, shape = namespace(values), values.shape[:-3], values.shape[-3:]
    flat = values.reshape(-1, prod(shape))
    best, picks, maps, reaches = flat.argmax(-1), xp.zeros((len(flat), 1), int), [], []
    for axis, count in enumerate(nodes):
        place = best // prod(shape[axis + 1 :]) % shape[axis]
        index, to_powers, reach = (xp.asarray(table)[place % count] for table in _stencils(count))
        own = (place - place % count)[:, None] + index
        picks = (picks[:, :, None] * shape[axis] + own[:, None, :]).reshape(len(flat), -1)
        if count > 1:
            maps.append(to_powers)
            reaches.append(reach)
    polynomial = take_last(flat, picks).T  # the boxes come last from here on
    for to_powers in maps:
        spread = to_powers.T[:, None]
        polynomial = (polynomial.reshape(_STENCIL, -1, 1, len(flat)) * spread).sum(0)
    polynomial = polynomial.reshape(*(_STENCIL,) * len(maps), len(flat))
    fixed = stop_gradient(polynomial)

    def one_round(position: list[Place]) -> list[Place]:
        for axis, reach in enumerate(reaches):
            position[axis] = _climb(_along(fixed, position, axis), position[axis], reach)
        return position

    position = loops.repeat(_ROUNDS, one_round, [xp.zeros(len(flat))] * len(maps))
    return _horner(_along(polynomial, position, 0), position[0]).reshape(batch)
