"""Designs with blocks or sized layers, behind the same interface as flat stacks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from explorer.errors import InputError, SolveError
from explorer.geometry import checks
from explorer.geometry.layout import Layout
from explorer.geometry.walls import within_walls
from explorer.solve import programs
from explorer.solve.analysis import fastest_rate, requested, times_and_frequencies
from explorer.solve.mesh import readings
from explorer.solve.mesh.readings import Reader, Readings, Wanted
from explorer.solve.protocol import Cost, Request, Scope
from explorer.structure import refinement
from explorer.structure.cells import Numbers
from explorer.structure.checks import why_impossible
from explorer.structure.model import Model
from explorer.structure.reduction import Modes
from explorer.threads import one_thread
from kernels import pipeline
from kernels.design import Design
from kernels.dynamics import transient
from kernels.dynamics.port_model import PortModel, each_matrix
from kernels.dynamics.response import Grid
from kernels.numerics import trees
from kernels.numerics.backend import is_traced
from kernels.steady.field import Points
from kernels.steady.temperature import SteadyState

_EXTREMES = 4  # designs of a sample that are asked for their slowest time constant
_ROUGH = 0.08
_SECONDS = 3.0


def slowest_of(sample: Layout, walls: Numbers, valid: Numbers) -> float:
    """Bound the slowest time constant of a sample's valid designs, with room for the others."""
    design = within_walls(sample.in_parts().design, walls)
    picks = valid[np.unique(np.linspace(0, len(valid) - 1, _EXTREMES).astype(int))]
    with one_thread():
        return 1.5 * max(refinement.slowest_time(checks.one_design(design, (n,))) for n in picks)


def _typed(steady: SteadyState) -> SteadyState:
    return steady._replace(converged=steady.converged > 0.5)


@dataclass(frozen=True, eq=False)
class MeshSolver:
    """Solves a structure's designs one at a time. It keeps its latest model."""

    scope: Scope
    grid: Grid | None
    tolerance: float
    find_slowest: Callable[[], float]
    rank: int = 0
    steps: bool = True
    exact: bool = False
    _latest: dict[bytes, Model] = field(default_factory=dict)
    _known: dict[bytes, tuple[Modes, float]] = field(default_factory=dict)

    @property
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""
        return self.find_slowest()

    @cached_property
    def nonlinear(self) -> bool:
        """Whether any design has k(T)."""
        return readings.is_nonlinear(self.scope.sample.design)

    def for_blocks(self, rank: int, compiled: bool) -> "MeshSolver":
        """Return the solver for designs with `rank` leading axes, each of length 1."""
        return replace(self, rank=rank, _latest={})

    def cost(self) -> Cost:
        """Guess the time: each design is checked against the limits as it is meshed."""
        seconds = np.array([_SECONDS, 0, 0, 0])
        return Cost(np.ones(4), seconds, seconds, 1, alone=True)

    def evaluate_block(self, designs: Design) -> tuple[pipeline.Outcome, str]:
        """Solve one design. If it is past its own mesh's limits, that says nothing of others."""
        try:
            return self.evaluate(designs), ""
        except (InputError, SolveError) as error:
            return self.blank(designs), str(error)

    def impedances(self, designs: Design, s: Numbers, rate: float) -> tuple[Numbers, float]:
        """Solve each structure once, and keep its modes."""
        found = []
        for n in range(max(map(len, trees.leaves(designs)))):
            one, dynamic = checks.one_design(designs, (n,)), bool(s.any())
            key = b"".join(leaf.tobytes() for leaf in trees.leaves(one))
            if not (known := self._known.get(key + b"1") or self._known.get(key + b"%d" % dynamic)):
                model = self.model(one, dynamic, rate)
                known = self._known[key + b"%d" % dynamic] = (
                    model.modes._replace(mix=None),
                    model.error,
                )
            found.append(known)
        return np.stack([modes.at(s) for modes, _ in found]), max(error for _, error in found)

    def in_parts(self, design: Design) -> Design:
        """Return a design whose ports are single rectangles."""
        return self.scope.sample._replace(design=design).in_parts().design

    def model(self, design: Design, dynamic: bool, rate: float = 0.0) -> Model:
        """Solve one design's linear problem, unless only its power or its pulse is new."""
        rate, parts = max(rate, fastest_rate(self.scope.study)), self.scope.sample.parts
        pattern = (design.power / (design.power.sum() or 1.0)).round(12)
        fixed = trees.leaves((design._replace(power=pattern, pulse=None), rate))
        key = b"".join(np.asarray(leaf).tobytes() for leaf in fixed)
        found = self._latest.get(key + b"1") or self._latest.get(key + b"%d" % dynamic)
        if found is None:
            self._latest.clear()
            shares = parts.shares if parts else np.eye(len(self.scope.sample.ports))
            with one_thread():
                found = refinement.solve(
                    self.in_parts(design), shares, self.tolerance, rate, dynamic
                )
            self._latest[key + b"%d" % dynamic] = found
        return found

    def traced(self, varied: Mapping[str, Numbers], layout: Layout) -> pipeline.Outcome:
        """Solve one design on the host, with the derivatives of its mesh."""
        from explorer.solve.mesh.stretching import differentiable

        like = readings.blank(layout.design, self.wanted)
        found = differentiable(self.scope, self, varied, self.wanted, like)
        return self.complete(layout.design, found)

    @property
    def wanted(self) -> Wanted:
        """What is read from each model."""
        more = self.scope.pulsed or (self.nonlinear and not self.rank)
        steps = self.grid is not None and more and self.steps
        band = (self.slowest, fastest_rate(self.scope.study)) if steps else None
        return Wanted(self.grid, self.nonlinear, band)

    def remembering(self, room: int) -> "MeshSolver":
        """Return this solver: it already keeps the latest model."""
        return self

    def without_steps(self) -> "MeshSolver":
        """Leave out the steps with k(T), and any pulses."""
        return replace(self, steps=False)

    def complete(self, design: Design, found: Readings) -> pipeline.Outcome:
        """Add what the poles tell."""
        steady, response, poles, hot = found
        outcome = pipeline.Outcome(_typed(steady), response)
        if poles is None or self.grid is None:
            return outcome
        poles = poles._replace(order=(poles.order >= 0) * poles.order.round().astype(int))
        if hot and hot.equivalent:
            hot = hot._replace(equivalent=_typed(hot.equivalent))
        poles = each_matrix(poles, lambda own: (own @ design.power)[..., None])
        arguments = poles, design.laws, design.pulse, outcome.steady, self.grid.times, hot
        return outcome._replace(transient=programs.run(transient.from_port_model, (), *arguments))

    def _on_axes(self, design: Design, found: Readings) -> pipeline.Outcome:
        with np.errstate(invalid="ignore"):
            outcome = self.complete(design, found)
        return trees.map_leaves(lambda leaf: np.asarray(leaf)[(None,) * self.rank], outcome)

    def blank(self, design: Design) -> pipeline.Outcome:
        """Return NaN for a design that has no results."""
        design = checks.one_design(design, (0,) * self.rank)
        return self._on_axes(design, readings.blank(design, self.wanted))

    def evaluate(self, design: Design) -> pipeline.Outcome:
        """Return the results of one design: NaN if it is impossible, which its faults explain."""
        one = checks.one_design(design, (0,) * self.rank)
        split = self.scope.sample._replace(design=one).in_parts()
        if why_impossible(split.design, checks.names_of(self.scope.study, split)):
            return self.blank(design)
        model = self.model(one, self.grid is not None)
        with one_thread():
            found = Reader(model).read(one, self.wanted)
        return self._on_axes(one, found)

    def fields(self, design: Design, grids: Sequence[Points], time: Numbers) -> list[Numbers]:
        """Return the rise (depth, x, y) on each grid, steady or at a time."""
        if time is not None and self.nonlinear:
            raise InputError(
                "A map at a finite time is not supported for a structure with k(T). Leave out the "
                "time, or set k_exponent = 0 for its materials."
            )
        model = self.model(design, time is not None)
        with one_thread():
            if time is None:
                modal = Reader(model).field(design.power)[0]
            else:
                modal = model.linear_field(design.power, -np.expm1(-time / model.modes.tau))
            return [np.moveaxis(model.field(modal, [x, y, z]), 2, 0) for z, x, y in grids]

    def under_any_power(self, design: Design) -> tuple[Callable[[Numbers], SteadyState], PortModel]:
        """Return the steady state as a function of the ports' power, and the poles."""
        _refuse_tracers(design)
        reader = Reader(self.model(design, True))

        def steady(power: Numbers) -> SteadyState:
            _refuse_tracers(power)
            with one_thread():
                return _typed(reader.steady(np.asarray(power)))

        return steady, reader.poles((self.slowest, fastest_rate(self.scope.study)), self.nonlinear)


def _refuse_tracers(tree: Any) -> None:
    if is_traced(tree):
        raise InputError(
            "Derivatives of electrothermal results, loop_gain among them, are not supported for "
            "a structure. Pass plain numbers, or remove its blocks and layer sizes."
        )


def solvers(scope: Scope, request: Request) -> Iterator[MeshSolver]:
    """Yield the one solver: each design refines its own mesh."""
    if request.float32:
        raise InputError("--float32 applies only to the curves of a flat stack. Leave it out.")
    slowest = cache(partial(slowest_of, scope.sample, scope.walls, np.flatnonzero(scope.valid)))
    grid = None
    if request.dynamic:
        grid = requested(times_and_frequencies(scope.study, slowest()), request)
    yield MeshSolver(scope, grid, max(scope.study.tolerance, _ROUGH * request.rough), slowest)
