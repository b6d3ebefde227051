"""The heat equation with k(T), c(T) and radiation, on the modes of `kernels.mesh.reduction`.

With the Kirchhoff transform theta and the enthalpy C(T0) e, both taken at the mesh's nodes,

    d/dt C e(u) + K theta(u) = f P(t),   W

Put u = V a, where V^T K V = 1 and V^T C V = tau, and project on V. Each mode then relaxes as in the
linear problem, and the nonlinearity is one more source:

    tau y' + y = b P - n(a) + m(a),   y = a + m(a)
    n = V^T K (theta(u) - u),   m = V^T C (e(u) - u)/tau

Nothing is linearised, and nothing is taken from a steady state.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kernels.nonlinear.laws import Law, transformed
from kernels.numerics import trees

_KNOTS_PER_AMBIENT = 256  # a power law's secant is then within 1e-6 of a straight line
_MOST_KNOTS = 2**16
_ROWS, _AT_ONCE = 64, 2**17  # instants, and rises in all, of one block: it stays in the cache

Amplitudes = Float[np.ndarray, "instant mode"]
Matrices = Float[np.ndarray, "instant mode mode"]
Places = Float[np.ndarray, "*instant point"]  # rises, in knots of a curve


class Curve(NamedTuple):
    """A law's excess theta(x) - x = x (constant + slope x) between even knots, 1 apart."""

    constant: Float[np.ndarray, " knot"]
    slope: Float[np.ndarray, " knot"]


class Term(NamedTuple):
    """The share of n or m from the points that obey one law: excess(a values) weights."""

    curve: Curve | None  # None: the term is linear, a values weights
    values: Float[np.ndarray, "mode point"]  # of each mode, in knots
    weights: Float[np.ndarray, "point mode"]


class Reduced(NamedTuple):
    """The equation of this module."""

    tau: Float[np.ndarray, " mode"]  # s
    loads: Float[np.ndarray, "port mode"]  # b; also each mode's mean over each port
    size: Float[np.ndarray, " mode"]  # about each mode's largest rise, by which errors are weighed
    conduction: tuple[Term, ...]  # n
    storage: tuple[Term, ...]  # m


def knot_spacing(ambient: float, highest: float) -> float:
    """Return the rise between the knots of curves that reach some temperature, K."""
    return max(2.0 ** np.floor(np.log2(ambient / _KNOTS_PER_AMBIENT)), highest / _MOST_KNOTS)


def tabulate(law: Law, spacing: float, highest: float) -> Curve:
    """Tabulate a law, so that every kind costs the same few operations. Its secant ends flat."""
    knots = np.arange(np.ceil(highest / spacing) + 1)
    return through(
        np.append(0.0, transformed(law, spacing * knots[1:]) / (spacing * knots[1:]) - 1)
    )


def through(secant: Float[np.ndarray, " knot"]) -> Curve:
    """Return the curve whose excess over x is given at each knot."""
    slope = np.diff(secant, append=secant[-1])
    return Curve(secant - slope * np.arange(len(secant)), slope)


def in_float32(model: Reduced) -> Reduced:
    """Round the terms, which then take half the time and hold to about 1e-6."""
    conduction, storage = trees.map_leaves(lambda leaf: leaf.astype(np.float32), model[3:])
    return model._replace(conduction=conduction, storage=storage)


def excess_at(curve: Curve | None, places: Places) -> Places:
    """Return theta - x in knots. It is 0 below the ambient. `places` is overwritten."""
    if curve is None:
        return places
    index = np.maximum(places, 0.0, out=places).astype(np.intp)
    found = curve.slope.take(index, mode="clip")
    found *= places
    found += curve.constant.take(index, mode="clip")
    found *= places
    return found


def slope_at(curve: Curve | None, places: Places) -> Places:
    """Return the slope of `excess_at`."""
    if curve is None:
        return np.ones_like(places)
    index = np.maximum(places, 0.0, out=places).astype(np.intp)
    return curve.constant.take(index, mode="clip") + 2 * places * curve.slope.take(
        index, mode="clip"
    )


def _summed(
    function: Callable[[Curve | None, Places], Places], terms: Sequence[Term], a: Amplitudes
) -> Amplitudes:
    found = np.zeros_like(a)
    for curve, values, weights in terms:
        own, rows = a.astype(values.dtype), min(len(a), max(_ROWS, _AT_ONCE // len(weights)))
        for first in range(0, len(a), rows):
            for start in range(0, len(weights), width := _AT_ONCE // rows):
                when, where = slice(first, first + rows), slice(start, start + width)
                # Unlike `@`, `dot` lets other threads run even though its result is small.
                found[when] += np.dot(function(curve, own[when] @ values[:, where]), weights[where])
    return found


def excess(terms: Sequence[Term], a: Amplitudes) -> Amplitudes:
    """Return n or m."""
    return _summed(excess_at, terms, a)


def own_slopes(terms: Sequence[Term], a: Amplitudes) -> Amplitudes:
    """Return the diagonal of the Jacobian of n or m."""
    return _summed(slope_at, [t._replace(weights=t.weights * t.values.T) for t in terms], a)


def jacobians(terms: Sequence[Term], a: Amplitudes) -> Matrices:
    """Return the whole Jacobian of n or m, at each instant."""
    found = np.zeros((*a.shape, a.shape[1]))
    for curve, values, weights in terms:
        for n, own in enumerate(a):
            found[n] += (values * slope_at(curve, own @ values) @ weights).T
    return found
