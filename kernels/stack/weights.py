"""Everything that depends on the layers and depths alone: the weights of the Gaussians."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.design import Levels, Plan, Scales, Stack
from kernels.dynamics import rise_time as settling
from kernels.dynamics import step_response as relaxation
from kernels.stack import gaussian_sum as gaussians
from kernels.stack import transfer_matrix as ladder
from kernels.steady.peaks import sample_intervals


class Boundaries(NamedTuple):
    """What the k(T) correction needs at the boundaries in `plan.faces`."""

    weights: Array  # (2, face, heated level, gaussian) of the sources' field on both sides
    step_at_faces: Array  # (2, face, face, k) response on both sides to a unit step at each face
    step_at_depths: Array  # (depth, face, k)


class SteadySide(NamedTuple):
    """Steady weights, each ending in (heated level, gaussian), in K m^2/W."""

    means: Array  # (level, ...) averaged over each level
    at_depths: Array  # (depth, ...) at further depths
    misfit: Array  # (gaussian,) for the error estimate
    layer: Array  # (depth,) in which each further depth lies
    averaging: Array  # (level, sample) weights of the depths that `sample_depths` gives
    boundaries: Boundaries | None


class DynamicSide(NamedTuple):
    """Weights of the responses between heated levels."""

    step: Array  # (level, level, time, gaussian)
    harmonic: Array  # (level, level, 2 * frequency, gaussian), real parts first
    curves: Array  # (level, row, gaussian) of the self terms, laid out for `settling`
    misfit: Array  # (gaussian,) for the error estimate


def distinct_levels(plan: Plan, levels: Levels, count: int | None = None) -> Levels:
    """Keep one box of each level, or of the first `count` levels."""
    boxes = np.array(plan.z.boxes[:count])
    return Levels(levels.depth[boxes], levels.height[boxes])


def sample_depths(plan: Plan, stack: Stack, levels: Levels) -> tuple[Array, Array]:
    """Return depths inside each level and their averaging weights, (level, depth)."""
    return sample_intervals(plan.z, *distinct_levels(plan, levels), jnp.cumsum(stack.thickness))


def steady_side(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, depths: Array
) -> SteadySide:
    """Fit the steady response at each level, and at `depths` (depth,)."""
    slices = ladder.cut_stack(stack, distinct_levels(plan, levels), depths)
    k = gaussians.wavenumbers(plan, scales.length)
    profile = ladder.heat_levels(stack, slices, plan.z.heated, k**2, jnp.zeros(1))
    boundaries = None
    if plan.faces:
        jump = jnp.asarray(np.eye(len(stack.thickness) + 1)[list(plan.faces)])
        no_heat = jnp.zeros((len(jump), len(slices.layer)))
        stepped = ladder.respond(stack, slices, k**2, jnp.zeros(1), no_heat, jump)
        boundaries = Boundaries(
            gaussians.fit(plan, ladder.face_sides(slices, profile, plan.faces)),
            ladder.face_sides(slices, stepped, plan.faces),
            stepped.top[slices.at_depth],
        )
    means = ladder.level_means(slices, profile)
    weights = gaussians.fit(plan, means)
    return SteadySide(
        means=weights,
        misfit=gaussians.misfit(plan, means, weights),
        at_depths=gaussians.fit(plan, profile.top[slices.at_depth]),
        layer=slices.layer[slices.at_depth],
        averaging=sample_depths(plan, stack, levels)[1],
        boundaries=boundaries,
    )


def transfer_with_depths(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, s: Array, depths: Array
) -> tuple[Array, Array]:
    """Return G (s, level, level, k) between the heated levels, and from them to some depths."""
    slices = ladder.cut_stack(stack, distinct_levels(plan, levels, plan.z.heated), depths)
    k = gaussians.wavenumbers(plan, scales.length)
    profile = ladder.heat_levels(stack, slices, plan.z.heated, k[None, :] ** 2, s[:, None])
    means, points = ladder.level_means(slices, profile), profile.top[slices.at_depth]
    return jnp.moveaxis(means, 2, 0), jnp.moveaxis(points, 2, 0)


def transfer(plan: Plan, scales: Scales, stack: Stack, levels: Levels, s: Array) -> Array:
    """Return G (s, level, level, k) between the heated levels, K m^2/W."""
    if plan.surface and jnp.iscomplexobj(s):
        k = gaussians.wavenumbers(plan, scales.length)
        return ladder.at_surface(stack, k[None, :] ** 2, s[:, None])[:, None, None]
    return transfer_with_depths(plan, scales, stack, levels, s, jnp.zeros(0))[0]


def dynamic_side(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, times: Array, frequencies: Array
) -> DynamicSide:
    """Fit the step response at `times` and the impedance at `frequencies`."""
    omega = relaxation.angular_frequencies(plan, scales.time)
    s = 1j * jnp.concatenate([omega, 2 * jnp.pi * frequencies])
    samples, harmonic = jnp.split(transfer(plan, scales, stack, levels, s), [len(omega)])
    all_times = jnp.concatenate([times, settling.times(plan, scales.time)])
    steps = relaxation.step_response(plan, scales.time, all_times, samples)
    rows = jnp.concatenate([harmonic.real, harmonic.imag, steps, samples.real, samples.imag])
    rows = jnp.moveaxis(rows, 0, 2)
    weights = gaussians.fit(plan, rows)
    split = 2 * len(frequencies), 2 * len(frequencies) + len(times)
    own = np.arange(plan.z.heated)
    return DynamicSide(
        step=weights[:, :, split[0] : split[1]],
        harmonic=weights[:, :, : split[0]],
        curves=weights[own, own, split[1] :],
        misfit=gaussians.misfit(plan, rows, weights),
    )
