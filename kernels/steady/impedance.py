"""The impedance matrix, as a product of the stack's weights and two lateral factors.

    Z_ij = sum_q w_q(level i, level j) Fx_q(i, j) Fy_q(i, j),   K/W

This is the double cosine series of [Batty, III-A and III-C], once `gaussian_sum` has separated it.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Inexact, Int

from kernels.lateral.factors import between
from kernels.numerics import backend, loops
from kernels.numerics.backend import Array, namespace
from kernels.parts import merge_matrices, split_power
from kernels.plan import Plan

_MANY = 128  # ports from which a table of all pairs is too large, and matrices are built by rows

Weights = Inexact[Array, "*#batch heated heated n gaussian"]
Pairs = Float[Array, "*#batch _entry gaussian"]


def footprints(
    plan: Plan, fx: Pairs, fy: Pairs, observer: Int[Array, "*#pair"], source: Int[Array, "*#pair"]
) -> Float[Array, "... gaussian"]:
    """Return Fx Fy between boxes, 1/m^2. The pairs' axes follow those of the batch."""
    if len(plan.y.boxes) == 1:  # one row, so every pair has the same Fy
        only = np.zeros((1,) * observer.ndim, int)
        return between(plan.x, fx, observer, source) * between(plan.y, fy, only, only)
    return between(plan.x, fx, observer, source) * between(plan.y, fy, observer, source)


def own_footprints(plan: Plan, fx: Pairs, fy: Pairs) -> Float[Array, "*batch port gaussian"]:
    """Return Fx Fy of each port with itself."""
    if plan.parts is None:
        return footprints(plan, fx, fy, np.arange(plan.ports), np.arange(plan.ports))
    shares, owner = plan.parts.shares, np.array(plan.parts.owner)
    i, j = np.nonzero(owner[:, None] == owner)
    return (shares[:, i] * shares[:, j]) @ footprints(plan, fx, fy, i, j)


def fit_error(
    misfit: Float[Array, "*#batch gaussian"], own: Float[Array, "*#batch port gaussian"]
) -> Float[Array, "*batch"]:
    """Estimate the largest error that the Gaussians leave in any entry, from `own_footprints`."""
    return namespace(own, misfit).abs(own @ misfit[..., None]).max((-2, -1))


def _by_rows(
    plan: Plan, weights: Weights, fx: Pairs, fy: Pairs, power: Float[Array, "*#batch part"] | None
) -> Inexact[Array, "*batch part n column"]:
    """Return the matrices' rows, a few observers at a time. With a power, their one product."""
    xp, level = namespace(weights, fx, fy), np.array(plan.z.of_box[: plan.ports])
    groups = [np.flatnonzero(level == own) for own in range(plan.z.heated)]

    def rows(observers: Int[Array, " some"]) -> Inexact[Array, "*batch some n column"]:
        found = []
        for own, group in enumerate(groups):
            spots = footprints(plan, fx, fy, observers[:, None], group[None])
            if power is not None:
                spots = power[..., group][..., None, None, :] @ spots
            picked = weights[..., own, :, :][..., xp.asarray(level)[observers], :, :]
            found.append(backend.matmul(picked, spots.swapaxes(-1, -2)))
        if power is not None or len(groups) == 1:
            return sum(found[1:], found[0])
        return xp.concatenate(found, -1)[..., np.argsort(np.concatenate(groups))]

    observers = backend.indices(plan.ports, (weights, fx, fy))
    return loops.in_batches(rows, observers, 8 * plan.gaussians * plan.ports, -3)


def applied(
    plan: Plan, weights: Weights, fx: Pairs, fy: Pairs, power: Float[Array, "*#batch port"]
) -> Inexact[Array, "*batch n port"]:
    """Return `matrices` times a power, without forming them."""
    rises = _by_rows(plan, weights, fx, fy, split_power(plan.parts, power))[..., 0].swapaxes(-1, -2)
    return rises if plan.parts is None else rises @ plan.parts.shares.T


def matrices(
    plan: Plan, weights: Weights, fx: Pairs, fy: Pairs
) -> Inexact[Array, "*batch n port port"]:
    """Return exactly symmetric matrices, K/W."""
    if plan.ports > _MANY:
        z = _by_rows(plan, weights, fx, fy, None).swapaxes(-2, -3)
        return merge_matrices(plan.parts, (z + z.swapaxes(-1, -2)) / 2)
    level = np.array(plan.z.of_box)
    i, j = np.triu_indices(plan.ports)
    kind = level[i] * plan.z.heated + level[j]
    blocks = [
        backend.matmul(
            weights[..., pair // plan.z.heated, pair % plan.z.heated, :, :],
            footprints(plan, fx, fy, i[kind == pair], j[kind == pair]).swapaxes(-1, -2),
        )
        for pair in sorted(set(kind.tolist()))
    ]
    place = np.empty((plan.ports, plan.ports), int)
    place[i, j] = place[j, i] = np.argsort(np.argsort(kind, kind="stable"))
    xp = namespace(blocks)
    return merge_matrices(plan.parts, xp.take(xp.concatenate(blocks, -1), place, -1, mode="clip"))
