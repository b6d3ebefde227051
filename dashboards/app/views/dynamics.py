"""The Dynamics view: responses to frequencies and to pulses."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
from dash import Dash, Input, Output, html, no_update, set_props
from dash.development.base_component import Component

import explorer
from dashboards.app import design as designs
from dashboards.app import parts
from dashboards.app.design import PanelState
from dashboards.app.jobs import Jobs
from dashboards.charts import style
from dashboards.charts.coupling_matrix import coupling_matrix
from dashboards.charts.port_curves import port_curves
from dashboards.reports.design import frequency_charts

_CHARTS = {
    "bode": "The Bode plot",
    "nyquist": "The Nyquist plot",
    "coupling": "The coupling between ports",
    "pulse": "One period of pulses",
}


def layout() -> list[Component]:
    """Return the view."""
    row = [
        parts.field("pulse-period", "Pulse period", "10 us", debounce=True),
        parts.field("pulse-duty", "Pulse duty", "0.2", debounce=True),
        html.Span(id="pulse-problem", className="problem", role="alert"),
    ]
    charts = [parts.graph(name, f"{what} is being solved.") for name, what in _CHARTS.items()]
    return [html.Div(row, className="row"), html.Div(charts, className="grid")]


def _pulse_chart(design: PanelState, period: str, duty: str) -> Any:
    own = "power.pulse.period" in designs.base_study(design["text"]).values
    timing = {} if own else {"power.pulse.period": period or "", "power.pulse.duty": duty or ""}
    for name in ("pulse-period", "pulse-duty"):
        set_props(name, {"disabled": own})
    try:
        live = designs.live_study(design["text"], not own)
        solution = live.view(designs.values_of(design) | timing, maps=False).solution
    except explorer.ZthError as error:
        set_props("pulse-problem", {"children": str(error)})
        return parts.blank("No result.")
    set_props("pulse-problem", {"children": " ".join(solution.notes)})
    whose = "the study's pulses" if own else "pulses"
    title = f"One settled period of {whose}: peak rise {solution.pulse_peak_rise:z.2f} K"
    times = style.scaled("Time", np.asarray(solution.pulse_times), "s")
    return port_curves(
        title, *times, solution.ports, np.asarray(solution.pulse_curve), ("Rise", "K")
    )


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the view."""

    @app.callback(
        *(Output(name, "figure") for name in list(_CHARTS)[:3]),
        Input("dynamics-design", "data"),
        running=parts.busy("dynamics-view"),
        prevent_initial_call=True,
    )
    def dynamics(design: PanelState) -> tuple[go.Figure, ...]:
        solution = designs.solution_of(design)
        if not solution.ports[1:]:
            return *frequency_charts(solution), parts.blank("One port has no coupling.")
        return *frequency_charts(solution), coupling_matrix(solution)

    @app.callback(
        Output("pulse", "figure"),
        Input("dynamics-design", "data"),
        Input("pulse-period", "value"),
        Input("pulse-duty", "value"),
        running=[(Output("pulse", "className"), "chart stale", "chart")],
        prevent_initial_call=True,
    )
    def pulse(design: PanelState | None, period: str, duty: str) -> Any:
        return _pulse_chart(design, period, duty) if design else no_update
