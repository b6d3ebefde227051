"""Values with units, as engineers type them.

Each quantity has its own small table. A general units library would read W/mK as watts per
millikelvin and mil as an angle.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import SupportsFloat

from explorer.errors import InputError, shown

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12}
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?)\s*(.*)", re.ASCII | re.DOTALL
)
_INVERSE = re.compile(r"([mcun]?m|[GMk]?W|k?g|K|V)\^?-(\d)")
_CELSIUS = re.compile(r"(?:°|˚|o|deg\.?)\s*C")

Table = Mapping[str, Decimal]


def _prefixed(symbol: str, prefixes: str) -> dict[str, Decimal]:
    return {prefix + symbol: Decimal(10) ** _PREFIXES[prefix] for prefix in ["", *prefixes]}


def _scales(**scales: str) -> dict[str, Decimal]:
    return {name: Decimal(scale) for name, scale in scales.items()}


def _times(first: Table, second: Table) -> dict[str, Decimal]:
    both = {a + b: x * y for a, x in first.items() for b, y in second.items()}
    return {b + a: x * y for a, x in first.items() for b, y in second.items()} | both


def _per(upper: Table, lower: Table) -> dict[str, Decimal]:
    return {f"{a}/{b}": x / y for a, x in upper.items() for b, y in lower.items()}


def _to_the(table: Table, power: int) -> dict[str, Decimal]:
    return {f"{name}{power}": scale**power for name, scale in table.items()}


_METRE = _scales(m="1", cm="1e-2", mm="1e-3", um="1e-6", nm="1e-9")
_KELVIN = _scales(K="1", C="1")
_WATT = _prefixed("W", "numkMG")
_MASS = _scales(kg="1", g="1e-3")
_AREA_KELVIN = _times(_to_the(_METRE, 2), _KELVIN)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A kind of value: its SI unit and every spelling that it accepts."""

    name: str
    unit: str
    example: str
    table: Table
    offsets: Table = field(default_factory=dict)
    inverse: Table = field(default_factory=dict)  # units of the reciprocal, accepted too


NUMBER = Quantity("plain number", "", "0.2", {"": Decimal(1), "%": Decimal("0.01")})
LENGTH = Quantity(
    "length",
    "m",
    "1.5 um",
    _METRE
    | _scales(micron="1e-6", microns="1e-6", micrometer="1e-6", micrometre="1e-6", Å="1e-10")
    | _scales(mil="25.4e-6", mils="25.4e-6", inch="25.4e-3", Mm="1e6")
    | {"in": Decimal("25.4e-3")},
)
AREA = Quantity("area", "m2", "0.02 mm2", _to_the(_METRE, 2))
TIME = Quantity(
    "time",
    "s",
    "10 us",
    _prefixed("s", "fpnumkM")
    | _scales(sec="1", seconds="1", msec="1e-3", usec="1e-6", min="60", h="3600"),
)
FREQUENCY = Quantity("frequency", "Hz", "100 kHz", _prefixed("Hz", "umkMGT"))
TEMPERATURE = Quantity(
    "temperature", "K", "300 K", _KELVIN | _scales(kelvin="1"), _scales(C="273.15")
)
RISE = Quantity("temperature difference", "K", "80 K", _KELVIN)
POWER = Quantity("power", "W", "4 W", _WATT)
LINE_POWER = Quantity("power per width", "W/m", "5 W/mm", _per(_WATT, _METRE))
CONDUCTIVITY = Quantity("conductivity", "W/mK", "160 W/mK", _per(_WATT, _times(_METRE, _KELVIN)))
CONDUCTIVITY_SLOPE = Quantity(
    "conductivity per kelvin",
    "W/mK2",
    "-0.065 W/mK2",
    _per(_WATT, _times(_METRE, _scales(K2="1", KK="1"))),
)
DENSITY = Quantity(
    "density", "kg/m3", "6150 kg/m3", _per(_MASS, _to_the(_METRE, 3) | _scales(cc="1e-6"))
)
SPECIFIC_HEAT = Quantity(
    "specific heat", "J/kgK", "490 J/kgK", _per(_prefixed("J", "k"), _times(_MASS, _KELVIN))
)
CONDUCTANCE = Quantity("heat transfer coefficient", "W/m2K", "1e5 W/m2K", _per(_WATT, _AREA_KELVIN))
CONTACT = Quantity(
    "interface resistance or conductance",
    "m2K/W",
    "20 m2K/GW",
    _per(_AREA_KELVIN, _WATT),
    inverse=CONDUCTANCE.table,
)
_AMPERE = _prefixed("A", "numk")
VOLTAGE = Quantity("voltage", "V", "28 V", _prefixed("V", "umk"))
CURRENT = Quantity("current", "A", "20 mA", _AMPERE)
LINE_CURRENT = Quantity("current per width", "A/m", "0.5 A/mm", _per(_AMPERE, _METRE))
CURRENT_DENSITY = Quantity(
    "current density", "A/m2", "0.1 mA/um2", _per(_AMPERE, _to_the(_METRE, 2))
)
RESISTANCE = Quantity("resistance", "ohm", "5 ohm", _prefixed("ohm", "mkM") | _scales(ohms="1"))
CAPACITANCE = Quantity("capacitance", "F", "2 pF", _prefixed("F", "fpnum"))
PER_VOLT = {
    n: Quantity(
        f"value per volt{'^' + n if n else ''}", f"/V{n}", f"0.8 /V{n}", {f"/V{n}": Decimal(1)}
    )
    for n in ("", "2", "3")
}
PER_KELVIN = Quantity(
    "value per kelvin",
    "/K",
    "-0.002 /K",
    _per({"": Decimal(1), "%": Decimal("0.01")} | _scales(ppm="1e-6"), _KELVIN),
)
VOLTS_PER_KELVIN = Quantity("voltage per kelvin", "V/K", "1.1 mV/K", _per(VOLTAGE.table, _KELVIN))
IMPEDANCE = Quantity(
    "thermal impedance", "K/W", "12 K/W", _per(_KELVIN | _scales(mK="1e-3"), _WATT)
)
_DEGREE = str(math.pi / 180)
ANGLE = Quantity("angle", "rad", "45 deg", _scales(rad="1", deg=_DEGREE) | {"°": Decimal(_DEGREE)})
DECIBELS = Quantity("level", "dB", "20 dB", _scales(dB="1"))
CAPACITY = Quantity(
    "heat capacity", "J/K", "2 mJ/K", _per(_prefixed("J", "numk") | _prefixed("Ws", "um"), _KELVIN)
)
CONCENTRATION = Quantity(
    "concentration", "/m3", "1e19 /cm3", _per({"": Decimal(1)}, _to_the(_METRE, 3))
)
ENERGY = Quantity("energy", "J", "1.8 eV", _scales(eV="1.602176634e-19", J="1"))


def _canonical(unit: str) -> str:
    """Reduce W/(m·K), W/m-K, W/m/K and W m^-1 K^-1 to W/mK."""
    unit = _CELSIUS.sub("C", unit).replace("°K", "K").replace("μ", "u").replace("Ω", "ohm")
    unit = re.sub(r"[\s_]per[\s_]", "/", unit)
    below = "".join(name + power.replace("1", "") for name, power in _INVERSE.findall(unit))
    above, *rest = re.sub(r"[\s()^*·⋅∙•.\-]", "", _INVERSE.sub("", unit)).split("/")
    below = "".join(rest) + below
    return f"{above}/{below}" if below else above


def _find(unit: str, table: Table) -> str | None:
    """Match a unit exactly, or in another case if that leaves no doubt (mW and MW differ)."""
    if unit in table:
        return unit
    loose = [name for name in table if name.lower() == unit.lower()]
    return loose[0] if len({table[name] for name in loose}) == 1 else None


def split(raw: object) -> tuple[Decimal, str] | None:
    """Split a value into its number and its unit as typed, or return None."""
    text = unicodedata.normalize("NFKC", str(raw)).replace("\u2212", "-").strip()
    match = _NUMBER.fullmatch(text)
    return (Decimal(match[1]), match[2]) if match and len(text) < 200 else None


def measures(text: str, *quantities: Quantity) -> bool:
    """Tell whether a word is a unit of one of some quantities."""
    unit = _canonical(unicodedata.normalize("NFKC", text))
    return any(_find(unit, quantity.table) is not None for quantity in quantities)


def quantity_of(raw: object, key: str) -> Quantity:
    """Tell a free parameter's quantity by its unit."""
    parts = split(raw)
    kinds = NUMBER, LENGTH, TEMPERATURE, CONDUCTIVITY, CONDUCTANCE, CONTACT, POWER, AREA, TIME
    for quantity in kinds:
        if parts and measures(parts[1], quantity):
            return quantity
    raise InputError(f"{key} = {shown(raw)} is not a number with a unit that is known here.")


def is_inverse(raw: object, quantity: Quantity) -> bool:
    """Tell whether a value is given as the reciprocal of its quantity."""
    parts = split(raw)
    return parts is not None and _find(_canonical(parts[1]), quantity.inverse) is not None


def _example(quantity: Quantity) -> str:
    return f'"{quantity.example}"' if quantity.unit else quantity.example


def converter(typed: str, quantity: Quantity, where: str) -> Callable[[Decimal], float]:
    """Return what takes a number in some unit to the nearest double in SI units."""
    unit = _canonical(re.sub(r"^1\s*/", "/", unicodedata.normalize("NFKC", typed)))
    if (name := _find(unit, quantity.table)) is not None:
        scale, offset = quantity.table[name], quantity.offsets.get(name, 0)
        return lambda number: float(number * scale + offset)
    if (name := _find(unit, quantity.inverse)) is None:
        raise InputError(
            f"{where}: '{typed}' is not a unit of {quantity.name}. "
            f"Write it like {_example(quantity)}."
        )

    def inverted(number: Decimal) -> float:
        if number <= 0:
            raise InputError(f"{where}: a conductance must be positive.")
        return float(1 / (number * quantity.inverse[name]))

    return inverted


def parse(raw: object, quantity: Quantity, key: str) -> float:
    """Return a value in SI units. `key` names it in errors."""
    example, where = _example(quantity), f"{key} = {shown(raw)}"
    parts = None if isinstance(raw, bool) else split(raw)
    if parts is None:
        raise InputError(f"{where} is not a finite {quantity.name}. Write it like {example}.")
    number, typed = parts
    if re.match(r"(?!1\s*/)[,\d]", typed):
        raise InputError(
            f"{where}: a comma or space inside a number is ambiguous. "
            f"Use a decimal point and no thousands separator, like {example}."
        )
    if not typed and quantity.unit:
        usual = quantity.example.split()[1]
        raise InputError(f'{where} has no unit. Add one, as in "{number} {usual}".')
    if not math.isfinite(value := converter(typed, quantity, where)(number)):
        raise InputError(f"{where} is not a finite {quantity.name}. Write it like {example}.")
    return value


def like(value: float, model: object, quantity: Quantity) -> str | float:
    """Write an SI value for a study, in the unit of `model` if that is a value of this quantity."""
    parts = split(model)
    if not quantity.unit or parts is None or not parts[1]:
        return with_unit(value, quantity.unit, 13) if quantity.unit else float(f"{value:.13g}")
    unit = re.sub(r"^[\s+\-\u2212]*[\d.]*(?:[eE][+-]?\d+)?", "", str(model))
    one, two = (parse(f"{n} {parts[1]}", quantity, "") for n in (1, 2))
    if is_inverse(model, quantity):
        return f"{one / value:.13g}{unit}" if value else with_unit(value, quantity.unit)
    return f"{(value - (2 * one - two)) / (two - one):.13g}{unit}"


def display_unit(value: float, unit: str) -> tuple[float, str]:
    """Return the factor from SI, and the unit in which an engineer would read such a value."""
    customary = {"m2K/W": (1e9, "m2K/GW"), "W/m": (1e-3, "W/mm"), "m2": (1e6, "mm2")}
    customary["/m3"] = 1e-6, "/cm3"
    customary["J"] = 1 / float(ENERGY.table["eV"]), "eV"
    if unit in customary:
        return customary[unit]
    if unit == "m":
        return (1e9, "nm") if 0 < abs(value) < 1e-7 else (1e6, "um")
    if unit not in ("s", "Hz", "W", "A", "V", "ohm", "J/K") or not 0 < abs(value) < math.inf:
        return 1.0, unit
    power = 3 * math.floor(math.log10(abs(value)) / 3 + 1e-9)
    power = min(max(power, -15), 0 if unit == "s" else 12)
    return 10.0**-power, next(p for p, n in _PREFIXES.items() if n == power) + unit


def with_unit(value: SupportsFloat, unit: str, digits: int = 4) -> str:
    """Format an SI value for reading, such as '1.5 um'."""
    factor, name = display_unit(float(value), unit)
    text = f"{float(value) * factor:z.{digits}g}"
    if re.search(r"e\+0[12]$", text):  # 100 with two digits
        text = f"{float(text):g}"
    return f"{text} {name}".rstrip()
