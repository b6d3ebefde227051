"""A macromodel's step response over the kernel's."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style
from dashboards.charts.step_response import step_response


def model_overlay(
    network: explorer.Network, solution: explorer.Solution, mutual: bool
) -> go.Figure:
    """Draw the hottest port's self term or its mutual terms. The kernel's are the dots."""
    assert solution.times is not None and solution.z_th is not None
    port, times = solution.hottest, np.asarray(solution.times)
    own, *others = style.strongest(solution.r_th, port)
    shown, steps = others if mutual else [own], np.asarray(network.step(times))
    kind = "Mutual" if mutual else "Self"
    title = f"{kind} impedance of {solution.ports[port]}: model and kernel (dots)"
    chart = step_response(title, times, {solution.ports[n]: steps[:, n, port] for n in shown})
    for n, colour in zip(shown, style.COLOURS, strict=False):
        chart.add_scatter(
            x=times[::2],
            y=solution.z_th[::2, n, port],
            mode="markers",
            marker={"color": colour, "size": 5},
            name=f"{style.text(solution.ports[n])}, kernel",
            showlegend=False,
        )
    return chart
