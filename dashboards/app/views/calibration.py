"""Within the Measured view: fit the panel's design to the uploaded curve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dash import Dash, Input, Output, State, dcc, html
from dash.development.base_component import Component

import explorer
from dashboards.app import design as designs
from dashboards.app import parts
from dashboards.app.design import PanelState
from dashboards.app.jobs import Job, Jobs
from dashboards.app.words import words
from dashboards.charts.labels import label
from dashboards.reports.curve import calibration_charts

_WHOLE = "device"
_HINTS = (
    "Calibrate to see the design beside the curve.",
    "Calibrate to see the fitted values and their intervals.",
)
_LISTS = "values", "port"
_FIRST_INTERFACE = "10 m2K/GW"  # the fit is of logarithms, so it cannot start from zero


def controls() -> Component:
    """Return the row that sets a calibration up."""
    values = dcc.Dropdown([], [], id="calibrate-values", multi=True, placeholder="Choose some")
    row = [
        html.Div(parts.labelled("Values to fit to the curve", values), className="grow"),
        parts.choice("calibrate-port", "The curve is of", [_WHOLE], _WHOLE),
        parts.job_bar("calibrate", "Calibrate"),
        html.Button("Apply to the design", id="calibrate-apply", disabled=True),
        parts.stale_note("calibrate", ["calibrate-curve", "calibrate-table"], "Calibrate again."),
    ]
    return html.Div(row, className="row short low")


def cells() -> list[Component]:
    """Return the chart and the table of the result."""
    table = html.Div(_HINTS[1], id="calibrate-table", className="chart text")
    return [parts.graph("calibrate-curve", _HINTS[0]), table]


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the controls and the result."""

    def prepare(
        design: PanelState, token: str | None, paths: list[str], port: str
    ) -> Callable[[Job], object]:
        if not (fit := jobs.result(token)):
            raise explorer.InputError("Upload a curve first.")
        if not paths:
            raise explorer.InputError("Choose at least one value to fit.")
        study, ports = designs.study_of(design), None if port == _WHOLE else [port]
        zeros = [path for path in paths if path.endswith(".interface") and not study.value(path)]
        study = study.with_values(dict.fromkeys(zeros, _FIRST_INTERFACE), keep_sweep=True)

        def work(job: Job) -> tuple[explorer.Calibration, str | None]:
            job.report("Fitting...")
            result = explorer.calibrate(study, [fit.curve], paths, ports=ports)
            job.report("")
            return result, token

        return work

    states = [State("measured-result", "data")]
    states += [State("calibrate-values", "value"), State("calibrate-port", "value")]
    parts.wire_job(app, jobs, "calibrate", states, prepare)

    app.clientside_callback(
        "(_, chosen, port) => zth.views.fittable(chosen, port)",
        *(Output(f"calibrate-{name}", key) for name in _LISTS for key in ("options", "value")),
        Input("choices", "data"),
        *(State(f"calibrate-{name}", "value") for name in _LISTS),
        prevent_initial_call=True,
    )
    tokens = ("calibrate-result", "data"), ("measured-result", "data")

    def current(token: str | None, curve: str | None) -> explorer.Calibration | None:
        """Return the calibration, unless another curve has replaced its own."""
        result, fitted_to = jobs.result(token) or (None, None)
        return result if fitted_to == curve else None

    @app.callback(
        Output("calibrate-curve", "figure"),
        Output("calibrate-table", "children"),
        Output("calibrate-apply", "disabled"),
        *(Input(*store) for store in tokens),
        prevent_initial_call=True,
    )
    def show(token: str | None, curve: str | None) -> tuple[Any, ...]:
        if not (result := current(token, curve)):
            return parts.blank(_HINTS[0]), _HINTS[1], True
        columns = result.table()
        table = parts.table({"Value": [*map(label, columns.pop("Path"))]} | columns)
        notes = [html.P(words(note), className="problem") for note in result.notes]
        chart = calibration_charts(result)[0]
        chart.update_layout(title_text=f"The design and the curve: rms misfit {result.error:.2%}")
        return chart, [table, *notes], False

    @app.callback(
        Input("calibrate-apply", "n_clicks"),
        *(State(*store) for store in tokens),
        prevent_initial_call=True,
    )
    def apply(_: int, token: str | None, curve: str | None) -> None:
        if result := current(token, curve):
            parts.patch(result.study, dict(zip(result.paths, result.values, strict=True)))
