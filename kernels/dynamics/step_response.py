"""Responses in time from samples on the frequency axis.

Every response of a heat conductor is a sum of relaxations c/(1 + s tau) with real tau. So any
quantity known in closed form for one relaxation, such as the step response 1 - exp(-t/tau), is a
linear map of the samples at s = 0 and s = j omega_n. Least squares over all tau finds that map,
and one set of samples then serves every time, every pulse train and the cutoff frequency.
"""

from functools import lru_cache
from math import ceil, log
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from kernels.design import Plan

LOWEST = 0.3  # first omega times the slowest time constant
MARGIN = 100.0  # last omega times the shortest time
_RIDGE = 1e-13


def rates_needed(step: float, shortest: float, slowest: float) -> int:
    """Count the frequencies that serve all times from `shortest` on."""
    return ceil(log(MARGIN / LOWEST * slowest / shortest) / step) + 1


@lru_cache(maxsize=32)
def _tables(step: float, count: int) -> tuple[NDArray[np.float64], ...]:
    omega = np.append(0, LOWEST * np.exp(step * np.arange(count)))
    tau = np.append(np.exp(-np.arange(0, log(omega[-1]) + 6, step / 4)), 1e-8 / omega[-1])
    response = 1 / (1 + 1j * np.outer(tau, omega))
    u, singular, vt = np.linalg.svd(np.hstack([response.real, response.imag]), full_matrices=False)
    return omega, tau, u * singular / (singular**2 + (_RIDGE * singular[0]) ** 2), vt


def reach(step: float, count: int) -> tuple[float, NDArray[np.float64]]:
    """Return the highest omega and the `time_constants`, in units of the slowest time constant."""
    omega, tau, *_ = _tables(step, count)
    return float(omega[-1]), tau


def angular_frequencies(plan: Plan, slowest: Array) -> Array:
    """Return where to sample, rad/s: 0, then `plan.rates` log-spaced values."""
    return jnp.asarray(_tables(plan.resolution.step, plan.rates)[0]) / slowest


def time_constants(plan: Plan, slowest: Array) -> Array:
    """Return the relaxations on which `read_out` wants a quantity tabulated, s."""
    return jnp.asarray(_tables(plan.resolution.step, plan.rates)[1]) * slowest


def read_out(plan: Plan, closed_form: ArrayLike, samples: Array) -> Array:
    """Map complex samples (omega, ...) to real quantities (n, ...).

    `closed_form` (n, tau) holds each quantity for a unit relaxation at `time_constants`.
    """
    _, _, project, expand = _tables(plan.resolution.step, plan.rates)
    parts = jnp.concatenate([samples.real, samples.imag])
    return jnp.tensordot((closed_form @ project) @ expand, parts, 1)


def step_response(plan: Plan, slowest: Array, times: Array, samples: Array) -> Array:
    """Map complex samples (omega, ...) to the response (time, ...) to a unit step."""
    tau = time_constants(plan, slowest)
    return read_out(plan, -jnp.expm1(-times[:, None] / tau[None, :]), samples)


def map_error(plan: Plan) -> float:
    """Return the worst error of `step_response` on a unit relaxation, over the served times."""
    return _map_error(plan.resolution.step, plan.rates)


@lru_cache(maxsize=32)
def _map_error(step: float, count: int) -> float:
    tau = _tables(step, count)[1]
    times = np.geomspace(MARGIN / _tables(step, count)[0][-1], 30, 4 * count)
    omega, matrix = step_map(step, count, times)
    mapped = (matrix @ (1 / (1 + 1j * np.outer(omega, tau)))).real
    exact = -np.expm1(-np.outer(times, 1 / tau))
    return float(np.abs(mapped - exact).max())


def step_map(step: float, count: int, times: NDArray[np.float64]) -> tuple[NDArray[Any], ...]:
    """Return omega, and the complex matrix M with step response Re(M Z(j omega)), in NumPy.

    Times are in units of the slowest time constant, and omega in its inverse.
    """
    omega, tau, project, expand = _tables(step, count)
    real, imag = np.split(-np.expm1(-np.outer(times, 1 / tau)) @ project @ expand, 2, axis=1)
    return omega, real - 1j * imag
