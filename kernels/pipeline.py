"""The one path from a layered design to its results, in stages that a sweep can reuse.

    stack_stage (layers, depths)       --+
    package_stage (those, and sizes)   --+
    lateral_stage (along x)            --+--> combine --> Outcome
    lateral_stage (along y)            --+

For pulses, `pulse_stage` and `combine_pulses` give the linear response. Each of these
takes `rank` leading design axes. An input of length 1 along an axis is shared by all designs on it,
and whatever depends only on shared inputs is computed once.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from jaxtyping import Float, Inexact

from kernels.design import ConductivityLaws, Design, Intervals, Levels, Pulse, Stack
from kernels.dynamics import layered_pulses, packaged, poles, response, step_response
from kernels.dynamics.port_model import PortModel, each_matrix, port_model_weights
from kernels.dynamics.pulses import Pulsed
from kernels.dynamics.response import Grid
from kernels.lateral.cosines import Basis
from kernels.lateral.factors import LateralFactors, cosine_means, lateral_factors, pair_factor
from kernels.numerics import loops
from kernels.numerics.backend import Array, Scalar, kernel, namespace
from kernels.package.impedance import Added, Means, couple
from kernels.package.matching import Laplace
from kernels.package.tiers import Extents, basis_of, tiers_of
from kernels.plan import Plan, Scales
from kernels.stack import gaussian_sum, weights
from kernels.steady import field, impedance, temperature
from kernels.steady.packaged import SteadyPackage


class StackWeights(NamedTuple):
    """The stack's share of the work."""

    steady: weights.SteadyWeights
    dynamic: response.DynamicWeights | None


class Step(NamedTuple):
    """The response to switching on the design's power, where that is not linear."""

    rise: Float[Array, "time port"]  # K
    error: Scalar  # that the nonlinearity adds, as a share of the highest rise


class Outcome(NamedTuple):
    """The results of one design, or of a grid of them."""

    steady: temperature.SteadyState
    response: response.Response | None
    pulsed: Pulsed | None = None
    step: Step | None = None
    mesh_error: Float[Array, "*batch"] | None = None  # of a mesh file, over the largest R_ii


@kernel(static=2)
def stack_stage(
    plan: Plan, rank: int, scales: Scales, grid: Grid | None, stack: Stack, levels: Levels
) -> StackWeights:
    """Fit the Gaussians' weights. Without a grid, only for the steady state."""

    def one(stack: Stack, levels: Levels) -> StackWeights:
        depths, _ = weights.sample_depths(plan, stack, levels)
        steady = weights.steady_weights(plan, scales, stack, levels, depths.ravel())
        dynamic = grid and response.dynamic_weights(plan, scales, stack, levels, grid)
        return StackWeights(steady, dynamic)

    return loops.over_designs(one, rank, stack, levels)


@kernel(static=3)
def package_stage(
    plan: Plan,
    rank: int,
    with_poles: bool,
    scales: Scales,
    grid: Grid | None,
    geometry: tuple[Stack, Levels, Extents],
    pulse: Pulse | None,
) -> packaged.PackageWeights:
    """Match the modes at every step. Without a grid, only for the steady state."""

    def one(own: tuple[Stack, Levels, Extents], pulse: Pulse | None) -> packaged.PackageWeights:
        return packaged.prepare(tiers_of(plan, scales, *own), grid, pulse, with_poles)

    return loops.over_designs(one, rank, geometry, pulse, in_turn=True)


def _basis(plan: Plan, axis: str) -> Basis | None:
    return basis_of(plan.package, "xy".index(axis)) if plan.package else None


@kernel(static=3)
def lateral_stage(
    plan: Plan, rank: int, axis: str, scales: Scales, intervals: Intervals
) -> LateralFactors:
    """Compute the factors along the axis "x" or "y"."""
    own = getattr(plan, axis)
    one = partial(lateral_factors, plan, own, scales, basis=_basis(plan, axis))
    return loops.over_designs(one, rank, intervals, in_turn=own.mesh > 0)


@kernel(static=2)
def combine(
    plan: Plan,
    rank: int,
    scales: Scales,
    factors: tuple[StackWeights, LateralFactors, LateralFactors],
    laws: ConductivityLaws,
    power: Float[Array, "*#batch port"],
    package: packaged.PackageWeights | None = None,
) -> Outcome:
    """Return Z_ij = sum_q w_q Fx_q Fy_q at every time and frequency, and the steady rises."""

    def one(
        z: StackWeights,
        x: LateralFactors,
        y: LateralFactors,
        laws: ConductivityLaws,
        power: Float[Array, "*#batch port"],
        package: packaged.PackageWeights | None,
    ) -> Outcome:
        at_rest = package.steady if package else None
        steady = temperature.steady_state(plan, scales, laws, z.steady, x, y, power, at_rest)
        if z.dynamic is None:
            return Outcome(steady, None)
        added = packaged.couple(plan, package, x, y) if package else None
        dynamic = response.respond(plan, scales, z.dynamic, x.pairs, y.pairs, power, added)
        return Outcome(steady, dynamic)

    batched = not (plan.package and plan.package.probed)
    return loops.over_designs(one, rank, *factors, laws, power, package, broadcasts=batched)


@kernel(static=2)
def pulse_stage(
    plan: Plan, rank: int, scales: Scales, stack: Stack, levels: Levels, pulse: Pulse
) -> layered_pulses.PulseWeights:
    """Fit the weights of the poles and of the pulsed field."""
    one = partial(layered_pulses.pulse_weights, plan, scales)
    return loops.over_designs(one, rank, stack, levels, pulse)


@kernel(static=2)
def combine_pulses(plan: Plan, rank: int, scales: Scales, *parts: object) -> Pulsed:
    """Find the settled pulses. `parts` are the other arguments of `layered_pulses.respond`."""
    return loops.over_designs(partial(layered_pulses.respond, plan), rank, *parts)


@kernel(static=1)
def port_model(
    plan: Plan,
    scales: Scales,
    stack: Stack,
    levels: Levels,
    factors: tuple[LateralFactors, LateralFactors],
    package: packaged.PackageWeights | None,
) -> PortModel:
    """Return one design's poles and resistance shares."""
    s = 1j * step_response.angular_frequencies(plan, scales.time)
    samples, (x, y) = weights.transfer(plan, scales, stack, levels, s), factors
    found = port_model_weights(plan, scales, stack, levels, samples)
    model = each_matrix(found, lambda own: impedance.matrices(plan, own, x.pairs, y.pairs))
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
    """Return one design's rise in K on each grid: steady, or linear after switching on."""
    passing = None
    if time is not None:
        s = 1j * step_response.angular_frequencies(plan, scales.time)
        depths = namespace(grids).concatenate([grid[0] for grid in grids])
        samples = weights.transfer_with_depths(plan, scales, design.stack, design.levels, s, depths)
        reached = poles.after_step(step_response.time_constants(plan, scales.time), time[None])
        step = step_response.read_out(plan, reached, samples[1])[0]
        mix = step_response.read_out_matrix(plan, reached)[0]
        passing = field.Passing(gaussian_sum.fit(plan, step), s, mix)
    return field.on_grids(plan, scales, design, factors, grids, passing)


class StackAt(NamedTuple):
    """The stack's share of Z at some real or complex s in the right half plane."""

    weights: impedance.Weights
    misfit: Float[Array, "*batch gaussian"]
    added: Added | None  # by a package: the real parts at each s, and then any imaginary ones
    unmatched: Added | None  # for the error estimate


@kernel(static=1)
def weights_at(
    plan: Plan, scales: Scales, geometry: tuple[Stack, Levels, Extents | None], s: Laplace
) -> StackAt:
    """Return the weights at some s. A flat stack has no extents."""
    stack, levels, extents = geometry
    samples = weights.transfer(plan, scales, stack, levels, s)
    samples = namespace(samples).moveaxis(samples, 0, 2)
    found, added, unmatched = gaussian_sum.fit(plan, samples), None, None
    if extents is not None:
        added, unmatched = packaged.at_laplace(tiers_of(plan, scales, stack, levels, extents), s)
    return StackAt(found, gaussian_sum.misfit(plan, samples, found), added, unmatched)


@kernel(static=2)
def pairs_along(
    plan: Plan, axis: str, scales: Scales, intervals: Intervals
) -> tuple[impedance.Pairs, Means | None]:
    """Return the pair factors along the axis "x" or "y", and the means of a die's cosines."""
    own, basis = getattr(plan, axis), _basis(plan, axis)
    return pair_factor(plan, own, scales, intervals), basis and cosine_means(own, basis, intervals)


@kernel(static=1)
def impedances(
    plan: Plan,
    stack: StackAt,
    x: tuple[impedance.Pairs, Means],
    y: tuple[impedance.Pairs, Means],
) -> tuple[Inexact[Array, "*batch s port port"], Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Return Z(s), and its errors in K/W from the Gaussians and from a package's modes."""
    z = impedance.matrices(plan, stack.weights, x[0], y[0])
    error = impedance.fit_error(stack.misfit, impedance.own_footprints(plan, x[0], y[0]))
    if stack.added is None or stack.unmatched is None:
        return z, error, 0 * error
    added, count = couple(plan, stack.added, x[1], y[1]).matrices(), z.shape[-3]
    if z.dtype.kind == "c":
        added = added[..., :count, :, :] + 1j * added[..., count:, :, :]
    return z + added, error, couple(plan, stack.unmatched, x[1], y[1]).largest()
