"""Trust-region sequential quadratic programming (SQP), from several starting points.

    minimise  sum_m max_(i in m) f_i(x)   subject to  c(x) <= 0,  low <= x <= high

The entries f_i are, for example, the temperatures of the heat sources. Each has its own gradient,
so one step can balance all the hottest sources, and their maximum needs no smoothing. A step d
solves the quadratic `subproblem` within a box-shaped trust region. It is accepted by a nonmonotone
test on the exact penalty merit function

    phi(x) = objective(x) + mu max(0, max_j c_j(x))

The Lagrangian's curvature comes from damped L-BFGS updates. Steps are in units of each variable's
range, and the objective is in units of its largest entry at the starts.

Source: [Nocedal 2006], [Liu 1989].
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from explorer.optimize import subproblem
from explorer.optimize.constraints import Linearised, restore_feasibility
from explorer.optimize.evaluation import Evaluation
from explorer.optimize.space import DesignSpace, Point
from explorer.optimize.subproblem import MEMORY, LinearModel, Matrix, QpSolution

_POWELL_DAMPING = 0.2  # keeps s^T y >= 0.2 s^T B s [Nocedal 2006, Procedure 18.2]
# The rest, like the factors on the radius, are chosen by judgement. They affect the number of
# evaluations, which tests/explorer/optimize bounds as it compares the optima with SLSQP's.
_MAX_ITERATIONS = 400
_INITIAL_RADIUS = 0.2
_INITIAL_GAMMA = 10.0  # of H0 = gamma I; so large that the trust region limits the first step
_NONMONOTONE_MEMORY = 3  # iterates; a curved constraint can make a good step raise phi (Maratos)
_SUFFICIENT_DECREASE = 1e-3  # of the predicted reduction of phi
_SAME_OPTIMUM_DISTANCE = 5e-3  # two iterates so near each other would converge to one point
_RESTORABLE_VIOLATION = 1e-7  # a smaller one is left to the final feasibility restoration
_RESTORATION_STEPS = 40


class TrustRegionSqp:
    """The iteration from one starting point. An interruption leaves its iterate `x` valid."""

    def __init__(
        self, evaluate: Callable[[Point], Evaluation], space: DesignSpace, x: Point
    ) -> None:
        self._evaluate, self._space, self.x = evaluate, space, x
        self._pairs, self._gamma = np.zeros((2, MEMORY, len(x))), _INITIAL_GAMMA  # L-BFGS's s and y
        self._radius, self._mu, self.objective_scale = _INITIAL_RADIUS, 0.0, 1.0

    def restart(self) -> None:
        """Evaluate the iterate: at first, and whenever the functions have been corrected."""
        self.current = self._evaluate(self.x)
        self.done, self._small_steps, self._recent = not self.current.finite, 0, [self.current]
        self._radius = max(self._radius, _INITIAL_RADIUS / 8)

    def _linear_model(self) -> LinearModel:
        at_x, scale = self.current, self.objective_scale
        objective = at_x.f / scale, at_x.f_jacobian / scale, at_x.term_of
        constraints = at_x.c[at_x.working_set], at_x.c_jacobian
        return LinearModel._make(map(np.nan_to_num, (*objective, *constraints)))

    def _merit(self, at_x: Evaluation) -> float:
        return float(at_x.objective / self.objective_scale + self._mu * at_x.c.max(initial=0))

    def _damped_bfgs_update(self, qp: QpSolution, h: Matrix, trial: Evaluation) -> None:
        """Store the step s and the change y of the Lagrangian's gradient, keeping H positive."""
        at_x, s = self.current, qp.step
        _, old, new = np.intersect1d(at_x.working_set, trial.working_set, return_indices=True)
        y = qp.f_multipliers @ (trial.f_jacobian - at_x.f_jacobian) / self.objective_scale
        y = y + qp.c_multipliers[old] @ (trial.c_jacobian[new] - at_x.c_jacobian[old])
        b_s = np.linalg.lstsq(h, s)[0]  # B = H^-1
        s_y, s_b_s = s @ y, s @ b_s
        if not (np.isfinite(s_y) and s_b_s > 0):
            return
        if s_y < _POWELL_DAMPING * s_b_s:
            y = b_s + (1 - _POWELL_DAMPING) * s_b_s / (s_b_s - s_y) * (y - b_s)
        self._pairs = np.concatenate([self._pairs[:, 1:], [[s], [y]]], 1)
        # Barzilai-Borwein scaling of the initial matrix. Its safeguards are chosen by judgement.
        self._gamma = float(np.clip((s @ s) / (s @ y), 1e-4, 1e4))

    def iterate(self, tolerance: float) -> None:
        """Try one step. Stop once two in a row promise less than a relative `tolerance`."""
        at_x, space, model = self.current, self._space, self._linear_model()
        h = np.asarray(subproblem.inverse_hessian(*self._pairs, self._gamma))
        bounds = (np.stack([space.low, space.high]) - self.x) / space.scale
        qp = subproblem.solve_qp(model, h, *bounds.clip(-self._radius, self._radius))
        step, length = qp.step, np.abs(qp.step).max()
        infeasibility = model.infeasibility(step)
        # The multipliers of a step that cannot reach feasibility are those of the elastic penalty.
        if elastic := infeasibility > _RESTORABLE_VIOLATION:
            cost = (model.maxima(step) - model.maxima(0 * step)).sum()
            gain = max(model.infeasibility(0 * step) - infeasibility, _RESTORABLE_VIOLATION)
            self._mu = max(2 * cost / gain, self._mu, 1.0)  # so that it promises to lower phi
        else:
            self._mu = max(2 * qp.c_multipliers.sum(), self._mu / 2)  # exact if above their 1-norm
        merit = self._merit(at_x)
        predicted = merit - model.maxima(step).sum() - self._mu * infeasibility

        scaled_objective = abs(float(at_x.objective)) / self.objective_scale
        stationary = predicted < tolerance * max(scaled_objective, 1e-2)
        # By judgement, a step that removes under a tenth of the violation makes no progress.
        locally_infeasible = infeasibility > 0.9 * model.infeasibility(0 * step)
        small = stationary and (at_x.c.max() < _RESTORABLE_VIOLATION or locally_infeasible)
        self._small_steps = self._small_steps + 1 if small else 0
        if self._small_steps >= 2 or not length > 1e-10:
            self.done = True
            return

        x = np.clip(self.x + step * space.scale, space.low, space.high)
        if not (trial := self._evaluate(x)).finite:
            self._radius = length / 4
            return
        if not elastic:
            self._damped_bfgs_update(qp, h, trial)
        reference = max(map(self._merit, self._recent))
        if self._merit(trial) > reference - _SUFFICIENT_DECREASE * predicted:
            self._radius = length / 3
            return
        if (actual := merit - self._merit(trial)) < 0:
            self._radius = length / 2
        elif actual > predicted / 2:
            # Any growth factor above 1 converges. This one is chosen by judgement.
            self._radius = min(max(self._radius, 2.5 * length), 1.0)
        self.x, self.current = x, trial
        self._recent = [*self._recent, trial][-_NONMONOTONE_MEMORY:]

    def restore(self) -> None:
        """Put the iterate exactly on the bounds that it nearly meets, and make it feasible."""

        def linearise(x: Point) -> Linearised:
            self.x, self.current = x, self._evaluate(x)
            model = self._linear_model()
            active = model.c > -1e-9
            return model.c[active], model.c_jacobian[active]

        x, space = self.x, self._space
        for bound in (space.low, space.high):
            x = np.where(np.abs(x - bound) < 1e-5 * space.scale, bound, x)
        restore_feasibility(linearise, space, x, _RESTORATION_STEPS)

    def duplicates(self, other: TrustRegionSqp) -> bool:
        """Tell whether another run with a valid result has come to the same point."""
        distance = (np.abs(self.x - other.x) / self._space.scale).max()
        return bool(other.current.finite and distance < _SAME_OPTIMUM_DISTANCE)


def multistart(
    runs: Sequence[TrustRegionSqp], merge: bool, tolerance: float, callback: Callable[[], None]
) -> str:
    """Iterate all runs in turn until they converge, and return why that stopped.

    With `merge` they solve the same problem, so a run stops when it meets an earlier one.
    """
    for _ in range(_MAX_ITERATIONS):
        if not (unfinished := [run for run in runs if not run.done]):
            return "converged: no step within the limits would lower the objective"
        for run in unfinished:
            run.iterate(tolerance)
        for n, run in enumerate(runs if merge else ()):
            run.done |= any(map(run.duplicates, runs[:n]))
        callback()
    return "stopped at the limit on iterations, before converging"
