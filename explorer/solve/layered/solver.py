"""Flat stacks: the stages of `kernels.pipeline`, bound to one plan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Inexact

from explorer.errors import SolveError
from explorer.geometry import checks
from explorer.geometry.layout import Layout
from explorer.geometry.varied import Varied
from explorer.geometry.walls import slowest_time
from explorer.solve import programs
from explorer.solve.analysis import requested, times_and_frequencies
from explorer.solve.layered import planning
from explorer.solve.layered.cost import cost_of
from explorer.solve.layered.memo import Memo
from explorer.solve.protocol import AtPower, Cost, Request, Scope
from kernels import pipeline
from kernels.design import Design
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.response import Grid
from kernels.lateral.factors import LateralFactors
from kernels.numerics import loops, trees
from kernels.numerics.backend import Array, Kernel, Scalar, to_numpy
from kernels.plan import Plan, Scales
from kernels.steady.field import Points

T = TypeVar("T")

_IMPEDANCE_ROOM = 2**27  # bytes of factors that a macromodel's roots and checks share
_PRODUCT_NUMBERS = 2**21  # in one batch of `impedances`, which then stays near the cache


@dataclass(frozen=True, eq=False)
class LayeredSolver:
    """The Fourier kernel, for designs with `rank` leading axes."""

    scope: Scope
    plan: Plan
    scales: Scales
    grid: Grid | None
    tolerance: float
    rank: int = 0
    compiled: bool = False
    steps: bool = True  # whether the steps with k(T) and the pulses are wanted
    memo: Memo = field(default_factory=lambda: Memo(0))

    @property
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""
        return float(self.scales.time)

    @property
    def exact(self) -> bool:
        """Whether any plan gives the same numbers, as it does without a k(T) mesh."""
        return not self.plan.faces

    def _run(self, stage: Kernel[..., T], static: tuple[object, ...], *arguments: object) -> T:
        static, arguments = (self.plan, *static), (self.scales, *arguments)
        return programs.run(stage, static, *arguments, compiled=self.compiled)

    def _shared(self, stage: Kernel[..., T], static: tuple[object, ...], *arguments: object) -> T:
        """Run a stage that sees only a part of a design, which others may have too."""
        return self.memo((stage, static), partial(self._run, stage, static), *arguments)

    def stack_weights(self, design: Design) -> pipeline.StackWeights:
        """Run the stack's stage."""
        return self._shared(
            pipeline.stack_stage, (self.rank,), self.grid, design.stack, design.levels
        )

    def lateral_factors(self, design: Design) -> tuple[LateralFactors, LateralFactors]:
        """Run the stages along x and y."""
        x, y = (
            self._shared(pipeline.lateral_stage, (self.rank, axis), getattr(design, axis))
            for axis in "xy"
        )
        return x, y

    def evaluate(self, design: Design) -> pipeline.Outcome:
        """Run every stage."""
        z, (x, y), rank = self.stack_weights(design), self.lateral_factors(design), (self.rank,)
        outcome = self._run(pipeline.combine, rank, (z, x, y), design.laws, design.power)
        # A sweep stores no step with k(T).
        more = self.scope.pulsed or (self.plan.nonlinear and not self.rank)
        if self.grid is None or not (more and self.steps):
            return outcome
        own = self._shared(
            pipeline.transient_stage, rank, design.stack, design.levels, design.pulse
        )
        parts = (own, z.steady, x, y), design.laws, (design.power, design.pulse), outcome.steady
        times = self.grid.times[: 1 if self.rank else None]
        return outcome._replace(
            transient=self._run(pipeline.combine_transient, rank, times, *parts)
        )

    def traced(self, varied: Varied, layout: Layout) -> pipeline.Outcome:
        """Run every stage. Those that no tracer reaches stay on NumPy."""
        return self.evaluate(layout.design)

    def fields(
        self, design: Design, grids: Sequence[Points], time: Scalar | None
    ) -> list[Float[Array, "depth x y"]]:
        """Return the rise on each grid, steady or at a time."""
        factors = self.lateral_factors(design)
        return self._run(pipeline.temperature_fields, (), design, factors, grids, time)

    def under_any_power(self, varied: Varied, design: Design) -> tuple[AtPower, PortModel]:
        """Return the steady state as a function of the ports' power, and the poles."""
        z, (x, y) = self.stack_weights(design), self.lateral_factors(design)
        model = self._run(pipeline.port_model, (), design.stack, design.levels, x.pairs, y.pairs)
        combine = partial(self._run, pipeline.combine, (0,), (z, x, y), design.laws)
        return lambda power: combine(power).steady, model

    @cached_property
    def _sampling(self) -> LayeredSolver:
        return self.remembering(_IMPEDANCE_ROOM)

    def impedances(
        self, designs: Design, s: Inexact[np.ndarray, " s"], rate: float
    ) -> tuple[Inexact[np.ndarray, "#design s port port"], float] | None:
        """Return Z at any s, computing each distinct stack and layout factor only once."""
        count, shared = max(map(len, trees.leaves(designs))), self._sampling._shared

        def factors(n: int) -> tuple[object, ...]:
            one = checks.one_design(designs, (n,))
            lateral = (shared(pipeline.pairs_along, (axis,), getattr(one, axis)) for axis in "xy")
            return shared(pipeline.weights_at, (), one.stack, one.levels, s), *lateral

        batch = max(1, _PRODUCT_NUMBERS // (self.plan.ports**2 * (len(s) + self.plan.gaussians)))
        found = []
        for start in range(0, count, batch):
            stacked = loops.map_rows(factors, np.arange(start, min(start + batch, count)))
            found.append(programs.run(pipeline.impedances, (self.plan,), *stacked))
        z, error = (np.concatenate(part) for part in zip(*found, strict=True))
        if not np.isfinite(z).all():
            raise SolveError("The kernel overflowed for this design. Check its dimensions.")
        if s[0] == 0 and (error > self.tolerance * z[:, 0].real.max((1, 2))).any():
            return None
        return z, self.tolerance

    def cost(self) -> Cost:
        """Estimate what its designs take. Raises InputError if one is past the limit."""
        curves = 0 if self.grid is None else len(self.grid.times) + 2 * len(self.grid.frequencies)
        pulsed = self.grid is not None and self.scope.pulsed
        return cost_of(self.plan, len(self.scope.study.layers), curves, pulsed)

    def for_blocks(self, rank: int, compiled: bool) -> LayeredSolver:
        """Return the solver for blocks of designs."""
        return replace(self, rank=rank, compiled=compiled)

    def evaluate_block(self, designs: Design) -> tuple[pipeline.Outcome, str]:
        """Return a block's results. The kernel refuses no design."""
        return to_numpy(self.evaluate(designs)), ""

    def remembering(self, room: int) -> LayeredSolver:
        """Let each stage that sees one part of a design keep `room` bytes of its results."""
        return replace(self, memo=Memo(room))

    def without_steps(self) -> LayeredSolver:
        """Leave out the transient stages."""
        return replace(self, steps=False)


def solvers(scope: Scope, request: Request) -> Iterator[LayeredSolver]:
    """Yield solvers on ever finer grids, from the coarsest that usually meets the tolerance."""
    sample, design = scope.sample, scope.sample.design
    grid = times_and_frequencies(scope.study, slowest_time(design.stack))
    shortest = float(grid.times.min())
    if design.pulse is not None:
        shortest = min(shortest, float((design.pulse.period * design.pulse.duty).min()))
    if request.free_power:
        distinct = np.arange(len(sample.ports), dtype=float)[None]
        sample = sample._replace(design=design._replace(power=distinct))
    # Fitting amplifies the kernel's error, so a loose tolerance in the study does not apply there.
    tolerance = min(scope.study.tolerance, request.fitted_to)
    for resolution in planning.resolutions(tolerance / request.margin):
        plan, scales = planning.make_plan(sample, scope.walls, resolution, shortest)
        plan = replace(plan, matrices=request.matrices, float32=request.float32)
        solver = LayeredSolver(scope, plan, scales, requested(grid, request), tolerance)
        solver.cost()
        yield solver
