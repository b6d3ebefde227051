"""The impedance matrix as a product of a stack side and two layout sides.

Z_ij = sum_q w_q(level i, level j) Fx_q(i, j) Fy_q(i, j),   K/W
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.design import Design, Intervals, Levels, Plan, Scales, Stack
from kernels.dynamics import rise_time as settling
from kernels.dynamics import step_response as relaxation
from kernels.lateral.factors import between, in_batches, pair_factor
from kernels.parts import merge_matrices, split_power
from kernels.stack import gaussian_sum as gaussians
from kernels.stack.weights import DynamicSide, transfer

_MANY = 128  # ports from which matrices are assembled in blocks
_ROUNDING = 1e-6  # of a sum in float32, over the sizes of its terms


class Response(NamedTuple):
    """The linear dynamics of one design.

    Without `plan.matrices`, each matrix has one column: the response to `unit_power`.
    """

    z_th: Array  # (time, port, port) K/W
    z_real: Array  # (frequency, port, port) K/W
    z_imag: Array
    rise_time: Array  # (port,) s
    cutoff: Array  # (port,) Hz
    error: Array  # () as a share of the largest R_ii


def footprints(plan: Plan, fx: Array, fy: Array, observer: Any, source: Any) -> Array:
    """Return Fx Fy (gaussian, ...) between boxes, 1/m^2."""
    return between(plan.x, fx, observer, source) * between(plan.y, fy, observer, source)


def _own_footprints(plan: Plan, fx: Array, fy: Array) -> Array:
    """Return Fx Fy (gaussian, port) of each port with itself."""
    if plan.parts is None:
        return footprints(plan, fx, fy, np.arange(plan.ports), np.arange(plan.ports))
    shares, owner = plan.parts.shares, np.array(plan.parts.owner)
    i, j = np.nonzero(owner[:, None] == owner)
    return footprints(plan, fx, fy, i, j) @ (shares[:, i] * shares[:, j]).T


def fit_error(plan: Plan, misfit: Array, fx: Array, fy: Array) -> Array:
    """Estimate the largest error that the Gaussians leave in any entry, K/W."""
    return jnp.abs(misfit @ _own_footprints(plan, fx, fy)).max()


def _by_rows(plan: Plan, weights: Array, fx: Array, fy: Array, power: Array | None) -> Array:
    """Return (port, n, port), or (port, n) for a power, a few observers at a time."""
    level = np.array(plan.z.of_box[: plan.ports])
    groups = [np.flatnonzero(level == own) for own in range(plan.z.heated)]

    def row(observer: Array) -> Array:
        spots = [footprints(plan, fx, fy, observer[None], group) for group in groups]
        if power is not None:
            spots = [own @ power[group] for own, group in zip(spots, groups, strict=True)]
        pairs = zip(weights[jnp.asarray(level)[observer]], spots, strict=True)
        parts = [jnp.matmul(*pair, precision="highest") for pair in pairs]
        if power is not None:
            return sum(parts[1:], parts[0])
        joined = jnp.concatenate(parts, 1)
        return joined[:, np.argsort(np.concatenate(groups))] if len(groups) > 1 else joined

    # The barrier keeps the compiler from working the indices out, slowly, as constants.
    observers = jax.lax.optimization_barrier(jnp.arange(plan.ports))
    return in_batches(row, observers, 8 * plan.gaussians * plan.ports)


def applied(plan: Plan, weights: Array, fx: Array, fy: Array, power: Array) -> Array:
    """Return `matrices` times a power (n, port), without forming them."""
    rises = _by_rows(plan, weights, fx, fy, split_power(plan.parts, power)).T
    return rises if plan.parts is None else rises @ plan.parts.shares.T


def matrices(plan: Plan, weights: Array, fx: Array, fy: Array) -> Array:
    """Turn weights (level, level, n, gaussian) into exactly symmetric matrices (n, port, port)."""
    if plan.ports > _MANY:
        z = jnp.moveaxis(_by_rows(plan, weights, fx, fy, None), 0, 1)
        return merge_matrices(plan.parts, (z + z.swapaxes(1, 2)) / 2)
    level = np.array(plan.z.of_box)
    i, j = np.triu_indices(plan.ports)
    kind = level[i] * plan.z.heated + level[j]
    blocks = [
        jnp.matmul(
            weights[divmod(pair, plan.z.heated)],
            footprints(plan, fx, fy, i[kind == pair], j[kind == pair]),
            precision="highest",  # a GPU would round float32 further
        )
        for pair in np.unique(kind)
    ]
    place = np.empty((plan.ports, plan.ports), int)
    place[i, j] = place[j, i] = np.argsort(np.argsort(kind, kind="stable"))
    return merge_matrices(plan.parts, jnp.concatenate(blocks, 1)[:, place])


def unit_power(power: Any) -> Any:
    """Scale the ports' power to one watt in all. Without any, they share it evenly."""
    even = power + (power.sum() == 0)
    return even / even.sum()


def respond(
    plan: Plan, scales: Scales, side: DynamicSide, fx: Array, fy: Array, power: Array
) -> Response:
    """Combine the sides into step and frequency responses."""
    own, level = _own_footprints(plan, fx, fy), np.array(plan.z.of_box[: plan.ports])
    if plan.parts:
        level = level[plan.parts.shares.argmax(1)]
    curves = jnp.einsum("lnq,qp->lpn", side.curves, own)[level, np.arange(len(level))]
    rise_time, cutoff = jax.vmap(lambda one: settling.figures(plan, scales.time, one))(curves)
    r_max = curves[:, -2 * (plan.rates + 1)].max()
    error, parts = fit_error(plan, side.misfit, fx, fy), (side.step, side.harmonic, fx, fy)
    if plan.single:
        # The terms cancel, so the rounding error follows the sum of their sizes.
        sizes = jnp.abs(jnp.concatenate(parts[:2], 2)).max((0, 1, 2), initial=0) @ own
        error = error + _ROUNDING * sizes.max()
        parts = jax.tree.map(lambda part: part.astype(jnp.float32), parts)

    def assemble(weights: Array) -> Array:
        if plan.matrices:
            return matrices(plan, weights, *parts[2:])
        return applied(plan, weights, fx, fy, unit_power(power))[:, :, None]

    z_real, z_imag = jnp.split(assemble(parts[1]), 2)
    return Response(
        z_th=assemble(parts[0]),
        z_real=z_real,
        z_imag=z_imag,
        rise_time=rise_time,
        cutoff=cutoff,
        error=error / r_max + relaxation.map_error(plan),
    )


@partial(jax.jit, static_argnums=0)
def weights_at(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, s: Array
) -> tuple[Array, Array]:
    """Return the weights (level, level, s, gaussian) at real or complex s, and their misfit."""
    samples = jnp.moveaxis(transfer(plan, scales, stack, levels, s), 0, 2)
    weights = gaussians.fit(plan, samples)
    return weights, gaussians.misfit(plan, samples, weights)


@partial(jax.jit, static_argnums=(0, 1))
def factor_along(plan: Plan, axis: str, scales: Scales, spans: Intervals) -> Array:
    """Return the pair factors along the axis "x" or "y"."""
    return pair_factor(plan, getattr(plan, axis), scales, spans)


@partial(jax.jit, static_argnums=0)
def products(plan: Plan, side: tuple[Array, Array], fx: Array, fy: Array) -> tuple[Array, Array]:
    """Return Z (design, s, port, port) and its error in K/W, for a batch of each factor."""

    def one(weights: Array, misfit: Array, fx: Array, fy: Array) -> tuple[Array, Array]:
        return matrices(plan, weights, fx, fy), fit_error(plan, misfit, fx, fy)

    return jax.vmap(one)(*side, fx, fy)


def impedance(plan: Plan, scales: Scales, design: Design, s: Array) -> Array:
    """Return Z (s, port, port) at real or complex s, to the right of the slowest pole."""
    weights, _ = weights_at(plan, scales, design.stack, design.levels, s)
    fx, fy = (factor_along(plan, axis, scales, getattr(design, axis)) for axis in "xy")
    return matrices(plan, weights, fx, fy)
