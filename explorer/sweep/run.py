"""Run a study's sweep into a file."""

import hashlib
import math
import shutil
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from explorer.errors import InputError
from explorer.io.files import PathLike
from explorer.study.fields import Text
from explorer.study.goal import design_limits
from explorer.study.model import Study
from explorer.sweep import choice
from explorer.sweep.checkpoint import Checkpoint, claim
from explorer.sweep.designs import Designs, designs_of, shape_of, tiles
from explorer.sweep.job import Job
from explorer.sweep.records import STORES, has_yield
from explorer.sweep.schedule import Schedule
from explorer.sweep.store import Sweep, allocate_file, file_bytes, open_sweep
from explorer.sweep.workers import Workers, on_cluster
from explorer.sweep.yields import sweep_count, yields_of

Progress = Callable[[int, int], None]

_SECONDS_PER_BYTE = 1e-9  # of writing, a round figure for a local disk


@dataclass(frozen=True)
class Estimate:
    """What a sweep will take."""

    designs: int
    bytes: int  # of its file
    seconds: float  # on two CPU cores and without compilation, to within a factor of about three


def _identity(job: Job, designs: Designs) -> str:
    """Hash what was asked for, which a resumed run must repeat."""
    options = job.text, job.store, job.float32, bool(job.interpolates)
    digest = hashlib.sha256(repr(options).encode())
    for axis in designs.axes if designs.scattered else ():
        digest.update(axis.name.encode() + np.asarray(axis.values).tobytes())
    return digest.hexdigest()


def _is_same_sweep(sweep: Sweep, job: Job, designs: Designs) -> bool:
    """Tell whether a finished file holds what was asked for. Direct solves always will do."""
    same = (sweep.study.text, sweep.store, sweep.float32) == (job.text, job.store, job.float32)
    same_designs = designs.matches(Designs(sweep.axes, sweep.scattered))
    return same and same_designs and bool(job.interpolates or not sweep.interpolates)


def _check_disk(checkpoint: Checkpoint, size: float) -> None:
    if size > (free := shutil.disk_usage(checkpoint.target.parent).free):
        raise InputError(
            f"The sweep needs {size / 1e6:,.2f} MB and the disk has {free / 1e6:,.2f} MB free. "
            "Use fewer designs or analysis.times, or --store metrics."
        )


def _fill(
    checkpoint: Checkpoint, job: Job, designs: Designs, workers: Workers, progress: Progress
) -> tuple[int, int]:
    """Solve the missing blocks. Return the numbers of reused designs and of direct solves."""
    size, finished = tuple(checkpoint.header["block"]), set(checkpoint.intact_blocks())
    blocks = tiles(designs.shape, size, choice.loop_order(job, designs))
    missing = [block for block in blocks if tuple(part.start for part in block) not in finished]
    done = reused = designs.count - sum(math.prod(shape_of(block)) for block in missing)
    _check_disk(checkpoint, checkpoint.header["bytes"] * (1 - reused / designs.count))
    report, solved = partial(progress, done, designs.count), 0
    yields = yields_of(job, designs, workers, report) if missing and has_yield(job) else {}
    schedule = Schedule(job, designs, workers, size)
    for block, records, count in schedule.solve(missing, report, checkpoint):
        checkpoint.write_block(
            block, records | {name: each[block] for name, each in yields.items()}
        )
        done, solved = done + records["valid"].size, solved + count
        progress(done, designs.count)
    return reused, solved


def _estimate(job: Job, designs: Designs) -> Estimate:
    size = file_bytes(job, designs)
    sweeps = 1 + has_yield(job) * sweep_count(job.study)
    seconds = sweeps * choice.estimate_seconds(job, designs) + _SECONDS_PER_BYTE * size
    return Estimate(designs.count, size, seconds)


def estimate_sweep(
    study: Study,
    *,
    designs: Mapping[str, Any] | None = None,
    store: str = "curves",
    float32: bool = False,
    direct: bool = False,
) -> Estimate:
    """Say what `run_sweep` would take with the same arguments, without solving."""
    chosen, store = designs_of(study, designs), Text(STORES).read(store, "--store")
    return _estimate(choice.make_job(study, chosen, store, float32, direct), chosen)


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
    warn: Callable[[str], object] = warnings.warn,
    announce: Callable[[Estimate], object] | None = None,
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
        announce: called first, with what `estimate_sweep` would return.
    """
    chosen, store = designs_of(study, designs), Text(STORES).read(store, "--store")
    job = choice.make_job(study, chosen, store, float32, direct)
    for limit in design_limits(study) if study.tolerances else ():
        if limit not in job.limits:
            warn(f"A sweep's yield leaves out {limit}. 'zth sensitivity' counts it for one design.")
    if announce:
        announce(_estimate(job, chosen))
    identity = _identity(job, chosen)
    changed = (
        f"Cannot resume {path}: the study, the designs or the options have changed. "
        "Change them back, or drop --resume to start again."
    )
    with claim(path, warn) as checkpoint:
        if resuming := resume and checkpoint.header:
            if checkpoint.header["code"] != job.code:
                raise InputError(f"Another version of zth-explorer began {path}. Drop --resume.")
            if checkpoint.header["identity"] != identity:
                raise InputError(changed)
        elif resume and checkpoint.target.exists():
            if not _is_same_sweep(sweep := open_sweep(path), job, chosen):
                raise InputError(changed)
            return replace(sweep, reused=chosen.count)
        pool = on_cluster(scheduler, warn) if scheduler else choice.local_workers(job, chosen)
        with pool as workers:
            workers = workers._replace(memory=memory or workers.memory)
            if not resuming:
                _check_disk(checkpoint, file_bytes(job, chosen))
                block = choice.block_shape(job, chosen, workers)
                header = {"identity": identity, "code": job.code, "block": block}
                checkpoint.start(partial(allocate_file, job, chosen), header)
            reused, solved = _fill(checkpoint, job, chosen, workers, progress or (lambda *_: None))
        if reason := checkpoint.reason_if_all_failed():
            checkpoint.discard()
            raise InputError(f"No design of the sweep has a result. The first: {reason}")
        checkpoint.finish()
    return replace(open_sweep(path), reused=reused, solved=solved)
