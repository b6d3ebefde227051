"""Magnitude and phase of the impedance against frequency."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Complex, Float

from dashboards.charts import style

_FLOOR = 1e-4  # of the largest value: below it a mutual term's phase is only noise


def bode(
    title: str,
    frequencies: Float[np.ndarray, " frequency"],
    curves: Mapping[str, Complex[np.ndarray, " frequency"]],
) -> go.Figure:
    """Draw named complex curves in K/W."""
    magnitude = {"title": "|Z| (K/W)", "type": "log", "dtick": 1, "domain": [0.42, 1]}
    x = style.log_axis("Frequency", "Hz") | {"anchor": "y2"}
    chart = style.figure(style.text(title), x, magnitude)
    phase = {"title": "Phase (°)", "domain": [0, 0.34], "gridcolor": "#e6e8eb", "zeroline": False}
    chart.update_layout(yaxis2=phase)
    order = np.argsort(frequencies)
    largest = max(np.abs(curve).max() for curve in curves.values())
    for n, (name, curve) in enumerate(curves.items()):
        z = curve[order]
        shown = np.where(np.minimum.accumulate(np.abs(z)) > _FLOOR * largest, 1.0, np.nan)
        common = {
            "x": frequencies[order],
            "name": style.text(name),
            "legendgroup": str(n),
            "mode": "lines" if len(z) > 16 else "lines+markers",
            "line": {"color": style.COLOURS[n % len(style.COLOURS)]},
        }
        chart.add_scatter(y=np.abs(z) * shown, **common)
        degrees = np.degrees(np.unwrap(np.angle(z)))
        chart.add_scatter(y=degrees * shown, yaxis="y2", showlegend=False, **common)
    return chart
