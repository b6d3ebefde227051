"""The Design view, which follows the controls as they move. assets/live.js fills it."""

import json
from typing import Any

from dash import html
from dash.development.base_component import Component

from dashboards.app import live, parts
from dashboards.charts import style


def layout() -> list[Component]:
    """Return the opening view."""
    config: dict[str, Any] = {"data-config": json.dumps(style.CONFIG | {"responsive": False})}
    bar = [
        html.Span("Solving...", id="live-status", role="status"),
        html.Span(id="live-notes", className="problem grow", role="alert"),
        parts.button("pin", "Pin design"),
        parts.button("unpin", "Clear pins"),
    ]
    charts = [html.Div(html.Div(), id=name, className="chart", **config) for name in live.CHARTS]
    plan = html.Div(id="plan", className="chart")
    return [
        html.Div(html.Dl(id="headline", className="facts"), className="row"),
        html.Div(bar, className="row tight"),
        html.Div([plan, *charts], className="grid"),
    ]
