"""A sweep as work that can be sent to any thread or process, with its prepared solvers."""

from __future__ import annotations

import contextlib
import hashlib
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import explorer
import kernels
from explorer.errors import InputError, ZthError
from explorer.forks import ForkSafeLock
from explorer.geometry.layout import Layout
from explorer.geometry.linked import propagate
from explorer.geometry.values import Values
from explorer.geometry.varied import Varied
from explorer.solve.api import solve_refined
from explorer.solve.family import Choices, Family, families
from explorer.solve.protocol import BatchSolver, Request
from explorer.solve.reliability import with_power_scale
from explorer.study.figures import ONLY_OPTIMISED, bases_of
from explorer.study.goal import Limit, design_limits
from explorer.study.model import Study
from explorer.study.reader import parse_study
from explorer.sweep.frame import ResultFrame, frame_of
from kernels.design import Design
from kernels.pipeline import Outcome

VIOLATIONS = "violations"  # a `store` that keeps only by how much each limit is broken
_FOLDERS = "geometry", "interpolation", "solve", "study", "sweep"
_local = threading.local()


@cache
def code_fingerprint() -> str:
    """Hash the code that decides a sweep's numbers."""
    package = Path(explorer.__file__).parent
    folders = Path(kernels.__file__).parent, *(package / name for name in _FOLDERS)
    paths = (path for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256("".join(path.read_text("utf-8") for path in paths).encode()).hexdigest()


class RefinementSequence:
    """Batch solvers at ever finer levels of resolution, each prepared when it is first needed."""

    def __init__(self, unprepared: Iterator[Family]) -> None:
        self._unprepared, self._lock = unprepared, ForkSafeLock()
        self._families: list[Family] = []
        self._solvers: dict[tuple[int, ...], BatchSolver] = {}

    def family(self, level: int = 0) -> Family | None:
        """Return a level's family, or None past the finest that has a batch solver."""
        with self._lock, contextlib.suppress(ZthError):
            while len(self._families) <= level:
                if (family := next(self._unprepared, None)) is None or not family.solver.batch:
                    self._unprepared = iter(())
                    return None
                self._families.append(family)
            return self._families[level]
        return None

    def solver(self, level: int, rank: int, compiled: bool, memory: int) -> BatchSolver:
        """Return a prepared level's solver. Threads share it, unless each has a JAX device."""
        key = level, rank, threading.get_ident() if compiled else 0
        new = self._families[level].batch.for_batches(rank, compiled, memory // 4)  # for each stage
        return self._solvers.setdefault(key, new)


class _Solvers(NamedTuple):
    """Each kind of batch that a sweep may evaluate."""

    direct: RefinementSequence  # all that is stored
    linear: RefinementSequence  # the same, with k at the ambient temperature
    # Only the rises, with k(T) and without, for the nodes of an interpolated correction.
    for_correction: tuple[RefinementSequence, ...]


@dataclass(frozen=True)
class Job:
    """Everything that decides a block's results, other than the values of its designs."""

    text: str  # of the study
    choices: Choices  # the values that the solvers are prepared for
    store: str
    float32: bool
    code: str  # its `code_fingerprint`
    # The factor by which k(T) raises the linear rises, or all results; see `surrogate`.
    interpolates: Literal["correction", "results"] | None = None
    node_cost: float = 1.0  # of a solve for the interpolant, in designs that are solved directly
    compiled: bool = False  # the batch of a whole block runs on JAX, and not on NumPy
    compiled_nodes: bool = False  # and so do the solves for the interpolant

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = tuple(getattr(self, field.name) for field in fields(self))
        return Job, arguments, {"frame": self.frame}  # which other `choices` would change

    def updated(self, **changes: Any) -> Job:
        """Change some fields, and keep what has been prepared."""
        job = replace(self)
        vars(job).update(vars(self) | changes)
        return job

    def _prepared_for(self, choices: Choices) -> Job:
        job = self.updated(choices=choices, frame=self.frame)
        if choices != self.choices:
            vars(job).pop("solvers", None)
        return job

    def widened(self, values: Mapping[str, Sequence[object]]) -> Job:
        """Return the job whose solvers are also prepared for some further values."""
        choices = {p: sorted({*old, *values.get(p, ())}) for p, old in self.choices.items()}  # type: ignore[type-var]
        return self._prepared_for(choices)

    def narrowed(self, fixed: Mapping[str, object]) -> Job:
        """Return the job whose solvers serve only the designs that have some values."""
        return self._prepared_for({**self.choices, **{p: [value] for p, value in fixed.items()}})

    def local_copy(self) -> Job:
        """Return this thread's copy, with its solvers. A cluster's tasks bring bare ones."""
        if self.code != code_fingerprint():
            raise InputError(
                "A worker has another version of zth-explorer. Install this one there."
            )
        if getattr(_local, "job", None) != self:
            _local.job = self
        return _local.job

    @cached_property
    def study(self) -> Study:
        """The device."""
        return parse_study(self.text)

    @property
    def pulsed(self) -> bool:
        """Whether the power comes in pulses."""
        return "power.pulse.period" in self.study.values

    @property
    def request(self) -> Request:
        """What each design is solved for. Frequencies are solved only if the study lists them."""
        listed = "analysis.frequencies" in self.study.values
        return Request(frequencies=listed, curves=self.store == "curves", caller_checks=True)

    @cached_property
    def frame(self) -> ResultFrame:
        """The ports, times and frequencies that all designs share."""
        return frame_of(self.study, self.choices, self.request)

    @cached_property
    def solvers(self) -> _Solvers:
        """The batch solvers. Only those that are used are ever prepared."""
        stored = replace(self.request, float32=self.float32, grid=self.frame.grid)
        rises = Request(self.pulsed, curves=False, caller_checks=True)
        requests = stored, replace(stored, linear=True), rises, replace(rises, linear=True)
        sequences = (families(self.study, self.choices, request) for request in requests)
        direct, linear, *for_correction = map(RefinementSequence, sequences)
        return _Solvers(direct, linear, tuple(for_correction))

    @property
    def family(self) -> Family | None:
        """The coarsest family for direct solves. None: each design is solved alone."""
        return self.solvers.direct.family() if self.frame.batched else None

    def solve_alone(self, design: Varied) -> tuple[Layout, Outcome]:
        """Solve one design as `zth solve` does, but at the sweep's times and frequencies."""
        request = replace(self.request, grid=self.frame.grid, caller_checks=False)
        family, layout, outcome = solve_refined(self.study, design, request)
        return layout, self.completed(design, layout, outcome, family.solver.evaluate)

    def has_room(self, varied: Mapping[str, Any]) -> Any:
        """Tell which designs have no more fingers than the frame, by whatever sets their counts."""
        return self.frame.has_room(propagate(self.study, varied).varied)

    @cached_property
    def limits(self) -> list[Limit]:
        """Those against which the yield counts."""
        return [
            x for x in design_limits(self.study) if bases_of(x.figure).isdisjoint(ONLY_OPTIMISED)
        ]

    @cached_property
    def bases(self) -> set[str]:
        """What a solver must give for the stored figures."""
        of_limits = (limit.figure for limit in self.limits)
        return bases_of(*(of_limits if self.store == VIOLATIONS else self.study.figures.values()))

    def completed(
        self,
        varied: Varied,
        layout: Layout,
        outcome: Outcome,
        evaluate: Callable[[Design], Outcome] | None,
    ) -> Outcome:
        """Search for the largest power, if a figure needs it. Linear results need no `evaluate`."""
        if "power_scale" not in self.bases:
            return outcome
        values = Values(self.study, varied, layout.design.power.ndim - 1)
        return with_power_scale(values, layout, outcome, evaluate if self.frame.nonlinear else None)
