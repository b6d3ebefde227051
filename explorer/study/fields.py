"""The kinds of entry that a study can hold. Each reads and checks a TOML value."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal, localcontext
from typing import Any, Protocol

from explorer import units
from explorer.errors import InputError, shown, suggest


class Field(Protocol):
    """Reads one entry."""

    def read(self, raw: object, key: str) -> Any:
        """Return the checked value, or raise InputError naming `key`."""


@dataclass(frozen=True)
class Number:
    """A value in a closed range, returned in SI units."""

    quantity: units.Quantity
    low: float
    high: float
    whole: bool = False
    words: tuple[tuple[str, float], ...] = ()  # names that may be written in place of a value

    def read(self, raw: object, key: str) -> float:
        """Parse a value with its unit."""
        word, named = str(raw).strip().lower(), dict(self.words)
        if word in named:
            return named[word]
        if named and isinstance(raw, str) and word[:1].isalpha():
            raise InputError(
                f'{key} = {shown(raw)} is neither a value like "{self.quantity.example}" nor a '
                f"known name. {suggest(word, named)}"
            )
        return self.check(units.parse(raw, self.quantity, key), key, shown(raw))

    def check(self, value: float, key: str, typed: str | None = None) -> float:
        """Refuse an SI value outside the range."""
        where = f"{key} = {typed or value}"
        if not self.low <= value <= self.high:
            low, high = (units.with_unit(v, self.quantity.unit, 9) for v in (self.low, self.high))
            sign = ""
            if value <= 0 <= self.low:
                sign = " must be positive" if self.low > 0 else " must not be negative"
            raise InputError(
                f"{where}{sign or ' is past the limit'}. Give a value from {low} to {high}."
            )
        if self.whole and value != int(value):
            raise InputError(f"{where} must be a whole number.")
        return value


@dataclass(frozen=True)
class Text:
    """One line of text, or one of some fixed words."""

    choices: tuple[str, ...] = ()
    longest: int = 200

    def read(self, raw: object, key: str) -> str:
        """Check and trim the text."""
        if not isinstance(raw, str) or not raw.strip():
            raise InputError(f"{key} = {shown(raw)} must be some text in quotes.")
        text = raw.strip()
        if any(c < " " or "\x7f" <= c <= "\x9f" or c in "\u2028\u2029" for c in text):
            raise InputError(f"{key} = {shown(raw)} must be one line without control characters.")
        if len(text) > self.longest:
            raise InputError(f"{key} = {shown(raw)} is longer than {self.longest} characters.")
        if self.choices and text not in self.choices:
            raise InputError(f"{key} = {shown(raw)} is unknown. {suggest(text, self.choices)}")
        return text


@dataclass(frozen=True)
class Flag:
    """True or false."""

    def read(self, raw: object, key: str) -> bool:
        """Accept only a TOML boolean."""
        if not isinstance(raw, bool):
            raise InputError(f"{key} = {shown(raw)} must be true or false, without quotes.")
        return raw


@dataclass(frozen=True)
class Pair:
    """Two values: by default, along x and along y."""

    first: Number
    second: Number | None = None
    meaning: str = "[x, y]"

    def read(self, raw: object, key: str) -> tuple[float, float]:
        """Read both values."""
        if not isinstance(raw, list) or len(raw) != 2:
            raise InputError(f"{key} = {shown(raw)} must be a list of two values, {self.meaning}.")
        second = self.second or self.first
        return self.first.read(raw[0], f"{key}[0]"), second.read(raw[1], f"{key}[1]")


@dataclass(frozen=True)
class Each:
    """One value for all, or a list with one for each."""

    item: Number

    def read(self, raw: object, key: str) -> float | tuple[float, ...]:
        """Read a value or a list. The study checks the list's length."""
        if isinstance(raw, list):
            return tuple(self.item.read(entry, f"{key}[{n}]") for n, entry in enumerate(raw))
        return self.item.read(raw, key)


@dataclass(frozen=True)
class Table:
    """Named entries. Unknown keys are errors."""

    fields: Mapping[str, Field]
    required: tuple[str, ...] = ()
    exclusive: tuple[tuple[str, str], ...] = ()

    def read(self, raw: object, key: str) -> dict[str, Any]:
        """Read every entry that is present."""
        if not isinstance(raw, dict):
            raise InputError(f"{key} = {shown(raw)} must be a table of keys, such as [{key}].")
        prefix = f"{key}." if key else ""
        for name, value in raw.items():
            if name not in self.fields:
                raise InputError(
                    f"Unknown key {shown(prefix + name)} (set to {shown(value)}). "
                    + suggest(name, self.fields)
                )
        for name in self.required:
            if name not in raw:
                raise InputError(f"{prefix}{name} is missing. Add it to {key or 'the study'}.")
        for first, second in self.exclusive:
            if first in raw and second in raw:
                raise InputError(f"{prefix}{first} and {prefix}{second} conflict. Keep only one.")
        return {name: self.fields[name].read(value, prefix + name) for name, value in raw.items()}


@dataclass(frozen=True)
class Items:
    """A list of entries of one kind."""

    item: Field
    most: int

    def read(self, raw: object, key: str) -> list[Any]:
        """Read each entry. Those with a name are called by it in errors."""
        if not isinstance(raw, list):
            form = f"write each as [[{key}]]" if isinstance(self.item, Table) else "use [ ]"
            raise InputError(f"{key} = {shown(raw)} must be a list: {form}.")
        if len(raw) > self.most:
            raise InputError(f"{key} has {len(raw)} entries. The limit is {self.most}.")
        names = [entry.get("name") if isinstance(entry, dict) else None for entry in raw]
        return [
            self.item.read(entry, f"{key}.{name}" if isinstance(name, str) else f"{key}[{n}]")
            for n, (entry, name) in enumerate(zip(raw, names, strict=True))
        ]


@dataclass(frozen=True)
class Named:
    """A table whose keys the user chooses. Without `item`, its values are read later."""

    item: Field | None = None

    def read(self, raw: object, key: str) -> dict[str, Any]:
        """Read each entry."""
        names = raw if isinstance(raw, dict) else {}
        return Table(dict.fromkeys(names, self.item or _Later())).read(raw, key)


class _Later:
    def read(self, raw: object, key: str) -> object:
        return raw


@dataclass(frozen=True)
class Series:
    """A list of values, or a range { from, to, points, scale }."""

    item: Number
    most: int
    scale: str = field(default="linear")

    def read(self, raw: object, key: str) -> tuple[float, ...]:
        """Return the values in SI units, in the order given."""
        if isinstance(raw, dict):
            return self._spread(raw, key)
        values = Items(self.item, self.most).read(raw if isinstance(raw, list) else [raw], key)
        if not values:
            raise InputError(f"{key} is an empty list. Give at least one value, or remove it.")
        return tuple(values)

    def _spread(self, raw: dict[str, object], key: str) -> tuple[float, ...]:
        points = Number(units.NUMBER, 1, self.most, whole=True)
        fields: dict[str, Field] = {"from": self.item, "to": self.item, "points": points}
        required = ("from", "to") if self.item.whole else tuple(fields)
        spec = Table({**fields, "scale": Text(("linear", "log"))}, required).read(raw, key)
        start, stop = spec["from"], spec["to"]
        count = int(spec.get("points", abs(stop - start) + 1))
        if count == 1 and start != stop:
            raise InputError(f"{key}: one point cannot span a range. Raise points, or use a list.")
        if spec.get("scale", self.scale) == "log":
            if start * stop <= 0:
                raise InputError(f"{key}: a log range cannot reach zero. Use a list instead.")
            spacing = "log"
        else:
            inverse = all(units.is_inverse(raw[end], self.item.quantity) for end in ("from", "to"))
            spacing = "inverse" if inverse else "linear"
        values = [start, *_between(start, stop, count - 1, spacing), stop][:count]
        if self.item.whole:
            if not all(math.isclose(value, round(value)) for value in values):
                raise InputError(f"{key}: this range does not give whole numbers. Use a list.")
            values = [float(round(value)) for value in values]
        return tuple(values)


def _between(start: float, stop: float, steps: int, spacing: str) -> list[float]:
    """Divide a range in decimal arithmetic, so that its 100 um is the double nearest to 1e-4."""
    inner = range(1, steps)
    with localcontext(prec=40):
        if spacing == "inverse":
            first, last = (Decimal(f"{1 / end:.15g}") for end in (start, stop))
            return [float(steps / (first * (steps - n) + last * n)) for n in inner]
        first, last = Decimal(repr(start)), Decimal(repr(stop))
        if spacing == "linear":
            return [float((first * (steps - n) + last * n) / steps) for n in inner]
        ratio = (last / first) ** (Decimal(1) / max(steps, 1))
        return [float(first := first * ratio) for _ in inner]
