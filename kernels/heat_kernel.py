"""The 1-D heat kernel between insulated walls, averaged over a source and an observer.

    F(sigma) = 1/L sum_m eps_m exp(-sigma lambda_m^2) X_m(source) X_m(observer),   1/m

Narrow Gaussians use the source and its two nearest images; wide ones use a few cosines. Either way,
F is a function of the difference of the centres plus one of their sum.
"""

from math import pi, sqrt

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf, erfc

COSINES = 14
CROSSOVER = 9.0  # the images serve while the die is this many widths long
_COMPACT = 0.03  # intervals shorter than this many widths are expanded in a Taylor series


def _compact(distance: Array, spread: Array, width: Array) -> Array:
    """Average the free kernel over short intervals; `spread` sums their squared sizes."""
    u2 = (distance / (2 * width)) ** 2
    return jnp.exp(-u2) / (2 * sqrt(pi) * width) * (1 + spread / width**2 * (2 * u2 - 1) / 48)


def _free_interval(distance: Array, a: Array, b: Array, width: Array) -> Array:
    """Take the second difference of |d|/2 + width * ierfc(|d|/(2 width)) over both intervals."""
    overlap = tails = jnp.zeros(())
    for offset, sign in ((a + b, 1), (a - b, -1), (b - a, -1), (-a - b, 1)):
        signed = distance + offset / 2
        # Both terms have a kink at 0. They cancel only if both take the same side of it.
        d = jnp.where(signed >= 0, signed, -signed)
        u = d / (2 * width)
        overlap = overlap + sign * d / 2
        tails = tails + sign * (jnp.exp(-(u**2)) / sqrt(pi) - u * erfc(u))
    apart = (distance + (-a - b) / 2 >= 0) | (distance + (a + b) / 2 < 0)
    exact = (jnp.where(apart, 0.0, overlap) + width * tails) / (a * b)
    return jnp.where(a + b < _COMPACT * width, _compact(distance, a**2 + b**2, width), exact)


def _free_point(distance: Array, size: Array, width: Array) -> Array:
    upper, lower = (distance + size / 2) / (2 * width), (distance - size / 2) / (2 * width)
    return (erf(upper) - erf(lower)) / (2 * size)


def _free(distance: Array, a: Array | None, b: Array, width: Array) -> Array:
    if a is None:
        return _free_point(distance, b[None], width)
    return _free_interval(distance, a[None], b[None], width)


def _cosines(turn: Array, a: Array | None, b: Array, extent: Array, widths: Array) -> Array:
    """Sum the damped modes at a phase of `turn` times pi times their order."""
    order = jnp.arange(1, COSINES + 1)
    m = order.reshape(-1, *(1,) * turn.ndim)
    modes = jnp.cos(m * pi * turn[None]) * jnp.sinc(m * b[None] / (2 * extent))
    if a is not None:
        modes = modes * jnp.sinc(m * a[None] / (2 * extent))
    damping = jnp.exp(-((widths[:, None] * order[None, :] * pi / extent) ** 2))
    return jnp.tensordot(damping, modes, 1) / extent


def _with_uniform(widths: Array, extent: Array) -> Array:
    """Add a Gaussian so wide that only the uniform mode is left of it."""
    return jnp.append(widths, 10 * extent)


def by_difference(d: Array, a: Array | None, b: Array, extent: Array, widths: Array) -> Array:
    """Return the source's own part of F (gaussian + 1, ...), at a difference of centres.

    `a` is the observer's size, or None for a point, and `b` the source's. All have one rank.
    """
    widths = _with_uniform(widths, extent)
    width = widths.reshape(-1, *(1,) * d.ndim)
    cosines = 1 / extent + _cosines(d / extent, a, b, extent, widths)
    return jnp.where(width * CROSSOVER < extent, _free(d[None], a, b, width), cosines)


def by_sum(u: Array, a: Array | None, b: Array, extent: Array, widths: Array) -> Array:
    """Return the walls' part of F, at a sum of centres."""
    widths = _with_uniform(widths, extent)
    width = widths.reshape(-1, *(1,) * u.ndim)
    images = sum(_free(u[None] + wall, a, b, width) for wall in (extent, -extent))
    cosines = _cosines(u / extent + 1, a, b, extent, widths)
    return jnp.where(width * CROSSOVER < extent, images, cosines)


def over_intervals(
    observer: tuple[Array, Array | None], source: tuple[Array, Array], extent: Array, widths: Array
) -> Array:
    """Return F (gaussian + 1, ...) between intervals (center, size) of positive size."""
    rest = observer[1], source[1], extent, widths
    return by_difference(observer[0] - source[0], *rest) + by_sum(observer[0] + source[0], *rest)


def at_points(points: Array, source: tuple[Array, Array], extent: Array, widths: Array) -> Array:
    """Return F (gaussian + 1, ...) from intervals (center, size) to points of equal rank."""
    return over_intervals((points, None), source, extent, widths)
