"""The temperature on tensor grids of points."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from kernels.design import Design
from kernels.lateral.factors import LateralFactors, point_factors
from kernels.nonlinear import kirchhoff
from kernels.numerics.backend import Array, namespace
from kernels.plan import Plan, Scales
from kernels.stack.weights import steady_weights
from kernels.steady.temperature import jump_correction, superpose

Points = tuple[Float[Array, " depth"], Float[Array, " x"], Float[Array, " y"]]  # m


def on_grids(
    plan: Plan,
    scales: Scales,
    design: Design,
    factors: tuple[LateralFactors, LateralFactors],
    grids: Sequence[Points],
    passing: Float[Array, "depths heated gaussian"] | None = None,
) -> list[Float[Array, "depth x y"]]:
    """Return the rise in K on each grid. It is steady, unless `passing` holds other weights.

    With the weights of a finite time, the Kirchhoff transform is undone at each point, and the
    steady correction for the jumps of theta grows with the square of the linear rise. Heat is
    taken to spread as fast as it does at the ambient temperature, which errs on the hot side where
    k falls with T.
    """
    xp, (x, y), power = namespace(design, grids), factors, design.power
    depths, xs, ys = (xp.concatenate(part) for part in zip(*grids, strict=True))
    z = steady_weights(plan, scales, design.stack, design.levels, depths)
    across = point_factors(plan, plan.x, scales, design.x, x.mesh, xs[None])
    along = point_factors(plan, plan.y, scales, design.y, y.mesh, ys[None])
    correction = jump_correction(plan, scales, design.laws, z, x, y, power)

    fields, ends = [], np.cumsum([(0, 0, 0), *([len(part) for part in grid] for grid in grids)], 0)
    for start, stop in pairwise(ends):
        d, i, j = map(slice, start, stop)
        lateral = across.factor[0, i], along.factor[0, j], power
        final = superpose(plan, z.at_depths[d], *lateral)
        theta = final if passing is None else superpose(plan, passing[d], *lateral)
        if correction is not None:
            assert across.modes is not None and along.modes is not None
            added = across.modes[0, i] @ correction.amplitudes[d] @ along.modes[0, j].T
            if passing is not None:
                added = added * (theta / xp.maximum(final, 1e-300)).clip(0, 1) ** 2
            theta = theta + added
        if plan.nonlinear:
            laws = kirchhoff.select(design.laws, z.layer[d])
            theta = kirchhoff.to_rise(laws, theta.reshape(len(theta), -1)).reshape(theta.shape)
        fields.append(theta)
    return fields
