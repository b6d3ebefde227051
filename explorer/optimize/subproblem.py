"""One step of sequential quadratic programming, for a sum of maxima under limits.

    minimise  sum_m t_m + rho s + d^T H^-1 d/2
    with      f_i + grad f_i . d <= t_m   for each entry i of the maximum m,
              g_j + grad g_j . d <= s,    s >= 0,    low <= d <= high

The slack s keeps it solvable when the linearised rules contradict each other. H approximates the
inverse Hessian of the Lagrangian, and comes from optax's L-BFGS.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, Int
from scipy.optimize import nnls

from explorer.solve.programs import quick_jit
from kernels.numerics.backend import Array, Scalar

MEMORY = 30  # pairs of a step and its change of gradient; they are cheap beside one thermal solve
PENALTY = 1e4  # rho: far above the price of any limit that can be met
_SOFT = 1e-2  # a curvature for each t_m, which changes no step once the steps are short

Vector = Float[np.ndarray, " variable"]
Pairs = Float[Array, "pair variable"]


@quick_jit
def inverse_hessian(
    steps: Pairs, changes: Pairs, scale: Scalar
) -> Float[Array, "variable variable"]:
    """Return L-BFGS's matrix, from `scale` times the identity. Pairs of zeros change nothing."""
    lbfgs = optax.scale_by_lbfgs(MEMORY + 1, scale_init_precond=False)
    path = [jnp.cumsum(jnp.pad(own, ((1, 0), (0, 0))), 0) for own in (scale * changes, steps)]

    def remember(
        state: optax.OptState, now: Sequence[Float[Array, " variable"]]
    ) -> tuple[optax.OptState, None]:
        return lbfgs.update(now[0], state, now[1])[1], None

    state = jax.lax.scan(remember, lbfgs.init(steps[0]), path)[0]
    columns = jax.vmap(lambda own: lbfgs.update(own, state, path[1][-1])[0])
    return scale * columns(jnp.eye(steps.shape[1]))


class Linear(NamedTuple):
    """The problem to first order, without units."""

    entries: Float[np.ndarray, " entry"]
    entry_slopes: Float[np.ndarray, "entry variable"]
    maximum: Int[np.ndarray, " entry"]  # which each entry belongs to
    excess: Float[np.ndarray, " rule"]
    rule_slopes: Float[np.ndarray, "rule variable"]

    def maxima(self, step: Vector) -> Float[np.ndarray, " maximum"]:
        """Return each maximum after a step."""
        found = np.full(self.maximum[-1] + 1, -np.inf)
        np.maximum.at(found, self.maximum, self.entries + self.entry_slopes @ step)
        return found

    def breach(self, step: Vector) -> float:
        """Return by how much the worst rule is broken after a step, or 0."""
        return float((self.excess + self.rule_slopes @ step).max(initial=0))


class Step(NamedTuple):
    """The solution, with its multipliers."""

    move: Vector
    shares: Float[np.ndarray, " entry"]
    prices: Float[np.ndarray, " rule"]


def _least_distance(
    rows: Float[np.ndarray, "row n"], least: Float[np.ndarray, " row"]
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " row"]]:
    """Return the shortest z with rows z >= least, and the multipliers, by non-negative squares."""
    sizes = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    table, unit = np.vstack([rows.T, least]) / sizes, np.eye(rows.shape[1] + 1)[-1]
    weights = nnls(table, unit, maxiter=50 * sum(table.shape))[0]
    multipliers = weights / sizes / (1 - table[-1] @ weights)
    return multipliers @ rows, multipliers


def best_step(
    linear: Linear, metric: Float[np.ndarray, "variable variable"], low: Vector, high: Vector
) -> Step:
    """Solve the quadratic programme.

    With H = L L^T and d = L z, and with t and s scaled and shifted to complete their squares, it
    asks for the shortest vector that meets linear inequalities.
    """
    values, vectors = np.linalg.eigh((metric + metric.T) / 2)
    root, count = vectors * np.sqrt(values.clip(1e-12 * values[-1])), len(low)
    now = linear.maxima(0 * low)
    member, entries, rules = (
        np.eye(len(now))[linear.maximum],
        len(linear.entries),
        len(linear.excess),
    )
    slopes = np.vstack(
        [linear.entry_slopes, linear.rule_slopes, 0 * low, np.eye(count), -np.eye(count)]
    )
    level = np.concatenate([linear.entries - member @ now, linear.excess, [0], -high, low])
    allowed = np.zeros((len(level), len(now) + 1))
    allowed[:entries, :-1], allowed[entries : entries + rules + 1, -1] = member, 1
    # Here t = z/sqrt(soft) - 1/soft, and s = z/sqrt(stiff) - rho/stiff with a stiffness of rho^2.
    curvature, price = (
        np.append(np.full(len(now), _SOFT), PENALTY**2),
        np.append(np.ones(len(now)), PENALTY),
    )
    rows = np.hstack([-slopes @ root, allowed / np.sqrt(curvature)])
    z, multipliers = _least_distance(rows, level + allowed @ (price / curvature))
    move = np.clip(root @ z[:count], low, high)
    return Step(move, multipliers[:entries], multipliers[entries : entries + rules])
