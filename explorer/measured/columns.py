"""What the columns of a curve's table mean."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from explorer import units
from explorer.errors import InputError, shown, suggest
from explorer.io.tables import Table
from explorer.units import Quantity

ABSCISSAE = units.TIME, units.FREQUENCY
ORDINATES = units.IMPEDANCE, units.RISE, units.VOLTAGE
KNOWN = (*ABSCISSAE, *ORDINATES, units.ANGLE, units.POWER)

_BY_NAME = (
    (units.TIME, r"t|times?|zeit|temps|pulse ?(width|time|duration)|t_?p"),
    (units.FREQUENCY, r"f|freq\w*"),
    (units.RISE, r".*temp(?!s).*|[dΔ]?t_?(j|c|ch|vj)|(delta|[dΔ])[ _]?t|.*rise.*"),
    (units.VOLTAGE, r"[uv](_?(sens\w*|f|be|ds|gs|sd|ce))?|volt.*"),
)
_INDEX = re.compile(r"#|n|i|no\.?|nr\.?|index|row|step|steps|unnamed: 0", re.IGNORECASE)
_PARTS = {
    "real": r"re|real(?: part)?",
    "imag": r"im|imag(?:inary)?(?: part)?",
    "size": r"mag(?:nitude)?|abs|amplitude",
    "angle": r"phase|arg|angle|ang",
}
_ENTRY = re.compile(
    r"[zr](?:_?th)?\s*(?:\[(.+)\]\[(.+)\]|[(\[_]?\s*(\w+?)\s*[,_]\s*(\w+)\s*[)\]]?|_?(\d)(\d))",
    re.IGNORECASE,
)


class Columns(NamedTuple):
    """A table's samples in SI units."""

    harmonic: bool
    x: Float[np.ndarray, " row"]
    quantity: Quantity  # of the values
    names: list[str]
    values: Inexact[np.ndarray, "row name"]  # complex if harmonic
    notes: list[str]


def _quantity(table: Table, column: int, among: Sequence[Quantity]) -> Quantity | None:
    """Tell a column's quantity by its unit, or without one by its name."""
    if unit := table.units[column]:
        return next((own for own in among if units.measures(unit, own)), None)
    name = table.names[column]
    if name == "T":
        return units.RISE if units.RISE in among else None
    named = (own for own, pattern in _BY_NAME if re.fullmatch(pattern, name, re.IGNORECASE))
    return next((own for own in named if own in among), None)


def _split_part(name: str) -> tuple[str, str]:
    """Split "Re Z11", "imag(Z)" or "|Z|" into the part and what it is a part of."""
    if re.fullmatch(r"\|.*\|", name):
        return "size", name.strip("|")
    for part, words in _PARTS.items():
        for pattern in (
            rf"(?:{words})(?:$|[\s_({{]+|(?=z))(.*?)[)}}]?",
            rf"(.*?)[\s_.(]+(?:{words})\)?",
        ):
            if match := re.fullmatch(pattern, name, re.IGNORECASE):
                return part, match[1]
    return "", name


def _complex(
    table: Table, picks: list[int], values: Sequence[Float[np.ndarray, " row"]]
) -> tuple[list[str], Complex[np.ndarray, "row name"]]:
    """Pair real parts with imaginary ones, or magnitudes with phases."""
    parts = [_split_part(table.names[n]) for n in picks]
    for n, column in enumerate(picks):
        if units.measures(table.units[column], units.ANGLE):
            parts[n] = "angle", parts[n][1]
    names, joined = [], []
    firsts = [n for n, (part, _) in enumerate(parts) if part in ("", "real", "size")]
    seconds = [n for n in range(len(parts)) if n not in firsts]
    if len(firsts) != len(seconds):
        raise InputError(
            f"{table.path}: a frequency response needs pairs of columns, named like 'Re Z' and "
            "'Im Z', or 'Mag Z' and 'Phase (deg)'."
        )
    by_name = {parts[n][1]: n for n in seconds}
    for a, b in zip(firsts, seconds, strict=True):
        b = by_name.get(parts[a][1], b) if len(by_name) == len(seconds) else b
        if (parts[a][0], parts[b][0]) in (("real", "angle"), ("size", "imag")):
            raise InputError(f"{table.path}: {shown(table.names[picks[a]])} lacks its other part.")
        polar = parts[b][0] == "angle"
        joined.append(values[a] * np.exp(1j * values[b]) if polar else values[a] + 1j * values[b])
        names.append(parts[a][1])
    return names, np.transpose(joined)


def _abscissa(
    table: Table, time_unit: str | None, notes: list[str]
) -> tuple[int, bool, Float[np.ndarray, " row"]]:
    kinds = [_quantity(table, n, ABSCISSAE) for n in range(len(table.names))]
    plain = [n for n, name in enumerate(table.names) if not _INDEX.fullmatch(name)] or [0]
    column = next((n for n, kind in enumerate(kinds) if kind), plain[0])
    kind = kinds[column] or units.TIME
    if time_unit and not table.units[column] and units.measures(time_unit, units.FREQUENCY):
        kind = units.FREQUENCY
    if not table.units[column] and not time_unit:
        time_unit = kind.unit
        notes.append(
            f"The {kind.name} has no unit, so it is taken in {kind.unit}. See --time-unit."
        )
    return column, kind is units.FREQUENCY, table.in_si(column, kind, "--time-unit", time_unit)


def _picked(table: Table, clock: int, column: str | None) -> list[int]:
    others = [n for n in range(len(table.names)) if n != clock]
    if column is None:
        # A spreadsheet's row numbers, and a logged power, are no curves.
        return [
            n
            for n in others
            if not _INDEX.fullmatch(table.names[n])
            and not units.measures(table.units[n], units.POWER)
            and not (n < clock and (np.diff(table.values[:, n]) == 1).all())
        ]
    names = [_split_part(name)[1] for name in table.names]
    found = [n for n in others if column in (table.names[n], names[n], str(n + 1))]
    if not found:
        known = [table.names[n] or str(n + 1) for n in others]
        raise InputError(f"{table.path} has no column {shown(column)}. {suggest(column, known)}")
    return found


def read_columns(
    table: Table, column: str | None, time_unit: str | None, unit: str | None
) -> Columns:
    """Find the times or frequencies, and the values. `column` picks one of several."""
    notes: list[str] = []
    clock, harmonic, x = _abscissa(table, time_unit, notes)
    if not (picks := _picked(table, clock, column)):
        raise InputError(f"{table.path} has no column of values beside its times.")
    angles = [
        n
        for n in picks
        if harmonic
        and (
            units.measures(table.units[n], units.ANGLE) or _split_part(table.names[n])[0] == "angle"
        )
    ]
    kinds = {_quantity(table, n, ORDINATES) for n in picks if n not in angles} - {None}
    if unit and not any(table.units[n] for n in picks):
        kinds = {own for own in ORDINATES if units.measures(unit, own)}
    if len(kinds) > 1:
        names = ", ".join(shown(table.names[n]) for n in picks)
        raise InputError(
            f"{table.path} holds different quantities: {names}. Pick one with --column."
        )
    quantity = kinds.pop() if kinds else units.IMPEDANCE
    assert quantity is not None
    shared = next((table.units[n] for n in picks if table.units[n] and n not in angles), None)
    if not shared and not unit:
        notes.append(f"The values have no unit, so they are taken in {quantity.unit}. See --unit.")
    values = [
        table.in_si(n, units.ANGLE, "a unit in its header", None)
        if n in angles
        else table.in_si(
            n, quantity, "--unit", unit or (None if table.units[n] else shared or quantity.unit)
        )
        for n in picks
    ]
    if harmonic:
        return Columns(True, x, quantity, *_complex(table, picks, values), notes)
    return Columns(False, x, quantity, [table.names[n] for n in picks], np.transpose(values), notes)


def as_matrix(
    path: str, names: Sequence[str]
) -> tuple[tuple[str, ...], Int[np.ndarray, "column 2"]] | None:
    """Return the ports and each column's entry, or None if the names give none."""
    matches = [_ENTRY.fullmatch(name.strip()) for name in names]
    pairs = [[part for part in match.groups() if part] for match in matches if match]
    if len(pairs) < len(names) or any(pair[0].lower() == "th" for pair in pairs):
        return None
    labels = list(dict.fromkeys(label for pair in pairs for label in pair))
    numbered = all(label.isdecimal() for label in labels)
    if len(names) == 1 and len(labels) > 1 and not numbered and "[" not in names[0]:
        return None  # such as Zth_j_c, from the junction to the case
    labels = sorted(labels, key=int) if numbered else labels
    entries = np.array([[labels.index(label) for label in pair] for pair in pairs])
    if len(np.unique(entries, axis=0)) < len(entries):
        raise InputError(f"{path} names an entry of the matrix twice. Remove one.")
    return tuple(f"p{label}" if numbered else label for label in labels), entries
