"""Solve a design's whole field, steady or in time, and write it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from explorer.electrothermal.thermal import Thermal
from explorer.electrothermal.waveform import respond
from explorer.errors import InputError, SolveError
from explorer.geometry.drawing import draw
from explorer.io.files import PathLike, check_writable, together
from explorer.meshfile.reading import require_extra
from explorer.solve import accuracy, drives, progress
from explorer.solve.analysis import fastest_rate
from explorer.solve.api import solve_checked
from explorer.solve.fields import temperature_field
from explorer.solve.reduced.box_body import BoxBody
from explorer.solve.reduced.course import follow
from explorer.solve.reduced.meshing import Demand
from explorer.study import schema
from explorer.study.model import Study
from explorer.threads import one_thread
from explorer.units import with_unit
from explorer.volume import vtk
from explorer.volume.cells import Cells, Grid, Rises, of_mesh
from explorer.volume.run import Run, read_run
from kernels.design import Design

_FRAMES, _MOST_FRAMES = 12, 1000  # by default, and at most
_SETTLED = 20.0  # times the bound on the slowest time constant
_LEVEL = 1  # of a mesh of boxes, which then holds the linear response to 0.3%

Times = Float[np.ndarray, " frame"]


class _Frame(NamedTuple):
    rises: Rises
    error: float
    notes: tuple[str, ...]


class _Shape:
    """A study's cells, and how fields are put on their points."""

    def __init__(self, study: Study) -> None:
        self.cells: Cells
        if study.has_mesh:
            require_extra()
            from explorer.solve.imported.assembly import assembly_of

            self.cells = of_mesh(assembly_of(study), study.port_count)
            return
        self.grid, count = Grid(drawing := draw(study)), len(study.layers)
        regions = [*range(count), *(count + study.blocks.index(own) for own in drawing.blocks)]
        self.cells, self._used = self.grid.cells(np.array(regions))

    def picked(self, field: Float[np.ndarray, "depth x y"]) -> Rises:
        """Keep the points of the solid cells."""
        if not np.isfinite(rises := field.ravel()[self._used]).all():
            raise SolveError("The field has no value at some points of the solid.")
        return rises


def _of_boxes(study: Study, shape: _Shape, time: float | None) -> _Frame:
    x, y, depth = shape.grid.samples
    found = temperature_field(study, x=x, y=y, depth=depth, time=time)
    return _Frame(shape.picked(found.rise.swapaxes(1, 2)), found.rise_error or 0.0, found.notes)


def _steady_on_mesh(study: Study) -> _Frame:
    from explorer.solve.imported.model import model_of

    _, layout, outcome = solve_checked(study, {}, dynamic=False)
    design = layout.design
    with one_thread():
        field = model_of(study, design, fastest_rate(study)).steady_field(np.asarray(design.power))
    error = float(accuracy.rise_error(outcome, design.power))
    return _Frame(
        field.field,
        error + float(outcome.mesh_error or 0),
        accuracy.cautions(study, design, outcome),
    )


def _followed(thermal: Thermal, shape: _Shape, run: Run, wanted: Times) -> Iterator[_Frame]:
    """Follow a run on the reduced model, and measure that against the ports' own solution."""
    if thermal.study.has_two_phonons:
        raise InputError("--power does not take [two_phonon] into account. Leave out one of them.")
    times, power, design = run.times - run.times[0], run.power, thermal.layout.design
    lead = _SETTLED * thermal.scope.solver.slowest * run.before.any()
    if lead:
        times, power = (
            np.append([0, lead], lead + times),
            np.vstack([run.before, run.before, power]),
        )
    if not power.any():
        raise InputError("No port has any power, so there is no field to write.")
    wanted = lead + (wanted - run.times[0])
    drive = drives.waveform(times, power, wanted)
    found = follow(thermal.scope, design, drive, demand=Demand(power, drive.rate, _LEVEL))
    if found is None:
        raise SolveError("This layout is too large for a field in time under --power.")
    course = found.course
    at = np.searchsorted(times, wanted).clip(1, len(times) - 1)
    share = ((wanted - times[at - 1]) / np.maximum(times[at] - times[at - 1], 1e-300))[:, None]
    between = power[at - 1] + share * (power[at] - power[at - 1])
    ports = respond(
        thermal, (times, power), np.insert(times, at, wanted), np.insert(power, at, between, 0)
    )
    amplitudes = drive.read(course.true, course.level)
    exact = ports.rise[at + np.arange(len(at))]
    miss = np.abs(amplitudes @ course.span.equation.loads.T - exact).max() / ports.rise.max()
    for own in amplitudes:
        rises = np.tensordot(own, course.span.modes, 1)
        if isinstance(course.body, BoxBody):
            with one_thread():
                rises = shape.picked(course.body.on_grid(rises[None], shape.grid.samples)[0])
        yield _Frame(np.maximum(rises, 0.0), float(miss + (ports.rise_error or 0)), ports.notes)


def _chosen(times: Sequence[float | str] | None, path: Path, run: Run | None) -> Times | None:
    """Check the times that were asked for. None: the default ones, or the steady state."""
    if times is None:
        return None
    found = np.unique(
        [
            schema.TIME.read(t, "time") if isinstance(t, str) else schema.TIME.check(t, "time")
            for t in times
        ]
    )
    if not 0 < len(found) <= (_MOST_FRAMES if path.suffix.lower() == ".pvd" else 1):
        raise InputError(f"A .vtu file takes one time, and a .pvd series from 1 to {_MOST_FRAMES}.")
    if run and not run.times[0] <= found[0] <= found[-1] <= run.times[-1] * (1 + 1e-9):
        span = " to ".join(with_unit(own, "s") for own in run.times[[0, -1]])
        raise InputError(f"The times must lie within the run, which goes from {span}.")
    return np.minimum(found, run.times[-1]) if run else found


def _default_times(thermal: Thermal, run: Run | None, series: bool) -> Times:
    """Spread a series over a step or a run. One frame of a run is at its hottest row."""
    if run is None:
        listed = np.unique(thermal.analysis().times)
        return listed[np.unique(np.linspace(0, len(listed) - 1, _FRAMES).round().astype(int))]
    rise = respond(thermal, run[:2], *run[:2]).rise if run.power.any() else run.power
    hottest = run.times[[max(1, rise.max(1).argmax())]]
    return (
        np.union1d(np.linspace(run.times[0], run.times[-1], _FRAMES + 1)[1:], hottest)
        if series
        else hottest
    )


def _written(
    frames: Iterable[_Frame], paths: Sequence[Path], cells: Cells, design: Design
) -> dict[str, Any]:
    highest, errors, notes = [], [], dict[str, None]()
    for frame, path in zip(frames, paths, strict=True):
        progress.report(path.name)
        vtk.write_grid(path, cells, design, frame.rises)
        highest.append(float(frame.rises.max()))
        errors.append(frame.error)
        notes |= dict.fromkeys(frame.notes)
    return {"highest_rise": highest, "rise_error": max(errors), "notes": list(notes)}


def write_field(
    study: Study,
    path: PathLike,
    times: Sequence[float | str] | None = None,
    *,
    power: PathLike | None = None,
    netlist: PathLike | None = None,
    hold: bool = False,
) -> dict[str, Any]:
    """Write the temperature and the heat flux for ParaView. Returns what `zth field --json` prints.

    Args:
        study: the device.
        path: a .vtu file for one state, or a .pvd file for a series, whose frames go beside it.
        times: since the study's power was switched on, or within a run. Without them, a .vtu file
            holds the steady state, or a run's hottest moment.
        power: a table of the ports' power against time, or a SPICE raw file.
        netlist: the modal netlist, if the raw file's modal voltages are to tell the power.
        hold: keep each row of a table until the next.
    """
    if (suffix := (path := Path(path)).suffix.lower()) not in (".vtu", ".pvd"):
        raise InputError(f"{path} must end in .vtu, or in .pvd for a series.")
    if (netlist or hold) and not power:
        raise InputError("--netlist and --hold need --power FILE.")
    check_writable(path)
    run = read_run(study, Path(power), Path(netlist) if netlist else None, hold) if power else None
    if run and not run.times[-1] > run.times[0]:
        raise InputError(f"{power} needs two or more different times.")
    wanted, series, shape = _chosen(times, path, run), suffix == ".pvd", _Shape(study)
    exposure = drives.exposure_in(run.times, run.power) if run else np.inf
    thermal = Thermal(study, guide=not (run or series or times), exposure=exposure)
    design = thermal.layout.design
    wanted = _default_times(thermal, run, series) if wanted is None and (run or series) else wanted
    found: Iterable[_Frame]
    if wanted is None:
        found = [_steady_on_mesh(study) if study.has_mesh else _of_boxes(study, shape, None)]
    elif run or study.has_mesh:
        on = np.asarray(design.power)
        found = _followed(
            thermal,
            shape,
            run or Run(np.array([0, wanted[-1]]), np.array([on, on]), 0 * on),
            wanted,
        )
    else:
        found = (_of_boxes(study, shape, time) for time in wanted)
    listed = [] if wanted is None else wanted.tolist()
    with together():
        report = _written(
            found, vtk.frames_of(path, len(listed)) if series else [path], shape.cells, design
        )
        if series:
            vtk.write_collection(path, listed)
    if design.pulse is not None and not run:
        report["notes"].append("The field shows the power held on. For pulses, give --power.")
    names = {"regions": list(study.regions), "ports": list(thermal.ports)}
    return {
        "output": str(path),
        "cells": len(shape.cells.corners),
        "times": listed,
        **names,
    } | report
