"""The interface of a solver of the heat equation. No caller knows which method is behind it.

A *study* describes a device, and a *design* is one set of its numbers. A *port* is a heat source,
and its *rise* is its temperature above ambient. Z_ij(s) is the mean rise of port i per watt in port
j, and R_TH is Z(0). A solver is prepared once for a range of designs, its `Scope`, and for the
kinds of result in a `Request`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Inexact

from explorer.geometry import checks
from explorer.geometry.layout import Layout, build_layout
from explorer.geometry.values import Values
from explorer.geometry.varied import Varied
from explorer.geometry.walls import within_walls
from explorer.study.model import Study
from kernels.design import Design
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.response import ResponseGrid
from kernels.numerics.backend import Array, Scalar
from kernels.pipeline import Outcome
from kernels.steady.field import Points
from kernels.steady.temperature import SteadyState

# One entry for each design, then for each distinct layer stack, x layout and y layout in a batch.
PerStage = Float[np.ndarray, "4"]
EACH_DESIGN = np.array([1.0, 0.0, 0.0, 0.0])  # a cost of the first of those stages alone
SteadyAtPower = Callable[[Float[Array, " port"]], SteadyState]  # of the ports' power, W
Rises = list[Float[Array, "depth x y"]]  # K, on each of several tensor grids
# Z in K/W, and its error as a share of the largest R_ii. None: the solver is too coarse.
Impedances = tuple[Inexact[np.ndarray, "#design s port port"], float] | None


@dataclass(frozen=True)
class Request:
    """Which results a solver must give, and which shortcuts it may take."""

    dynamic: bool = True  # False: only the steady state
    frequencies: bool = True  # False: no frequency response
    curves: bool = True  # False: no step or frequency response, but still rise times and pulses
    matrices: bool = True  # False: the responses' product with the ports' power is enough
    resistances: bool = True  # False, without `dynamic`: the same for R_TH
    float32: bool = False  # for the last matrix product of the responses
    free_power: bool = False  # each port may get any power, and not only the study's pattern
    poles: bool = True  # False: a port model need hold only at steady state
    margin: float = 1.0  # start at the tolerance divided by this
    fitted_to: float = 1.0  # a tighter tolerance, for impedances that a network is fitted to
    for_search: bool = False  # the results only steer a search, whose end is solved again in full
    preview: bool = False  # a mesh may miss the tolerance by a few times, to answer at once
    caller_checks: bool = False  # the caller checks each design's error, so suiting most is enough
    linear: bool = False  # k stays at its ambient value; only a batch solver obeys this
    grid: ResponseGrid | None = None  # in place of the study's times and frequencies
    # s. The briefest heating whose rise must meet the tolerance, besides the study's pulses and its
    # last time. That rise may be a thousandth of the steady one.
    heating_time: float = np.inf
    memory: int = 0  # bytes of intermediate results that may be cached for later designs


class CheckedLayout(NamedTuple):
    """Some designs, and the geometric rules that each may break."""

    layout: Layout
    faults: list[checks.Fault]


@dataclass(frozen=True, eq=False)
class Scope:
    """The designs that a solver serves: a study, and a sample that includes their extremes."""

    study: Study
    sample: Layout  # along one leading axis
    valid: Bool[np.ndarray, " #sample"]  # which of those designs are geometrically possible
    walls: Float[np.ndarray, " 2"]  # m, the extents at which an unbounded stack is truncated

    @property
    def pulsed(self) -> bool:
        """Whether the power comes in pulses."""
        return self.sample.design.pulse is not None

    @property
    def varies_with_temperature(self) -> bool:
        """Whether some design has a k(T), or radiates."""
        laws = self.sample.design.laws
        return bool(laws.varies.any()) or laws.radiation is not None

    @property
    def nonlinear_in_time(self) -> bool:
        """Whether some design has a k(T) or a c(T), or radiates."""
        return self.varies_with_temperature or self.sample.design.storage is not None

    def lay_out_sample(self, index: int) -> Design:
        """Return one design of the sample, truncated at the walls."""
        return checks.one_design(within_walls(self.sample.design, self.walls), (index,))

    def lay_out(self, varied: Varied, rank: int = 0, xp: ModuleType = np) -> CheckedLayout:
        """Build designs with `rank` leading axes, truncated at the walls, and list their faults."""
        values = Values(self.study, varied, rank, xp)
        layout = build_layout(values, self.sample.counts)
        design = within_walls(layout.design, self.walls)
        return CheckedLayout(layout._replace(design=design), checks.find_faults(values, layout))


class NonlinearRises(NamedTuple):
    """The ports' transient rises, with k(T), c(T) and radiation."""

    rise: Float[Array, "instant port"]  # K
    peak_over_limit: Float[Array, " region"]  # T_max over the end of each k(T) law
    error: Scalar  # that the nonlinearity adds, as a share of the highest rise


class Cost(NamedTuple):
    """Estimates from which a sweep chooses its blocks of designs. Times are for two CPU cores."""

    memory: PerStage  # working bytes
    seconds: PerStage  # compiled by JAX
    numpy_seconds: PerStage  # on NumPy
    max_designs: int  # the most designs in one block that still suit a CPU's cache


class Traits(NamedTuple):
    """What a caller may assume of a solver, so that it need not know the method."""

    reproducible: bool  # a solver prepared for any one of its designs gives the same numbers
    seconds: float  # a typical time for one design with its dynamics, on two CPU cores
    noise: float  # relative; a smaller difference between neighbouring designs may be numerical
    smooth: bool = False  # even differences of 1e-9 are not, so that they give derivatives


class BatchSolver(Protocol):
    """Solves many designs of one scope at once. They lie along leading axes, which broadcast."""

    def cost(self) -> Cost:
        """Estimate the memory and the time that its designs take."""

    def for_batches(self, rank: int, compiled: bool, memory: int = 0) -> BatchSolver:
        """Return one for `rank` leading axes, on JAX if `compiled`, with `memory` cache bytes."""

    def evaluate(self, design: Design) -> Outcome:
        """Return the results of a batch of designs."""

    def covers(self, designs: Design) -> Bool[Array, "*#design"]:
        """Tell for which designs it is as accurate as a solver prepared for each alone."""


class Solver(Protocol):
    """Solves the designs of one scope, one at a time."""

    @property
    def grid(self) -> ResponseGrid | None:
        """The times and frequencies of its responses. None: the steady state only."""

    @property
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""

    @property
    def traits(self) -> Traits:
        """Its speed and its numerical noise."""

    @property
    def batch(self) -> BatchSolver | None:
        """The same method for many designs at once. None: designs have no work in common."""

    def evaluate(self, design: Design) -> Outcome:
        """Return the results of one design. It may raise an error that explains why it cannot."""

    def traced(self, varied: Varied, layout: Layout) -> Outcome:
        """Solve one design inside a JAX transformation. `layout` was built from `varied`."""

    def fields(self, design: Design, grids: Sequence[Points], time: Scalar | None) -> Rises:
        """Return the rise on each grid: steady, or that of the linear problem at a time."""

    def field_error(self, design: Design, grid: Points, time: Scalar | None) -> float:
        """Return the error of the linear rise on a grid, as a share of the highest anywhere.

        It is 0 where the error of the design's other results covers it.
        """

    def port_response(self, varied: Varied, design: Design) -> tuple[SteadyAtPower, PortModel]:
        """Return the steady state as a function of the ports' power, and a pole-residue model.

        `design` was built from `varied`. Both, and the power, may be JAX tracers.
        """

    def impedances(self, designs: Design, s: Inexact[np.ndarray, " s"], rate: float) -> Impedances:
        """Return Z for designs along one axis, accurate for |s| up to `rate`, in 1/s."""

    def covers(self, designs: Design) -> Bool[Array, "*#design"]:
        """Tell for which designs it is as accurate as a solver prepared for each alone."""
