"""The impedance in the complex plane."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Complex, Float

import explorer
from dashboards.charts import style


def nyquist(
    frequencies: Float[np.ndarray, " frequency"],
    curves: Mapping[str, Complex[np.ndarray, " frequency"]],
) -> go.Figure:
    """Draw named complex curves in K/W, with both axes to one scale."""
    chart = style.figure("Nyquist plot", "Re Z (K/W)", {"title": "-Im Z (K/W)", "scaleanchor": "x"})
    labels = [explorer.with_unit(frequency, "Hz", 3) for frequency in frequencies]
    for name, z in curves.items():
        chart.add_scatter(x=z.real, y=-z.imag, name=style.text(name), mode="lines", text=labels)
    return chart
