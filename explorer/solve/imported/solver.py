"""Studies with a mesh file, behind the solver protocol."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float, Inexact

from explorer.errors import InputError
from explorer.geometry import checks
from explorer.geometry.varied import Varied
from explorer.solve.analysis import fastest_rate
from explorer.solve.imported.model import Model, model_of
from explorer.solve.imported.readings import Readings
from explorer.solve.mesh import readings
from explorer.solve.mesh.one_by_one import OneByOne, shapes_of, suspects
from explorer.solve.mesh.readings import Read
from explorer.solve.protocol import Request, Scope
from explorer.threads import one_thread
from kernels.design import Design
from kernels.numerics import trees
from kernels.numerics.backend import Array, Scalar
from kernels.pipeline import Outcome
from kernels.steady.field import Points

_CHECKED_RATES = 5  # at which the mesh's own error is estimated, besides the steady state


@dataclass(frozen=True, eq=False)
class ImportedSolver(OneByOne):
    """Solves designs one at a time, on the matrices that they share."""

    def _readings(self, dynamic: bool, design: Design) -> Readings:
        return Readings(model_of(self.scope.study, design, self.shapes.rate), design, self.shapes)

    def _reader(self, varied: Varied, design: Design, dynamic: bool) -> Read:
        from explorer.solve.imported.differences import Differences, around_readings
        from explorer.solve.mesh import tracing

        around = partial(around_readings, partial(self._readings, dynamic))
        host = Differences(self.scope, varied, around)
        return tracing.reader(host, varied, lambda name: readings.blank(name, design, self.shapes))

    def _checked_rates(self, model: Model) -> Float[np.ndarray, " s"]:
        """Return 0, and real s up to the fastest that the study asks for."""
        if self.grid is None or not (
            asked := [*1 / self.grid.times, *2 * np.pi * self.grid.frequencies]
        ):
            return np.zeros(1)
        slowest = 1 / model.slowest
        return np.append(
            0, np.geomspace(max(*asked, slowest), slowest, _CHECKED_RATES, endpoint=False)
        )

    @one_thread()
    def evaluate(self, design: Design) -> Outcome:
        """Return the results of one design. Raises InputError if the mesh does not suit it."""
        found = self._readings(self.grid is not None, design)
        outcome, model = self._outcome(found, design), found.model
        if self.request.checked:  # a sweep has no use for the mesh's error
            return outcome
        fields = model.steady if self.grid is None else model.dynamic
        pulse = design.pulse if outcome.pulsed else None
        error = model.mesh_error(fields, self._checked_rates(model), pulse)
        return outcome._replace(mesh_error=np.asarray(error))

    def fields(
        self, design: Design, grids: Sequence[Points], time: Scalar | None
    ) -> list[Float[Array, "depth x y"]]:
        """Refuse: its fields lie on the file's own nodes, and `explorer.volume` writes those."""
        raise InputError("A study with [mesh] has no cuts. Write its field to a .vtu file.")

    def field_error(self, design: Design, grid: Points, time: Scalar | None) -> float:
        """Add nothing: it gives no fields on grids."""
        return 0.0

    @one_thread()
    def impedances(
        self, designs: Design, s: Inexact[np.ndarray, " s"], rate: float
    ) -> tuple[Inexact[np.ndarray, "#design s port port"], float]:
        """Return Z from each design's modes."""
        found, rate = [], max(rate, self.shapes.rate)
        for n in range(max(map(len, trees.leaves(designs)))):
            model = model_of(self.scope.study, checks.one_design(designs, (n,)), rate)
            found.append(
                readings.impedance(*model.modes(model.dynamic if s.any() else model.steady), s)
            )
        return np.stack(found), model.error


@one_thread()
def _slowest_of(scope: Scope) -> float:
    """Return the slowest time constant of the sample's designs that store and hold the most."""
    design = scope.sample.design
    assert design.faces is not None
    slow = np.log(design.stack.capacity / design.stack.k_vertical).sum(-1)
    picks = suspects(scope, slow - np.log(design.faces + 1).sum(-1))
    rate = fastest_rate(scope.study)
    return max(model_of(scope.study, scope.lay_out_sample(n), rate).slowest for n in picks)


def solvers(scope: Scope, request: Request) -> Iterator[ImportedSolver]:
    """Yield the one solver."""
    yield ImportedSolver(scope, request, shapes_of(scope, request, _slowest_of))
