"""The stack's cross-section, over the temperature on a vertical cut."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Float

import explorer
from dashboards.charts import style
from dashboards.charts.style import MICRON


def cross_section(
    drawing: explorer.Drawing, field: explorer.Field, hottest: float | None = None
) -> go.Figure:
    """Draw a cut across the fingers. Each layer gets an equal band, so that thin ones show."""
    bounds = drawing.bands
    bands = np.arange(len(bounds), dtype=float)

    def place(depth: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return np.interp(depth, bounds, bands)

    x = field.x * MICRON
    ticks = {"tickvals": bands, "ticktext": [f"{depth * MICRON:.5g}" for depth in bounds]}
    chart = style.figure(
        f"Cross-section at y = {round(float(field.y[0]) * MICRON, 6):z.4g} µm",
        {"title": "x (µm)", "range": [x[0], x[-1]]},
        {"title": "Depth (µm), in equal bands", "range": [bands[-1], 0], **ticks},
    )
    chart.add_heatmap(
        x=x,
        y=place(np.asarray(field.depth)),
        z=field.rise[:, 0].astype("float32"),
        zmin=0,
        zmax=hottest or style.hottest(field),
        zsmooth=style.smoothing(field),
        colorscale=style.HEAT,
        colorbar=style.colour_bar("Rise (K)"),
        hovertemplate="x %{x:.4g} µm: %{z:.2f} K<extra></extra>",
    )
    if drawing.blocks:
        assert drawing.block_boxes is not None
        across, along, depths = drawing.block_boxes.swapaxes(0, 1)
        cut = (along[:, 0] <= field.y[0]) & (field.y[0] <= along[:, 1])
        chart.add_trace(style.block_outlines(drawing, across, place(depths) / MICRON, cut))
    ports = len(drawing.ports)
    boxes = drawing.x[:ports], place(drawing.depth[:ports]) / MICRON
    chart.add_trace(style.outlines(*boxes, drawing.ports, "rgba(255,255,255,0.8)"))
    faces = place(drawing.boundaries)
    line = {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "line": {"color": "#aaa", "width": 1},
    }
    label = {"xref": "paper", "x": 0, "xanchor": "left", "showarrow": False}
    label |= {"font": {"color": "white", "size": 11}, "bgcolor": "rgba(0,0,0,0.35)"}
    names = zip(drawing.layers, drawing.materials, strict=True)
    chart.update_layout(
        shapes=[line | {"y0": band, "y1": band} for band in faces[1:-1]],
        annotations=[
            label | {"y": faces[n : n + 2].mean(), "text": style.text(f"{layer} ({material})")}
            for n, (layer, material) in enumerate(names)
        ],
    )
    return chart
