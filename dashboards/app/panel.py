"""Describe the side panel for assets/panel.js: a field, and perhaps a slider, for each value."""

import math
from typing import Any

import numpy as np
from dash import dcc, html
from dash.development.base_component import Component

import explorer
from dashboards.app import building, floor_plan, ranges
from dashboards.app import design as designs
from dashboards.app.controls import OPTIONAL, Control, controls, thermal_controls
from dashboards.app.design import PanelState
from dashboards.charts.labels import label, short_label
from dashboards.charts.style import ZERO_CELSIUS

Json = dict[str, Any]

_TITLES = {
    "parameters": "Parameters",
    "fingers": "Fingers",
    "power": "Power",
    "pulse": "Pulses",
    "die": "Die and cooling",
    "device": "Transistor",
    "phonons": "Two-phonon model",
}
_TABLES = {
    "layer": "layers.{}",
    "block": "blocks.{}",
    "transistor": "transistors.{}",
    "pulse": "power.pulse",
    "device": "device",
    "model": "transistors.{}.device",
}
_UNFOLDED = ("parameters", "fingers", "transistor", "power", "pulse", "layer")
_TURNS = ("0 deg", "90 deg", "180 deg", "270 deg")
_FITTED = ("layers.", "materials.", "blocks.", "bottom.", "top.", "fingers.", "die.")


def layout() -> list[Component]:
    """Return the title, the list of parts, and the place for the controls."""
    adding = dcc.Dropdown(
        list(building.PARTS), id="add", placeholder="Add a part", searchable=False, maxHeight=600
    )
    row = [
        html.Label([html.Span("Add a part", className="unseen"), adding], id="adding"),
        html.Button("Undo", id="undo", title="Ctrl+Z"),
        html.Button("Redo", id="redo", title="Ctrl+Shift+Z"),
    ]
    return [html.H2(id="title"), html.Div(row, className="row tight tools"), html.Div(id="panel")]


def _slider(unedited: Control, now: Control) -> Json | None:
    """Place a slider around the study's own value, so that edits do not move its ends."""
    unedited = unedited if unedited.span else now
    if not (span := unedited.span) or not now.span:
        return None
    factor, unit = explorer.display_unit(float(np.mean(unedited.value)) or span[1], now.unit)
    offset, unit = (-ZERO_CELSIUS, "degC") if now.is_temperature else (0.0, unit)
    low, high = (end * factor + offset for end in span)
    step = 10.0 ** math.floor(math.log10((high - low) / 50))
    return {
        "low": round(math.ceil(low / step - 1e-9) * step, 12),
        "high": round(math.floor(high / step + 1e-9) * step, 12),
        "step": step,
        "unit": unit,
        "at": float(np.mean(now.value)) * factor + offset,
    }


def _by_path(study: explorer.Study) -> dict[str, Control]:
    return {control.path: control for rows in controls(study).values() for control in rows}


def _unedited(base: explorer.Study, settled: designs.Settled) -> dict[str, Control]:
    """Return the study's own controls, and those that only an edit has brought, as they came."""
    unedited = _by_path(base)
    for path in settled.accepted.keys() & _by_path(settled.study).keys() - unedited.keys():
        others = {key: text for key, text in settled.accepted.items() if key != path}
        without = _by_path(designs.settle({"text": base.text, "edits": others}).study)
        unedited[path] = without.get(path, Control(path, "", None, None))
    return unedited


def _groups(base: explorer.Study, settled: designs.Settled) -> list[Json]:
    study, unedited = settled.study, _unedited(base, settled)
    groups: list[Json] = []
    for (kind, name), members in controls(study).items():
        rows, table = [], _TABLES.get(kind, "").format(name)
        if kind in ("layer", "block"):
            path = f"{table}.material"
            row = {"path": path, "label": "Material", "text": base.values[path].lower()}
            rows.append(row | {"options": study.distinct_materials})
        if kind == "transistor":
            row = {"path": (path := f"{table}.rotation"), "label": "Rotation", "options": _TURNS}
            rows.append(row | {"text": base.values.get(path, _TURNS[0])})
        for control in members:
            path, before = control.path, unedited.get(control.path, control)
            # "text" is what the field shows without an edit of its own.
            row = {"path": path, "text": (before if path in settled.accepted else control).text}
            row |= {"label": short_label(path), "hint": OPTIONAL.get(path, "")}
            rows.append(row | {"slider": _slider(before, control)})
        title = _TITLES.get(kind) or f"{kind.capitalize()}: {name}"
        group: Json = {"kind": kind, "name": name, "title": title, "controls": rows}
        alone = {"layer": study.layers, "transistor": (*study.finger_tables, *study.sources)}
        if table and len(alone.get(kind, ())) != 1:
            group["remove"] = table, f"Remove {title.lower() if kind in _TITLES else kind}"
        groups.append(group | {"open": kind in _UNFOLDED})
    listed = {row["path"] for group in groups for row in group["controls"]}
    if strays := [path for path in settled.problems if path not in listed]:
        rows = [{"path": path, "label": label(path), "text": ""} for path in strays]
        groups.insert(0, {"kind": "stray", "title": "Other edits", "controls": rows, "open": True})
    return groups


def _is_fittable(control: Control) -> bool:
    return (
        control.path.startswith(_FITTED)
        and not control.path.endswith((*ranges.LISTED, "k_exponent"))
        and isinstance(control.value, float)
        and (control.value > 0 or control.path.endswith(".interface"))
    )


def _choices(study: explorer.Study) -> list[Json]:
    """List the values that a range can vary or a curve determine, each with a suggested range."""
    choices: list[Json] = [
        {"value": control.path, "fitted": _is_fittable(control)}
        | {"range": ranges.suggested(control), "list": ranges.suggested(control, listed=True)}
        for control in thermal_controls(study)
    ]
    for path in (f"{region}.material" for region in study.regions):
        choices.append({"value": path, "fitted": False, "list": ranges.rivals(study.values[path])})
    return [choice | {"label": label(choice["value"])} for choice in choices]


def describe(design: PanelState) -> Json:
    """Return all that the page derives from a design without solving it."""
    settled = designs.settle(design)
    drawing = explorer.draw(study := settled.study)
    return {
        "name": study.name,
        "notes": study.notes,
        "groups": _groups(designs.base_study(design["text"]), settled),
        "accepted": settled.accepted,
        "problems": {path: [label(path), why] for path, why in settled.problems.items()},
        "choices": _choices(study),
        "ports": drawing.ports,
        "plan": floor_plan.describe(study, drawing),
    }


def opened(design: PanelState) -> Json:
    """Return a design with its panel, so that the page can show both at once."""
    return {"design": design, "panel": describe(design)}


def restructured(design: PanelState, changes: building.Changes) -> PanelState:
    """Write the accepted edits and some changes into the text. Refused edits stay as they are."""
    settled = designs.settle(design)
    study = designs.changed(settled.study, changes)
    gone = tuple(f"{path}." for path, value in changes.items() if value is None)
    kept = (path for path in settled.problems if path not in changes and not path.startswith(gone))
    return {"text": study.text, "edits": {path: design["edits"][path] for path in kept}}
