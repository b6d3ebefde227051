"""A sweep as work that can be sent anywhere, and done one block at a time."""

import hashlib
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import jax
import numpy as np

import explorer
import kernels
from explorer.errors import InputError, SolveError
from explorer.geometry.checks import Fault
from explorer.geometry.values import Numbers
from explorer.solve.families import families
from explorer.solve.family import Family
from explorer.solve.layered.solver import FlatFamily
from explorer.solve.mesh.solver import OnMesh
from explorer.study.model import Study
from explorer.study.reader import parse_study
from explorer.sweep.records import Chunk, Records, to_records
from kernels.pipeline import Grid

_local = threading.local()


@cache
def code_fingerprint() -> str:
    """Identify the code that decides a sweep's numbers."""
    package = Path(explorer.__file__).parent
    folders = (
        Path(kernels.__file__).parent,
        *(package / n for n in ("geometry", "solve", "structure", "study", "sweep")),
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

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self.text, self.choices, self.store, self.float32, self.code, self.level)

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
        plans = families(self.study, dict(self.choices), frequencies=listed)
        family = next(islice(plans, self.level, None))
        assert family.grid is not None
        if self.store != "curves":
            return replace(family, grid=Grid(*(own[:0] for own in family.grid)))
        if self.float32 and isinstance(family, FlatFamily):
            plan = replace(family.setup.plan, single=True)
            return replace(family, setup=family.setup._replace(plan=plan))
        return family


def make_job(
    study: Study, choices: Mapping[str, Sequence[object]], store: str, float32: bool
) -> Job:
    """Describe a sweep on its first plan."""
    frozen = tuple((path, tuple(own)) for path, own in choices.items())
    return Job(study.text, frozen, store, float32, code_fingerprint())


def solve_block(
    job: Job, varied: Mapping[str, Numbers], shape: tuple[int, ...], room: int
) -> Records:
    """Solve a block whose first `shape` designs count. The thread keeps `room` bytes of factors."""
    if getattr(_local, "key", None) != (job, len(shape)):
        family = replace(job.family)  # a structure's family holds a model, which is not shared
        _local.prepared = family, family.solver(len(shape)).remembering(room // 4)
        _local.key = job, len(shape)
    (family, solver), rank = _local.prepared, len(shape)
    layout, faults = family.lay_out(varied, rank)
    try:
        outcome = jax.device_get(solver.evaluate(layout.design))
    except (InputError, SolveError) as error:
        if not isinstance(solver, OnMesh):
            raise
        # This design is past the limits of its own mesh, which says nothing of the others.
        outcome, reason = solver.blank(layout.design), str(error)
        faults = [*faults, Fault(np.ones((1,) * (rank + 1), bool), lambda *_: reason)]
    return to_records(family.study, Chunk(shape, varied, layout, faults, outcome), job.store)
