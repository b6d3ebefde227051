"""Solve one block of a sweep, so that each design gets what `zth solve` would give it.

A design takes the quickest way that is verified for it: interpolation, then the plan that it shares
with the others, then finer or wider ones, and last a solve of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from explorer.geometry import checks
from explorer.geometry.varied import Varied
from explorer.interpolation.region import thinned
from explorer.solve.status import error_of
from explorer.sweep import surrogate
from explorer.sweep.alone import insert_alone
from explorer.sweep.designs import Block, flat_values, part_of
from explorer.sweep.frame import COUNTS
from explorer.sweep.job import Job
from explorer.sweep.records import Chunk, Records, blank, to_records, trimmed
from explorer.sweep.surrogate import Patch
from kernels.numerics.backend import to_numpy

_FEW = 16  # designs, or one in so many, are solved alone sooner than their block on a finer plan
_MORE = 5  # values along each axis of the missed designs, for their own plan

Mask = Bool[np.ndarray, "*block"]


class _Task(NamedTuple):
    job: Job
    varied: Varied  # perhaps padded past the shape
    shape: tuple[int, ...]
    room: int  # bytes of factors that the thread keeps


def _on_plan(
    task: _Task, level: int, patches: Sequence[Patch]
) -> tuple[Records, Mask, Mask] | None:
    """Return a plan's records, the designs that they hold for, and those that need a finer one.

    With patches, the plan is linear and they add k(T).
    """
    job, varied, shape, room = task
    if (family := (ladder := job.ladder(bool(patches))).family(level)) is None:
        return None
    layout, faults = family.lay_out(varied, len(shape))
    solver = ladder.solver(
        level, len(shape), job.compiled_linear if patches else job.compiled, room
    )
    chunk = Chunk(shape, varied, layout, faults, to_numpy(solver.evaluate(layout.design)))
    fits, impossible = np.ones(shape, bool), trimmed(checks.any_fault(faults), shape)
    for key, most in zip(COUNTS, job.frame.counts, strict=True):
        fits &= trimmed(varied[key] <= most, shape) if key in varied else True
    covered = fits & ~impossible & trimmed(solver.covers(layout.design), shape)
    error = trimmed(error_of(chunk.outcome), shape)
    done, coarse = covered & (error <= job.study.tolerance), covered & (error > job.study.tolerance)
    if patches:
        chunk, corrected = surrogate.corrected(job, chunk, patches)
        done, coarse = done & corrected, coarse & corrected
    records = to_records(job.study, chunk, job.store)
    records.interpolated = done & bool(patches)
    return records, done | (fits & impossible), coarse


def _on_plans(task: _Task, wanted: Mask, patches: Sequence[Patch] = ()) -> tuple[Records, Mask]:
    """Try ever finer plans while many designs need them. Return the records, and who is left."""
    first = _on_plan(task, 0, patches)
    if first is None:
        return blank(task.job.study, task.job.store, task.job.frame, task.shape), wanted
    records, done, coarse = first
    for level in itertools.count(1):
        many = (coarse & wanted & ~done).sum() > max(_FEW, done.size / _FEW)
        if not many or (found := _on_plan(task, level, patches)) is None:
            break
        finer, better, coarse = found
        index = np.nonzero(better & ~done)
        records.insert(index, finer.at(index))
        done = done | better
    return records, wanted & ~done


def _on_shared_plans(task: _Task, wanted: Mask) -> tuple[Records, Mask]:
    """Solve directly. If the sweep's plans miss many designs, try plans that have seen them."""
    records, left = _on_plans(task, wanted)
    if left.sum() <= _FEW:
        return records, left
    missed = {path: own[left.ravel()] for path, own in flat_values(task.varied, task.shape).items()}
    more = {
        p: thinned(np.unique(own), _MORE).tolist() for p, own in missed.items() if p not in COUNTS
    }
    found, still = _on_plans(task._replace(job=task.job.replanned(more)), left)
    records.insert(index := np.nonzero(left & ~still), found.at(index))
    return records, still


def _directly(task: _Task, records: Records, left: Mask) -> Mask:
    """Solve the parts of a block that hold designs which interpolation has left."""
    size, still = task.job.direct_block, left.copy()
    starts = (range(0, end, step) for end, step in zip(task.shape, size, strict=True))
    for corner in itertools.product(*starts):
        where: Block = tuple(slice(n, n + step) for n, step in zip(corner, size, strict=True))
        if (wanted := left[where]).any():
            part = task._replace(varied=part_of(task.varied, where), shape=wanted.shape)
            found, still[where] = _on_shared_plans(part, wanted)
            index = np.nonzero(wanted & ~still[where])
            records.insert(
                tuple(own + n for own, n in zip(index, corner, strict=True)), found.at(index)
            )
    return still


def solve_block(
    job: Job, varied: Varied, shape: tuple[int, ...], room: int, patches: Sequence[Patch] = ()
) -> Records:
    """Solve a block whose first `shape` designs count. The thread keeps `room` bytes of factors."""
    task, left = _Task(job := job.prepared(), varied, shape, room), np.ones(shape, bool)
    if patches and not job.whole:
        records, left = _on_plans(task, left, patches)
    elif job.frame.shared and not job.interpolated:
        records, left = _on_shared_plans(task, left)
    else:
        records = blank(job.study, job.store, job.frame, shape)
    if patches and job.whole:
        left = surrogate.insert_structures(job, records, flat_values(varied, shape), patches)
    records.solved = int(left.sum() if job.interpolated else left.size)
    if job.frame.shared and job.interpolated and left.any():
        left = _directly(task, records, left)
    for index in map(tuple, np.argwhere(left)):
        design = {path: np.asarray(checks.pick(own, index)) for path, own in varied.items()}
        insert_alone(job, records, index, design)
    return records
