"""The Measured view: upload a curve, see its fit and its structure, and calibrate against it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from dash import Dash, Input, Output, State, dcc, html, no_update
from dash.development.base_component import Component

import explorer
from dashboards.app import parts
from dashboards.app.jobs import Jobs, file_name, uploaded
from dashboards.app.views import calibration
from dashboards.app.words import CURVE_FIELDS, words
from dashboards.reports.curve import fit_charts

_CHARTS = {
    "fit": "it with its fitted network",
    "residual": "what the fit leaves",
    "spectrum": "its time constants",
    "cumulative": "its cumulative structure function",
    "differential": "its differential structure function",
}
_HINTS = [f"Upload a curve to see {what}." for what in _CHARTS.values()]
_COMPANIONS = (".pwr", ".tco")
_MOST_FILES = 64  # one for each heated port; they are fitted while the page waits


def layout() -> list[Component]:
    """Return the view."""
    title = "A table, a simulator's output, Touchstone, or a T3Ster record with its .pwr and .tco"
    fields = [
        parts.field(f"curve-{name}", label, debounce=True) for name, label in CURVE_FIELDS.items()
    ]
    upload = dcc.Upload(
        html.Button("Upload a curve", title=title), id="curve-upload", multiple=True
    )
    charts = [
        parts.graph(f"curve-{name}", hint) for name, hint in zip(_CHARTS, _HINTS, strict=True)
    ]
    return [
        html.Div([upload, *fields], className="row narrow low"),
        html.Div(id="curve-problem", className="problem", role="alert"),
        html.Div(
            [
                html.Dl(id="curve-facts", className="facts"),
                parts.button("curve-save", "Save netlist"),
            ],
            className="row",
        ),
        calibration.controls(),
        html.Div([*charts[:2], *calibration.cells(), *charts[2:]], className="grid long"),
    ]


def _fitted(folder: Path, files: dict[str, str], options: dict[str, Any]) -> explorer.Fit:
    """Fit uploaded files, of whose names only the last part is used."""
    if len(files) > _MOST_FILES:
        raise explorer.InputError(f"Upload at most {_MOST_FILES} files.")
    paths = []
    for name, contents in sorted(files.items()):
        paths.append(folder / file_name(name))
        paths[-1].write_bytes(uploaded(contents))
    curves = [path for path in paths if path.suffix.lower() not in _COMPANIONS]
    sensors = [path for path in paths if path.suffix.lower() == ".tco"]
    if not curves:
        raise explorer.InputError("Upload the record itself together with its .pwr and .tco.")
    if len(sensors) == 1:
        options.setdefault("calibration", sensors[0])
    terms = options.pop("terms", None)
    if terms and not (terms.isascii() and terms.isdigit() and len(terms) < 9):
        raise explorer.InputError("Terms must be a whole number.")
    return explorer.fit_curve(
        explorer.read_curve(curves, **options, any_power=True), int(terms) if terms else None
    )


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the view."""
    calibration.wire(app, jobs)

    @app.callback(
        Output("measured-result", "data"),
        Output("curve-problem", "children"),
        Input("curve-upload", "contents"),
        State("curve-upload", "filename"),
        *(Input(f"curve-{name}", "value") for name in CURVE_FIELDS),
        prevent_initial_call=True,
    )
    def fit(contents: list[str] | None, names: list[str], *typed: str | None) -> tuple[Any, str]:
        if not contents:
            return no_update, ""
        options = {
            k: v.strip() for k, v in zip(CURVE_FIELDS, typed, strict=True) if v and v.strip()
        }
        try:
            with jobs.scratch("curve") as path:
                result = _fitted(path.parent, dict(zip(names, contents, strict=True)), options)
        except explorer.ZthError as error:
            return None, words(str(error))
        token, job = jobs.reserve()
        job.result = result
        return token, " ".join(map(words, result.notes))

    @app.callback(
        Output("curve-facts", "children"),
        Output("curve-save", "disabled"),
        *(Output(f"curve-{name}", "figure") for name in _CHARTS),
        Input("measured-result", "data"),
    )
    def show(token: str | None) -> tuple[Any, ...]:
        if not (result := jobs.result(token)):
            return [], True, *map(parts.blank, _HINTS)
        return parts.cards(result.headline()), False, *fit_charts(result)

    def save(result: explorer.Fit, path: Path) -> None:
        explorer.export_network(result, path)  # named only now, since that imports its module

    parts.wire_download(app, jobs, "curve-save", "measured-result", "fit.lib", save)
