"""The sections for an optimum, a Pareto front and sensitivities."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style
from dashboards.charts.convergence import convergence
from dashboards.charts.sensitivity_bars import sensitivity_bars
from dashboards.charts.temperature_map import temperature_map
from dashboards.charts.trade_off import trade_off
from dashboards.reports import page
from dashboards.reports.design import column_table, for_plotting, live, rise_chart

if TYPE_CHECKING:
    Choice = explorer.Front | explorer.Sensitivity


def before_and_after(optimum: explorer.Optimum) -> list[go.Figure]:
    """Draw the layouts that have a steady state on one colour scale, and then their ports."""
    solved = {}
    for label, study in {"Before": optimum.before, "After": optimum.after}.items():
        try:
            view = live(for_plotting(study)).view()
        except explorer.ZthError:
            continue
        if view.top:
            solved[label] = view, view.top
    hottest = max((float(view.solution.peak_rise) for view, _ in solved.values()), default=0)
    maps, bars = [], []
    for label, (view, field) in solved.items():
        title = f"{label}: peak rise {view.solution.peak_rise:z.2f} K"
        title += ", held on" * (view.solution.pulse_rise is not None)
        maps.append(temperature_map(view.drawing, field, hottest).update_layout(title_text=title))
        bars.append(rise_chart(view).update_layout(title_text=label))
        if "(K)" in bars[-1].layout.yaxis.title.text:
            bars[-1].update_yaxes(range=[0, 1.05 * hottest])
    return maps + bars


def _facts(result: explorer.Optimum | explorer.Sensitivity) -> str:
    names = "Objective", "Maximised", "Set by"
    return page.facts(
        {
            label: text if label in names else style.pretty(text)
            for label, text in result.headline().items()
        }
    )


def optimum_sections(result: explorer.Optimum) -> Iterator[str]:
    """Yield an optimum's figures, its changes, and the design before and after."""
    yield _facts(result)
    yield page.paragraph(f"The search {result.reason}.")
    yield page.paragraph(f"The design rests on: {'; '.join(result.binding) or 'no limit'}.")
    yield page.warnings(result.notes)
    yield column_table(result.moves())
    search = convergence(result.objective, result.unit, result.history_objective)
    ambients = {study.value("ambient") for study in (result.before, result.after)}
    shared = ambients.pop() if len(ambients) == 1 else None
    yield page.charts([*before_and_after(result), search], shared)


def front_chart(front: explorer.Front) -> go.Figure:
    """Draw the objective against the size."""
    names = (own.replace("_", " ").capitalize() for own in (front.against, front.objective))
    x, y = zip(names, (front.sizes, front.objectives), front.units, strict=True)
    return trade_off(x, y, np.arange(len(front.sizes)))


def choice_sections(result: Choice) -> Iterator[str]:
    """Yield the figures, chart and table of a front or of sensitivities."""
    if isinstance(result, explorer.Front):
        yield page.warnings(result.notes)
        yield page.charts([front_chart(result)])
        yield column_table(result.table())
        return
    yield _facts(result)
    yield page.charts([sensitivity_bars(result)])
    yield column_table(result.table())
