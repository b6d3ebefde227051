"""Put the app together."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dash import Dash, Input, Output, State, dcc, html
from dash.development.base_component import Component

import explorer
from dashboards.app import exchange, importing, panel, parts, routes
from dashboards.app.design import PanelState
from dashboards.app.jobs import UPLOAD_BYTES, Jobs
from dashboards.app.views import design as design_view
from dashboards.app.views import dynamics, export, heating, measured, model, optimise, solid, sweep
from dashboards.app.words import words

if TYPE_CHECKING:
    from dashboards.reports.render import Subject

_VIEWS = {
    "design": ("Design", design_view),
    "solid": ("3-D", solid),
    "dynamics": ("Dynamics", dynamics),
    "heating": ("Self-heating", heating),
    "sweep": ("Sweep", sweep),
    "model": ("Macromodel", model),
    "optimise": ("Optimise", optimise),
    "measured": ("Measured", measured),
    "export": ("Export", export),
}
# While a view is in front, its "-design" store follows every edit, and "-opened" each new file.
_STORES = (
    "design",
    "choices",
    "message",
    *(f"{v}-{s}" for v in _VIEWS for s in ("design", "opened")),
)
_BANNERS = ("outage", "refused", "notice")
_RESULTS = (
    "heating",
    "sweep",
    "model",
    "optimise",
    "front",
    "rank",
    "measured",
    "calibrate",
    "netlist",
)


def _layout(view: str, results: dict[str, str]) -> Component:
    tabs = parts.options({name: label for name, (label, _) in _VIEWS.items()})
    header = [
        html.H1("zth"),
        dcc.RadioItems(tabs, view, id="view", inline=True),
        *exchange.layout(),
    ]
    sections = [
        html.Section(module.layout(), id=f"{name}-view", hidden=name != view)
        for name, (_, module) in _VIEWS.items()
    ]
    limit: dict[str, Any] = {"data-upload-bytes": UPLOAD_BYTES}
    return html.Div(
        [
            html.Header(header),
            html.Div(
                [
                    html.Aside([*panel.layout(), importing.layout()]),
                    html.Main(sections),
                ],
                className="body",
            ),
            # At the foot, where their coming moves no button from under the pointer.
            *(html.Div(id=name, className="banner", role="alert") for name in _BANNERS),
            *(dcc.Store(id=name) for name in _STORES),
            *(dcc.Store(id=f"{job}-result", data=results.get(job)) for job in _RESULTS),
        ],
        className="app",
        **limit,
    )


def _on_error(error: Exception) -> None:
    """Show a user's mistake on the page. Anything else is a fault, and is raised."""
    if not isinstance(error, explorer.ZthError):
        raise error
    parts.tell(notice=words(str(error)))


def create_app(subject: Subject, jobs: Jobs) -> tuple[Dash, PanelState]:
    """Return the app, and the design that a new tab opens with."""
    first, view = exchange.design_of(subject), exchange.view_of(subject)
    app = Dash(
        __name__,
        title="zth-explorer",
        update_title="Solving...",
        suppress_callback_exceptions=True,
        on_error=_on_error,
        eager_loading=True,  # assets/live.js draws with Plotly itself
    )
    app.layout = _layout(view, {} if view == "design" else {view: jobs.keep(subject)})

    routes.wire(app.server, jobs, first)
    app.clientside_callback(
        "(view, tabs) => zth.views.turn(view, tabs)",
        *(Output(f"{name}-view", "hidden") for name in _VIEWS),
        Input("view", "value"),
        State("view", "options"),
    )
    app.clientside_callback(
        "(part) => (part && zth.design.change({ add: part }), null)",
        Output("add", "value"),
        Input("add", "value"),
        prevent_initial_call=True,
    )
    parts.script(app, "zth.design.receive(value)", Input("message", "data"))
    parts.script(app, "zth.live.rescale(value)", Input("scale", "value"))
    for module in (*(module for _, module in list(_VIEWS.values())[1:]), exchange, importing):
        module.wire(app, jobs)
    return app, first
