"""What a study's [reliability] table asks for: an Arrhenius lifetime, and the largest safe power.

A *rise* is a temperature above ambient. `values` looks up one design's numbers by path.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError
from explorer.geometry.values import Values
from kernels.numerics.backend import Array

_BOLTZMANN = 1.380649e-23  # J/K, exact in the SI
_MAX_EXPONENT = 700  # exp overflows in float64 past 709
# By judgement. The secant method usually needs a few steps; the limit is for bisection.
_MAX_ITERATIONS = 60
_RELATIVE_TOLERANCE = 1e-7  # of the rise
_MIN_LOG_SLOPE = 0.2  # of ln(rise) against ln(power); bounds the secant step

PerDesign = Float[Array, "*batch"]


def lifetime_ratio(values: Values, peak_rise: PerDesign) -> PerDesign | None:
    """Return the Arrhenius lifetime at the peak temperature over that at the reference.

    ratio = exp(E_a/k_B (1/T_peak - 1/T_reference)), with the activation energy E_a in J.
    """
    if not values.given(energy := "reliability.activation_energy"):
        return None
    keys = "reliability.reference_temperature", "reliability.max_temperature", "ambient"
    peak, reference = values.number("ambient") + peak_rise, values.number(str(values.given(*keys)))
    exponent = values.number(energy) / _BOLTZMANN * (1 / peak - 1 / reference)
    return values.xp.exp(values.xp.clip(exponent, -_MAX_EXPONENT, _MAX_EXPONENT))


def _limit_key(values: Values, table: str) -> str | None:
    return values.given(f"{table}.max_temperature", "reliability.max_temperature")


def check_limits(values: Values) -> None:
    """Refuse a temperature limit that leaves no rise."""
    ambient = float(values.number("ambient"))
    for key in values.study.values:
        if key.endswith(".max_temperature") and (limit := float(values.number(key))) <= ambient:
            raise InputError(f"{key} = {limit:g} K is not above ambient = {ambient:g} K. Raise it.")


def allowed_rises(values: Values, tables: Sequence[str]) -> Float[Array, " port"] | None:
    """Return the rise that each port's limit leaves, K, or infinity. None if none has a limit.

    `tables` are the paths that define the ports. Their own limits go before that of [reliability].
    """
    if not any(keys := [_limit_key(values, table) for table in tables]):
        return None
    limits = [values.number(key) if key else values.constant(np.inf) for key in keys]
    return values.stack(limits) - values.number("ambient")


def largest_scale(
    usage_at: Callable[[float], float], noise: float = 0.0, first_slope: float = 1.0
) -> float:
    """Find the factor on the power at which the rise, over that allowed, is 1. NaN if none is.

    The rise is nearly a power law in the factor, so this is the secant method in log-log
    coordinates, safeguarded by geometric bisection. It needs no initial bracket, and `usage_at` may
    give NaN, as in thermal runaway, which counts as too hot. Its relative `noise` is not smooth.
    So the search stops within that, with a secant step that leaves a small part of it.

    >>> round(largest_scale(lambda scale: scale**2 / 4), 6)
    2.0
    """
    low, high, scale = 0.0, math.inf, 1.0
    last_scale, last_usage = 0.0, 0.0
    for _ in range(_MAX_ITERATIONS):
        usage = usage_at(scale)
        if usage == 0 or high - low < 1e-9 * low:
            break
        low, high = (scale, high) if usage < 1 else (low, scale)
        slope = first_slope
        if last_scale:
            slope = math.log(usage / last_usage) / math.log(scale / last_scale)
        secant = scale / usage ** (1 / max(slope, _MIN_LOG_SLOPE))
        if abs(usage - 1) < _RELATIVE_TOLERANCE + (noise if last_scale else noise / 10):
            return secant
        if math.isfinite(usage):
            last_scale, last_usage = scale, usage
        bisection = math.sqrt(low * high) if low else high / 4
        scale = secant if low < secant < high else bisection
    return math.nan
