"""The sections that describe a sweep."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style
from dashboards.charts.step_response import step_response
from dashboards.charts.sweep_line import sweep_line
from dashboards.charts.sweep_map import sweep_map
from dashboards.charts.sweep_scatter import sweep_scatter
from dashboards.charts.sweep_slices import ambient_of
from dashboards.reports import page
from dashboards.reports.design import amount, design_sections

_ROWS = 10  # designs in a table, enough to compare at a glance
_MOST_MAPS = 6  # every pair of four axes; more would swamp the page


def _labels(sweep: explorer.Sweep, index: tuple[int, ...]) -> list[str]:
    pairs = zip(sweep.axes, sweep.labels(index).values(), strict=True)
    return [own if isinstance(axis.values[0], str) else style.pretty(own) for axis, own in pairs]


def _index(sweep: explorer.Sweep, flat: int) -> tuple[int, ...]:
    return tuple(int(n) for n in np.unravel_index(flat, sweep.shape))


def _curves_along(sweep: explorer.Sweep, through: tuple[int, ...], along: int) -> go.Figure:
    """Draw the whole device's impedance for a few values of one axis."""
    curves = {}
    for n in np.unique(np.linspace(0, sweep.shape[along] - 1, 6).round().astype(int)):
        index = (*through[:along], int(n), *through[along + 1 :])
        if sweep.read("valid", index):
            curves[_labels(sweep, index)[along]] = np.nanmean(sweep.read("z_th", index), (1, 2))
    title = f"All ports heated equally, by {sweep.study.axes[along].name}"
    return step_response(title, sweep.read("time"), curves, style.ramp(len(curves)))


def _slices(sweep: explorer.Sweep, best: tuple[int, ...], place: str) -> Iterator[str]:
    yield page.heading("Design space", f"Every chart passes through the coolest design: {place}.")
    axes = [n for n, points in enumerate(sweep.shape) if points > 1] or [0]
    pairs = list(itertools.combinations(axes, 2))[:_MOST_MAPS]
    maps = [sweep_map(sweep, sweep.peak, best, *pair) for pair in pairs]
    if pairs:
        maps.append(sweep_map(sweep, "max_coupling", best, *pairs[0]))
    yield page.charts(maps, ambient_of(sweep))
    charts = []
    for n in axes:
        charts.append(sweep_line(sweep, sweep.peak, best, n))
        charts += [_curves_along(sweep, best, n)] if sweep.store == "curves" else []
    yield page.charts(charts, ambient_of(sweep))


def _scatters(sweep: explorer.Sweep) -> Iterator[str]:
    axes = range(len(sweep.axes))
    pairs = [*list(itertools.combinations(axes, 2))[:_MOST_MAPS], *zip(axes, axes, strict=True)]
    yield page.heading("Design space")
    yield page.charts(
        (sweep_scatter(sweep, sweep.peak, *pair) for pair in pairs), ambient_of(sweep)
    )


def sweep_sections(sweep: explorer.Sweep) -> Iterator[str]:
    """Yield maps and curves through the coolest design, and then that design itself."""
    peak = sweep.read(sweep.peak).ravel()
    invalid = np.flatnonzero(np.isnan(peak))
    order = np.argsort(peak, kind="stable")[: min(_ROWS, peak.size - len(invalid))]
    best, names = _index(sweep, order[0]), [axis.name for axis in sweep.axes]
    place = ", ".join(f"{n} = {v}" for n, v in zip(names, _labels(sweep, best), strict=True))
    errors = {"Estimated error, at worst": "error", "Error of the rises, at worst": "rise_error"}
    yield page.facts(
        {
            "Designs": f"{peak.size:,}",
            "Without a result": f"{len(invalid):,}",
            "Lowest peak rise": f"{np.nanmin(peak):z.2f} K",
            "Highest peak rise": f"{np.nanmax(peak):z.2f} K",
        }
        | {k: f"{np.nanmax(sweep.read(v)):.0e}" for k, v in errors.items() if v in sweep.variables}
    )
    yield page.warnings(sweep.cautions())
    yield from _scatters(sweep) if sweep.scattered else _slices(sweep, best, place)
    yield page.heading("Coolest designs")
    columns = {m: sweep.variables[m] for m in (sweep.peak, "total_power", "r_max", "span")}
    yield page.table(
        names + [title for _, _, title in columns.values()],
        [
            _labels(sweep, index)
            + [amount(sweep.read(m, index), v[1], 5) for m, v in columns.items()]
            for index in (_index(sweep, flat) for flat in order)
        ],
    )
    if len(invalid):
        yield page.heading("Designs without a result", f"The first of {len(invalid):,}.")
        indices = [_index(sweep, flat) for flat in invalid[:_ROWS]]
        rows = [[*_labels(sweep, index), sweep.read("reason", index)] for index in indices]
        yield page.table([*names, "Reason"], rows)
    yield page.heading("The coolest design", f"{place}.")
    yield from design_sections(sweep.design(best))
