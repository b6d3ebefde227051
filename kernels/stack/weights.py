"""What depends on the layers and depths alone: G(k^2, s), and the weights of its Gaussians."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from kernels.design import Levels, Stack
from kernels.numerics import chebyshev
from kernels.numerics.backend import Array, namespace
from kernels.plan import Plan, Scales
from kernels.stack import gaussian_sum, transfer_matrix


class JumpResponses(NamedTuple):
    """What the k(T) correction needs. A *side* lies just above or below one of `plan.faces`."""

    weights: Float[Array, "*batch side heated gaussian"]  # of the sources' field, K m^2/W
    at_sides: Float[Array, "*batch side face k"]  # the response to a unit jump at each face
    at_depths: Float[Array, "*batch depth face k"]


class SteadyWeights(NamedTuple):
    """The Gaussians' weights at s = 0, for a unit flux in each heated level, K m^2/W."""

    means: Float[Array, "*batch level heated gaussian"]  # averaged over each level
    at_depths: Float[Array, "*batch depth heated gaussian"]  # at further depths
    misfit: Float[Array, "*batch gaussian"]  # for the error estimate
    layer: Int[Array, "*batch depth"]  # in which each further depth lies
    averaging: Float[Array, "*batch level sample"]  # for the depths that `sample_depths` gives
    jumps: JumpResponses | None


def distinct_levels(plan: Plan, levels: Levels, count: int | None = None) -> Levels:
    """Keep one box of each level, or of the first `count` levels."""
    boxes = np.array(plan.z.boxes[:count])
    return Levels(levels.depth[boxes], levels.height[boxes])


def sample_depths(
    plan: Plan, stack: Stack, levels: Levels
) -> tuple[Float[Array, "level sample"], Float[Array, "level sample"]]:
    """Return depths inside each level, and their averaging weights."""
    cuts = stack.thickness.cumsum()[np.array(plan.z.cuts, int)]
    return chebyshev.on_panels(*distinct_levels(plan, levels), cuts, plan.z.nodes, plan.z.stretch)


def steady_weights(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, depths: Float[Array, " depth"]
) -> SteadyWeights:
    """Fit the steady response at each level, and at `depths`."""
    slices = transfer_matrix.cut_stack(stack, distinct_levels(plan, levels), depths)
    k2, s = gaussian_sum.wavenumbers(plan, scales.length) ** 2, np.zeros(1)
    profile = transfer_matrix.heat_levels(stack, slices, plan.z.heated, k2, s)
    jumps = None
    if plan.faces:
        jump = np.eye(len(stack.thickness) + 1)[list(plan.faces)]
        no_heat = np.zeros((len(jump), len(slices.layer)))
        stepped = transfer_matrix.respond(stack, slices, k2, s, no_heat, jump)
        jumps = JumpResponses(
            gaussian_sum.fit(plan, transfer_matrix.face_sides(slices, profile, plan.faces)),
            transfer_matrix.face_sides(slices, stepped, plan.faces),
            stepped.top[slices.at_depth],
        )
    means = transfer_matrix.level_means(slices, profile)
    weights = gaussian_sum.fit(plan, means)
    return SteadyWeights(
        means=weights,
        misfit=gaussian_sum.misfit(plan, means, weights),
        at_depths=gaussian_sum.fit(plan, profile.top[slices.at_depth]),
        layer=slices.layer[slices.at_depth],
        averaging=sample_depths(plan, stack, levels)[1],
        jumps=jumps,
    )


def transfer_with_depths(
    plan: Plan,
    scales: Scales,
    stack: Stack,
    levels: Levels,
    s: Inexact[Array, " s"],
    depths: Float[Array, " depth"],
) -> tuple[Inexact[Array, "s heated heated k"], Inexact[Array, "s depth heated k"]]:
    """Return G between the heated levels, and from them to some depths, K m^2/W."""
    xp, heated = namespace(stack, s), plan.z.heated
    slices = transfer_matrix.cut_stack(stack, distinct_levels(plan, levels, heated), depths)
    k = gaussian_sum.wavenumbers(plan, scales.length)
    profile = transfer_matrix.heat_levels(stack, slices, heated, k[None, :] ** 2, s[:, None])
    means, points = transfer_matrix.level_means(slices, profile), profile.top[slices.at_depth]
    return xp.moveaxis(means, 2, 0), xp.moveaxis(points, 2, 0)


def transfer(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, s: Inexact[Array, " s"]
) -> Inexact[Array, "s heated heated k"]:
    """Return G between the heated levels, K m^2/W."""
    if plan.surface and s.dtype.kind == "c":
        k = gaussian_sum.wavenumbers(plan, scales.length)
        return transfer_matrix.at_surface(stack, k[None, :] ** 2, s[:, None])[:, None, None]
    return transfer_with_depths(plan, scales, stack, levels, s, np.zeros(0))[0]
