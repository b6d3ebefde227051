"""Designs by size and objective, with the Pareto front."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Float, Int

from dashboards.charts import style


def lowest_front(
    x: Float[np.ndarray, " design"], y: Float[np.ndarray, " design"]
) -> Int[np.ndarray, " best"]:
    """Return the indices, by rising x, of the points that no other beats in both x and y."""
    order = np.lexsort((y, np.round(x / (np.abs(x).max(initial=0) or 1), 9)))
    best = np.minimum.accumulate(y[order])
    return order[np.diff(best, prepend=np.inf) < 0]


def trade_off(
    x: tuple[str, Float[np.ndarray, " design"], str],
    y: tuple[str, Float[np.ndarray, " design"], str],
    front: Int[np.ndarray, " best"],
) -> go.Figure:
    """Draw points; each axis is (name, values, SI unit). `front` indexes the best in order."""
    (xs, x_title), (ys, y_title) = style.scaled(*x), style.scaled(*y)
    chart = style.figure("Pareto front", x_title, y_title)
    if len(front) < len(xs):
        others = {"color": "#c3c9d0", "size": 4}
        chart.add_scatter(x=xs, y=ys, mode="markers", marker=others, name="designs")
    best = {"color": style.COLOURS[1]}
    chart.add_scatter(x=xs[front], y=ys[front], mode="lines+markers", line=best, name="front")
    return chart
