"""The Self-heating view: a transistor that heats itself, pulses, and a power waveform."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import plotly.graph_objects as go
from dash import Dash, Input, Output, State, dcc, html
from dash.development.base_component import Component
from dash.exceptions import PreventUpdate

import explorer
from dashboards.app import design as designs
from dashboards.app import parts
from dashboards.app.design import PanelState
from dashboards.app.jobs import Job, Jobs, uploaded
from dashboards.app.words import words
from dashboards.charts import style
from dashboards.charts.duty_family import duty_family
from dashboards.charts.output_curves import output_curves
from dashboards.charts.port_curves import port_curves
from dashboards.reports.simulation import hogging_charts, waveform_charts

_NO_MODEL = "Add a HEMT or an HBT model in the panel, and simulate again."
_CHARTS = {
    "heating-curves": "output curves with and without self-heating",
    "heating-hogging": "how an HBT's fingers share the current",
    "heating-duty": "Z_TH by pulse width and duty cycle",
    "heating-wave": "the rise under the design's power, or an uploaded waveform",
}

Table = tuple[str, bytes, bool]  # an upload's name and contents, and whether its rows are held


@dataclass
class _Found:
    """The results so far. A chart that has none holds the reason."""

    study: explorer.Study
    charts: dict[str, go.Figure] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def layout() -> list[Component]:
    """Return the view."""
    title = "A table with a column of times, and one of power for each port or named 'total'"
    row = [
        parts.job_bar("heating", "Simulate"),
        parts.stale_note("heating", ["heating-facts", *_CHARTS], "Simulate again."),
        html.Span(id="wave-name", className="grow"),
        html.Button("Remove waveform", id="wave-remove", hidden=True),
        dcc.Upload(html.Button("Upload a power waveform", title=title), id="wave-upload"),
        dcc.Checklist(parts.options({"hold": "Steps between rows"}), [], id="wave-hold"),
    ]
    charts = [parts.graph(name, f"Simulate to see {what}.") for name, what in _CHARTS.items()]
    return [
        html.Div(row, className="row tight"),
        html.Div(html.Dl(id="heating-facts", className="facts"), className="row"),
        html.Div(id="heating-notes", className="problem", role="alert"),
        html.Div(charts, className="grid short"),
    ]


def _duty(found: _Found) -> None:
    study = found.study.with_values({"analysis.times": None})
    found.charts["heating-duty"] = duty_family(explorer.duty_curves(study))


def _waveform(found: _Found, jobs: Jobs, table: Table | None) -> None:
    title = "After switching on"
    if table:
        name, contents, hold = table
        with jobs.scratch_copy(name, contents) as path:
            times, power = explorer.read_power(path, found.study)
        wave = explorer.simulate_power(found.study, times, power, hold=hold)
        if idle := [port for port, own in zip(wave.ports, power.T, strict=True) if not own.any()]:
            found.notes.append(f"{name} gives no power to: {', '.join(idle)}.")
        title = f"Under {style.text(name)}"
    else:
        wave = explorer.simulate_power(found.study)
    facts = wave.headline()
    title += f", highest rise {style.text(facts['Highest rise'])}, {facts['Error of the rises']}"
    found.charts["heating-wave"] = waveform_charts(wave)[0].update_layout(title_text=title)
    found.notes += wave.notes


def _bias(found: _Found) -> None:
    point = explorer.operating_point(found.study)
    facts = point.headline()
    found.facts |= {"Peak rise at the bias": facts["Peak rise"]}
    found.facts |= {key: facts[key] for key in ("Error of the rises", "Current", "Power")}
    found.notes += point.notes


def _curves(found: _Found) -> None:
    curves = explorer.iv_curves(found.study)
    found.charts["heating-curves"] = output_curves(curves)
    found.notes += curves.notes
    if found.study.device_value("model") == "hemt":
        names = tuple(f"{curves.drive} = {explorer.with_unit(v, 'V')}" for v in curves.drives)
        across, title = (
            (curves.supplies, f"{curves.supply} (V)"),
            "The highest port mean on those curves",
        )
        found.charts["heating-hogging"] = port_curves(
            title, *across, names, curves.rise.T, ("Rise", "K")
        )


def _hogging(found: _Found) -> None:
    result = explorer.find_hogging(found.study)
    found.charts["heating-hogging"] = hogging_charts(result)[0]
    found.facts |= result.headline()
    found.notes += result.notes


def _simulate(study: explorer.Study, jobs: Jobs, table: Table | None, job: Job) -> _Found:
    job.partial = found = _Found(study)
    runs: dict[str, Callable[[_Found], None]] = {"Duty cycles": _duty}
    runs["Waveform"] = lambda own: _waveform(own, jobs, table)
    if model := study.device_value("model"):
        runs |= {"Bias point": _bias, "Output curves": _curves}
        runs |= {"Hogging": _hogging} if model == "hbt" else {}
    else:
        found.charts |= dict.fromkeys(list(_CHARTS)[:2], parts.blank(_NO_MODEL))
    for n, (name, run) in enumerate(runs.items()):
        job.report(f"{name}...", n / len(runs))
        try:
            run(found)
        except explorer.ZthError as error:
            found.notes.append(f"{name}: {error}")
    found.charts = dict.fromkeys(_CHARTS, parts.blank("No result: see above.")) | found.charts
    return found


def wire(app: Dash, jobs: Jobs) -> None:
    """Connect the view."""

    def prepare(
        design: PanelState, contents: str | None, name: str, hold: list[str]
    ) -> Callable[[Job], object]:
        study, table = designs.study_of(design), None
        if contents:
            table = name, uploaded(contents), bool(hold)
        return lambda job: _simulate(study, jobs, table, job)

    states = [State("wave-upload", key) for key in ("contents", "filename")]
    wave, hold = Input("wave-upload", "contents"), ("wave-hold", "value")
    also = wave, Input(*hold)
    parts.wire_job(app, jobs, "heating", [*states, State(*hold)], prepare, also, watched=True)
    app.clientside_callback(
        "(contents, name) => [contents ? name : '', !contents]",
        Output("wave-name", "children"),
        Output("wave-remove", "hidden"),
        wave,
        states[1],
    )
    parts.script(
        app, "zth.set('wave-upload', { contents: null })", Input("wave-remove", "n_clicks")
    )

    @app.callback(
        Output("heating-auto", "data"), Input("heating-opened", "data"), prevent_initial_call=True
    )
    def start(design: PanelState) -> str:
        if designs.study_of(design).blocks:  # those take minutes
            raise PreventUpdate
        return parts.serial()

    @app.callback(
        Output("heating-facts", "children"),
        Output("heating-notes", "children"),
        *(Output(name, "figure") for name in _CHARTS),
        Input("heating-result", "data"),
        Input("heating-seen", "data"),
        Input("scale", "value"),
        prevent_initial_call=True,
    )
    def show(token: str | None, seen: dict[str, str] | None, scale: str) -> tuple[Any, ...]:
        if not (found := jobs.result(token) or parts.partial(jobs, seen)):
            return [], "", *(parts.blank(f"Simulate to see {what}.") for what in _CHARTS.values())
        facts = {label: style.pretty(text) for label, text in dict(found.facts).items()}
        charts = (found.charts.get(name) or parts.blank("Being solved...") for name in _CHARTS)
        notes = " ".join(map(words, dict.fromkeys(found.notes)))
        return parts.cards(facts), notes, *(parts.on_scale(c, scale, found.study) for c in charts)
