"""A metric over two axes of a sweep."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style
from dashboards.charts.sweep_slices import axis_points, metric_slice


def sweep_map(
    sweep: explorer.Sweep, metric: str, through: tuple[int, ...], across: int, up: int
) -> go.Figure:
    """Draw the plane of the axes `across` and `up` that passes through one design."""
    (x, x_axis), (y, y_axis) = axis_points(sweep, across), axis_points(sweep, up)
    z, title = metric_slice(sweep, metric, through, (up, across))
    columns, rows = np.argsort(x), np.argsort(y)
    chart = style.figure(title, x_axis | {"showgrid": False}, y_axis | {"showgrid": False})
    chart.add_heatmap(
        x=x[columns],
        y=y[rows],
        z=z[np.ix_(rows, columns)],
        hoverongaps=False,
        hovertemplate="%{x}, %{y}: %{z:.5g}<extra></extra>",
        colorscale=style.HEAT if sweep.variables[metric][1] == "K" else style.SEQUENCE,
        colorbar=style.colour_bar(title),
    )
    return chart
