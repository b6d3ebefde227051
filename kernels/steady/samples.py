"""Sample a field inside every box, and find each port's maximum."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from kernels import parts
from kernels.lateral.factors import LateralFactors
from kernels.numerics import loops
from kernels.numerics.backend import Array, namespace
from kernels.plan import Plan
from kernels.steady import peaks

Power = Float[Array, "*#batch port"]
Samples = Float[Array, "*batch box depth x y"]


def superpose(
    plan: Plan,
    weights: Float[Array, "*#batch depth heated gaussian"],
    fx: Float[Array, "*#batch x gaussian row"],
    fy: Float[Array, "*#batch y gaussian row"],
    power: Power,
) -> Float[Array, "*batch depth x y"]:
    """Return the sources' linear field on a tensor grid.

    theta(z, x, y) = sum_row P_row sum_q w_q(z, level of row) Fx_q,row(x) Fy_q,row(y),   K
    """
    rows, power = np.array(plan.row_ports), parts.split_power(plan.parts, power)
    per_row = weights[..., np.array(plan.z.of_box)[rows], :] * power[..., rows][..., None, :, None]
    scaled = per_row.swapaxes(-1, -2)[..., None, :, :] * fy[..., None, :, :, :]
    across, along = (own.reshape(*own.shape[:-2], -1) for own in (fx[..., None, :, :, :], scaled))
    return across @ along.swapaxes(-1, -2)


def sample_boxes(
    plan: Plan,
    weights: Float[Array, "*#batch level*sample heated gaussian"],
    x: LateralFactors,
    y: LateralFactors,
    power: Power,
) -> Samples:
    """Return the linear field inside each box, from weights at the levels' sample depths."""
    xp, fx, fy = namespace(weights, x, y), x.samples.factor, y.samples.factor
    levels = weights.reshape(*weights.shape[:-3], len(plan.z.boxes), -1, *weights.shape[-2:])
    places = [xp.asarray(axis.of_box) for axis in (plan.z, plan.x, plan.y)]
    work = (levels.shape[-3] + 1) * max(int(np.prod(own.shape[-3:])) for own in (fx, fy))

    def inside(own: list[Int[Array, " box"]]) -> Samples:
        z, across, along = (a[..., n, :, :, :] for a, n in zip((levels, fx, fy), own, strict=True))
        return superpose(plan, z, across, along, power[..., None, :])

    return loops.in_batches(inside, places, work, -4)


def port_peaks(plan: Plan, samples: Samples) -> Float[Array, "*batch port"]:
    """Return the maximum of each port's samples. A probe holds no heat, and so no peak."""
    nodes = plan.z.nodes, plan.x.nodes, plan.y.nodes
    return parts.merge_peaks(plan.parts, peaks.maximum(samples[..., : plan.ports, :, :, :], nodes))


def sample_modes(
    plan: Plan,
    amplitudes: Float[Array, "*batch level*sample m n"],
    x: Float[Array, "*#batch column x m"],
    y: Float[Array, "*#batch row y n"],
) -> Samples:
    """Evaluate separable modes inside each box, from their values in each interval."""
    level, column, row = (np.array(axis.of_box) for axis in (plan.z, plan.x, plan.y))
    levels = len(plan.z.boxes)
    # Reduce the few y samples first, and only then give each box its own copy.
    split = amplitudes.reshape(*amplitudes.shape[:-3], levels, 1, -1, *amplitudes.shape[-2:])
    along = split @ y.swapaxes(-1, -2)[..., None, :, None, :, :]
    return x[..., column, :, :][..., None, :, :] @ along[..., level, row, :, :, :]
