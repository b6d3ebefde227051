"""What the simulations return, and how each reads as headline figures and as a table."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Complex, Float, Shaped
from numpy.typing import ArrayLike

from explorer.solve.accuracy import error_text
from explorer.solve.solution import hottest_of
from explorer.units import with_unit
from kernels.numerics.backend import Array, Scalar, pytree

Columns = dict[str, Shaped[np.ndarray, " row"]]


def _per_port(
    ports: tuple[str, ...], quantity: str, unit: str, values: Float[np.ndarray, "row port"] | None
) -> Columns:
    if values is None:
        return {}
    return {f"{quantity} {port} ({unit})": values[:, n] for n, port in enumerate(ports)}


def _hottest(
    ports: tuple[str, ...], rises: Float[Array, " port"], peaks: Float[Array, " port"] | None = None
) -> str:
    """Name a mean rise and its port: the one that holds the peak, if the peaks are known."""
    port = hottest_of(rises if peaks is None else peaks)
    return f"{rises[port]:z.2f} K in {ports[port]}"


def _range_text(values: ArrayLike, unit: str) -> str:
    return " to ".join(dict.fromkeys(with_unit(end(values), unit) for end in (np.min, np.max)))


def _drive_unit(key: str) -> str:
    return "V" if key.startswith("v") else "A"


@dataclass(frozen=True)
class Waveform:
    """Powers and rises against time, in SI units. A time appears twice where the power jumps."""

    ports: tuple[str, ...]
    times: Float[np.ndarray, " time"]  # s
    power: Float[np.ndarray, "time port"]  # W
    rise: Float[np.ndarray, "time port"]  # K
    current: Float[np.ndarray, "time port"] | None = None  # A, for a [device]
    rise_error: float | None = None  # estimated, as a fraction of the highest rise
    notes: tuple[str, ...] = ()  # warnings, in sentences

    def headline(self) -> dict[str, str]:
        """Return the main figures as text."""
        span = self.times[-1] - self.times[0]
        return {
            "Highest rise": _hottest(self.ports, self.rise.max(0)),
            "Error of the rises": error_text(self.rise_error, self.rise.max()),
            "At": with_unit(self.times[self.rise.max(1).argmax()], "s"),
            "Mean power": with_unit(np.trapezoid(self.power.sum(1), self.times) / span, "W"),
            "Duration": with_unit(span, "s"),
        }

    def columns(self) -> Columns:
        """Return a table's columns by their headers."""
        columns = {"time (s)": self.times} | _per_port(self.ports, "rise", "K", self.rise)
        columns |= _per_port(self.ports, "power", "W", self.power)
        return columns | _per_port(self.ports, "current", "A", self.current)


@dataclass(frozen=True)
class DutyCurves:
    """The highest mean rise of a port at the end of a settled pulse, per watt of the device."""

    widths: Float[np.ndarray, " width"]  # s
    duties: Float[np.ndarray, " duty"]  # 0 is a single pulse
    z_th: Float[np.ndarray, "duty width"]  # K/W, with k at the ambient temperature
    notes: tuple[str, ...] = ()  # warnings, in sentences

    def headline(self) -> dict[str, str]:
        """Return the main figures as text."""
        ends = self.widths.argmin(), self.widths.argmax()
        return {
            f"One pulse of {with_unit(self.widths[n], 's')}": with_unit(self.z_th[0, n], "K/W")
            for n in ends
        }

    def columns(self) -> Columns:
        """Return a table's columns by their headers."""
        curves = zip(self.duties, self.z_th, strict=True)
        return {"width (s)": self.widths} | {f"duty {duty:g} (K/W)": z for duty, z in curves}


@pytree
@dataclass(frozen=True)
class OperatingPoint:
    """A stable steady state with self-heating, in SI units. It is a JAX pytree."""

    ports: tuple[str, ...] = field(metadata={"static": True})
    rise: Float[Array, " port"]  # K
    peak_rise: Scalar  # K
    power: Float[Array, " port"]  # W
    current: Float[Array, " port"]  # A; zero for a user's function
    loop_gain: Scalar  # of temperature around the loop; 1 is the edge of stability
    rise_error: Scalar | None = None  # estimated, as a fraction of the peak rise
    notes: tuple[str, ...] = field(default=(), metadata={"static": True})  # warnings, in sentences
    port_peak_rise: Float[Array, " port"] | None = None  # K, the hottest point of each port

    def headline(self) -> dict[str, str]:
        """Return the main figures as text."""
        return {
            "Peak rise": f"{self.peak_rise:z.2f} K",
            "Error of the rises": error_text(self.rise_error, self.peak_rise),
            "Hottest port": _hottest(self.ports, self.rise, self.port_peak_rise),
            "Current": with_unit(self.current.sum(), "A"),
            "Power": with_unit(self.power.sum(), "W"),
            "Loop gain (stable below 1)": f"{self.loop_gain:z.3f}",
        }

    def columns(self) -> Columns:
        """Return a table's columns by their headers."""
        values = {"rise (K)": self.rise, "power (W)": self.power, "current (A)": self.current}
        return {"port": np.array(self.ports)} | {k: np.asarray(v) for k, v in values.items()}


@dataclass(frozen=True)
class Curves:
    """Output curves, in SI units. Points with no stable state hold NaN."""

    drive: str  # the key of [device] that tells the curves apart
    drives: Float[np.ndarray, " curve"]
    supply: str
    supplies: Float[np.ndarray, " point"]  # V
    current: Float[np.ndarray, "curve point"]  # A in all
    cold_current: Float[np.ndarray, "curve point"]  # A, at the ambient temperature
    rise: Float[np.ndarray, "curve point"]  # K, the highest of the ports' means
    rise_error: float | None = None  # estimated, as a fraction of the highest rise
    notes: tuple[str, ...] = ()  # warnings, in sentences

    def headline(self) -> dict[str, str]:
        """Return the main figures as text."""
        missing = int(np.isnan(self.current).sum())
        error = error_text(self.rise_error, np.nan_to_num(self.rise).max())
        return {
            "Points": str(self.current.size),
            "Without a stable state": str(missing),
            "Error of the rises": error,
        }

    def columns(self) -> Columns:
        """Return a table's columns by their headers."""
        columns = {f"{self.supply} (V)": self.supplies}
        for drive, current, rise in zip(self.drives, self.current, self.rise, strict=True):
            at = f"at {self.drive} = {with_unit(drive, _drive_unit(self.drive), 6)}"
            columns |= {f"current {at} (A)": current, f"rise {at} (K)": rise}
        return columns


@dataclass(frozen=True)
class Hogging:
    """The stability of an HBT against its drive, in SI units."""

    ports: tuple[str, ...]
    drive: str  # "ic", "ib" or "vbe"
    bias: float  # the study's drive
    stable: bool  # whether that lies below the onset
    onset: float | None  # None: there is none before the device is 1000 K above ambient
    onset_current: float | None  # A, the total collector current there
    emitter_ballast: float | None  # the least per finger that keeps the bias below the onset
    base_ballast: float | None  # the same, as an alternative. None: no value does.
    drives: Float[np.ndarray, " point"]  # along the stable branch, which ends where there is none
    current: Float[np.ndarray, "point port"]  # A
    rise: Float[np.ndarray, "point port"]  # K
    loop_gain: Float[np.ndarray, " point"]
    rise_error: float | None = None  # estimated at each point, as a fraction of its peak rise
    notes: tuple[str, ...] = ()  # warnings, in sentences
    # At the bias, if it has a stable state: each finger's current in A, and by what share the
    # highest current density exceeds the lowest.
    finger_current: Float[np.ndarray, " finger"] | None = None
    current_spread: float | None = None
    in_place: dict[str, list[float]] = field(default_factory=dict)  # the study's ballast, by key

    def headline(self) -> dict[str, str]:
        """Return the main figures as text."""
        unit = _drive_unit(self.drive)
        verdict = "below the onset" if self.stable else "past the onset"
        facts = {"Bias": f"{self.drive} = {with_unit(self.bias, unit)}: {verdict}"}
        if self.finger_current is not None and self.current_spread is not None:
            spread = f"{self.current_spread:.0%}" if self.current_spread < 10 else "over tenfold"
            facts["Spread of the currents"] = (
                f"{spread}: {_range_text(self.finger_current, 'A')} a finger"
            )
        facts["Onset"] = "none" if self.onset is None else with_unit(self.onset, unit)
        placed = (f"{key} {_range_text(ohms, 'ohm')}" for key, ohms in self.in_place.items())
        facts["Ballast in place"] = ", ".join(placed) or "none"
        for name, ohms in {"emitter": self.emitter_ballast, "base": self.base_ballast}.items():
            others = ", with the other ballast" * bool(self.in_place.keys() - {f"{name}_ballast"})
            least = "none suffices" if ohms is None else with_unit(ohms, "ohm", 3)
            facts[f"Least {name} ballast"] = least + others
        return facts

    def columns(self) -> Columns:
        """Return a table's columns by their headers."""
        columns = {f"{self.drive} ({_drive_unit(self.drive)})": self.drives}
        columns["loop gain"] = self.loop_gain
        columns |= _per_port(self.ports, "current", "A", self.current)
        return columns | _per_port(self.ports, "rise", "K", self.rise)


@dataclass(frozen=True)
class GradedBallast:
    """Resistors that make an HBT's cells equally hot, or one cell's fingers, in SI units."""

    path: str  # the key of the study that takes them
    groups: tuple[str, ...]  # the cells, or the fingers
    ohms: Float[np.ndarray, " group"]
    rise: Float[np.ndarray, " group"]  # K, each one's mean at the bias
    current: Float[np.ndarray, " group"]  # A
    rise_before: Float[np.ndarray, " group"] | None  # K; None if the study has no stable state
    margin: float  # 1 minus the loop gain
    peak_rise: float  # K
    rise_error: float  # estimated, as a fraction of the peak rise
    notes: tuple[str, ...] = ()  # warnings, in sentences

    def setting(self) -> dict[str, list[str]]:
        """Return the change that puts them in a study, for `Study.with_values`."""
        return {self.path: [with_unit(ohms, "ohm", 5) for ohms in self.ohms]}

    def headline(self) -> dict[str, str]:
        """Return the main figures as text."""
        before = (
            "no stable state" if self.rise_before is None else _range_text(self.rise_before, "K")
        )
        return {
            self.path: _range_text(self.ohms, "ohm"),
            "Mean rises": _range_text(self.rise, "K"),
            "Mean rises before": before,
            "Peak rise": f"{self.peak_rise:z.2f} K",
            "Error of the rises": error_text(self.rise_error, self.peak_rise),
            "Margin of stability": f"{self.margin:.1%}",
        }

    def columns(self) -> Columns:
        """Return a table's columns by their headers."""
        values = {"ballast (ohm)": self.ohms, "rise (K)": self.rise, "current (A)": self.current}
        return {"group": np.array(self.groups)} | values

    def table(self) -> dict[str, list[str]]:
        """Return a row of text for each cell or finger, by column."""
        columns = {
            "Ballast": (self.ohms, "ohm"),
            "Mean rise": (self.rise, "K"),
            "Current": (self.current, "A"),
        }
        texts = {name: [with_unit(v, unit) for v in each] for name, (each, unit) in columns.items()}
        return {"": list(self.groups)} | texts


@dataclass(frozen=True)
class Harmonics:
    """A periodic or quasi-periodic state: each quantity is Re(sum of amplitude exp(2 pi j f t))."""

    ports: tuple[str, ...]
    tones: tuple[float, ...]  # Hz
    frequencies: Float[np.ndarray, " line"]  # Hz, rising from 0
    rise: Complex[np.ndarray, "line port"]  # K
    power: Complex[np.ndarray, "line port"]  # W
    current: Complex[np.ndarray, "line port"]  # A
    highest_rise: Float[np.ndarray, " port"]  # K, over all time
    rise_error: float | None = None  # estimated, as a fraction of the highest rise
    notes: tuple[str, ...] = ()  # warnings, in sentences

    def waveform(self, times: ArrayLike) -> Waveform:
        """Sum the lines at some times."""
        times = np.asarray(times)
        phases = np.exp(2j * np.pi * np.outer(times, self.frequencies))
        lines = self.power, self.rise, self.current
        power, rise, current = ((phases @ part).real for part in lines)
        return Waveform(self.ports, times, power, rise, current, self.rise_error, self.notes)

    def headline(self) -> dict[str, str]:
        """Return the main figures as text."""
        return {
            "Highest rise": _hottest(self.ports, self.highest_rise),
            "Error of the rises": error_text(self.rise_error, self.highest_rise.max()),
            "Mean rise": _hottest(self.ports, self.rise[0].real),
            "Mean current": with_unit(self.current[0].real.sum(), "A"),
            "Mean power": with_unit(self.power[0].real.sum(), "W"),
        }

    def columns(self) -> Columns:
        """Return a table's columns by their headers."""
        columns = {"frequency (Hz)": self.frequencies}
        for name, unit in {"rise": "K", "power": "W", "current": "A"}.items():
            columns |= _per_port(self.ports, f"Re {name}", unit, getattr(self, name).real)
            columns |= _per_port(self.ports, f"Im {name}", unit, getattr(self, name).imag)
        return columns
