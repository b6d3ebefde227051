"""A solver whose pulses are linear, with the correction that makes them true."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Inexact

from explorer.geometry import checks
from explorer.geometry.layout import Layout
from explorer.geometry.varied import Varied
from explorer.solve.protocol import AtPower, Cost, Solver
from explorer.solve.reduced import meshing
from explorer.solve.reduced.heating import Heating
from explorer.threads import in_parallel
from kernels.design import Design
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.pulses import Pulsed
from kernels.dynamics.response import Grid
from kernels.numerics import trees
from kernels.numerics.backend import Array, Scalar, to_numpy
from kernels.pipeline import Outcome
from kernels.steady.field import Points
from kernels.steady.temperature import SteadyState

_SECONDS = 0.05  # for each design, on two cores
_MOST = 64  # designs in one block, so that a sweep's progress and checkpoints stay frequent


@dataclass(frozen=True, eq=False)
class NonlinearPulses:
    """Corrects each design's pulses on its own, and leaves all else to the `inner` solver."""

    inner: Solver
    heating: Heating
    single: Solver  # the inner one, for one design
    rank: int = 0

    @property
    def grid(self) -> Grid | None:
        """The times and frequencies of its responses."""
        return self.inner.grid

    @property
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""
        return self.inner.slowest

    @property
    def exact(self) -> bool:
        """No: a traced design's mesh may be less folded."""
        return False

    def _pulses(
        self, varied: Varied, design: Design, linear: Pulsed, steady: SteadyState
    ) -> Pulsed:
        def at_power(power: Float[Array, " port"]) -> SteadyState:
            return self.single.under_any_power(varied, design)[0](power)

        return self.heating.pulses(varied, design, linear, steady, at_power)

    def _one(self, design: Design, linear: Pulsed, steady: SteadyState) -> Pulsed:
        if np.isfinite(linear.peak).all() and meshing.is_possible(self.heating.scope, design):
            return self._pulses({}, design, linear, steady)
        return linear._replace(converged=np.array(False))

    def evaluate(self, design: Design) -> Outcome:
        """Return the results of one design, or of a block."""
        outcome = to_numpy(self.inner.evaluate(design))
        assert outcome.pulsed is not None
        given = to_numpy(design), outcome.pulsed, outcome.steady
        shape = np.broadcast_shapes(*(np.shape(own)[: self.rank] for own in trees.leaves(given)))
        each = [
            trees.map_leaves(lambda own, n=n: np.asarray(checks.pick(np.asarray(own), n)), given)
            for n in np.ndindex(shape)
        ]
        # A block is padded with copies.
        keys = [trees.as_bytes(own[0]) for own in each]
        distinct = dict(zip(keys, each, strict=True))
        found = dict(
            zip(
                distinct,
                in_parallel(lambda own: self._one(*own), list(distinct.values())),
                strict=True,
            )
        )
        pulsed = trees.map_leaves(
            lambda *own: np.reshape(own, shape + np.shape(own[0])), *(found[key] for key in keys)
        )
        return outcome._replace(pulsed=pulsed)

    def traced(self, varied: Varied, layout: Layout) -> Outcome:
        """Solve one design inside a JAX transformation. The correction is found on the host."""
        outcome = self.inner.traced(varied, layout)
        assert outcome.pulsed is not None
        return outcome._replace(
            pulsed=self._pulses(varied, layout.design, outcome.pulsed, outcome.steady)
        )

    def fields(
        self, design: Design, grids: Sequence[Points], time: Scalar | None
    ) -> list[Float[Array, "depth x y"]]:
        """Return the rise on each grid: steady, or linear at a time."""
        return self.inner.fields(design, grids, time)

    def field_error(self, design: Design, grid: Points, time: Scalar | None) -> float:
        """Return the error of the linear rise on a grid."""
        return self.inner.field_error(design, grid, time)

    def under_any_power(self, varied: Varied, design: Design) -> tuple[AtPower, PortModel]:
        """Return the steady state as a function of the ports' power, and the poles."""
        return self.inner.under_any_power(varied, design)

    def impedances(
        self, designs: Design, s: Inexact[np.ndarray, " s"], rate: float
    ) -> tuple[Inexact[np.ndarray, "#design s port port"], float] | None:
        """Return Z, which is linear."""
        return self.inner.impedances(designs, s, rate)

    def cost(self) -> Cost:
        """Add the correction's time to each design."""
        own, added = self.inner.cost(), _SECONDS * np.eye(4)[0]
        seconds = {"seconds": own.seconds + added, "plain_seconds": own.plain_seconds + added}
        return own._replace(**seconds, most=min(own.most, _MOST))

    def for_blocks(self, rank: int, compiled: bool) -> NonlinearPulses:
        """Return the solver for blocks of designs."""
        return replace(self, inner=self.inner.for_blocks(rank, compiled), rank=rank)

    def covers(self, designs: Design) -> Bool[Array, "*#design"]:
        """Leave it to the inner solver: the correction plans nothing from a sample."""
        return self.inner.covers(designs)

    def remembering(self, room: int) -> NonlinearPulses:
        """Let the inner solver keep work that designs may share."""
        return replace(self, inner=self.inner.remembering(room))
