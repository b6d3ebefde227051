"""The layout to scale, over the temperature on a horizontal cut."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style
from dashboards.charts.style import MICRON

_LONGEST = 4  # aspect ratio that is still drawn to scale


def temperature_map(
    drawing: explorer.Drawing, field: explorer.Field, hottest: float | None = None
) -> go.Figure:
    """Draw the map. `hottest` fixes the top of the colour scale, for comparisons."""
    depth = style.pretty(explorer.with_unit(field.depth[0], "m"))
    x, y = field.x * MICRON, field.y * MICRON
    strip = np.ptp(x) > _LONGEST * np.ptp(y) or np.ptp(y) > _LONGEST * np.ptp(x)
    chart = style.figure(
        f"Temperature rise at depth {depth}" + ", not to scale" * bool(strip),
        {"title": "x (µm)", "constrain": "domain", "range": [x[0], x[-1]]},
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
    white = f"rgba(255,255,255,{0.6 if ports <= style.MANY_PORTS else 0.12})"
    names = tuple(np.repeat(drawing.ports, [len(own) for own in drawing.outlines]))
    chart.add_trace(style.outlines(corners[:, ::2], corners[:, 1::2], names, white))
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
