"""Structures that the kernel cannot solve, each on its own mesh."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Inexact

from explorer.errors import InputError
from explorer.geometry import checks
from explorer.geometry.solids import why_impossible
from explorer.geometry.varied import Varied
from explorer.geometry.walls import slowest_times, within_walls
from explorer.solve.analysis import exposure_asked, exposure_of
from explorer.solve.mesh import estimate, readings, refinement
from explorer.solve.mesh.adjoint import Adjoint
from explorer.solve.mesh.discretisation import EVEN, Symmetry, symmetry_of
from explorer.solve.mesh.one_by_one import OneByOne, shapes_of, suspects
from explorer.solve.mesh.readings import Read, Readings, Taus, Vectors
from explorer.solve.mesh.refinement import Precision, Solved
from explorer.solve.protocol import Request, Scope
from explorer.threads import one_thread
from kernels.design import Design
from kernels.dynamics import poles
from kernels.numerics import trees
from kernels.numerics.backend import Array, Scalar
from kernels.pipeline import Outcome
from kernels.steady.field import Points


@dataclass(frozen=True, eq=False)
class MeshSolver(OneByOne):
    """Solves designs one at a time, and keeps the latest."""

    _latest: dict[tuple[bytes, bool], Solved] = field(default_factory=dict)
    _known: dict[tuple[bytes, bool], tuple[Taus, Vectors, float]] = field(default_factory=dict)

    def _solved(
        self, design: Design, dynamic: bool, most: Symmetry = (EVEN, EVEN), rate: float = 0.0
    ) -> Solved:
        """Solve a design's linear problem, unless only its pulse or its power's scale is new.

        Exposures are rounded down to a power of ten, so that similar pulses share a mesh.
        """
        sample, rate = self.scope.sample, max(rate, self.shapes.rate)
        split = sample._replace(design=design).in_parts().design
        x, y = np.minimum(most, symmetry_of(split)).tolist()
        pattern = (design.power / (design.power.sum() or 1.0)).round(12)
        briefest = exposure_of(design, exposure_asked(self.scope.study, self.request))
        exposure = float(10 ** np.floor(np.log10(briefest) + 1e-3))
        dynamic = dynamic or self.request.exposure < np.inf
        key = trees.as_bytes((design._replace(power=pattern, pulse=None), rate, exposure, x, y))
        if not (found := self._latest.get((key, True)) or self._latest.get((key, dynamic))):
            self._latest.clear()
            shares = sample.parts.shares if sample.parts else np.eye(len(sample.ports))
            tolerance = 0.0 if self.request.rough else self.scope.study.tolerance
            wanted = Precision(tolerance, rate, exposure, dynamic, self.request.preview)
            found = self._latest[key, dynamic] = refinement.solve(split, shares, (x, y), wanted)
        return found

    def _readings(self, dynamic: bool, design: Design, most: Symmetry = (EVEN, EVEN)) -> Readings:
        return Readings(self._solved(design, dynamic, most), design, self.shapes)

    def _reader(self, varied: Varied, design: Design, dynamic: bool) -> Read:
        """Return the readings of a design that JAX traces."""
        from explorer.solve.mesh import tracing

        def source(
            design: Design, symmetry: Symmetry, powers: Float[np.ndarray, "n port"]
        ) -> tracing.Solved:
            found = self._readings(dynamic, design, symmetry)
            found.parities = found.model.parities_of(powers)
            return tracing.Solved(found.model, found, lambda *given: Adjoint(found, *given).slopes)

        def meshed(design: Design) -> Design:
            return self.scope.sample._replace(design=design).in_parts().design

        host = tracing.Host(self.scope, source, meshed, varied, self.request.free_power)
        return tracing.reader(host, varied, lambda name: readings.blank(name, design, self.shapes))

    def evaluate(self, design: Design) -> Outcome:
        """Return the results of one design: NaN if it is impossible, which its checks explain."""
        split = self.scope.sample._replace(design=design).in_parts()
        if why_impossible(split.design, checks.names_of(self.scope.study, split)):
            return self._blank(design)
        with one_thread():
            return self._outcome(self._readings(self.grid is not None, design), design)

    def fields(
        self, design: Design, grids: Sequence[Points], time: Scalar | None
    ) -> list[Float[Array, "depth x y"]]:
        """Return the rise on each grid: steady, or linear at a time."""
        with one_thread():
            found, power = self._readings(time is not None, design), np.asarray(design.power)
            model = found.model
            if time is None:
                field = [found.steady_field(power)[:2]]
            else:
                field = model.linear_field(
                    model.dynamic, power, lambda tau: poles.after_step(tau, time[None])[0]
                )
            on_grids = (model.on_grid(field, [*map(np.asarray, (x, y, z))]) for z, x, y in grids)
            return [np.maximum(np.moveaxis(own, 2, 0), 0.0) for own in on_grids]

    @one_thread()
    def field_error(self, design: Design, grid: Points, time: Scalar | None) -> float:
        """Compare the linear rise with that on the next finer mesh."""
        model, (depth, x, y) = self._solved(design, time is not None).model, map(np.asarray, grid)
        seconds = np.inf if time is None else float(time)
        return estimate.map_error(model, refinement.next_finer(model), (x, y, depth), seconds)

    @one_thread()
    def impedances(
        self, designs: Design, s: Inexact[np.ndarray, " s"], rate: float
    ) -> tuple[Inexact[np.ndarray, "#design s port port"], float]:
        """Solve each design once, and keep its modes. They are passive on any mesh."""
        found, dynamic = [], bool(s.any())
        for n in range(max(map(len, trees.leaves(designs)))):
            key = trees.as_bytes(one := checks.one_design(designs, (n,)))
            if not (known := self._known.get((key, True)) or self._known.get((key, dynamic))):
                model, error = self._solved(one, dynamic, rate=rate)
                modes = model.modes(model.dynamic if dynamic else model.steady)
                known = self._known[key, dynamic] = *modes, error
            found.append(known)
        z = np.stack([readings.impedance(tau, vectors, s) for tau, vectors, _ in found])
        return z, max(error for *_, error in found)


def _slowest_of(scope: Scope) -> float:
    """Return the slowest time constant of the sample's valid designs that seem the slowest."""
    designs = within_walls(scope.sample.in_parts().design, scope.walls)
    found, failure = [], None
    for n in suspects(scope, slowest_times(designs.stack)):
        try:
            with one_thread():
                found.append(refinement.slowest_time(checks.one_design(designs, (n,))))
        except InputError as error:
            failure = error
    if failure and not found:
        raise failure
    return max(found)


def solvers(scope: Scope, request: Request) -> Iterator[MeshSolver]:
    """Yield the one solver: each design refines its own mesh."""
    yield MeshSolver(scope, request, shapes_of(scope, request, _slowest_of))
