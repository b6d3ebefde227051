"""The panel's section that takes the heat sources from a GDSII or OASIS layer."""

from typing import Any

from dash import Dash, Input, Output, State, dcc, html, no_update
from dash.development.base_component import Component

import explorer
from dashboards.app import design as designs
from dashboards.app import panel, parts
from dashboards.app.design import PanelState
from dashboards.app.jobs import Jobs, uploaded
from dashboards.app.words import words

_FILE = State("gds-upload", "contents"), State("gds-upload", "filename")


def layout() -> Component:
    """Return the section. It outlives the panel's controls, so a file is uploaded once."""
    rows = [
        html.Summary("Import a layout"),
        dcc.Upload(html.Button("Upload GDSII or OASIS"), id="gds-upload"),
        parts.choice("gds-cell", "Cell", []),
        html.Small(id="gds-layers"),
        parts.field("gds-layer", "Heated layer", hint="5/0 AND 1/0"),
        parts.field("gds-power", "Power", hint="the design's"),
        parts.button("gds-import", "Replace the fingers"),
        html.Div(id="gds-problem", className="problem", role="alert"),
        dcc.Store(id="gds-cells"),
    ]
    return html.Details(rows, id="importing", className="spaced")


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the section."""

    @app.callback(
        Output("gds-cells", "data"),
        Output("gds-cell", "options"),
        Output("gds-cell", "value"),
        Output("gds-problem", "children", allow_duplicate=True),
        Input("gds-upload", "contents"),
        _FILE[1],
        prevent_initial_call=True,
    )
    def survey(contents: str, name: str) -> tuple[Any, ...]:
        try:
            with jobs.scratch_copy(name, uploaded(contents)) as path:
                cells = {own["name"]: own["layers"] for own in explorer.list_layout(path)["cells"]}
        except explorer.ZthError as error:
            return {}, [], None, words(str(error))
        return cells, list(cells), next(iter(cells)), ""

    @app.callback(
        Output("gds-layers", "children"),
        Output("gds-layer", "value"),
        Input("gds-cell", "value"),
        State("gds-cells", "data"),
        prevent_initial_call=True,
    )
    def describe(cell: str | None, cells: dict[str, dict[str, int]]) -> tuple[str, Any]:
        layers = cells.get(cell or "", {})
        listed = ", ".join(f"{layer} ({count})" for layer, count in layers.items())
        only = next(iter(layers)) if len(layers) == 1 else no_update
        return f"Layers, with their shapes: {listed or 'none'}", only

    @app.callback(
        Output("gds-problem", "children"),
        Input("gds-import", "n_clicks"),
        *_FILE,
        *(State(f"gds-{name}", "value") for name in ("cell", "layer", "power")),
        State("design", "data"),
        running=[(Output("gds-import", "disabled"), True, False)],
        prevent_initial_call=True,
    )
    def run(
        _: int,
        contents: str | None,
        name: str,
        cell: str,
        layer: str,
        power: str,
        design: PanelState,
    ) -> str:
        if not contents or not layer:
            return "Upload a layout, and name its heated layer."
        try:
            study, changes = designs.study_of(design), {"power.total": power} if power else None
            with jobs.scratch_copy(name, uploaded(contents)) as path:
                found = explorer.import_layout(path, layer, cell, study=study, changes=changes)
            parts.tell(open=panel.opened(designs.from_study(found.study)), replaces=design)
        except explorer.ZthError as error:
            return words(str(error))
        return " ".join(map(words, found.notes))
