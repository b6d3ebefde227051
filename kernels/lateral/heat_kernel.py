"""The 1-D heat kernel between insulated walls, averaged over a source and an observer.

    F(sigma) = 1/L sum_m eps_m exp(-sigma lambda_m^2) X_m(source) X_m(observer),   1/m

Here lambda_m = m pi/L, eps_0 = 1 and eps_m = 2, and X_m is the mean of the m-th cosine over an
interval: one factor of the double series in [Batty, III-A], damped by one Gaussian. Narrow
Gaussians use the source and its two nearest images; wide ones use a few cosines. Either way, F is a
function of the difference of the centres plus one of their sum.

The Gaussians are the last axis: XLA vectorises only the innermost loop, if it is long.
"""

from __future__ import annotations

import operator
from math import pi, sqrt

import numpy as np
from jaxtyping import Float

from kernels.numerics import backend
from kernels.numerics.backend import Array, Scalar, namespace
from kernels.numerics.elementary import erf, erfc_parts

# At the crossover, the next image has fallen by exp(-9^2/4) = 2e-9, and the next cosine by
# exp(-(15 pi/9)^2) = 1e-12.
CROSSOVER = 9.0  # the images serve while the die is this many widths long
COSINES = 14
_COMPACT = 0.03  # widths; the second difference of shorter intervals cancels, so a series is used

Sizes = Float[Array, "*#pair"]
Widths = Float[Array, " gaussian"]
Term = Float[Array, "*#pair #gaussian"]
Factor = Float[Array, "*#pair _gaussian"]  # with the uniform mode, or without the quiet Gaussians


def _ierfc_tangent(u: Term, change: Term) -> tuple[Term, Term]:
    return _ierfc(u), -erfc_parts(u)[1] * change


@backend.with_derivative(_ierfc_tangent)
def _ierfc(u: Term) -> Term:
    """Return the integral of erfc from u on, for u >= 0."""
    gaussian, erfc = erfc_parts(u)
    return gaussian / sqrt(pi) - u * erfc


def _compact(distance: Term, spread: Term, inverse: Term) -> Term:
    """Average the free kernel over short intervals; `spread` sums their squared sizes."""
    u2 = (distance * inverse) ** 2
    correction = 1 + spread * inverse**2 * (2 * u2 - 1) / 12
    return namespace(u2).exp(-u2) * inverse / sqrt(pi) * correction


def _free_interval(distance: Term, a: Term, b: Term, width: Term) -> Term:
    """Take the second difference of |d|/2 + width * ierfc(|d|/(2 width)) over both intervals."""
    xp, inverse = namespace(distance, a, b, width), 0.5 / width
    overlap = tails = xp.zeros(())
    for offset, sign in ((a + b, 1), (a - b, -1), (b - a, -1), (-a - b, 1)):
        signed = distance + offset / 2
        # Both terms have a kink at 0. They cancel only if both take the same side of it.
        d = xp.where(signed >= 0, signed, -signed)
        overlap, tails = overlap + sign * d / 2, tails + sign * _ierfc(d * inverse)
    apart = (distance + (-a - b) / 2 >= 0) | (distance + (a + b) / 2 < 0)
    exact = (xp.where(apart, 0.0, overlap) + width * tails) * (1 / (a * b))
    return xp.where(a + b < _COMPACT * width, _compact(distance, a**2 + b**2, inverse), exact)


def _free_point(distance: Term, size: Term, width: Term) -> Term:
    upper, lower = ((distance + half) * (0.5 / width) for half in (size / 2, -size / 2))
    return (erf(upper) - erf(lower)) * (0.5 / size)


def _walls_at_points(u: Sizes, b: Sizes, extent: Scalar, widths: Widths) -> Term:
    """Sum `free` at u + L and u - L. Each edge of the source has only one image within reach."""
    xp, u, b, width = namespace(u, widths), u[..., None], b[..., None], widths[(None,) * u.ndim]

    def edge(place: Term) -> Term:
        side = xp.where(place < 0, -1.0, 1.0)
        return side * (1 - erf((extent - side * place) * (0.5 / width)))

    return (edge(u + b / 2) - edge(u - b / 2)) * (0.5 / b)


def free(distance: Sizes, a: Sizes | None, b: Sizes, widths: Widths) -> Term:
    """Average exp(-d^2/(4 w^2))/(2 w sqrt(pi)), the kernel without walls, over two intervals.

    `a` is the observer's size, or None for a point, and `b` the source's.
    """
    distance, b, width = distance[..., None], b[..., None], widths[(None,) * distance.ndim]
    if a is None:
        return _free_point(distance, b, width)
    return _free_interval(distance, a[..., None], b, width)


def _cosines(turn: Sizes, a: Sizes | None, b: Sizes, extent: Scalar, widths: Widths) -> Term:
    """Sum the damped modes at a phase of `turn` times pi times their order."""
    xp, order = namespace(turn, widths), np.arange(1, COSINES + 1)
    m = order[(None,) * turn.ndim]
    shape = xp.sinc(m * b[..., None] / (2 * extent))
    if a is not None:
        shape = shape * xp.sinc(m * a[..., None] / (2 * extent))
    damping = xp.exp(-((order[:, None] * widths[None, :] * pi / extent) ** 2))
    return (xp.cos(m * pi * turn[..., None]) * shape) @ (damping / extent)


def with_uniform(widths: Widths, extent: Scalar) -> Float[Array, " gaussian+1"]:
    """Add a Gaussian so wide that only the uniform mode is left of it."""
    return namespace(widths, extent).append(widths, 10 * extent)


def by_offsets(
    d: Sizes, u: Sizes, a: Sizes | None, b: Sizes, extent: Scalar, widths: Widths, quiet: int = 0
) -> tuple[Factor, Factor]:
    """Return the parts of F, with the uniform mode's last: the source's own, and the walls'.

    `d` holds differences of centres, and `u` as many sums. The sizes are those of `free`. The
    first `quiet` Gaussians are too narrow to reach a wall, and the walls' part leaves them out.
    """
    xp = namespace(d, u, extent, widths)
    widths, sizes = with_uniform(widths, extent), (None if a is None else a[None], b[None])
    if a is None:
        images = _walls_at_points(u, b, extent, widths[quiet:])
    else:
        images = operator.add(*free(xp.stack([u + extent, u - extent]), *sizes, widths[quiet:]))
    cosines = _cosines(xp.stack([d, u + extent]) / extent, *sizes, extent, widths)
    narrow = (widths * CROSSOVER < extent)[(None,) * d.ndim]
    own = xp.where(narrow, free(d, a, b, widths), 1 / extent + cosines[0])
    return own, xp.where(narrow[..., quiet:], images, cosines[1, ..., quiet:])


def with_quiet(walls: Factor, quiet: int) -> Factor:
    """Give the walls' part of F its zeros for the first Gaussians."""
    return namespace(walls).pad(walls, [(0, 0)] * (walls.ndim - 1) + [(quiet, 0)])


def over_intervals(
    observer: tuple[Sizes, Sizes | None],
    source: tuple[Sizes, Sizes],
    extent: Scalar,
    widths: Widths,
    quiet: int = 0,
) -> Factor:
    """Return F between intervals (center, size) of positive size."""
    offsets = observer[0] - source[0], observer[0] + source[0]
    own, walls = by_offsets(*offsets, observer[1], source[1], extent, widths, quiet)
    return own + with_quiet(walls, quiet)


def at_points(
    points: Sizes, source: tuple[Sizes, Sizes], extent: Scalar, widths: Widths, quiet: int = 0
) -> Factor:
    """Return F from intervals (center, size) to points."""
    return over_intervals((points, None), source, extent, widths, quiet)
