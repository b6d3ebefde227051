"""Sample a temperature inside a box, to average it and to find its maximum.

An interval is split into panels at the places where the field may change quickly. Each panel
carries Chebyshev nodes, which crowd towards those places.
"""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from kernels.design import AxisPlan

_STENCIL = 5
_ROUNDS = 3


@lru_cache
def _chebyshev(count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return nodes on [0, 1] and Fejer's weights, which sum to 1."""
    angle = np.pi * (np.arange(count) + 0.5) / count
    j = np.arange(1, count // 2 + 1)
    weights = (1 - 2 * (np.cos(2 * np.outer(angle, j)) / (4 * j**2 - 1)).sum(1)) / count
    return (1 - np.cos(angle)) / 2, weights


def sample_intervals(axis: AxisPlan, low: Array, size: Array, edges: Array) -> tuple[Array, Array]:
    """Return points and averaging weights (interval, panel * node), split at `edges[axis.cuts]`."""
    low, size = low[:, None], size[:, None]
    solid = size > 0
    cuts = edges[np.array(axis.cuts, dtype=int)]
    inner = jnp.sort(jnp.clip((cuts - low) / jnp.where(solid, size, 1.0), 0, 1), axis=1)
    bounds = jnp.concatenate([jnp.zeros_like(low), inner, jnp.ones_like(low)], 1)[:, :, None]
    nodes, weights = (table[None, None, :] for table in _chebyshev(axis.nodes))
    panel = jnp.diff(bounds, axis=1)
    position = (bounds[:, :-1] + panel * nodes).reshape(len(low), -1)
    return low + size * position, (panel * weights).reshape(len(low), -1)


@lru_cache
def _stencils(count: int) -> tuple[NDArray[np.intp], NDArray[np.float64], NDArray[np.float64]]:
    """Per node: its stencil, the map from stencil values to powers of the offset, its range."""
    nodes = _chebyshev(count)[0]
    width = min(_STENCIL, count)
    index = np.clip(np.arange(count) - width // 2, 0, count - width)[:, None] + np.arange(width)
    ends = np.concatenate([[0], nodes, [1]])
    scale = (ends[2:] - ends[:-2])[:, None]
    offset = (nodes[index] - nodes[:, None]) / scale
    reach = (np.stack([ends[:-2], ends[2:]], 1) - nodes[:, None]) / scale
    return index, np.linalg.inv(offset[:, :, None] ** np.arange(width)), reach


def _horner(coefficients: list[Array], t: Array) -> Array:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * t + coefficient
    return value


def _along(polynomial: Array, position: list[Array], keep: int) -> list[Array]:
    """Fix every variable of a tensor polynomial but one; return that one's coefficients."""
    for axis in reversed(range(polynomial.ndim)):
        if axis != keep:
            polynomial = _horner(list(jnp.moveaxis(polynomial, axis, 0)), position[axis])
    return list(polynomial)


def _climb(line: list[Array], t: Array, reach: Array) -> Array:
    """Take a Newton step towards the maximum, or run uphill where the curve is not concave."""
    first = [n * c for n, c in enumerate(line)][1:]
    slope, bend = _horner(first, t), _horner([n * c for n, c in enumerate(first)][1:], t)
    step = slope / jnp.maximum(-bend, jnp.abs(slope) + 1e-300)
    return jnp.clip(t + step, reach[0], reach[1])


def maximum(values: Array, nodes: tuple[int, ...]) -> Array:
    """Return the maximum over a box, from its samples (one axis for each entry of `nodes`).

    A quartic in each direction through the best sample is climbed within the neighbouring nodes.
    """
    best = jnp.unravel_index(jnp.argmax(values), values.shape)
    picks, maps, reaches = [], [], []
    for place, count in zip(best, nodes, strict=True):
        index, to_powers, reach = (jnp.asarray(table)[place % count] for table in _stencils(count))
        picks.append(place - place % count + index)
        if count > 1:
            maps.append(to_powers)
            reaches.append(reach)
    polynomial = values[jnp.ix_(*picks)].reshape((_STENCIL,) * len(maps))
    for to_powers in maps:
        spread = to_powers.T.reshape(_STENCIL, *(1,) * (len(maps) - 1), _STENCIL)
        polynomial = (polynomial[..., None] * spread).sum(0)

    fixed = jax.lax.stop_gradient(polynomial)

    def one_round(_: Array, position: list[Array]) -> list[Array]:
        for axis, reach in enumerate(reaches):
            position[axis] = _climb(_along(fixed, position, axis), position[axis], reach)
        return position

    position = jax.lax.fori_loop(0, _ROUNDS, one_round, [jnp.zeros(())] * len(maps))
    return _horner(_along(polynomial, position, 0), position[0])
