"""The spectral solver for layered designs, in stages whose results a sweep can reuse.

The thermal impedance between ports (heat sources) i and j is a double cosine series [Batty, III-A,
equation 23]. A fit of the layers' Green's function by Gaussians q in wavenumber separates it:

    Z_ij(s) = sum_q w_q(s) Fx_q(i, j) Fy_q(i, j) + b_i^T X(s) b_j,   K/W

The last term is the mode-matching correction of a package, whose layers step in size. Each factor
depends on only a part of the design, and has a stage of its own (docs/theory.md, "Flat stacks"):

    stack_stage:    w from the layers and depths     --+
    package_stage:  X from those and the sizes       --+
    lateral_stage:  Fx from the layout along x       --+--> combine --> Outcome
    lateral_stage:  Fy from the layout along y       --+

For pulsed power, `pulse_stage` and `assemble_pulses` give the linear periodic response. Each stage
takes `rank` leading axes, which index a grid of designs. An input of length 1 along an axis is
shared by all designs on it, and whatever depends only on shared inputs is computed once.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from jaxtyping import Float, Inexact

from kernels.design import ConductivityLaws, DepthIntervals, Design, Intervals, Pulse, Stack
from kernels.dynamics import layered_pulses, packaged, poles, response, step_response
from kernels.dynamics.port_model import PortModel, map_matrices, port_model_weights
from kernels.dynamics.pulses import PeriodicState
from kernels.dynamics.response import ResponseGrid
from kernels.lateral.cosines import CosineBasis
from kernels.lateral.factors import AxisLayout, LateralFactors, lateral_factors
from kernels.numerics import loops
from kernels.numerics.backend import Array, Scalar, kernel, namespace, on_jax
from kernels.package.impedance import Added, Means, couple
from kernels.package.tiers import Outlines, matched_basis, tiers_of
from kernels.plan import Plan, Scales
from kernels.stack import gaussian_sum, weights
from kernels.stack.weights import Laplace
from kernels.steady import field, impedance, temperature
from kernels.steady.packaged import SteadyPackage

Geometry = tuple[Stack, DepthIntervals, Outlines]


class StackWeights(NamedTuple):
    """The weights w_q, at steady state and for the responses in time and frequency."""

    steady: weights.SteadyWeights
    dynamic: response.DynamicWeights | None


class NonlinearStep(NamedTuple):
    """The nonlinear response to switching on the design's power."""

    rise: Float[Array, "time port"]  # K
    error: Scalar  # the estimate for the nonlinear part, relative to the highest rise


class Outcome(NamedTuple):
    """The results of one design, or of a grid of them."""

    steady: temperature.SteadyState
    response: response.Response | None
    pulsed: PeriodicState | None = None
    step: NonlinearStep | None = None
    mesh_error: Float[Array, "*batch"] | None = None  # of a mesh file, relative to max R_ii
    # The factor on all the power at which each port meets its temperature limit, if that was asked.
    power_scale: Float[Array, "*batch _port"] | None = None


@kernel(static=2)
def stack_stage(
    plan: Plan,
    rank: int,
    scales: Scales,
    grid: ResponseGrid | None,
    stack: Stack,
    levels: DepthIntervals,
) -> StackWeights:
    """Fit w_q at a `grid` of times and frequencies, or without one only at steady state."""

    def per_design(stack: Stack, levels: DepthIntervals) -> StackWeights:
        depths, _ = weights.sample_depths(plan, stack, levels)
        steady = weights.steady_weights(plan, scales, stack, levels, depths.ravel())
        dynamic = response.dynamic_weights(plan, scales, stack, levels, grid) if grid else None
        return StackWeights(steady, dynamic)

    return loops.over_designs(per_design, rank, stack, levels)


@kernel(static=3)
def package_stage(
    plan: Plan,
    rank: int,
    with_poles: bool,
    scales: Scales,
    grid: ResponseGrid | None,
    geometry: Geometry,
    pulse: Pulse | None,
) -> packaged.PackageWeights:
    """Match the modes at every step in size. Without a `grid`, only at steady state."""

    def per_design(geometry: Geometry, pulse: Pulse | None) -> packaged.PackageWeights:
        return packaged.prepare(tiers_of(plan, scales, *geometry), grid, pulse, with_poles)

    return loops.over_designs(per_design, rank, geometry, pulse, sequential=True)


def _die_basis(plan: Plan, axis: str) -> CosineBasis | None:
    return matched_basis(plan.package, "xy".index(axis)) if plan.package else None


@kernel(static=3)
def lateral_stage(
    plan: Plan, rank: int, axis: str, scales: Scales, intervals: Intervals
) -> LateralFactors:
    """Compute the factors along the axis "x" or "y"."""
    axis_plan = getattr(plan, axis)
    per_design = partial(lateral_factors, plan, axis_plan, scales, basis=_die_basis(plan, axis))
    return loops.over_designs(per_design, rank, intervals, sequential=axis_plan.mesh > 0)


@kernel(static=2)
def assemble_outcome(
    plan: Plan,
    rank: int,
    scales: Scales,
    factors: tuple[StackWeights, LateralFactors, LateralFactors],
    laws: ConductivityLaws,
    power: Float[Array, "*#batch port"],
    package: packaged.PackageWeights | None = None,
) -> Outcome:
    """Return Z_ij = sum_q w_q Fx_q Fy_q at every time and frequency, and the steady rises."""

    def per_design(
        z: StackWeights,
        x: LateralFactors,
        y: LateralFactors,
        laws: ConductivityLaws,
        power: Float[Array, "*#batch port"],
        package: packaged.PackageWeights | None,
    ) -> Outcome:
        matched = package.steady if package else None
        steady = temperature.steady_state(plan, scales, laws, z.steady, x, y, power, matched)
        if z.dynamic is None:
            return Outcome(steady, None)
        added = packaged.couple(plan, package, x, y) if package else None
        dynamic = response.linear_response(plan, scales, z.dynamic, x.pairs, y.pairs, power, added)
        return Outcome(steady, dynamic)

    arguments = *factors, laws, power, package
    if on_jax(arguments) or (plan.package and plan.package.probed):
        return loops.over_designs(per_design, rank, *arguments)
    return per_design(*arguments)  # NumPy broadcasts over the designs


@kernel(static=2)
def pulse_stage(
    plan: Plan, rank: int, scales: Scales, stack: Stack, levels: DepthIntervals, pulse: Pulse
) -> layered_pulses.PulseWeights:
    """Fit w_q for the poles' residues, and for the field at the end of a pulse."""
    per_design = partial(layered_pulses.pulse_weights, plan, scales)
    return loops.over_designs(per_design, rank, stack, levels, pulse)


@kernel(static=2)
def assemble_pulses(plan: Plan, rank: int, scales: Scales, *arguments: object) -> PeriodicState:
    """Return the periodic steady state. `arguments` go to `layered_pulses.periodic_response`."""
    return loops.over_designs(partial(layered_pulses.periodic_response, plan), rank, *arguments)


@kernel(static=1)
def port_model(
    plan: Plan,
    scales: Scales,
    stack: Stack,
    levels: DepthIntervals,
    factors: tuple[LateralFactors, LateralFactors],
    package: packaged.PackageWeights | None,
) -> PortModel:
    """Return one design's Z in pole-residue form, and each layer's part of its resistance."""
    s = 1j * step_response.angular_frequencies(plan, scales.time)
    samples, (x, y) = weights.transfer(plan, scales, stack, levels, s), factors
    fitted = port_model_weights(plan, scales, stack, levels, samples)
    model = map_matrices(fitted, lambda w: impedance.matrices(plan, w, x.pairs, y.pairs))
    return packaged.with_package(plan, model, package, factors, None) if package else model


@kernel(static=1)
def temperature_fields(
    plan: Plan,
    scales: Scales,
    design: Design,
    factors: tuple[LateralFactors, LateralFactors, SteadyPackage | None],
    grids: Sequence[field.Points],
    time: Scalar | None,
) -> list[Float[Array, "depth x y"]]:
    """Return one design's rise in K on each grid: steady, or linear at a `time` after a step."""
    transient = None
    if time is not None:
        s = 1j * step_response.angular_frequencies(plan, scales.time)
        depths = namespace(grids).concatenate([grid[0] for grid in grids])
        _, green = weights.transfer_with_depths(
            plan, scales, design.stack, design.levels, s, depths
        )
        unit_steps = poles.after_step(step_response.time_constants(plan, scales.time), time[None])
        step = step_response.read_out(plan, unit_steps, green)[0]
        inversion = step_response.read_out_matrix(plan, unit_steps)[0]
        transient = field.TransientWeights(gaussian_sum.fit(plan, step), s, inversion)
    return field.on_grids(plan, scales, design, factors, grids, transient)


class LaplaceWeights(NamedTuple):
    """The factors w_q and X of Z, at some real or complex s in the right half plane."""

    weights: impedance.Weights
    error_weights: Float[Array, "*batch gaussian"]  # take the place of w_q in its error estimate
    added: Added | None  # X: the real parts at each s, and then any imaginary ones
    added_error: Added | None  # take the place of X in its error estimate


@kernel(static=1)
def weights_at(
    plan: Plan, scales: Scales, geometry: tuple[Stack, DepthIntervals, Outlines | None], s: Laplace
) -> LaplaceWeights:
    """Return w_q and X at some s. A flat stack has no outlines."""
    stack, levels, outlines = geometry
    samples = weights.transfer(plan, scales, stack, levels, s)
    samples = namespace(samples).moveaxis(samples, 0, 2)
    fitted, added, error = gaussian_sum.fit(plan, samples), None, None
    if outlines is not None:
        added, error = packaged.at_laplace(tiers_of(plan, scales, stack, levels, outlines), s)
    return LaplaceWeights(fitted, gaussian_sum.misfit(plan, samples, fitted), added, error)


@kernel(static=2)
def pair_factors(
    plan: Plan, axis: str, scales: Scales, intervals: Intervals
) -> tuple[impedance.Pairs, Means | None]:
    """Return F along the axis "x" or "y", and for a package that axis's factor of b."""
    layout, basis = AxisLayout(plan, getattr(plan, axis), scales, intervals), _die_basis(plan, axis)
    return layout.pair_table(), layout.cosine_means(basis) if basis else None


@kernel(static=1)
def impedances(
    plan: Plan,
    stack: LaplaceWeights,
    x: tuple[impedance.Pairs, Means],
    y: tuple[impedance.Pairs, Means],
) -> tuple[Inexact[Array, "*batch s port port"], Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Return Z(s), and the error estimates of the Gaussian fit and of the mode matching, in K/W."""
    (fx, bx), (fy, by) = x, y
    z = impedance.matrices(plan, stack.weights, fx, fy)
    error = impedance.fit_error(stack.error_weights, impedance.self_products(plan, fx, fy))
    if stack.added is None or stack.added_error is None:
        return z, error, 0 * error
    added, count = couple(plan, stack.added, bx, by).matrices(), z.shape[-3]
    if z.dtype.kind == "c":
        added = added[..., :count, :, :] + 1j * added[..., count:, :, :]
    return z + added, error, couple(plan, stack.added_error, bx, by).largest()
