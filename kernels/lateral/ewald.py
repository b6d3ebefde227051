"""The heat kernel of many irregular intervals, by Ewald's split into near and far sums.

A narrow Gaussian reaches only a window of neighbours among the sources and their images in the
walls. A wide one is smooth, so a few hundred terms of the cosine series in `heat_kernel` hold it,
and their sum is a matrix product.
"""

from __future__ import annotations

from math import pi
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kernels.lateral import heat_kernel
from kernels.numerics import backend
from kernels.numerics.backend import Array, Scalar, namespace, nan_unless
from kernels.plan import EwaldSplit

REACH = 10.0  # widths beyond which a Gaussian has fallen to 1e-11
DAMPED = REACH / 2  # width times wavenumber, for the same


class Sources(NamedTuple):
    """An axis's heated intervals, prepared for any observer."""

    center: Float[Array, " 3*source"]  # m, with their images, in rising order
    size: Float[Array, " 3*source"]  # m
    origin: Int[Array, " 3*source"]  # the source behind each
    narrow: Float[Array, " narrow"]  # m, the narrow Gaussians' widths
    reach: Scalar  # m, between centres
    damping: Float[Array, "wide mode"]  # 1/m; NaN if the plan does not cover the design
    spectrum: Float[Array, "mode source"]
    extent: Scalar  # m


def _modes(
    split: EwaldSplit, center: Float[Array, " n"], size: Float[Array, " #n"], extent: Scalar
) -> Float[Array, "mode n"]:
    """Average each cosine over some intervals or points."""
    xp, m = namespace(center, extent), np.arange(split.modes)[:, None]
    return xp.cos(m * pi * (center[None] / extent + 0.5)) * xp.sinc(m * size[None] / (2 * extent))


def prepare(
    split: EwaldSplit,
    source: tuple[Float[Array, " source"], Float[Array, " source"]],
    longest: Scalar | float,
    extent: Scalar,
    widths: Float[Array, " gaussian"],
) -> Sources:
    """Sort the sources (center, size), for observers no larger than `longest`."""
    xp = namespace(source, extent, widths)
    center, size = map(xp.asarray, source)
    mirrored = xp.concatenate([center, extent - center, -extent - center])
    order = xp.argsort(mirrored)
    mirrored, origin = mirrored[order], order % len(center)
    narrow, wide = widths[: split.narrow], heat_kernel.with_uniform(widths[split.narrow :], extent)
    reach = REACH * narrow[-1] + (size.max() + longest) / 2
    covered = (mirrored[split.window :] - mirrored[: -split.window]).min() >= 2 * reach
    covered &= (REACH * narrow[-1] <= extent) & (wide[0] * split.modes * pi >= DAMPED * extent)
    m = np.arange(split.modes)[None]
    damping = xp.exp(-((wide[:, None] * m * pi / extent) ** 2)) * (1 + (m > 0)) / extent
    spectrum = _modes(split, center, size, extent)
    return Sources(
        mirrored,
        size[origin],
        origin,
        narrow,
        reach,
        nan_unless(damping, covered),
        spectrum,
        extent,
    )


def _window(
    split: EwaldSplit, sources: Sources, places: Float[Array, " place"]
) -> Int[Array, "place window"]:
    """Return the sorted sources that include all within reach."""
    first = (sources.center[None, :] < places[:, None] - sources.reach).sum(1)
    first = namespace(first).minimum(first, len(sources.center) - split.window)
    return first[:, None] + np.arange(split.window)[None]


def summed_at(
    split: EwaldSplit,
    sources: Sources,
    member: Float[Array, "source row"],
    points: Float[Array, " point"],
) -> Float[Array, "point gaussian row"]:
    """Return F at some points, summed over the sources with weights."""
    xp, near = namespace(sources, points), _window(split, sources, points)
    distance = points[:, None] - sources.center[near]
    narrow = heat_kernel.free(distance, None, sources.size[near], sources.narrow)
    rows = sources.damping[:, :, None] * (sources.spectrum @ member)[None]
    cosines = _modes(split, points, np.zeros(1), sources.extent)
    wide = xp.tensordot(cosines, rows, (0, 1))
    return xp.concatenate(
        [narrow.swapaxes(1, 2) @ xp.asarray(member)[sources.origin[near]], wide], 1
    )


def table(
    split: EwaldSplit,
    sources: Sources,
    center: Float[Array, " observer"],
    size: Float[Array, " observer"],
    probes: bool,
) -> Float[Array, "observer source gaussian"]:
    """Return F between intervals. With `probes`, an observer's size may be 0."""
    xp, near = namespace(sources, center), _window(split, sources, center)
    distance, widths = center[:, None] - sources.center[near], sources.narrow
    own = xp.where(size > 0, size, sources.size[0])[:, None]
    values = heat_kernel.free(distance, own, sources.size[near], widths)
    if probes:
        at_points = heat_kernel.free(distance, None, sources.size[near], widths)
        values = xp.where(size[:, None, None] > 0, values, at_points)
    seen = sources.damping[None] * _modes(split, center, size, sources.extent).T[:, None]
    whole = xp.pad((seen @ sources.spectrum).swapaxes(1, 2), ((0, 0), (0, 0), (split.narrow, 0)))
    places = np.arange(len(center))[:, None], sources.origin[near], slice(split.narrow)
    return backend.add_at(whole, places, values)
