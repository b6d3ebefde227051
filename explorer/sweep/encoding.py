"""Encode a design's results as a vector that is smooth in its values, and decode it again.

Every entry is scaled so that an absolute error in it is a relative error in what it stands for, and
weighted so that one tolerance suits all entries. There are two encodings. A *correction* holds

    ln((rise with k(T) + floor)/(linear rise + floor))

for each rise. *Results* hold, for the matrices and for each group of rises, the logarithm of a
common scale and each value over that scale. Both end with the largest factor on the power, if
wanted, the rises of the regions (layers and blocks), the solver's error estimates, and the highest
temperature over the limit of a k(T) law.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from explorer.geometry.layout import Layout
from explorer.solve.status import error_of, is_converged, operating_state
from explorer.sweep.job import Job
from explorer.sweep.records import Shape
from kernels.design import ConductivityLaws
from kernels.dynamics.pulses import PeriodicState
from kernels.dynamics.response import Response
from kernels.numerics.backend import Array
from kernels.pipeline import Outcome
from kernels.steady.temperature import SteadyState

FACTORS = 2  # a result is a scale times a ratio, and both may be off by the tolerance
# These three are chosen, and docs/sweeps.md promises them.
NONLINEAR_TOLERANCE = 1e-4  # of rises with k(T); no tolerance of a study asks for more
_RESULTS_SHARE = 1 / 4  # of the study's tolerance
# A slower design is a chip, whose rough mesh jumps by more than that between designs.
_CHIP_SECONDS, _CHIP_SHARE = 10.0, 2.0
_BATCHED_TOLERANCE = 1e-3  # a package's solves are far more accurate than a mesh's, and stay so
_FLOOR = 1e-3  # of the ports' mean peak: a smaller rise is only as accurate as one of this size
_TINY = 1e-100  # K, stands for the rise of a design without power
_MAX_OVER_LIMIT = 0.95  # of a law's highest temperature; a hotter design is solved directly
# The weights are chosen. An entry of weight w is interpolated to the tolerance over w, so a small
# one keeps what is noisy or unimportant from steering the fit. docs/sweeps.md states the result.
_SPEED_WEIGHT = 0.1  # a rise time or cutoff moves about ten times as much as its curve
_SPEED_NOISE, _REGION_NOISE = 5e-4, 1e-2  # no tolerance asks more of these, as they are no smoother
_OVER_LIMIT_WEIGHT = 1e-3  # it matters only near the limit, where designs are solved
_ERROR_WEIGHT = 1e-3  # a solver's error estimate is not smooth
# With k(T), each design's pulses are refined on their own, so they are smooth only to about 1e-3.
_CORRECTION_PULSE_WEIGHT, _RESULTS_PULSE_WEIGHT = 0.05, 0.3
_CORRECTION_REGION_WEIGHT, _RESULTS_REGION_WEIGHT = 3e-3, 3e-2  # regions serve only warnings
# On the interpolated estimate of the pulses' error. The survey (`make validate ONLY=survey`) holds
# a sweep's errors against independent solvers.
_PULSE_SAFETY_FACTOR = 1.5

Vectors = Float[np.ndarray, "*design entry"]
Errors = Float[np.ndarray, "*design"]
Mask = Bool[np.ndarray, "*design"]
Rises = Float[Array, "*design _box"]
RegionRises = Float[np.ndarray, "*design region"]  # K, the highest in each


def is_complete(outcome: Outcome) -> bool:
    """Tell whether one design has all its results."""
    states = outcome.steady, operating_state(outcome)
    numbers = np.append(error_of(outcome), _log_power(outcome))
    return bool(all(map(is_converged, states)) and np.isfinite(numbers).all())


def _log_power(outcome: Outcome) -> Vectors:
    """Return the logarithm of the largest factor on the power, or no entry if none was sought."""
    scale = outcome.power_scale
    return np.zeros(0) if scale is None else np.log(scale.min(-1, keepdims=True))


def is_safe(vectors: Vectors) -> Mask:
    """Tell which interpolated designs are clear of the end of every k(T) law."""
    return vectors[..., -1] < _OVER_LIMIT_WEIGHT * _MAX_OVER_LIMIT


def solver_error(vector: Vectors) -> float:
    """Return the solver's error estimate from one design's vector."""
    return float(vector[-2] / _ERROR_WEIGHT)


def _rise_groups(outcome: Outcome) -> list[tuple[Rises, ...]]:
    """Return the steady rises, and any pulsed ones. Each group ends with the ports' peaks."""
    groups: list[tuple[Rises, ...]] = [(outcome.steady.mean, outcome.steady.peak)]
    if pulsed := outcome.pulsed:
        groups.append((pulsed.rise, pulsed.mean, pulsed.peak))
    return groups


def _scale(group: tuple[Rises, ...]) -> Float[Array, "*design 1"]:
    return group[-1].mean(-1, keepdims=True) + _TINY


def _encode_tail(outcome: Outcome, regions: RegionRises, *errors: Any) -> Vectors:
    """Return the entries with which both encodings end. The `regions` are weighted already."""
    errors = (outcome.pulsed.error, *errors) if outcome.pulsed else errors
    states = outcome.steady, operating_state(outcome)
    peak_over_limit = np.max([state.peak_over_limit for state in states])
    ratios = regions / _scale(_rise_groups(outcome)[-1])
    weighted_errors = _ERROR_WEIGHT * np.array(errors)
    return np.concatenate([ratios, weighted_errors, [_OVER_LIMIT_WEIGHT * peak_over_limit]])


def _decode_tail(
    outcome: Outcome, laws: ConductivityLaws, tail: Vectors, weight: float, interpolated: Mask
) -> Outcome:
    """Set the operating state's `peak_over_limit`, and add to the pulses' error."""
    count = laws.limit.shape[-1]
    rises = (tail[..., :count] / weight).clip(0) * _scale(_rise_groups(outcome)[-1])
    peak_over_limit = np.minimum((laws.ambient[..., None] + rises) / laws.limit, 1.0)
    if not (pulsed := outcome.pulsed):
        return outcome._replace(steady=outcome.steady._replace(peak_over_limit=peak_over_limit))
    safety = np.where(interpolated, _PULSE_SAFETY_FACTOR, 1.0)
    error = pulsed.error + safety * np.abs(tail[..., count]) / _ERROR_WEIGHT
    return outcome._replace(pulsed=pulsed._replace(peak_over_limit=peak_over_limit, error=error))


def encode_correction(nonlinear: Outcome, linear: Outcome, regions: RegionRises) -> Vectors:
    """Return the logarithm of each rise of one design with k(T) over the linear one."""
    weights = 1, _CORRECTION_PULSE_WEIGHT
    logarithms = [
        weight * np.log((a + _FLOOR * _scale(cold)) / (b + _FLOOR * _scale(cold)))
        for hot, cold, weight in zip(*map(_rise_groups, (nonlinear, linear)), weights, strict=False)
        for a, b in zip(hot, cold, strict=True)
    ]
    power = _log_power(nonlinear) - _log_power(linear)
    logarithms.append(power * (_CORRECTION_PULSE_WEIGHT if linear.pulsed else 1))
    return np.hstack([*logarithms, _encode_tail(nonlinear, _CORRECTION_REGION_WEIGHT * regions)])


def decode_correction(
    linear: Outcome, laws: ConductivityLaws, vectors: Vectors, error: Errors, interpolated: Mask
) -> Outcome:
    """Correct the linear results of some designs, and add to their error estimates."""
    rises = []
    for group, weight in zip(_rise_groups(linear), (1, _CORRECTION_PULSE_WEIGHT), strict=False):
        floor = _FLOOR * _scale(group)
        for rise in group:
            logarithm, vectors = np.split(vectors, [rise.shape[-1]], -1)
            rises.append(rise + (rise + floor) * np.expm1(logarithm / weight))
    steady, pulsed = linear.steady._replace(mean=rises[0], peak=rises[1]), linear.pulsed
    if pulsed:
        pulse_error = error / _CORRECTION_PULSE_WEIGHT
        pulsed = pulsed._replace(rise=rises[2], mean=rises[3], peak=rises[4], error=pulse_error)
    assert linear.response is not None
    response = linear.response._replace(error=linear.response.error + error)
    outcome = Outcome(steady, response, pulsed)
    if linear.power_scale is not None:
        power, vectors = np.split(vectors, [1], -1)
        power = power / (_CORRECTION_PULSE_WEIGHT if pulsed else 1) + _log_power(linear)
        outcome = outcome._replace(power_scale=np.exp(power))
    return _decode_tail(outcome, laws, vectors, _CORRECTION_REGION_WEIGHT, interpolated)


def _pulse_weight(job: Job) -> float:
    return _RESULTS_PULSE_WEIGHT if job.frame.nonlinear else 1.0


def results_tolerance(job: Job) -> float:
    """Return the error that interpolation may add to an entry of `encode_results`."""
    is_chip = job.frame.seconds > _CHIP_SECONDS
    share = job.study.tolerance * (_CHIP_SHARE if is_chip else _RESULTS_SHARE)
    return (min(share, _BATCHED_TOLERANCE) if job.frame.batched else share) / FACTORS


def steady_weight(job: Job) -> float:
    """Return the weight of the steady rises, which k(T) leaves less smooth than the matrices."""
    if not (job.frame.batched and job.frame.nonlinear):
        return 1.0
    return min(1.0, results_tolerance(job) * FACTORS / NONLINEAR_TOLERANCE)


def _minor_weights(job: Job) -> tuple[float, float]:
    """Return the weights of the rise times and cutoffs, and of the regions."""
    tolerance = results_tolerance(job)
    speed = min(_SPEED_WEIGHT, tolerance / _SPEED_NOISE)
    return speed, min(_RESULTS_REGION_WEIGHT, tolerance / _REGION_NOISE)


def encode_results(job: Job, outcome: Outcome, regions: RegionRises) -> Vectors:
    """Return all that a sweep stores of one design: logarithms of scales, and ratios to them."""
    r_th, response = outcome.steady.r_th, outcome.response
    assert response is not None
    matrices = (r_th, response.z_th, response.z_real, response.z_imag)
    scale = r_th.diagonal().mean()
    parts = [np.log(scale), *(matrix / scale for matrix in matrices)]
    weights = steady_weight(job), _pulse_weight(job)
    for group, weight in zip(_rise_groups(outcome), weights, strict=False):
        scale = _scale(group)
        parts += [weight * np.log(scale), *(weight * rise / scale for rise in group)]
    of_speeds, of_regions = _minor_weights(job)
    parts += [of_speeds * np.log(response.rise_time), of_speeds * np.log(response.cutoff)]
    parts.append(weights[job.pulsed] * _log_power(outcome))
    parts.append(_encode_tail(outcome, of_regions * regions, response.error))
    return np.concatenate([np.ravel(part) for part in parts])


def decode_results(
    job: Job, layout: Layout, vectors: Vectors, errors: Errors, interpolated: Mask
) -> Outcome:
    """Undo `encode_results`, for designs along one axis."""
    count, ports = len(vectors), len(layout.ports)

    def take(*shape: int) -> Float[np.ndarray, "design ..."]:
        nonlocal vectors
        entries, vectors = np.split(vectors, [math.prod(shape)], 1)
        return entries.reshape(count, *shape)

    def take_group(*shapes: Shape, weight: float = 1.0) -> list[Float[np.ndarray, "design ..."]]:
        scale = np.exp(take() / weight) / weight
        return [take(*shape) * scale.reshape(-1, *(1,) * len(shape)) for shape in shapes]

    times, frequencies = ((len(samples), ports, ports) for samples in job.frame.grid)
    r_th, z_th, z_real, z_imag = take_group((ports, ports), times, frequencies, frequencies)
    mean, peak = take_group((ports + len(job.study.probes),), (ports,), weight=steady_weight(job))
    peak_over_limit = np.zeros((count, 1))
    converged = np.ones(count, bool)
    pulsed = None
    if job.pulsed:
        rises = take_group((ports,), (ports,), (ports,), weight=(weight := _pulse_weight(job)))
        instants, curves = np.zeros((count, 0)), np.zeros((count, 0, ports))
        pulsed = PeriodicState(
            *rises, instants, curves, peak_over_limit, converged, errors * (1 / weight - 1)
        )  # type: ignore[call-arg]
    of_speeds, of_regions = _minor_weights(job)
    rise_time, cutoff = np.exp(take(ports) / of_speeds), np.exp(take(ports) / of_speeds)
    response = Response(np.maximum(z_th, 0.0), z_real, z_imag, rise_time, cutoff, errors)
    steady = SteadyState(r_th, mean, peak, peak_over_limit, converged, errors)
    outcome = Outcome(steady, response, pulsed)
    if "power_scale" in job.bases:
        weight = _pulse_weight(job) if job.pulsed else steady_weight(job)
        outcome = outcome._replace(power_scale=np.exp(take(1) / weight))
    return _decode_tail(outcome, layout.design.laws, vectors, of_regions, interpolated)
