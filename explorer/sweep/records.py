"""What a sweep file stores for each design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from explorer.geometry import checks
from explorer.geometry.layout import Layout
from explorer.geometry.values import Values
from explorer.geometry.varied import Varied
from explorer.solve.results import named_results
from explorer.solve.status import operating_state, region_temperatures, settled, why_unsettled
from explorer.study.model import Study
from explorer.sweep.frame import Frame
from kernels.numerics import trees
from kernels.numerics.backend import Array
from kernels.pipeline import Outcome


class Variable(NamedTuple):
    """A dataset: its dimensions after the sweep's axes, its unit and its meaning."""

    dims: tuple[str, ...]
    unit: str
    title: str
    needs: str = "ambient"  # the study key without which it is not stored


_MATRIX = ("port", "source_port")
VARIABLES = {
    "r_th": Variable(_MATRIX, "K/W", "Thermal resistance"),
    "z_th": Variable(("time", *_MATRIX), "K/W", "Step response"),
    "z_real": Variable(("frequency", *_MATRIX), "K/W", "Real part of Z"),
    "z_imag": Variable(("frequency", *_MATRIX), "K/W", "Imaginary part of Z"),
    "rise": Variable(("port",), "K", "Mean rise"),
    "probe_rise": Variable(("probe",), "K", "Probe rise"),
    "rise_time": Variable(("port",), "s", "10-90% rise time"),
    "cutoff": Variable(("port",), "Hz", "3 dB thermal cutoff"),
    "peak_rise": Variable((), "K", "Peak rise"),
    "max_rise": Variable((), "K", "Highest mean rise of a port"),
    "r_max": Variable((), "K/W", "Largest self resistance"),
    "max_coupling": Variable((), "", "Largest coupling ratio"),
    "total_power": Variable((), "W", "Total power"),
    "span": Variable((), "m", "Span of the fingers"),
    "pulse_rise": Variable(("port",), "K", "Highest periodic rise", "power.pulse.period"),
    "pulse_mean_rise": Variable(("port",), "K", "Mean periodic rise", "power.pulse.period"),
    "pulse_peak_rise": Variable((), "K", "Pulsed peak rise", "power.pulse.period"),
    "lifetime_ratio": Variable((), "", "Lifetime ratio", "reliability.activation_energy"),
    "device_r_th": Variable((), "K/W", "Peak rise per watt"),
    "region_temperature": Variable(("region",), "K", "Highest temperature of a layer or block"),
    "error": Variable((), "", "Estimated error"),
    "rise_error": Variable((), "", "Estimated error of the rises"),
}


STORES = ("curves", "r_th", "metrics")
CURVES = ("z_th", "z_real", "z_imag")


def stored(study: Study, store: str) -> list[str]:
    """Name the results that a sweep keeps."""
    dropped = {"curves": (), "r_th": CURVES, "metrics": (*CURVES, "r_th")}[store]
    return [n for n, own in VARIABLES.items() if own.needs in study.values and n not in dropped]


Index = tuple[int, ...]
Picks = tuple[Int[np.ndarray, " design"], ...]


def trimmed(array: Shaped[Array, " ..."] | np.bool_, shape: Index) -> Shaped[np.ndarray, " ..."]:
    """Cut a block's array to its shape, and broadcast it there."""
    cut = np.asarray(array)[tuple(map(slice, shape[: array.ndim]))]
    return np.broadcast_to(cut, shape + cut.shape[len(shape) :])


class Chunk(NamedTuple):
    """A solved block. Its arrays may be padded past `shape` and broadcast along any axis."""

    shape: Index
    varied: Varied
    layout: Layout
    faults: list[checks.Fault]
    outcome: Outcome

    def without_padding(self) -> Chunk:
        """Cut the designs that only fill it up."""
        where, layout = tuple(map(slice, self.shape)), self.layout
        varied, design, present, outcome = trees.map_leaves(
            lambda leaf: leaf[where],
            (dict(self.varied), layout.design, layout.present, self.outcome),
        )
        faults = [fault._replace(broken=fault.broken[where]) for fault in self.faults]
        return Chunk(
            self.shape, varied, layout._replace(design=design, present=present), faults, outcome
        )


@dataclass
class Records:
    """A chunk ready to be written. Missing ports and invalid designs hold NaN."""

    values: dict[str, Float[np.ndarray, " ..."]]
    valid: Bool[np.ndarray, "*block"]
    reasons: Shaped[np.ndarray, "*block"] | None  # None if every design is valid
    interpolated: Bool[np.ndarray, "*block"]
    solved: int = 0  # designs that were solved directly
    _own_arrays: bool = False  # or they may be read-only views

    def _editable(self) -> Shaped[np.ndarray, "*block"]:
        """Copy the arrays, once, and return the reasons."""
        if not self._own_arrays:
            self.values, self.valid, self.interpolated = trees.map_leaves(
                np.array, (self.values, self.valid, self.interpolated)
            )
            self._own_arrays = True
        if self.reasons is None:
            self.reasons = np.full(self.valid.shape, "", object)
        return self.reasons

    def at(self, index: Picks) -> Records:
        """Return the records of some designs, along one axis."""
        arrays = self.values, self.valid, self.reasons, self.interpolated
        return Records(*trees.map_leaves(lambda leaf: leaf[index], arrays))

    def insert(
        self, index: Picks, other: Records, places: Int[np.ndarray, " port"] | None = None
    ) -> None:
        """Replace some designs. If the other's ports are fewer, `places` says which they are."""
        self._editable()[index] = "" if other.reasons is None else other.reasons
        self.valid[index], self.interpolated[index] = other.valid, other.interpolated
        for name, array in self.values.items():
            found = own = other.values[name]
            if places is not None and own.shape[1:] != array.shape[len(index) :]:
                found = np.full((len(own), *array.shape[len(index) :]), np.nan)
                ports = sum(dim in _MATRIX for dim in VARIABLES[name].dims)
                found[np.ix_(*map(np.arange, own.shape[:-ports]), *[places] * ports)] = own
            array[index] = found

    def refuse(self, index: Index, reason: str) -> None:
        """Mark one design as having no result."""
        self._editable()[index], self.valid[index], self.interpolated[index] = reason, False, False
        for array in self.values.values():
            array[index] = np.nan


def blank(study: Study, store: str, frame: Frame, shape: Index) -> Records:
    """Return the records of a block whose designs are yet to be inserted."""
    sizes = {dim: len(labels) for dim, labels in frame.labels().items()}
    values = {
        name: np.full(shape + tuple(sizes[dim] for dim in VARIABLES[name].dims), np.nan)
        for name in stored(study, store)
    }
    return Records(values, np.zeros(shape, bool), None, np.zeros(shape, bool), _own_arrays=True)


def to_records(study: Study, chunk: Chunk, store: str) -> Records:
    """Derive the metrics, trim the padding, and mark the designs that have no result."""
    shape, _, layout, _, outcome = chunk
    steady, design, ports = outcome.steady, layout.design, len(layout.ports)
    state = operating_state(outcome)
    mutual = (
        layout.present[..., :, None] & layout.present[..., None, :] & ~np.eye(ports, dtype=bool)
    )
    with np.errstate(all="ignore"):
        values = named_results(Values(study, chunk.varied, len(shape)), layout, outcome)
        values["region_temperature"] = region_temperatures(study, design, state)
    values |= {
        "max_rise": values["rise"].max(-1),
        "r_max": steady.r_th.diagonal(0, -2, -1).max(-1),
        "max_coupling": np.where(mutual, values["coupling"], 0.0).max((-2, -1)),
        "total_power": design.power.sum(-1),
        "span": np.ptp(design.x.center[..., : max(layout.fingers, 1)], axis=-1),
    }
    valid = trimmed(~checks.any_fault(chunk.faults) & settled(state), shape)
    kept = {name: trimmed(values[name], shape) for name in stored(study, store)}
    if valid.all() and layout.present.all():
        return Records(kept, valid, None, np.zeros(shape, bool))

    for name, array in kept.items():
        dims = VARIABLES[name].dims
        keep = valid.reshape(shape + (1,) * len(dims))
        for n, dim in enumerate(dims):
            if dim in _MATRIX:
                others = [len(shape) + other for other in range(len(dims)) if other != n]
                keep = keep & np.expand_dims(trimmed(layout.present, shape), others)
        kept[name] = np.where(keep, array, np.nan)
    reasons = np.full(shape, "", dtype=object)
    for index in map(tuple, np.argwhere(~valid)):
        reasons[index] = checks.first_reason(chunk.faults, index) or why_unsettled(
            study,
            checks.pick(design.laws.limit, index),
            checks.pick(state.overrun, index),
            not outcome.pulsed,
        )
    return Records(kept, valid, reasons, np.zeros(shape, bool))
