"""Rows of fields that give values a range, for sweeps, macromodels and optimisation."""

from collections.abc import Sequence
from typing import Any

from dash import ALL, MATCH, Dash, Input, Output, State, dcc, html, no_update
from dash.development.base_component import Component

import explorer
from dashboards.app import design as designs
from dashboards.app import parts
from dashboards.app.design import PanelState

ROWS = 3  # a table of ranges is filled up to this many with blank ones
_PARTS = ("path", "low", "high", "more")

Row = tuple[str, str, str, Any]


def _key(table: str, part: str, row: Any) -> dict[str, Any]:
    return {"table": table, "part": part, "row": row}


def layout(table: str) -> Component:
    """Return the place where `fill` puts a table's rows."""
    return html.Div(id=f"{table}-rows", className="ranges")


def suggested(design: PanelState, path: str) -> tuple[str, str]:
    """Return a range around a control's value."""
    for control in designs.all_controls(design["text"]):
        if control.path == path and path == "fingers.count":
            return "2", f"{max(control.value, 4):g}"
        if control.path == path and control.span:
            low, high = control.span
            ends = (1.5 * low, high / 1.5) if path != "ambient" else (low, high)
            return explorer.with_unit(ends[0], control.unit), explorer.with_unit(
                ends[1], control.unit
            )
    return "", ""


def fill(table: str, design: PanelState, given: Sequence[Row], last: str | None) -> list[Component]:
    """Return the rows. `last` names a further column: "Points", or "Each" for a tick box."""
    paths = [c.path for c in designs.all_controls(design["text"])]
    rows: list[Component] = []
    for n, (path, low, high, more) in enumerate(
        [*given, *[("", "", "", None)] * (ROWS - len(given))]
    ):
        options = dict.fromkeys([*paths, *filter(None, [path])])
        cells = [
            parts.choice(
                _key(table, "path", n), f"Value {n + 1}", options, path or None, clearable=True
            ),
            parts.field(_key(table, "low", n), "From", low),
            parts.field(_key(table, "high", n), "To", high),
        ]
        if last == "Each":
            cells.append(
                dcc.Checklist(["each"], ["each"] if more else [], id=_key(table, "more", n))
            )
        else:
            points = parts.field(_key(table, "more", n), "Points", str(more or 8))
            cells.append(html.Div(points, hidden=last is None))
        rows.append(html.Div(cells, className="range"))
    return rows


def from_sweep(design: PanelState) -> list[Row]:
    """Return the numeric axes of the design's [sweep], or else a range of its first control."""
    rows: list[Row] = []
    for axis in designs.base_study(design["text"]).axes:
        if not isinstance(axis.values[0], str):
            order = sorted(range(len(axis.values)), key=axis.values.__getitem__)
            rows.append((axis.name, axis.label(order[0], 6), axis.label(order[-1], 6), len(order)))
    return rows or first_control(design)


def first_control(design: PanelState) -> list[Row]:
    """Return a range for the first control that has a slider."""
    path = next(c.path for c in designs.all_controls(design["text"]) if c.span)
    return [(path, *suggested(design, path), None)]


def states(table: str) -> list[State]:
    """Return the callback arguments that `read` takes."""
    return [State(_key(table, part, ALL), "value") for part in _PARTS]


def read(*columns: Sequence[Any]) -> list[Row]:
    """Return the rows that name a value."""
    rows = [
        (path, low or "", high or "", more)
        for path, low, high, more in zip(*columns, strict=True)
        if path
    ]
    if not rows:
        raise explorer.InputError("Choose at least one value, and give its range.")
    if len({row[0] for row in rows}) < len(rows):
        raise explorer.InputError("A value is chosen twice. Clear one of the rows.")
    return rows


def wire(app: Dash, table: str) -> None:
    """Suggest a range whenever a row's value changes."""

    @app.callback(
        Output(_key(table, "low", MATCH), "value"),
        Output(_key(table, "high", MATCH), "value"),
        Input(_key(table, "path", MATCH), "value"),
        State("design", "data"),
        prevent_initial_call=True,
    )
    def suggest(path: str | None, design: PanelState | None) -> Any:
        return suggested(design, path or "") if design else (no_update, no_update)
