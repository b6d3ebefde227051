"""The stable steady state of a device that heats itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from explorer.electrothermal.device import OUT_OF_RANGE, Biased, PowerFunction, biased
from explorer.electrothermal.results import OperatingPoint
from explorer.electrothermal.thermal import Thermal
from explorer.errors import SolveError
from explorer.geometry.varied import known_value
from explorer.solve.api import Ranges
from explorer.solve.status import settled
from explorer.study.model import Study
from kernels.electrothermal import feedback, thermal_model
from kernels.electrothermal.feedback import State
from kernels.electrothermal.thermal_model import ThermalModel
from kernels.numerics.backend import Array, Flag, Scalar, nan_unless

NEWTON_STEPS = np.asarray(600)  # at most; an array, so that one compiled program serves any limit
_CORRECTIONS = 30  # of the port model by the full solution, after which they count as diverging
_AGREEMENT = 1e-7  # between the port model and the full solution, of the highest rise

_Iterate = tuple[Int[Array, ""] | int, Float[Array, " port"], Flag | bool]  # count, rise, moving

_RUNAWAY = (
    "There is no stable steady state at this bias: {}. "
    "Lower the bias, add ballast, or improve the cooling."
)


def stable_state(
    thermal: Thermal, source: Biased, loop: ThermalModel, guess: Float[Array, " port"]
) -> tuple[ThermalModel, State]:
    """Settle on the port model, and match that to the full solution until the two agree."""
    for _ in range(_CORRECTIONS):
        state = jax.device_get(feedback.settle(loop, *source, guess, NEWTON_STEPS))
        if not state.converged:
            raise SolveError(_RUNAWAY.format("the device runs away"))
        if not state.output.valid:
            raise SolveError(_RUNAWAY.format(OUT_OF_RANGE))
        if not thermal.nonlinear:
            return loop, state
        steady = jax.device_get(thermal.exact(state.output.power))
        exact, guess = steady.mean[: len(guess)], state.rise
        loop = thermal_model.matched(loop, state.output.power, exact)
        if steady.converged and np.abs(exact - guess).max() <= _AGREEMENT * (1 + exact.max()):
            thermal.check_laws(steady.overrun)
            return loop, state
    raise SolveError(_RUNAWAY.format("the iteration does not converge"))


def _traced_rise(thermal: Thermal, source: Biased) -> Float[Array, " port"]:
    """Solve rise = steady(device(rise, bias)), in K, inside a JAX transformation.

    The gradients come from the implicit function theorem.
    """
    device, bias = source
    cold = jnp.zeros(len(thermal.ports))

    def residual(rise: Float[Array, " port"]) -> Float[Array, " port"]:
        return thermal.exact(device(rise, bias).power).mean[: len(cold)] - rise

    def correct(state: _Iterate) -> _Iterate:
        count, rise, _ = state
        loop = thermal.matched(device(rise, bias).power)
        after = feedback.settle(loop, device, bias, rise, NEWTON_STEPS).rise
        return count + 1, after, jnp.abs(after - rise).max() > _AGREEMENT * (1 + after.max()) / 10

    def solve(_: object, guess: Float[Array, " port"]) -> Float[Array, " port"]:
        first = feedback.settle(thermal.loop, device, bias, guess, NEWTON_STEPS).rise
        start: _Iterate = (0, first, thermal.nonlinear)
        return jax.lax.while_loop(lambda s: (s[0] < _CORRECTIONS) & s[2], correct, start)[1]

    return jax.lax.custom_root(
        residual, cold, solve, lambda g, y: jnp.linalg.solve(jax.jacfwd(g)(cold), y)
    )


def _traced_point(thermal: Thermal, source: Biased) -> OperatingPoint:
    rise = _traced_rise(thermal, source)
    power, current, valid = source.device(rise, source.bias)
    steady, gain = thermal.exact(power), feedback.loop_gain(thermal.matched(power), *source, rise)
    agrees = jnp.abs(steady.mean[: len(rise)] - rise).max() <= 10 * _AGREEMENT * (1 + rise.max())
    sound = thermal.sound & settled(steady) & agrees & valid & (gain < 1)
    if (known := known_value(sound)) is not None and not known:
        raise SolveError(_RUNAWAY.format("the design is impossible, or the device runs away"))
    return nan_unless(
        OperatingPoint(thermal.ports, rise, steady.peak.max(), power, current, gain), sound
    )


def even_loop_gain(study: Study, values: Mapping[str, Any], ranges: Ranges | None = None) -> Scalar:
    """Return the loop gain of the study's device with all its fingers at their mean temperature.

    Unlike a stable state's gain it passes smoothly through 1, so it can steer an optimiser.
    """
    thermal = Thermal(study, values, ranges, guide=True)
    source, fingers = biased(thermal), np.arange(len(thermal.ports)) < thermal.layout.fingers

    def level(_: Int[Array, ""], rise: Float[Array, " port"]) -> Float[Array, " port"]:
        found = thermal_model.steady_rise(thermal.loop, source.device(rise, source.bias).power)
        return (rise + jnp.where(fingers, found[: fingers.sum()].mean(), found)) / 2

    rise = jax.lax.fori_loop(0, 40, level, jnp.zeros(len(fingers)))
    return feedback.loop_gain(thermal.loop, *source, rise)


def operating_point(
    study: Study,
    values: Mapping[str, Any] | None = None,
    *,
    power: PowerFunction | None = None,
    bias: Any = None,
    ranges: Ranges | None = None,
) -> OperatingPoint:
    """Find the stable state that the device reaches from cold.

    Args:
        study: the design, with a [device] table unless `power` is given.
        values: replacements by path, as for `solve_study`. They include "device.vds" and the like.
        power: any JAX function from the ports' temperatures in K, and `bias`, to their powers in W.
        bias: any pytree.
        ranges: as for `solve_study`.

    Gradients with respect to `values` and `bias` are implicit. Where there is no stable state this
    raises SolveError, or gives NaN under jit or vmap.
    """
    thermal = Thermal(study, values, ranges)
    source, cold = biased(thermal, power, bias), np.zeros(len(thermal.ports))
    first = source.device(cold, source.bias).power if power else jnp.zeros(())
    if thermal.traced or isinstance(first, jax.core.Tracer):
        return _traced_point(thermal, source)
    _, state = stable_state(thermal, source, thermal.loop, cold)
    watts, current, _ = state.output
    peak = np.asarray(thermal.exact(watts).peak).max()
    return OperatingPoint(thermal.ports, state.rise, peak, watts, current, state.gain[()])
