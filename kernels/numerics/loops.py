"""Loops that are plain Python on NumPy, and one compiled loop on JAX."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Shaped

from kernels.numerics import trees
from kernels.numerics.backend import Array, namespace, on_jax

S = TypeVar("S")
T = TypeVar("T")

BATCH = 2**22  # numbers that XLA works on at once: 32 MB for each array that it cannot fuse away
_NUMPY_BATCH = 2**18  # NumPy fuses nothing, so its arrays must stay near the cache


def _stacked(results: list[T]) -> T:
    return trees.map_leaves(lambda *parts: np.array(parts), *results)


def _rows(items: T) -> list[T]:
    (count,) = {len(leaf) for leaf in trees.leaves(items)}
    return [trees.map_leaves(itemgetter(n), items) for n in range(count)]


def scan(
    step: Callable[[S, Any], tuple[S, T]], state: S, rows: object, reverse: bool = False
) -> tuple[S, T]:
    """Carry a state along the first axis of `rows`, as `jax.lax.scan` does."""
    if on_jax(state, rows):
        import jax

        return jax.lax.scan(step, state, rows, reverse=reverse)
    order, outputs = -1 if reverse else 1, []
    for row in _rows(rows)[::order]:
        state, output = step(state, row)
        outputs.append(output)
    return state, _stacked(outputs[::order])


def repeat(count: int, step: Callable[[S], S], state: S, like: object = None) -> S:
    """Apply a step several times, on the back end of the state or of `like`."""
    if on_jax(state, like):
        import jax

        return jax.lax.fori_loop(0, count, lambda _, own: step(own), state)
    for _ in range(count):
        state = step(state)
    return state


def _masked(going: Callable[[S], Bool[Array, "*batch"]], step: Callable[[S], S], state: S) -> S:
    if (active := going(state)).ndim == 0:
        return step(state)

    def choose(new: Shaped[Array, " ..."], old: Shaped[Array, " ..."]) -> Shaped[Array, " ..."]:
        mask = active.reshape(active.shape + (1,) * (new.ndim - active.ndim))
        return namespace(new).where(mask, new, old)

    return trees.map_leaves(choose, step(state), state)


def while_loop(going: Callable[[S], Bool[Array, "*batch"]], step: Callable[[S], S], state: S) -> S:
    """Step until `going` is false. A member of a batch that has stopped keeps its state.

    Every leaf of the state starts with the batch's axes. What `step` changes in place is not kept.
    """
    if on_jax(state):
        import jax

        return jax.lax.while_loop(
            lambda own: going(own).any(), partial(_masked, going, step), state
        )
    while (active := going(state)).any():
        before, state = state, step(state)
        if not active.all():
            for new, old in zip(trees.leaves(state), trees.leaves(before), strict=True):
                if new is not old:
                    new[~active] = old[~active]
    return state


def map_rows(function: Callable[[Any], T], items: object) -> T:
    """Apply a function along the first axis of every leaf."""
    if on_jax(items):
        import jax

        return jax.vmap(function)(items)
    return _stacked([function(row) for row in _rows(items)])


def in_batches(
    function: Callable[[Any], Shaped[Array, " ..."]], items: object, work: int, axis: int = 0
) -> Shaped[Array, " ..."]:
    """Apply a function to slices of the items' first axis, so that its memory stays bounded.

    Each item takes about `work` numbers, and lies along `axis` of the result.
    """
    count, traced = len(trees.leaves(items)[0]), on_jax(items)
    batch = max(1, (BATCH if traced else _NUMPY_BATCH) // work)
    if count <= batch:
        return function(items)
    if traced:
        import jax

        def one(item: object) -> Shaped[Array, " ..."]:
            return function(trees.map_leaves(lambda leaf: leaf[None], item)).squeeze(axis)

        found = jax.lax.map(jax.checkpoint(one), items, batch_size=batch)
        return jax.numpy.moveaxis(found, 0, axis)
    slices = (slice(start, start + batch) for start in range(0, count, batch))
    parts = (trees.map_leaves(lambda leaf, own=own: leaf[own], items) for own in slices)
    return np.concatenate([function(part) for part in parts], axis)


def over_designs(
    function: Callable[..., T],
    rank: int,
    *arguments: object,
    in_turn: bool = False,
    broadcasts: bool = False,
) -> T:
    """Map over `rank` leading axes of the leaves. A leaf of length 1 is shared along that axis.

    A function that `broadcasts` takes those axes itself on NumPy. One with large work arrays takes
    the designs `in_turn` on a CPU, which bounds its memory.
    """
    traced = on_jax(arguments)
    if rank == 0 or (broadcasts and not traced):
        return function(*arguments)
    leaves = trees.leaves(arguments)
    axes = [0 if len(leaf) > 1 else None for leaf in leaves]
    count = max(map(len, leaves))
    leaves = [leaf if len(leaf) > 1 else leaf.reshape(leaf.shape[1:]) for leaf in leaves]

    def inner(*parts: object) -> T:
        own = trees.with_leaves(arguments, parts)
        return over_designs(function, rank - 1, *own, in_turn=in_turn)

    def one(n: object) -> T:
        return inner(*(a if axis is None else a[n] for a, axis in zip(leaves, axes, strict=True)))

    if count == 1:
        return trees.map_leaves(lambda leaf: leaf[None], inner(*leaves))
    if not traced:
        return _stacked([one(n) for n in range(count)])
    import jax

    if in_turn and jax.default_backend() == "cpu":
        return jax.lax.map(one, jax.numpy.arange(count))
    return jax.vmap(inner, axes)(*leaves)
