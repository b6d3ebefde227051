"""Responses in time from samples on the frequency axis.

Every response of a heat conductor is a sum of relaxations c/(1 + s tau) with real tau. So any
quantity f(tau) known in closed form for one relaxation, such as the step response, is a linear map
of the samples at s = 0 and s = j omega_n:

    f(tau) ~ sum_n a_n Re(1/(1 + j omega_n tau)) + b_n Im(1/(1 + j omega_n tau))

Least squares over all tau finds a and b, and one set of samples then serves every time, every pulse
train and the cutoff frequency.
"""

from __future__ import annotations

from functools import lru_cache
from math import ceil, log
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from kernels.dynamics import poles
from kernels.numerics.backend import Array, Scalar, namespace
from kernels.numerics.ridge import pseudo_inverse
from kernels.plan import Plan

LOWEST = 0.3  # first omega times the slowest time constant: below its corner
MARGIN = 100.0  # last omega times the shortest time, by when faster relaxations have settled
_RIDGE = 1e-13  # just above rounding, since the samples are exact
_TAUS_PER_STEP = 4  # twice the unknowns, which are two for each frequency
_PAST_THE_BAND = 6.0  # in ln(tau), and then one relaxation that is as good as instant
_INSTANT = 1e-8  # its time constant times the last omega


class _Tables(NamedTuple):
    omega: Float[np.ndarray, " omega"]  # in units of the slowest time constant, as is tau
    tau: Float[np.ndarray, " tau"]
    project: Float[np.ndarray, "tau 2*omega"]
    expand: Float[np.ndarray, "2*omega 2*omega"]


def rates_needed(step: float, shortest: float, slowest: float) -> int:
    """Count the frequencies that serve all times from `shortest` on."""
    return ceil(log(MARGIN / LOWEST * slowest / shortest) / step) + 1


def shortest_time(step: float, count: int, slowest: Scalar) -> Scalar:
    """Return the time from which so many frequencies serve, s."""
    return MARGIN / LOWEST * slowest * np.exp(-step * (count - 1))


@lru_cache(maxsize=32)
def _tables(step: float, count: int) -> _Tables:
    omega = np.append(0, LOWEST * np.exp(step * np.arange(count)))
    tau = np.exp(-np.arange(0, log(omega[-1]) + _PAST_THE_BAND, step / _TAUS_PER_STEP))
    tau = np.append(tau, _INSTANT / omega[-1])
    response = poles.at_laplace(tau, 1j * omega).T
    return _Tables(omega, tau, *pseudo_inverse(np.hstack([response.real, response.imag]), _RIDGE))


def reach(step: float, count: int) -> tuple[float, Float[np.ndarray, " tau"]]:
    """Return the highest omega and the `time_constants`, in units of the slowest time constant."""
    tables = _tables(step, count)
    return float(tables.omega[-1]), tables.tau


def angular_frequencies(plan: Plan, slowest: Scalar) -> Float[Array, " omega"]:
    """Return where to sample, rad/s: 0, then `plan.rates` log-spaced values."""
    return _tables(plan.resolution.step, plan.rates).omega / slowest


def time_constants(plan: Plan, slowest: Scalar) -> Float[Array, " tau"]:
    """Return the relaxations on which `read_out` wants a quantity tabulated, s."""
    return _tables(plan.resolution.step, plan.rates).tau * slowest


def read_out(
    plan: Plan, closed_form: Float[Array, "n tau"], samples: Complex[Array, "omega ..."]
) -> Float[Array, "n ..."]:
    """Map samples to the quantities that `closed_form` holds for unit relaxations."""
    xp, tables = namespace(closed_form, samples), _tables(plan.resolution.step, plan.rates)
    parts = xp.concatenate([samples.real, samples.imag])
    return xp.tensordot((closed_form @ tables.project) @ tables.expand, parts, 1)


def read_out_matrix(plan: Plan, closed_form: Float[Array, "n tau"]) -> Complex[Array, "n omega"]:
    """Return the matrix M with which `read_out` is Re(M samples)."""
    tables = _tables(plan.resolution.step, plan.rates)
    real, imag = namespace(closed_form).split((closed_form @ tables.project) @ tables.expand, 2, 1)
    return real - 1j * imag


def at_times(
    plan: Plan,
    slowest: Scalar,
    times: Float[Array, " time"],
    samples: Complex[Array, "omega ..."],
) -> Float[Array, "time ..."]:
    """Map samples to the response to a unit step."""
    return read_out(plan, poles.after_step(time_constants(plan, slowest), times), samples)


def map_error(plan: Plan) -> float:
    """Return the worst error of `at_times` on a unit relaxation, over the served times."""
    return _map_error(plan.resolution.step, plan.rates)


@lru_cache(maxsize=32)
def _map_error(step: float, count: int) -> float:
    omega, tau, *_ = _tables(step, count)
    times = np.geomspace(MARGIN / omega[-1], 30, 4 * count)
    mapped = (step_map(step, count, times)[1] @ poles.at_laplace(tau, 1j * omega)).real
    return float(np.abs(mapped - poles.after_step(tau, times)).max())


def step_map(
    step: float, count: int, times: Float[np.ndarray, " time"]
) -> tuple[Float[np.ndarray, " omega"], Complex[np.ndarray, "time omega"]]:
    """Return omega, and the matrix M with which the step response is Re(M Z(j omega)).

    Times are in units of the slowest time constant, and omega in its inverse.
    """
    omega, tau, project, expand = _tables(step, count)
    real, imag = np.split(poles.after_step(tau, times) @ project @ expand, 2, axis=1)
    return omega, real - 1j * imag
