"""Transistor models, finger by finger and segment by segment.

Each takes the segments' temperatures (finger, segment) in K and a mapping of SI values under the
keys of the study's [device] table. Temperature coefficients count from 300 K.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from kernels.numerics.backend import Array

_K_OVER_Q = 8.617333262e-5  # V/K, Boltzmann's constant over the electron's charge
_REFERENCE = 300.0  # K
_TOLERANCE = 1e-12  # V in the last Newton step, which leaves a current good to 1e-10
_MAX_STEPS = 200  # enough for 5 V: from far above the root, each step gains one thermal voltage

PerSegment = Float[Array, "finger segment"]
Voltages = Float[Array, "*finger"]
Values = Mapping[str, Float[Array, "..."]]


class Dissipation(NamedTuple):
    """What a device does at given temperatures."""

    power: Float[Array, "*port"]  # W
    current: Float[Array, "*port"]  # A, of the drain or the collector
    valid: Bool[Array, " ..."]  # whether the model holds there


def hemt(width: PerSegment, temperature: PerSegment, values: Values) -> Dissipation:
    """The HEMT model of [Angelov 1992], with ipk, vpk and p1 linear in the temperature.

    I = w ipk (1 + tanh psi) (1 + lambda vds) tanh(alpha vds),   A
    psi = p1 v + p2 v^2 + p3 v^3,   v = vgs - vpk
    """
    warming, vds = temperature - _REFERENCE, values["vds"]
    v = values["vgs"] - values["vpk"] - values["tc_vpk"] * warming
    p1_factor, ipk_factor = 1 + values["tc_p1"] * warming, 1 + values["tc_ipk"] * warming
    psi = v * (values["p1"] * p1_factor + v * (values["p2"] + v * values["p3"]))
    output = (1 + values["lambda"] * vds) * jnp.tanh(values["alpha"] * vds)
    current = width * values["ipk"] * ipk_factor * (1 + jnp.tanh(psi)) * output
    return Dissipation(current * vds, current, jnp.minimum(p1_factor, ipk_factor).min() > 0)


def _solve_each(residual: Callable[[Voltages], Voltages], guess: Voltages) -> Voltages:
    """Solve independent monotonic equations by Newton's method, with implicit derivatives."""

    def newton(function: Callable[[Voltages], Voltages], start: Voltages) -> Voltages:
        def step(state: tuple[Voltages, ...]) -> tuple[Voltages, ...]:
            count, x, _ = state
            value, derivative = jax.jvp(function, (x,), (jnp.ones_like(x),))
            return count + 1, x - value / derivative, jnp.abs(value / derivative).max()

        first: tuple[Voltages, ...] = jnp.zeros((), int), start, jnp.ones(())
        _, x, last_move = jax.lax.while_loop(
            lambda s: (s[0] < _MAX_STEPS) & (s[2] > _TOLERANCE), step, first
        )
        return jnp.where(last_move <= _TOLERANCE, x, jnp.nan)

    return jax.lax.custom_root(residual, guess, newton, lambda g, y: y / g(jnp.ones_like(y)))


def hbt(area: PerSegment, temperature: PerSegment, values: Values) -> Dissipation:
    """An exponential junction whose turn-on voltage falls with temperature.

        Ic = A j0 exp((vbe - vbe0 + phi (T - 300 K))/(n k T/q)),   beta = beta0 (T/300 K)^m

    The segments of a finger share its ballast resistors, whose own heat goes elsewhere. So do the
    fingers of a cell, if the values have a resistor for each cell. The drive is whichever of "vbe"
    (at the terminals), "ic" and "ib" (totals) is among the values.
    """
    thermal = values["ideality"] * _K_OVER_Q * temperature
    turn_on = values["vbe0"] - values["phi"] * (temperature - _REFERENCE)
    beta = values["beta"] * (temperature / _REFERENCE) ** values["beta_exponent"]
    emitter, base = (values[key][:, None] for key in ("emitter_ballast", "base_ballast"))
    ballast, scale = emitter * (1 + 1 / beta) + base / beta, area * values["j0"]

    def junction_currents(junction: Voltages) -> PerSegment:
        return scale * jnp.exp((junction[:, None] - turn_on) / thermal)

    def behind(
        ohms: PerSegment, inner: Callable[[Voltages], PerSegment], groups: int, outer: Voltages
    ) -> PerSegment:
        """Solve for the voltages past the resistors that some groups of fingers each share."""

        def currents(voltages: Voltages) -> PerSegment:
            return inner(jnp.repeat(voltages, len(area) // groups))

        def drops(voltages: Voltages) -> Voltages:
            return (ohms * currents(voltages)).reshape(groups, -1).sum(1)

        # From above the root, Newton's steps on this convex equation never overshoot.
        outer = jnp.broadcast_to(outer, groups)
        ceiling = turn_on + thermal * jnp.log(jnp.abs(outer).max() / (scale * ohms + 1e-300) + 1)
        guess = jax.lax.stop_gradient(jnp.minimum(outer, ceiling.reshape(groups, -1).min(1)))
        return currents(_solve_each(lambda v: v + drops(v) - outer, guess))

    currents = partial(behind, ballast, junction_currents, len(area))
    of_cells = [values.get(f"cell_{terminal}_ballast") for terminal in ("emitter", "base")]
    cells = max((len(ohms) for ohms in of_cells if ohms is not None), default=0)
    cell_emitter, cell_base = (
        0.0 if ohms is None else jnp.repeat(ohms, len(area) // cells)[:, None] for ohms in of_cells
    )
    if cells:
        currents = partial(
            behind, cell_emitter * (1 + 1 / beta) + cell_base / beta, currents, cells
        )

    if "vbe" in values:
        current = currents(values["vbe"])
    else:
        total = values["ic" if "ic" in values else "ib"]
        share = jnp.ones_like(beta) if "ic" in values else 1 / beta  # of Ic that the drive supplies
        guess = (turn_on + thermal * jnp.log(total / share / scale.sum())).min()
        start = jax.lax.stop_gradient(guess)
        terminal = _solve_each(lambda v: jnp.log((share * currents(v)).sum() / total), start)
        current = currents(terminal)
    of_fingers = (current * (1 + 1 / beta)).sum(1, keepdims=True)  # the emitter currents
    vce_internal = values["vce"] - emitter * of_fingers
    if cells:
        of_cell = jnp.repeat(of_fingers.reshape(cells, -1).sum(1), len(area) // cells)
        vce_internal -= cell_emitter * of_cell[:, None]
    return Dissipation(current * vce_internal, current, vce_internal.min() >= 0)
