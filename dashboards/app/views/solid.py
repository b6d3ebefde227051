"""The 3-D view: the device cut open, at steady state or at a time."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from dash import Dash, Input, Output, dcc, html
from dash.development.base_component import Component
from dash.exceptions import PreventUpdate

import explorer
from dashboards.app import design as designs
from dashboards.app import parts
from dashboards.app.design import PanelState
from dashboards.app.jobs import Jobs
from dashboards.app.words import words
from dashboards.charts import style
from dashboards.charts.cross_section import cross_section
from dashboards.charts.solid import depths_of, solid_view
from dashboards.charts.temperature_map import temperature_map
from dashboards.reports.design import PULSE, amount

_CHARTS = {
    "solid": "The device in three dimensions",
    "solid-cut": "The temperature on the cut",
    "solid-map": "The temperature from above",
}
_REACHES = {"near": "Around the fingers", "whole": "The whole device"}


def layout() -> list[Component]:
    """Return the view."""
    slider = dcc.Slider(0, 100, 1, value=50, marks=None, allow_direct_input=False, id="solid-at")
    named: dict[str, Any] = {"data-label": "Cut"}
    row = [
        parts.choice("solid-reach", "Show", parts.options(_REACHES), "near"),
        html.Div([html.Span("Cut along y"), slider], className="labelled", **named),
        parts.field("solid-time", "Time after switching on", hint="steady", debounce=True),
        html.Dl(id="solid-facts", className="facts"),
        parts.stale_note("solid", ["solid-facts", *_CHARTS]),
    ]
    charts = [parts.graph(name, f"{what} is being solved.") for name, what in _CHARTS.items()]
    return [
        html.Div(row, className="row"),
        html.Div(id="solid-problem", className="problem", role="alert"),
        html.Div(charts, className="grid lead"),
    ]


@lru_cache(maxsize=4)
def _solved(study: explorer.Study, time: str, whole: bool) -> explorer.Field:
    depths = depths_of(explorer.draw(study))
    return explorer.temperature_field(study, depth=depths, time=time or None, to_edges=whole)


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the view."""

    @app.callback(
        parts.wire_origin(app, "solid"),
        Output("solid-problem", "children"),
        Output("solid-facts", "children"),
        *(Output(name, "figure") for name in _CHARTS),
        Input("solid-design", "data"),
        Input("solid-reach", "value"),
        Input("solid-at", "value"),
        Input("solid-time", "value"),
        Input("scale", "value"),
        running=parts.busy("solid-view"),
        prevent_initial_call=True,
    )
    def show(
        design: PanelState | None, reach: str, at: int, time: str | None, scale: str
    ) -> tuple[Any, ...]:
        if not design:
            raise PreventUpdate
        try:
            study = designs.study_of(design)
            field = _solved(study, (time or "").strip(), reach == "whole")
        except explorer.ZthError as error:
            return design, words(str(error)), [], *[parts.blank("No result.")] * len(_CHARTS)
        drawing = explorer.draw(study)
        level, row, _ = np.unravel_index(np.nan_to_num(field.rise).argmax(), field.rise.shape)
        # The slider's middle cuts through the hottest point.
        cut = min(round(np.interp(at, [0, 50, 100], [0, row, len(field.y)])), len(field.y) - 2)
        hottest = style.hottest(field)
        top = replace(field, depth=field.depth[level : level + 1], rise=field.rise[level, None])
        section = replace(field, y=field.y[cut : cut + 1], rise=field.rise[:, cut : cut + 1])
        above = temperature_map(drawing, top)
        above.add_hline(field.y[cut] * style.MICRON, line={"color": "white", "dash": "dot"})
        state = "steady" if field.time is None else f"after {amount(field.time, 's')}"
        facts = {
            "State": state,
            "Grid's peak rise": f"{hottest:z.2f} K",
            "Error of the rises": field.summary()["Error of the rises"],
        }
        held = ["The power is held on here, not pulsed."] * (PULSE in study.values)
        charts = solid_view(drawing, field, cut), cross_section(drawing, section, hottest), above
        notes = " ".join([*held, *map(words, field.notes)])
        return design, notes, parts.cards(facts), *(parts.on_scale(c, scale, study) for c in charts)
