"""A tab's design: a study's text, and the edits that its controls have made since."""

import base64
import binascii
import json
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypedDict

import numpy as np

import explorer
from dashboards.reports.design import live

MOST_PORTS = 512  # every change is solved while the page waits; larger designs are for zth solve
_LINK_BYTES = 2**23  # unpacked, so that a short link cannot fill the memory
_REACH = 3.0  # of a slider, either side of the study's value
_PLANS = ("sweep", "optimize", "tolerances")
_CENTER = {"center.x": "x", "center.y": "y"}
_SIZE = {"size.x": "Size in x", "size.y": "Size in y"}
_PLACE = {"depth": "Depth", "height": "Heated height"}


class PanelState(TypedDict):
    """What a tab stores and a link holds."""

    text: str
    edits: dict[str, str]


@dataclass(frozen=True)
class Control:
    """One value on the panel."""

    path: str
    label: str
    unit: str
    value: Any
    span: tuple[float, float] | None  # of its slider, in SI units

    @property
    def text(self) -> str:
        """The value as the field shows it."""
        values = self.value if isinstance(self.value, tuple) else [self.value]
        shown = ", ".join(explorer.with_unit(value, self.unit, 6) for value in values)
        return f"[{shown}]" if isinstance(self.value, tuple) else shown


@lru_cache(maxsize=32)
def base_study(text: str) -> explorer.Study:
    """Read a design's text, within the dashboard's limit on ports."""
    study = explorer.parse_study(text)
    if (ports := study.port_count) > MOST_PORTS:
        raise explorer.InputError(
            f"The design has {ports:g} ports, and the limit here is {MOST_PORTS}. Use zth solve."
        )
    return study


def _control(study: explorer.Study, path: str, label: str, slider: bool = True) -> list[Control]:
    value, parameter = study.value(path), study.parameter(path)
    if value is None or value == ():
        return []
    middle, span = float(np.mean(value)), None
    if path == "ambient":
        span = min(middle, 233.15), max(middle, 423.15)
    elif path.endswith(".interface"):
        span = 0.0, _REACH * middle or 5e-8
    elif slider and middle > 0:
        span = middle / _REACH, min(middle * _REACH, 1 if path.endswith(".duty") else np.inf)
    return [Control(path, label, parameter.unit, value, span if slider else None)]


@lru_cache(maxsize=32)
def controls(text: str) -> dict[tuple[str, str], list[Control]]:
    """Return the panel's controls in groups, each under its kind and its name."""
    study = base_study(text)

    def group(
        prefix: str, sliders: dict[str, str], fields: dict[str, str] | None = None
    ) -> list[Control]:
        entries = [(k, v, True) for k, v in sliders.items()] + [
            (k, v, False) for k, v in (fields or {}).items()
        ]
        return [
            c
            for key, label, slider in entries
            for c in _control(study, prefix + key, label, slider)
        ]

    groups = {}
    if study.has_fingers:
        sizes = {
            "pitch": "Pitch",
            "width": "Width",
            "total_width": "Total width",
            "length": "Length",
            "row_pitch": "Row pitch",
            "column_pitch": "Column pitch",
        }
        groups["fingers", ""] = group("fingers.", sizes, {"count": "Count", **_PLACE})
    power = {"power.total": "Total", "power.per_width": "Per width", "ambient": "Ambient"}
    if study.has_fingers and not {"power.total", "power.per_width"} & set(study.values):
        groups["power", ""] = [Control("power.total", "Total", "W", 0.0, None)]
    if "power.pulse.period" in study.values:
        power |= {"power.pulse.period": "Pulse period", "power.pulse.duty": "Duty"}
    groups["power", ""] = groups.get(("power", ""), []) + group("", power)
    for name in study.layers:
        groups["layer", name] = group(
            f"layers.{name}.", {"thickness": "Thickness", "interface": "Interface below"}, _SIZE
        )
    for name in study.blocks:
        margins = {"margin.x": "Margin in x", "margin.y": "Margin in y", "depth": "Depth"}
        groups["block", name] = group(
            f"blocks.{name}.", _SIZE, _CENTER | margins | {"height": "Height"}
        )
    for name in dict.fromkeys(study.values[f"{r}.material"].lower() for r in study.regions):
        even = study.value(f"materials.{name}.k_lateral") == study.value(
            f"materials.{name}.k_vertical"
        )
        sliders = (
            {"k": "k at 300 K"} if even else {"k_lateral": "Lateral k", "k_vertical": "Vertical k"}
        )
        groups["material", name] = group(
            f"materials.{name}.", sliders, {"k_exponent": "k exponent"}
        )
    for name in study.sources:
        groups["source", name] = group(f"sources.{name}.", {"power": "Power"}, _CENTER | _SIZE)
    die = {"die.size.x": "Die in x", "die.size.y": "Die in y"} if "die.size" in study.values else {}
    groups["die", ""] = group("", {"bottom.h": "Bottom h", "top.h": "Top h"}, die)
    return {key: own for key, own in groups.items() if own}


def all_controls(text: str) -> list[Control]:
    """Return the controls of every group, in the panel's order."""
    return [control for own in controls(text).values() for control in own]


@lru_cache(maxsize=8)
def live_study(text: str, pulsed: bool = False) -> explorer.LiveStudy:
    """Return the solver whose plan covers every slider. `pulsed` gives it a pulse."""
    study = base_study(text)
    ranges = {c.path: c.span for c in all_controls(text) if c.span}
    changes: dict[str, object] = {"analysis.times": None, "analysis.frequencies": None}
    if pulsed:
        ranges |= {"power.pulse.period": (1e-7, 1e-2), "power.pulse.duty": (0.01, 1.0)}
        changes["power.pulse"] = {"period": "10 us", "duty": 0.2}
    return live(study.with_values(changes), ranges)


def values_of(design: PanelState) -> dict[str, Any]:
    """Return the edits as `solve_study` takes them."""
    return {
        path: [part.strip() for part in text.strip()[1:-1].split(",")]
        if text.strip().startswith("[")
        else text
        for path, text in design["edits"].items()
    }


def solution_of(design: PanelState) -> explorer.Solution:
    """Solve the design on its live plan, without maps."""
    return live_study(design["text"]).view(values_of(design), maps=False).solution


def study_of(design: PanelState) -> explorer.Study:
    """Return the design as a study of its own. Its [sweep] stays."""
    return restructured(design, {})


def restructured(design: PanelState, changes: dict[str, object]) -> explorer.Study:
    """Apply the edits and some changes of structure, dropping the tables that they outdate."""
    study = base_study(design["text"])
    changes = {**design["edits"], **changes}
    for key, mean in study.evened(changes).items():
        if str(changes.get(key, "[")).startswith("["):
            changes[key] = explorer.with_unit(mean, study.parameter(key).unit, 6)
    try:
        return study.with_values(changes, keep_sweep=True)
    except explorer.InputError:
        return study.with_values(dict.fromkeys(_PLANS) | changes)


def from_study(study: explorer.Study) -> PanelState:
    """Start a design from a study, which must be possible."""
    explorer.draw(base_study(study.text))
    return {"text": study.text, "edits": {}}


def to_link(design: PanelState) -> str:
    """Pack a design into a URL fragment, which a browser sends to no one."""
    return "#" + base64.urlsafe_b64encode(zlib.compress(json.dumps(design).encode())).decode()


def from_link(fragment: str) -> PanelState:
    """Undo `to_link`."""
    try:
        packed = base64.urlsafe_b64decode(fragment.removeprefix("#"))
        found = json.loads(zlib.decompressobj().decompress(packed, _LINK_BYTES))
        design: PanelState = {"text": found["text"], "edits": dict(found["edits"])}
        if all(isinstance(text, str) for text in (design["text"], *design["edits"].values())):
            return design
    except (binascii.Error, zlib.error, ValueError, KeyError, TypeError):
        pass
    raise explorer.InputError("This link is damaged or cut short, so an example is shown instead.")
