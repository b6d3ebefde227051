"""Write a stack's response as a sum of Gaussians in wavenumber, which makes the series separable.

    G(k^2) ~ sum_q w_q exp(-sigma_q k^2)

Both grids scale with one length, so the linear map from samples of G to the weights is a constant.
The last weight belongs to an infinitely wide Gaussian, and makes the uniform mode (k = 0) exact.
"""

from functools import lru_cache
from math import ceil, log, pi
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from kernels.design import Plan, Resolution

OVERSAMPLING = 3  # wavenumbers per step of ln(sigma)
OVERSHOOT = 6.0  # largest wavenumber times the narrowest width; the fit blows up without it
WIDEST = 2.0  # widest width times the smallest wavenumber


class _Tables(NamedTuple):
    width: NDArray[np.float64]  # (gaussian,) sqrt(sigma), in units of the length scale
    wavenumber: NDArray[np.float64]  # (k,) decreasing
    basis: NDArray[np.float64]  # (k, gaussian)
    project: NDArray[np.float64]  # (k, gaussian)
    expand: NDArray[np.float64]  # (gaussian, gaussian)


def gaussians_needed(resolution: Resolution, length: float, extent: float) -> int:
    """Count the Gaussians that span from a fraction of `length` to a die of size `extent`."""
    widest = WIDEST * resolution.beyond * extent / pi
    return ceil(2 * log(widest * resolution.reach / length) / resolution.step) + 1


def unit_widths(resolution: Resolution, count: int) -> NDArray[np.float64]:
    """Return sqrt(sigma) of the finite Gaussians, in units of the length scale."""
    return np.exp(resolution.step / 2 * np.arange(count)) / resolution.reach


@lru_cache(maxsize=32)
def _tables(resolution: Resolution, count: int) -> _Tables:
    step, width = resolution.step, unit_widths(resolution, count)
    highest, lowest = OVERSHOOT / width[0], WIDEST / width[-1]
    samples = ceil(log(highest / lowest) * OVERSAMPLING / step) + 1
    k = highest * np.exp(-step / OVERSAMPLING * np.arange(samples))
    basis = np.exp(-(np.outer(k, width) ** 2))
    rows = (k / (1 + (k / 3) ** 2))[:, None]  # how much a port of unit size feels each k
    u, singular, vt = np.linalg.svd(rows * basis * width, full_matrices=False)
    damped = singular / (singular**2 + (resolution.ridge * singular[0]) ** 2)
    return _Tables(width, k, basis, rows * u * damped, vt * width)


def widths(plan: Plan, length: Array) -> Array:
    """Return sqrt(sigma) of the finite Gaussians, m."""
    return length * jnp.asarray(_tables(plan.resolution, plan.gaussians).width)


def wavenumbers(plan: Plan, length: Array) -> Array:
    """Return where to sample G, 1/m. The last entry is 0."""
    return jnp.asarray(np.append(_tables(plan.resolution, plan.gaussians).wavenumber, 0)) / length


def fit(plan: Plan, samples: Array) -> Array:
    """Turn real samples (..., k) into weights (..., gaussian + 1).

    The two factors stay apart: their product would spread rounding errors from the directions
    that the fit amplifies into those that matter.
    """
    tables = _tables(plan.resolution, plan.gaussians)
    weights = (samples[..., :-1] @ tables.project) @ tables.expand
    return jnp.concatenate([weights, samples[..., -1:] - weights.sum(-1, keepdims=True)], -1)


def misfit(plan: Plan, samples: Array, weights: Array) -> Array:
    """Return weights (gaussian + 1,) whose self term estimates the error of a fit.

    The error of an entry is the fit's residual summed over the port's spectrum. The spectrum's
    share in each band of k is a difference of two neighbouring Gaussians' layout factors, so
    the typical residual of each band, summed by parts, acts as one more set of weights.
    """
    tables = _tables(plan.resolution, plan.gaussians)
    residual = samples[..., :-1] - weights[..., :-1] @ tables.basis.T
    worst = jnp.abs(residual).reshape(-1, len(tables.wavenumber)).max(0)
    band = np.floor(-2 * np.log(tables.wavenumber * tables.width[0]) / plan.resolution.step)
    own = np.minimum(np.arange(plan.gaussians), band.max())
    near = np.abs(np.maximum(band, 0)[:, None] - own) <= 1
    bands = worst @ (near / near.sum(0))
    return jnp.diff(bands, prepend=jnp.zeros(1), append=jnp.zeros(1))


def interpolate(plan: Plan, length: Array, samples: Array, k2: Array) -> Array:
    """Evaluate samples (..., k) at other squared wavenumbers, by cubics in ln k: (..., *k2)."""
    grid = _tables(plan.resolution, plan.gaussians).wavenumber
    scaled = k2.ravel() * length**2
    uniform = scaled < grid[-1] ** 2 / 4  # only the mode k = 0 lies below the grid
    place = jnp.log(grid[0] ** 2 / jnp.where(uniform, 1.0, scaled))
    place = jnp.maximum(place * OVERSAMPLING / (2 * plan.resolution.step), 0)
    node = jnp.clip(place.astype(int), 1, len(grid) - 3)
    t = place - node
    lagrange = (
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    )
    table = samples.reshape(-1, samples.shape[-1])
    values = sum(table[:, node + n - 1] * weight[None] for n, weight in enumerate(lagrange))
    values = jnp.where(uniform[None], table[:, -1:], values)
    return values.reshape(*samples.shape[:-1], *k2.shape)
