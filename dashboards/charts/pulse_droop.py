"""The hottest port through one settled pulse, with its droop marked."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style


def pulse_droop(solution: explorer.Solution, width: float) -> go.Figure:
    """Draw a pulse that is `width` seconds long, and as much of the pause after it."""
    assert solution.pulse_curve is not None and solution.droop is not None
    times, port = np.asarray(solution.pulse_times), solution.hottest
    shown = times <= 2 * width
    x, x_title = style.scaled("Time from the pulse's start", times[shown], "s")
    rise = np.asarray(solution.pulse_curve)[shown, port]
    title = f"One pulse in {style.text(solution.ports[port])}: droop {solution.droop[port]:z.2f} K"
    chart = style.figure(title, x_title, "Mean rise (K)")
    chart.add_scatter(x=x, y=rise, mode="lines", showlegend=False)
    ends = [np.abs(times - share * width).argmin() for share in (0.01, 1.0)]
    chart.add_scatter(x=x[ends], y=rise[ends], mode="markers", name="1% of the pulse, and its end")
    return chart
