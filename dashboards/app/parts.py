"""Small pieces of layout that the views share."""

import base64
import secrets
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import plotly.graph_objects as go
from dash import Dash, Input, Output, State, dcc, html, no_update, set_props
from dash.development.base_component import Component

import explorer
from dashboards.app.jobs import Job, Jobs
from dashboards.app.words import words
from dashboards.charts import style

_LINE = 44  # characters of a hint that fit the narrowest chart


def blank(message: str = "") -> go.Figure:
    """Return an empty chart that says what would fill it."""
    chart = style.figure("", {"visible": False}, {"visible": False})
    note = {
        "text": "<br>".join(textwrap.wrap(message, _LINE)),
        "showarrow": False,
        "xref": "paper",
        "yref": "paper",
        "x": 0.5,
        "y": 0.5,
    }
    margin = dict.fromkeys("lrtb", 0)
    return chart.update_layout(annotations=[note | {"font": {"color": "#616e7c"}}], margin=margin)


def graph(name: str, message: str = "") -> Component:
    """Return a chart that fills its cell."""
    return dcc.Graph(
        id=name,
        figure=blank(message),
        config=cast(Any, style.CONFIG),
        responsive=True,
        className="chart",
    )


def cards(facts: Mapping[str, str]) -> list[Component]:
    """Show headline figures."""
    return [html.Div([html.Dt(label), html.Dd(text)]) for label, text in facts.items()]


def labelled(label: str, control: Component) -> Component:
    """Put a label above a control."""
    return html.Label([html.Span(label), control], className="labelled")


def field(
    name: Any, label: str, value: str = "", hint: str = "", debounce: bool = False
) -> Component:
    """Return a labelled text field. With `debounce`, it reports on Enter and on leaving it."""
    entry = dcc.Input(
        id=name, value=value, type="text", placeholder=hint, debounce=debounce, autoComplete="off"
    )
    return labelled(label, entry)


def number(text: str | None, what: str) -> float:
    """Read a field that holds a plain number."""
    try:
        return float(text or "")
    except ValueError:
        raise explorer.InputError(f"{what} '{text}' must be a number, like 0.001.") from None


def options(labels: Mapping[Any, str]) -> list[Any]:
    """List some values with their labels, in order."""
    return [{"value": value, "label": label} for value, label in labels.items()]


def choice(
    name: Any,
    label: str,
    options: Iterable[Any],
    value: Any = None,
    clearable: bool = False,
    hint: str = "",
) -> Component:
    """Return a labelled drop-down list."""
    return labelled(
        label, dcc.Dropdown(list(options), value, id=name, clearable=clearable, placeholder=hint)
    )


def table(columns: Mapping[str, Sequence[str]]) -> Component:
    """Show a table whose first column holds names, and whose others hold values with units."""
    rows = (
        html.Tr([html.Td(name), *(html.Td(style.pretty(own)) for own in rest)])
        for name, *rest in zip(*columns.values(), strict=True)
    )
    return html.Table([html.Thead(html.Tr([*map(html.Th, columns)])), html.Tbody(list(rows))])


def busy(name: str) -> list[tuple[Output, str, str]]:
    """Grey a view's charts out while a callback renews them."""
    return [(Output(name, "className"), "stale", "")]


def button(name: Any, label: str, primary: bool = False) -> Component:
    """Return a button."""
    return html.Button(label, id=name, className="primary" if primary else "")


def job_bar(name: str, label: str) -> Component:
    """Return the buttons, the bar and the message of a kind of job, which assets/jobs.js runs."""
    return html.Div(
        [
            button(f"{name}-run", label, primary=True),
            html.Button("Cancel", id=f"{name}-cancel", className="cancel"),
            html.Progress(id=f"{name}-bar", max="1", title=label),
            html.Span(id=f"{name}-status", role="status"),
            *(dcc.Store(id=f"{name}-{store}") for store in ("auto", "start", "job", "seen")),
        ],
        id=f"{name}-jobbar",
        className="row job",
    )


def wire_job(
    app: Dash,
    jobs: Jobs,
    name: str,
    states: Sequence[State],
    prepare: Callable[..., Callable[[Job], object]],
    also: Sequence[Input] = (),
    *,
    watched: bool = False,
    keeps_best: bool = False,
) -> None:
    """Run `prepare(design, *states)` as a job on a click. Its token ends up in `name`-result.

    It also starts when the store `name`-auto or one of `also` changes. A `watched` job clears its
    last result at once, and puts its token in `name`-seen after each of its reports.
    """
    triggers = Input(f"{name}-run", "n_clicks"), Input(f"{name}-auto", "data"), *also
    script(app, f"zth.jobs.begin('{name}')", *triggers)
    script(app, f"zth.jobs.follow('{name}', value)", Input(f"{name}-job", "data"))

    @app.callback(
        Output(f"{name}-job", "data"),
        Input(f"{name}-start", "data"),
        State("design", "data"),
        *states,
        prevent_initial_call=True,
    )
    def start(began: float, design: Any, *values: Any) -> dict[str, Any]:
        job = {"began": began, "origin": design, "watched": watched}
        try:
            return job | {"token": jobs.start(prepare(design, *values), keeps_best)}
        except explorer.ZthError as error:
            return job | {"error": words(str(error))}


def partial(jobs: Jobs, seen: Mapping[str, str] | None) -> Any:
    """Return what a watched job has to show so far, given its store `name`-seen."""
    job = jobs.get(seen["token"]) if seen else None
    return job.partial if job else None


def serial() -> str:
    """Return a new value, which makes a store fire."""
    return secrets.token_hex(4)


def script(app: Dash, call: str, *inputs: Input) -> None:
    """Run a line of JavaScript when an input changes. `value` is the first input's."""
    app.clientside_callback(f"(value) => {{ {call}; }}", *inputs, prevent_initial_call=True)


def stale_note(name: str, marked: Iterable[str], advice: str = "") -> Component:
    """Return a note that shows, and greys some elements out, while a result is of another design.

    A job's design is noted as it starts. Anything else puts its own in the store `name`-origin.
    """
    note = f"This is for an earlier design. {advice}" if advice else "Out of date."
    marks: dict[str, Any] = {"data-of": name, "data-marks": " ".join(marked)}
    store = dcc.Store(id=f"{name}-origin")
    return html.Span([note, store], id=f"{name}-stale", className="outdated", **marks)


def wire_origin(app: Dash, name: str) -> Output:
    """Return the output by which a callback says which design its results are of."""
    script(app, f"zth.views.vouch('{name}', value)", Input(f"{name}-origin", "data"))
    return Output(f"{name}-origin", "data")


def on_scale(chart: go.Figure, scale: str, study: explorer.Study) -> go.Figure:
    """Return a chart of rises on the scale that the header chooses."""
    celsius = scale == "celsius"
    return style.in_celsius(go.Figure(chart), study.value("ambient")) if celsius else chart


def download(path: Path) -> dict[str, object]:
    """Pack one of our own files for dcc.Download."""
    content = base64.b64encode(path.read_bytes()).decode()
    return {"content": content, "filename": path.name, "base64": True}


def wire_download(
    app: Dash,
    jobs: Jobs,
    button: str,
    store: str,
    name: str,
    write: Callable[[Any, Path], object],
    check: Callable[[Any, Any], None] | None = None,
) -> None:
    """On a click, download the result whose token is in a store, if `check` lets the design."""

    @app.callback(
        Output("download", "data", allow_duplicate=True),
        Input(button, "n_clicks"),
        State(store, "data"),
        State("design", "data"),
        prevent_initial_call=True,
    )
    def save(_: int, token: str | None, design: Any) -> Any:
        if not (result := jobs.result(token)):
            return no_update
        if check:
            check(result, design)
        with jobs.scratch(name) as path:
            write(result, path)
            return download(path)


def tell(**message: Any) -> None:
    """Send the page's scripts a message: a `notice`, a design to `open`, or a `patch` of values."""
    set_props("message", {"data": message | {"serial": serial()}})


def patch(study: explorer.Study, values: Mapping[str, Any]) -> None:
    """Give the panel's design some SI values from a result, and leave all its others."""

    def typed(path: str, value: Any) -> str:
        if np.ndim(value):
            return f"[{', '.join(typed(path, entry) for entry in value)}]"
        return explorer.with_unit(value, study.parameter(path).unit, 12)

    tell(patch={path: typed(path, value) for path, value in values.items()})
