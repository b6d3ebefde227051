"""The layout to scale, over the temperature on a horizontal cut."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Float

import explorer
from dashboards.charts import style
from dashboards.charts.style import MICRON

_LONGEST = 4  # aspect ratio that is still drawn to scale
_NARROWEST = 0.018  # of the map: about six pixels


def _visible(
    spans: Float[np.ndarray, "box 2"], grid: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "box 2"]:
    """Widen narrow outlines, so that they frame a finger's colour and do not hide it."""
    apart = np.diff(np.unique(spans.mean(1).round(12))).min(initial=np.inf)
    least = min(_NARROWEST * np.ptp(grid), apart / 2)
    return spans + np.maximum(least - np.diff(spans), 0) * [-0.5, 0.5]


def temperature_map(
    drawing: explorer.Drawing, field: explorer.Field, hottest: float | None = None
) -> go.Figure:
    """Draw the map. `hottest` fixes the top of the colour scale, for comparisons."""
    depth = style.pretty(explorer.with_unit(field.depth[0], "m"))
    x, y = field.x * MICRON, field.y * MICRON
    strip = np.ptp(x) > _LONGEST * np.ptp(y) or np.ptp(y) > _LONGEST * np.ptp(x)
    chart = style.figure(
        f"Temperature rise at depth {depth}" + ", not to scale" * bool(strip),
        {"title": "x (µm)", "tickangle": 0, "constrain": "domain", "range": [x[0], x[-1]]},
        {
            "title": "y (µm)",
            "constrain": "domain",
            "range": [y[0], y[-1]],
            "scaleanchor": None if strip else "x",
        },
    )
    chart.add_heatmap(
        x=x,
        y=y,
        z=field.rise[0].astype("float32"),
        zmin=0,
        zmax=hottest or style.hottest(field),
        zsmooth=style.smoothing(field),
        colorscale=style.HEAT,
        colorbar=style.colour_bar("Rise (K)"),
        hovertemplate="x %{x:.4g} µm, y %{y:.4g} µm: %{z:.2f} K<extra></extra>",
    )
    ports = len(drawing.ports)
    if drawing.blocks:
        boxes = drawing.block_boxes
        assert boxes is not None
        chart.add_trace(style.block_outlines(drawing, boxes[:, 0], boxes[:, 1], slice(None)))
    corners = np.concatenate(drawing.outlines)
    colour, spans = "rgba(255,255,255,0.12)", [corners[:, ::2], corners[:, 1::2]]
    if ports <= style.MANY_PORTS:
        colour, spans = style.PORT, [*map(_visible, spans, map(np.asarray, (field.x, field.y)))]
    names = tuple(np.repeat(drawing.ports, [len(own) for own in drawing.outlines]))
    chart.add_trace(style.outlines(spans[0], spans[1], names, colour))
    chart.add_scatter(
        x=drawing.x[ports:].mean(1) * MICRON,
        y=drawing.y[ports:].mean(1) * MICRON,
        text=[style.text(name) for name in drawing.probes],
        mode="markers",
        marker={"symbol": "cross-thin", "size": 9, "line": {"color": "#56d4e9", "width": 2}},
        hoverinfo="text",
        showlegend=False,
    )
    return chart
