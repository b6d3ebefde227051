"""Files in and out. The browser sends and receives contents, and never names a path."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from dash import Dash, Input, Output, State, ctx, dcc, html, no_update, set_props
from dash.development.base_component import Component

import explorer
from dashboards.app import design as designs
from dashboards.app import parts
from dashboards.app.design import PanelState
from dashboards.app.jobs import UPLOAD_BYTES, Jobs, uploaded
from dashboards.charts import style
from dashboards.reports.render import render

if TYPE_CHECKING:
    from dashboards.reports.render import Subject

_DOWNLOADS = {
    "study": "study.toml",
    "netlist": "zth.lib",
    "CSV": "zth.csv",
    "report": "report.html",
}
VIEWS = {explorer.Sweep: "sweep", explorer.Macromodel: "model", explorer.Fit: "measured"}


def layout() -> list[Component]:
    """Return the header's controls."""
    examples = dcc.Dropdown(
        list(explorer.examples()), id="example", placeholder="Open an example", searchable=False
    )
    title = f"A study, sweep or macromodel of up to {UPLOAD_BYTES >> 20} MiB"
    return [
        html.Label([html.Span("Example", className="unseen"), examples], className="examples"),
        dcc.Upload(html.Button("Open file", title=title), id="upload"),
        html.Span("Download:"),
        *(parts.button(f"save-{kind}", kind[0].upper() + kind[1:]) for kind in _DOWNLOADS),
        dcc.Download(id="download"),
    ]


def design_of(subject: Subject) -> PanelState:
    """Return the design to show beside a study, a sweep or a macromodel."""
    if isinstance(subject, explorer.CurveModel):
        raise explorer.InputError("A model of curves has no design to show. Use zth report.")
    if isinstance(subject, explorer.Fit):  # it has no design of its own
        subject = explorer.parse_study(explorer.examples()["gan-on-sic"])
    if isinstance(subject, explorer.Study):
        return designs.from_study(subject)
    try:
        if isinstance(subject, explorer.Macromodel):
            subject.point()
        return designs.from_study(subject.study)
    except explorer.InputError:  # the study's own values lie outside what was computed
        if isinstance(subject, explorer.Macromodel):
            return designs.from_study(
                subject.at({a.name: a.label(0, 15) for a in subject.study.axes}).study
            )
        return designs.from_study(subject.design(subject.first_valid(), keep_sweep=True))


def _write(kind: str, study: explorer.Study, path: Path) -> None:
    if kind in ("netlist", "CSV"):
        many = kind == "netlist" and study.port_count > style.MANY_PORTS
        explorer.export_network(study, path, topology="sparse" if many else None)
    else:
        path.write_text(study.text if kind == "study" else render(study), "utf-8")


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the header."""
    buttons = [f"save-{kind}" for kind in _DOWNLOADS]

    @app.callback(
        Output("download", "data"),
        *(Input(name, "n_clicks") for name in buttons),
        State("design", "data"),
        running=[(Output(name, "disabled"), True, False) for name in buttons],
        prevent_initial_call=True,
    )
    def download(*values: Any) -> Any:
        kind = str(ctx.triggered_id).removeprefix("save-")
        with jobs.scratch(_DOWNLOADS[kind]) as path:
            _write(kind, designs.study_of(values[-1]), path)
            return parts.download(path)

    @app.callback(Output("example", "value"), Input("example", "value"), prevent_initial_call=True)
    def example(name: str | None) -> None:
        if name in explorer.examples():
            parts.open_design(
                designs.from_study(explorer.parse_study(explorer.examples()[name])), "design"
            )

    @app.callback(
        Output("upload", "contents"),
        Input("upload", "contents"),
        State("upload", "filename"),
        prevent_initial_call=True,
    )
    def upload(contents: str | None, name: str) -> Any:
        if not contents:
            return no_update
        token, job = jobs.reserve()
        try:
            job.path.write_bytes(uploaded(contents))
            subject = explorer.open_file(job.path)
            if isinstance(subject, explorer.Optimum):
                subject = subject.after
            design, view = design_of(subject), VIEWS.get(type(subject), "design")
        except explorer.ZthError as error:
            job.error = str(error).replace(str(job.path), str(name))
            parts.notify(job.error)
            return None
        job.result = subject
        if isinstance(subject, explorer.Fit):
            set_props("view", {"value": view})
        else:
            parts.open_design(design, view)
        if view != "design":
            set_props(f"{view}-result", {"data": token})
        return None
