"""Anderson-accelerated root finding, differentiated implicitly in both directions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

TOLERANCE = 1e-8
_MEMORY = 4
_MAX_STEPS = 200

Residual = Callable[[Array], Array]


def _solve(matrix: Array, right: Array) -> Array:
    """Solve a tiny positive definite system by elimination, so that no batch goes to LAPACK."""
    table = jnp.concatenate([matrix, right[:, None]], 1)
    for n in range(len(right)):
        row = table[n : n + 1] / table[n, n]
        table = jnp.where(
            jnp.arange(len(right))[:, None] == n, row, table - table[:, n, None] * row
        )
    return table[:, -1]


def _anderson(residual: Residual, guess: Array) -> Array:
    """Drive the residual to zero. Its Jacobian must be close to the identity."""

    def flat(x: Array) -> Array:
        return residual(x.reshape(guess.shape)).ravel()

    def unsettled(state: tuple[Array, ...]) -> Array:
        count, x, r, *_ = state
        return (count < _MAX_STEPS) & (jnp.abs(r).max() > TOLERANCE * jnp.abs(x).max())

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, r, moves, changes = state
        gram = changes @ changes.T + 1e-12 * jnp.eye(_MEMORY)
        mix = _solve(gram, changes @ r)
        new = x - r - mix @ moves
        change = flat(new) - r
        norm = jnp.sqrt(change @ change) + 1e-300
        oldest = jnp.arange(_MEMORY) == count % _MEMORY

        def push(history: Array, row: Array) -> Array:
            return jnp.where(oldest[:, None], row[None] / norm, history)

        return count + 1, new, r + change, push(moves, new - x - change), push(changes, change)

    empty = jnp.zeros((_MEMORY, guess.size))
    start: tuple[Array, ...] = (
        jnp.zeros((), int),
        guess.ravel(),
        flat(guess.ravel()),
        empty,
        empty,
    )
    return jax.lax.while_loop(unsettled, advance, start)[1].reshape(guess.shape)


def find_root(residual: Residual, guess: Array) -> Array:
    """Return x with residual(x) = 0. The caller checks that it converged."""

    def linear(operator: Residual, right: Array) -> Array:
        return _anderson(lambda x: operator(x) - right, right)

    def tangent(operator: Residual, right: Array) -> Array:
        solution: Array = jax.lax.custom_linear_solve(operator, right, linear, linear)
        return solution

    root: Array = jax.lax.custom_root(residual, guess, _anderson, tangent)
    return root
