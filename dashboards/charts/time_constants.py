"""The time-constant spectrum."""

from __future__ import annotations

import plotly.graph_objects as go

import explorer
from dashboards.charts import style


def time_constants(found: explorer.StructureFunction) -> go.Figure:
    """Draw the resistance that belongs to each factor of e in the time constant."""
    title = f"Time-constant spectrum of {style.text(found.port)}"
    chart = style.figure(title, style.log_axis("Time constant", "s"), "dR/d ln τ (K/W)")
    return chart.add_scatter(x=found.tau, y=found.spectrum, mode="lines", fill="tozeroy")
