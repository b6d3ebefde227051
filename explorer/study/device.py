"""The schema of a [device] table: a transistor model, its bias and optional tones.

The models are "hemt", a field-effect transistor with the drain current of [Angelov 1992], and
"hbt", a bipolar transistor. `kernels/electrothermal/devices.py` states their equations. *Tones* are
sinusoids of one amplitude that are added to a bias value.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from explorer import units
from explorer.errors import InputError
from explorer.study.fields import FieldType, ListOf, Number, OneOrList, Record, Text

_VOLTS = Number(units.VOLTAGE, -1e4, 1e4)
_SUPPLY = Number(units.VOLTAGE, 0, 1e4)
_AMPERES = Number(units.CURRENT, 1e-12, 1e4)
_OHMS = OneOrList(Number(units.RESISTANCE, 0, 1e7))
_PER_KELVIN = Number(units.PER_KELVIN, -0.1, 0.1)

# The type of each key, and its default in SI units, or None if the study must set it.
_MODEL_KEYS: Mapping[str, Mapping[str, tuple[FieldType, float | None]]] = {
    "hemt": {
        "vgs": (_VOLTS, None),
        "vds": (_SUPPLY, None),
        "ipk": (Number(units.LINE_CURRENT, 1e-3, 1e5), None),
        "vpk": (_VOLTS, None),
        "p1": (Number(units.PER_VOLT[""], 1e-3, 1e3), None),
        "p2": (Number(units.PER_VOLT["2"], -1e3, 1e3), 0.0),
        "p3": (Number(units.PER_VOLT["3"], -1e3, 1e3), 0.0),
        "alpha": (Number(units.PER_VOLT[""], 1e-3, 1e3), None),
        "lambda": (Number(units.PER_VOLT[""], 0, 10), 0.0),
        "tc_ipk": (_PER_KELVIN, None),
        "tc_p1": (_PER_KELVIN, 0.0),
        "tc_vpk": (Number(units.VOLTS_PER_KELVIN, -1, 1), 0.0),
    },
    "hbt": {
        "vce": (_SUPPLY, None),
        "vbe": (Number(units.VOLTAGE, 0, 100), None),
        "ic": (_AMPERES, None),
        "ib": (_AMPERES, None),
        "j0": (Number(units.CURRENT_DENSITY, 1e-3, 1e13), None),
        "vbe0": (Number(units.VOLTAGE, 0.01, 10), None),
        "phi": (Number(units.VOLTS_PER_KELVIN, 0, 0.1), None),
        "ideality": (Number(units.NUMBER, 0.5, 5), 1.0),
        "beta": (Number(units.NUMBER, 0.1, 1e9), None),
        "beta_exponent": (Number(units.NUMBER, -10, 10), 0.0),
        "emitter_ballast": (_OHMS, 0.0),
        "base_ballast": (_OHMS, 0.0),
    },
}
# One resistor for each cell, in series with those of its fingers. An HBT may have them.
CELL_BALLASTS = "cell_emitter_ballast", "cell_base_ballast"
DRIVES = {"hemt": ("vgs",), "hbt": ("vbe", "ic", "ib")}  # the inputs, of which a study sets one
SUPPLIES = {"hemt": "vds", "hbt": "vce"}

_MAX_TONES = 65  # a limit on the input, chosen by judgement
_TONES = Record(
    {
        "on": Text((*DRIVES["hemt"], *DRIVES["hbt"], *SUPPLIES.values())),
        "amplitude": Text(),
        "frequencies": ListOf(Number(units.FREQUENCY, 1e-6, 1e13), _MAX_TONES),
        "phases": ListOf(Number(units.ANGLE, -1e3, 1e3), _MAX_TONES),
    },
    ("on", "amplitude", "frequencies"),
)
_FIELDS = {key: field for keys in _MODEL_KEYS.values() for key, (field, _) in keys.items()}
_FIELDS |= dict.fromkeys(CELL_BALLASTS, _OHMS)
DEVICE = Record(
    {"model": Text(tuple(_MODEL_KEYS)), "tones": _TONES, **_FIELDS},
    required=("model",),
    exclusive=(("vbe", "ic"), ("vbe", "ib"), ("ic", "ib")),
)


def with_defaults(table: Mapping[str, Any], path: str = "device") -> dict[str, Any]:
    """Check the table at a path against its model, and fill in what it leaves out."""
    model = table["model"]
    keys, drives = _MODEL_KEYS[model], DRIVES[model]
    for key in table.keys() - keys.keys() - {"model", "tones", *CELL_BALLASTS * (model == "hbt")}:
        raise InputError(f"{path}.{key} is no key of the {model} model. It has: {', '.join(keys)}.")
    if not table.keys() & drives:
        raise InputError(f"[{path}] has no drive. Add {' or '.join(drives)}.")
    filled = {key: default for key, (_, default) in keys.items() if key not in drives} | dict(table)
    if missing := [key for key, value in filled.items() if value is None]:
        raise InputError(f"[{path}] lacks {', '.join(missing)}, which the {model} model needs.")
    if tones := table.get("tones"):
        filled["tones"] = _read_tones(tones, table, path)
    return filled


def _read_tones(tones: Mapping[str, Any], table: Mapping[str, Any], path: str) -> dict[str, Any]:
    """Check the tones against the bias that they are added `on`, whose unit they share."""
    on, frequencies = tones["on"], tuple(tones["frequencies"])
    if on not in table:
        raise InputError(f"{path}.tones.on = '{on}', but [{path}] does not set {on}.")
    if not frequencies or len(set(frequencies)) < len(frequencies):
        raise InputError(f"{path}.tones.frequencies needs one or more frequencies that differ.")
    bias = _FIELDS[on]
    assert isinstance(bias, Number)
    amplitude = replace(bias, low=0).read(tones["amplitude"], f"{path}.tones.amplitude")
    bias.check(table[on] - len(frequencies) * amplitude, f"At the trough of the tones, {path}.{on}")
    phases = tuple(tones.get("phases", [0.0] * len(frequencies)))
    if len(phases) != len(frequencies):
        raise InputError(f"{path}.tones.phases needs {len(frequencies)} angles, one for each tone.")
    return {"on": on, "amplitude": amplitude, "frequencies": frequencies, "phases": phases}
