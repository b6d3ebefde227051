"""The thermal quantities that can be minimised or limited, from a solver or from a macromodel.

Each is a vector, usually with an entry for each heat source (*port*), whose maximum is the
quantity, so that the optimiser can balance the entries. A *rise* is a temperature above ambient.
`varied` holds the values that replace the study's, by path, and may hold JAX tracers.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from explorer.electrothermal.steady import even_loop_gain
from explorer.errors import InputError
from explorer.geometry.layout import Layout, build_layout
from explorer.geometry.values import Values
from explorer.geometry.varied import Varied, resolve
from explorer.macromodel.model import Macromodel
from explorer.optimize.space import DesignSpace
from explorer.solve import differences
from explorer.solve.analysis import PLACEHOLDER_TIME
from explorer.solve.api import Ranges, SolvedDesign, solve_checked
from explorer.solve.family import families
from explorer.solve.protocol import Request
from explorer.solve.solution import Solution
from explorer.solve.status import error_of, is_converged, operating_state
from explorer.study.goal import Goal
from explorer.study.model import Study
from explorer.units import with_unit
from kernels.dynamics.poles import end_of_pulse
from kernels.numerics.backend import Array, namespace

Objective = Callable[[Solution], Float[Array, "..."]]  # a user's, which is the quantity "custom"
Quantities = dict[str, Float[Array, " _entry"]]
WorkingModel = Callable[[Varied], tuple[Layout, Quantities]]  # NaN where there is no answer
Pair = tuple[Inexact[Array, "..."], Inexact[Array, "..."]]

_EVALUATIONS_PER_START = 10  # about so many are usual, as `make bench ONLY=optimize` shows
_DYNAMIC = {"pulse_peak_rise", "pulse_rise", "z_th", "z_magnitude", "custom"}
_STEADY = {"peak_rise", "max_rise", "spread"}


def _by_name(layout: Layout, steady: Pair, pulsed: Pair | None, z: Pair | None) -> Quantities:
    """Name the (mean, peak) rises, steady and pulsed, and the (step, harmonic) impedances."""
    (mean, peak), fingers = steady, layout.fingers or len(layout.ports)
    finger_mean = layout.finger_weights @ mean
    quantities = {"max_rise": mean, "peak_rise": peak, "spread": finger_mean}
    if pulsed is not None:
        quantities["pulse_rise"], quantities["pulse_peak_rise"] = pulsed
    quantities["temperature"] = quantities.get("pulse_peak_rise", peak)  # less the ambient
    if z is not None:
        power = layout.design.power * (np.arange(len(mean)) < fingers)
        step, harmonic = (matrix @ (power / power.sum()) for matrix in z)
        quantities |= {"z_th": step, "z_magnitude": abs(harmonic)}
    return quantities


class SolverModel:
    """A working model on one solver for the whole design space, and accurate solves to check it."""

    def __init__(
        self, study: Study, goal: Goal, space: DesignSpace, custom: Objective | None
    ) -> None:
        self._goal, self._custom = goal, custom
        self.names = {*(["custom"] if custom else goal.weights), *(lim.name for lim in goal.limits)}
        pulsed_limit = "temperature" in self.names and "power.pulse.period" in study.values
        self._dynamic, choices = bool(_DYNAMIC & self.names) or pulsed_limit, space.choices()
        self._ranges = {path: (ends[0], ends[-1]) for path, ends in choices.items()}
        request = Request(self._dynamic, for_search=True, memory=differences.SHARED_BYTES)
        self.family = next(families(self._for_goal(study), choices, request))
        solver, rounds = self.family.solver, _EVALUATIONS_PER_START * goal.starts
        # Whether its slopes come sooner from differences than from a compiled program.
        self.differenced = solver.traits.smooth and not {"custom", "loop_gain"} & self.names
        self.differenced &= differences.are_quicker(solver, choices, rounds)

    def _for_goal(self, study: Study) -> Study:
        """Ask only for the goal's time and frequency. A custom objective may read any."""
        if self._custom:
            return study
        time = self._goal.time or max(study.values.get("analysis.times", [PLACEHOLDER_TIME]))
        times, hertz = [with_unit(time, "s", 17)], [with_unit(self._goal.frequency or 0, "Hz", 17)]
        return study.with_values({"analysis.times": times, "analysis.frequencies": hertz})

    def _quantities(
        self, solved: SolvedDesign, varied: Varied, ranges: Ranges | None
    ) -> Quantities:
        (family, layout, outcome), xp = solved, namespace(varied)
        response, pulsed = outcome.response, outcome.pulsed
        z = None
        if response is not None:
            z = response.z_th[0], response.z_real[0] + 1j * response.z_imag[0]
        steady = outcome.steady.mean[: len(layout.ports)], outcome.steady.peak
        quantities = _by_name(layout, steady, (pulsed.rise, pulsed.peak) if pulsed else None, z)
        if self._custom:
            outcome = family.with_step(varied, layout.design, outcome)
            solution = family.solution(Values(family.study, varied, 0, xp), layout, outcome)
            quantities["custom"] = xp.ravel(self._custom(solution))
        if "loop_gain" in self.names:
            quantities["loop_gain"] = xp.ravel(even_loop_gain(family.study, varied, ranges))
        return quantities

    def __call__(self, varied: Varied) -> tuple[Layout, Quantities]:
        """Evaluate some values. The further quantity "error" is the solver's estimate."""
        xp, solver = namespace(varied), self.family.solver
        layout, _ = self.family.lay_out(varied, xp=xp)
        outcome = solver.evaluate(layout.design) if xp is np else solver.traced(varied, layout)
        raw = self._quantities(SolvedDesign(self.family, layout, outcome), varied, self._ranges)
        valid = is_converged(operating_state(outcome))
        if _STEADY & self.names:
            valid = valid & is_converged(outcome.steady)
        quantities = {name: value * xp.where(valid, 1.0, np.nan) for name, value in raw.items()}
        return layout, quantities | {"error": error_of(outcome)[None]}

    def accurate(self, values: Mapping[str, Any], other: Study | None = None) -> Quantities:
        """Evaluate plain values, or an `other` study, as `zth solve` does. Raises where it does."""
        study = self._for_goal(other) if other else self.family.study
        varied = resolve(study, values)
        return self._quantities(solve_checked(study, varied, self._dynamic), varied, None)


def on_macromodel(
    model: Macromodel, goal: Goal, space: DesignSpace, names: Collection[str]
) -> WorkingModel:
    """Return a working model that is linear and takes means for peaks, so it needs correcting."""
    if lacking := {"custom", "loop_gain"} & set(names):
        raise InputError(f"A macromodel cannot give {min(lacking)}. Optimise its study instead.")
    for corner in (space.low, space.high):
        model.point(space.values(corner))  # raises if it is outside the model's ranges

    def evaluate(varied: Varied) -> tuple[Layout, Quantities]:
        network, layout = model.network(varied), build_layout(Values(model.study, varied, 0, jnp))
        power, pulse, pulsed = layout.design.power, layout.design.pulse, None
        if pulse is not None:
            pulsed = (network.combine(end_of_pulse(pulse, network.tau)) @ power,) * 2
        step = network.step(np.array([goal.time or 0.0]))[0]
        harmonic = network.impedance(np.array([goal.frequency or 0.0]))[0]
        return layout, _by_name(layout, (network.r_th @ power,) * 2, pulsed, (step, harmonic))

    return evaluate
