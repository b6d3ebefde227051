"""The temperatures between which each material's laws hold, and warnings for leaving them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from explorer.study.library import USUAL_RANGE
from explorer.study.model import Study

# Many of the library's measurements start at 300 K, and an ambient of 0 or 25 degC is no reason
# for a warning. So its laws are trusted down to this share of their lowest temperature.
_GRACE = 0.9


class Range(NamedTuple):
    """Where one law of a material holds."""

    law: str  # its name in a sentence
    low: float  # K
    high: float
    advice: str  # what happens outside, and what to do
    grace: float = 1.0

    def left_at(self, material: str, event: str) -> str:
        """Return the warning."""
        return (
            f"{event}, but the {self.law} of {material} holds only from {self.low:g} K to "
            f"{self.high:g} K. {self.advice}"
        )


def ranges_of(study: Study, name: str) -> Iterator[Range]:
    """Yield a material's ranges. A k_table's own ends are limits, which no result may pass."""
    own, key = study.definitions[name], f"materials.{name}"
    values, entry = own.values, own.entry
    varies, tabulated = values.get("k_exponent") or values.get("k_slope"), "k_table" in values
    if (given := values.get("k_range")) or varies or ((entry or own.namesake) and not tabulated):
        law = "k(T) law" if varies or tabulated else "constant k"
        advice = f"It is extrapolated. Give {key} a k_table, or a k_range if its law holds there."
        listed = USUAL_RANGE
        if entry and own.inherits("k_exponent"):
            listed = entry.ranges["k_exponent"]
        low, high = given or listed
        yield Range(law, low, high, advice, 1.0 if given or low <= USUAL_RANGE[0] else _GRACE)
    if rows := values.get("specific_heat_table"):
        advice, grace = "Its nearest row is used. Extend the table.", 1.0
        if own.inherits("specific_heat_table"):
            advice, grace = "Its nearest row is used, which affects only results in time.", _GRACE
        yield Range("specific_heat_table", rows[0][0], rows[-1][0], advice, grace)


def films_in_doubt(study: Study, ambient: float) -> Iterator[str]:
    """Warn where the film law starts from a k that is no bulk value, or is used in the cold."""
    swept = {axis.parameter.key: axis.values for axis in study.axes}
    films = [region for region in study.regions if f"{region}.mean_free_path" in study.values]
    for region in films:
        for name in swept.get(key := f"{region}.material", [study.values[key]]):
            own = study.definitions[name.lower()]
            if own.entry and own.entry.film and own.inherits("k"):
                yield (
                    f"{region} has a mean_free_path, but the library's k for {name} is already "
                    "that of a film or a ceramic, so the loss is counted twice. Give the "
                    "crystal's k, or use a material such as gan-bulk or aln-crystal."
                )
    if films and ambient < USUAL_RANGE[0]:
        yield (
            f"At {ambient:.4g} K phonons travel much further than at room temperature. Check that "
            f"{films[0]}.mean_free_path is the value for that temperature."
        )


def materials_in_use(study: Study) -> list[str]:
    """Return the materials of the design, and those that its sweep takes."""
    used = [study.values[f"{region}.material"] for region in study.regions]
    for axis in study.axes:
        if axis.parameter.key.endswith(".material"):
            used += list(axis.values)
    return list(dict.fromkeys(str(name).lower() for name in used))


def too_cold(study: Study, names: Iterable[str], ambient: float) -> list[str]:
    """Warn of each law that starts above an ambient temperature."""
    return [
        own.left_at(name, f"The ambient is {ambient:.4g} K")
        for name in names
        for own in ranges_of(study, name)
        if ambient < own.grace * own.low
    ]


def too_hot(study: Study, hottest: Mapping[str, float]) -> list[str]:
    """Warn of each law that ends below its material's highest temperature, in K."""
    return [
        own.left_at(name, f"Temperatures reach {kelvin:.0f} K")
        for name, kelvin in hottest.items()
        for own in ranges_of(study, name)
        if kelvin > own.high
    ]
