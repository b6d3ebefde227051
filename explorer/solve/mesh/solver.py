"""Designs with blocks or sized layers, behind the same interface as flat stacks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from explorer.errors import InputError
from explorer.geometry import checks
from explorer.geometry.layout import Layout
from explorer.geometry.values import Numbers
from explorer.solve import programs
from explorer.solve.analysis import Memory, fastest_rate
from explorer.solve.family import Family, Points
from explorer.solve.layered import planning
from explorer.solve.mesh import readings
from explorer.solve.mesh.readings import Reader, Readings, Wanted
from explorer.solve.mesh.stretching import differentiable
from explorer.structure import refinement
from explorer.structure.checks import why_impossible
from explorer.structure.model import Model
from explorer.threads import one_thread
from kernels import pipeline
from kernels.design import Design
from kernels.dynamics import transient
from kernels.dynamics.port_model import PortModel, each_matrix
from kernels.steady.temperature import SteadyState

_EXTREMES = 4  # designs of a sample that are asked for their slowest time constant
_from_poles = jax.jit(transient.from_poles)


def slowest_of(sample: Layout, walls: Numbers, valid: Numbers) -> float:
    """Bound the slowest time constant of a sample's valid designs, with room for the others."""
    design = planning.within_walls(sample.in_parts().design, walls)
    picks = valid[np.unique(np.linspace(0, len(valid) - 1, _EXTREMES).astype(int))]
    with one_thread():
        return 1.5 * max(refinement.slowest_time(checks.one_design(design, (n,))) for n in picks)


def _typed(steady: SteadyState) -> SteadyState:
    return steady._replace(converged=steady.converged > 0.5)


@dataclass(frozen=True, eq=False)
class StructureFamily(Family):
    """A family for the mesh solver. It keeps its latest model."""

    find_slowest: Callable[[], float]
    sample: Layout
    _latest: dict[bytes, Model] = field(default_factory=dict, init=False)

    @property
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""
        return self.find_slowest()

    @cached_property
    def nonlinear(self) -> bool:
        """Whether any design has k(T)."""
        return readings.is_nonlinear(self.sample.design)

    def solver(self, rank: int = 0) -> "OnMesh":
        """Return the solver for designs with `rank` leading axes, each of length 1."""
        return OnMesh(self, rank, self.has_transient(self.nonlinear, rank))

    def memory(self) -> Memory:
        """Return nothing: each design is checked against the limit as it is meshed."""
        return Memory(0, 0, 0, 0)

    def in_parts(self, design: Design) -> Design:
        """Return a design whose ports are single rectangles."""
        return self.sample._replace(design=design).in_parts().design

    def model(self, design: Design, dynamic: bool, rate: float = 0.0) -> Model:
        """Solve one design's linear problem, unless only its power or its pulse is new."""
        rate, parts = max(rate, fastest_rate(self.study)), self.sample.parts
        pattern = (design.power / (design.power.sum() or 1.0)).round(12)
        fixed = jax.tree.leaves((design._replace(power=pattern, pulse=None), rate))
        key = b"".join(np.asarray(leaf).tobytes() for leaf in fixed)
        found = self._latest.get(key + b"1") or self._latest.get(key + b"%d" % dynamic)
        if found is None:
            self._latest.clear()
            shares = parts.shares if parts else np.eye(len(self.ports))
            with one_thread():
                found = refinement.solve(
                    self.in_parts(design), shares, self.study.tolerance, rate, dynamic
                )
            self._latest[key + b"%d" % dynamic] = found
        return found

    def traced(self, varied: Mapping[str, Numbers], layout: Layout) -> pipeline.Outcome:
        """Solve one design on the host, with the derivatives of its mesh."""
        solver = self.solver()
        found = differentiable(
            self, varied, solver.wanted, readings.blank(layout.design, solver.wanted)
        )
        return solver.complete(layout.design, found)


@dataclass(frozen=True)
class OnMesh:
    """Solves a structure's designs one at a time."""

    family: StructureFamily
    rank: int
    steps: bool  # whether the steps with k(T) and the pulses are wanted

    @property
    def wanted(self) -> Wanted:
        """What is read from each model."""
        family = self.family
        band = (family.slowest, fastest_rate(family.study)) if self.steps else None
        return Wanted(family.grid, family.nonlinear, band)

    def remembering(self, room: int) -> "OnMesh":
        """Return this solver: its family already keeps the latest model."""
        return self

    def without_steps(self) -> "OnMesh":
        """Leave out the steps with k(T), and any pulses."""
        return replace(self, steps=False)

    def complete(self, design: Design, found: Readings) -> pipeline.Outcome:
        """Add what the poles tell."""
        steady, response, poles, hot = found
        outcome = pipeline.Outcome(_typed(steady), response)
        if poles is None or self.family.grid is None:
            return outcome
        poles = poles._replace(order=(poles.order >= 0) * poles.order.round().astype(int))
        if hot and hot.alike:
            hot = hot._replace(alike=_typed(hot.alike))
        poles = each_matrix(poles, lambda own: (own @ design.power)[..., None])
        arguments = poles, design.laws, design.pulse, outcome.steady, self.family.grid.times, hot
        return outcome._replace(transient=programs.run(_from_poles, (), *arguments))

    def _on_axes(self, design: Design, found: Readings) -> pipeline.Outcome:
        with np.errstate(invalid="ignore"):
            outcome = self.complete(design, found)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[(None,) * self.rank], outcome)

    def blank(self, design: Design) -> pipeline.Outcome:
        """Return NaN for a design that has no results."""
        design = checks.one_design(design, (0,) * self.rank)
        return self._on_axes(design, readings.blank(design, self.wanted))

    def evaluate(self, design: Design) -> pipeline.Outcome:
        """Return the results of one design: NaN if it is impossible, which its faults explain."""
        family, one = self.family, checks.one_design(design, (0,) * self.rank)
        split = family.sample._replace(design=one).in_parts()
        if why_impossible(split.design, checks.names_of(family.study, split)):
            return self.blank(design)
        model = family.model(one, family.grid is not None)
        with one_thread():
            found = Reader(model).read(one, self.wanted)
        return self._on_axes(one, found)

    def fields(self, design: Design, grids: Sequence[Points], time: Numbers) -> list[Numbers]:
        """Return the rise (depth, x, y) on each grid, steady or at a time."""
        if time is not None and self.family.nonlinear:
            raise InputError(
                "A map at a finite time is not supported for a structure with k(T). Leave out the "
                "time, or set k_exponent = 0 for its materials."
            )
        model = self.family.model(design, time is not None)
        with one_thread():
            if time is None:
                modal = Reader(model).field(design.power)[0]
            else:
                modal = model.linear_field(design.power, -np.expm1(-time / model.modes.tau))
            return [np.moveaxis(model.field(modal, [x, y, z]), 2, 0) for z, x, y in grids]

    def under_any_power(self, design: Design) -> tuple[Callable[[Numbers], SteadyState], PortModel]:
        """Return the steady state as a function of the ports' power, and the poles."""
        _refuse_tracers(design)
        family, reader = self.family, Reader(self.family.model(design, True))

        def steady(power: Numbers) -> SteadyState:
            _refuse_tracers(power)
            with one_thread():
                return _typed(reader.steady(np.asarray(power)))

        return steady, reader.poles((family.slowest, fastest_rate(family.study)), family.nonlinear)


def _refuse_tracers(tree: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise InputError(
            "Derivatives of electrothermal results, loop_gain among them, are not supported for "
            "a structure. Pass plain numbers, or remove its blocks and layer sizes."
        )
