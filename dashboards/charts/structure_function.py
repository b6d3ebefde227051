"""The structure function: heat capacity along the path from the source to the sink."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style


def structure_function(found: explorer.StructureFunction, differential: bool) -> go.Figure:
    """Draw the summed capacity, or its slope, against the summed resistance."""
    y, kind = (found.slope, "Differential") if differential else (found.capacity, "Cumulative")
    body = y[found.resistance <= 0.998 * found.resistance[-1]]  # the sink's capacity has no bound
    axis = {"type": "log", "title": "dC/dR (J W/K²)" if differential else "Capacity (J/K)"}
    limits = {"range": np.log10([body.min() / 2, body.max() * 30]), "exponentformat": "power"}
    title = f"{kind} structure function of {style.text(found.port)}"
    chart = style.figure(title, "Resistance from the source (K/W)", axis | limits)
    return chart.add_scatter(x=found.resistance, y=y, mode="lines")
