"""The Dynamics view: responses to frequencies and to pulses."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
from dash import Dash, Input, Output, html
from dash.development.base_component import Component
from dash.exceptions import PreventUpdate

import explorer
from dashboards.app import parts
from dashboards.app.design import PanelState
from dashboards.app.jobs import Jobs
from dashboards.app.live import with_default_grids
from dashboards.app.words import words
from dashboards.charts import style
from dashboards.charts.coupling_matrix import coupling_matrix
from dashboards.charts.port_curves import port_curves
from dashboards.reports.design import PULSE, amount, frequency_charts, live

_CHARTS = {
    "bode": "The Bode plot",
    "nyquist": "The Nyquist plot",
    "coupling": "The coupling between ports",
    "pulse": "One period of pulses",
}


def layout() -> list[Component]:
    """Return the view."""
    fields = [
        parts.field("pulse-period", "Pulse period", "10 us", debounce=True),
        parts.field("pulse-duty", "Pulse duty", "0.2", debounce=True),
    ]
    row = [
        html.Div(fields, id="pulse-timing", className="row"),
        html.Span(id="pulse-problem", className="problem", role="alert"),
        parts.stale_note("dynamics", list(_CHARTS)[:3]),
        parts.stale_note("pulse", ["pulse"]),
    ]
    charts = [parts.graph(name, f"{what} is being solved.") for name, what in _CHARTS.items()]
    return [html.Div(row, className="row"), html.Div(charts, className="grid")]


def _pulse_chart(study: explorer.Study) -> tuple[go.Figure, str]:
    """Draw one period of a study's pulses, and return its warnings."""
    solution = live(study).view(maps=False).solution
    timing = f"{amount(study.values[PULSE], 's')} at a duty of {study.value('power.pulse.duty'):g}"
    title = f"One settled period, {timing}: peak rise {solution.pulse_peak_rise:z.2f} K"
    times = style.scaled("Time", np.asarray(solution.pulse_times), "s")
    rises = np.asarray(solution.pulse_curve)
    return port_curves(title, *times, solution.ports, rises, ("Rise", "K")), " ".join(
        solution.notes
    )


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the view."""

    @app.callback(
        parts.wire_origin(app, "dynamics"),
        *(Output(name, "figure") for name in list(_CHARTS)[:3]),
        Input("dynamics-design", "data"),
        prevent_initial_call=True,
    )
    def dynamics(design: PanelState) -> tuple[Any, ...]:
        try:
            solution = live(with_default_grids(design)).view(maps=False).solution
        except explorer.ZthError as error:
            return design, *[parts.blank(words(str(error)))] * 3
        if not solution.ports[1:]:
            return design, *frequency_charts(solution), parts.blank("One port has no coupling.")
        return design, *frequency_charts(solution), coupling_matrix(solution)

    @app.callback(
        parts.wire_origin(app, "pulse"),
        Output("pulse-timing", "hidden"),
        Output("pulse", "figure"),
        Output("pulse-problem", "children"),
        Input("dynamics-design", "data"),
        Input("pulse-period", "value"),
        Input("pulse-duty", "value"),
        Input("scale", "value"),
        running=[(Output("pulse", "className"), "chart stale", "chart")],
        prevent_initial_call=True,
    )
    def pulse(design: PanelState | None, period: str, duty: str, scale: str) -> tuple[Any, ...]:
        if not design:
            raise PreventUpdate
        study = with_default_grids(design)
        pulsed = PULSE in study.values  # then the panel has the fields
        timing = {} if pulsed else {"power.pulse": {"period": period or "", "duty": duty or ""}}
        try:
            chart, notes = _pulse_chart(study.with_values(timing))
        except explorer.ZthError as error:
            chart, notes = parts.blank("No result."), str(error)
        return design, pulsed, parts.on_scale(chart, scale, study), words(notes)
