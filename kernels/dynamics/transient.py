"""What changes in time at the design's own power, with k(T): the step, and settled pulses."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kernels.design import ConductivityLaws, Levels, Pulse, Stack
from kernels.dynamics import packaged, poles, port_model, pulses, rise_map, step_response
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.rise_map import RiseMap
from kernels.lateral.factors import LateralFactors
from kernels.numerics.backend import Array, kernel, namespace, stop_gradient
from kernels.plan import Plan, Scales
from kernels.stack import gaussian_sum
from kernels.stack.weights import SteadyWeights, sample_depths, transfer, transfer_with_depths
from kernels.steady import impedance, samples, temperature
from kernels.steady.temperature import SteadyState

_COLD = 1e-6  # of the hottest port's rise; ratios of smaller rises are only noise


class TransientWeights(NamedTuple):
    """The stack's share of the work."""

    model: PortModel  # as weights
    pulsed: Float[Array, "depth heated gaussian"] | None  # at the end of a settled pulse


class Transient(NamedTuple):
    """The responses of one design."""

    step: Float[Array, "*batch time port"]  # K after switching on, with k(T)
    pulsed: pulses.Pulsed | None


class PulsePeaks(NamedTuple):
    """What pulses need to know of the field.

    With k(T), the rise map is matched to a steady state that is as hot as the pulses get, since
    the full power may have none.
    """

    pulsed: Float[Array, " port"]  # K, the linear peaks at the end of a settled pulse
    steady: Float[Array, " port"]  # K, the linear peaks at the full power
    level: Float[Array, " 1"]  # the share of the full power in that steady state
    equivalent: SteadyState | None  # that state; None if k is constant


def transient_weights(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, pulse: Pulse | None
) -> TransientWeights:
    """Fit the poles' weights, and those of the pulsed field inside the sources."""
    s, pulsed = 1j * step_response.angular_frequencies(plan, scales.time), None
    if pulse is None:
        means = transfer(plan, scales, stack, levels, s)
    else:
        depths = sample_depths(plan, stack, levels)[0].ravel()
        means, at_depths = transfer_with_depths(plan, scales, stack, levels, s, depths)
        closed_form = poles.end_of_pulse(pulse, step_response.time_constants(plan, scales.time))
        pulsed = gaussian_sum.fit(
            plan, step_response.read_out(plan, closed_form[None], at_depths)[0]
        )
    return TransientWeights(
        port_model.port_model_weights(plan, scales, stack, levels, means), pulsed
    )


def _safe_ratio(upper: Float[Array, "*n"], lower: Float[Array, "*n"]) -> Float[Array, "*n"]:
    xp, warm = namespace(upper, lower), lower > _COLD * lower.max()
    return xp.where(warm, upper / xp.where(warm, lower, 1.0), 1.0)


def _rises(
    amplitudes: Float[Array, "pole port"], mapping: RiseMap | None, response: Float[Array, "n pole"]
) -> tuple[Float[Array, "n port"], Float[Array, " #region"]]:
    """Return rises and overruns, when all ports share one response."""
    if mapping is None:
        return response @ amplitudes, np.zeros(1)
    shared = response[:, :, None]
    parts = (amplitudes[None] * x for x in (shared, rise_map.lagging(shared)))
    return rise_map.from_amplitudes(mapping, *parts)


@kernel()
def from_port_model(
    model: PortModel,
    laws: ConductivityLaws,
    pulse: Pulse | None,
    steady: SteadyState,
    times: Float[Array, " time"],
    peaks: PulsePeaks | None,
) -> Transient:
    """Find the responses. `steady` is the solution at the full power.

    The matrices of `model` have one column, which is their product with that power.
    """
    xp, (tau, residues) = namespace(model, steady), model.poles
    amplitudes, ones = residues[..., 0], np.ones(len(steady.peak))

    def matched(
        level: Float[Array, " 1"], exact: Float[Array, " box"], gain: Float[Array, " port"]
    ) -> RiseMap | None:
        if model.shares is None:
            return None
        return rise_map.match(model, laws, level, exact[: len(ones)], gain)

    step = _rises(amplitudes, matched(np.ones(1), steady.mean, ones), poles.after_step(tau, times))[
        0
    ]
    if pulse is None or peaks is None:
        return Transient(step, None)

    instants, response = pulses.one_period(pulse, tau)
    linear, continuous = response @ amplitudes, amplitudes.sum(0)
    mean, equivalent = pulse.duty * continuous, peaks.equivalent
    if equivalent is None:
        rise = pulses.highest(linear)
        peak, fine = xp.maximum(peaks.pulsed, rise), xp.array(True)
        return Transient(
            step, pulses.Pulsed(rise, mean, peak, instants, linear, 0 * laws.limit, fine)
        )

    curves, overrun = _rises(amplitudes, matched(peaks.level, equivalent.mean, ones), response)
    added = curves - linear
    mean = mean + xp.diff(instants) @ (added[1:] + added[:-1]) / (2 * pulse.period)

    pointed = matched(peaks.level, equivalent.peak, _safe_ratio(peaks.steady, continuous))
    gain = _safe_ratio(peaks.pulsed, pulses.at_end_of_pulse(linear)[0])
    hottest, hot_overrun = _rises(
        amplitudes * gain[None], pointed, pulses.at_end_of_pulse(response)
    )
    rise = pulses.highest(curves)
    overrun = stop_gradient(xp.maximum(overrun, hot_overrun))
    usable = equivalent.converged & (laws.ambient + equivalent.peak.max() < 2 * laws.limit.max())
    peak = xp.maximum(hottest[0], rise)
    return Transient(step, pulses.Pulsed(rise, mean, peak, instants, curves, overrun, usable))


def respond(
    plan: Plan,
    scales: Scales,
    factors: tuple[TransientWeights, SteadyWeights, LateralFactors, LateralFactors],
    laws: ConductivityLaws,
    drive: tuple[Float[Array, " port"], Pulse | None],
    steady: SteadyState,
    package: packaged.PackageWeights | None,
    times: Float[Array, " time"],
) -> Transient:
    """Find the responses of a layered design. `steady` is the solution at the full power."""
    (weights, z, x, y), (power, pulse), peaks = factors, drive, None
    at_power = partial(impedance.applied, plan, fx=x.pairs, fy=y.pairs, power=power)
    model = port_model.each_matrix(weights.model, lambda own: at_power(own)[..., None])
    if package:
        model = packaged.with_package(plan, model, package, (x, y), power)

    if pulse is not None and weights.pulsed is not None:
        linear = model.poles.combine(pulses.one_period(pulse, model.poles.tau)[1])
        level = _safe_ratio(linear.max(), (steady.r_th @ power).max())[None]
        equivalent = None
        if plan.nonlinear:
            scaled = level * power, package and package.steady
            equivalent = temperature.steady_state(plan, scales, laws, z, x, y, *scaled)
        fields = [samples.sample_boxes(plan, w, x, y, power) for w in (weights.pulsed, z.at_depths)]
        if package:
            added = packaged.pulsed_and_steady(plan, package, (x, y), power)
            fields = [flat + own for flat, own in zip(fields, added, strict=True)]
        pulsed, held = (samples.port_peaks(plan, own) for own in fields)
        peaks = PulsePeaks(pulsed, held, level, equivalent)
    return from_port_model(model, laws, pulse, steady, times, peaks)
