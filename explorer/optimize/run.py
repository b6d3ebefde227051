"""Optimise a study or a macromodel, and write the best design as a study."""

import contextlib
import itertools
import math
import time
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from explorer import units
from explorer.errors import InputError, SolveError, ZthError
from explorer.interrupts import poll
from explorer.macromodel.model import Macromodel
from explorer.optimize.problem import INTERRUPTED, Problem, Progress, Verdict
from explorer.optimize.quantities import Objective
from explorer.optimize.result import Optimum
from explorer.study.fields import Number
from explorer.study.goal import OBJECTIVES, Goal, Limit, goal_of
from explorer.study.model import Study

_MOST_COUNTS = 64  # each is a search of its own, with its own compilation


def goal_to_search(study: Study) -> Goal:
    """Return a study's [optimize] table, which must vary something."""
    goal = goal_of(study)
    if not goal.variables:
        raise InputError(
            "The study has nothing to optimise. Add [optimize.vary] with a line such as "
            '"fingers.pitch" = { min = "10 um", max = "60 um", each = true }.'
        )
    return goal


def _as_typed(study: Study, path: str, value: float) -> object:
    """Write an SI value in the unit that the study uses for it."""
    parameter = study.parameter(path)
    assert isinstance(parameter.field, Number)
    raw: Any = tomllib.loads(study.text)
    head, _, rest = parameter.key.partition(".")
    raw = raw.get(head, {})
    if isinstance(raw, list):
        name, _, rest = rest.rpartition(".")
        raw = raw[getattr(study, head).index(name)]
    for key in filter(None, rest.split(".")):
        raw = raw.get(key, {}) if isinstance(raw, dict) else raw
    if isinstance(raw, list):
        raw = raw[parameter.index or 0] if raw else {}
    return units.like(value, raw, parameter.field.quantity)


def written(study: Study, values: Mapping[str, float | list[float]]) -> Study:
    """Set new values, keeping the comments, the units and if possible the sweep."""
    changes = {
        path: [_as_typed(study, path, v) for v in value]
        if isinstance(value, list)
        else _as_typed(study, path, value)
        for path, value in values.items()
    }
    with contextlib.suppress(InputError):
        return study.with_values(changes, keep_sweep=True)
    return study.with_values({"sweep": None} | changes)


def _with_counts(study: Study, goal: Goal, counts: Mapping[str, int]) -> tuple[Study, Goal]:
    """Change the number of fingers, rows or columns at a fixed total width."""
    values, fingers = study.values, study.finger_count
    total = values.get("fingers.total_width") or np.mean(values["fingers.width"]) * fingers
    means = study.evened(counts)
    if "fingers.width" in values:
        means["fingers.width"] = (
            total / fingers * math.prod(values[k] / n for k, n in counts.items())
        )
    changes = {**counts, **{key: _as_typed(study, key, mean) for key, mean in means.items()}}
    keys = {variable.parameter.key for variable in goal.variables}
    if "fingers.width" in keys and all(limit.name != "total_width" for limit in goal.limits):
        fixed = (Limit("total_width", side, total) for side in ("min", "max"))
        goal = replace(goal, limits=(*goal.limits, *fixed))
    return study.with_values(changes, keep_sweep=True), goal


def _problems(
    study: Study, goal: Goal, model: Macromodel | None, custom: Objective | None
) -> list[Problem]:
    """Make a problem for each number of fingers that can meet the geometric limits."""
    counts = {
        v.parameter.key: range(int(v.low), int(v.high) + 1) for v in goal.variables if v.whole
    }
    if not counts:
        return [Problem(study, goal, model, custom)]
    if model or math.prod(map(len, counts.values())) > _MOST_COUNTS:
        raise InputError(
            f"{' and '.join(counts)} can vary only in a study, over at most {_MOST_COUNTS} values."
        )
    problems, failure = [], None
    for numbers in itertools.product(*counts.values()):
        count = ", ".join(map(str, numbers))
        try:
            problems.append(
                Problem(
                    *_with_counts(study, goal, dict(zip(counts, numbers, strict=True))),
                    None,
                    custom,
                )
            )
        except InputError as error:
            failure = failure or InputError(f"No number of fingers works. With {count}: {error}")
    if failure and not problems:
        raise failure
    return problems


def _initial(study: Study, problems: list[Problem], verdicts: list[Verdict]) -> float | None:
    """Return the objective of the study as it was given, if it has one."""
    first = problems[0]
    if (
        first.study is study
        and first.space.holds_study
        and (verdicts[-1].x == first.space.start).all()
    ):
        return verdicts[-1].objective if np.isfinite(verdicts[-1].objective) else None
    try:
        return first.solve({}, study)[0]
    except ZthError:
        return None


class Search:
    """One search. Another thread may ask for its best design while it runs."""

    def __init__(self, subject: Study | Macromodel, objective: Objective | None = None) -> None:
        self.began = time.perf_counter()
        self.study = subject.study if isinstance(subject, Macromodel) else subject
        self.goal = goal_to_search(self.study)
        model = subject if isinstance(subject, Macromodel) else None
        self.problems = _problems(self.study, self.goal, model, objective)
        self.found: list[tuple[Verdict, Problem, str]] = []

    def best_so_far(self) -> tuple[Study | None, bool]:
        """Return the best design within the limits, and whether it was checked. Solves nothing."""
        checked = {problem for _, problem, _ in self.found}
        designs = [(verdict, problem) for verdict, problem, _ in self.found if verdict.feasible]
        for problem in set(self.problems) - checked:
            designs += [(verdict, problem) for verdict in problem.unchecked()]
        if not designs:
            return None, False
        best, problem = min(designs, key=lambda design: design[0].objective)
        return written(problem.study, problem.space.grouped(best.x)), problem in checked

    def run(
        self, progress: Progress | None, leader: Callable[[Study], None] | None = None
    ) -> Optimum:
        """Search each problem in turn, as `optimize_layout` describes."""
        study, problems, found = self.study, self.problems, self.found
        interrupted = False

        def announce(problem: Problem, values: dict[str, float | list[float]]) -> None:
            assert leader is not None
            leader(written(problem.study, values))

        for problem in problems:
            try:
                if found:
                    poll()
                verdicts, reason = problem.search(
                    progress, partial(announce, problem) if leader else None
                )
            except (KeyboardInterrupt, SolveError) as error:
                if not found and (isinstance(error, KeyboardInterrupt) or problem is problems[-1]):
                    raise
                verdicts, reason = [], INTERRUPTED if isinstance(error, KeyboardInterrupt) else ""
            found += [(verdict, problem, reason) for verdict in verdicts]
            if interrupted := reason == INTERRUPTED:
                break
        feasible = [entry for entry in found if entry[0].feasible]
        if not feasible:
            nearest = min(
                (entry[0] for entry in found), key=lambda verdict: max(verdict.excess.values())
            )
            broken = [f"{name} by {own:.2%}" for name, own in nearest.excess.items() if own > 1e-9]
            fault = f"misses {', '.join(broken)}" if broken else "has no steady state"
            raise SolveError(
                f"No design was found that meets the limits. The nearest {fault}. "
                "Relax a limit, or widen [optimize.vary]."
            )
        best, problem, reason = min(feasible, key=lambda entry: entry[0].objective)
        values = problem.space.grouped(best.x)
        design = written(problem.study, values)
        if problem.study is not study:
            counts = (variable.parameter.key for variable in self.goal.variables if variable.whole)
            values = {key: int(design.values[key]) for key in counts} | values
        history = problem.history or [(best.x[None], np.array([best.objective]), np.zeros(1))]
        points, objectives, excesses = (np.array(part) for part in zip(*history, strict=True))
        names = list(problem.merit.weights)
        return Optimum(
            before=study,
            after=design,
            objective=" + ".join(names),
            unit=OBJECTIVES.get(names[0], "") if len(names) == 1 else "",
            initial=_initial(study, problems, [entry[0] for entry in found]),
            final=best.objective,
            values=values,
            reason=INTERRUPTED if interrupted else reason,
            binding=tuple(problem.binding(best)),
            evaluations=sum(own.merit.evaluations for own in problems),
            seconds=time.perf_counter() - self.began,
            paths=tuple(parameter.path for parameter in problem.space.parameters),
            history_values=points[..., problem.space.source],
            history_objective=objectives,
            history_excess=excesses,
        )


def optimize_layout(
    subject: Study | Macromodel,
    *,
    objective: Objective | None = None,
    progress: Progress | None = None,
    leader: Callable[[Study], None] | None = None,
) -> Optimum:
    """Find the best design that the study's [optimize] table allows.

    Args:
        subject: a study, or a macromodel of one. A macromodel's optimum is checked on the kernel.
        objective: any JAX function of a Solution, in place of `minimize`. If it returns an array,
            its largest entry is minimised.
        progress: called after each step with their number and the best objective. Raising
            KeyboardInterrupt in it, like Ctrl-C, ends the search with the best design so far.
        leader: called just before that with the design in the lead, which may still be up to 1%
            past a limit, or further if no start is that near.
    """
    return Search(subject, objective).run(progress, leader)
