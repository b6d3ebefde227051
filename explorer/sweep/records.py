"""What a sweep file stores for each design."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from explorer.geometry import checks
from explorer.geometry.layout import Layout
from explorer.geometry.values import Values
from explorer.geometry.varied import Varied
from explorer.solve.results import named_results
from explorer.solve.status import operating_state, settled, why_unsettled
from explorer.study.model import Study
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
    "max_rise": Variable((), "K", "Mean rise of the hottest port"),
    "r_max": Variable((), "K/W", "Largest self resistance"),
    "max_coupling": Variable((), "", "Largest coupling ratio"),
    "total_power": Variable((), "W", "Total power"),
    "span": Variable((), "m", "Span of the fingers"),
    "pulse_rise": Variable(("port",), "K", "Highest periodic rise", "power.pulse.period"),
    "pulse_mean_rise": Variable(("port",), "K", "Mean periodic rise", "power.pulse.period"),
    "pulse_peak_rise": Variable((), "K", "Pulsed peak rise", "power.pulse.period"),
    "lifetime_ratio": Variable((), "", "Lifetime ratio", "reliability.activation_energy"),
    "error": Variable((), "", "Estimated error"),
}


STORES = ("curves", "r_th", "metrics")
CURVES = ("z_th", "z_real", "z_imag")


def stored(study: Study, store: str) -> list[str]:
    """Name the results that a sweep keeps."""
    dropped = {"curves": (), "r_th": CURVES, "metrics": (*CURVES, "r_th")}[store]
    return [n for n, own in VARIABLES.items() if own.needs in study.values and n not in dropped]


class Chunk(NamedTuple):
    """A solved block. Its arrays may be padded past `shape` and broadcast along any axis."""

    shape: tuple[int, ...]
    varied: Varied
    layout: Layout
    faults: list[checks.Fault]
    outcome: Outcome


class Records(NamedTuple):
    """A chunk ready to be written. Missing ports and invalid designs hold NaN."""

    values: dict[str, Float[np.ndarray, ...]]
    valid: Bool[np.ndarray, "*block"]
    reasons: Shaped[np.ndarray, "*block"] | None  # None if every design is valid


def to_records(study: Study, chunk: Chunk, store: str) -> Records:
    """Derive the metrics, trim the padding, and mark the designs that have no result."""
    shape, _, layout, _, outcome = chunk
    steady, design, ports = outcome.steady, layout.design, len(layout.ports)

    def trimmed(array: Shaped[Array, ...]) -> Shaped[np.ndarray, ...]:
        array = array[tuple(slice(size) for size in shape)]
        return np.broadcast_to(array, shape + array.shape[len(shape) :])

    mutual = (
        layout.present[..., :, None] & layout.present[..., None, :] & ~np.eye(ports, dtype=bool)
    )
    with np.errstate(all="ignore"):
        values = named_results(Values(study, chunk.varied, len(shape)), layout, outcome)
    values |= {
        "max_rise": values["rise"].max(-1),
        "r_max": steady.r_th.diagonal(0, -2, -1).max(-1),
        "max_coupling": np.where(mutual, values["coupling"], 0.0).max((-2, -1)),
        "total_power": design.power.sum(-1),
        "span": np.ptp(design.x.center[..., : max(layout.fingers, 1)], axis=-1),
    }
    state = operating_state(outcome)
    valid = trimmed(~checks.any_fault(chunk.faults) & settled(state))
    kept = {name: trimmed(values[name]) for name in stored(study, store)}
    if valid.all() and layout.present.all():
        return Records(kept, valid, None)

    for name, array in kept.items():
        dims = VARIABLES[name].dims
        keep = valid.reshape(shape + (1,) * len(dims))
        for n, dim in enumerate(dims):
            if dim in _MATRIX:
                others = [len(shape) + other for other in range(len(dims)) if other != n]
                keep = keep & np.expand_dims(trimmed(layout.present), others)
        kept[name] = np.where(keep, array, np.nan)
    reasons = np.full(shape, "", dtype=object)
    for index in map(tuple, np.argwhere(~valid)):
        reasons[index] = checks.first_reason(chunk.faults, index) or why_unsettled(
            study, checks.pick(design.laws.limit, index), checks.pick(state.overrun, index)
        )
    return Records(kept, valid, reasons)
