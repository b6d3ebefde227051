"""The one reader of curves, whatever wrote them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact

from explorer import units
from explorer.errors import InputError, shown
from explorer.io.files import PathLike
from explorer.io.tables import read_table
from explorer.measured import columns, t3ster
from explorer.measured.columns import Columns
from explorer.measured.curve import Curve
from explorer.measured.sensor import read_sensor
from explorer.measured.touchstone import read_touchstone
from explorer.measured.transient import from_start
from explorer.study import schema
from explorer.study.fields import Number

_FEWEST = 4  # samples: twice the two unknowns of a single term
_HEAT = Number(units.POWER, 1e-12, 1e9)


@dataclass(frozen=True)
class _Options:
    power: float | None
    calibration: str | Path | None
    cut: float | None
    column: str | None
    time_unit: str | None
    unit: str | None
    sheet: str | None


def _in_order(path: Path, found: Columns) -> Columns:
    """Sort the rows, and average those that repeat a time."""
    x, which, counts = np.unique(found.x, return_inverse=True, return_counts=True)
    means = np.zeros((len(x), found.values.shape[1]), found.values.dtype)
    np.add.at(means, which, found.values / counts[which, None])
    spread = np.abs(found.values - means[which]).max(1)[found.x > 0]
    repeated = (counts[which] > 1)[found.x > 0]
    if repeated.mean() > 0.5 and np.quantile(spread[repeated], 0.75) > 0.02 * np.ptp(np.abs(means)):
        raise InputError(
            f"{path} repeats its times with other values, as several curves in one column do. "
            "Save each in a file of its own."
        )
    return found._replace(x=x, values=means)


def _samples(path: Path, options: _Options) -> tuple[Columns, _Options]:
    suffix = path.suffix.lower()
    if suffix == ".raw":
        times, volts = t3ster.read_record(path)
        options = replace(
            options,
            power=options.power
            or t3ster.read_heating_power(t3ster.beside(path, ".pwr", "--power")),
            calibration=options.calibration or t3ster.beside(path, ".tco", "--calibration"),
        )
        return Columns(False, times, units.VOLTAGE, [""], volts[:, None], []), options
    if re.fullmatch(r"\.[syz]\d+p|\.ts", suffix):
        frequencies, z = read_touchstone(path)
        names = [f"Z{i + 1},{j + 1}" for i, j in np.ndindex(z.shape[1:])]
        return Columns(
            True, frequencies, units.IMPEDANCE, names, z.reshape(len(z), -1), []
        ), options
    table = read_table(path, columns.KNOWN, sheet=options.sheet)
    unit = options.unit
    if not unit and not any(table.units[1:]):  # the other options tell what the values are
        unit = "V" if options.calibration else "K" if options.power else None
    return columns.read_columns(table, options.column, options.time_unit, unit), options


def _impedances(path: Path, found: Columns, options: _Options) -> tuple[Columns, float | None]:
    """Turn the values into K/W. Return them, and the cut if their start was extrapolated."""
    sensed, recorded = found.quantity is units.VOLTAGE, found.quantity is not units.IMPEDANCE
    needed = {"--power": (recorded, options.power), "--calibration": (sensed, options.calibration)}
    if missing := [name for name, (need, given) in needed.items() if need and not given]:
        raise InputError(
            f"{path} holds {'a sense voltage' if sensed else 'temperatures'}, so it needs "
            f"{' and '.join(missing)}, as in --power 1.5W{' --calibration=-2mV/K' * sensed}."
        )
    for name in (name for name, (need, given) in needed.items() if given and not need):
        raise InputError(f"{path} is in {found.quantity.unit}, so {name} does not apply.")
    x, values = found.x, found.values
    if found.harmonic:
        if sensed or options.cut or x[0] < 0:
            raise InputError(
                f"{path}: a frequency response takes no voltages, --cut or negative f."
            )
        return found._replace(values=values / (options.power or 1)), None
    sensor = read_sensor(options.calibration) if options.calibration else None
    values = sensor.line(values) if sensor else values
    main = values[:, np.ptp(values, axis=0).argmax()]
    cooling = main[: len(main) // 4 + 1].mean() > main[-len(main) // 4 :].mean()
    if not recorded and not cooling:
        if np.abs(values[x <= 0]).max(initial=0) > 0.02 * np.abs(values).max():
            raise InputError(
                f"{path}: Z_TH is not zero at t = 0. If these are temperatures, pass --unit K "
                "and --power."
            )
        keep = (x > 0) & (x >= (options.cut or 0))
        return found._replace(x=x[keep], values=values[keep]), None
    start = from_start(str(path), x, values / (options.power or 1), options.cut, sensed)
    notes = [
        *found.notes,
        *start.notes,
        *["It falls, so it is read as a cooling curve."] * (not recorded),
    ]
    if sensor:
        notes += sensor.doubts(found.values[[-len(start.times), -1], 0])
    return found._replace(x=start.times, values=start.change, notes=notes), start.cut


def _read_one(path: Path, options: _Options) -> tuple[Columns, float | None]:
    found, options = _samples(path, options)
    if (found.x > 0).sum() >= _FEWEST:
        found, cut = _impedances(path, _in_order(path, found), options)
    if (count := int((found.x > 0).sum())) < _FEWEST:
        raise InputError(f"{path} has {count} usable samples, and a curve needs {_FEWEST}.")
    if not found.values.real.max() > 0:
        raise InputError(f"{path} holds no positive impedance. Check its sign and its columns.")
    return found, cut


def _one_file(
    path: Path, found: Columns
) -> tuple[tuple[str, ...], Inexact[np.ndarray, "sample port port"]]:
    if (named := columns.as_matrix(str(path), found.names)) is None:
        if len(found.names) > 1:
            listed = ", ".join(shown(name or n + 2) for n, name in enumerate(found.names[:12]))
            raise InputError(
                f"{path} has several columns of values: {listed}. Pick one with --column, name "
                "them like Z11, Z12 and Z22, or give one file for each heated port."
            )
        return ("device",), found.values[:, :, None]
    ports, entries = named
    z = np.full((len(found.x), len(ports), len(ports)), np.nan, found.values.dtype)
    z[:, entries[:, 0], entries[:, 1]] = found.values
    return ports, z


def _side_by_side(
    paths: Sequence[Path], parts: Sequence[Columns]
) -> tuple[Float[np.ndarray, " sample"], Inexact[np.ndarray, "sample port port"]]:
    """Join one file for each heated port, on the first one's samples within all their ranges."""
    from scipy.interpolate import PchipInterpolator  # one file alone does not need it

    low, high = max(part.x[0] for part in parts), min(part.x[-1] for part in parts)
    x = parts[0].x[(parts[0].x >= low * (1 - 1e-9)) & (parts[0].x <= high * (1 + 1e-9))]
    heated = []
    for path, part in zip(paths, parts, strict=True):
        if len(part.names) != len(paths) or part.harmonic != parts[0].harmonic or len(x) < _FEWEST:
            raise InputError(
                f"{len(paths)} files make one matrix, so each needs {len(paths)} columns of values "
                f"over the same range. {path} has {len(part.names)}."
            )
        at, own = (np.log(values + 1e-6 * high * (low == 0)) for values in (x, part.x))
        real, imag = (PchipInterpolator(own, v)(at) for v in (part.values.real, part.values.imag))
        heated.append(real + 1j * imag if part.harmonic else real)
    return x, np.stack(heated, 2)


def read_curve(
    path: PathLike | Sequence[PathLike],
    *,
    power: str | float | None = None,
    calibration: str | PathLike | None = None,
    cut: str | float | None = None,
    column: str | None = None,
    time_unit: str | None = None,
    unit: str | None = None,
    sheet: str | None = None,
) -> Curve:
    """Read Z_TH(t) or Z(f) from a table, a workbook, a Touchstone file or a T3Ster record.

    Args:
        path: the file; or one for each heated port, each with a column for every port.
        power: of the step, for temperatures or a sense voltage. A number is in watts.
        calibration: of a sense voltage: a slope such as "-2 mV/K", pairs such as
            "25:0.61,85:0.49" in degC and V, or the `Path` of a file of such pairs.
        cut: the time before which samples are dropped. By default, where the electrical
            transient ends, if there is one.
        column: the name or number of the one column to use.
        time_unit: of the times or frequencies, if the header has none.
        unit: of the values, if the header has none.
        sheet: of a workbook.
    """
    paths = [Path(own) for own in path] if isinstance(path, list | tuple) else [Path(str(path))]

    def number(value: str | float | None, kind: Number, key: str) -> float | None:
        if isinstance(value, str):
            return kind.read(value, key)
        return None if value is None else kind.check(value, key)

    numbers = number(power, _HEAT, "--power"), number(cut, schema.TIME, "--cut")
    sensor = (
        calibration if calibration is None or isinstance(calibration, str) else Path(calibration)
    )
    options = _Options(numbers[0], sensor, numbers[1], column, time_unit, unit, sheet)
    parts, cuts = zip(*(_read_one(own, options) for own in paths), strict=True)
    if len(paths) == 1:
        x, (ports, z) = parts[0].x, _one_file(paths[0], parts[0])
    else:
        ports, (x, z) = tuple(f"p{n + 1}" for n in range(len(paths))), _side_by_side(paths, parts)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return Curve(paths[0].name, ports, x, z, max(filter(None, cuts), default=None), notes)
