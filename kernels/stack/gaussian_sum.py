"""Write a stack's response as a sum of Gaussians in wavenumber, which makes the series separable.

    G(k^2) ~ sum_q w_q exp(-sigma_q k^2),   K m^2/W

Since k^2 = kx^2 + ky^2, each term is a product of a function of kx and one of ky. Both grids scale
with one length, so the linear map from samples of G to the weights is a constant. The last weight
belongs to an infinitely wide Gaussian, and makes the uniform mode (k = 0) exact.
"""

from __future__ import annotations

from functools import lru_cache
from math import ceil, log, pi
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from kernels.numerics.backend import Array, Scalar, namespace, take_last
from kernels.numerics.ridge import pseudo_inverse
from kernels.plan import Plan, Resolution

OVERSAMPLING = 3  # wavenumbers per step of ln(sigma), so that the fit is overdetermined
OVERSHOOT = 6.0  # largest wavenumber times the narrowest width; the fit blows up without it
WIDEST = 2.0  # widest width times the smallest wavenumber, where that Gaussian is down to 2%
_ROLL_OFF = 3.0  # about pi: the wavenumber past which a port of unit size averages a mode away


class _Tables(NamedTuple):
    width: Float[np.ndarray, " gaussian"]  # sqrt(sigma), in units of the length scale
    wavenumber: Float[np.ndarray, " k"]  # decreasing
    basis: Float[np.ndarray, "k gaussian"]
    project: Float[np.ndarray, "k gaussian"]
    expand: Float[np.ndarray, "gaussian gaussian"]


def gaussians_needed(resolution: Resolution, length: float, extent: float) -> int:
    """Count the Gaussians that span from a fraction of `length` to a die of size `extent`."""
    widest = WIDEST * resolution.beyond * extent / pi
    return ceil(2 * log(widest * resolution.reach / length) / resolution.step) + 1


def widest_die(resolution: Resolution, count: int, length: Scalar) -> Scalar:
    """Return the largest extent that so many Gaussians span, m."""
    return length * unit_widths(resolution, count)[-1] * pi / (WIDEST * resolution.beyond)


def unit_widths(resolution: Resolution, count: int) -> Float[np.ndarray, " gaussian"]:
    """Return sqrt(sigma) of the finite Gaussians, in units of the length scale."""
    return np.exp(resolution.step / 2 * np.arange(count)) / resolution.reach


@lru_cache(maxsize=32)
def _tables(resolution: Resolution, count: int) -> _Tables:
    step, width = resolution.step, unit_widths(resolution, count)
    highest, lowest = OVERSHOOT / width[0], WIDEST / width[-1]
    samples = ceil(log(highest / lowest) * OVERSAMPLING / step) + 1
    k = highest * np.exp(-step / OVERSAMPLING * np.arange(samples))
    basis = np.exp(-(np.outer(k, width) ** 2))
    rows = (k / (1 + (k / _ROLL_OFF) ** 2))[:, None]  # how much a port of unit size feels each k
    project, expand = pseudo_inverse(rows * basis * width, resolution.ridge)
    return _Tables(width, k, basis, rows * project, expand * width)


def widths(plan: Plan, length: Scalar) -> Float[Array, " gaussian"]:
    """Return sqrt(sigma) of the finite Gaussians, m."""
    return length * _tables(plan.resolution, plan.gaussians).width


def wavenumbers(plan: Plan, length: Scalar) -> Float[Array, " k"]:
    """Return where to sample G, 1/m. The last entry is 0."""
    return np.append(_tables(plan.resolution, plan.gaussians).wavenumber, 0) / length


def fit(plan: Plan, samples: Inexact[Array, "*batch k"]) -> Inexact[Array, "*batch gaussian"]:
    """Turn samples of G at the `wavenumbers` into weights, the uniform mode's included."""
    tables, flat = _tables(plan.resolution, plan.gaussians), samples.reshape(-1, samples.shape[-1])
    weights = (flat[:, :-1] @ tables.project) @ tables.expand
    uniform = flat[:, -1:] - weights.sum(-1, keepdims=True)
    weights = namespace(samples).concatenate([weights, uniform], -1)
    return weights.reshape(*samples.shape[:-1], plan.gaussians + 1)


def misfit(
    plan: Plan, samples: Inexact[Array, "*rows k"], weights: Inexact[Array, "*rows gaussian"]
) -> Float[Array, " gaussian"]:
    """Return weights whose self term estimates the error of a fit.

    The error of an entry is the fit's residual summed over the port's spectrum. The spectrum's
    share in each band of k is a difference of two neighbouring Gaussians' layout factors, so
    the typical residual of each band, summed by parts, acts as one more set of weights.
    """
    xp, tables = namespace(samples), _tables(plan.resolution, plan.gaussians)
    samples, weights = (own.reshape(-1, own.shape[-1])[:, :-1] for own in (samples, weights))
    worst = xp.abs(samples - weights @ tables.basis.T).max(0)
    band = np.floor(-2 * np.log(tables.wavenumber * tables.width[0]) / plan.resolution.step)
    own = np.minimum(np.arange(plan.gaussians), band.max())
    near = np.abs(np.maximum(band, 0)[:, None] - own) <= 1
    bands = worst @ (near / near.sum(0))
    return xp.diff(bands, prepend=xp.zeros(1), append=xp.zeros(1))


def interpolate(
    plan: Plan,
    length: Scalar,
    samples: Float[Array, "*#batch row k"],
    k2: Float[Array, "*#batch mode"],
) -> Float[Array, "*batch row mode"]:
    """Evaluate samples at other squared wavenumbers, by Lagrange's cubics in ln k."""
    xp, grid = namespace(samples, k2), _tables(plan.resolution, plan.gaussians).wavenumber
    scaled = k2[..., None, :] * length**2
    uniform = scaled < grid[-1] ** 2 / 4  # only the mode k = 0 lies below the grid
    place = xp.log(grid[0] ** 2 / xp.where(uniform, 1.0, scaled))
    place = xp.maximum(place * OVERSAMPLING / (2 * plan.resolution.step), 0)
    node = xp.clip(place.astype(int), 1, len(grid) - 3)
    t = place - node
    lagrange = (
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    )
    values = sum(take_last(samples, node + n - 1) * weight for n, weight in enumerate(lagrange))
    return xp.where(uniform, samples[..., -1:], values)
