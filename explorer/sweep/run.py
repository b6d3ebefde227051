"""Run a study's sweep into a file."""

import hashlib
import math
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from explorer.errors import InputError
from explorer.interpolation.atlas import Vector
from explorer.io.files import PathLike
from explorer.study.fields import Text
from explorer.study.model import Study
from explorer.sweep import choice, surrogate
from explorer.sweep.blocks import solve_block
from explorer.sweep.checkpoint import Checkpoint, claim
from explorer.sweep.designs import Block, Designs, designs_of
from explorer.sweep.job import Job
from explorer.sweep.records import STORES
from explorer.sweep.store import Sweep, file_bytes, lay_out_file, open_sweep
from explorer.sweep.workers import Workers, on_cluster, on_devices, on_threads

Progress = Callable[[int, int], None]
Warn = Callable[[str], object]

_DISK_PACE = 1e-9  # s per byte


@dataclass(frozen=True)
class Estimate:
    """What a sweep will take."""

    designs: int
    bytes: int  # of its file
    seconds: float  # on two CPU cores and without compilation, to within a factor of about three


def _prepare(
    study: Study, listed: Mapping[str, Any] | None, kept: str, float32: bool, direct: bool
) -> tuple[Designs, Job]:
    designs = designs_of(study, listed)
    Text(STORES).read(kept, "--store")
    return designs, choice.make_job(study, designs, kept, float32, direct)


def _identity(designs: Designs, *options: object) -> str:
    """Digest what was asked for, which a resumed run must repeat."""
    digest = hashlib.sha256(repr(options).encode())
    for axis in designs.axes if designs.scattered else ():
        digest.update(axis.name.encode())
        digest.update(np.ascontiguousarray(axis.values).view(np.uint8).data)
    return digest.hexdigest()


def _check_disk(checkpoint: Checkpoint, size: float) -> None:
    if size > (free := shutil.disk_usage(checkpoint.target.parent).free):
        raise InputError(
            f"The sweep needs {size / 1e6:,.2f} MB and the disk has {free / 1e6:,.2f} MB free. "
            "Use fewer designs or analysis.times, or --store metrics."
        )


@dataclass
class _Run:
    """Fills one file."""

    checkpoint: Checkpoint
    designs: Designs
    job: Job
    workers: Workers
    progress: Progress | None
    reused: int = 0
    done: int = 0
    solved: int = 0

    def _report(self) -> None:
        if self.progress:
            self.progress(self.done, self.designs.count)

    def _patches(self) -> list[surrogate.Patch]:
        """Fit the interpolants, from the journal's solves as far as they go."""
        known, room = self.checkpoint.nodes(), self.workers.budget

        def solve(nodes: Sequence[surrogate.Node]) -> list[Vector | None]:
            new = [own for own in nodes if repr(own) not in known]
            size = min(
                surrogate.nodes_at_once(self.job, room), len(new) // self.workers.lanes() + 1
            )
            batches = (new[n : n + size] for n in range(0, len(new), size))
            tasks = ((own, self.job, own, room) for own in batches)
            for batch, found in self.workers.map(surrogate.solve_nodes, tasks):
                for node, vector in zip(batch, found, strict=True):
                    self.checkpoint.keep_node(node, vector)
                    known[repr(node)], self.solved = vector, self.solved + 1
                self._report()
            return [known[repr(node)] for node in nodes]

        return surrogate.fit(self.job, self.designs, solve)

    def fill(self) -> None:
        """Solve the missing blocks."""
        checkpoint, designs, job, patches = self.checkpoint, self.designs, self.job, []
        size, finished = tuple(checkpoint.header["block"]), checkpoint.finished()

        def shape(where: Block) -> tuple[int, ...]:
            return tuple(part.stop - part.start for part in where)

        blocks = designs.blocks(size, choice.block_order(job, designs))
        missing = [own for own in blocks if tuple(part.start for part in own) not in finished]
        self.done = self.reused = designs.count - sum(math.prod(shape(own)) for own in missing)
        _check_disk(checkpoint, checkpoint.header["bytes"] * (1 - self.reused / designs.count))
        if job.interpolated and missing:
            patches = self._patches()
            job = choice.with_patches(job, designs, patches, size, self.workers)

        def task(where: Block) -> tuple[object, ...]:
            varied = designs.values(where, size)
            near = [patch for patch in patches if patch.touches(varied)]
            return where, job, varied, shape(where), self.workers.budget, near

        for where, records in self.workers.map(solve_block, map(task, missing)):
            checkpoint.write(where, records)
            self.done, self.solved = self.done + records.valid.size, self.solved + records.solved
            self._report()


def _already_done(path: PathLike, designs: Designs, job: Job) -> Sweep:
    found = open_sweep(path)
    alike = (found.study.text, found.store, found.float32) == (job.text, job.store, job.float32)
    alike = alike and designs.matches(Designs(found.axes, found.scattered))
    if not alike or (found.interpolates and not job.interpolated):
        raise InputError(_changed(path))
    return replace(found, reused=designs.count)


def _changed(path: PathLike) -> str:
    return (
        f"Cannot resume {path}: the study, the designs or the options have changed. "
        "Change them back, or drop --resume to start again."
    )


def _open_workers(job: Job, scheduler: str | None, warn: Warn) -> AbstractContextManager[Workers]:
    if scheduler:
        return on_cluster(scheduler, warn)
    return on_devices() if job.compiled or job.compiled_linear else on_threads(not job.frame.shared)


def estimate_sweep(
    study: Study,
    *,
    designs: Mapping[str, Any] | None = None,
    store: str = "curves",
    float32: bool = False,
    direct: bool = False,
) -> Estimate:
    """Say what `run_sweep` would take with the same arguments, without solving."""
    chosen, job = _prepare(study, designs, store, float32, direct)
    size = file_bytes(job, chosen)
    return Estimate(chosen.count, size, choice.seconds(job, chosen) + _DISK_PACE * size)


def run_sweep(
    study: Study,
    path: PathLike,
    *,
    progress: Progress | None = None,
    memory: int | None = None,
    designs: Mapping[str, Any] | None = None,
    store: str = "curves",
    float32: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    direct: bool = False,
    warn: Warn = warnings.warn,
) -> Sweep:
    """Solve every design of the study's [sweep] and write them to an HDF5 file.

    Args:
        study: the device and its [sweep] table.
        path: the file. It is replaced only once the sweep is complete.
        progress: called with the designs done and their total.
        memory: about how many bytes one chunk of designs may use. By default the device decides.
        designs: in place of the grid, a list of SI values or names for each path.
        store: "curves" keeps everything, "r_th" drops the curves, and "metrics" R_TH too.
        float32: form the curves' last product in float32, and store them so.
        resume: go on with an interrupted run of the same sweep, if there is one.
        scheduler: the address of a Dask scheduler, whose workers solve the chunks.
        direct: solve every design, and interpolate none.
        warn: called with each warning.
    """
    chosen, job = _prepare(study, designs, store, float32, direct)
    identity = _identity(chosen, job.text, store, float32, job.interpolated)
    with claim(path, warn) as checkpoint:
        if resume and checkpoint.header:
            if checkpoint.header["code"] != job.code:
                raise InputError(f"Another version of zth-explorer began {path}. Drop --resume.")
            if checkpoint.header["identity"] != identity:
                raise InputError(_changed(path))
        elif resume and checkpoint.target.exists():
            return _already_done(path, chosen, job)
        with _open_workers(job, scheduler, warn) as workers:
            workers = workers._replace(budget=memory or workers.budget)
            if not (resume and checkpoint.header):
                _check_disk(checkpoint, file_bytes(job, chosen))
                block = choice.block_shape(job, chosen, workers)
                facts = {"identity": identity, "code": job.code, "block": block}
                checkpoint.start(partial(lay_out_file, job, chosen), facts)
            (run := _Run(checkpoint, chosen, job, workers, progress)).fill()
        if reason := checkpoint.only_reason():
            checkpoint.discard()
            raise InputError(f"No design of the sweep has a result. The first: {reason}")
        checkpoint.finish()
    return replace(open_sweep(path), reused=run.reused, solved=run.solved)
