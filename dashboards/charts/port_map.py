"""The temperature of many ports, each at its place."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style


def port_map(drawing: explorer.Drawing, solution: explorer.Solution) -> go.Figure:
    """Draw a mark for each port, coloured by its rise. A single row shows it as a height too."""
    rises, label = solution.rise, "Mean rise (K)"
    if solution.pulse_rise is not None:
        rises, label = solution.pulse_rise, "Pulsed rise (K)"
    x, y = (own[: len(rises)].mean(1) * style.MICRON for own in (drawing.x, drawing.y))
    row = np.ptp(y) < 1e-9
    chart = style.figure("Temperature of each port", "x (µm)", label if row else "y (µm)")
    marker = {
        "color": rises,
        "colorscale": style.SEQUENCE,
        "size": 6 if row else 8,
        "symbol": "square",
    }
    return chart.add_scatter(
        x=x,
        y=rises if row else y,
        mode="markers",
        marker=marker | ({} if row else {"colorbar": style.colour_bar(label)}),
        text=[style.text(port) for port in solution.ports],
        hovertemplate=f"%{{text}}: %{{{'y' if row else 'marker.color'}:.2f}} K<extra></extra>",
        showlegend=False,
    )
