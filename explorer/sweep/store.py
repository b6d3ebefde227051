"""The sweep file: HDF5 with dimension scales, so that xarray sees names and units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Shaped

from explorer.errors import InputError, suggest
from explorer.geometry.linked import propagate
from explorer.io import hdf5
from explorer.io.files import PathLike
from explorer.solve.accuracy import study_warnings
from explorer.study.model import Study, SweepAxis
from explorer.study.reader import parse_study
from explorer.study.validity import hot_warnings
from explorer.sweep.designs import Designs
from explorer.sweep.job import Job
from explorer.sweep.records import CURVES, YIELDS, has_yield, stored_shapes, variables_of

_UNITS = {"time": "s", "frequency": "Hz"}
_LISTED = "design"  # the one dimension of scattered designs
_MARK_BYTES = 1 + 16  # of a design's "valid", and of the reference to its "reason"


def _dataset_name(path: str) -> str:
    return path.replace("/", "|")  # HDF5 would read a slash in a layer's name as a group


def _write_labels(file: h5py.File, name: str, values: Any, unit: str) -> h5py.Dataset:
    text = isinstance(values[0], str)
    data = np.asarray(values).astype(h5py.string_dtype() if text else float, copy=False)
    dataset = file.create_dataset(_dataset_name(name), data=data)
    if not text:
        dataset.attrs["units"] = unit or "1"
    return dataset


def _write_scale(file: h5py.File, name: str, values: Any, unit: str) -> h5py.Dataset:
    dataset = _write_labels(file, name, values, unit)
    dataset.make_scale(_dataset_name(name))
    return dataset


def _dtype(job: Job, name: str) -> np.dtype[Any]:
    return np.dtype(np.float32 if job.float32 and name in CURVES else float)


def file_bytes(job: Job, designs: Designs) -> int:
    """Return about how large the file will be."""
    shapes = stored_shapes(job).items()
    results = sum(_dtype(job, name).itemsize * math.prod(shape) for name, shape in shapes)
    listed = 8 * (len(designs.axes) + 1) if designs.scattered else 0
    return (results + _MARK_BYTES + listed) * designs.count


def allocate_file(job: Job, designs: Designs, path: Path) -> None:
    """Write a file whose results have their space set aside, but no values."""
    with hdf5.writing(path, "w") as file:
        file.attrs.update(name=job.study.name, study=job.text)
        # Where a file needs nothing new, it keeps the version that every release reads.
        hdf5.stamp(file, "sweep", None if designs.scattered or job.store != "curves" else 1)
        if designs.scattered:
            axes = [_write_scale(file, _LISTED, np.arange(designs.count), "")]
            file.attrs["paths"] = [axis.name for axis in designs.axes]
            for axis in designs.axes:
                column = _write_labels(file, axis.name, axis.values, axis.parameter.unit)
                column.dims[0].attach_scale(axes[0])
        else:
            axes = [_write_scale(file, a.name, a.values, a.parameter.unit) for a in designs.axes]
        scales = {
            dim: _write_scale(file, dim, labels, _UNITS.get(dim, ""))
            for dim, labels in job.frame.labels(job.study).items()
            if len(labels) and (dim != "source_port" or job.store != "metrics")
        }

        def create(name: str, dims: tuple[str, ...], dtype: Any, **attrs: str) -> None:
            attached = axes + [scales[dim] for dim in dims]
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            shape = [len(scale) for scale in attached]
            dataset = file.create_dataset(name, shape, dtype, dcpl=early, fill_time="ifset")
            dataset.attrs.update(attrs)
            for dim, scale in zip(dataset.dims, attached, strict=True):
                dim.attach_scale(scale)

        names, specs = (
            [n for n, shape in stored_shapes(job).items() if all(shape)],
            variables_of(job.study),
        )
        for name in (*names, *(YIELDS if has_yield(job) else ())):
            spec = specs[name]
            create(name, spec.dims, _dtype(job, name), units=spec.unit or "1", long_name=spec.title)
        create("valid", (), np.uint8, long_name="1 where the design has a result")
        if job.interpolates:
            create("interpolated", (), np.uint8, long_name="1 where results are interpolated")
        create("reason", (), h5py.string_dtype(), long_name="Why a design has no result")


@dataclass(frozen=True)
class Sweep:
    """A sweep file. Arrays stay on disk until `read` asks for them."""

    path: Path
    study: Study
    variables: Mapping[str, tuple[tuple[str, ...], str, str]] = field(repr=False)
    """For each stored result: its dimensions after the sweep's own, its unit and its title."""
    listed: tuple[SweepAxis, ...] = field(default=(), repr=False, compare=False)
    float32: bool = False
    reused: int = field(default=0, compare=False)
    """How many designs the run that returned this took over from an earlier one."""
    solved: int = field(default=0, compare=False)
    """How many direct solves that run made."""
    interpolates: bool = False
    """Whether the file has the dataset "interpolated", which marks the designs that are."""

    @property
    def scattered(self) -> bool:
        """Whether the designs were sampled or listed, and so lie along one dimension."""
        return bool(self.listed)

    @property
    def axes(self) -> tuple[SweepAxis, ...]:
        """What varies: the grid's axes, or each varied value for every scattered design."""
        return self.listed or self.study.axes

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis of the grid, or of scattered designs."""
        return Designs(self.axes, self.scattered).shape

    @property
    def store(self) -> str:
        """What was kept: "curves", "r_th" or "metrics"."""
        if "z_th" in self.variables:
            return "curves"
        return "r_th" if "r_th" in self.variables else "metrics"

    @property
    def peak(self) -> str:
        """The name of the result that holds each design's highest rise, pulsed or steady."""
        return "pulse_peak_rise" if "pulse_peak_rise" in self.variables else "peak_rise"

    def _each_design(self, path: str) -> Shaped[np.ndarray, "*#design"]:
        """Return a path's value in every design, whether or not it varies."""
        varied = propagate(self.study, Designs(self.axes, self.scattered).varied).varied
        return np.asarray(varied.get(path, self.study.values[path]))

    def _range_warnings(self) -> list[str]:
        """Warn of each k(T) law that ends below the highest temperature of its material."""
        study, hottest = self.study, dict[str, float]()
        if by_region := "region_temperature" in self.variables:
            temperatures = np.moveaxis(self.read("region_temperature"), -1, 0)
        else:  # an older file, in which the peak must stand for every region
            peak = self.read(self.peak) + self._each_design("ambient")
            temperatures = [peak] * len(study.regions)
        for region, kelvin in zip(study.regions, temperatures, strict=True):
            materials = np.char.lower(self._each_design(f"{region}.material"))
            for name in np.unique(materials).tolist():
                highest = hottest.get(name, 0.0)
                hottest[name] = np.nanmax(kelvin, initial=highest, where=materials == name)
        suspects = [name for name, kelvin in hottest.items() if hot_warnings(study, {name: kelvin})]
        if by_region or not suspects:
            return hot_warnings(study, hottest)
        return [
            f"This file does not hold each material's temperature, and its peaks pass the range "
            f"of {' and '.join(suspects)}. Sweep again to learn whether that matters."
        ]

    def cautions(self) -> list[str]:
        """Warn of laws whose range is left, and of pulses that miss their tolerance."""
        study, notes = self.study, self._range_warnings()
        estimated = self.peak == "pulse_peak_rise" and "rise_error" in self.variables
        if estimated and (count := (self.read("rise_error") > 2 * study.rise_tolerance).sum()):
            notes.append(f"{count:,} designs miss twice analysis.rise_tolerance. See rise_error.")
        return notes + study_warnings(study)

    def read(self, name: str, index: Any = ()) -> Any:
        """Return a result, a coordinate or a mark such as "valid", or the part of it at `index`."""
        with hdf5.read(self.path, "sweep") as file:
            if _dataset_name(name) not in file:
                raise InputError(f"{self.path} holds no '{name}'. {suggest(name, file)}")
            dataset = file[_dataset_name(name)]
            try:
                return (dataset.asstr() if dataset.dtype == object else dataset)[index]
            except (IndexError, ValueError, TypeError) as error:
                raise InputError(f"{name} has the shape {dataset.shape}: {error}.") from None

    def labels(self, index: tuple[int, ...], digits: int = 4) -> dict[str, str]:
        """Return one design's varied values as text, by path."""
        picks = zip(self.axes, index * len(self.axes) if self.scattered else index, strict=True)
        return {axis.name: axis.label(n, digits) for axis, n in picks}

    def design(self, index: tuple[int, ...], *, keep_sweep: bool = False) -> Study:
        """Return one design as a study of its own."""
        return self.study.with_values(self.labels(tuple(index), 15), keep_sweep=keep_sweep)

    def first_valid(self) -> tuple[int, ...]:
        """Return the index of the first design that has a result."""
        return tuple(map(int, np.unravel_index(self.read("valid").argmax(), self.shape)))


def open_sweep(path: PathLike) -> Sweep:
    """Open a file that `run_sweep` wrote."""
    with hdf5.read(path, "sweep") as file:
        study, listed = parse_study(file.attrs["study"]), []
        for name in file.attrs.get("paths", ()):
            column = file[_dataset_name(name)]
            values = column.asstr()[()].astype(str) if column.dtype == object else column[()]
            listed.append(SweepAxis(name, study.parameter(name), values))
        variables = {
            n: (v.dims, v.unit, v.title) for n, v in variables_of(study).items() if n in file
        }
        float32 = bool("z_th" in file and file["z_th"].dtype == np.float32)
        marked = "interpolated" in file
        sweep = Sweep(Path(path), study, variables, tuple(listed), float32, interpolates=marked)
        shapes = (file[n].shape[: len(sweep.shape)] for n in {*variables, "peak_rise", "valid"})
        if any(shape != sweep.shape for shape in shapes):
            raise ValueError("its arrays do not match its study")
        return sweep
