"""How much each port heats the others."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style

_LABELLED = 10  # ports up to which the cells have room for their numbers


def coupling_matrix(solution: explorer.Solution) -> go.Figure:
    """Draw R_ij / R_jj. The diagonal, always 100%, is left out so that the rest has contrast."""
    names = [style.text(port) for port in solution.ports]
    axis = {"type": "category", "showgrid": False, "automargin": True, "nticks": 16}
    chart = style.figure(
        "Coupling, R_ij / R_jj",
        axis | {"title": "Heated port j"},
        axis | {"title": "Observed port i", "autorange": "reversed", "automargin": True},
    )
    percent = np.where(np.eye(len(names)), np.nan, 100 * solution.coupling)
    labels = None
    if len(names) <= _LABELLED:
        labels = [["" if np.isnan(value) else f"{value:z.1f}" for value in row] for row in percent]
    chart.add_heatmap(
        x=names,
        y=names,
        z=percent.astype("float32"),
        zmin=0,
        zmax=float(np.nanmax(percent, initial=1e-3)),
        text=labels,
        texttemplate="%{text}" if labels else None,
        hoverongaps=False,
        hovertemplate="%{x} heats %{y}: %{z:.2f}%<extra></extra>",
        colorscale=style.SEQUENCE,
        colorbar=style.colour_bar("%"),
    )
    return chart
