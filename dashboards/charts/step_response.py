"""Z_TH against time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Float

from dashboards.charts import style


def step_response(
    title: str,
    times: Float[np.ndarray, " time"],
    curves: Mapping[str, Float[np.ndarray, " time"]],
    colours: Sequence[str] = style.COLOURS,
) -> go.Figure:
    """Draw named curves in K/W."""
    chart = style.figure(style.text(title), style.log_axis("Time", "s"), "Z_TH (K/W)")
    order = np.argsort(times)
    for n, (name, curve) in enumerate(curves.items()):
        chart.add_scatter(
            x=times[order],
            y=curve[order],
            name=style.text(name),
            mode="lines" if len(times) > 16 else "lines+markers",
            line={"color": colours[n % len(colours)]},
        )
    return chart
