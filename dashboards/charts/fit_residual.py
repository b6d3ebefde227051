"""What a fit leaves of its curve."""

from __future__ import annotations

import plotly.graph_objects as go

import explorer
from dashboards.charts import style
from dashboards.charts.curve_fit import abscissa, parts, thinned


def fit_residual(fit: explorer.Fit) -> go.Figure:
    """Draw the curve minus the fit. A pattern in it is what the network cannot follow."""
    chart = style.figure("Residual: curve minus fit", abscissa(fit.curve), "% of R_TH")
    picks = thinned(fit.curve.x)
    for name, y in parts(fit.curve, 100 * fit.residual / fit.network.r_th.max()):
        chart.add_scatter(
            x=fit.curve.x[picks], y=y[picks], name=name, mode="markers", marker_size=4
        )
    return chart.update_yaxes(zeroline=True, zerolinecolor="#9aa1a9")
