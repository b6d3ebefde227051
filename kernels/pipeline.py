"""The one path from a design to its results, in stages that a sweep can reuse.

    stack_stage (layers, depths)  --+
    layout_stage (along x)        --+--> combine --> Outcome
    layout_stage (along y)        --+

For pulses, and for steps with k(T), `transient_stage` and `combine_transient` follow.
Every stage takes `rank` leading design axes. An input of length 1 along an axis is shared by all
designs on it, and whatever depends only on shared inputs is computed once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from kernels.design import ConductivityLaws, Intervals, Levels, Plan, Pulse, Scales, Stack
from kernels.dynamics import transient
from kernels.dynamics.port_model import PortModel, each_matrix
from kernels.dynamics.transient import Transient
from kernels.lateral.factors import LayoutSide, layout_side
from kernels.stack import weights as stack_side
from kernels.steady import impedance, temperature

T = TypeVar("T")


class Grid(NamedTuple):
    """Where the dynamic response is wanted."""

    times: Array  # (time,) s
    frequencies: Array  # (frequency,) Hz


class StackStage(NamedTuple):
    """The stack's share of the work."""

    steady: stack_side.SteadySide
    dynamic: stack_side.DynamicSide | None


class Outcome(NamedTuple):
    """The results of one design."""

    steady: temperature.SteadyState
    response: impedance.Response | None
    transient: Transient | None = None


def _over_designs(function: Callable[..., T], rank: int, *trees: Any, in_turn: bool = False) -> T:
    """Map over the leading axes of the leaves, broadcasting those of length 1.

    A function that calls LAPACK must take the designs `in_turn`. On a CPU, a batched call waits for
    the thread pool that it runs in, so two at once can block each other for good.
    """
    if rank == 0:
        return function(*trees)
    leaves, structure = jax.tree.flatten(trees)
    axes = [0 if len(leaf) > 1 else None for leaf in leaves]
    leaves = [leaf if len(leaf) > 1 else leaf.reshape(leaf.shape[1:]) for leaf in leaves]

    def inner(*parts: Array) -> T:
        return _over_designs(
            function, rank - 1, *jax.tree.unflatten(structure, parts), in_turn=in_turn
        )

    def one(n: Array) -> T:
        return inner(*(a if axis is None else a[n] for a, axis in zip(leaves, axes, strict=True)))

    if 0 in axes and in_turn:
        return jax.lax.map(one, jnp.arange(len(leaves[axes.index(0)])))
    if 0 in axes:
        return jax.vmap(inner, axes)(*leaves)
    result: T = jax.tree.map(lambda leaf: leaf[None], inner(*leaves))
    return result


@partial(jax.jit, static_argnums=(0, 1))
def stack_stage(
    plan: Plan, rank: int, scales: Scales, grid: Grid | None, stack: Stack, levels: Levels
) -> StackStage:
    """Fit the Gaussians' weights. Without a grid, only for the steady state."""

    def one(stack: Stack, levels: Levels) -> StackStage:
        depths, _ = stack_side.sample_depths(plan, stack, levels)
        steady = stack_side.steady_side(plan, scales, stack, levels, depths.ravel())
        if grid is None:
            return StackStage(steady, None)
        dynamic = stack_side.dynamic_side(plan, scales, stack, levels, *grid)
        return StackStage(steady, dynamic)

    return _over_designs(one, rank, stack, levels)


@partial(jax.jit, static_argnums=(0, 1, 2))
def layout_stage(plan: Plan, rank: int, axis: str, scales: Scales, spans: Intervals) -> LayoutSide:
    """Compute the factors along the axis "x" or "y"."""
    own = getattr(plan, axis)
    return _over_designs(partial(layout_side, plan, own, scales), rank, spans, in_turn=own.mesh > 0)


@partial(jax.jit, static_argnums=(0, 1))
def combine(
    plan: Plan,
    rank: int,
    scales: Scales,
    sides: tuple[StackStage, LayoutSide, LayoutSide],
    laws: ConductivityLaws,
    power: Array,
) -> Outcome:
    """Multiply the sides together."""

    def one(
        z: StackStage, x: LayoutSide, y: LayoutSide, laws: ConductivityLaws, power: Array
    ) -> Outcome:
        steady = temperature.steady_state(plan, scales, laws, z.steady, x, y, power)
        if z.dynamic is None:
            return Outcome(steady, None)
        return Outcome(steady, impedance.respond(plan, scales, z.dynamic, x.pairs, y.pairs, power))

    return _over_designs(one, rank, *sides, laws, power)


@partial(jax.jit, static_argnums=(0, 1))
def transient_stage(
    plan: Plan, rank: int, scales: Scales, stack: Stack, levels: Levels, pulse: Pulse | None
) -> transient.TransientSide:
    """Fit the weights of the poles and of the pulsed field."""
    return _over_designs(
        partial(transient.transient_side, plan, scales), rank, stack, levels, pulse
    )


@partial(jax.jit, static_argnums=(0, 1))
def combine_transient(
    plan: Plan, rank: int, scales: Scales, times: Array, *parts: Any
) -> Transient:
    """Find the step and pulse responses. `parts` are the other arguments of `transient.respond`."""
    return _over_designs(partial(transient.respond, plan, scales, times=times), rank, *parts)


@partial(jax.jit, static_argnums=0)
def port_spectrum(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, fx: Array, fy: Array
) -> PortModel:
    """Return one design's poles and resistance shares."""
    weights = transient.transient_side(plan, scales, stack, levels, None).spectrum
    return each_matrix(weights, lambda own: impedance.matrices(plan, own, fx, fy))
