"""A macromodel's roots, and its error between them."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style


def root_grid(
    model: explorer.Macromodel | explorer.CurveModel, across: int, up: int | None
) -> go.Figure:
    """Draw the worst normalised error over two axes, or along one, with the roots marked."""
    paths, validation = list(model.knots), model.validation
    shown = [n for n in (across, up) if n is not None]
    places, which = np.unique(validation.points[:, shown], axis=0, return_inverse=True)
    worst = np.zeros(len(places))
    np.maximum.at(worst, which, 100 * validation.normalised)
    roots, points, titles = [], [], []
    for n, column in zip(shown, places.T, strict=True):
        knots = model.knots[paths[n]]
        values, title = style.scaled(paths[n], np.append(knots, column), model.unit(paths[n]))
        roots.append(values[: len(knots)])
        points.append(values[len(knots) :])
        titles.append(title)
    label = "Normalised error (%)"
    marker = {"size": 9, "color": worst, "cmin": 0, "colorscale": style.SEQUENCE}
    if up is None:
        roots, points, titles = [*roots, np.zeros(1)], [*points, worst], [*titles, label]
    else:
        marker["colorbar"] = style.colour_bar(label)
    chart = style.figure("Roots, and the worst error between them", *titles)
    chart.add_scatter(
        x=points[0],
        y=points[1],
        mode="markers",
        marker=marker,
        name="validation",
        text=[f"{error:.4f}%" for error in worst],
    )
    x, y = np.meshgrid(*roots)
    ring = {"symbol": "square-open", "size": 14, "color": "black"}
    chart.add_scatter(x=x.ravel(), y=y.ravel(), mode="markers", marker=ring, name="root")
    chart.update_layout(legend={"orientation": "h", "x": 1, "xanchor": "right", "y": 1.12})
    return chart
