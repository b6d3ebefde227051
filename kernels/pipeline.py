"""The one path from a flat design to its results, in stages that a sweep can reuse.

    stack_stage (layers, depths)  --+
    lateral_stage (along x)       --+--> combine --> Outcome
    lateral_stage (along y)       --+

For pulses, and for steps with k(T), `transient_stage` and `combine_transient` follow. Each of these
takes `rank` leading design axes. An input of length 1 along an axis is shared by all designs on it,
and whatever depends only on shared inputs is computed once.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from jaxtyping import Float, Inexact

from kernels.design import ConductivityLaws, Design, Intervals, Levels, Pulse, Stack
from kernels.dynamics import response, step_response, transient
from kernels.dynamics.port_model import PortModel, each_matrix
from kernels.dynamics.response import Grid
from kernels.lateral.factors import LateralFactors, lateral_factors, pair_factor
from kernels.numerics import loops
from kernels.numerics.backend import Array, Scalar, kernel, namespace
from kernels.plan import Plan, Scales
from kernels.stack import gaussian_sum, weights
from kernels.steady import field, impedance, temperature


class StackWeights(NamedTuple):
    """The stack's share of the work."""

    steady: weights.SteadyWeights
    dynamic: response.DynamicWeights | None


class Outcome(NamedTuple):
    """The results of one design, or of a grid of them."""

    steady: temperature.SteadyState
    response: response.Response | None
    transient: transient.Transient | None = None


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
def lateral_stage(
    plan: Plan, rank: int, axis: str, scales: Scales, intervals: Intervals
) -> LateralFactors:
    """Compute the factors along the axis "x" or "y"."""
    own = getattr(plan, axis)
    one = partial(lateral_factors, plan, own, scales)
    return loops.over_designs(one, rank, intervals, in_turn=own.mesh > 0)


@kernel(static=2)
def combine(
    plan: Plan,
    rank: int,
    scales: Scales,
    factors: tuple[StackWeights, LateralFactors, LateralFactors],
    laws: ConductivityLaws,
    power: Float[Array, "*#batch port"],
) -> Outcome:
    """Return Z_ij = sum_q w_q Fx_q Fy_q at every time and frequency, and the steady rises."""

    def one(
        z: StackWeights,
        x: LateralFactors,
        y: LateralFactors,
        laws: ConductivityLaws,
        power: Float[Array, "*#batch port"],
    ) -> Outcome:
        steady = temperature.steady_state(plan, scales, laws, z.steady, x, y, power)
        return Outcome(
            steady, z.dynamic and response.respond(plan, scales, z.dynamic, x.pairs, y.pairs, power)
        )

    return loops.over_designs(one, rank, *factors, laws, power, broadcasts=True)


@kernel(static=2)
def transient_stage(
    plan: Plan, rank: int, scales: Scales, stack: Stack, levels: Levels, pulse: Pulse | None
) -> transient.TransientWeights:
    """Fit the weights of the poles and of the pulsed field."""
    one = partial(transient.transient_weights, plan, scales)
    return loops.over_designs(one, rank, stack, levels, pulse)


@kernel(static=2)
def combine_transient(
    plan: Plan, rank: int, scales: Scales, times: Float[Array, " time"], *parts: object
) -> transient.Transient:
    """Find the step and pulse responses. `parts` are the other arguments of `transient.respond`."""
    return loops.over_designs(partial(transient.respond, plan, scales, times=times), rank, *parts)


@kernel(static=1)
def port_model(
    plan: Plan,
    scales: Scales,
    stack: Stack,
    levels: Levels,
    fx: impedance.Pairs,
    fy: impedance.Pairs,
) -> PortModel:
    """Return one design's poles and resistance shares."""
    found = transient.transient_weights(plan, scales, stack, levels, None).model
    return each_matrix(found, lambda own: impedance.matrices(plan, own, fx, fy))


@kernel(static=1)
def temperature_fields(
    plan: Plan,
    scales: Scales,
    design: Design,
    factors: tuple[LateralFactors, LateralFactors],
    grids: Sequence[field.Points],
    time: Scalar | None,
) -> list[Float[Array, "depth x y"]]:
    """Return one design's rise in K on each grid, steady or some time after switching on."""
    passing = None
    if time is not None:
        s = 1j * step_response.angular_frequencies(plan, scales.time)
        depths = namespace(grids).concatenate([grid[0] for grid in grids])
        samples = weights.transfer_with_depths(plan, scales, design.stack, design.levels, s, depths)
        step = step_response.at_times(plan, scales.time, time[None], samples[1])
        passing = gaussian_sum.fit(plan, step[0])
    return field.on_grids(plan, scales, design, factors, grids, passing)


@kernel(static=1)
def weights_at(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, s: Inexact[Array, " s"]
) -> tuple[Inexact[Array, "heated heated s gaussian"], Float[Array, " gaussian"]]:
    """Return the weights at real or complex s in the right half plane, and the misfit."""
    samples = weights.transfer(plan, scales, stack, levels, s)
    samples = namespace(samples).moveaxis(samples, 0, 2)
    found = gaussian_sum.fit(plan, samples)
    return found, gaussian_sum.misfit(plan, samples, found)


@kernel(static=2)
def pairs_along(
    plan: Plan, axis: str, scales: Scales, intervals: Intervals
) -> Float[Array, "entry gaussian"]:
    """Return the pair factors along the axis "x" or "y"."""
    return pair_factor(plan, getattr(plan, axis), scales, intervals)


@kernel(static=1)
def impedances(
    plan: Plan,
    fitted: tuple[impedance.Weights, Float[Array, "*#batch gaussian"]],
    fx: impedance.Pairs,
    fy: impedance.Pairs,
) -> tuple[Inexact[Array, "*batch s port port"], Float[Array, "*batch"]]:
    """Return Z(s) and its error in K/W, from what `weights_at` and `pairs_along` give."""
    error = impedance.fit_error(fitted[1], impedance.own_footprints(plan, fx, fy))
    return impedance.matrices(plan, fitted[0], fx, fy), error
