"""Choose what a sweep interpolates, its back end and its blocks, and estimate its time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np

from explorer.errors import InputError, SolveError
from explorer.interpolation.sparse_grid import MAX_COEFFICIENTS
from explorer.solve import programs
from explorer.solve.status import error_of
from explorer.study.model import Study
from explorer.sweep import surrogate
from explorer.sweep.designs import Designs
from explorer.sweep.frame import within_limits
from explorer.sweep.job import Job, code_fingerprint
from explorer.sweep.patches import Interpolant, Patch
from explorer.sweep.records import Shape
from explorer.sweep.workers import Workers, on_devices, on_processes, on_threads, process_count
from explorer.sweep.workload import Workload, even_size, largest_block

# Evaluating an interpolant and recording its results, on two CPU cores, for `gan-packaged`.
_SECONDS_PER_DESIGN, _SECONDS_PER_ENTRY = 1e-5, 1e-8
# These are chosen, and trade only time.
_MIN_GAIN = 1.5  # in time, for which all results are interpolated; a fit may need more than guessed
_BRIEF = 3.0  # s. A sweep that is quicker without it keeps its more accurate results.
_LARGE_DESIGN = 5.0  # s. A slower one has arrays that suit threads or a GPU, and needs much memory.
_BATCHED_BLOCK = 2048  # interpolated designs in a block, if a batch solver takes those left over
_INTERPOLATED_BLOCK = 16  # structures in a block, any of which may have to be solved after all
_MAX_INTERPOLATED_BLOCKS = 256  # past so many, their overhead would show


def _check_float32(job: Job) -> None:
    """Refuse a sweep whose rounding would send all its designs to be solved alone."""
    if job.store != "curves" or (family := job.family) is None:
        raise InputError(
            "--float32 applies only to the curves of a stack without blocks. Leave it out."
        )
    if family.valid.any():
        design = family.lay_out_sample(int(family.valid.argmax()))
        if (error := error_of(family.solver.evaluate(design))) > job.study.tolerance:
            raise SolveError(
                f"With --float32 the estimated error reaches {error:.1e}, and "
                f"analysis.tolerance is {job.study.tolerance:g}. Raise it, or drop --float32."
            )


def _workload(job: Job, designs: Designs) -> Workload | None:
    """Return the work of the batch solver that every design passes through, if there is one."""
    linear = job.solvers.linear.family() if job.interpolates == "correction" else None
    family = None if job.interpolates == "results" else linear or job.family
    return Workload(family, designs) if family else None


def _node_seconds(job: Job, designs: Designs, count: int) -> float:
    """Estimate NumPy's time for so many solves of an interpolant."""
    if job.family is None:
        return job.frame.seconds * count
    groups = designs.group_count() if job.interpolates == "results" else 1  # each has its solver
    return groups * Workload(job.family, designs).sample_seconds(count // groups)


def _interpolation_seconds(job: Job, designs: Designs) -> float:
    """Estimate the time that fitting and evaluating the job's interpolant takes, if it has one."""
    if not job.interpolates:
        return 0.0
    entries = job.frame.entries if job.interpolates == "results" else 0
    evaluation = designs.count * (_SECONDS_PER_DESIGN + _SECONDS_PER_ENTRY * entries)
    return _node_seconds(job, designs, surrogate.node_count(job, designs)) + evaluation


def _with_interpolation(job: Job, designs: Designs) -> Job:
    """Choose the quickest of direct solves, an interpolated correction and interpolated results."""
    study, results = job.study, job.updated(interpolates="results")
    coarse = study.has_structure or study.has_two_phonons  # their default tolerance is wide
    if (family := job.family) is None:
        return results if coarse and surrogate.node_count(results, designs) else job
    direct, correction = Workload(family, designs), job.updated(interpolates="correction")
    nonlinear = job.frame.nonlinear
    best = correction if nonlinear and surrogate.node_count(correction, designs) else job
    if not coarse and (job.store == "curves" or (job.pulsed and nonlinear)):
        return best  # no polynomial of few terms follows these to a flat stack's tolerance
    typical = surrogate.criteria_of(results).typical_solves(len(designs.continuous))
    per_node = direct.sample_seconds(typical) / typical
    results = results.updated(node_cost=max(1.0, per_node * designs.count / direct.least_seconds()))
    if not surrogate.node_count(results, designs) or typical * job.frame.entries > MAX_COEFFICIENTS:
        return best
    seconds = (_workload(best, designs) or direct).least_seconds()
    seconds += _interpolation_seconds(best, designs)
    quicker = _MIN_GAIN * _interpolation_seconds(results, designs) < seconds
    return results if quicker and seconds > _BRIEF else best


def make_job(
    study: Study, designs: Designs, store: str, float32: bool, direct: bool = False
) -> Job:
    """Describe a sweep, and choose its method and its back end."""
    job = Job(study.text, {}, store, float32, code_fingerprint())
    job = job.updated(choices=within_limits(study, designs.choices(), job.request))
    if float32:
        _check_float32(job)
    direct = direct or "droop" in job.bases  # no interpolant holds the curve of a pulse
    job = job if direct else _with_interpolation(job, designs)
    work = _workload(job, designs)
    on_jax = bool(job.interpolates and job.family) and programs.chosen_backend() == "jax"
    return job.updated(compiled=work is not None and work.worth_compiling(), compiled_nodes=on_jax)


def local_workers(job: Job, designs: Designs) -> AbstractContextManager[Workers]:
    """Choose JAX's devices, or for NumPy either threads, which start at once, or processes."""
    if job.compiled or job.compiled_nodes:
        return on_devices()
    small = job.frame.batched or job.frame.seconds <= _LARGE_DESIGN
    if small and programs.chosen_backend() != "jax":
        seconds = estimate_seconds(job, designs)
        if job.interpolates and job.family and not job.pulsed:
            # Most of the nodes' time goes to a few stacks, which each process would solve again.
            seconds -= _node_seconds(job, designs, surrogate.node_count(job, designs))
        if (count := min(process_count(seconds), designs.count)) > 1:
            return on_processes(count)
    return on_threads(job.frame.batched)


def block_shape(job: Job, designs: Designs, workers: Workers) -> Shape:
    """Return the shape of the blocks that are handed out and stored."""
    if work := _workload(job, designs):
        return work.block_shape(workers.memory, workers.lanes(), workers.on_cpu)
    if not job.interpolates:
        return (1,) * len(designs.shape)
    wanted = max(_INTERPOLATED_BLOCK, designs.count // _MAX_INTERPOLATED_BLOCKS)
    if job.family:
        wanted = min(_BATCHED_BLOCK, math.ceil(designs.count / workers.lanes()))
    most = min(wanted, workers.memory // (64 * job.frame.entries) + 1)  # room for eight copies
    return largest_block(designs.shape, np.array([most]), np.ones((len(designs.shape), 1), bool))


def with_direct_solves(
    job: Job, designs: Designs, patches: Sequence[Patch], block: Shape, workers: Workers
) -> Interpolant:
    """Choose how the designs that lie in no patch are solved."""
    if job.family is None:
        return Interpolant(patches, block, compiled=False)
    work = Workload(job.family, designs)
    tile = map(even_size, block, work.block_shape(workers.memory, 1, workers.on_cpu))
    share = 1 - sum(patch.size for patch in patches) / designs.count
    return Interpolant(patches, tuple(tile), share > 0 and work.worth_compiling(share))


def loop_order(job: Job, designs: Designs) -> Sequence[int]:
    """List the dimensions from the one that should change least often."""
    work = _workload(job, designs) or (job.family and Workload(job.family, designs))
    return work.loop_order() if work else range(len(designs.shape))


def estimate_seconds(job: Job, designs: Designs) -> float:
    """Estimate the time on two CPU cores, to within a factor of about three."""
    if work := _workload(job, designs):
        return work.seconds(job.compiled) + _interpolation_seconds(job, designs)
    return _interpolation_seconds(job, designs) or job.frame.seconds * designs.count
