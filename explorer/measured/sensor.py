"""The calibration that turns a sense voltage into a temperature."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from explorer import units
from explorer.errors import InputError, shown
from explorer.io.tables import read_table

_CURVED = 4  # points from which a parabola is fitted
_VOLTS = 10.0  # no sense voltage is higher, and a calibration's temperatures go higher


class Sensor(NamedTuple):
    """Temperature against voltage, to within a constant."""

    line: Callable[[Float[np.ndarray, "*shape"]], Float[np.ndarray, "*shape"]]
    parabola: Callable[[Float[np.ndarray, "*shape"]], Float[np.ndarray, "*shape"]] | None = None

    def doubts(self, volts: Float[np.ndarray, " 2"]) -> list[str]:
        """Say if the calibration's curvature matters between two voltages."""
        if self.parabola is None or volts[0] == volts[1]:
            return []
        change = np.diff(self.parabola(volts)).item() / np.diff(self.line(volts)).item() - 1
        note = f"The calibration is taken as a line. A parabola would change Z_TH by {change:+.1%}."
        return [note] * (abs(change) > 0.01)


def _through(
    name: str, celsius: Float[np.ndarray, " point"], volts: Float[np.ndarray, " point"]
) -> Sensor:
    order = np.argsort(celsius, kind="stable")
    steps = np.diff(volts[order])[np.diff(celsius[order]) > 0]
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"{name} needs two or more temperatures, with a voltage that moves one way among them."
        )
    degrees = (1, 2) if len(steps) + 1 >= _CURVED else (1,)
    return Sensor(*(np.polynomial.Polynomial.fit(volts, celsius, n) for n in degrees))


def _from_file(path: Path) -> Sensor:
    table = read_table(
        path, (units.TEMPERATURE, units.VOLTAGE), header=path.suffix.lower() != ".tco"
    )
    if table.values.shape[1] != 2:
        raise InputError(f"{path} must have two columns: temperature and voltage.")
    volt = [units.measures(unit, units.VOLTAGE) for unit in table.units]
    column = volt.index(True) if any(volt) else int(np.abs(table.values).max(0).argmin())
    if not any(volt) and np.abs(table.values[:, column]).max() > _VOLTS:
        raise InputError(f"{path} does not tell which column is the voltage. Add units, like (mV).")
    volts = table.in_si(column, units.VOLTAGE, "", None if any(volt) else "V")
    return _through(str(path), table.values[:, 1 - column], volts)


def read_sensor(calibration: str | Path) -> Sensor:
    """Read a slope such as "-2 mV/K", pairs such as "25:0.61,85:0.49" in degC and V, or a file."""
    if isinstance(calibration, Path):
        return _from_file(calibration)
    text = calibration
    if re.fullmatch(r"[^:]+:[^:]+([,; ][^:]+:[^:]+)+", text):
        try:
            pairs = np.array(re.split(r"\s*[,;: ]\s*", text.strip()), float).reshape(-1, 2)
        except ValueError:
            pairs = np.full((1, 2), np.nan)
        if not np.isfinite(pairs).all():
            raise InputError(
                f"--calibration {shown(text)}: write degC:volts, like 25:0.61,85:0.49."
            )
        return _through("--calibration", *pairs.T)
    if units.split(text) is None:
        raise InputError(
            f"--calibration {shown(text)} is no slope like -2mV/K, no list like 25:0.61,85:0.49, "
            "and no file that was found."
        )
    if not (slope := units.parse(text, units.VOLTS_PER_KELVIN, "--calibration")):
        raise InputError("--calibration must not be zero.")
    return Sensor(lambda volts: volts / slope)
