"""The 1-D heat kernel between insulated walls, averaged over a source and an observer.

    F(sigma) = 1/L sum_m eps_m exp(-sigma lambda_m^2) X_m(source) X_m(observer),   1/m

Narrow Gaussians use the source and its two nearest images; wide ones use a few cosines. Either way,
F is a function of the difference of the centres plus one of their sum.

The Gaussians are the last axis: XLA vectorises only the innermost loop, if it is long.
"""

from math import pi, sqrt

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf, erfc

COSINES = 14
CROSSOVER = 9.0  # the images serve while the die is this many widths long
_COMPACT = 0.03  # intervals shorter than this many widths are expanded in a Taylor series


@jax.custom_jvp
def _ierfc(u: Array) -> Array:
    return jnp.exp(-(u**2)) / sqrt(pi) - u * erfc(u)


_ierfc.defjvps(lambda change, _, u: -erfc(u) * change)


def _compact(distance: Array, spread: Array, inverse: Array) -> Array:
    """Average the free kernel over short intervals; `spread` sums their squared sizes."""
    u2 = (distance * inverse) ** 2
    return jnp.exp(-u2) * inverse / sqrt(pi) * (1 + spread * inverse**2 * (2 * u2 - 1) / 12)


def _free_interval(distance: Array, a: Array, b: Array, width: Array) -> Array:
    """Take the second difference of |d|/2 + width * ierfc(|d|/(2 width)) over both intervals."""
    overlap = tails = jnp.zeros(())
    inverse = 0.5 / width
    for offset, sign in ((a + b, 1), (a - b, -1), (b - a, -1), (-a - b, 1)):
        signed = distance + offset / 2
        # Both terms have a kink at 0. They cancel only if both take the same side of it.
        d = jnp.where(signed >= 0, signed, -signed)
        overlap, tails = overlap + sign * d / 2, tails + sign * _ierfc(d * inverse)
    apart = (distance + (-a - b) / 2 >= 0) | (distance + (a + b) / 2 < 0)
    exact = (jnp.where(apart, 0.0, overlap) + width * tails) * (1 / (a * b))
    return jnp.where(a + b < _COMPACT * width, _compact(distance, a**2 + b**2, inverse), exact)


def _free_point(distance: Array, size: Array, width: Array) -> Array:
    upper, lower = ((distance + half) * (0.5 / width) for half in (size / 2, -size / 2))
    return (erf(upper) - erf(lower)) * (0.5 / size)


def free(distance: Array, a: Array | None, b: Array, widths: Array) -> Array:
    """Return the kernel (..., gaussian) without walls.

    `a` is the observer's size, or None for a point, and `b` the source's. All have one rank.
    """
    distance, b, width = distance[..., None], b[..., None], widths[(None,) * distance.ndim]
    if a is None:
        return _free_point(distance, b, width)
    return _free_interval(distance, a[..., None], b, width)


def _cosines(turn: Array, a: Array | None, b: Array, extent: Array, widths: Array) -> Array:
    """Sum the damped modes at a phase of `turn` times pi times their order."""
    order = jnp.arange(1, COSINES + 1)
    m = order[(None,) * turn.ndim]
    shape = jnp.sinc(m * b[..., None] / (2 * extent))
    if a is not None:
        shape = shape * jnp.sinc(m * a[..., None] / (2 * extent))
    damping = jnp.exp(-((order[:, None] * widths[None, :] * pi / extent) ** 2))
    return (jnp.cos(m * pi * turn[..., None]) * shape) @ (damping / extent)


def with_uniform(widths: Array, extent: Array) -> Array:
    """Add a Gaussian so wide that only the uniform mode is left of it."""
    return jnp.append(widths, 10 * extent)


def by_offsets(
    d: Array, u: Array, a: Array | None, b: Array, extent: Array, widths: Array
) -> tuple[Array, Array]:
    """Return the parts of F (..., gaussian + 1): the source's own, and the walls'.

    `d` holds differences of centres, and `u` as many sums. The sizes are those of `free`.
    """
    widths, distances = with_uniform(widths, extent), jnp.stack([d, u + extent, u - extent])
    sizes = None if a is None else a[None], b[None]
    if a is None:  # these are quick to compile, and one at a time they need no memory
        images = [free(own, a, b, widths) for own in (d, u + extent, u - extent)]
    else:
        images = list(free(distances, *sizes, widths))
    cosines = _cosines(distances[:2] / extent, *sizes, extent, widths)
    narrow = (widths * CROSSOVER < extent)[(None,) * d.ndim]
    own = jnp.where(narrow, images[0], 1 / extent + cosines[0])
    return own, jnp.where(narrow, images[1] + images[2], cosines[1])


def over_intervals(
    observer: tuple[Array, Array | None], source: tuple[Array, Array], extent: Array, widths: Array
) -> Array:
    """Return F (..., gaussian + 1) between intervals (center, size) of positive size."""
    offsets = observer[0] - source[0], observer[0] + source[0]
    return jnp.add(*by_offsets(*offsets, observer[1], source[1], extent, widths))


def at_points(points: Array, source: tuple[Array, Array], extent: Array, widths: Array) -> Array:
    """Return F (..., gaussian + 1) from intervals (center, size) to points of equal rank."""
    return over_intervals((points, None), source, extent, widths)
