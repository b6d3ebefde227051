"""Open a template or a file. The browser sends contents, and never names a path."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dash import Dash, Input, Output, State, dcc, html, no_update
from dash.development.base_component import Component

import explorer
from dashboards.app import building, panel, parts
from dashboards.app import design as designs
from dashboards.app.design import PanelState
from dashboards.app.jobs import UPLOAD_BYTES, Jobs, uploaded

if TYPE_CHECKING:
    from dashboards.reports.render import Subject


def view_of(subject: Subject) -> str:
    """Return the view that shows a file. Naming a class imports its module, so a study is first."""
    if isinstance(subject, explorer.Study):
        return "design"
    views = {explorer.Sweep: "sweep", explorer.Macromodel: "model", explorer.Fit: "measured"}
    return views.get(type(subject), "design")


def layout() -> list[Component]:
    """Return the header's controls."""
    examples = dcc.Dropdown(
        building.starting_points(),
        id="example",
        placeholder="Start from a template",
        searchable=False,
        maxHeight=600,
    )
    title = f"A study, sweep or macromodel of up to {UPLOAD_BYTES >> 20} MiB"
    scales = parts.options({"celsius": "°C", "rise": "Rise"})
    return [
        dcc.RadioItems(scales, "celsius", id="scale", inline=True),
        html.Label([html.Span("Template", className="unseen"), examples], className="examples"),
        dcc.Upload(html.Button("Open file", title=title), id="upload"),
        dcc.Download(id="download"),
    ]


def design_of(subject: Subject) -> PanelState:
    """Return the design to show beside a study, a sweep or a macromodel."""
    if isinstance(subject, explorer.Study):
        return designs.from_study(subject)
    if isinstance(subject, explorer.CurveModel):
        raise explorer.InputError("A model of curves has no design to show. Use zth report.")
    if isinstance(subject, explorer.Fit):  # it has no design of its own
        return designs.from_study(building.starting_point())
    designs.refuse_mesh(subject.study)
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


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the header."""

    @app.callback(Output("example", "value"), Input("example", "value"), prevent_initial_call=True)
    def example(name: str | None) -> None:
        if name in building.starting_points():
            parts.tell(open=panel.opened(designs.from_study(building.starting_point(str(name)))))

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
            subject = explorer.open_file(job.path, trusted=False)
            if isinstance(subject, explorer.Optimum):
                subject = subject.after
            design, view = design_of(subject), view_of(subject)
        except explorer.ZthError as error:
            job.error = str(error).replace(str(job.path), str(name))
            parts.tell(notice=job.error if name in job.error else f"{name}: {job.error}")
            return None
        job.result = subject
        message = {} if view == "measured" else {"open": panel.opened(design)}
        parts.tell(view=view, token=None if view == "design" else token, **message)
        return None
