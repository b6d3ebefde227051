"""The Pareto front of the objective against another figure, by the epsilon-constraint method.

    minimise objective(x)   subject to size(x) <= epsilon, and the study's other limits

is solved for evenly spaced values of epsilon. That other figure is called the *size*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError, SolveError
from explorer.geometry.layout import build_layout
from explorer.geometry.values import Values
from explorer.interrupts import on_interrupt
from explorer.optimize.constraints import GeometricConstraints
from explorer.optimize.problem import INTERRUPTED, Candidate, LayoutProblem, Progress
from explorer.optimize.run import goal_to_search, rewritten
from explorer.optimize.space import Point, make_space
from explorer.solve.figures import Results, violation_of
from explorer.study.fields import Number
from explorer.study.figures import RESULTS, bases_of, read_figure
from explorer.study.goal import Goal, Limit, changes_of_kind
from explorer.study.model import Figure, Study
from explorer.units import NUMBER, with_unit

_DISTINCT = 1e-6  # relative; the optimiser's tolerance, below which two designs count as equal
_NONE_FEASIBLE = "No design was found that meets the limits. Relax one."


@dataclass(frozen=True)
class Front:
    """Designs that no other beats in both size and objective, from small to large, in SI units."""

    against: str
    objective: str
    units: tuple[str, str]  # of the size and of the objective
    sizes: Float[np.ndarray, " design"]
    objectives: Float[np.ndarray, " design"]
    values: tuple[dict[str, float | list[float]], ...]
    designs: tuple[Study, ...]
    reason: str
    notes: tuple[str, ...] = ()  # warnings, in sentences

    def columns(self) -> dict[str, list[float]]:
        """Return the sizes, the objectives and every varied value in SI units, by header."""
        columns = {f"{self.against} ({self.units[0] or 1})": self.sizes.tolist()}
        columns[f"{self.objective} ({self.units[1] or 1})"] = self.objectives.tolist()
        for path, first in self.values[0].items():
            unit = self.designs[0].parameter(path).unit or 1
            table = [design[path] for design in self.values]
            for n, column in enumerate(np.reshape(table, (len(table), -1)).T):
                index = f"[{n}]" if isinstance(first, list) else ""
                columns[f"{path}{index} ({unit})"] = column.tolist()
        return columns

    def table(self) -> dict[str, list[str]]:
        """Return a row of text for each design, by column."""
        return {
            self.against: [with_unit(size, self.units[0], 5) for size in self.sizes],
            self.objective: [with_unit(value, self.units[1], 5) for value in self.objectives],
        }


def _geometric_value(geometry: GeometricConstraints, figure: Figure, x: Point) -> float:
    values = Values(geometry.study, geometry.space.values(x))
    return float(Results(values, build_layout(values), {}).value(figure))


def _towards(geometry: GeometricConstraints, start: Point, corner: Point) -> Point:
    """Return a feasible point as near to a corner of the bounds as backtracking finds one."""
    # The step lengths are chosen by judgement. They only set where a search starts.
    trials = (geometry.project(start + share * (corner - start)) for share in (1, 0.9, 0.7, 0.5))
    return next((x for x in trials if x is not None), start)


def _ends(study: Study, goal: Goal, bound: Limit) -> list[tuple[float, Point]]:
    """Return the best value that a figure can have and the worst that is of use, with their points.

    A span or an area grows with the variables, and so ends near their bounds. Any other figure runs
    from its own optimum to that of the objective.
    """
    if bound.name in ("span", "area"):
        geometry = GeometricConstraints(study, space := make_space(study, goal), goal.limits)
        (start,) = geometry.feasible_starts(1, goal.seed)
        extremes = (
            start,
            _towards(geometry, start, space.low),
            _towards(geometry, start, space.high),
        )
        sizes = [_geometric_value(geometry, bound.figure, x) for x in extremes]
        return [(min(sizes), start), (max(sizes), start)]
    alone = {"weights": {bound.name: 1.0}, "objectives": {bound.name: bound.figure}}
    ends = []
    for aim in replace(goal, maximize=bound.side == "min", **alone), goal:  # type: ignore[arg-type]
        problem = LayoutProblem(study, replace(aim, grid=None), None, None, bound.figure)
        problem.search(None)
        if problem.reason == INTERRUPTED:
            raise KeyboardInterrupt
        if not (best := problem.candidates[0]).feasible or best.results is None:
            raise SolveError(_NONE_FEASIBLE)
        ends.append((float(best.results.value(bound.figure)), best.x))
    return ends


def pareto_front(
    study: Study, against: str = "span", points: int = 8, *, progress: Progress | None = None
) -> Front:
    """Optimise the study's objective under a series of limits on another result or expression.

    A high `max_power`, `mttf`, `margin`, `spacing`, `total_width` or `total_power` counts as good,
    and a low value of anything else. The designs are not put on `optimize.grid`.
    """
    return search_front(study, against, points, progress, lambda _: None)


def search_front(
    study: Study,
    against: str,
    points: int,
    progress: Progress | None,
    keep: Callable[[Front], object],
) -> Front:
    """Do as `pareto_front`. If a signal ends the command first, `keep` may get a front so far."""
    Number(NUMBER, 2, 64, whole=True).check(points, "points")
    goal = goal_to_search(study)
    if against == "span" and not study.has_fingers:
        raise InputError("The span is that of the fingers, and the study has none. Use the area.")
    figure = read_figure(study, against, "against")
    if (against := figure.expression.text) in goal.weights or any(v.whole for v in goal.variables):
        raise InputError(
            f"A front needs continuous variables, and an objective other than {against}."
        )
    if bases_of(figure) & {"z_th", "z_magnitude"} - bases_of(*goal.figures):
        raise InputError(f"{against} needs its time or frequency. Give it a limit in [optimize].")
    high_is_good = (result := figure.plain_result) and RESULTS[result].better == "max"
    bound = Limit(against, "min" if high_is_good else "max", 0.0, figure)
    (best, tightest), (worst, loosest) = _ends(study, goal, bound)
    room = bound.sign * _DISTINCT * max(abs(best), abs(worst))
    if bound.sign * (worst - best - room) <= 0:
        raise InputError(f"The variables and limits leave the {against} no room to change.")
    spaced = np.geomspace if result == "mttf" else np.linspace
    epsilons = spaced(best + bound.sign * _DISTINCT * abs(best), worst, points)

    # One compiled problem has the loosest limit, and each start tightens that by an offset.
    others = tuple(x for x in goal.limits if (x.name, x.side, x.sigmas) != (against, bound.side, 0))
    bound = replace(bound, value=worst)
    goal = replace(goal, limits=(*others, bound), starts=points)
    problem = LayoutProblem(study, goal, None, None)
    ambient = study.values["ambient"]
    scale = abs(worst - ambient) if result == "temperature" else None
    problem.offsets = [{str(bound): -float(violation_of(bound, e, scale))} for e in epsilons]
    for n, epsilon in enumerate(epsilons):
        x = tightest + (loosest - tightest) * n / (points - 1)
        moved = replace(problem.geometry, limits=(*others, replace(bound, value=epsilon))).project(
            x
        )
        problem.starts[n] = x if moved is None else moved

    def keep_unverified() -> None:
        if bound.is_geometric:  # the value of any other takes a solve
            iterates = filter(None, map(problem.unverified, range(points)))
            best = [min(candidates, key=lambda c: c.objective) for candidates in iterates]
            front = _non_dominated(problem, bound, best, INTERRUPTED)
            keep(replace(front, objective=f"unchecked {front.objective}"))

    with on_interrupt(keep_unverified):
        reason = problem.optimise(progress)
        optima = [problem.finish([run], reason != INTERRUPTED) for run in problem.runs]
    return _non_dominated(problem, bound, optima, reason)


def _non_dominated(
    problem: LayoutProblem, bound: Limit, optima: list[Candidate], reason: str
) -> Front:
    def size(candidate: Candidate) -> float:
        if candidate.results is None:
            return _geometric_value(problem.geometry, bound.figure, candidate.x)
        return float(candidate.results.value(bound.figure))

    front: list[Candidate] = []
    for candidate in sorted((c for c in optima if c.feasible), key=lambda c: bound.sign * size(c)):
        if not front or candidate.objective < (last := front[-1].objective) - _DISTINCT * abs(last):
            front.append(candidate)
    if not front:
        raise SolveError(_NONE_FEASIBLE)
    front.sort(key=size)
    values = tuple(problem.space.grouped(candidate.x) for candidate in front)
    return Front(
        against=bound.name,
        objective=problem.objective_name,
        units=(bound.figure.unit, problem.objective_unit),
        sizes=np.array([size(candidate) for candidate in front]),
        objectives=np.array([problem.sign * candidate.objective for candidate in front]),
        values=values,
        designs=tuple(rewritten(problem.study, design) for design in values),
        reason=reason,
        notes=tuple(changes_of_kind(problem.study)),
    )
