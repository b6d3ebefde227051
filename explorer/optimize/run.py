"""Optimise a study or a macromodel, and write the best design as a study.

The integer variables, which count fingers, rows or columns, are enumerated. Each combination is a
continuous `LayoutProblem`, which sequential quadratic programming solves. The *goal* is the study's
[optimize] table, and a *limit* one of its inequality constraints.
"""

import contextlib
import itertools
import math
import time
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from explorer import units
from explorer.errors import InputError, SolveError, ZthError
from explorer.interrupts import poll
from explorer.macromodel.model import Macromodel
from explorer.optimize.problem import INTERRUPTED, Candidate, Iterates, LayoutProblem, Progress
from explorer.optimize.quantities import Objective
from explorer.optimize.result import Optimum
from explorer.optimize.sampling import sample_spread
from explorer.optimize.space import Point, ValuesByPath
from explorer.study.fields import Number
from explorer.study.figures import read_figure
from explorer.study.goal import Goal, Limit, changes_of_kind, goal_of
from explorer.study.model import Study
from explorer.study.schema import entry_names

_MAX_COUNTS = 64  # by judgement, since each takes a compilation and a search
_CONFIRMING_SAMPLES = 20_000  # of which 27 should fail at three standard deviations
_ALLOWED_FAILURES = 1.5  # times those that `sigmas` promises, past which there is a warning

StudyLeader = Callable[[Study], None]  # of the best design so far


def goal_to_search(study: Study) -> Goal:
    """Return a study's [optimize] table, which must vary something."""
    goal = goal_of(study)
    if study.pins != "finger":
        raise InputError("A layout is optimised finger by finger. Remove analysis.pins.")
    if not goal.variables:
        raise InputError(
            "The study has nothing to optimise. Add [optimize.vary] with a line such as "
            '"fingers.pitch" = { min = "10 um", max = "60 um", each = true }.'
        )
    return goal


def _in_study_unit(study: Study, path: str, value: float) -> object:
    """Write an SI value in the unit that the study uses for it."""
    parameter = study.parameter(path)
    assert isinstance(parameter.field, Number)
    raw: Any = tomllib.loads(study.text)
    head, _, rest = parameter.key.partition(".")
    raw = raw.get(head, {})
    if isinstance(raw, list):
        name, _, rest = rest.rpartition(".")
        raw = raw[entry_names(head, raw).index(name)]
    for key in filter(None, rest.split(".")):
        raw = raw.get(key, {}) if isinstance(raw, dict) else raw
    if isinstance(raw, list):
        raw = raw[parameter.index or 0] if raw else {}
    return units.format_like(value, raw, parameter.field.quantity)


def rewritten(study: Study, values: ValuesByPath) -> Study:
    """Set new values, keeping the comments, the units and if possible the sweep."""
    changes = {
        path: [_in_study_unit(study, path, v) for v in value]
        if isinstance(value, list)
        else _in_study_unit(study, path, value)
        for path, value in values.items()
    }
    with contextlib.suppress(InputError):
        return study.with_values(changes, keep_sweep=True)
    return study.with_values({"sweep": None} | changes)


def _with_counts(study: Study, goal: Goal, counts: Mapping[str, int]) -> tuple[Study, Goal]:
    """Change the number of fingers, rows or columns at a fixed total width."""
    values, means = study.values, study.evened(counts)
    for table in study.finger_tables:
        changed = [key for key in counts if key.rpartition(".")[0] == table]
        if (
            changed
            and (width := f"{table}.width") in values
            and width not in study.links.expressions
        ):
            means[width] = np.mean(values[width]) * math.prod(
                values[k] / counts[k] for k in changed
            )
    changes = {**counts, **{key: _in_study_unit(study, key, mean) for key, mean in means.items()}}
    keys = {variable.parameter.key for variable in goal.variables}
    if "fingers.width" in keys and all(limit.name != "total_width" for limit in goal.limits):
        total = values.get("fingers.total_width")
        total = total or np.mean(values["fingers.width"]) * study.finger_count
        figure = read_figure(study, "total_width", "optimize.limits.total_width")
        fixed = (Limit("total_width", side, total, figure) for side in ("min", "max"))
        goal = replace(goal, limits=(*goal.limits, *fixed))
    return study.with_values(changes, keep_sweep=True), goal


def _problems(
    study: Study, goal: Goal, model: Macromodel | None, custom: Objective | None
) -> list[LayoutProblem]:
    """Make a problem for each number of fingers that can meet the geometric limits."""
    integers = [variable for variable in goal.variables if variable.whole]
    ranges = {v.parameter.key: range(int(v.low), int(v.high) + 1) for v in integers}
    if not ranges:
        return [LayoutProblem(study, goal, model, custom)]
    if model or math.prod(map(len, ranges.values())) > _MAX_COUNTS:
        raise InputError(
            f"{' and '.join(ranges)} can vary only in a study, over at most {_MAX_COUNTS} values."
        )
    problems, failures = [], []
    for numbers in itertools.product(*ranges.values()):
        counts = dict(zip(ranges, numbers, strict=True))
        try:
            problems.append(LayoutProblem(*_with_counts(study, goal, counts), None, custom))
        except InputError as error:
            failures.append(f"With {', '.join(map(str, numbers))}: {error}")
    if not problems:
        raise InputError(f"No number of fingers works. {failures[0]}")
    return problems


def _initial_objective(study: Study, first: LayoutProblem) -> float | None:
    """Return the objective of the study as it was given, if it has one."""
    starts_at_study = first.study is study and first.space.starts_at_study
    if starts_at_study and ((last := first.candidates[-1]).x == first.space.start).all():
        return first.sign * last.objective if np.isfinite(last.objective) else None
    try:
        return first.sign * first.objective_of(first.accurate({}, study))
    except ZthError:
        return None


def _best(
    designs: Iterable[tuple[Candidate, LayoutProblem]],
) -> tuple[Candidate, LayoutProblem] | None:
    feasible = [(candidate, problem) for candidate, problem in designs if candidate.feasible]
    return min(feasible, key=lambda design: design[0].objective, default=None)


def _infeasible(candidates: Iterable[Candidate]) -> SolveError:
    nearest = min((c.violations for c in candidates), key=lambda by_name: max(by_name.values()))
    broken = [f"{name} by {share:.2%}" for name, share in nearest.items() if share > 1e-9]
    fault = f"misses {', '.join(broken)}" if broken else "has no steady state"
    return SolveError(
        f"No design was found that meets the limits. The nearest {fault}. "
        "Relax a limit, or widen [optimize.vary]."
    )


def _study_at(problem: LayoutProblem, x: Point) -> Study:
    return rewritten(problem.study, problem.space.grouped(x))


class Search:
    """One whole optimisation. Another thread may ask for its best design while it runs."""

    def __init__(self, subject: Study | Macromodel, objective: Objective | None = None) -> None:
        self._began = time.perf_counter()
        self.study = subject.study if isinstance(subject, Macromodel) else subject
        self.goal = goal_to_search(self.study)
        model = subject if isinstance(subject, Macromodel) else None
        self.problems = _problems(self.study, self.goal, model, objective)

    def best_so_far(self) -> tuple[Study | None, bool]:
        """Return the best feasible design, and whether it was verified. It solves nothing."""
        best = _best((c, p) for p in self.problems for c in p.candidates or p.unverified())
        if not best:
            return None, False
        candidate, problem = best
        return _study_at(problem, candidate.x), any(c is candidate for c in problem.candidates)

    def _search_each(self, progress: Progress | None, leader: StudyLeader | None) -> bool:
        """Search the problems in turn, and tell whether that was interrupted.

        A failure or an interruption is raised only if no other problem can give a result.
        """
        for problem in self.problems:
            has_result = any(other.candidates for other in self.problems)

            def announce(x: Point, problem: LayoutProblem = problem) -> None:
                if leader:
                    leader(_study_at(problem, x))

            try:
                if has_result:
                    poll()
                problem.search(progress, announce)
                if problem.reason == INTERRUPTED:
                    return True
            except KeyboardInterrupt:
                if not has_result:
                    raise
                return True
            except SolveError:
                if not has_result and problem is self.problems[-1]:
                    raise
        return False

    def run(self, progress: Progress | None, leader: StudyLeader | None = None) -> Optimum:
        """Find the best design of all the problems, as `optimize_layout` describes."""
        problems, interrupted = self.problems, self._search_each(progress, leader)
        if not (winner := _best((c, problem) for problem in problems for c in problem.candidates)):
            raise _infeasible(c for problem in problems for c in problem.candidates)
        best, problem = winner
        design = _study_at(problem, best.x)
        count_keys = (variable.parameter.key for variable in self.goal.variables if variable.whole)
        only_best = Iterates(best.x[None], np.array([best.objective]), np.zeros(1))
        history = problem.history or [only_best]
        points, objectives, violations = map(np.array, zip(*history, strict=True))
        remarks: dict[str, Any] = {"set_by": problem.source_of(best), "maximized": problem.sign < 0}
        notes = list(changes_of_kind(self.study))
        if (
            sigmas := min((x.sigmas for x in self.goal.limits if x.sigmas), default=0)
        ) and not interrupted:
            _, share, error = sample_spread(design, _CONFIRMING_SAMPLES, self.goal.seed + 1)
            assert share is not None and error is not None
            remarks |= {"yield_share": share, "yield_error": error, "samples": _CONFIRMING_SAMPLES}
            if 1 - share - error > _ALLOWED_FAILURES * (failures := NormalDist().cdf(-sigmas)):
                notes.append(
                    f"The sample's yield is {share:.2%}, and {sigmas:g} sigma promises "
                    f"{1 - failures:.2%}. Give sigmas to every limit that is near, or raise them."
                )
        return Optimum(
            before=self.study,
            after=design,
            objective=problem.objective_name,
            unit=problem.objective_unit,
            initial=_initial_objective(self.study, problems[0]),
            final=problem.sign * best.objective,
            values={k: int(design.values[k]) for k in count_keys} | problem.space.grouped(best.x),
            reason=INTERRUPTED if interrupted else problem.reason,
            binding=tuple(problem.active_set(best)),
            evaluations=sum(each.evaluator.calls for each in problems),
            seconds=time.perf_counter() - self._began,
            paths=tuple(parameter.path for parameter in problem.space.parameters),
            history_values=points[..., problem.space.variable_of],
            history_objective=problem.sign * objectives,
            history_excess=violations,
            notes=tuple(notes),
            **remarks,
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
        subject: a study, or a macromodel of one. A macromodel's optimum is verified on its study.
        objective: any JAX function of a Solution, in place of the study's. If it returns an
            array, its largest entry is minimised.
        progress: called after each step with their number and the best objective. Raising
            KeyboardInterrupt in it, like Ctrl-C, ends the search with the best design so far.
        leader: called just before that with the design in the lead, which may still be up to 1%
            past a limit, or further if no start is that near.
    """
    return Search(subject, objective).run(progress, leader)
