"""The Macromodel view: build one, and lay it over the kernel at the controls' point."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go
from dash import Dash, Input, Output, State, html, no_update
from dash.development.base_component import Component

import explorer
from dashboards.app import design as designs
from dashboards.app import parts, ranges
from dashboards.app.design import PanelState
from dashboards.app.jobs import Job, Jobs
from dashboards.app.live import with_default_grids
from dashboards.app.words import words
from dashboards.charts.labels import label
from dashboards.charts.model_overlay import model_overlay
from dashboards.charts.root_grid import root_grid
from dashboards.reports.model import model_headline

# These leave Z alone.
_BESIDE = ("name", "analysis.", "power.", "probes.", "device.", "reliability.")
_POWERS = (".power", ".total", ".per_width", ".max_temperature")
_EVENED = "A parameter gives all entries of a list one value, so both are shown at their mean."


def layout() -> list[Component]:
    """Return the view."""
    settings = [
        parts.field("model-tolerance", "Tolerance", "0.001"),
        parts.job_bar("model", "Build model"),
        parts.stale_note("model", (f"model-{own}" for own in ("facts", "self", "mutual", "roots"))),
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


def _evened(study: explorer.Study, paths: Iterable[str]) -> explorer.Study:
    """Replace each list among some paths by its mean, since a parameter sets its entries alike."""
    lists = {path: own for path in paths if isinstance(own := study.value(path), tuple)}
    means = {
        path: explorer.with_unit(np.mean(own), study.parameter(path).unit, 12)
        for path, own in lists.items()
    }
    return study.with_values(means) if means else study


def _prepare(design: PanelState, tolerance: str, *columns: Any) -> Callable[[Job], object]:
    rows = ranges.read(*columns)
    study = _evened(designs.study_of(design), (row.path for row in rows))
    axes = {f"sweep.{row.path}": [row.low, row.high] for row in rows}
    study = study.with_values({"sweep": None}).with_values(axes)
    allowed = parts.number(tolerance, "The tolerance")
    return lambda job: explorer.build_macromodel(
        study,
        tolerance=allowed,
        progress=lambda roots, error: job.report(f"{roots} roots: error {error:.3%}"),
    )


def _check(model: explorer.Macromodel, design: PanelState) -> None:
    """Refuse a design that differs from a model's in more than its parameters."""
    changed = [
        key
        for key in designs.differences(model.study, designs.study_of(design), list(model.knots))
        if not key.startswith(_BESIDE) and not key.endswith(_POWERS) and ".device." not in key
    ]
    if changed:
        names = ", ".join(map(label, changed[:4]))
        raise explorer.InputError(f"The design has changed in {names}. Build the model again.")


def _overlay(model: explorer.Macromodel, design: PanelState) -> tuple[go.Figure, go.Figure, str]:
    """Draw the model's self and mutual terms over the solver's, and return a note on them."""
    study = _evened(shown := with_default_grids(design), model.knots)
    point = {path: value for path in model.knots if (value := study.value(path)) is not None}
    network, solution = model.network(point), explorer.solve_study(study, step=False)
    mutual = parts.blank("One port has no mutual terms.")
    if len(model.ports) > 1:
        mutual = model_overlay(network, solution, True)
    return model_overlay(network, solution, False), mutual, _EVENED * (study is not shown)


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the view."""
    ranges.wire(app, "model")
    states = [State("model-tolerance", "value"), *ranges.states("model")]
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
        parts.wire_origin(app, "model"),
        Output("model-self", "figure"),
        Output("model-mutual", "figure"),
        Output("model-note", "children"),
        Input("model-design", "data"),
        Input("model-result", "data"),
        prevent_initial_call=True,
    )
    def overlay(design: PanelState | None, token: str | None) -> tuple[Any, ...]:
        if not design or not (model := jobs.result(token)):
            return None, no_update, no_update, ""
        origin: Any = {}
        try:
            _check(model, design)
            origin = design
            return origin, *_overlay(model, design)
        except explorer.ZthError as error:
            return origin, *[parts.blank("No comparison.")] * 2, words(str(error))

    def save(model: explorer.Macromodel, path: Path) -> None:
        explorer.save_macromodel(model, path)  # named only now, since that imports its module

    parts.wire_download(app, jobs, "model-save", "model-result", "model.h5", save, _check)
