"""The quadratic subproblem of SQP, for a sum of maxima under inequality constraints.

    minimise    sum_m t_m + rho s + d^T H^-1 d/2
    subject to  f_i + grad f_i . d <= t_m   for each entry i of the maximum m,
                c_j + grad c_j . d <= s,    s >= 0,    low <= d <= high

All of it is dimensionless. The variables t_m turn the minimax objective into a smooth one. The
elastic variable s keeps the subproblem feasible when the linearised constraints are inconsistent.
H approximates the inverse Hessian of the Lagrangian by L-BFGS [Liu 1989]. The subproblem is turned
into a least-distance programme, whose dual is a non-negative least-squares problem.

Source: [Nocedal 2006].
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, Int
from scipy.optimize import nnls

from explorer.solve.programs import quick_jit
from kernels.numerics.backend import Array, Scalar

# All are chosen by judgement; test_subproblem.py checks the steps and multipliers that they give.
MEMORY = 30  # L-BFGS's correction pairs (s, y), which are cheap beside one thermal solve
_ELASTIC_PENALTY = 1e4  # rho: far above the multiplier of any constraint that can be met
_T_CURVATURE = 1e-2  # makes the subproblem strictly convex in t; short steps do not feel it
# The least s. At 0, a constraint that holds exactly whatever the step could take rho for its own
# multiplier, and so could both sides of an equality.
_SLACK = 3e-9

Vector = Float[Array, " variable"]
Matrix = Float[Array, "variable variable"]
History = Float[Array, "pair variable"]
PerRow = Float[np.ndarray, " row"]


@quick_jit
def inverse_hessian(steps: History, gradient_changes: History, gamma: Scalar) -> Matrix:
    """Return L-BFGS's H for the pairs (s, y), from H0 = gamma I. Pairs of zeros change nothing.

    Optax takes iterates and gradients rather than their differences, so the pairs are summed.
    """
    lbfgs = optax.scale_by_lbfgs(MEMORY + 1, scale_init_precond=False)
    xs, gradients = jnp.pad(jnp.stack([steps, gamma * gradient_changes]), ((0, 0), (1, 0), (0, 0)))
    xs, gradients = xs.cumsum(0), gradients.cumsum(0)

    def update(state: optax.OptState, pair: tuple[Vector, Vector]) -> tuple[optax.OptState, None]:
        return lbfgs.update(pair[0], state, pair[1])[1], None

    state, _ = jax.lax.scan(update, lbfgs.init(steps[0]), (gradients, xs))
    product = jax.vmap(lambda vector: lbfgs.update(vector, state, xs[-1])[0])
    return gamma * product(jnp.eye(steps.shape[1]))


class LinearModel(NamedTuple):
    """The objective's entries f and the constraints c, to first order in the step d."""

    f: Float[np.ndarray, " entry"]
    f_jacobian: Float[np.ndarray, "entry variable"]
    term_of: Int[np.ndarray, " entry"]  # the maximum m to which each entry belongs, ascending
    c: Float[np.ndarray, " constraint"]
    c_jacobian: Float[np.ndarray, "constraint variable"]

    def maxima(self, step: Vector) -> Float[np.ndarray, " term"]:
        """Return each term of the objective after a step."""
        maxima = np.full(self.term_of[-1] + 1, -np.inf)
        np.maximum.at(maxima, self.term_of, self.f + self.f_jacobian @ step)
        return maxima

    def infeasibility(self, step: Vector) -> float:
        """Return the largest violation of a constraint after a step, or 0."""
        return float((self.c + self.c_jacobian @ step).max(initial=0))


class QpSolution(NamedTuple):
    """The step d, and the Lagrange multipliers."""

    step: Vector
    f_multipliers: Float[np.ndarray, " entry"]
    c_multipliers: Float[np.ndarray, " constraint"]


def _least_distance_multipliers(matrix: Float[np.ndarray, "row n"], bound: PerRow) -> PerRow:
    """Minimise |z|^2/2 subject to matrix @ z >= bound. The solution is z = multipliers @ matrix."""
    norms = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
    dual, unit = np.vstack([matrix.T, bound]) / norms, np.eye(matrix.shape[1] + 1)[-1]
    weights, _ = nnls(dual, unit, maxiter=50 * sum(dual.shape))
    return weights / norms / (1 - dual[-1] @ weights)


def solve_qp(model: LinearModel, h: Matrix, low: Vector, high: Vector) -> QpSolution:
    """Solve the subproblem, for the inverse Hessian `h` and some bounds on the step.

    With H = L L^T and d = L z, and with a small curvature q for each of t and s, whose linear
    costs are p, the substitution (t, s) = z/sqrt(q) - p/q makes the objective |z|^2/2.
    """
    eigenvalues, eigenvectors = np.linalg.eigh((h + h.T) / 2)
    factor = eigenvectors * np.sqrt(eigenvalues.clip(1e-12 * eigenvalues[-1]))
    maxima, identity = model.maxima(0 * low), np.eye(len(low))
    # The rows are the entries, the constraints, s >= 0 and the bounds. Each of them reads
    # constant + jacobian @ d <= auxiliary @ (t, s), with t measured from its present value.
    f_rows, c_rows = slice(len(model.f)), slice(len(model.f), len(model.f) + len(model.c))
    jacobian = np.vstack([model.f_jacobian, model.c_jacobian, 0 * low, identity, -identity])
    constant = np.concatenate([model.f - maxima[model.term_of], model.c, [_SLACK], -high, low])
    auxiliary = np.zeros((len(constant), len(maxima) + 1))
    auxiliary[f_rows, :-1] = np.eye(len(maxima))[model.term_of]
    auxiliary[c_rows.start : c_rows.stop + 1, -1] = 1
    curvature = np.append(np.full(len(maxima), _T_CURVATURE), _ELASTIC_PENALTY**2)
    cost = np.append(np.ones(len(maxima)), _ELASTIC_PENALTY)
    matrix = np.hstack([-jacobian @ factor, auxiliary / np.sqrt(curvature)])
    multipliers = _least_distance_multipliers(matrix, constant + auxiliary @ (cost / curvature))
    step = np.clip(factor @ (multipliers @ matrix)[: len(low)], low, high)
    return QpSolution(step, multipliers[f_rows], multipliers[c_rows])
