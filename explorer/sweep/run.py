"""Run a study's sweep into a file."""

import hashlib
import math
import shutil
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from explorer.errors import InputError, SolveError
from explorer.io.files import PathLike
from explorer.study.fields import Text
from explorer.study.model import Study
from explorer.sweep import chunks
from explorer.sweep.checkpoint import Checkpoint, claim
from explorer.sweep.designs import Designs, designs_of
from explorer.sweep.job import Job, make_job, solve_block
from explorer.sweep.records import STORES
from explorer.sweep.store import Sweep, file_bytes, lay_out_file, open_sweep
from explorer.sweep.workers import Workers, on_cluster, on_devices, on_threads

Progress = Callable[[int, int], None]

_DISK_PACE = 1e-9  # s per byte


@dataclass(frozen=True)
class Estimate:
    """What a sweep will take."""

    designs: int
    bytes: int  # of its file
    seconds: float  # on two CPU cores and without compilation, to within a factor of about three


def _prepare(
    study: Study, listed: Mapping[str, Any] | None, kept: str, float32: bool
) -> tuple[Designs, Job]:
    designs = designs_of(study, listed)
    Text(STORES).read(kept, "--store")
    if float32 and kept != "curves":
        raise InputError("--float32 applies only to the curves of a flat stack. Leave it out.")
    return designs, make_job(study, designs, kept, float32)


def _estimate(designs: Designs, job: Job) -> Estimate:
    size = file_bytes(job, designs)
    seconds = chunks.seconds(job.family, designs, job.compiled)
    return Estimate(designs.count, size, seconds + _DISK_PACE * size)


def _identity(designs: Designs, job: Job) -> str:
    """Digest what was asked for, which a resumed run must repeat."""
    digest = hashlib.sha256(repr((job.text, job.store, job.float32)).encode())
    for axis in designs.axes if designs.scattered else ():
        digest.update(axis.name.encode())
        digest.update(np.ascontiguousarray(axis.values).view(np.uint8).data)
    return digest.hexdigest()


def _check_disk(checkpoint: Checkpoint, size: float) -> None:
    if size > (free := shutil.disk_usage(checkpoint.target.parent).free):
        raise InputError(
            f"The sweep needs {size / 1e9:,.1f} GB and the disk has {free / 1e9:,.1f} GB free. "
            "Use fewer designs or analysis.times, or --store metrics."
        )


def _fill(
    checkpoint: Checkpoint, designs: Designs, job: Job, workers: Workers, progress: Progress | None
) -> int | None:
    """Solve the missing blocks. Return how many designs were there, or None if too coarse."""
    size, finished = tuple(checkpoint.header["block"]), checkpoint.finished()

    def shape(where: tuple[slice, ...]) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in where)

    missing = [own for own in designs.blocks(size) if tuple(p.start for p in own) not in finished]
    done = reused = designs.count - sum(math.prod(shape(where)) for where in missing)
    _check_disk(checkpoint, checkpoint.header["bytes"] * (1 - reused / designs.count))
    tasks = ((own, job, designs.values(own, size), shape(own), workers.budget) for own in missing)
    for where, records in workers.map(solve_block, tasks):
        worst = records.values["error"][records.valid].max(initial=0)
        if not worst <= job.study.tolerance:
            if job.float32:
                checkpoint.discard()
                raise SolveError(
                    f"With --float32 the estimated error reaches {worst:.1e}, and "
                    f"analysis.tolerance is {job.study.tolerance:g}. Raise it, or drop --float32."
                )
            return None
        checkpoint.write(where, records)
        done += records.valid.size
        if progress:
            progress(done, designs.count)
    return reused


def _already_done(path: PathLike, designs: Designs, job: Job) -> Sweep:
    found = open_sweep(path)
    listed = {axis.name: axis.values for axis in found.axes} if found.scattered else None
    if _identity(*_prepare(found.study, listed, found.store, found.float32)) != _identity(
        designs, job
    ):
        raise InputError(_changed(path))
    return replace(found, reused=designs.count)


def _changed(path: PathLike) -> str:
    return (
        f"Cannot resume {path}: the study, the designs or the options have changed. "
        "Change them back, or drop --resume to start again."
    )


def _open_workers(job: Job, scheduler: str | None) -> AbstractContextManager[Workers]:
    if scheduler:
        return on_cluster(scheduler)
    return on_devices() if job.compiled else on_threads(job.family.solver.cost().alone)


def estimate_sweep(
    study: Study,
    *,
    designs: Mapping[str, Any] | None = None,
    store: str = "curves",
    float32: bool = False,
) -> Estimate:
    """Say what `run_sweep` would take with the same arguments, without solving."""
    return _estimate(*_prepare(study, designs, store, float32))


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
    """
    chosen, job = _prepare(study, designs, store, float32)
    identity = _identity(chosen, job)
    with claim(path) as checkpoint:
        if resume and checkpoint.header:
            if checkpoint.header["identity"] != identity:
                raise InputError(_changed(path))
            if checkpoint.header["code"] != job.code:
                raise InputError(f"Another version of zth-explorer began {path}. Drop --resume.")
            job = replace(job, level=checkpoint.header["level"])
        elif resume and checkpoint.target.exists():
            return _already_done(path, chosen, job)
        with _open_workers(job, scheduler) as workers:
            workers, fresh = workers._replace(budget=memory or workers.budget), not resume
            while True:
                if fresh or not checkpoint.header:
                    _check_disk(checkpoint, file_bytes(job, chosen))
                    block = chunks.chunk_shape(job.family, chosen, workers.budget, workers.lanes())
                    facts = {"identity": identity, "code": job.code, "level": job.level}
                    checkpoint.start(partial(lay_out_file, job, chosen), facts | {"block": block})
                if (reused := _fill(checkpoint, chosen, job, workers, progress)) is not None:
                    break
                checkpoint.discard()
                job = replace(job, level=job.level + 1)
        if reason := checkpoint.only_reason():
            checkpoint.discard()
            raise InputError(f"No design of the sweep has a result. The first: {reason}")
        checkpoint.finish()
    return replace(open_sweep(path), reused=reused)
