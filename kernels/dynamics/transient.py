"""The pipeline's stages for what changes in time at the design's power: steps and pulses."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kernels.design import ConductivityLaws, Levels, Plan, Pulse, Scales, Stack
from kernels.dynamics import port_model as spectrum
from kernels.dynamics import pulses
from kernels.dynamics import rise_map as port_model
from kernels.dynamics import step_response as relaxation
from kernels.dynamics.port_model import PortModel
from kernels.lateral.factors import LayoutSide
from kernels.stack import gaussian_sum as gaussians
from kernels.stack.weights import SteadySide, sample_depths, transfer_with_depths
from kernels.steady import impedance, temperature


class TransientSide(NamedTuple):
    """The stack's share of the work."""

    spectrum: PortModel  # as weights
    pulsed: Array | None  # (depth, heated level, gaussian) at the end of a settled pulse


class Transient(NamedTuple):
    """The responses of one design."""

    step: Array  # (time, port) K after switching on, with k(T)
    pulsed: pulses.Pulsed | None


class Hot(NamedTuple):
    """What pulses need to know of the field.

    With k(T), the port model is calibrated on a steady state that is as hot as the pulses get,
    since the full power may have none.
    """

    pulsed: Array  # (port,) K, the linear peaks at the end of a settled pulse
    steady: Array  # (port,) K, the linear peaks at the full power
    level: Array  # (1,) the share of the full power in that steady state
    alike: temperature.SteadyState | None  # None if k is constant


def transient_side(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, pulse: Pulse | None
) -> TransientSide:
    """Fit the poles' weights, and those of the pulsed field inside the sources."""
    s = 1j * relaxation.angular_frequencies(plan, scales.time)
    depths = jnp.zeros(0) if pulse is None else sample_depths(plan, stack, levels)[0].ravel()
    means, at_depths = transfer_with_depths(plan, scales, stack, levels, s, depths)
    pulsed = None
    if pulse is not None:
        closed_form = pulses.end_of_pulse(pulse, relaxation.time_constants(plan, scales.time))
        pulsed = gaussians.fit(plan, relaxation.read_out(plan, closed_form[None], at_depths)[0])
    return TransientSide(spectrum.spectrum_weights(plan, scales, stack, levels, means), pulsed)


def _safe_ratio(upper: Array, lower: Array) -> Array:
    warm = lower > 1e-6 * lower.max()
    return jnp.where(warm, upper / jnp.where(warm, lower, 1.0), 1.0)


def from_poles(
    poles: PortModel,
    laws: ConductivityLaws,
    pulse: Pulse | None,
    steady: temperature.SteadyState,
    times: Array,
    hot: Hot | None,
) -> Transient:
    """Find the responses. `steady` is the solution at the full power; `hot` is for pulses.

    The matrices of `poles` have one column, which is their product with that power.
    """
    power, ones = jnp.ones(1), jnp.ones(len(steady.peak))

    def calibrated(power: Array, exact: Array, gain: Array) -> port_model.Calibration | None:
        if poles.shares is None:
            return None
        return port_model.calibrate(poles, laws, power, exact[: len(ones)], gain)

    switched = -jnp.expm1(-times[:, None] / poles.tau[None])
    step = pulses.rises(poles, calibrated(power, steady.mean, ones), power, switched)[0]
    if pulse is None or hot is None:
        return Transient(step, None)

    instants, response = pulses.one_period(pulse, poles.tau)
    linear, continuous = pulses.rises(poles, None, power, response)[0], poles.residues.sum((0, 2))
    mean, peak, alike = pulse.duty * continuous, hot.pulsed, hot.alike
    if alike is None:
        rise, fine = pulses.highest(linear), jnp.array(True)
        return Transient(
            step,
            pulses.Pulsed(
                rise, mean, jnp.maximum(peak, rise), instants, linear, 0 * laws.limit, fine
            ),
        )

    curves, overrun = pulses.rises(poles, calibrated(hot.level, alike.mean, ones), power, response)
    added = curves - linear
    mean = mean + jnp.diff(instants) @ (added[1:] + added[:-1]) / (2 * pulse.period)

    pointed = calibrated(hot.level, alike.peak, _safe_ratio(hot.steady, continuous))
    gain = _safe_ratio(peak, pulses.at_end_of_pulse(linear)[0])
    scaled = poles._replace(residues=poles.residues * gain[None, :, None])
    peak, hot_overrun = pulses.rises(scaled, pointed, power, pulses.at_end_of_pulse(response))
    rise = pulses.highest(curves)
    overrun = jax.lax.stop_gradient(jnp.maximum(overrun, hot_overrun))
    usable = alike.converged & (laws.ambient + alike.peak.max() < 2 * laws.limit.max())
    return Transient(
        step,
        pulses.Pulsed(rise, mean, jnp.maximum(peak[0], rise), instants, curves, overrun, usable),
    )


def respond(
    plan: Plan,
    scales: Scales,
    sides: tuple[TransientSide, SteadySide, LayoutSide, LayoutSide],
    laws: ConductivityLaws,
    drive: tuple[Array, Pulse | None],
    steady: temperature.SteadyState,
    times: Array,
) -> Transient:
    """Combine the sides of a flat stack. `steady` is the solution at the full power."""
    (side, z, x, y), (power, pulse) = sides, drive
    at_power = partial(impedance.applied, plan, fx=x.pairs, fy=y.pairs, power=power)
    poles, hot = spectrum.each_matrix(side.spectrum, lambda own: at_power(own)[..., None]), None

    def hottest_points(weights: Array) -> Array:
        return temperature.peaks(plan, temperature.sample_boxes(plan, weights, x, y, power))

    if pulse is not None and side.pulsed is not None:
        linear = pulses.one_period(pulse, poles.tau)[1] @ poles.residues[..., 0]
        level = _safe_ratio(linear.max(), (steady.r_th @ power).max())[None]
        alike = None
        if plan.nonlinear:
            alike = temperature.steady_state(plan, scales, laws, z, x, y, level * power)
        hot = Hot(hottest_points(side.pulsed), hottest_points(z.at_depths), level, alike)
    return from_poles(poles, laws, pulse, steady, times, hot)
