"""The base of a solver that wraps another, and changes only some of its results.

This is the decorator pattern. `explorer.solve.protocol` defines each member.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Inexact

from explorer.geometry.varied import Varied
from explorer.solve.protocol import BatchSolver, Impedances, Rises, Solver, SteadyAtPower, Traits
from kernels.design import Design
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.response import ResponseGrid
from kernels.numerics.backend import Array, Scalar
from kernels.steady.field import Points


@dataclass(frozen=True, eq=False)
class CompositeSolver:
    """Forwards to the `inner` solver. A subclass adds `evaluate` and `traced`."""

    inner: Solver

    @property
    def grid(self) -> ResponseGrid | None:
        """The times and frequencies of its responses."""
        return self.inner.grid

    @property
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""
        return self.inner.slowest

    @property
    def traits(self) -> Traits:
        """The inner solver's, but a correction may depend on the range of designs prepared for."""
        return self.inner.traits._replace(reproducible=False, smooth=False)

    @property
    def batch(self) -> BatchSolver | None:
        """None, since the inner solver's batches would lack what this one adds."""
        return None

    def fields(self, design: Design, grids: Sequence[Points], time: Scalar | None) -> Rises:
        """Return the rise on each grid: steady, or linear at a time."""
        return self.inner.fields(design, grids, time)

    def field_error(self, design: Design, grid: Points, time: Scalar | None) -> float:
        """Return the error of the linear rise on a grid."""
        return self.inner.field_error(design, grid, time)

    def port_response(self, varied: Varied, design: Design) -> tuple[SteadyAtPower, PortModel]:
        """Return the steady state as a function of the ports' power, and a pole-residue model."""
        return self.inner.port_response(varied, design)

    def impedances(self, designs: Design, s: Inexact[np.ndarray, " s"], rate: float) -> Impedances:
        """Return the impedance matrices Z(s), and their error."""
        return self.inner.impedances(designs, s, rate)

    def covers(self, designs: Design) -> Bool[Array, "*#design"]:
        """Tell for which designs the inner solver is accurate."""
        return self.inner.covers(designs)
