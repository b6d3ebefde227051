"""The field types from which `schema.py` composes the format of a study, the user's input file.

Each type validates one value of a parsed TOML document and converts it, numbers to SI units. Tables
and lists call the types of their members, so reading is a recursive descent. In every `read`, `raw`
is the value as typed, and `key` is its path, such as "fingers.pitch", for error messages.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal, localcontext
from typing import Any, Protocol

from explorer import units
from explorer.errors import InputError, shown, suggest
from explorer.study.dimensions import described, dimension_of


class FieldType(Protocol):
    """The type of one value in a study."""

    def read(self, raw: object, key: str) -> Any:
        """Return the checked value, or raise InputError naming `key`."""


class Computed(str):
    """The value of an expression, as text in SI units. Messages quote the expression."""

    __slots__ = "names", "quantity", "text"
    quantity: units.Quantity
    text: str
    names: tuple[str, ...]  # the paths that it uses

    def __new__(
        cls, value: float, quantity: units.Quantity, text: str, names: tuple[str, ...]
    ) -> "Computed":
        """Round to 15 digits, so that a count is whole and a length is that of its decimal."""
        computed = super().__new__(cls, f"{value:.15g} {quantity.unit}".strip())
        computed.quantity, computed.text, computed.names = quantity, text, names
        return computed

    def __getnewargs__(self) -> tuple[float, units.Quantity, str, tuple[str, ...]]:  # type: ignore[override]
        return float(self.split()[0]), self.quantity, self.text, self.names

    def __repr__(self) -> str:
        return f"{self.text!r} ({units.with_unit(float(self.split()[0]), self.quantity.unit, 6)})"


@dataclass(frozen=True)
class Number:
    """A physical value in a closed range, returned in SI units."""

    quantity: units.Quantity
    low: float
    high: float
    whole: bool = False  # it must be an integer
    words: tuple[tuple[str, float], ...] = ()  # names that may be written in place of a value

    def read(self, raw: object, key: str) -> float:
        """Parse a value with its unit."""
        if isinstance(raw, Computed) and not units.is_inverse(raw, self.quantity):
            given, wanted = (dimension_of(q.unit) for q in (raw.quantity, self.quantity))
            if given != wanted:
                fact = f"{key} = {shown(raw.text)} is {described(given)}"
                raise InputError(f"{fact}, and {described(wanted)} is needed. Check its units.")
        elif str(raw).lstrip().startswith("="):
            raise InputError(f"{key} = {shown(raw)}: an expression must be written in the study.")
        word, named_values = str(raw).strip().lower(), dict(self.words)
        if word in named_values:
            return named_values[word]
        if named_values and isinstance(raw, str) and word[:1].isalpha():
            raise InputError(
                f'{key} = {shown(raw)} is neither a value like "{self.quantity.example}" nor a '
                f"known name. {suggest(word, named_values)}"
            )
        return self.check(units.parse(raw, self.quantity, key), key, shown(raw))

    def from_argument(self, value: str | float, key: str) -> float:
        """Read an argument of a Python function: text with a unit, or a number in SI units."""
        return self.read(value, key) if isinstance(value, str) else self.check(float(value), key)

    def check(self, value: float, key: str, typed: str | None = None) -> float:
        """Refuse an SI value outside the range. The message quotes it as `typed`."""
        subject = f"{key} = {typed or value}"
        if not self.low <= value <= self.high:
            low, high = (units.with_unit(v, self.quantity.unit, 9) for v in (self.low, self.high))
            complaint = "is past the limit"
            if value <= 0 <= self.low:
                complaint = "must be positive" if self.low > 0 else "must not be negative"
            raise InputError(f"{subject} {complaint}. Give a value from {low} to {high}.")
        if self.whole and value != int(value):
            raise InputError(f"{subject} must be a whole number.")
        return value


@dataclass(frozen=True)
class Text:
    """One line of text, or one of some fixed words."""

    choices: tuple[str, ...] = ()
    longest: int = 200  # characters

    def read(self, raw: object, key: str) -> str:
        """Check and trim the text."""
        if not isinstance(raw, str) or not (text := raw.strip()):
            raise InputError(f"{key} = {shown(raw)} must be some text in quotes.")
        if any(c < " " or "\x7f" <= c <= "\x9f" or c in "\u2028\u2029" for c in text):
            raise InputError(f"{key} = {shown(raw)} must be one line without control characters.")
        if len(text) > self.longest:
            raise InputError(f"{key} = {shown(raw)} is longer than {self.longest} characters.")
        if self.choices and text not in self.choices:
            raise InputError(f"{key} = {shown(raw)} is unknown. {suggest(text, self.choices)}")
        return text


@dataclass(frozen=True)
class QuarterTurn(Text):
    """A multiple of 90 degrees. It is kept as a word, since it cannot change continuously."""

    choices: tuple[str, ...] = ("0 deg", "90 deg", "180 deg", "270 deg")

    def read(self, raw: object, key: str) -> str:
        """Return the angle in its one spelling."""
        turns = 0.0 if raw == 0 else units.parse(raw, units.ANGLE, key) / (math.pi / 2)
        if abs(turns - round(turns)) > 1e-4:  # which allows for radians with four decimals
            raise InputError(f'{key} = {shown(raw)} must be a multiple of "90 deg".')
        return self.choices[round(turns) % 4]


class Flag:
    """True or false."""

    def read(self, raw: object, key: str) -> bool:
        """Accept only a TOML boolean."""
        if not isinstance(raw, bool):
            raise InputError(f"{key} = {shown(raw)} must be true or false, without quotes.")
        return raw


@dataclass(frozen=True)
class NumberPair:
    """Two numbers: by default of one kind, along x and along y."""

    first: Number
    second: Number | None = None
    meaning: str = "[x, y]"

    def read(self, raw: object, key: str) -> tuple[float, float]:
        """Read both numbers."""
        if not isinstance(raw, list) or len(raw) != 2:
            raise InputError(f"{key} = {shown(raw)} must be a list of two values, {self.meaning}.")
        second = self.second or self.first
        return self.first.read(raw[0], f"{key}[0]"), second.read(raw[1], f"{key}[1]")


@dataclass(frozen=True)
class OneOrList:
    """One number for all fingers (or gaps, or segments), or a list with one for each."""

    item: Number

    def read(self, raw: object, key: str) -> float | tuple[float, ...]:
        """Read a number or a list. `reader.py` checks the list's length."""
        if isinstance(raw, list):
            return tuple(self.item.read(entry, f"{key}[{n}]") for n, entry in enumerate(raw))
        return self.item.read(raw, key)


@dataclass(frozen=True)
class Record:
    """A TOML table with fixed keys. Unknown keys are errors."""

    fields: Mapping[str, FieldType]
    required: tuple[str, ...] = ()
    exclusive: tuple[tuple[str, str], ...] = ()  # pairs of keys that may not both be set

    def read(self, raw: object, key: str) -> dict[str, Any]:
        """Read every entry that is present."""
        if not isinstance(raw, dict):
            raise InputError(f"{key} = {shown(raw)} must be a table of keys, such as [{key}].")
        prefix = f"{key}." if key else ""
        for name, value in raw.items():
            if name not in self.fields:
                fact = f"Unknown key {shown(prefix + name)} (set to {shown(value)})."
                raise InputError(f"{fact} {suggest(name, self.fields)}")
        for name in self.required:
            if name not in raw:
                raise InputError(f"{prefix}{name} is missing. Add it to {key or 'the study'}.")
        for first, second in self.exclusive:
            if first in raw and second in raw:
                raise InputError(f"{prefix}{first} and {prefix}{second} conflict. Keep only one.")
        return {name: self.fields[name].read(value, prefix + name) for name, value in raw.items()}


@dataclass(frozen=True)
class ListOf:
    """A list of entries of one type."""

    item: FieldType
    max_length: int

    def read(self, raw: object, key: str) -> list[Any]:
        """Read each entry. Errors call an entry by its name, if it has one."""
        if not isinstance(raw, list):
            form = f"write each as [[{key}]]" if isinstance(self.item, Record) else "use [ ]"
            raise InputError(f"{key} = {shown(raw)} must be a list: {form}.")
        if len(raw) > self.max_length:
            raise InputError(f"{key} has {len(raw)} entries. The limit is {self.max_length}.")
        return [self.item.read(entry, entry_path(key, n, entry)) for n, entry in enumerate(raw)]


def entry_path(key: str, index: int, entry: object) -> str:
    """Return what messages call an entry of a list: "layers.buffer", or else "layers[1]"."""
    name = entry.get("name") if isinstance(entry, dict) else None
    return f"{key}.{name}" if isinstance(name, str) else f"{key}[{index}]"


@dataclass(frozen=True)
class MapOf:
    """A TOML table whose keys the user chooses. Without `item`, its values are read later."""

    item: FieldType | None = None

    def read(self, raw: object, key: str) -> dict[str, Any]:
        """Read each entry."""
        if not isinstance(raw, dict):
            raise InputError(f"{key} = {shown(raw)} must be a table of keys, such as [{key}].")
        return Record(dict.fromkeys(raw, self.item)).read(raw, key) if self.item else dict(raw)


@dataclass(frozen=True)
class ListOrRange:
    """A list of numbers, or a range { from, to, points, scale }."""

    item: Number
    max_length: int
    scale: str = "linear"  # the default spacing of a range: "linear" or "log"

    def read(self, raw: object, key: str) -> tuple[float, ...]:
        """Return the numbers in SI units, in the order given."""
        if isinstance(raw, dict):
            return self._read_range(raw, key)
        entries = raw if isinstance(raw, list) else [raw]
        if not entries:
            raise InputError(f"{key} is an empty list. Give at least one value, or remove it.")
        return tuple(ListOf(self.item, self.max_length).read(entries, key))

    def _read_range(self, raw: dict[str, object], key: str) -> tuple[float, ...]:
        points = Number(units.NUMBER, 1, self.max_length, whole=True)
        fields = {"from": self.item, "to": self.item, "points": points}
        required = ("from", "to") if self.item.whole else tuple(fields)
        spec = Record({**fields, "scale": Text(("linear", "log"))}, required).read(raw, key)
        start, stop, spacing = spec["from"], spec["to"], spec.get("scale", self.scale)
        count = int(spec.get("points", abs(stop - start) + 1))
        if count == 1 and start != stop:
            raise InputError(f"{key}: one point cannot span a range. Raise points, or use a list.")
        if spacing == "log":
            if start * stop <= 0:
                raise InputError(f"{key}: a log range cannot reach zero. Use a list instead.")
        elif all(units.is_inverse(raw[end], self.item.quantity) for end in ("from", "to")):
            spacing = "reciprocal"  # resistances that were typed as conductances
        values = [start, *_interior_points(start, stop, count - 1, spacing), stop][:count]
        if self.item.whole and not all(math.isclose(value, round(value)) for value in values):
            raise InputError(f"{key}: this range does not give whole numbers. Use a list.")
        return tuple(float(round(value)) if self.item.whole else value for value in values)


def _interior_points(start: float, stop: float, steps: int, spacing: str) -> list[float]:
    """Divide a range in decimal arithmetic, so that its 100 um is the double nearest to 1e-4.

    >>> _interior_points(0.1, 0.5, 4, "linear")
    [0.2, 0.3, 0.4]
    """
    interior = range(1, steps)
    with localcontext(prec=40):
        if spacing == "reciprocal":
            first, last = (Decimal(f"{1 / end:.15g}") for end in (start, stop))
            return [float(steps / (first * (steps - n) + last * n)) for n in interior]
        first, last = Decimal(repr(start)), Decimal(repr(stop))
        if spacing == "linear":
            return [float((first * (steps - n) + last * n) / steps) for n in interior]
        ratio = (last / first) ** (Decimal(1) / max(steps, 1))
        return [float(first := first * ratio) for _ in interior]  # much faster than ratio**n
