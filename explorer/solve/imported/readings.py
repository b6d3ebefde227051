"""Read a design on a mesh file into the results that the other solvers give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from explorer.solve.imported.model import Model, SteadyField
from explorer.solve.mesh import readings
from explorer.solve.mesh.readings import Name, Reading, Shapes
from kernels.design import Design
from kernels.dynamics import poles
from kernels.numerics.backend import Array


@dataclass(eq=False)
class Readings:
    """Reads one design, as `explorer.solve.mesh.readings` does."""

    model: Model
    design: Design
    shapes: Shapes
    near: SteadyField | None = None  # from which the k(T) iteration starts

    def __call__(self, name: Name, power: Float[Array, " port"]) -> Reading:
        """Return a reading. Only the steady state takes a power other than the design's."""
        model = self.model
        if name == "steady":
            field, converged, overrun = model.steady_field(
                np.asarray(power), self.near and self.near.field
            )
            return (
                model.assembly.means @ field,
                model.peaks(field),
                overrun,
                np.asarray(1.0 * converged),
            )
        if name == "shares":
            return self._shares()
        if name == "pulse_peaks":
            assert self.design.pulse is not None
            reached = partial(poles.end_of_pulse, self.design.pulse)
            return (
                model.peaks(
                    model.linear_field(model.dynamic, np.asarray(self.design.power), reached)
                ),
            )
        if name == "resistance":
            return readings.of_modes(name, model.modes(model.steady), self.shapes, 0.0, model.error)
        return readings.of_modes(
            name, model.modes(model.dynamic), self.shapes, model.slowest, model.error
        )

    def _shares(self) -> Reading:
        """Split R_TH by where its heat drops: each region's share of u_i^T K u_j.

        The regions go from the coolest to the hottest. The faces' share is the chain's first link.
        """
        model, own = self.model, self.model.equations
        vectors = model.modes(model.steady)[1][:, : model.ports]
        fields = model.steady.combined(vectors.T @ model.steady.modes[1])
        rises = [fields[:, nodes].sum() / max(len(nodes), 1) for nodes in model.assembly.regions]
        order = np.argsort(rises, kind="stable")
        shares = np.zeros((2 * len(order) + 1, model.ports, model.ports))
        shares[1::2] = [fields @ (own.conduction(n) @ fields.T) for n in order]
        shares[0] = vectors.T @ vectors - shares.sum(0)
        return shares, 1.0 * order
