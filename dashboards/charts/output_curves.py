"""A transistor's I-V curves, with and without self-heating."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

import explorer
from dashboards.charts import style


def output_curves(curves: explorer.Curves) -> go.Figure:
    """Draw each drive's current. Gaps are where there is no stable state."""
    currents, title = style.scaled("Current", np.stack([curves.current, curves.cold_current]), "A")
    chart = style.figure("Output curves (dotted: no self-heating)", f"{curves.supply} (V)", title)
    unit = "V" if curves.drive.startswith("v") else "A"
    for n, colour in enumerate(style.ramp(len(curves.drives))):
        name = f"{curves.drive} = {explorer.with_unit(curves.drives[n], unit)}"
        for current, dash in zip(currents[:, n], ("solid", "dot"), strict=True):
            chart.add_scatter(
                x=curves.supplies,
                y=current,
                name=style.pretty(name),
                mode="lines",
                line={"color": colour, "dash": dash},
                legendgroup=name,
                showlegend=dash == "solid",
            )
    return chart
