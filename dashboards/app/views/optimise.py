"""The Optimise view: search, compare, apply, and rank the values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dash import Dash, Input, Output, State, html, no_update, set_props
from dash.development.base_component import Component
from dash.exceptions import PreventUpdate

import explorer
from dashboards.app import design as designs
from dashboards.app import parts, ranges
from dashboards.app.design import PanelState
from dashboards.app.jobs import Job, Jobs
from dashboards.charts import style
from dashboards.charts.convergence import convergence
from dashboards.charts.sensitivity_bars import sensitivity_bars
from dashboards.reports.optimum import before_and_after

_OBJECTIVES = {
    "peak_rise": "Peak rise",
    "max_rise": "Hottest port's mean",
    "spread": "Spread between fingers",
    "pulse_peak_rise": "Pulsed peak rise",
    "span": "Span",
    "area": "Area",
}
_LIMITS = {
    "span": "Largest span",
    "temperature": "Highest temperature",
    "total_width": "Fixed total width",
}


def layout() -> list[Component]:
    """Return the view."""
    options = [{"value": name, "label": label} for name, label in _OBJECTIVES.items()]
    goal = [parts.choice("objective", "Minimise", options, "peak_rise")]
    goal += [parts.field(f"limit-{name}", label) for name, label in _LIMITS.items()]
    actions = [parts.job_bar("optimise", "Optimise"), parts.job_bar("rank", "Rank values")]
    summary = [
        html.Dl(id="optimum-facts", className="facts"),
        html.Button("Apply result", id="apply", disabled=True),
    ]
    charts = {
        "before": "Choose values and limits, then optimise.",
        "after": "",
        "search": "",
        "bars": "Rank the values to see what matters most.",
    }
    return [
        html.Div(
            [ranges.layout("vary"), html.Div([html.Div(goal, className="pairs"), *actions])],
            className="setup",
        ),
        html.Div(summary, className="row"),
        html.Div(
            [parts.graph(name, hint) for name, hint in charts.items()], className="grid short"
        ),
    ]


def defaults(design: PanelState) -> list[ranges.Row]:
    """Fill the limits from the study's [optimize], and return its variables or a first guess."""
    study = designs.study_of(design)
    goal, drawing = explorer.goal_of(study), explorer.draw(study)
    limits = {limit.name: limit.value for limit in goal.limits if limit.side == "max"}
    rows: list[ranges.Row] = [
        (v.name, *(explorer.with_unit(end, v.parameter.unit, 6) for end in (v.low, v.high)), v.each)  # type: ignore[misc]
        for v in goal.variables
    ]
    if not rows:
        rows = [(*row[:3], row[0] == "fingers.pitch") for row in ranges.first_control(design)]
        if rows[0][3]:
            limits["span"] = float(
                np.ptp(drawing.x[: len(drawing.ports) - len(study.sources)].mean(1))
            )
    for name in _LIMITS:
        unit = "K" if name == "temperature" else "m"
        set_props(
            f"limit-{name}",
            {"value": explorer.with_unit(limits[name], unit, 9) if name in limits else ""},
        )
    objective = next(iter(goal.weights))
    set_props("objective", {"value": objective if objective in _OBJECTIVES else "peak_rise"})
    return rows


def _prepare(design: PanelState, objective: str, *values: Any) -> Callable[[Job], object]:
    study, rows = designs.study_of(design), ranges.read(*values[len(_LIMITS) :])
    changes: dict[str, object] = {"optimize.minimize": objective}
    changes |= dict.fromkeys(["optimize.vary", "optimize.time", "optimize.frequency"])
    for path, low, high, each in rows:
        changes[f"optimize.vary.{path}"] = {
            "min": low,
            "max": high,
            "each": bool(each) and path in study.lists(),
        }
    if not any(each and path in study.lists() for path, *_, each in rows):
        changes["optimize.symmetric"] = None
    for name, text in zip(_LIMITS, values, strict=False):
        sides = ("min", "max") if name == "total_width" else ("max",)
        changes[f"optimize.limits.{name}"] = (
            dict.fromkeys(sides, text) if text and text.strip() else None
        )
    study = study.with_values(changes, keep_sweep=True)

    def work(job: Job) -> object:
        def progress(step: int, best: float) -> None:
            job.trail.append(best)
            job.report(f"Step {step}: {best:.6g}")

        optimum = explorer.optimize_layout(study, progress=progress)
        job.status = "Drawing the maps..."
        return optimum, before_and_after(optimum)

    return work


def _watch(job: Job) -> None:
    if job.trail:
        set_props(
            "search",
            {
                "figure": convergence(
                    "Best objective, in SI units", "", np.array(job.trail)[:, None]
                )
            },
        )


def _prepare_ranking(design: PanelState) -> Callable[[Job], object]:
    study = designs.study_of(design).with_values({"tolerances": None})
    return lambda job: explorer.sensitivities(study)


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the view."""
    ranges.wire(app, "vary")
    design, limits = State("design", "data"), [State(f"limit-{name}", "value") for name in _LIMITS]
    states = [design, State("objective", "value"), *limits, *ranges.states("vary")]
    parts.wire_job(app, jobs, "optimise", states, _prepare, _watch)
    parts.wire_job(app, jobs, "rank", [design], _prepare_ranking)

    @app.callback(
        Output("optimum-facts", "children"),
        Output("apply", "disabled"),
        *(Output(name, "figure") for name in ("before", "after", "search")),
        Input("optimise-result", "data"),
        prevent_initial_call=True,
    )
    def show(token: str) -> tuple[Any, ...]:
        if not (result := jobs.result(token)):
            raise PreventUpdate
        optimum, charts = result
        facts = {label: style.pretty(text) for label, text in optimum.headline().items()}
        facts |= {
            "Search": optimum.reason.split(":")[0],
            "Rests on": ", ".join(optimum.binding[:2]) or "no limit",
        }
        maps = [parts.blank("No steady state.")] * 2 + charts[: len(charts) // 2]
        search = convergence(optimum.objective, optimum.unit, optimum.history_objective)
        return parts.cards(facts), False, *maps[-2:], search

    @app.callback(
        Input("apply", "n_clicks"), State("optimise-result", "data"), prevent_initial_call=True
    )
    def apply(_: int, token: str) -> None:
        if result := jobs.result(token):
            parts.open_design(designs.from_study(result[0].after), "design")

    @app.callback(Output("bars", "figure"), Input("rank-result", "data"), prevent_initial_call=True)
    def rank(token: str) -> Any:
        result = jobs.result(token)
        return sensitivity_bars(result, 9) if result else no_update
