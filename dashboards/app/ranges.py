"""Rows of fields that give values a range, for sweeps, macromodels and optimisation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dash import ALL, MATCH, Dash, Input, Output, State, dcc, html
from dash.development.base_component import Component

import explorer
from dashboards.app import design as designs
from dashboards.app import parts
from dashboards.app.controls import Control, thermal_controls
from dashboards.app.design import PanelState
from dashboards.charts.labels import label

ROWS = 3  # a table of ranges is filled up to this many with blank ones
LISTED = (".material", ".count", ".rows", ".columns")  # values that a sweep takes as a list
_TICKS = {"sweep": "log", "vary": "each"}
_RIVALS = ("4h-sic", "si", "diamond")  # materials to suggest beside the design's own


class Row(NamedTuple):
    """One value's range, as typed."""

    path: str = ""
    low: str = ""  # or a list, if `high` is empty
    high: str = ""
    points: str = "8"
    ticked: bool = False  # a log scale in a sweep; in a search, a value for each gap or finger


def _key(table: str, part: str, row: Any) -> dict[str, Any]:
    return {"table": table, "part": part, "row": row}


def layout(table: str) -> Component:
    """Return the place where `fill` puts a table's rows."""
    return html.Div(id=f"{table}-rows", className="ranges")


def suggested(control: Control, listed: bool = False) -> tuple[str, str]:
    """Return a range around a control's value, or a list where that is allowed and suits it."""
    if control.path.endswith(LISTED):
        most = max(int(control.value), 4)
        counts = sorted({*range(2, most, -(-most // 6)), most})
        return (", ".join(map(str, counts)), "") if listed else ("2", str(most))
    if not control.span:
        return "", ""
    low, high = control.span
    low, high = (1.5 * low, high / 1.5) if control.path != "ambient" else (low, high)
    return explorer.with_unit(low, control.unit), explorer.with_unit(high, control.unit)


def rivals(material: str) -> tuple[str, str]:
    """Return a list of materials to compare with one, as a row's two fields."""
    return ", ".join(dict.fromkeys([material.lower(), *_RIVALS])), ""


def fill(table: str, design: PanelState, given: Sequence[Row]) -> list[Component]:
    """Return the rows of the table "sweep", "model" or "vary"."""
    study, sweep = designs.study_of(design), table == "sweep"
    paths = [own.path for own in thermal_controls(study)]
    paths += [f"{region}.material" for region in study.regions] * sweep
    rows: list[Component] = []
    for n, row in enumerate([*given, *[Row()] * (ROWS - len(given))]):
        options = parts.options({path: label(path) for path in (*paths, row.path) if path})
        tick = _TICKS.get(table, "")
        cells = [
            parts.choice(_key(table, "path", n), f"Value {n + 1}", options, row.path or None, True),
            parts.field(_key(table, "low", n), "From, or a list" if sweep else "From", row.low),
            parts.field(_key(table, "high", n), "To", row.high),
            html.Div(parts.field(_key(table, "points", n), "Points", row.points), hidden=not sweep),
            html.Div(
                dcc.Checklist([tick], [tick] * row.ticked, id=_key(table, "ticked", n)),
                hidden=not tick,
            ),
        ]
        rows.append(html.Div(cells, className=f"range {table}"))
    return rows


def from_sweep(design: PanelState, listed: bool) -> list[Row]:
    """Return the axes of the design's [sweep], or else a range of its first control.

    Unless lists are allowed, a list of numbers becomes its range, and one of names is left out.
    """
    rows = []
    for axis in designs.study_of(design).axes:
        order = sorted(range(len(axis.values)), key=axis.values.__getitem__)
        if listed and not axis.scale:
            rows.append(Row(axis.name, ", ".join(axis.label(n, 9) for n in range(len(order)))))
        elif not isinstance(axis.values[0], str):
            ends = axis.label(order[0], 6), axis.label(order[-1], 6)
            rows.append(Row(axis.name, *ends, str(len(order)), axis.scale == "log"))
    return rows or first_control(design)


def first_control(design: PanelState) -> list[Row]:
    """Return a range for the first control that has a slider."""
    study = designs.study_of(design)
    control = next(own for own in thermal_controls(study) if own.span)
    return [Row(control.path, *suggested(control))]


def states(table: str) -> list[State]:
    """Return the callback arguments that `read` takes."""
    return [State(_key(table, part, ALL), "value") for part in Row._fields]


def read(*columns: Sequence[Any]) -> list[Row]:
    """Return the rows that name a value."""
    rows = [
        Row(path, low or "", high or "", points or "", bool(ticked))
        for path, low, high, points, ticked in zip(*columns, strict=True)
        if path
    ]
    if not rows:
        raise explorer.InputError("Choose at least one value, and give its range.")
    if len({row.path for row in rows}) < len(rows):
        raise explorer.InputError("A value is chosen twice. Clear one of the rows.")
    return rows


def wire(app: Dash, table: str) -> None:
    """Suggest a range when a row's value changes, and keep the lists of values up to date."""
    app.clientside_callback(
        f"(path) => zth.views.suggest('{table}', path)",
        Output(_key(table, "low", MATCH), "value"),
        Output(_key(table, "high", MATCH), "value"),
        Input(_key(table, "path", MATCH), "value"),
        prevent_initial_call=True,
    )
    app.clientside_callback(
        f"(_, paths) => paths.map((path) => zth.views.options('{table}', path))",
        Output(_key(table, "path", ALL), "options"),
        Input("choices", "data"),
        State(_key(table, "path", ALL), "value"),
        prevent_initial_call=True,
    )
