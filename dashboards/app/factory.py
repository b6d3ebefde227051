"""Put the app together."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dash import ClientsideFunction, Dash, Input, Output, State, dcc, html, no_update, set_props
from dash.development.base_component import Component

import explorer
from dashboards.app import design as designs
from dashboards.app import exchange, panel, parts, ranges
from dashboards.app.design import PanelState
from dashboards.app.jobs import Jobs
from dashboards.app.views import design as design_view
from dashboards.app.views import measured as measured_view
from dashboards.app.views import model as model_view
from dashboards.app.views import optimise as optimise_view
from dashboards.app.views import sweep as sweep_view

if TYPE_CHECKING:
    from dashboards.reports.render import Subject

_VIEWS = {
    "design": ("Design", design_view.design_layout),
    "dynamics": ("Dynamics", design_view.dynamics_layout),
    "sweep": ("Sweep", sweep_view.layout),
    "model": ("Macromodel", model_view.layout),
    "optimise": ("Optimise", optimise_view.layout),
    "measured": ("Measured", measured_view.layout),
}
_STORES = (
    "opened",
    "wanted",
    "design",
    "link",
    "marked",
    "dynamics-design",
    "model-design",
    "filled",
)


def _layout(view: str, results: dict[str, str]) -> Component:
    tabs = [{"value": name, "label": label} for name, (label, _) in _VIEWS.items()]
    header = [
        html.H1("zth"),
        dcc.RadioItems(tabs, view, id="view", inline=True),
        *exchange.layout(),
    ]
    sections = [
        html.Section(build(), id=f"{name}-view", hidden=name != view)
        for name, (_, build) in _VIEWS.items()
    ]
    return html.Div(
        [
            html.Header(header),
            html.Div(id="notice", className="problem", role="alert"),
            html.Div(
                [html.Aside([html.H2(id="title"), html.Div(id="panel")]), html.Main(sections)],
                className="body",
            ),
            dcc.Location(id="url"),
            dcc.Store(id="pins", data=[]),
            *(dcc.Store(id=name) for name in _STORES),
            *(
                dcc.Store(id=f"{job}-result", data=results.get(job))
                for job in ("sweep", "model", "optimise", "rank", "measured")
            ),
        ],
        className="app",
    )


def _on_error(error: Exception) -> None:
    """Show a user's mistake on the page. Anything else is a fault, and is raised."""
    if not isinstance(error, explorer.ZthError):
        raise error
    parts.notify(str(error))


def create_app(subject: Subject, jobs: Jobs) -> tuple[Dash, PanelState]:
    """Return the app, and the design that a new tab opens with."""
    first, view = exchange.design_of(subject), exchange.VIEWS.get(type(subject), "design")
    app = Dash(
        __name__,
        title="zth-explorer",
        update_title="Solving...",
        suppress_callback_exceptions=True,
        on_error=_on_error,
    )
    app.layout = _layout(view, {} if view == "design" else {view: jobs.keep(subject)})

    @app.callback(Output("opened", "data"), Input("url", "hash"), State("link", "data"))
    def restore(fragment: str | None, own: str | None) -> Any:
        if fragment and fragment == own:
            return no_update
        try:
            design = designs.from_link(fragment) if fragment else first
            designs.study_of(design)
        except explorer.ZthError as error:
            parts.notify(str(error))
            return first
        return design

    @app.callback(Output("title", "children"), Input("opened", "data"), prevent_initial_call=True)
    def name(design: PanelState) -> list[Any]:
        study = designs.base_study(design["text"])
        return [study.name, *(html.Small(note, className="problem") for note in study.notes)]

    app.clientside_callback(
        ClientsideFunction("zth", "route"),
        *(Output(f"{name}-view", "hidden") for name in _VIEWS),
        Input("view", "value"),
    )
    app.clientside_callback(
        ClientsideFunction("zth", "follow"),
        Input("view", "value"),
        Input("link", "data"),
        State("design", "data"),
        prevent_initial_call=True,
    )

    @app.callback(Input("filled", "data"), prevent_initial_call=True)
    def fill(request: dict[str, Any]) -> None:
        view, design = request["view"], request["design"]
        if view == "optimise":
            rows = ranges.fill("vary", design, optimise_view.defaults(design), "Each")
            set_props("vary-rows", {"children": rows})
        else:
            rows = ranges.fill(
                view, design, ranges.from_sweep(design), "Points" if view == "sweep" else None
            )
            set_props(f"{view}-rows", {"children": rows})

    panel.wire(app)
    design_view.wire(app)
    for module in (sweep_view, model_view, optimise_view, measured_view, exchange):
        module.wire(app, jobs)
    return app, first
