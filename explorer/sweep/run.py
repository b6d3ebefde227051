"""Run a study's sweep into a file."""

import math
from collections.abc import Callable, Iterator, Sequence

import h5py
import numpy as np

from explorer import hdf5
from explorer.errors import InputError
from explorer.files import PathLike
from explorer.solve.families import families
from explorer.solve.family import Family
from explorer.study.model import Axis, Study
from explorer.sweep import chunks, store
from explorer.sweep.records import to_records

Progress = Callable[[int, int], None]


class _TooCoarseError(Exception):
    """Some design missed the tolerance, so the sweep starts again on a finer plan."""


def _representative(axis: Axis) -> Sequence[object]:
    """Return the values that a plan must see: every name, or the ends and the middle."""
    distinct = np.unique(axis.values).tolist()
    if isinstance(distinct[0], str) or len(distinct) <= 3:
        return distinct
    return [distinct[0], distinct[len(distinct) // 2], distinct[-1]]


def sweep_families(study: Study) -> Iterator[Family]:
    """Yield ever finer plans for a sweep. Frequencies are solved only if the study lists them."""
    choices = {axis.parameter.path: _representative(axis) for axis in study.axes}
    return families(study, choices, frequencies="analysis.frequencies" in study.values)


def _fill(file: h5py.File, family: Family, budget: int, progress: Progress | None) -> None:
    study, done, valid, reason = family.study, 0, 0, ""
    total = math.prod(len(axis.values) for axis in study.axes)
    assert family.grid is not None
    labels = {"time": family.grid.times, "frequency": family.grid.frequencies}
    names = {"port": family.ports, "source_port": family.ports, "probe": study.probes}
    store.lay_out_file(file, study, labels | names)
    for chunk in chunks.compute(family, budget):
        records = to_records(study, chunk)
        if not (records.values["error"][records.valid] <= study.tolerance).all():
            raise _TooCoarseError
        store.write_records(file, chunk.where, records)
        done, valid = done + records.valid.size, valid + records.valid.sum()
        if not reason and records.reasons is not None:
            reason = records.reasons.flat[0]
        if progress:
            progress(done, total)
    if not valid:
        raise InputError(f"No design of the sweep has a result. The first: {reason}")


def run_sweep(
    study: Study,
    path: PathLike,
    *,
    progress: Progress | None = None,
    memory: int = chunks.BUDGET,
) -> store.Sweep:
    """Solve every design of the study's [sweep] and write them to an HDF5 file.

    Args:
        study: the device and its [sweep] table.
        path: the file. It is replaced only once the sweep is complete.
        progress: called with the designs done and their total.
        memory: about how many bytes one chunk of designs may use.
    """
    if not study.axes:
        raise InputError(
            "The study has nothing to sweep. Add a [sweep] table with a line such as "
            '"fingers.pitch" = ["15 um", "30 um"].'
        )
    for family in sweep_families(study):
        try:
            with hdf5.create(path, "sweep") as file:
                _fill(file, family, memory, progress)
        except _TooCoarseError:
            continue
        break
    return store.open_sweep(path)
