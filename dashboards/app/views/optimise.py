"""The Optimise view: search, compare and apply; find the Pareto front; and rank the values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import plotly.graph_objects as go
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
from dashboards.charts.labels import label
from dashboards.charts.sensitivity_bars import sensitivity_bars
from dashboards.charts.temperature_map import temperature_map
from dashboards.reports.design import live
from dashboards.reports.optimum import before_and_after, front_chart

_OBJECTIVES = {
    "peak_rise": "Peak rise",
    "max_rise": "Highest port mean",
    "spread": "Spread between fingers",
    "pulse_peak_rise": "Pulsed peak rise",
    "span": "Span",
    "area": "Area",
    "die_area": "Area of the die",
    "max_power": "Largest power (highest)",
    "mttf": "MTTF (highest)",
    "": "As the study has it",
}
_MAXIMISED = "max_power", "mttf"
_LIMITS = {
    "span": "Largest span",
    "temperature": "Highest temperature",
    "total_width": "Fixed total width",
}
_CHARTS = {
    "before": "The design as it stands is being solved.",
    "after": "Optimise to see the best design, as it is found.",
    "search": "The objective at each step will be shown here.",
    "front": "Find the Pareto front to see what each span can achieve.",
    "bars": "Rank the values to see what matters most.",
}


def layout() -> list[Component]:
    """Return the view."""
    goal = [parts.choice("objective", "Objective", parts.options(_OBJECTIVES), "peak_rise")]
    goal += [parts.field(f"limit-{name}", words) for name, words in _LIMITS.items()]
    jobs = {"optimise": "Optimise", "front": "Pareto front", "rank": "Rank values"}
    actions = html.Div([parts.job_bar(*own) for own in jobs.items()], className="row")
    summary = [
        html.Dl(id="optimum-facts", className="facts"),
        html.Button("Apply result", id="apply", disabled=True),
    ]
    cells = [parts.graph(name, hint) for name, hint in _CHARTS.items()]
    hint = "The values that change will be listed here, before and after."
    cells.insert(2, html.Div(hint, id="changes", className="chart text"))
    return [
        html.Div(
            [ranges.layout("vary"), html.Div([html.Div(goal, className="pairs"), actions])],
            className="setup",
        ),
        html.Div(summary, className="row"),
        html.Div(cells, className="grid six"),
    ]


def _defaults(design: PanelState) -> list[ranges.Row]:
    """Fill the limits from the study's [optimize], and return its variables or a first guess."""
    study = designs.study_of(design)
    goal, drawing = explorer.goal_of(study), explorer.draw(study)
    limits = {limit.name: limit.value for limit in goal.limits if limit.side == "max"}
    rows = []
    for own in goal.variables:
        low, high = (explorer.with_unit(end, own.parameter.unit, 6) for end in (own.low, own.high))
        rows.append(ranges.Row(own.name, low, high, ticked=own.each))
    if not rows:
        rows = [r._replace(ticked=r.path == "fingers.pitch") for r in ranges.first_control(design)]
        if rows[0].ticked:
            limits["span"] = float(
                np.ptp(drawing.x[: len(drawing.ports) - len(study.sources)].mean(1))
            )
    for name in _LIMITS:
        unit = "K" if name == "temperature" else "m"
        set_props(
            f"limit-{name}",
            {"value": explorer.with_unit(limits[name], unit, 9) if name in limits else ""},
        )
    objective = " + ".join(goal.weights)
    is_listed = objective in _OBJECTIVES and goal.maximize == (objective in _MAXIMISED)
    set_props("objective", {"value": objective if is_listed else ""})
    return rows


def _with_goal(design: PanelState, objective: str, *values: Any) -> explorer.Study:
    """Write the view's fields into the design's [optimize]."""
    study, rows = designs.study_of(design), ranges.read(*values[len(_LIMITS) :])
    changes: dict[str, object] = {"optimize.vary": None}
    if objective:
        changes[f"optimize.{'maximize' if objective in _MAXIMISED else 'minimize'}"] = objective
        changes |= dict.fromkeys(["optimize.time", "optimize.frequency"])
    held = {limit.name: limit.sigmas for limit in explorer.goal_of(study).limits if limit.sigmas}
    for path, low, high, _, each in rows:
        changes[f"optimize.vary.{path}"] = {
            "min": low,
            "max": high,
            "each": bool(each) and path in study.lists(),
        }
    if not any(each and path in study.lists() for path, *_, each in rows):
        changes["optimize.symmetric"] = None
    for name, text in zip(_LIMITS, values, strict=False):
        sides = ("min", "max") if name == "total_width" else ("max",)
        limit = dict.fromkeys(sides, text) | ({"sigmas": held[name]} if name in held else {})
        changes[f"optimize.limits.{name}"] = limit if text and text.strip() else None
    return study.with_values(changes, keep_sweep=True)


class _Search(NamedTuple):
    """A search that is still running."""

    before: explorer.Study
    leader: explorer.Study
    trail: tuple[float, ...] = ()  # the best objective after each step


def _prepare(*fields: Any) -> Callable[[Job], object]:
    study = _with_goal(*fields)

    def work(job: Job) -> object:
        job.partial = _Search(study, study)

        def leader(design: explorer.Study) -> None:
            job.partial = job.partial._replace(leader=design)

        def progress(step: int, best: float) -> None:
            job.partial = job.partial._replace(trail=(*job.partial.trail, best))
            job.report(f"Step {step}")

        optimum = explorer.optimize_layout(study, progress=progress, leader=leader)
        job.status = "Drawing the maps..."
        return optimum, before_and_after(optimum)

    return work


def _map(study: explorer.Study, title: str) -> go.Figure:
    """Draw a design at once, on a coarse mesh if it needs one."""
    try:
        view = live(study, dynamic=False, preview=True).view()
    except explorer.ZthError:
        return parts.blank("No steady state.")
    assert view.top is not None
    title += f": peak rise {view.solution.peak_rise:z.2f} K" + ", coarse" * bool(study.blocks)
    return temperature_map(view.drawing, view.top).update_layout(title_text=title)


def _changes(before: explorer.Study, after: explorer.Study) -> Component:
    """Tabulate each number that the search may move, entry by entry."""
    rows = []
    for variable in explorer.goal_of(before).variables:
        path, unit = variable.name, variable.parameter.unit
        old, new = (np.atleast_1d(own.value(path) or 0) for own in (before, after))
        old = old if len(old) == len(new) else np.full(len(new), old.mean())
        for n, pair in enumerate(zip(old, new, strict=True)):
            name = label(f"{path}[{n}]" if len(new) > 1 else path)
            rows.append((name, *(explorer.with_unit(own, unit) for own in pair)))
    return parts.table(
        dict(zip(("Value", "Before", "After"), zip(*rows, strict=True), strict=True))
    )


def _watch(job: Job) -> None:
    if (search := job.partial) and search.trail:
        unit = explorer.goal_of(search.before).unit
        trail = convergence("Best so far", unit, np.array(search.trail)[:, None])
        set_props("search", {"figure": trail})
        set_props("changes", {"children": _changes(search.before, search.leader)})
        set_props("after", {"figure": _map(search.leader, "Best so far")})


def _prepare_front(*fields: Any) -> Callable[[Job], object]:
    study = _with_goal(*fields).with_values({"optimize.limits.span": None}, keep_sweep=True)
    against = "span" if study.has_fingers else "area"
    return lambda job: explorer.pareto_front(
        study, against, progress=lambda step, _: job.report(f"Step {step}")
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
    parts.wire_job(app, jobs, "front", states, _prepare_front)
    parts.wire_job(app, jobs, "rank", [design], _prepare_ranking)

    @app.callback(
        Output("vary-rows", "children"), Input("optimise-opened", "data"), prevent_initial_call=True
    )
    def fill(design: PanelState) -> list[Component]:
        return ranges.fill("vary", design, _defaults(design))

    @app.callback(Input("optimise-design", "data"), prevent_initial_call=True)
    def follow(design: PanelState) -> None:
        set_props("before", {"figure": _map(designs.study_of(design), "The design now")})

    @app.callback(
        Output("front", "figure"), Input("front-result", "data"), prevent_initial_call=True
    )
    def front(token: str) -> Any:
        if not (result := jobs.result(token)):
            raise PreventUpdate
        return front_chart(result).update_layout(title_text="Pareto front: click to open a design")

    @app.callback(
        Input("front", "clickData"), State("front-result", "data"), prevent_initial_call=True
    )
    def pick(click: dict[str, Any], token: str) -> None:
        if result := jobs.result(token):
            chosen = result.designs[click["points"][0]["pointIndex"]]
            parts.open_design(designs.from_study(chosen), "design")

    @app.callback(
        Output("optimum-facts", "children"),
        Output("apply", "disabled"),
        Output("changes", "children"),
        *(Output(name, "figure") for name in ("before", "after", "search")),
        Input("optimise-result", "data"),
        prevent_initial_call=True,
    )
    def show(token: str) -> tuple[Any, ...]:
        if not (result := jobs.result(token)):
            raise PreventUpdate
        optimum, charts = result
        facts = {name: style.pretty(text) for name, text in optimum.headline().items()}
        facts |= {
            "Objective": _OBJECTIVES.get(optimum.objective, optimum.objective),
            "Search": optimum.reason.split(":")[0],
            "Rests on": ", ".join(optimum.binding[:2]) or "no limit",
        }
        maps = [parts.blank("No steady state.")] * 2 + charts[: len(charts) // 2]
        search = convergence(facts["Objective"], optimum.unit, optimum.history_objective)
        changes = _changes(optimum.before, optimum.after)
        return parts.cards(facts), False, changes, *maps[-2:], search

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
