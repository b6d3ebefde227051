"""The temperature on a tensor grid of points, steady or some time after switching on."""

from collections.abc import Sequence
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.design import Design, Plan, Scales
from kernels.dynamics import step_response as relaxation
from kernels.lateral.factors import LayoutSide, sites
from kernels.nonlinear import kirchhoff
from kernels.stack import gaussian_sum as gaussians
from kernels.stack.weights import steady_side, transfer_with_depths
from kernels.steady.temperature import boundary_correction, superpose

Points = tuple[Array, Array, Array]  # depths, x and y of a tensor grid


def temperature_fields(
    plan: Plan,
    scales: Scales,
    design: Design,
    sides: tuple[LayoutSide, LayoutSide],
    grids: Sequence[Points],
    time: Array | None,
) -> list[Array]:
    """Return the rise (depth, x, y) in K on each grid.

    At a finite time the Kirchhoff transform is undone at each point, and the steady correction for
    the layers' mismatch grows with the square of the linear rise. Heat is taken to spread as fast
    as it does at the ambient temperature, which errs on the hot side where k falls with T.
    """
    (x, y), power = sides, design.power
    depths, xs, ys = (jnp.concatenate(part) for part in zip(*grids, strict=True))
    z = steady_side(plan, scales, design.stack, design.levels, depths)
    across = sites(plan, plan.x, scales, design.x, x.mesh, xs[None])
    along = sites(plan, plan.y, scales, design.y, y.mesh, ys[None])
    correction = boundary_correction(plan, scales, design.laws, z, x, y, power)
    weights = z.at_depths
    if time is not None:
        s = 1j * relaxation.angular_frequencies(plan, scales.time)
        samples = transfer_with_depths(plan, scales, design.stack, design.levels, s, depths)[1]
        weights = gaussians.fit(
            plan, relaxation.step_response(plan, scales.time, time[None], samples)[0]
        )

    fields, ends = [], np.cumsum([(0, 0, 0), *([len(part) for part in grid] for grid in grids)], 0)
    for start, stop in pairwise(ends):
        d, i, j = map(slice, start, stop)
        factors = across.factor[0, i], along.factor[0, j], power
        theta = superpose(plan, weights[d], *factors)
        if correction is not None:
            assert across.modes is not None and along.modes is not None
            added = jnp.einsum(
                "xm,dmn,yn->dxy", across.modes[0, i], correction.amplitudes[d], along.modes[0, j]
            )
            if time is not None:
                final = superpose(plan, z.at_depths[d], *factors)
                added = added * (theta / jnp.maximum(final, 1e-300)).clip(0, 1) ** 2
            theta = theta + added
        fields.append(
            kirchhoff.to_rise(design.laws, z.layer[d], theta) if plan.nonlinear else theta
        )
    return fields
