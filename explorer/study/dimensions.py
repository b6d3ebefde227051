"""Dimensional analysis: the dimension of any unit, and the quantity of any dimension.

A *dimension* holds the exponents of the base units W, s, K, A, rad and m. A *quantity* is a kind of
value with the spellings of its units, as `explorer.units` lists them.
"""

from __future__ import annotations

import re
import unicodedata
from decimal import Decimal
from functools import cache

from explorer import units
from explorer.units import Quantity

Dimension = tuple[float, ...]

_BASE = "W", "s", "K", "A", "rad", "m"  # m comes last, so that it never reads as a prefix
_DERIVED = {"J": "Ws", "kg": "Ws3/m2", "V": "W/A", "ohm": "W/A2", "F": "A2s/W", "Hz": "/s"}
_FACTOR = re.compile(r"(kg|ohm|Hz|rad|[WsKAmJVF])([\d.]*)")
NONE: Dimension = (0.0,) * len(_BASE)


def product(first: Dimension, second: Dimension, exponent: float = 1.0) -> Dimension:
    """Return the dimension of a b^exponent."""
    return tuple(round(a + exponent * b, 9) + 0.0 for a, b in zip(first, second, strict=True))


@cache
def dimension_of(si_unit: str) -> Dimension:
    """Return the dimension of a unit without prefixes.

    >>> dimension_of("J/kgK") == dimension_of("m2/s2K")
    True
    """
    dimension = NONE
    for sign, factors in zip((1, -1), si_unit.split("/"), strict=False):
        for symbol, exponent in _FACTOR.findall(factors):
            of_base = tuple(float(symbol == base) for base in _BASE)
            factor = dimension_of(_DERIVED[symbol]) if symbol in _DERIVED else of_base
            dimension = product(dimension, factor, sign * float(exponent or 1))
    return dimension


def listed_quantity(typed: str) -> Quantity | None:
    """Return the quantity that has a unit. The exact case decides between two."""
    unit = units.canonical(unicodedata.normalize("NFKC", typed))
    exact = (quantity for quantity in units.QUANTITIES if unit in quantity.table)
    loose = (quantity for quantity in units.QUANTITIES if units.is_unit_of(typed, quantity))
    return next(exact, None) or next(loose, None)


def measure(typed: str) -> tuple[float, Dimension] | None:
    """Return the size in SI units and the dimension of a unit, or of a quotient of their powers.

    A degree Celsius counts as a difference. None: it is no unit.

    >>> measure("K/mm^2") == (1e6, dimension_of("K/m2"))
    True
    """
    if quantity := listed_quantity(typed):
        zero, one = (units.parse(f"{n} {typed}", quantity, typed) for n in (0, 1))
        return float(Decimal(repr(one)) - Decimal(repr(zero))), dimension_of(quantity.unit)
    if "/" in typed:
        first, _, last = typed.rpartition("/")
        exponent = -1
    elif power := re.fullmatch(r"(\D+?)\^?(-?\d)", typed):
        first, last, exponent = "", power[1], int(power[2])
    else:
        return None
    if not (last and (a := measure(first)) and (b := measure(last))):
        return None
    return a[0] * b[0] ** exponent, product(a[1], b[1], exponent)


class _Spellings(dict[str, Decimal]):
    """A table of units that also holds every quotient which has the right dimension."""

    def __init__(self, unit: str) -> None:
        super().__init__({units.canonical(unit): Decimal(1)})
        self._dimension = dimension_of(unit)

    def __contains__(self, typed: object) -> bool:
        measured = measure(str(typed))
        return super().__contains__(typed) or bool(measured and measured[1] == self._dimension)

    def __missing__(self, typed: str) -> Decimal:
        measured = measure(typed)
        assert measured is not None
        return Decimal(repr(measured[0]))


@cache
def quantity_with(dimension: Dimension) -> Quantity:
    """Return the listed quantity of a dimension, or else one that is made for it.

    >>> quantity_with(dimension_of("m2")).name, quantity_with(dimension_of("K/m")).name
    ('area', 'value in K/m')
    """
    for quantity in units.QUANTITIES:
        if dimension_of(quantity.unit) == dimension:
            return quantity

    def factors(sign: int) -> str:
        powers = zip(_BASE, (sign * exponent for exponent in dimension), strict=True)
        return "".join(base + f"{n:g}" * (n != 1) for base, n in powers if n > 0)

    unit = "/".join([factors(1), factors(-1)]).removesuffix("/")
    return Quantity(f"value in {unit}", unit, f"1 {unit}", _Spellings(unit))


def described(dimension: Dimension) -> str:
    """Name a dimension for a message, as in "an area"."""
    name = quantity_with(dimension).name
    return f"{'an' if name[0] in 'aeiou' else 'a'} {name}"
