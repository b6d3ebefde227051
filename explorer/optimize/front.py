"""The Pareto front of the objective against span or area."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError, SolveError
from explorer.geometry.layout import build_layout
from explorer.geometry.values import Values
from explorer.interrupts import on_interrupt
from explorer.optimize.problem import INTERRUPTED, Problem, Progress, Verdict
from explorer.optimize.rules import Rules, measure
from explorer.optimize.run import goal_to_search, written
from explorer.optimize.space import make_space
from explorer.study.fields import Number, Text
from explorer.study.goal import OBJECTIVES, Limit
from explorer.study.model import Study
from explorer.units import NUMBER, with_unit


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

    def columns(self) -> dict[str, list[float]]:
        """Return the sizes, the objectives and every varied value in SI units, by header."""
        columns = {f"{self.against} ({self.units[0]})": self.sizes.tolist()}
        columns[f"{self.objective} ({self.units[1] or 1})"] = self.objectives.tolist()
        for path, first in self.values[0].items():
            unit, table = (
                self.designs[0].parameter(path).unit or 1,
                [own[path] for own in self.values],
            )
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


def _size(rules: Rules, name: str, x: Float[np.ndarray, " variable"]) -> float:
    values = Values(rules.study, rules.space.values(x))
    return float(measure(name, values, build_layout(values)).max())


def _reach(
    rules: Rules,
    name: str,
    start: Float[np.ndarray, " variable"],
    end: Float[np.ndarray, " variable"],
) -> float:
    """Return the size that is reached by moving towards one corner of the box, within the rules."""
    best = start
    for share in (1, 0.9, 0.7, 0.5):
        if (moved := rules.nearest(start + share * (end - start))) is not None:
            best = moved
            break
    return _size(rules, name, best)


def pareto_front(
    study: Study, against: str = "span", points: int = 8, *, progress: Progress | None = None
) -> Front:
    """Minimise the study's objective under a series of limits on "span" or "area".

    The limits run over all sizes that the bounds and the study's own limits allow. The designs
    are not put on `optimize.grid`.
    """
    return search_front(study, against, points, progress, lambda _: None)


def search_front(
    study: Study,
    against: str,
    points: int,
    progress: Progress | None,
    keep: Callable[[Front], object],
) -> Front:
    """Do as `pareto_front`. If a signal ends the command first, `keep` gets an unchecked front."""
    Text(("span", "area")).read(against, "against")
    Number(NUMBER, 2, 64, whole=True).check(points, "points")
    goal = goal_to_search(study)
    if against in goal.weights or any(v.whole for v in goal.variables):
        raise InputError(
            f"A front needs continuous variables, and an objective other than {against}."
        )
    if against == "span" and not study.has_fingers:
        raise InputError("The span is that of the fingers, and the study has none. Use the area.")
    space = make_space(study, goal)
    rules = Rules(study, space, goal.limits)
    (start,) = rules.feasible_starts(1, goal.seed)
    ends = [
        _size(rules, against, start),
        *(_reach(rules, against, start, end) for end in (space.low, space.high)),
    ]
    if max(ends) <= min(ends) * (1 + 1e-6):
        raise InputError(f"The variables and limits leave the {against} no room to change.")
    levels = np.linspace(min(ends) * (1 + 1e-6), max(ends), points)

    others = tuple(limit for limit in goal.limits if (limit.name, limit.side) != (against, "max"))
    limit = Limit(against, "max", levels[-1])
    problem = Problem(study, replace(goal, limits=(*others, limit), starts=points), None, None)
    problem.shift[:, np.array(problem.labels) == str(limit)] = (1 - levels / levels[-1])[:, None]
    for n, level in enumerate(levels):
        moved = replace(rules, limits=(*others, replace(limit, value=level))).nearest(start)
        problem.starts[n] = start if moved is None else moved

    def keep_unchecked() -> None:
        steps = filter(None, map(problem.unchecked, range(points)))
        best = [min(verdicts, key=lambda v: v.objective) for verdicts in steps]
        front = _front(rules, against, list(goal.weights), best, INTERRUPTED)
        keep(replace(front, objective=f"unchecked {front.objective}"))

    with on_interrupt(keep_unchecked):
        reason = problem.descend(progress)
        verdicts = [problem.finish([n], reason != INTERRUPTED) for n in range(points)]
    return _front(rules, against, list(goal.weights), verdicts, reason)


def _front(
    rules: Rules, against: str, names: list[str], verdicts: list[Verdict], reason: str
) -> Front:
    kept: list[Verdict] = []
    for verdict in sorted(
        (v for v in verdicts if v.feasible), key=lambda v: _size(rules, against, v.x)
    ):
        if not kept or verdict.objective < kept[-1].objective * (1 - 1e-6):
            kept.append(verdict)
    if not kept:
        raise SolveError("No design was found that meets the limits. Relax one.")
    values = tuple(rules.space.grouped(verdict.x) for verdict in kept)
    return Front(
        against=against,
        objective=" + ".join(names),
        units=(OBJECTIVES[against], OBJECTIVES[names[0]] if len(names) == 1 else ""),
        sizes=np.array([_size(rules, against, verdict.x) for verdict in kept]),
        objectives=np.array([verdict.objective for verdict in kept]),
        values=values,
        designs=tuple(written(rules.study, own) for own in values),
        reason=reason,
    )
