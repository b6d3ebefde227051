"""Anderson-accelerated root finding, differentiated implicitly in both directions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kernels.numerics import backend, loops
from kernels.numerics.backend import Array, namespace

TOLERANCE = 1e-8  # of the solution's largest entry: far below any mesh's error
_SLOPES = 1e-5  # likewise: a derivative that is left further off than this is NaN
_MEMORY = 4  # past steps in each mix; the iterations here take about ten
_MOST_STEPS = 200  # reached only on the edge of thermal runaway
_RIDGE = 1e-12  # keeps the mix defined while the history is empty or dependent

Residual = Callable[[Float[Array, "*batch n"]], Float[Array, "*batch n"]]
Root = tuple[Float[Array, "*batch n"], Float[Array, "*batch"]]  # x, and its largest residual


class _State(NamedTuple):
    steps: Int[Array, "*batch"]
    x: Float[Array, "*batch n"]
    residual: Float[Array, "*batch n"]
    measured: Float[Array, "*batch m"]
    moves: Float[Array, "*batch memory n"]  # changes of x - residual
    changes: Float[Array, "*batch memory m"]  # of the measured residual, scaled to unit length


def _solve(
    matrix: Float[Array, "*batch m m"], right: Float[Array, "*batch m 1"]
) -> Float[Array, "*batch 1 m"]:
    """Solve a tiny positive definite system by elimination, which takes a whole batch at once."""
    xp, size = namespace(matrix), matrix.shape[-1]
    table = xp.concatenate([matrix, right], -1)
    for n in range(size):
        row = table[..., n : n + 1, :] / table[..., n : n + 1, n : n + 1]
        table = xp.where(np.arange(size)[:, None] == n, row, table - table[..., n : n + 1] * row)
    return table[..., None, :, -1]


def iterate(
    residual: Residual,
    guess: Float[Array, "*batch n"],
    tolerance: float = TOLERANCE,
    memory: int = _MEMORY,
    measure: Residual = lambda r: r,
    most: int = _MOST_STEPS,
) -> Root:
    """Drive a residual r(x), whose Jacobian is close to the identity, to zero.

        x <- x - r - sum_m c_m d(x - r)_m,   where c minimises |r - sum_m c_m dr_m|

    and d(.)_m are the changes in the last few steps (Anderson's mixing). Residuals are judged after
    the linear map `measure`. It takes at `most` so many steps.
    """
    first = residual(guess)
    xp, batch = namespace(guess, first), guess.shape[:-1]

    def unsettled(state: _State) -> Bool[Array, "*batch"]:
        large = xp.abs(state.measured).max(-1) > tolerance * xp.abs(state.x).max(-1)
        return (state.steps < most) & large

    def advance(state: _State) -> _State:
        count, x, r, seen, moves, changes = state
        gram = changes @ changes.swapaxes(-1, -2) + _RIDGE * np.eye(memory)
        new = x - r - (_solve(gram, changes @ seen[..., None]) @ moves)[..., 0, :]
        left = residual(new)
        now = measure(left)
        change = now - seen
        scale = 1 / (xp.sqrt(change[..., None, :] @ change[..., None])[..., 0] + 1e-300)
        moves = backend.with_row(moves, count, (new - x - (left - r)) * scale)
        return _State(
            count + 1, new, left, now, moves, backend.with_row(changes, count, change * scale)
        )

    seen = measure(first)
    moves, changes = (xp.zeros((*batch, memory, own.shape[-1])) for own in (guess, seen))
    start = _State(xp.zeros(batch, int), guess, first, seen, moves, changes)
    end = loops.while_loop(unsettled, advance, start)
    return end.x, xp.abs(end.measured).max(-1)


def find_root(
    residual: Residual,
    guess: Float[Array, "*batch n"],
    solve: Callable[[Residual, Float[Array, "*batch n"]], tuple[Array, Any]] = iterate,
) -> tuple[Float[Array, "*batch n"], Any]:
    """Return x with residual(x) = 0, and the floats by which the caller checks what `solve` did.

    Derivatives follow from the implicit function theorem, by Anderson's iteration.
    """
    if not backend.on_jax(guess):
        return solve(residual, guess)
    import jax

    def linear(operator: Residual, right: Float[Array, " n"]) -> Float[Array, " n"]:
        x, left = iterate(lambda x: operator(x) - right, right)
        return x * jax.numpy.where(left <= _SLOPES * jax.numpy.abs(x).max(), 1.0, np.nan)

    def tangent(operator: Residual, right: Float[Array, " n"]) -> Float[Array, " n"]:
        return jax.lax.custom_linear_solve(operator, right, linear, linear)

    return jax.lax.custom_root(residual, guess, solve, tangent, has_aux=True)
