"""The Sweep view: run or open a sweep, look through it, and click into a design."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import plotly.graph_objects as go
from dash import ALL, Dash, Input, Output, State, ctx, dcc, html, no_update
from dash.development.base_component import Component
from jaxtyping import Int

import explorer
from dashboards.app import design as designs
from dashboards.app import parts, ranges
from dashboards.app.design import PanelState
from dashboards.app.jobs import Job, Jobs
from dashboards.app.words import words
from dashboards.charts.labels import label
from dashboards.charts.parallel import brushed, parallel_coordinates
from dashboards.charts.sweep_line import sweep_line
from dashboards.charts.sweep_map import sweep_map
from dashboards.charts.sweep_scatter import sweep_scatter
from dashboards.charts.sweep_slices import ambient_of, index_at, metrics_of, sample_designs
from dashboards.charts.trade_off import lowest_front, trade_off

MOST_DESIGNS = 100_000  # larger sweeps are for zth sweep, which can resume
_MOST_NUMBERS = 2**27  # designs times ports: 1 GiB for each result that has a value per port
_BESIDE = ("name", "analysis.times", "analysis.frequencies", "device.")  # no metric uses them
_QUICK = 3.0  # s, by the estimate: a sweep that starts by itself when the view opens


def layout() -> list[Component]:
    """Return the view."""
    hint = "Run a sweep, or open a sweep file, to see a map of the peak rise."
    marked = (f"sweep-{name}" for name in ("map", "front", "parallel"))
    actions = [
        parts.job_bar("sweep", "Run sweep"),
        parts.stale_note("sweep", marked, "Run it again."),
    ]
    return [
        html.Div([ranges.layout("sweep"), html.Div(actions)], className="setup"),
        html.Div(id="sweep-controls", className="row"),
        html.Div(
            [
                parts.graph("sweep-map", hint),
                parts.graph("sweep-front", "The best designs for each span will be shown here."),
                parts.graph("sweep-parallel", "Each design will be a line here, to filter by."),
            ],
            className="grid three",
        ),
        dcc.Store(id="sweep-brush", data={}),
    ]


def _axis(row: ranges.Row) -> object:
    """Write a row as an entry of [sweep]: a range, or the list in its first field."""
    if row.high.strip():
        scale = "log" if row.ticked else "linear"
        return {"from": row.low, "to": row.high, "points": row.points, "scale": scale}
    decimal = not row.path.endswith(ranges.LISTED)  # then 1,5 is one number, and is refused
    entries = re.split(r";|,(?!\d)|(?<!\d)," if decimal else "[;,]", row.low.strip(" []"))
    return [entry.strip() for entry in entries if entry.strip()]


def _swept(design: PanelState, rows: list[ranges.Row]) -> explorer.Study:
    study = designs.study_of(design).with_values({"sweep": None})
    axes = {f"sweep.{row.path}": _axis(row) for row in rows}
    study = study.with_values(axes)
    count = math.prod(len(axis.values) for axis in study.axes)
    most = dict(study.values) | {axis.name: max(axis.values) for axis in study.axes}
    keys = "rows", "columns", "count", "segments"
    counts = ([most[f"{table}.{key}"] for key in keys] for table in study.finger_tables)
    ports = sum(map(math.prod, counts)) + len(study.sources)
    if count > MOST_DESIGNS or count * ports > _MOST_NUMBERS or ports > designs.MOST_PORTS:
        raise explorer.InputError(
            f"{count:,} designs of {ports:g} ports are past the limit here of {MOST_DESIGNS:,} "
            "designs and 2 GiB. Use fewer points, or run zth sweep."
        )
    return study


def _is_quick(design: PanelState, rows: list[ranges.Row]) -> bool:
    try:
        study = _swept(design, rows)
        return not study.blocks and explorer.estimate_sweep(study, store="metrics").seconds < _QUICK
    except explorer.ZthError:
        return False


def _prepare(design: PanelState, *columns: Any) -> Callable[[Job], object]:
    study = _swept(design, ranges.read(*columns))
    return lambda job: explorer.run_sweep(
        study,
        job.path,
        store="metrics",
        progress=lambda done, total: job.report(f"{done:,} of {total:,} designs", done / total),
    )


def _on_scale(chart: go.Figure, scale: str, sweep: explorer.Sweep) -> go.Figure:
    return chart if ambient_of(sweep) is None else parts.on_scale(chart, scale, sweep.study)


def _pick(name: str) -> dict[str, str]:
    return {"sweep-pick": name}


def _controls(sweep: explorer.Sweep) -> list[Component]:
    metrics = parts.options(metrics_of(sweep))
    axes = parts.options({n: label(axis.name) for n, axis in enumerate(sweep.axes)})
    row = [
        parts.choice(_pick("metric"), "Metric", metrics, sweep.peak),
        parts.choice(_pick("across"), "Across", axes, 0),
        parts.choice(_pick("up"), "Up", axes, min(1, len(axes) - 1)),
        parts.choice(_pick("against"), "Pareto against", metrics, "span"),
    ]
    for n, axis in enumerate(() if sweep.scattered else sweep.axes):
        last = len(axis.values) - 1
        slider = dcc.Slider(
            0,
            max(last, 1),
            1,
            value=last // 2,
            marks=None,
            disabled=not last,
            allow_direct_input=False,
            id={"sweep-at": n},
        )
        named: dict[str, Any] = {"data-label": label(axis.name)}
        row.append(
            html.Div(
                [html.Span(id={"sweep-label": n}), slider],
                id={"sweep-box": n},
                className="labelled wide",
                **named,
            )
        )
    return row


def _front(
    sweep: explorer.Sweep, metric: str, against: str, brush: dict[str, Any]
) -> tuple[go.Figure, list[Int[np.ndarray, "_design axis"]]]:
    """Draw the brushed designs, and return the index of each point that is drawn."""
    index, table = sample_designs(sweep, (metric, against))
    chosen = brushed(sweep, index, table, brush)
    x, y = (
        (metrics_of(sweep)[name], table[name][chosen], sweep.variables[name][1])
        for name in (against, metric)
    )
    front = lowest_front(x[1], y[1])
    chart = trade_off(x, y, front)
    if len(index) < math.prod(sweep.shape):
        chart.update_layout(title_text=f"Pareto front of {len(index):,} of the designs")
    return chart, [index[chosen][front], index[chosen]]


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the view."""
    ranges.wire(app, "sweep")
    parts.wire_job(app, jobs, "sweep", ranges.states("sweep"), _prepare)
    picks, token = {"sweep-pick": ALL}, State("sweep-result", "data")

    @app.callback(
        Output("sweep-rows", "children"),
        Output("sweep-auto", "data"),
        Input("sweep-opened", "data"),
        token,
        prevent_initial_call=True,
    )
    def fill(design: PanelState, token: str | None) -> tuple[list[Component], Any]:
        rows, shown = ranges.from_sweep(design, listed=True), jobs.get(token)
        opened = shown and not shown.reports  # a file, which a run of ours must not replace
        start = parts.serial() if not opened and _is_quick(design, rows) else no_update
        return ranges.fill("sweep", design, rows), start

    @app.callback(
        parts.wire_origin(app, "sweep"),
        Input("sweep-design", "data"),
        Input("sweep-result", "data"),
        prevent_initial_call=True,
    )
    def vouch(design: PanelState | None, token: str | None) -> Any:
        """A sweep still holds for a design that differs only in the swept values."""
        if not design or not (sweep := jobs.result(token)):
            return None
        swept = [axis.name for axis in sweep.axes]
        changed = designs.differences(sweep.study, designs.study_of(design), swept)
        return {} if any(not key.startswith(_BESIDE) for key in changed) else design

    @app.callback(Output("sweep-controls", "children"), Input("sweep-result", "data"))
    def show(token: str | None) -> list[Component]:
        sweep = jobs.result(token)
        return _controls(sweep) if sweep else []

    @app.callback(
        Output("sweep-map", "figure"),
        Output({"sweep-label": ALL}, "children"),
        Output({"sweep-box": ALL}, "hidden"),
        Input(picks, "value"),
        Input({"sweep-at": ALL}, "value"),
        Input("scale", "value"),
        token,
    )
    def plane(chosen: list[Any], at: list[int], scale: str, token: str | None) -> tuple[Any, ...]:
        sweep = jobs.result(token)
        if sweep and sweep.scattered and chosen and not at:
            return _on_scale(sweep_scatter(sweep, *chosen[:3]), scale, sweep), [], []
        if not sweep or sweep.scattered or len(at) != len(sweep.shape):
            return no_update, [no_update] * len(at), [no_update] * len(at)
        metric, across, up, _ = chosen
        chart = (
            sweep_map(sweep, metric, tuple(at), across, up)
            if across != up
            else sweep_line(sweep, metric, tuple(at), across)
        )
        labels = [
            f"{label(axis.name)} = {axis.label(n)}"
            for axis, n in zip(sweep.study.axes, at, strict=True)
        ]
        return _on_scale(chart, scale, sweep), labels, [n in (across, up) for n in range(len(at))]

    @app.callback(
        Output("sweep-parallel", "figure"),
        Output("sweep-front", "figure"),
        Output("sweep-brush", "data"),
        Input(picks, "value"),
        Input("sweep-parallel", "restyleData"),
        Input("scale", "value"),
        State("sweep-brush", "data"),
        token,
    )
    def scatter(
        chosen: list[Any], restyled: Any, scale: str, brush: dict[str, Any], token: str | None
    ) -> tuple[Any, ...]:
        if not (sweep := jobs.result(token)) or not chosen:
            return no_update, no_update, no_update
        metric, *_, against = chosen
        if ctx.triggered_id in ("sweep-parallel", "scale"):
            lines, brush = no_update, brush | (restyled[0] if ctx.triggered_id != "scale" else {})
        else:
            lines, brush = (
                parallel_coordinates(sweep, *sample_designs(sweep, (metric, against))),
                {},
            )
        return lines, _on_scale(_front(sweep, metric, against, brush)[0], scale, sweep), brush

    @app.callback(
        Input("sweep-map", "clickData"),
        Input("sweep-front", "clickData"),
        State(picks, "value"),
        State({"sweep-at": ALL}, "value"),
        State("sweep-brush", "data"),
        token,
        prevent_initial_call=True,
    )
    def click(
        on_map: Any,
        on_front: Any,
        chosen: list[Any],
        at: list[int],
        brush: dict[str, Any],
        token: str,
    ) -> None:
        sweep, (metric, across, up, against) = jobs.result(token), chosen
        if sweep is None:
            return
        if ctx.triggered_id == "sweep-map" and sweep.scattered:
            at = sample_designs(sweep, (metric,))[0][on_map["points"][0]["pointIndex"]].tolist()
        elif ctx.triggered_id == "sweep-map":
            point = on_map["points"][0]
            at[up] = index_at(sweep, up, point["y"]) if up != across else at[up]
            at[across] = index_at(sweep, across, point["x"])
        else:
            chart, (best, every) = _front(sweep, metric, against, brush)
            point = on_front["points"][0]
            at = np.ravel(
                (best if point["curveNumber"] == len(chart.data) - 1 else every)[
                    point["pointIndex"]
                ]
            ).tolist()
        if reason := sweep.read("reason", tuple(at)):
            parts.tell(notice=f"That design has no result. {words(reason)}")
        else:
            parts.tell(patch=sweep.labels(tuple(at), 15))
