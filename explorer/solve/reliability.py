"""What a study's [reliability] table asks for: an Arrhenius lifetime, and the largest safe power.

A *rise* is a temperature above ambient. `values` looks up one design's numbers by path.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError
from explorer.geometry.layout import Layout
from explorer.geometry.values import Values
from explorer.solve.status import is_converged, operating_state
from explorer.study.figures import limit_keys
from kernels.design import Design
from kernels.numerics.backend import Array, is_traced, namespace, nan_unless, to_numpy
from kernels.pipeline import Outcome

_BOLTZMANN = 1.380649e-23  # J/K, exact in the SI
_MAX_EXPONENT = 700  # exp overflows in float64 past 709
# By judgement. The secant method usually needs a few steps; the limit is for bisection.
_MAX_ITERATIONS, _TRACED_STEPS = 60, 2
_RELATIVE_TOLERANCE = 1e-7  # of the rise
_LARGE_NOISE = 0.02  # relative; a search cannot resolve a tenth of it, and each try is slow
_MIN_LOG_SLOPE = 0.2  # of ln(rise) against ln(power); bounds the secant step
_LEAST_RUN = 1e-3  # in ln(power), over which a slope is taken: a shorter one would make it noisy
_LEAST_USAGE = 1e-3  # of the highest, for a port that is cold or has no limit

PerDesign = Float[Array, "*#batch"]
PerPort = Float[Array, "*#batch _port"]


def lifetime_ratio(values: Values, peak_rise: PerPort) -> PerPort | None:
    """Return the Arrhenius lifetime at each peak temperature over that at the reference.

    ratio = exp(E_a/k_B (1/T_peak - 1/T_reference)), with the activation energy E_a in J.
    """
    if not values.given(energy := "reliability.activation_energy"):
        return None
    keys = "reliability.reference_temperature", "reliability.max_temperature", "ambient"
    ambient, reference, e_a = (
        values.number(str(key))[..., None] for key in ("ambient", values.given(*keys), energy)
    )
    exponent = e_a / _BOLTZMANN * (1 / (ambient + peak_rise) - 1 / reference)
    return values.xp.exp(values.xp.clip(exponent, -_MAX_EXPONENT, _MAX_EXPONENT))


def _limit_key(values: Values, table: str) -> str | None:
    return values.given(f"{table}.max_temperature", "reliability.max_temperature")


def check_limits(values: Values) -> None:
    """Refuse a temperature limit that leaves no rise."""
    ambient = float(values.number("ambient"))
    for key in limit_keys(values.study):
        if (limit := float(values.number(key))) <= ambient:
            raise InputError(f"{key} = {limit:g} K is not above ambient = {ambient:g} K. Raise it.")


def allowed_rises(values: Values, tables: Sequence[str]) -> PerPort | None:
    """Return the rise that each port's limit leaves, K, or infinity. None if none has a limit.

    `tables` are the paths that define the ports. Their own limits go before that of [reliability].
    """
    if not any(keys := [_limit_key(values, table) for table in tables]):
        return None
    limits = [values.number(key) if key else values.constant(np.inf) for key in keys]
    return values.stack(limits) - values.number("ambient")[..., None]


def usage_of(outcome: Outcome, allowed: PerPort) -> PerPort:
    """Return the share of its `allowed` rise that each port has, or NaN without a valid state."""
    state = operating_state(outcome)
    return nan_unless(state.peak / allowed, is_converged(state)[..., None])


class PowerRoot(NamedTuple):
    """A factor on the power near the one at which the first port meets its limit."""

    scale: PerDesign
    usage: PerPort  # there
    slope: PerDesign  # of ln(usage) against ln(scale)

    def per_port(self) -> PerPort:
        """Extrapolate to each port's own limit. The least of these factors is the root."""
        xp, highest = namespace(self), self.usage.max(-1, keepdims=True)
        usage = xp.maximum(self.usage, _LEAST_USAGE * xp.where(highest > 0, highest, np.nan))
        return self.scale[..., None] * usage ** (-1 / self.slope[..., None])


def _first_slope(outcome: Outcome, power: PerPort) -> PerDesign:
    """Guess d ln(rise)/d ln(power) as 1 + ln g, if k(T) multiplies the linear rise by g.

    That is exact if ln g grows in proportion to the power. Under pulses it follows their rise.
    """
    xp, steady, ports = namespace(outcome, power), outcome.steady, power.shape[-1]
    gain = steady.mean[..., :ports].max(-1) / (steady.r_th @ power[..., None]).max((-2, -1))
    slope = 1 + xp.log(gain) * operating_state(outcome).peak.max(-1) / steady.peak.max(-1)
    return xp.where(is_converged(steady) & (slope > _MIN_LOG_SLOPE), slope, 1.0)


@np.errstate(all="ignore")
def largest_scale(
    outcome: Outcome,
    power: PerPort,
    allowed: PerPort,
    solve_at: Callable[[PerDesign], Outcome] | None,
) -> PowerRoot:
    """Find the factor on the power at which a rise meets the `allowed` one. NaN if there is none.

    `solve_at` solves some designs again with such factors, and linear designs need none. The rise
    is nearly a power law in the factor, so this is the secant method in log-log coordinates,
    safeguarded by geometric bisection. Thermal runaway counts as too hot. The error of nonlinear
    pulses is not smooth, so their search stops within it, and `per_port` then leaves a small part
    of it. Inside a JAX transformation it takes a fixed number of steps.
    """
    xp, usage, traced = namespace(outcome, power), usage_of(outcome, allowed), is_traced(outcome)
    one = xp.ones(usage.shape[:-1])
    if solve_at is None:
        return PowerRoot(one, usage, one)
    root = PowerRoot(one, usage, one * _first_slope(outcome, power))
    noise = outcome.pulsed.error if outcome.pulsed else 0.0
    low, high = (xp.where(usage.max(-1) < 1, *ends) for ends in ((1.0, 0.0), (np.inf, 1.0)))
    for step in range(_TRACED_STEPS if traced else _MAX_ITERATIONS):
        highest, secant = root.usage.max(-1), root.per_port().min(-1)
        share = xp.where((noise > _LARGE_NOISE) & (step > 0), 1.0, 0.1)
        converged = xp.abs(highest - 1) < _RELATIVE_TOLERANCE + share * noise
        active = ~converged & (highest > 0) & (high - low > 1e-9 * low)
        if not traced and not active.any():
            break
        bisection = xp.where(low > 0, xp.sqrt(low * high), high / 4)
        trial = xp.where((low < secant) & (secant < high), secant, bisection)
        usage = usage_of(solve_at(trial := xp.where(active, trial, root.scale)), allowed)
        below, moved = usage.max(-1) < 1, active & xp.isfinite(usage.max(-1))
        low, high = xp.where(active & below, trial, low), xp.where(active & ~below, trial, high)
        run = xp.log(trial / root.scale)
        slope = xp.maximum(xp.log(usage.max(-1) / highest) / run, _MIN_LOG_SLOPE)
        root = PowerRoot(
            xp.where(moved, trial, root.scale),
            xp.where(moved[..., None], usage, root.usage),
            xp.where(moved & (xp.abs(run) > _LEAST_RUN + noise), slope, root.slope),
        )
    return root if traced else root._replace(scale=nan_unless(root.scale, converged))


def with_power_scale(
    values: Values,
    layout: Layout,
    outcome: Outcome,
    evaluate: Callable[[Design], Outcome] | None,
) -> Outcome:
    """Add `power_scale` to the results of some designs. `evaluate` is None if they are linear."""
    design, allowed = layout.design, allowed_rises(values, layout.tables)
    assert allowed is not None

    def solve_at(scale: PerDesign) -> Outcome:
        assert evaluate is not None
        return to_numpy(evaluate(design._replace(power=design.power * scale[..., None])))

    root = largest_scale(outcome, design.power, allowed, solve_at if evaluate else None)
    with np.errstate(all="ignore"):
        return outcome._replace(power_scale=root.per_port())
