"""The objective and the constraints of a layout problem, with their Jacobians.

    objective(x) = sum_m max_(i in m) f_i(x),   c(x) <= 0

Each term m is one weighted quantity, and its entries f_i are, for example, the peak temperatures of
the heat sources (*ports*). The thermal quantities come from a *working model*, which may be a
coarse solver or a macromodel. Each entry is multiplied by a *correction*, with which the caller
makes that model agree with an accurate solve at one point. A limit that is held at some standard
deviations of the tolerances is evaluated in a *worst case* of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached
from jaxtyping import Float, Int

from explorer.forks import ForkSafeLock
from explorer.geometry.values import Values
from explorer.geometry.varied import Varied
from explorer.interrupts import uninterrupted
from explorer.optimize.constraints import GeometricConstraints
from explorer.optimize.quantities import Quantities, WorkingModel
from explorer.optimize.space import Point
from explorer.optimize.worst_case import Deviations, deviations_by_path
from explorer.solve.figures import Results
from explorer.solve.programs import quick_jit
from explorer.study.goal import Goal, Limit
from explorer.study.model import Study
from explorer.threads import parallel_map
from kernels.numerics.backend import Array, Scalar, namespace, to_numpy

# All are chosen by judgement.
_DERIVATIVE_BATCH = 16  # JVPs or VJPs in one pass; more would be quicker but take more memory
_STEP = 1e-5  # of a variable's range: near the square root of a spectral solver's noise
_REMEMBERED_POINTS = 16  # with their neighbours
_SPARE_CONSTRAINTS = 64  # in the working set, besides four for each variable
_THERMAL_MARGIN = 1e-8  # inside a thermal limit, for the rounding of the values that are written

Vector = Float[Array, " _entry"]
Jacobian = Float[Array, "_row variable"]  # per unit of each variable's range


class Evaluation(NamedTuple):
    """The functions at one point."""

    objective: Scalar  # in SI units; negated if it is maximised
    f: Float[Array, " entry"]
    term_of: Int[Array, " entry"]  # the maximum m to which each entry belongs
    c: Float[Array, " constraint"]  # the geometric ones, then the thermal ones
    thermal_rows: Int[Array, ""]  # how many of the latter
    # The constraints that are differentiated: the tightest geometric ones, since every pair of
    # sources has one, and then all the thermal ones.
    working_set: Int[Array, " working"]
    uncorrected: list[Quantities]  # of the working model: nominal, and then in each worst case
    f_jacobian: Jacobian
    c_jacobian: Jacobian  # of the working set

    @property
    def finite(self) -> bool:
        """Whether the design has a result."""
        return bool(np.isfinite(self.objective) and np.isfinite(self.c).all())


class Adjustments(NamedTuple):
    """What the caller changes between searches, without a new compilation."""

    # A factor for each entry of each thermal quantity: nominal, and then in each worst case.
    corrections: list[Quantities]
    deviations: list[Deviations]  # of each worst case
    offsets: Mapping[str, Scalar | float]  # added to constraints, by their descriptions


def objective_terms(goal: Goal, results: Results) -> list[Vector]:
    """Return vectors whose maxima add up to what is minimised. A spread is max(f) + max(-f)."""
    if "custom" in results.thermal:
        return [results.thermal["custom"]]
    terms, last = [], []
    for name, weight in goal.weights.items():
        if name == "spread" and not goal.maximize:
            terms.append(weight * results.finger_means())
            last.append(-terms[-1])
        else:
            terms.append(weight * results.entries(goal.objectives[name], goal.sign))
    return terms + last


def cases_of(study: Study, varied: Varied, deviations: Sequence[Deviations]) -> list[Varied]:
    """Return a design's nominal values, and then those of each worst case."""
    return [varied, *({**varied, **deviations_by_path(study, z)} for z in deviations)]


def _jacobian(
    function: Callable[[Vector], tuple[Vector, Evaluation]], x: Vector
) -> tuple[Jacobian, Evaluation]:
    """Differentiate in forward mode, or in reverse mode if a user's objective allows only that."""
    import jax
    import jax.numpy as jnp

    try:
        _, jvp, evaluation = jax.linearize(function, x, has_aux=True)
        return jax.lax.map(jvp, jnp.eye(len(x)), batch_size=_DERIVATIVE_BATCH).T, evaluation
    except TypeError:
        rows, vjp, evaluation = jax.vjp(function, x, has_aux=True)
        return jax.lax.map(vjp, jnp.eye(len(rows)), batch_size=_DERIVATIVE_BATCH)[0], evaluation


def _key_of(varied: Varied) -> tuple[float, ...]:
    return tuple(map(float, varied.values()))


class Evaluator:
    """Evaluates f, c and their Jacobians: if `differenced` on NumPy, and else in one program."""

    def __init__(
        self,
        model: WorkingModel,
        geometry: GeometricConstraints,
        goal: Goal,
        held: Sequence[Limit],
        differenced: bool,
    ) -> None:
        """`held` has the limit of each worst case."""
        self.model, self._geometry, self._goal, self.calls = model, geometry, goal, 0
        nominal = [limit for limit in goal.limits if not (limit.is_geometric or limit.sigmas)]
        # Each limit that needs a solve, with the number of the case in which it must hold.
        self.thermal_limits = [
            *((x, 0) for x in nominal),
            *((x, n + 1) for n, x in enumerate(held)),
        ]
        self._linearised = self._by_differences if differenced else quick_jit(self._by_jax)
        # An iterate is evaluated again whenever it is verified, or the corrections change.
        remembered = _REMEMBERED_POINTS * (len(geometry.space.low) + 1) * (len(held) + 1)
        self.model_at = cached(LRUCache(remembered), _key_of, ForkSafeLock())(model)

    def _functions(self, x: Vector, adjustments: Adjustments) -> tuple[Vector, Evaluation]:
        """Return the rows to differentiate, and the evaluation with empty Jacobians."""
        (corrections, deviations, offsets), study, xp = (
            adjustments,
            self._geometry.study,
            namespace(x),
        )
        cases, uncorrected = [], []
        all_varied = cases_of(study, self._geometry.space.values(x), deviations)
        for varied, factors in zip(all_varied, corrections, strict=True):
            layout, raw = self.model_at(varied) if xp is np else self.model(varied)
            thermal = {name: raw[name] * factor for name, factor in factors.items()}
            cases.append(Results(Values(study, varied, 0, xp), layout, thermal))
            uncorrected.append({name: raw[name] for name in raw if name in (*factors, "error")})
        geometric = self._geometry.of_layout(cases[0].values, cases[0].layout)
        c = xp.concatenate([part + offsets.get(name, 0) for name, part in geometric.items()])
        count, tightest = len(c), xp.argsort(-c, stable=True)[: 4 * len(x) + _SPARE_CONSTRAINTS]
        for limit, n in self.thermal_limits:
            c = xp.append(
                c, cases[n].violation(limit) + offsets.get(str(limit), 0) + _THERMAL_MARGIN
            )
        working_set = xp.append(tightest, np.arange(count, len(c)))
        terms = objective_terms(self._goal, cases[0])
        objective, f = xp.asarray(sum(term.max() for term in terms)), xp.concatenate(terms)
        term_of = np.repeat(np.arange(len(terms)), [len(term) for term in terms])
        empty, thermal_rows = np.zeros((0, len(x))), np.asarray(len(c) - count)
        evaluation = Evaluation(
            objective, f, term_of, c, thermal_rows, working_set, uncorrected, empty, empty
        )
        return xp.append(f, c[working_set]), evaluation

    def _by_jax(self, x: Vector, adjustments: Adjustments) -> Evaluation:
        jacobian, at_x = _jacobian(lambda x: self._functions(x, adjustments), x)
        space = self._geometry.space
        of_f, of_c = namespace(x).split(jacobian * (space.high - space.low)[None], [len(at_x.f)])
        return at_x._replace(f_jacobian=of_f, c_jacobian=of_c)

    def _by_differences(self, x: Point, adjustments: Adjustments) -> Evaluation:
        """Step each variable towards the middle of its range, or away if there is no result."""
        space, (rows, at_x) = self._geometry.space, self._functions(x, adjustments)

        def column(n: int) -> Vector:
            inward = _STEP if 2 * x[n] < space.low[n] + space.high[n] else -_STEP
            for step in inward, -inward:
                moved = x + step * (space.high - space.low) * np.eye(len(x))[n]
                if (beside := self._functions(moved, adjustments)[1]).finite:
                    break
            return (np.append(beside.f, beside.c[at_x.working_set]) - rows) / step

        columns = parallel_map(column, range(len(x))) if at_x.finite else [rows * np.nan] * len(x)
        of_f, of_c = np.split(np.column_stack(columns), [len(at_x.f)])
        return at_x._replace(f_jacobian=of_f, c_jacobian=of_c)

    def __call__(self, x: Point, adjustments: Adjustments) -> Evaluation:
        """Evaluate a point."""
        self.calls += 1
        with uninterrupted(), np.errstate(all="ignore"):
            return to_numpy(self._linearised(x, adjustments))
