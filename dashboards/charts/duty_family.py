"""Z_TH against pulse width, by duty cycle, as datasheets show it."""

from __future__ import annotations

import plotly.graph_objects as go

import explorer
from dashboards.charts import style
from dashboards.charts.step_response import step_response


def duty_family(curves: explorer.DutyCurves) -> go.Figure:
    """Draw the family on logarithmic axes."""
    names = [f"{duty:.0%}" if duty else "single pulse" for duty in curves.duties]
    family = dict(zip(names[::-1], curves.z_th[::-1], strict=True))
    title = "Highest port mean per watt of the device, by duty cycle, with k at ambient"
    chart = step_response(title, curves.widths, family, style.ramp(len(names)))
    chart.update_layout(
        xaxis_title="Pulse width",
        yaxis={"type": "log", "dtick": "D2", "minorloglabels": "complete"},
    )
    return chart
