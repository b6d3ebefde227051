"""The side panel: a slider and a field for each value, and the layers' structure."""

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
from dashboards.app import design as designs
from dashboards.app import parts
from dashboards.app.design import Control, PanelState

_TITLES = {"fingers": "Fingers", "power": "Power", "die": "Die and cooling"}
_STRUCTURAL = "fingers.count"


def key(kind: str, path: Any) -> dict[str, Any]:
    """Identify one part of a control. Paths hold users' names, so they are spelt in hexadecimal."""
    return {"kind": kind, "path": path.encode().hex() if isinstance(path, str) else path}


def _path(identity: Any) -> str:
    return bytes.fromhex(identity["path"]).decode()


def _row(control: Control, typed: str | None, now: float) -> Component:
    kind = "count" if control.path == _STRUCTURAL else "field"
    entry = dcc.Input(
        id=key(kind, control.path),
        value=typed or control.text,
        type="text",
        debounce=True,
        autoComplete="off",
    )
    children: list[Component] = [html.Label([html.Span(control.label), entry])]
    if kind == "field":
        middle = float(np.mean(control.value))
        factor, unit = explorer.display_unit(middle or (control.span or (0, 0))[1], control.unit)
        low, high = (end * factor for end in control.span or (0, 1 / factor))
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
        named: dict[str, Any] = {"data-label": f"{control.label} slider"}
        children.append(html.Div(slider, hidden=control.span is None, **named))
        children.append(
            dcc.Store(id=key("about", control.path), data={"path": control.path, "unit": unit})
        )
    children.append(html.Div(id=key("problem", control.path), className="problem", role="alert"))
    located: dict[str, Any] = {"data-path": control.path}
    return html.Div(children, className="control", **located)


def _group(study: explorer.Study, kind: str, name: str, rows: list[Component]) -> Component:
    if kind == "block":
        used = study.values[f"blocks.{name}.material"].lower()
        material = parts.choice(key("filling", name), "Material", study.materials, used)
        rows = [material, *rows, html.Button("Remove block", id=key("discard", name))]
    if kind == "layer":
        used = study.values[f"layers.{name}.material"].lower()
        material = parts.choice(key("material", name), "Material", study.materials, used)
        remove = html.Button(
            "Remove layer", id=key("remove", name), disabled=len(study.layers) == 1
        )
        rows = [material, *rows, remove]
    title = _TITLES.get(kind) or f"{kind.capitalize()}: {name}"
    return html.Details([html.Summary(title), *rows], open=kind in ("fingers", "power", "layer"))


def contents(design: PanelState) -> list[Component]:
    """Return the panel's controls for a design."""
    study, groups = designs.base_study(design["text"]), []
    edited = designs.study_of(design) if design["edits"] else study
    for (kind, name), controls in designs.controls(design["text"]).items():
        rows = [
            _row(c, design["edits"].get(c.path), float(np.mean(edited.value(c.path) or 0)))
            for c in controls
        ]
        groups.append(_group(study, kind, name, rows))
        if (kind, name) == ("layer", study.layers[-1]):
            groups.append(html.Button("Add a layer below", id=key("add", "")))
    return groups


def _change(study: explorer.Study, kind: str, name: str, value: Any) -> dict[str, object]:
    table = "blocks" if kind in ("filling", "discard") else "layers"
    if kind in ("material", "filling"):
        return {f"{table}.{name}.material": value}
    if kind in ("remove", "discard"):
        return {f"{table}.{name}": None}
    if kind == "count":
        lone = {} if "fingers.pitch" in study.values else {"fingers.pitch": "20 um"}
        return lone | {name: value}
    fresh = next(
        f"layer{n}" for n in range(len(study.layers) + 1, 999) if f"layer{n}" not in study.layers
    )
    return {f"layers.{fresh}": {"material": "ausn", "thickness": "20 um"}}


def wire(app: Dash) -> None:
    """Connect the controls. Edits gather in the browser, so that no quick pair of them is lost."""
    app.clientside_callback(
        ClientsideFunction("zth", "edit"),
        Output(key("field", MATCH), "value"),
        Output(key("slider", MATCH), "value"),
        Input(key("field", MATCH), "value"),
        Input(key("slider", MATCH), "value"),
        State(key("about", MATCH), "data"),
        prevent_initial_call=True,
    )
    for name, store in {"open": "opened", "answered": "marked"}.items():
        app.clientside_callback(
            ClientsideFunction("zth", name), Input(store, "data"), prevent_initial_call=True
        )

    @app.callback(Output("panel", "children"), Input("opened", "data"), prevent_initial_call=True)
    def render(design: PanelState) -> list[Component]:
        return contents(design)

    @app.callback(
        Input(key("material", ALL), "value"),
        Input(key("filling", ALL), "value"),
        Input(key("count", ALL), "value"),
        Input(key("discard", ALL), "n_clicks"),
        Input(key("remove", ALL), "n_clicks"),
        Input(key("add", ALL), "n_clicks"),
        State("design", "data"),
        prevent_initial_call=True,
    )
    def restructure(*values: Any) -> None:
        design, identity = values[-1], ctx.triggered_id
        if (
            len(ctx.triggered) != 1
            or ctx.triggered[0]["value"] is None
            or not identity
            or not design
        ):
            return  # the panel has only been drawn
        kind, name = identity["kind"], _path(identity)
        change = _change(designs.base_study(design["text"]), kind, name, ctx.triggered[0]["value"])
        try:
            parts.open_design(designs.from_study(designs.restructured(design, change)))
        except explorer.ZthError as error:
            if kind == "count":
                set_props(key("problem", name), {"children": str(error)})
            else:
                parts.notify(str(error))
