"""Which of a study's values the panel offers, and over what range."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

import explorer
from dashboards.charts.style import ZERO_CELSIUS

_FINGER_SIZES = "pitch width total_width length row_pitch column_pitch"
LIMIT = "reliability.max_temperature"
# Values that may be left empty, with what the empty field says.
OPTIONAL = {LIMIT: "200 degC, say", "bottom.h": "an ideal sink", "top.h": "no cooling"}
_DEVICE = (
    "vgs vds ipk vpk tc_ipk vce ic ib vbe beta phi emitter_ballast base_ballast "
    "cell_emitter_ballast cell_base_ballast"
)
_REACH = 3.0  # of a slider, either side of the study's value
_CENTER, _SIZE = "center.x center.y", "size.x size.y"


@dataclass(frozen=True)
class Control:
    """One value on the panel."""

    path: str
    unit: str
    value: Any  # None: the study has none yet
    span: tuple[float, float] | None  # of its slider, in SI units
    expression: str = ""  # as the study has it, if that sets the value

    @property
    def text(self) -> str:
        """The value as the field shows it."""
        if self.expression or self.value is None:
            return self.expression
        if self.is_temperature:
            return f"{self.value - ZERO_CELSIUS:z.6g} degC"
        values = self.value if isinstance(self.value, tuple) else [self.value]
        shown = ", ".join(explorer.with_unit(value, self.unit, 6) for value in values)
        return f"[{shown}]" if isinstance(self.value, tuple) else shown

    @property
    def is_temperature(self) -> bool:
        """Whether it is an absolute temperature, which the panel gives in degrees Celsius."""
        return self.path == "ambient" or self.path.endswith(".max_temperature")


def _span(path: str, middle: float) -> tuple[float, float] | None:
    if path == "ambient":
        return min(middle, 233.15), max(middle, 423.15)
    if path.endswith(".interface"):
        return 0.0, _REACH * middle or 5e-8
    if middle > 0:
        return middle / _REACH, min(middle * _REACH, 1 if path.endswith(".duty") else np.inf)
    return None


def _expression(study: explorer.Study, path: str, unit: str) -> str:
    """Return the expression of a value, or a list that holds some, or nothing."""
    links, value = study.links.expressions, study.value(path)
    if not isinstance(value, tuple):
        return links[path].text if path in links else ""
    entries = [(links.get(f"{path}[{n}]"), number) for n, number in enumerate(value)]
    texts = (link.text if link else explorer.with_unit(number, unit, 6) for link, number in entries)
    return f"[{', '.join(texts)}]" if any(link for link, _ in entries) else ""


@lru_cache(maxsize=32)
def controls(study: explorer.Study) -> dict[tuple[str, str], list[Control]]:
    """Return the panel's controls in groups, each under its kind and its name."""

    def group(prefix: str, sliders: str, fields: str = "") -> list[Control]:
        found = []
        for key in f"{sliders} {fields}".split():
            if (value := study.value(path := prefix + key)) is not None and value != ():
                span = _span(path, float(np.mean(value))) if key in sliders.split() else None
                parameter = study.parameter(path)
                expression = _expression(study, parameter.path, parameter.unit)
                slides = parameter.is_smooth and not expression
                found.append(
                    Control(path, parameter.unit, value, span if slides else None, expression)
                )
        return found

    def fingers(table: str, sliders: str = "", fields: str = "") -> list[Control]:
        pattern = range(len(given.get(f"{table}.pitch_pattern", ())))
        sliders = " ".join([*(f"pitch_pattern[{n}]" for n in pattern), _FINGER_SIZES, sliders])
        counts = " ".join(f"{key}s" for key in ("row", "column") if f"{table}.{key}_pitch" in given)
        return group(f"{table}.", sliders, f"count {counts} {fields} depth height")

    def cooling(path: str) -> list[Control]:
        return group("", path) or [Control(path, "W/m2K", None, None)]

    groups, given = {}, study.values
    groups["parameters", ""] = group("", " ".join(study.links.parameters))
    if study.has_fingers:
        groups["fingers", ""] = fingers("fingers")
    for name in study.transistors:
        table = f"transistors.{name}"
        groups["transistor", name] = fingers(table, "total per_width", f"max_temperature {_CENTER}")
        if f"{table}.device.model" in given:
            groups["model", name] = group(f"{table}.device.", "", _DEVICE)
    power = group("", "power.total power.per_width ambient")
    if study.has_fingers and not {"power.total", "power.per_width"} & set(given):
        power.insert(0, Control("power.total", "W", 0.0, None))
    groups["power", ""] = [*power, Control(LIMIT, "K", given.get(LIMIT), None)]
    if "power.pulse.period" in given:
        groups["pulse", ""] = group("power.pulse.", "period duty")
    for name in study.layers:
        groups["layer", name] = group(
            f"layers.{name}.", "thickness interface", f"{_SIZE} {_CENTER} mean_free_path"
        )
    for name in study.blocks:
        place = f"{_CENTER} margin.x margin.y depth mean_free_path"
        groups["block", name] = group(f"blocks.{name}.", f"{_SIZE} height", place)
    for name in dict.fromkeys(given[f"{region}.material"].lower() for region in study.regions):
        own = f"materials.{name}."
        even = study.value(own + "k_lateral") == study.value(own + "k_vertical")
        conductivity = "k" if even else "k_lateral k_vertical"
        groups["material", name] = group(own, conductivity, "k_exponent density specific_heat")
        groups["material", name] += group(own, "", "fraction doping")
    if study.has_two_phonons:
        groups["phonons", ""] = group("two_phonon.", "relaxation_time", "optical_share")
    for name in study.sources:
        groups["source", name] = group(
            f"sources.{name}.", "power", f"{_CENTER} {_SIZE} max_temperature"
        )
    groups["die", ""] = cooling("bottom.h") + cooling("top.h")
    groups["die", ""] += group("", "", "die.size.x die.size.y" * ("die.size" in given))
    if "device.model" in given:
        groups["device", ""] = group("device.", "", _DEVICE)
    return {key: own for key, own in groups.items() if own}


def thermal_controls(study: explorer.Study) -> list[Control]:
    """Return the controls that change the temperatures at a given power, in the panel's order."""
    groups = (own for (kind, _), own in controls(study).items() if kind not in ("device", "model"))
    return [
        control
        for control in chain.from_iterable(groups)
        if control.value is not None and not control.path.endswith(".max_temperature")
    ]
