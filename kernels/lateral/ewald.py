"""The heat kernel of many irregular intervals, without a closed form for every pair.

A narrow Gaussian reaches only a window of neighbours among the sources and their images in the
walls. A wide one is smooth, so a few hundred cosines hold it, and their sum is a matrix product.
"""

from math import pi
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kernels.design import Ewald
from kernels.lateral import heat_kernel

REACH = 10.0  # widths beyond which a Gaussian has fallen to 1e-11
DAMPED = REACH / 2  # width times wavenumber, for the same


class Sources(NamedTuple):
    """An axis's heated intervals, prepared for any observer."""

    center: Array  # (3 * source,) with their images, in rising order
    size: Array
    origin: Array  # the source behind each
    narrow: Array  # (gaussian,) widths
    reach: Array  # () between centres
    damping: Array  # (wide gaussian + 1, mode); NaN if the plan does not cover the design
    spectrum: Array  # (mode, source)
    extent: Array


def _modes(split: Ewald, center: Array, size: Array, extent: Array) -> Array:
    """Average each cosine over some intervals or points: (mode, interval)."""
    m = jnp.arange(split.modes)[:, None]
    return jnp.cos(m * pi * (center[None] / extent + 0.5)) * jnp.sinc(m * size[None] / (2 * extent))


def prepare(
    split: Ewald, source: tuple[Array, Array], longest: Array, extent: Array, widths: Array
) -> Sources:
    """Sort the sources (center, size), for observers no larger than `longest`."""
    center, size = map(jnp.asarray, source)
    mirrored = jnp.concatenate([center, extent - center, -extent - center])
    order = jnp.argsort(mirrored)
    mirrored, origin = mirrored[order], order % len(center)
    narrow, wide = widths[: split.narrow], heat_kernel.with_uniform(widths[split.narrow :], extent)
    reach = REACH * narrow[-1] + (size.max() + longest) / 2
    covered = (mirrored[split.window :] - mirrored[: -split.window]).min() >= 2 * reach
    covered &= (REACH * narrow[-1] <= extent) & (wide[0] * split.modes * pi >= DAMPED * extent)
    m = jnp.arange(split.modes)[None]
    damping = jnp.exp(-((wide[:, None] * m * pi / extent) ** 2)) * (1 + (m > 0)) / extent
    damping = damping * jnp.where(covered, 1.0, jnp.nan)
    spectrum = _modes(split, center, size, extent)
    return Sources(mirrored, size[origin], origin, narrow, reach, damping, spectrum, extent)


def _window(split: Ewald, sources: Sources, places: Array) -> Array:
    """Return the sorted sources (place, window) that include all within reach."""
    first = jnp.searchsorted(sources.center, places - sources.reach, method="compare_all")
    first = jnp.minimum(first, len(sources.center) - split.window)
    return first[:, None] + jnp.arange(split.window)[None]


def summed_at(split: Ewald, sources: Sources, member: Array, point: Array) -> Array:
    """Return F (gaussian + 1, row) at a point, summed with weights (source, row)."""
    near = _window(split, sources, point[None])[0]
    narrow = heat_kernel.free(
        point - sources.center[near], None, sources.size[near], sources.narrow
    )
    rows = sources.damping[:, :, None] * (sources.spectrum @ member)[None]
    cosines = _modes(split, point[None], jnp.zeros(1), sources.extent)[:, 0]
    wide = jnp.einsum("m,qmr->qr", cosines, rows)
    return jnp.concatenate([(member[sources.origin[near]].T @ narrow).T, wide])


def table(split: Ewald, sources: Sources, center: Array, size: Array, probes: bool) -> Array:
    """Return F (observer, source, gaussian + 1). With `probes`, a size may be 0."""
    near = _window(split, sources, center)
    distance, widths = center[:, None] - sources.center[near], sources.narrow
    own = jnp.where(size > 0, size, sources.size[0])[:, None]
    values = heat_kernel.free(distance, own, sources.size[near], widths)
    if probes:
        at_points = heat_kernel.free(distance, None, sources.size[near], widths)
        values = jnp.where(size[:, None, None] > 0, values, at_points)
    seen = sources.damping[None] * _modes(split, center, size, sources.extent).T[:, None]
    whole = jnp.pad((seen @ sources.spectrum).swapaxes(1, 2), ((0, 0), (0, 0), (split.narrow, 0)))
    return whole.at[jnp.arange(len(center))[:, None], sources.origin[near], : split.narrow].add(
        values
    )
