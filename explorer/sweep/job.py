"""A sweep as work that can be sent anywhere, and done one block at a time."""

from __future__ import annotations

import hashlib
import threading
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

import explorer
import kernels
from explorer.errors import InputError
from explorer.geometry.checks import Fault
from explorer.geometry.varied import Varied
from explorer.solve.family import Family, families
from explorer.solve.protocol import Request, Solver
from explorer.study.model import Study
from explorer.study.reader import parse_study
from explorer.sweep import chunks
from explorer.sweep.designs import Designs
from explorer.sweep.records import Chunk, Records, to_records

_local = threading.local()


@cache
def code_fingerprint() -> str:
    """Identify the code that decides a sweep's numbers."""
    package = Path(explorer.__file__).parent
    folders = (
        Path(kernels.__file__).parent,
        *(package / n for n in ("geometry", "solve", "study", "sweep")),
    )
    sources = (path.read_text("utf-8") for own in folders for path in sorted(own.rglob("*.py")))
    return hashlib.sha256("".join(sources).encode()).hexdigest()


@dataclass(frozen=True)
class Job:
    """Everything that decides a block's results, other than its own values."""

    text: str  # of the study
    choices: tuple[tuple[str, tuple[object, ...]], ...]  # what the plan must cover
    store: str
    float32: bool
    code: str
    level: int = 0  # how many plans have proved too coarse
    compiled: bool = False  # on JAX, and not on NumPy

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, tuple(getattr(self, own.name) for own in fields(self))

    @cached_property
    def study(self) -> Study:
        """The device."""
        return parse_study(self.text)

    @cached_property
    def family(self) -> Family:
        """The prepared study. Frequencies are solved only if it lists them."""
        if self.code != code_fingerprint():
            raise InputError(
                "A worker has another version of zth-explorer. Install this one there."
            )
        listed = "analysis.frequencies" in self.study.values
        request = Request(frequencies=listed, curves=self.store == "curves", float32=self.float32)
        return next(islice(families(self.study, dict(self.choices), request), self.level, None))

    @cached_property
    def _solvers(self) -> dict[tuple[int, int], Solver]:
        return {}

    def solver(self, rank: int, room: int) -> Solver:
        """Return the solver for blocks. Threads share one, unless each has its own JAX device."""
        key = rank, threading.get_ident() * self.compiled
        if key not in self._solvers:
            new = self.family.solver.for_blocks(rank, self.compiled).remembering(room // 4)
            self._solvers.setdefault(key, new)
        return self._solvers[key]


def make_job(study: Study, designs: Designs, store: str, float32: bool) -> Job:
    """Describe a sweep on its first plan, and choose its back end."""
    choices = tuple((path, tuple(own)) for path, own in designs.choices().items())
    job = Job(study.text, choices, store, float32, code_fingerprint())
    chosen = replace(job, compiled=chunks.worth_compiling(job.family, designs))
    vars(chosen).update(study=job.study, family=job.family)  # which do not depend on the back end
    return chosen


def solve_block(job: Job, varied: Varied, shape: tuple[int, ...], room: int) -> Records:
    """Solve a block whose first `shape` designs count. The thread keeps `room` bytes of factors."""
    if getattr(_local, "job", None) != job:
        _local.job = job  # a cluster sends a fresh copy with each block, and this one is prepared
    family, rank = _local.job.family, len(shape)
    layout, faults = family.lay_out(varied, rank)
    outcome, reason = _local.job.solver(rank, room).evaluate_block(layout.design)
    if reason:
        faults = [*faults, Fault(np.ones((1,) * (rank + 1), bool), lambda *_: reason)]
    return to_records(family.study, Chunk(shape, varied, layout, faults, outcome), job.store)
