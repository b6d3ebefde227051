"""Parse and format values with units, as engineers type them.

Each quantity has a small table from the spellings of its units to their factors to SI. A general
units library would read W/mK as watts per millikelvin, and mil as an angle. The factors are
decimals, so that "100 um" becomes the double nearest to 1e-4.
"""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import SupportsFloat

from explorer.errors import InputError, shown

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12}
_VALUE = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?)\s*(.*)", re.ASCII | re.DOTALL)
_NEGATIVE_POWER = re.compile(r"([mcun]?m|[GMk]?W|k?g|K|V)\^?-(\d)")
_CELSIUS = re.compile(r"(?:°|˚|o|deg\.?)\s*C")

_LIFETIME = 1e6  # s. A longer time is no thermal one, and reads better in hours.

Factors = dict[str, Decimal]  # from the spelling of a unit to its size in SI units


def _prefixed(symbol: str, prefixes: str) -> Factors:
    return {prefix + symbol: Decimal(10) ** _PREFIXES[prefix] for prefix in ["", *prefixes]}


def _scales(**scales: str) -> Factors:
    return {name: Decimal(scale) for name, scale in scales.items()}


def _times(first: Factors, second: Factors) -> Factors:
    """Spell each product of two units in either order."""
    pairs = [(a, b, x * y) for a, x in first.items() for b, y in second.items()]
    return {b + a: size for a, b, size in pairs} | {a + b: size for a, b, size in pairs}


def _per(upper: Factors, lower: Factors) -> Factors:
    return {f"{a}/{b}": x / y for a, x in upper.items() for b, y in lower.items()}


def _power(table: Factors, power: int) -> Factors:
    return {f"{name}{power}": scale**power for name, scale in table.items()}


_METRE = _scales(m="1", cm="1e-2", mm="1e-3", um="1e-6", nm="1e-9")
_KELVIN = _scales(K="1", C="1")
_WATT = _prefixed("W", "numkMG")
_MASS = _scales(kg="1", g="1e-3")
_AMPERE = _prefixed("A", "numk")
_AREA, _VOLUME = _power(_METRE, 2), _power(_METRE, 3)
_ONE = {"": Decimal(1)}
_AREA_KELVIN = _times(_AREA, _KELVIN)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A kind of value: its SI unit and every spelling that it accepts."""

    name: str
    unit: str
    example: str
    table: Factors
    offsets: Factors = field(default_factory=dict)  # added after scaling, as for Celsius
    inverse: Factors = field(default_factory=dict)  # units of the reciprocal, accepted too


NUMBER = Quantity("plain number", "", "0.2", _ONE | {"%": Decimal("0.01")})
LENGTH = Quantity(
    "length",
    "m",
    "1.5 um",
    _METRE
    | _scales(micron="1e-6", microns="1e-6", micrometer="1e-6", micrometre="1e-6", Å="1e-10")
    | _scales(mil="25.4e-6", mils="25.4e-6", inch="25.4e-3", Mm="1e6")
    | {"in": Decimal("25.4e-3")},
)
AREA = Quantity("area", "m2", "0.02 mm2", _AREA)
TIME = Quantity(
    "time",
    "s",
    "10 us",
    _prefixed("s", "fpnumkM")
    | _scales(sec="1", seconds="1", msec="1e-3", usec="1e-6", min="60", h="3600")
    | _scales(hours="3600", year="31557600", years="31557600"),
)
FREQUENCY = Quantity("frequency", "Hz", "100 kHz", _prefixed("Hz", "umkMGT"))
ZERO_CELSIUS = 273.15  # K
_SELDOM_KELVIN = 250  # a bare temperature below this is more likely meant in degC
TEMPERATURE = Quantity(
    "temperature", "K", "300 K", _KELVIN | _scales(kelvin="1"), _scales(C=str(ZERO_CELSIUS))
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
DENSITY = Quantity("density", "kg/m3", "6150 kg/m3", _per(_MASS, _VOLUME | _scales(cc="1e-6")))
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
VOLTAGE = Quantity("voltage", "V", "28 V", _prefixed("V", "umk"))
CURRENT = Quantity("current", "A", "20 mA", _AMPERE)
LINE_CURRENT = Quantity("current per width", "A/m", "0.5 A/mm", _per(_AMPERE, _METRE))
CURRENT_DENSITY = Quantity("current density", "A/m2", "0.1 mA/um2", _per(_AMPERE, _AREA))
RESISTANCE = Quantity("resistance", "ohm", "5 ohm", _prefixed("ohm", "mkM") | _scales(ohms="1"))
CAPACITANCE = Quantity("capacitance", "F", "2 pF", _prefixed("F", "fpnum"))
PER_VOLT = {  # by the exponent, as it is spelt
    n: Quantity(f"value per volt{power}", f"/V{n}", f"0.8 /V{n}", {f"/V{n}": Decimal(1)})
    for n, power in {"": "", "2": "^2", "3": "^3"}.items()
}
PER_KELVIN = Quantity(
    "value per kelvin", "/K", "-0.002 /K", _per(NUMBER.table | _scales(ppm="1e-6"), _KELVIN)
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
CONCENTRATION = Quantity("concentration", "/m3", "1e19 /cm3", _per(_ONE, _VOLUME))
ENERGY = Quantity("energy", "J", "1.8 eV", _scales(eV="1.602176634e-19", J="1"))
# Where a unit alone must tell the quantity, it is the first of these that has it.
QUANTITIES = (
    *(NUMBER, LENGTH, TEMPERATURE, CONDUCTIVITY, CONDUCTANCE, CONTACT, POWER, AREA, TIME),
    *(FREQUENCY, LINE_POWER, CONDUCTIVITY_SLOPE, DENSITY, SPECIFIC_HEAT, VOLTAGE, CURRENT),
    *(LINE_CURRENT, CURRENT_DENSITY, RESISTANCE, CAPACITANCE, *PER_VOLT.values(), PER_KELVIN),
    *(VOLTS_PER_KELVIN, IMPEDANCE, ANGLE, CAPACITY, CONCENTRATION, ENERGY),
)


def canonical(unit: str) -> str:
    """Reduce a unit to the spelling that the tables use.

    >>> {canonical(unit) for unit in ("W/(m·K)", "W/m-K", "W/m/K", "W m^-1 K^-1")}
    {'W/mK'}
    """
    unit = _CELSIUS.sub("C", unit).replace("°K", "K").replace("μ", "u").replace("Ω", "ohm")
    unit = re.sub(r"[\s_]per[\s_]", "/", unit)
    inverted = [name + power.replace("1", "") for name, power in _NEGATIVE_POWER.findall(unit)]
    numerator, *divisors = re.sub(r"[\s()^*·⋅∙•.\-]", "", _NEGATIVE_POWER.sub("", unit)).split("/")
    denominator = "".join(divisors + inverted)
    return f"{numerator}/{denominator}" if denominator else numerator


def _match_unit(unit: str, table: Factors) -> str | None:
    """Match a unit exactly, or ignoring case where that is unambiguous (mW and MW differ)."""
    if unit in table:
        return unit
    matches = [name for name in table if name.lower() == unit.lower()]
    return matches[0] if len({table[name] for name in matches}) == 1 else None


def split(raw: object) -> tuple[Decimal, str] | None:
    """Split a value into its number and its unit as typed, or return None."""
    text = unicodedata.normalize("NFKC", str(raw)).replace("\u2212", "-").strip()
    match = _VALUE.fullmatch(text)
    return (Decimal(match[1]), match[2]) if match and len(text) < 200 else None


def is_unit_of(text: str, *quantities: Quantity) -> bool:
    """Tell whether a word is a unit of one of some quantities."""
    unit = canonical(unicodedata.normalize("NFKC", text))
    return any(_match_unit(unit, quantity.table) is not None for quantity in quantities)


def quantity_of(raw: object, key: str) -> Quantity:
    """Tell a value's quantity by its unit, where no schema gives it. `key` names it in errors."""
    parts = split(raw)
    for quantity in QUANTITIES:
        if parts and is_unit_of(parts[1], quantity):
            return quantity
    raise InputError(f"{key} = {shown(raw)} is not a number with a unit that is known here.")


def is_inverse(raw: object, quantity: Quantity) -> bool:
    """Tell whether a value is given as the reciprocal of its quantity."""
    parts = split(raw)
    return parts is not None and _match_unit(canonical(parts[1]), quantity.inverse) is not None


def _example(quantity: Quantity) -> str:
    return f'"{quantity.example}"' if quantity.unit else quantity.example


def converter(typed: str, quantity: Quantity, where: str) -> Callable[[Decimal], float]:
    """Return a function from a number in the `typed` unit to SI units. Errors name `where`."""
    unit = canonical(re.sub(r"^1\s*/", "/", unicodedata.normalize("NFKC", typed)))
    if (name := _match_unit(unit, quantity.table)) is not None:
        scale, offset = quantity.table[name], quantity.offsets.get(name, 0)
        return lambda number: float(number * scale + offset)
    if (name := _match_unit(unit, quantity.inverse)) is None:
        advice = f"Write it like {_example(quantity)}."
        raise InputError(f"{where}: '{typed}' is not a unit of {quantity.name}. {advice}")

    def inverted(number: Decimal) -> float:
        if number <= 0:
            raise InputError(f"{where}: a conductance must be positive.")
        return float(1 / (number * quantity.inverse[name]))

    return inverted


def parse(raw: object, quantity: Quantity, key: str) -> float:
    """Return a value in SI units. `key` names it in errors.

    >>> parse("50 MW/m2K", CONTACT, "interface")
    2e-08
    """
    example, where = _example(quantity), f"{key} = {shown(raw)}"
    not_finite = f"{where} is not a finite {quantity.name}. Write it like {example}."
    if (parts := split(raw)) is None:
        raise InputError(not_finite)
    number, typed = parts
    if re.match(r"(?!1\s*/)[,\d]", typed):
        raise InputError(
            f"{where}: a comma or space inside a number is ambiguous. "
            f"Use a decimal point and no thousands separator, like {example}."
        )
    if not typed and quantity.unit:
        usual_unit = quantity.example.split()[1]
        if quantity is TEMPERATURE and abs(number) < _SELDOM_KELVIN:
            usual_unit = "degC"
        raise InputError(f'{where} has no unit. Add one, as in "{number} {usual_unit}".')
    if not math.isfinite(value := converter(typed, quantity, where)(number)):
        raise InputError(not_finite)
    return value


def format_like(value: float, template: object, quantity: Quantity) -> str | float:
    """Write an SI value for a study, in the unit of the value `template` if that has one."""
    parts = split(template)
    if not quantity.unit or parts is None or not parts[1]:
        return with_unit(value, quantity.unit, 13) if quantity.unit else float(f"{value:.13g}")
    unit = re.sub(r"^[\s+\-\u2212]*[\d.]*(?:[eE][+-]?\d+)?", "", str(template))
    # The map from that unit to SI is affine or reciprocal, so two values determine it.
    one, two = (parse(f"{n} {parts[1]}", quantity, "") for n in (1, 2))
    if is_inverse(template, quantity):
        return f"{one / value:.13g}{unit}" if value else with_unit(value, quantity.unit)
    return f"{(value - (2 * one - two)) / (two - one):.13g}{unit}"


def display_unit(value: float, unit: str) -> tuple[float, str]:
    """Return the factor from SI, and the unit in which an engineer would read such a value."""
    customary = {"m2K/W": (1e9, "m2K/GW"), "W/m": (1e-3, "W/mm"), "m2": (1e6, "mm2")}
    customary |= {"W/m2": (1e-6, "W/mm2")}
    customary |= {"/m3": (1e-6, "/cm3"), "J": (1 / float(ENERGY.table["eV"]), "eV")}
    if unit in customary:
        return customary[unit]
    if unit == "s" and abs(value) > _LIFETIME:
        return 1 / 3600, "h"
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
    if re.search(r"e\+0[12]$", text):  # write 100, not 1e+02
        text = f"{float(text):g}"
    return f"{text} {name}".rstrip()
