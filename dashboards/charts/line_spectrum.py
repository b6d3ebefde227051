"""The strongest lines of a harmonic balance."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Complex, Float

import explorer
from dashboards.charts import style

_MOST_LINES = 14  # bars whose frequencies still fit below them


def line_spectrum(
    title: str,
    frequencies: Float[np.ndarray, " line"],
    amplitudes: Complex[np.ndarray, " line"],
    unit: str,
) -> go.Figure:
    """Draw a bar for each line. Close tones could not be told apart on a frequency axis."""
    sizes = np.abs(amplitudes)
    lines = np.sort(np.argsort(-sizes)[:_MOST_LINES])
    lines = lines[sizes[lines] > 1e-7 * sizes.max()]
    y = {"title": f"Amplitude ({unit})", "type": "log", "dtick": 1, "exponentformat": "SI"}
    chart = style.figure(style.text(title), {"type": "category", "automargin": True}, y)
    chart.add_bar(x=[explorer.with_unit(frequencies[n], "Hz", 9) for n in lines], y=sizes[lines])
    return chart
