"""The stable steady state of a device that heats itself, by defect correction.

    rise = S(P(T0 + rise, bias)),   K

S is the full steady solution at a power, which is costly with k(T). So Newton's method solves this
equation on a surrogate of S, the surrogate is matched to S at the resulting power, and the two
steps repeat until they agree. The loop is that of [Magnani, 1.2].
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from explorer.electrothermal import broyden
from explorer.electrothermal.device import (
    OUT_OF_RANGE,
    BiasedDevice,
    PowerFunction,
    biased_device,
    driven_ports,
)
from explorer.electrothermal.results import OperatingPoint
from explorer.electrothermal.thermal import ThermalModel
from explorer.errors import SolveError
from explorer.geometry.varied import concrete_value
from explorer.solve import accuracy
from explorer.solve.api import Ranges
from explorer.solve.status import is_converged
from explorer.study.model import Study
from kernels.electrothermal import feedback, surrogate
from kernels.electrothermal.feedback import Equilibrium
from kernels.electrothermal.surrogate import PerPort, PortSurrogate
from kernels.numerics import linalg, loops
from kernels.numerics.backend import Array, Flag, Scalar, is_traced, namespace, nan_unless
from kernels.steady.temperature import SteadyState

# All are chosen, and trade full solves against the risk of misjudging stability. Tests check the
# state against the full solution, and the gain against finite differences of that.
_MAX_CORRECTIONS = 30  # after which they count as diverging
_TOLERANCE = 1e-7  # between the surrogate and the full solution, relative to the highest rise
_MARGINAL_GAIN = 0.6  # above this on the surrogate, the full solution's gain may exceed 1
_FIRST_MATCHES = 2  # at the state nearest to cold, before its stability is judged
_JACOBIAN_RANGE = 3e-3  # relative change of the rises within which a matched Jacobian is kept
_AVERAGING_STEPS = 40  # of the damped fixed-point iteration for fingers at one temperature

_RUNAWAY = (
    "There is no stable steady state at this bias: {}. "
    "Lower the bias, add ballast, or improve the cooling."
)


class CoupledSolution(NamedTuple):
    """A stable state, with the full solution at its power and the surrogate that matches it."""

    model: PortSurrogate
    state: Equilibrium
    steady: SteadyState

    def rise_error(self, source: BiasedDevice) -> Scalar:
        """Return the relative error of the rises, as amplified by the feedback."""
        at_state = jax.lax.stop_gradient((self.model, *source, self.state.rise))
        open_loop = accuracy.steady_error(self.steady, self.state.output.power)
        return open_loop * feedback.amplification(*at_state)


class _Corrected(NamedTuple):
    corrections: Int[Array, ""]
    model: PortSurrogate
    state: Equilibrium
    moving: Flag


def initial_surrogate(thermal: ThermalModel, source: BiasedDevice) -> PortSurrogate:
    """Return a surrogate to start from. It leaves out radiation until it has been matched."""
    if thermal.surrogate.laws.radiation is None:
        return thermal.surrogate
    return thermal.matched(source.power(thermal.cold))


def _match_nearest_state(
    thermal: ThermalModel, source: BiasedDevice, model: PortSurrogate
) -> PortSurrogate:
    """Match at the state nearest to cold, if the surrogate might wrongly find that unstable."""
    rise = thermal.cold
    for _ in range(_FIRST_MATCHES):
        state = source.equilibrium(model, rise, stable=False)
        if not (state.converged and state.output.valid and state.gain > _MARGINAL_GAIN):
            break
        rise, model = state.rise, thermal.matched(state.output.power, model)
        model = broyden.match_jacobian(thermal, model, source, rise)
    return model


def solve_surrogate(
    thermal: ThermalModel,
    source: BiasedDevice,
    model: PortSurrogate,
    guess: PerPort,
    corrections: int = 0,
) -> tuple[PortSurrogate, Equilibrium]:
    """Solve on the surrogate, and then match its value and solve again up to `corrections` times.

    If the first solve runs away, it is always tried again after a match at the guess's power. The
    unmatched surrogate can be far too hot where k(T) has a peak, as at cryogenic temperatures.
    """
    state, xp = source.equilibrium(model, guess), namespace(guess)
    if not thermal.nonlinear:
        return model, state

    def retrying(last: _Corrected) -> Flag:
        return (last.corrections == 0) & ~last.state.converged

    def correct(last: _Corrected) -> _Corrected:
        start = xp.where(retrying(last), guess, last.state.rise)
        steady = thermal.exact(power := source.power(start))
        model = surrogate.match_value(last.model, power, steady.mean[: len(guess)])
        state = source.equilibrium(model, start)
        state = state._replace(converged=state.converged & is_converged(steady))
        moving = xp.abs(state.rise - start).max() > _TOLERANCE * (1 + state.rise.max()) / 10
        return _Corrected(last.corrections + 1, model, state, moving)

    def unfinished(last: _Corrected) -> Flag:
        return retrying(last) | (last.moving & (last.corrections < corrections))

    first = _Corrected(xp.array(0), model, state, xp.array(True))
    end = loops.while_loop(unfinished, correct, first)
    return end.model, end.state


def stable_state(
    thermal: ThermalModel,
    source: BiasedDevice,
    model: PortSurrogate,
    guess: PerPort,
    gain: bool = True,
) -> CoupledSolution:
    """Correct the surrogate until its stable state is one of the full solution.

    Its Jacobian is matched too: where stability is marginal, where the corrections converge
    slowly, and near the end if an accurate `gain` is wanted.
    """
    jacobian_at, mismatch = np.full(len(guess), np.inf), np.inf  # the rises of the last such match
    if thermal.nonlinear and not guess.any():
        model = _match_nearest_state(thermal, source, model)
    for _ in range(_MAX_CORRECTIONS):
        model, state = solve_surrogate(thermal, source, model, guess)
        if not state.converged:
            raise SolveError(_RUNAWAY.format("the device runs away"))
        if not state.output.valid:
            raise SolveError(_RUNAWAY.format(OUT_OF_RANGE))
        steady = jax.device_get(thermal.exact(state.output.power))
        if not thermal.nonlinear:
            return CoupledSolution(model, state, steady)
        exact, guess = steady.mean[: len(guess)], state.rise
        model = surrogate.match_value(model, state.output.power, exact)
        last_mismatch, scale = mismatch, 1 + exact.max()
        mismatch, moved = (np.abs(rise - guess).max() / scale for rise in (exact, jacobian_at))
        needed = state.gain > _MARGINAL_GAIN or mismatch > last_mismatch / 2
        if moved > _JACOBIAN_RANGE and (needed or (gain and mismatch <= _JACOBIAN_RANGE / 3)):
            model = broyden.match_jacobian(thermal, model, source, guess)
            jacobian_at = np.asarray(guess)
        elif steady.converged and mismatch <= _TOLERANCE:
            thermal.check_laws(steady.peak_over_limit)
            return CoupledSolution(model, state, steady)
    raise SolveError(
        "The steady state was not found: the iteration does not converge, as happens at the edge "
        "of stability. Change the bias a little."
    )


def _traced_state(thermal: ThermalModel, source: BiasedDevice) -> CoupledSolution:
    """Find the state inside a JAX transformation, with gradients by implicit differentiation."""
    cold = jnp.asarray(thermal.cold)

    def residual(rise: PerPort) -> PerPort:
        return thermal.rises(source.power(rise)) - rise

    def solve(_: object, guess: PerPort) -> PerPort:
        model = initial_surrogate(thermal, source)
        return solve_surrogate(thermal, source, model, guess, _MAX_CORRECTIONS)[1].rise

    rise = jax.lax.custom_root(
        residual, cold, solve, lambda g, y: linalg.solve(jax.jacfwd(g)(cold), y)
    )
    output = source.device(rise, source.bias)
    steady = thermal.exact(output.power)
    gain = broyden.loop_gain(thermal, source, rise, exact := steady.mean[: len(rise)])
    agrees = jnp.abs(exact - rise).max() <= 10 * _TOLERANCE * (1 + rise.max())
    converged = thermal.valid & is_converged(steady) & agrees & output.valid & (gain < 1)
    if (known := concrete_value(converged)) is not None and not known:
        raise SolveError(_RUNAWAY.format("the design is impossible, or the device runs away"))
    return CoupledSolution(thermal.surrogate, Equilibrium(rise, output, gain, converged), steady)


def even_loop_gain(study: Study, values: Mapping[str, Any], ranges: Ranges | None = None) -> Scalar:
    """Return the loop gain of the study's device with all its fingers at their mean temperature.

    Unlike a stable state's gain it passes smoothly through 1, so it can steer an optimiser.
    """
    thermal = ThermalModel(study, values, ranges, steady_only=True)
    source, fingers = biased_device(thermal), driven_ports(thermal)

    def uniform_rise(model: PortSurrogate) -> PerPort:
        def damped_step(rise: PerPort) -> PerPort:
            new = surrogate.steady_rise(model, source.power(rise))
            return (rise + jnp.where(fingers, new[fingers].mean(), new)) / 2

        start: PerPort = jnp.asarray(thermal.cold)
        return loops.repeat(_AVERAGING_STEPS, damped_step, start)

    rise = uniform_rise(initial_surrogate(thermal, source))
    if not thermal.nonlinear:
        return feedback.loop_gain(thermal.surrogate, *source, rise)
    rise = uniform_rise(thermal.matched(source.power(rise)))
    return broyden.loop_gain(thermal, source, rise, thermal.rises(source.power(rise)))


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
    thermal = ThermalModel(study, values, ranges)
    source = biased_device(thermal, power, bias)
    if traced := thermal.traced or bool(power and is_traced(source.power(thermal.cold))):
        solution = _traced_state(thermal, source)
    else:
        solution = stable_state(thermal, source, initial_surrogate(thermal, source), thermal.cold)
    (rise, (watts, current, _), gain, converged), peaks = solution.state, solution.steady.peak
    error = solution.rise_error(source)
    notes = () if traced else thermal.notes(solution.steady.peak_over_limit)
    gain, error = (gain, error) if traced else (gain[()], np.asarray(error)[()])
    point = OperatingPoint(
        thermal.ports, rise, peaks.max(), watts, current, gain, error, notes, peaks
    )
    return nan_unless(point, converged) if traced else point
