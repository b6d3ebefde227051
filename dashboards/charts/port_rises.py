"""The mean and the peak temperature rise of each port."""

from __future__ import annotations

import plotly.graph_objects as go

import explorer
from dashboards.charts import style


def port_rises(solution: explorer.Solution) -> go.Figure:
    """Draw a bar for each port's mean, and a mark at its hottest point."""
    names = [style.text(port) for port in solution.ports]
    chart = style.figure("Temperature of each port", {"type": "category"}, "Rise (K)")
    hover = "%{x}: %{y:.2f} K"
    if solution.pulse_rise is not None:
        chart.add_bar(x=names, y=solution.pulse_rise, name="end of pulse", hovertemplate=hover)
        chart.add_bar(x=names, y=solution.pulse_mean_rise, name="period mean", hovertemplate=hover)
    else:
        chart.add_bar(x=names, y=solution.rise, name="mean", hovertemplate=hover)
    chart.add_scatter(
        x=names, y=solution.operating_peaks, name="peak", mode="markers", hovertemplate=hover
    )
    return chart
