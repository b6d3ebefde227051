"""Flat stacks: designs that share one plan, and so one compiled program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax

from explorer.geometry.values import Numbers
from explorer.solve import programs
from explorer.solve.analysis import Memory, working_memory
from explorer.solve.family import Family, Points
from explorer.solve.layered import planning
from kernels import pipeline
from kernels.design import Design
from kernels.dynamics.port_model import PortModel
from kernels.steady import field
from kernels.steady.temperature import SteadyState

_fields = jax.jit(field.temperature_fields, static_argnums=0)


class Stages(NamedTuple):
    """The steps of `kernels.pipeline`, bound to a plan."""

    setup: planning.Setup
    stack: Callable[..., Any]
    x: Callable[..., Any]
    y: Callable[..., Any]
    combine: Callable[..., Any]
    transient_side: Callable[..., Any]
    transient: Callable[..., Any] | None  # None where the linear results say it all

    def remembering(self, room: int) -> "Stages":
        """Let each stage that sees one side of a design keep `room` bytes of its results."""
        sides = "stack", "x", "y", "transient_side"
        kept: dict[str, Any] = {side: programs.Reused(getattr(self, side), room) for side in sides}
        return self._replace(**kept)

    def without_steps(self) -> "Stages":
        """Leave out the transient stages."""
        return self._replace(transient=None)

    def evaluate(self, design: Design) -> pipeline.Outcome:
        """Run them all."""
        sides = self.stack(design.stack, design.levels), self.x(design.x), self.y(design.y)
        outcome: pipeline.Outcome = self.combine(sides, design.laws, design.power)
        if self.transient is None:
            return outcome
        side = self.transient_side(design.stack, design.levels, design.pulse)
        parts = (side, sides[0].steady, *sides[1:]), design.laws, (design.power, design.pulse)
        return outcome._replace(transient=self.transient(*parts, outcome.steady))

    def fields(self, design: Design, grids: Sequence[Points], time: Numbers) -> list[Numbers]:
        """Return the rise (depth, x, y) on each grid, steady or at a time."""
        (plan, scales, _), sides = self.setup, (self.x(design.x), self.y(design.y))
        return programs.run(_fields, (plan,), scales, design, sides, grids, time)

    def under_any_power(self, design: Design) -> tuple[Callable[[Numbers], SteadyState], PortModel]:
        """Return the steady state as a function of the ports' power, and the poles."""
        (plan, scales, _), layers = self.setup, (design.stack, design.levels)
        _, x, y = sides = self.stack(*layers), self.x(design.x), self.y(design.y)
        poles = programs.run(pipeline.port_spectrum, (plan,), scales, *layers, x.pairs, y.pairs)
        return lambda power: self.combine(sides, design.laws, power).steady, poles


@dataclass(frozen=True, eq=False)
class FlatFamily(Family):
    """A family for the layered kernel."""

    setup: planning.Setup

    @property
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""
        return float(self.setup.scales.time)

    def solver(self, rank: int = 0) -> Stages:
        """Return the kernel stages for designs with `rank` leading axes."""
        plan, scales = self.setup.plan, self.setup.scales
        run, transient = partial(programs.run, bulk=rank > 0), None
        if self.grid and self.has_transient(plan.nonlinear, rank):
            times = self.grid.times[: 1 if rank else None]
            transient = partial(run, pipeline.combine_transient, (plan, rank), scales, times)
        return Stages(
            self.setup,
            partial(run, pipeline.stack_stage, (plan, rank), scales, self.grid),
            partial(run, pipeline.layout_stage, (plan, rank, "x"), scales),
            partial(run, pipeline.layout_stage, (plan, rank, "y"), scales),
            partial(run, pipeline.combine, (plan, rank), scales),
            partial(run, pipeline.transient_stage, (plan, rank), scales),
            transient,
        )

    def memory(self) -> Memory:
        """Estimate the bytes that each stage takes."""
        curves = 0 if self.grid is None else len(self.grid.times) + 2 * len(self.grid.frequencies)
        pulsed = self.grid is not None and "power.pulse.period" in self.study.values
        return working_memory(self.setup.plan, len(self.study.layers), curves, pulsed)
