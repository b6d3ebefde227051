"""The objective and the constraints of a layout problem, with their Jacobians.

    objective(x) = sum_m max_(i in m) f_i(x),   c(x) <= 0

Each term m is one weighted quantity, and its entries f_i are, for example, the peak temperatures of
the heat sources (*ports*). The thermal quantities come from a *working model*, which may be a
coarse solver or a macromodel. Each entry is multiplied by a *correction*, with which the caller
makes that model agree with an accurate solve at one point.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from explorer.geometry.layout import Layout
from explorer.geometry.values import Values
from explorer.interrupts import uninterrupted
from explorer.optimize.constraints import GEOMETRIC, GeometricConstraints, measure, violation
from explorer.optimize.quantities import Quantities, WorkingModel
from explorer.optimize.space import Point
from explorer.solve.programs import quick_jit
from explorer.study.goal import Limit
from explorer.threads import parallel_map
from kernels.numerics.backend import Array, Scalar, namespace

# All are chosen by judgement.
_DERIVATIVE_BATCH = 16  # JVPs or VJPs in one pass; more would be quicker but take more memory
_STEP = 1e-5  # of a variable's range: near the square root of a spectral solver's noise
_REMEMBERED_POINTS = 16  # with their neighbours
_SPARE_CONSTRAINTS = 64  # in the working set, besides four for each variable
_THERMAL_MARGIN = 1e-8  # inside a thermal limit, for the rounding of the values that are written

Offsets = Mapping[str, float]  # added to geometric constraints, by their descriptions
Vector = Float[Array, " _entry"]
Jacobian = Float[Array, "_row variable"]  # per unit of each variable's range


class Evaluation(NamedTuple):
    """The functions at one point."""

    objective: Scalar  # in SI units
    f: Float[Array, " entry"]
    term_of: Int[Array, " entry"]  # the maximum m to which each entry belongs
    c: Float[Array, " constraint"]  # the geometric ones, then the thermal ones
    # The constraints that are differentiated: the tightest geometric ones, since every pair of
    # sources has one, and then all the thermal ones.
    working_set: Int[Array, " working"]
    uncorrected: Quantities  # of the working model
    f_jacobian: Jacobian
    c_jacobian: Jacobian  # of the working set

    @property
    def finite(self) -> bool:
        """Whether the design has a result."""
        return bool(np.isfinite(self.objective) and np.isfinite(self.c).all())


def objective_terms(
    weights: Mapping[str, float], thermal: Quantities, values: Values, layout: Layout
) -> list[Vector]:
    """Return vectors whose maxima add up to the objective. A spread is max(f) + max(-f)."""
    geometric = {name: measure(name, values, layout) for name in weights if name in GEOMETRIC}
    terms = [weight * (thermal | geometric)[name] for name, weight in weights.items()]
    if "spread" in weights:
        terms.append(-weights["spread"] * thermal["spread"])
    return terms


def thermal_violation(limit: Limit, thermal: Quantities, ambient: Scalar) -> Vector:
    """Return by what share each entry breaks a limit. The entries of "temperature" are rises."""
    return violation(limit, thermal[limit.name] + (ambient if limit.name == "temperature" else 0))


def _jacobian(
    function: Callable[[Vector], tuple[Vector, Evaluation]], x: Vector
) -> tuple[Jacobian, Evaluation]:
    """Differentiate in forward mode, or in reverse mode if a user's objective allows only that."""
    try:
        _, jvp, evaluation = jax.linearize(function, x, has_aux=True)
        return jax.lax.map(jvp, jnp.eye(len(x)), batch_size=_DERIVATIVE_BATCH).T, evaluation
    except TypeError:
        rows, vjp, evaluation = jax.vjp(function, x, has_aux=True)
        return jax.lax.map(vjp, jnp.eye(len(rows)), batch_size=_DERIVATIVE_BATCH)[0], evaluation


class Evaluator:
    """Evaluates f, c and their Jacobians: if `differenced` on NumPy, and else in one program."""

    def __init__(
        self,
        model: WorkingModel,
        geometry: GeometricConstraints,
        weights: Mapping[str, float],
        differenced: bool,
    ) -> None:
        self.model, self._geometry, self.weights, self.calls = model, geometry, weights, 0
        self.thermal_limits = [limit for limit in geometry.limits if limit.name not in GEOMETRIC]
        self._linearised = self._by_differences if differenced else quick_jit(self._by_jax)
        # An iterate is evaluated again whenever it is verified, or the corrections change.
        remembered = _REMEMBERED_POINTS * (len(geometry.space.low) + 1)
        self._model_at = lru_cache(remembered)(lambda *x: model(geometry.space.values(np.array(x))))

    def _functions(
        self, x: Vector, corrections: Quantities, offsets: Mapping[str, Scalar]
    ) -> tuple[Vector, Evaluation]:
        """Return the rows to differentiate, and the evaluation with empty Jacobians."""
        xp, varied = namespace(x), self._geometry.space.values(x)
        values = Values(self._geometry.study, varied, 0, xp)
        layout, raw = self._model_at(*x) if xp is np else self.model(varied)
        thermal = {name: raw[name] * factor for name, factor in corrections.items()}
        geometric = self._geometry.of_layout(values, layout)
        c = xp.concatenate([part + offsets.get(name, 0) for name, part in geometric.items()])
        count, ambient = len(c), layout.design.laws.ambient
        tightest = xp.argsort(-c, stable=True)[: 4 * len(x) + _SPARE_CONSTRAINTS]
        for limit in self.thermal_limits:
            # A limit on the temperature is scaled by the rise that it allows.
            allowed_rise = xp.abs(limit.value - ambient)
            scale = limit.value / allowed_rise if limit.name == "temperature" else 1
            c = xp.append(c, scale * thermal_violation(limit, thermal, ambient) + _THERMAL_MARGIN)
        working_set = xp.append(tightest, np.arange(count, len(c)))
        terms = objective_terms(self.weights, thermal, values, layout)
        objective, f = xp.asarray(sum(term.max() for term in terms)), xp.concatenate(terms)
        term_of = np.repeat(np.arange(len(terms)), [len(term) for term in terms])
        used = {name: raw[name] for name in raw if name in corrections or name == "error"}
        empty = np.zeros((0, len(x)))
        evaluation = Evaluation(objective, f, term_of, c, working_set, used, empty, empty)
        return xp.append(f, c[working_set]), evaluation

    def _by_jax(self, x: Vector, *parameters: Any) -> Evaluation:
        jacobian, at_x = _jacobian(lambda x: self._functions(x, *parameters), x)
        space = self._geometry.space
        of_f, of_c = jnp.split(jacobian * (space.high - space.low)[None], [len(at_x.f)])
        return at_x._replace(f_jacobian=of_f, c_jacobian=of_c)

    def _by_differences(self, x: Point, *parameters: Any) -> Evaluation:
        """Step each variable towards the middle of its range, or away if there is no result."""
        space, (rows, at_x) = self._geometry.space, self._functions(x, *parameters)

        def column(n: int) -> Vector:
            inward = _STEP if 2 * x[n] < space.low[n] + space.high[n] else -_STEP
            for step in inward, -inward:
                moved = x + step * (space.high - space.low) * np.eye(len(x))[n]
                if (beside := self._functions(moved, *parameters)[1]).finite:
                    break
            return (np.append(beside.f, beside.c[at_x.working_set]) - rows) / step

        columns = parallel_map(column, range(len(x))) if at_x.finite else [rows * np.nan] * len(x)
        of_f, of_c = np.split(np.column_stack(columns), [len(at_x.f)])
        return at_x._replace(f_jacobian=of_f, c_jacobian=of_c)

    def __call__(self, x: Point, corrections: Quantities, offsets: Offsets) -> Evaluation:
        """Evaluate a point. `corrections` has a factor for each entry of each thermal quantity."""
        self.calls += 1
        with uninterrupted(), np.errstate(all="ignore"):
            return jax.device_get(self._linearised(x, corrections, offsets))
