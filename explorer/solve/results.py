"""The names of the results, for one design and for a sweep alike."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from explorer.geometry.layout import Layout
from explorer.geometry.values import Values
from explorer.solve.accuracy import rise_error
from explorer.solve.reliability import lifetime_ratio
from explorer.solve.status import error_of, operating_state, settled
from kernels.dynamics.response import unit_power
from kernels.numerics.backend import Array, namespace, nan_unless
from kernels.pipeline import Outcome

Results = dict[str, Float[Array, "..."]]


def named_results(values: Values, layout: Layout, outcome: Outcome) -> Results:
    """Name what an outcome holds. Steady rises are NaN where there is no steady state."""
    steady, ports, power = outcome.steady, len(layout.ports), layout.design.power
    mean, peak = nan_unless((steady.mean, steady.peak), settled(steady)[..., None])
    results = {
        "r_th": steady.r_th,
        "coupling": steady.r_th / steady.r_th.diagonal(0, -2, -1)[..., None, :],
        "rise": mean[..., :ports],
        "probe_rise": mean[..., ports:],
        "port_peak_rise": peak,
        "peak_rise": peak.max(-1),
        "error": error_of(outcome),
        "rise_error": rise_error(outcome, power),
    }
    if outcome.mesh_error is not None:
        results["mesh_error"] = outcome.mesh_error
    total = power.sum(-1)
    results["device_r_th"] = results["peak_rise"] / namespace(total).where(total > 0, total, np.nan)
    if outcome.response is not None:
        results |= outcome.response._asdict()
    if pulsed := outcome.pulsed:
        results |= {"pulse_rise": pulsed.rise, "pulse_mean_rise": pulsed.mean}
        results |= {"pulse_times": pulsed.instants, "pulse_curve": pulsed.curves}
        results |= {"pulse_port_peak_rise": pulsed.peak, "pulse_peak_rise": pulsed.peak.max(-1)}
    if (lifetime := lifetime_ratio(values, operating_state(outcome).peak.max(-1))) is not None:
        results["lifetime_ratio"] = lifetime
    return results


def _per_watt(outcome: Outcome, power: Float[Array, " port"]) -> list[Float[Array, "_ port"]]:
    response = outcome.response
    assert response is not None
    shares = unit_power(power) if response.z_th.shape[-1] > 1 else np.ones(1)
    return [matrix @ shares for matrix in response[:3]]


def linear_step(outcome: Outcome, power: Float[Array, " port"]) -> Float[Array, "time port"]:
    """Return the rises after some power is switched on, with properties at ambient, K."""
    return _per_watt(outcome, power)[0] * power.sum()


def under_power(outcome: Outcome, power: Float[Array, " port"]) -> Results:
    """Name one design's responses to its own pattern of power."""
    if outcome.response is None:
        return {}
    z_all, real, imag = _per_watt(outcome, power)
    step = outcome.step.rise if outcome.step else linear_step(outcome, power)
    step = nan_unless(namespace(step).maximum(step, 0.0), settled(outcome.steady))
    return {"z_all": z_all, "z_all_real": real, "z_all_imag": imag, "rise_step": step}
