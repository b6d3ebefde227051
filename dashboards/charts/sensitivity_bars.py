"""How much each value moves the peak rise."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style


def sensitivity_bars(result: explorer.Sensitivity, most: int = 14) -> go.Figure:
    """Draw the largest changes for a rise of 1% in each value."""
    changes = result.per_percent[:most]
    y = {"type": "category", "autorange": "reversed", "dtick": 1, "automargin": True}
    chart = style.figure("Sensitivity", "Change of the peak rise for +1% (K)", y)
    chart.add_bar(
        x=changes,
        y=[style.text(path) for path in result.paths[:most]],
        orientation="h",
        marker_color=np.where(changes > 0, style.COLOURS[1], style.COLOURS[0]).tolist(),
    )
    return chart
