"""The spectral solver, for flat stacks and for packages whose layers differ in size.

It solves the heat equation by separation of variables: a cosine series in x and y, and a transfer
function G(kappa^2, s) of the layers in depth [Batty], [Multilayer]. G is approximated by a sum of
Gaussians in the wavenumber kappa [Beylkin 2005], so that the double series factors:

    Z_ij(s) = sum_q w_q(s) Fx_ij(sigma_q) Fy_ij(sigma_q),   K/W

Z_ij is the mean temperature rise of the heat source (*port*) i per watt in port j. The weights w
depend only on the layers, and the 1-D heat kernels Fx and Fy only on the layout along one axis.
Each is a *stage* of `kernels.pipeline`, which this class runs once for each distinct input. A
package adds a mode-matching stage. Source: docs/theory.md, "Flat stacks" and "Packages".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Inexact

from explorer.errors import SolveError
from explorer.geometry import checks
from explorer.geometry.layout import Layout, build_layout
from explorer.geometry.values import Values
from explorer.geometry.varied import Varied
from explorer.geometry.walls import within_walls
from explorer.solve import differences, programs
from explorer.solve.protocol import Cost, Impedances, Rises, Scope, SteadyAtPower, Traits
from explorer.solve.spectral import coverage, planning
from explorer.solve.spectral.cost import estimate_cost, matching_matrix_size
from explorer.solve.spectral.memo import Memo
from explorer.solve.spectral.package_plan import applies_to, layer_outlines, with_finite_layers
from kernels import pipeline
from kernels.design import Design
from kernels.dynamics.packaged import PackageWeights
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.response import ResponseGrid
from kernels.lateral.factors import LateralFactors
from kernels.numerics import backend, loops, trees
from kernels.numerics.backend import Array, Kernel, Scalar, nan_unless
from kernels.pipeline import Outcome
from kernels.plan import Plan, Scales
from kernels.steady.field import Points
from kernels.steady.temperature import SteadyState

T = TypeVar("T")
Arguments = tuple[object, ...]

_FLAT_SECONDS, _PACKAGE_SECONDS = 0.05, 0.3  # roughly, for a design of a few fingers on two cores
# Both by judgement, and for `impedances` alone.
_IMPEDANCE_CACHE_BYTES = 2**27  # for each stage; a macromodel asks for the same factors repeatedly
_BATCH_FLOATS = 2**21  # so that one batch of products stays near the CPU's cache
_EMPTY_GRID = ResponseGrid(np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class SpectralSolver:
    """Both a `Solver` and a `BatchSolver`, on one fixed discretisation."""

    scope: Scope
    plan: Plan  # array sizes and index maps
    scales: Scales  # where the logarithmic grids lie
    grid: ResponseGrid | None  # the times and frequencies of the responses
    tolerance: float  # of the Gaussian sum
    linear: bool  # every property is taken at the ambient temperature
    rank: int = 0  # the number of leading axes of a batch of designs
    compiled: bool = False  # on JAX, or else on NumPy
    memo: Memo = field(default_factory=lambda: Memo(0))

    @property
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""
        return float(self.scales.time)

    @property
    def traits(self) -> Traits:
        """Results are smooth in the design. Only a k(T) mesh or a package ties them to a plan."""
        seconds = _PACKAGE_SECONDS if self.plan.package else _FLAT_SECONDS
        return Traits(not (self.plan.faces or self.plan.package), seconds, noise=0.0, smooth=True)

    @property
    def batch(self) -> SpectralSolver:
        """This solver itself, since every stage broadcasts."""
        return self

    def _run(self, stage: Kernel[..., T], static: Arguments, *arguments: object) -> T:
        static, arguments = (self.plan, *static), (self.scales, *arguments)
        return programs.run(stage, static, *arguments, compiled=self.compiled)

    def _run_cached(
        self, stage: Kernel[..., T], static: Arguments, grid: Arguments, *inputs: object
    ) -> T:
        """Run a stage on the `inputs` that it needs of a design, which other designs may share.

        `grid` holds the stage's grid argument, if it has one. A compiled solver memoises whole
        batches, and one on NumPy memoises each design.
        """
        batched = self.compiled or backend.is_traced(inputs)
        rank, compiled = self.rank if batched else 0, self.compiled
        if compiled and stage is pipeline.package_stage:  # all LAPACK: XLA gains nothing on a CPU
            compiled = programs.chosen_backend() == "jax" or programs.has_accelerator()
        all_static = self.plan, rank, *static
        run = partial(programs.run, stage, all_static, self.scales, *grid, compiled=compiled)
        memoised = partial(self.memo, (stage, rank, static, any(grid)), run)
        if batched:
            return memoised(*inputs)
        return loops.over_designs(memoised, self.rank, *backend.to_numpy(inputs))

    def stack_weights(self, design: Design) -> pipeline.StackWeights:
        """Return the weights w."""
        return self._run_cached(pipeline.stack_stage, (), (self.grid,), design.stack, design.levels)

    def lateral_factors(self, design: Design) -> tuple[LateralFactors, LateralFactors]:
        """Return Fx and Fy."""
        run = partial(self._run_cached, pipeline.lateral_stage)
        return run(("x",), (), design.x), run(("y",), (), design.y)

    def _package_weights(
        self, design: Design, grid: ResponseGrid | None, with_poles: bool
    ) -> PackageWeights | None:
        """Return the mode-matching correction, if there is a package."""
        if self.plan.package is None:
            return None
        geometry = design.stack, design.levels, layer_outlines(design)
        pulse = design.pulse if with_poles else None
        return self._run_cached(pipeline.package_stage, (with_poles,), (grid,), geometry, pulse)

    def _nan_if_invalid(self, design: Design, steady: SteadyState) -> SteadyState:
        """Turn the peaks and the error into NaN where sized layers do not suit the plan."""
        if design.structure is None:
            return steady
        valid = applies_to(self.plan.package, design)
        peak, error = nan_unless(steady.peak, valid[..., None]), nan_unless(steady.error, valid)
        return steady._replace(peak=peak, error=error)

    def evaluate(self, design: Design) -> Outcome:
        """Run every stage. The response to pulses is that of the linear problem."""
        design, rank = with_finite_layers(design), (self.rank,)
        z, (x, y) = self.stack_weights(design), self.lateral_factors(design)
        package = self._package_weights(design, self.grid, self.scope.pulsed)
        outcome = self._run(
            pipeline.assemble_outcome, rank, (z, x, y), design.laws, design.power, package
        )
        steady, response = self._nan_if_invalid(design, outcome.steady), outcome.response
        if design.structure is not None and response is not None:
            error = backend.namespace(steady).maximum(response.error, steady.error)
            response = response._replace(error=error)
        if self.grid is None or design.pulse is None:
            return Outcome(steady, response)
        pulse_inputs = design.stack, design.levels, design.pulse
        factors = self._run_cached(pipeline.pulse_stage, (), (), *pulse_inputs), x, y
        arguments = factors, design.laws, (design.power, design.pulse), package
        return Outcome(steady, response, self._run(pipeline.assemble_pulses, rank, *arguments))

    def traced(self, varied: Varied, layout: Layout) -> Outcome:
        """Take differences if that is quicker, and else trace the stages that a tracer reaches."""

        def exact(varied: Varied) -> Outcome:
            xp = backend.namespace(varied)
            return self.evaluate(self._fixing(varied, self.scope.lay_out(varied, xp=xp)[0].design))

        outcome = differences.traced(self.scope, self, varied, exact)
        return outcome or self.evaluate(self._fixing(varied, layout.design))

    def _fixing(self, varied: Varied, design: Design) -> Design:
        """Put back on NumPy each part of a design that no traced value reaches.

        Under jit, even constants are tracers, and the package's stage would be compiled for them.
        Two designs that differ in the traced values show those parts: they keep a length of 1.
        """
        if not backend.is_traced(design):
            return design
        two = {p: np.ones(2) if backend.is_traced(v) else np.array([v]) for p, v in varied.items()}
        with np.errstate(all="ignore"):
            both = build_layout(Values(self.scope.study, two, 1), self.scope.sample.counts).design
        parts = within_walls(both, self.scope.walls)._asdict().items()
        fixed = {k: part for k, part in parts if all(len(a) == 1 for a in trees.leaves(part))}
        return design._replace(**trees.map_leaves(lambda leaf: leaf[0], fixed))

    def fields(self, design: Design, grids: Sequence[Points], time: Scalar | None) -> Rises:
        """Return the rise on each grid: steady, or linear at a time."""
        design = with_finite_layers(design)
        # The same arguments as in `evaluate`, so that the memo has the result.
        package = self._package_weights(design, self.grid, self.scope.pulsed)
        factors = *self.lateral_factors(design), package.steady if package else None
        return self._run(pipeline.temperature_fields, (), design, factors, grids, time)

    def field_error(self, design: Design, grid: Points, time: Scalar | None) -> float:
        """Return 0, since the error estimate of the Gaussian sum holds at every point."""
        return 0.0

    def port_response(self, varied: Varied, design: Design) -> tuple[SteadyAtPower, PortModel]:
        """Return the steady state as a function of the ports' power, and a pole-residue model."""
        design = with_finite_layers(design)
        z, (x, y) = self.stack_weights(design), self.lateral_factors(design)
        package = self._package_weights(design._replace(pulse=None), self.grid or _EMPTY_GRID, True)
        model = self._run(pipeline.port_model, (), design.stack, design.levels, (x, y), package)
        combine = partial(self._run, pipeline.assemble_outcome, (0,), (z, x, y), design.laws)
        return lambda power: self._nan_if_invalid(design, combine(power, package).steady), model

    @cached_property
    def _impedance_memo(self) -> Memo:
        return Memo(_IMPEDANCE_CACHE_BYTES)

    def impedances(self, designs: Design, s: Inexact[np.ndarray, " s"], rate: float) -> Impedances:
        """Return Z at any s, computing each distinct stack and layout factor only once."""
        designs, plan = with_finite_layers(designs), self.plan
        if designs.structure is not None and not applies_to(plan.package, designs).all():
            return None

        def run(stage: Kernel[..., T], static: Arguments, *inputs: object) -> T:
            return self._impedance_memo((stage, static), partial(self._run, stage, static), *inputs)

        def factors(n: int) -> Arguments:
            design = checks.one_design(designs, (n,))
            lateral = (run(pipeline.pair_factors, (axis,), getattr(design, axis)) for axis in "xy")
            geometry = design.stack, design.levels, layer_outlines(design) if plan.package else None
            return run(pipeline.weights_at, (), geometry, s), *lateral

        floats = plan.ports**2 * (len(s) + plan.gaussians) + 2 * len(s) * matching_matrix_size(plan)
        count, batch = max(map(len, trees.leaves(designs))), max(1, _BATCH_FLOATS // floats)
        batches = [
            programs.run(pipeline.impedances, (plan,), *loops.map_rows(factors, indices))
            for indices in np.split(np.arange(count), range(batch, count, batch))
        ]
        z, *errors = map(np.concatenate, zip(*batches, strict=True))
        if not np.isfinite(z).all():
            raise SolveError("The kernel overflowed for this design. Check its dimensions.")
        if s[0] != 0:  # the errors are measured against R_TH = Z(0)
            return z, self.tolerance
        fit_error, matching_error = (float((e / z[:, 0].real.max((1, 2))).max()) for e in errors)
        if fit_error > self.tolerance or matching_error > self.scope.study.tolerance:
            return None
        return z, self.tolerance + matching_error

    def cost(self) -> Cost:
        """Estimate a design's memory and time. Raises InputError past the memory limit."""
        curves = 0 if self.grid is None else len(self.grid.times) + 2 * len(self.grid.frequencies)
        pulsed = self.grid is not None and self.scope.pulsed
        return estimate_cost(self.plan, len(self.scope.study.layers), curves, pulsed)

    def for_batches(self, rank: int, compiled: bool, memory: int = 0) -> SpectralSolver:
        """Return a solver for `rank` leading axes. Each stage may cache `memory` bytes."""
        return replace(self, rank=rank, compiled=compiled, memo=Memo(memory))

    @cached_property
    def _row_of_port(self) -> tuple[int, ...]:
        power = self.scope.sample.in_parts().design.power
        return planning.group_rows(self.plan.y, self.plan.z, power)[1]

    def covers(self, designs: Design) -> Bool[Array, "*#design"]:
        """Tell which designs meet the assumptions that the plan drew from its sample."""
        walls_hold = "die.size" in self.scope.study.values or coverage.walls_are_far(designs)
        designs = with_finite_layers(self.scope.sample._replace(design=designs).in_parts().design)
        designs = linearised(designs) if self.linear else designs
        with np.errstate(all="ignore"):  # an impossible design has no meaningful scales
            plan_holds = coverage.covers(self.plan, self.scales, designs, self._row_of_port)
        return np.asarray(walls_hold & plan_holds)


def linearised(design: Design) -> Design:
    """Freeze every conductivity, heat capacity and heat transfer coefficient at ambient."""
    laws = design.laws
    zeros = {key: 0 * getattr(laws, key) for key in ("exponent", "tabulated", "knots", "values")}
    return design._replace(laws=laws._replace(**zeros, radiation=None), storage=None)
