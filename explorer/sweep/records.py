"""What a sweep file stores for each design, and the records of a block of designs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from explorer.errors import InputError
from explorer.geometry import checks
from explorer.geometry.layout import Layout
from explorer.geometry.values import Values
from explorer.geometry.varied import Varied
from explorer.solve.figures import Results, thermal_results
from explorer.solve.results import named_results
from explorer.solve.status import failure_reason, is_converged, operating_state, region_temperatures
from explorer.study.figures import RESULTS
from explorer.study.model import Figure, Study
from explorer.sweep.job import VIOLATIONS, Job
from kernels.numerics import trees
from kernels.numerics.backend import Array
from kernels.pipeline import Outcome

Shape = tuple[int, ...]
Picks = tuple[Int[np.ndarray, " design"], ...]  # some designs' index along each dimension
# A block's part of each dataset: the `stored_shapes` results, "valid", "interpolated" and "reason".
# The last may be missing if every design is valid. Missing ports and invalid designs hold NaN.
Records = dict[str, Shaped[np.ndarray, " ..."]]


class ResultSpec(NamedTuple):
    """A dataset: its dimensions after the sweep's axes, its unit and its meaning."""

    dims: tuple[str, ...]
    unit: str
    title: str
    needs: str = "ambient"  # the study key without which it is not stored


_MATRIX = ("port", "source_port")
VARIABLES = {
    "r_th": ResultSpec(_MATRIX, "K/W", "Thermal resistance"),
    "z_th": ResultSpec(("time", *_MATRIX), "K/W", "Step response"),
    "z_real": ResultSpec(("frequency", *_MATRIX), "K/W", "Real part of Z"),
    "z_imag": ResultSpec(("frequency", *_MATRIX), "K/W", "Imaginary part of Z"),
    "rise": ResultSpec(("port",), "K", "Mean rise"),
    "probe_rise": ResultSpec(("probe",), "K", "Probe rise"),
    "rise_time": ResultSpec(("port",), "s", "10-90% rise time"),
    "cutoff": ResultSpec(("port",), "Hz", "3 dB thermal cutoff"),
    "peak_rise": ResultSpec((), "K", "Peak rise"),
    "max_rise": ResultSpec((), "K", "Highest mean rise of a port"),
    "r_max": ResultSpec((), "K/W", "Largest self resistance"),
    "max_coupling": ResultSpec((), "", "Largest coupling ratio"),
    "total_power": ResultSpec((), "W", "Total power"),
    "span": ResultSpec((), "m", "Span of the fingers"),
    "pulse_rise": ResultSpec(("port",), "K", "Highest periodic rise", "power.pulse.period"),
    "pulse_mean_rise": ResultSpec(("port",), "K", "Mean periodic rise", "power.pulse.period"),
    "pulse_peak_rise": ResultSpec((), "K", "Pulsed peak rise", "power.pulse.period"),
    "lifetime_ratio": ResultSpec((), "", "Lifetime ratio", "reliability.activation_energy"),
    "mttf": ResultSpec((), "s", "Mean time to failure", "reliability.mttf"),
    "device_r_th": ResultSpec((), "K/W", "Peak rise per watt"),
    "region_temperature": ResultSpec(("region",), "K", "Highest temperature of a layer or block"),
    "error": ResultSpec((), "", "Estimated error"),
    "rise_error": ResultSpec((), "", "Estimated error of the rises"),
}
STORES = ("curves", "r_th", "metrics")
CURVES = ("z_th", "z_real", "z_imag")
YIELDS = {
    "yield": ResultSpec((), "", "Yield against the limits"),
    "yield_error": ResultSpec((), "", "Estimated error of the yield"),
}
_OTHER_DATASETS = (
    *("valid", "reason", "interpolated", "design", *YIELDS),
    *("time", "frequency", "port", "source_port", "probe", "region"),
)


def _extra_figures(study: Study) -> dict[str, Figure]:
    """Return the study's [figures], without those that are stored anyway."""
    for name in study.figures.keys() - RESULTS.keys() & {*VARIABLES, *_OTHER_DATASETS}:
        raise InputError(f"figures.{name}: a sweep file has a dataset of that name. Rename it.")
    return {name: figure for name, figure in study.figures.items() if name not in VARIABLES}


def variables_of(study: Study) -> dict[str, ResultSpec]:
    """Return every dataset of results that a sweep of a study may have."""
    figures = _extra_figures(study).items()
    return VARIABLES | {name: ResultSpec((), f.unit, name) for name, f in figures} | YIELDS


def has_yield(job: Job) -> bool:
    """Tell whether a sweep stores `YIELDS`."""
    return bool(job.study.tolerances and job.limits)


def stored_shapes(job: Job) -> dict[str, Shape]:
    """Return the results that a sweep keeps, with their shapes for one design."""
    if job.store == VIOLATIONS:
        return {VIOLATIONS: (len(job.limits),)}
    dropped = {"curves": (), "r_th": CURVES, "metrics": (*CURVES, "r_th")}[job.store]
    labels = job.frame.labels(job.study)
    return {
        name: tuple(len(labels[dim]) for dim in spec.dims)
        for name, spec in variables_of(job.study).items()
        if spec.needs in job.study.values and name not in (*dropped, *YIELDS)
    }


def unpadded(array: Shaped[Array, " ..."] | np.bool_, shape: Shape) -> Shaped[np.ndarray, " ..."]:
    """Cut a block's array to its shape, and broadcast it there."""
    cut = np.asarray(array)[tuple(map(slice, shape[: array.ndim]))]
    return np.broadcast_to(cut, shape + cut.shape[len(shape) :])


class SolvedBatch(NamedTuple):
    """Designs with their results. The arrays may be padded past `shape`, and broadcast."""

    shape: Shape
    varied: Varied
    layout: Layout
    faults: list[checks.Fault]
    outcome: Outcome


def map_designs(function: Callable[[Any], Any], batch: SolvedBatch) -> SolvedBatch:
    """Apply a function to every array that has the designs along its leading axes."""
    arrays = dict(batch.varied), batch.layout.design, batch.layout.present, batch.outcome
    varied, design, present, outcome = trees.map_leaves(function, arrays)
    faults = [fault._replace(broken=function(fault.broken)) for fault in batch.faults]
    layout = batch.layout._replace(design=design, present=present)
    return SolvedBatch(batch.shape, varied, layout, faults, outcome)


def blank_records(job: Job, shape: Shape) -> Records:
    """Return the records of a block in which no design has a result yet."""
    records = {name: np.full(shape + inner, np.nan) for name, inner in stored_shapes(job).items()}
    marks = {name: np.zeros(shape, bool) for name in ("valid", "interpolated")}
    return records | marks | {"reason": np.full(shape, "", object)}


def insert(
    records: Records, index: Picks, new: Records, ports: Int[np.ndarray, " port"] | None = None
) -> None:
    """Fill in some blank designs. If the new ones have fewer `ports`, that says which they are."""
    for name, array in new.items():
        inner = records[name].shape[len(index) :]
        if ports is not None and array.shape[1:] != inner:
            wide = np.full((len(array), *inner), np.nan)
            count = sum(dim in _MATRIX for dim in VARIABLES[name].dims)
            entries: tuple[Any, ...] = (..., *np.ix_(*[ports] * count))
            wide[entries] = array
            array = wide
        records[name][index] = array


def to_records(
    job: Job, batch: SolvedBatch, interpolated: Bool[np.ndarray, "*#design"] | bool = False
) -> Records:
    """Derive the metrics, cut the padding, and mark the designs that have no result."""
    shape, varied, layout, faults, outcome = batch
    design, present, state = layout.design, layout.present, operating_state(outcome)
    mutual = present[..., :, None] & present[..., None, :] & ~np.eye(len(layout.ports), dtype=bool)
    with np.errstate(all="ignore"):
        results = named_results(values := Values(job.study, varied, len(shape)), layout, outcome)
        derived = Results(values, layout, thermal_results(layout, outcome) if job.bases else {})
        if job.store == VIOLATIONS:
            results[VIOLATIONS] = values.stack([derived.violation(x).max(-1) for x in job.limits])
        else:
            results |= {name: derived.value(f) for name, f in _extra_figures(job.study).items()}
        results["region_temperature"] = region_temperatures(job.study, layout, state)
    finger_boxes = sum(map(math.prod, layout.counts.values()))
    results |= {
        "max_rise": results["rise"].max(-1),
        "r_max": outcome.steady.r_th.diagonal(0, -2, -1).max(-1),
        "max_coupling": np.where(mutual, results["coupling"], 0.0).max((-2, -1)),
        "total_power": design.power.sum(-1),
        "span": np.ptp(design.x.center[..., : max(finger_boxes, 1)], axis=-1),
    }
    possible = unpadded(~checks.any_fault(faults), shape)
    valid = possible & unpadded(is_converged(state), shape)
    records = {name: unpadded(results[name], shape) for name in stored_shapes(job)}
    marks = {"valid": valid, "interpolated": possible & interpolated}
    if valid.all() and present.all():
        return records | marks

    for name, array in records.items():
        dims = VARIABLES[name].dims if name in VARIABLES else ("",) * (array.ndim - len(shape))
        keep = valid.reshape(shape + (1,) * len(dims))
        for n, dim in enumerate(dims):
            if dim in _MATRIX:
                others = [len(shape) + other for other in range(len(dims)) if other != n]
                keep = keep & np.expand_dims(unpadded(present, shape), others)
        records[name] = np.where(keep, array, np.nan)
    reasons = np.full(shape, "", dtype=object)
    for index in map(tuple, np.argwhere(~valid)):
        limit = checks.at_design(design.laws.limit, index)
        peak_over_limit = checks.at_design(state.peak_over_limit, index)
        fault = checks.first_reason(faults, index)
        steady = not outcome.pulsed
        reasons[index] = fault or failure_reason(job.study, limit, peak_over_limit, steady)
    return records | marks | {"reason": reasons}
