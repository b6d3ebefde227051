"""The stable steady state of a device that heats itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from explorer.electrothermal import slopes
from explorer.electrothermal.device import OUT_OF_RANGE, Biased, PowerFunction, biased
from explorer.electrothermal.results import OperatingPoint
from explorer.electrothermal.thermal import Thermal
from explorer.errors import SolveError
from explorer.geometry.varied import known_value
from explorer.solve import accuracy
from explorer.solve.api import Ranges
from explorer.solve.status import settled
from explorer.study.model import Study
from kernels.electrothermal import feedback, thermal_model
from kernels.electrothermal.feedback import State
from kernels.electrothermal.thermal_model import ThermalModel
from kernels.numerics import linalg
from kernels.numerics.backend import Array, Flag, Scalar, is_traced, nan_unless
from kernels.steady.temperature import SteadyState

NEWTON_STEPS = np.asarray(600)  # at most; an array, so that one compiled program serves any limit
_CORRECTIONS = 30  # of the port model by the full solution, after which they count as diverging
_AGREEMENT = 1e-7  # between the port model and the full solution, of the highest rise
_DOUBTFUL = 0.6  # a loop gain above this may be past 1 with the true slopes
_ON_THE_WAY = 2  # matches, after which the port model knows whether that state is stable
_NEARBY = 3e-3  # of the highest rise: so far from where they were taken, slopes still hold

_Iterate = tuple[Int[Array, ""] | int, Float[Array, " port"], Flag | bool]  # count, rise, moving

_RUNAWAY = (
    "There is no stable steady state at this bias: {}. "
    "Lower the bias, add ballast, or improve the cooling."
)


class Stable(NamedTuple):
    """A stable state, with the full solution at its power and the port model that matches it."""

    loop: ThermalModel
    state: State
    steady: SteadyState


def first_loop(thermal: Thermal, source: Biased) -> ThermalModel:
    """Return a port model to start from. The chain knows no radiation, so that needs a match."""
    if thermal.loop.laws.radiation is None:
        return thermal.loop
    power = source.device(np.zeros(len(thermal.ports)), source.bias).power
    return thermal.matched(power if is_traced(power) else np.asarray(power))


def _on_the_way(thermal: Thermal, source: Biased, loop: ThermalModel) -> ThermalModel:
    """Match at the state that a cold device heads for, if the port model might wrongly leave it."""
    rise = np.zeros(len(thermal.ports))
    for _ in range(_ON_THE_WAY):
        state = jax.device_get(feedback.settle(loop, *source, rise, NEWTON_STEPS, False))
        if not (state.converged and state.output.valid and state.gain > _DOUBTFUL):
            break
        rise, loop = state.rise, thermal.matched(state.output.power, loop)
        loop = slopes.made_true(thermal, loop, source, rise)
    return loop


def on_port_model(
    thermal: Thermal, source: Biased, loop: ThermalModel, guess: Float[Array, " port"]
) -> tuple[ThermalModel, State]:
    """Settle on the port model. If it runs away, try again with a match at the guess's power.

    The chain alone can be far too hot where k(T) has a peak, as it has at cryogenic temperatures.
    """
    state = jax.device_get(feedback.settle(loop, *source, guess, NEWTON_STEPS, True))
    if state.converged or not thermal.nonlinear:
        return loop, state
    power = np.asarray(source.device(guess, source.bias).power)
    if not settled(steady := thermal.exact(power)):
        return loop, state
    loop = thermal_model.matched(loop, power, steady.mean[: len(guess)])
    return loop, jax.device_get(feedback.settle(loop, *source, guess, NEWTON_STEPS, True))


def stable_state(
    thermal: Thermal,
    source: Biased,
    loop: ThermalModel,
    guess: Float[Array, " port"],
    gain: bool = True,
) -> Stable:
    """Settle on the port model, and match that to the full solution until the two agree.

    Its slopes are matched too: where stability is in doubt, where the two are slow to agree, and
    if the true `gain` is wanted.
    """
    sloped, miss = np.inf * np.ones(len(guess)), np.inf  # the rises at which they last were
    if thermal.nonlinear and not guess.any():
        loop = _on_the_way(thermal, source, loop)
    for _ in range(_CORRECTIONS):
        loop, state = on_port_model(thermal, source, loop, guess)
        if not state.converged:
            raise SolveError(_RUNAWAY.format("the device runs away"))
        if not state.output.valid:
            raise SolveError(_RUNAWAY.format(OUT_OF_RANGE))
        steady = jax.device_get(thermal.exact(state.output.power))
        if not thermal.nonlinear:
            return Stable(loop, state, steady)
        exact, guess = steady.mean[: len(guess)], state.rise
        loop = thermal_model.matched(loop, state.output.power, exact)
        before, scale = miss, 1 + exact.max()
        miss, moved = (np.abs(own - guess).max() / scale for own in (exact, sloped))
        doubtful = state.gain > _DOUBTFUL or miss > before / 2
        if moved > _NEARBY and (doubtful or (gain and miss <= _NEARBY / 3)):
            loop, sloped = slopes.made_true(thermal, loop, source, guess), np.asarray(guess)
        elif steady.converged and miss <= _AGREEMENT:
            thermal.check_laws(steady.overrun)
            return Stable(loop, state, steady)
    raise SolveError(
        "The steady state was not found: the iteration does not converge, as happens at the edge "
        "of stability. Change the bias a little."
    )


def error_with_feedback(source: Biased, found: Stable) -> float:
    """Return the error of a state's rises, which the loop may multiply."""
    loop, state, steady = found
    amplified = feedback.amplification(loop, *source, state.rise)
    return float(accuracy.steady_error(steady, state.output.power) * amplified)


def _traced_rise(thermal: Thermal, source: Biased) -> Float[Array, " port"]:
    """Solve rise = steady(device(rise, bias)), in K, inside a JAX transformation.

    The gradients come from the implicit function theorem.
    """
    device, bias = source
    cold = jnp.zeros(len(thermal.ports))

    def residual(rise: Float[Array, " port"]) -> Float[Array, " port"]:
        return thermal.rises(device(rise, bias).power) - rise

    def correct(state: _Iterate) -> _Iterate:
        count, rise, _ = state
        loop = thermal.matched(device(rise, bias).power)
        after = feedback.settle(loop, device, bias, rise, NEWTON_STEPS).rise
        return count + 1, after, jnp.abs(after - rise).max() > _AGREEMENT * (1 + after.max()) / 10

    def solve(_: object, guess: Float[Array, " port"]) -> Float[Array, " port"]:
        first = feedback.settle(first_loop(thermal, source), device, bias, guess, NEWTON_STEPS)
        again = thermal.nonlinear & ~first.converged  # from the guess, as `on_port_model` does
        start: _Iterate = (0, jnp.where(again, guess, first.rise), thermal.nonlinear)
        return jax.lax.while_loop(lambda s: (s[0] < _CORRECTIONS) & s[2], correct, start)[1]

    return jax.lax.custom_root(
        residual, cold, solve, lambda g, y: linalg.solve(jax.jacfwd(g)(cold), y)
    )


def _traced_point(thermal: Thermal, source: Biased) -> OperatingPoint:
    rise = _traced_rise(thermal, source)
    power, current, valid = source.device(rise, source.bias)
    steady = thermal.exact(power)
    gain = slopes.true_gain(thermal, source, rise, steady.mean[: len(rise)])
    fixed = jax.lax.stop_gradient((thermal.loop, *source, rise))
    error = accuracy.steady_error(steady, power) * feedback.amplification(*fixed)
    agrees = jnp.abs(steady.mean[: len(rise)] - rise).max() <= 10 * _AGREEMENT * (1 + rise.max())
    sound = thermal.sound & settled(steady) & agrees & valid & (gain < 1)
    if (known := known_value(sound)) is not None and not known:
        raise SolveError(_RUNAWAY.format("the design is impossible, or the device runs away"))
    point = OperatingPoint(
        thermal.ports, rise, steady.peak.max(), power, current, gain, error, (), steady.peak
    )
    return nan_unless(point, sound)


def even_loop_gain(study: Study, values: Mapping[str, Any], ranges: Ranges | None = None) -> Scalar:
    """Return the loop gain of the study's device with all its fingers at their mean temperature.

    Unlike a stable state's gain it passes smoothly through 1, so it can steer an optimiser.
    """
    thermal = Thermal(study, values, ranges, guide=True)
    source, fingers = biased(thermal), np.arange(len(thermal.ports)) < thermal.layout.fingers

    def even(loop: ThermalModel) -> Float[Array, " port"]:
        def level(_: Int[Array, ""], rise: Float[Array, " port"]) -> Float[Array, " port"]:
            found = thermal_model.steady_rise(loop, source.device(rise, source.bias).power)
            return (rise + jnp.where(fingers, found[: fingers.sum()].mean(), found)) / 2

        return jax.lax.fori_loop(0, 40, level, jnp.zeros(len(fingers)))

    rise = even(first_loop(thermal, source))
    if not thermal.nonlinear:
        return feedback.loop_gain(thermal.loop, *source, rise)
    rise = even(thermal.matched(source.device(rise, source.bias).power))
    return slopes.true_gain(
        thermal, source, rise, thermal.rises(source.device(rise, source.bias).power)
    )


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
    _, state, steady = found = stable_state(thermal, source, first_loop(thermal, source), cold)
    watts, current, _ = state.output
    gain, notes = state.gain[()], thermal.notes(steady.overrun)
    error = np.asarray(error_with_feedback(source, found))[()]
    return OperatingPoint(
        thermal.ports,
        state.rise,
        steady.peak.max(),
        watts,
        current,
        gain,
        error,
        notes,
        steady.peak,
    )
