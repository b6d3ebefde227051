"""The side panel: a slider and a field for each value, and the parts that come and go."""

import math
from typing import Any

import numpy as np
from dash import (
    ALL,
    MATCH,
    ClientsideFunction,
    Dash,
    Input,
    Output,
    State,
    ctx,
    dcc,
    html,
    set_props,
)
from dash.development.base_component import Component

import explorer
from dashboards.app import building, parts
from dashboards.app import design as designs
from dashboards.app.controls import LIMIT, Control, controls
from dashboards.app.design import PanelState
from dashboards.charts.labels import short_label

_TITLES = {
    "parameters": "Parameters",
    "fingers": "Fingers",
    "power": "Power",
    "pulse": "Pulses",
    "die": "Die and cooling",
    "device": "Transistor",
    "phonons": "Two-phonon model",
}
_TABLES = {"layer": "layers.", "block": "blocks.", "pulse": "power.pulse", "device": "device"}
_SKETCH = (
    "A finger's length runs along x, as the pitch does, and its width along y. Its depth and "
    "heated height run down from the top of the first layer."
)


def key(kind: str, path: Any) -> dict[str, Any]:
    """Identify one part of a control. Paths hold users' names, so they are spelt in hexadecimal."""
    return {"kind": kind, "path": path.encode().hex() if isinstance(path, str) else path}


def _path(identity: Any) -> str:
    return bytes.fromhex(identity["path"]).decode()


def layout() -> list[Component]:
    """Return the list of parts, and the place for the controls."""
    adding = dcc.Dropdown(
        list(building.PARTS), id="add", placeholder="Add a part", searchable=False, maxHeight=600
    )
    return [
        html.Label([html.Span("Add a part", className="unseen"), adding], id="adding"),
        html.Div(id="panel"),
    ]


def _slider(control: Control, span: tuple[float, float], now: float) -> tuple[Component, str]:
    """Return a slider, and the unit of its positions."""
    factor, unit = explorer.display_unit(float(np.mean(control.value)) or span[1], control.unit)
    low, high = (end * factor for end in span)
    step = 10.0 ** math.floor(math.log10((high - low) / 50))
    slider = dcc.Slider(
        id=key("slider", control.path),
        min=round(math.ceil(low / step - 1e-9) * step, 12),
        max=round(math.floor(high / step + 1e-9) * step, 12),
        step=step,
        value=now * factor,
        marks=None,
        updatemode="drag",
        allow_direct_input=False,
    )
    named: dict[str, Any] = {"data-label": f"{short_label(control.path)} slider"}
    return html.Div(slider, **named), unit


def _row(control: Control, typed: str | None, edited: explorer.Study) -> Component:
    path, unit = control.path, ""
    kind = "rewrite" if control.rewrites else "field" if control.span else "entry"
    hint = "200 degC, say" * (path == LIMIT)
    children = [parts.field(key(kind, path), short_label(path), typed or control.text, hint, True)]
    if control.span:
        slider, unit = _slider(control, control.span, float(np.mean(edited.value(path) or 0)))
        children.append(slider)
    children.append(dcc.Store(id=key("about", path), data={"path": path, "unit": unit}))
    children.append(html.Div(id=key("problem", path), className="problem", role="alert"))
    located: dict[str, Any] = {"data-path": path}
    return html.Div(children, className="control", **located)


def _group(
    study: explorer.Study, kind: str, name: str, rows: list[Component], added: bool
) -> Component:
    table, title = _TABLES.get(kind, "") + name, _TITLES.get(kind) or f"{kind.capitalize()}: {name}"
    if kind in ("layer", "block"):
        used = study.values[f"{table}.material"].lower()
        material = parts.choice(
            key("rewrite", f"{table}.material"), "Material", study.materials, used
        )
        rows = [material, *rows]
    if kind in _TABLES:
        last = kind == "layer" and len(study.layers) == 1
        words = f"Remove {title.lower() if kind in _TITLES else kind}"
        rows.append(html.Button(words, id=key("remove", table), disabled=last))
    if kind == "fingers":
        described: dict[str, Any] = {"aria-label": _SKETCH}
        rows.append(html.Div(id="sketch", role="img", title=_SKETCH, **described))
    shown = added or kind in ("parameters", "fingers", "transistor", "power", "pulse", "layer")
    return html.Details([html.Summary(title), *rows], open=shown)


def contents(design: PanelState, before: str | None = None) -> list[Component]:
    """Return a design's controls. Those of a part that the text `before` lacked are unfolded."""
    study, edited = designs.base_study(design["text"]), designs.study_of(design)
    own = controls(study)
    fresh = own.keys() - controls(designs.base_study(before)).keys() if before else set()
    few = len(blocks := {group for group in fresh if group[0] in ("block", "device")}) <= 2
    return [
        _group(
            study,
            *group,
            [_row(control, design["edits"].get(control.path), edited) for control in rows],
            few and group in blocks,
        )
        for group, rows in own.items()
    ]


def _rewritten(study: explorer.Study, path: str, value: str) -> building.Changes:
    if path == "fingers.count" and "fingers.pitch" not in study.values:
        return {"fingers.pitch": "20 um", path: value}
    return {path: value.strip() or None if path == LIMIT else value}


def _change(design: PanelState, changes: building.Changes) -> None:
    parts.open_design(designs.from_study(designs.restructured(design, changes)))


def wire(app: Dash) -> None:
    """Connect the controls. Edits gather in the browser, so that no quick pair of them is lost."""
    app.clientside_callback(
        ClientsideFunction("live", "slide"),
        Output(key("field", MATCH), "value"),
        Output(key("slider", MATCH), "value"),
        Input(key("field", MATCH), "value"),
        Input(key("slider", MATCH), "value"),
        State(key("about", MATCH), "data"),
        prevent_initial_call=True,
    )
    app.clientside_callback(
        ClientsideFunction("live", "type"),
        Output(key("about", MATCH), "clear_data"),
        Input(key("entry", MATCH), "value"),
        State(key("about", MATCH), "data"),
        prevent_initial_call=True,
    )

    @app.callback(
        Output("panel", "children"),
        Output("drawn", "data"),
        Input("opened", "data"),
        State("drawn", "data"),
        prevent_initial_call=True,
    )
    def render(design: PanelState, before: str | None) -> tuple[list[Component], str]:
        return contents(design, before), design["text"]

    @app.callback(
        Output("add", "value"),
        Input("add", "value"),
        State("design", "data"),
        prevent_initial_call=True,
    )
    def add(part: str | None, design: PanelState) -> None:
        try:
            if part in building.PARTS:
                _change(design, building.PARTS[part](designs.study_of(design)))
        except explorer.ZthError as error:
            parts.notify(f"{part} cannot be added. {error}")

    @app.callback(
        Input(key("rewrite", ALL), "value"),
        Input(key("remove", ALL), "n_clicks"),
        State("design", "data"),
        prevent_initial_call=True,
    )
    def restructure(_: object, __: object, design: PanelState | None) -> None:
        identity = ctx.triggered_id
        if (
            len(ctx.triggered) != 1
            or ctx.triggered[0]["value"] is None
            or not (identity and design)
        ):
            return  # the panel has only been drawn
        path, value, study = _path(identity), ctx.triggered[0]["value"], designs.study_of(design)
        removed = identity["kind"] == "remove"
        try:
            _change(
                design, building.without(study, path) if removed else _rewritten(study, path, value)
            )
        except explorer.ZthError as error:
            if removed or path.endswith(".material"):
                parts.notify(str(error))
            else:
                set_props(key("problem", path), {"children": str(error)})
