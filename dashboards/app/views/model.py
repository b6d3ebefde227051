"""The Macromodel view: build one, and lay it over the kernel at the controls' point."""

from collections.abc import Callable
from typing import Any

from dash import Dash, Input, Output, State, html, no_update
from dash.development.base_component import Component

import explorer
from dashboards.app import design as designs
from dashboards.app import parts, ranges
from dashboards.app.design import PanelState
from dashboards.app.jobs import Job, Jobs
from dashboards.charts.labels import label
from dashboards.charts.model_overlay import model_overlay
from dashboards.charts.root_grid import root_grid
from dashboards.reports.design import for_plotting
from dashboards.reports.model import model_headline

_BESIDE = ("analysis.", "power.", "probes.", "device.", "reliability.")  # these leave Z alone


def layout() -> list[Component]:
    """Return the view."""
    settings = [
        parts.field("model-tolerance", "Tolerance", "0.001"),
        parts.job_bar("model", "Build model"),
    ]
    summary = [
        html.Dl(id="model-facts", className="facts"),
        parts.button("model-save", "Download model"),
    ]
    return [
        html.Div([ranges.layout("model"), html.Div(settings)], className="setup"),
        html.Div(
            [*summary, html.Span(id="model-note", className="problem", role="alert")],
            className="row",
        ),
        html.Div(
            [
                parts.graph("model-self", "Build a model, or open one, to see its self terms."),
                parts.graph("model-mutual", "Its mutual terms will lie over the solver's here."),
                parts.graph(
                    "model-roots", "The designs that it was built from will be shown here."
                ),
            ],
            className="grid three",
        ),
    ]


def _prepare(design: PanelState, tolerance: str, *columns: Any) -> Callable[[Job], object]:
    axes = {f"sweep.{row.path}": [row.low, row.high] for row in ranges.read(*columns)}
    study = designs.study_of(design).with_values({"sweep": None}).with_values(axes)
    allowed = parts.number(tolerance, "The tolerance")
    return lambda job: explorer.build_macromodel(
        study,
        tolerance=allowed,
        progress=lambda roots, error: job.report(f"{roots} roots: error {error:.3%}"),
    )


def _differences(model: explorer.Macromodel, study: explorer.Study) -> list[str]:
    """List the values, other than its parameters, in which a model's study is not the design."""
    paths = [model.study.parameter(path).path for path in model.knots]
    own = {
        path.split("[")[0].removesuffix(".k") for path in (*paths, *model.study.followers(paths))
    }
    first, second = model.study.values, study.values
    return sorted(
        key
        for key in {*first, *second}
        if first.get(key) != second.get(key)
        and not key.startswith((*_BESIDE, *own))
        and not key.endswith(".power")
        and ".device." not in key
    )


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the view."""
    ranges.wire(app, "model")
    states = [State("design", "data"), State("model-tolerance", "value"), *ranges.states("model")]
    parts.wire_job(app, jobs, "model", states, _prepare)

    @app.callback(
        Output("model-rows", "children"), Input("model-opened", "data"), prevent_initial_call=True
    )
    def fill(design: PanelState) -> list[Component]:
        return ranges.fill("model", design, ranges.from_sweep(design, listed=False))

    @app.callback(
        Output("model-facts", "children"),
        Output("model-roots", "figure"),
        Output("model-save", "disabled"),
        Input("model-result", "data"),
    )
    def show(token: str | None) -> tuple[Any, ...]:
        if not (model := jobs.result(token)):
            return [], no_update, True
        return (
            parts.cards(model_headline(model)),
            root_grid(model, 0, 1 if len(model.knots) > 1 else None),
            False,
        )

    @app.callback(
        Output("model-self", "figure"),
        Output("model-mutual", "figure"),
        Output("model-note", "children"),
        Input("model-design", "data"),
        Input("model-result", "data"),
        prevent_initial_call=True,
    )
    def overlay(design: PanelState | None, token: str | None) -> tuple[Any, ...]:
        if not design or not (model := jobs.result(token)):
            return no_update, no_update, ""
        try:
            study = designs.study_of(design)
            if changed := _differences(model, study):
                names = ", ".join(map(label, changed[:4]))
                raise explorer.InputError(
                    f"The design has changed in {names}. Build the model again."
                )
            point = {path: study.value(path) for path in model.knots}
            network = model.network(
                {path: value for path, value in point.items() if value is not None}
            )
            solution = designs.solution_of(design)
            if solution.z_th is None:
                solution = explorer.solve_study(for_plotting(study))
        except explorer.ZthError as error:
            return no_update, no_update, str(error)
        mutual = (
            model_overlay(network, solution, True)
            if len(model.ports) > 1
            else parts.blank("One port has no mutual terms.")
        )
        return model_overlay(network, solution, False), mutual, ""

    parts.wire_download(
        app, jobs, "model-save", "model-result", "model.h5", explorer.save_macromodel
    )
