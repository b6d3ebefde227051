"""The look that all charts share."""

from __future__ import annotations

import re
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from plotly.colors import sample_colorscale

import explorer

HEAT = "Inferno"
SEQUENCE = "Viridis"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f", "#000000")
BLOCK, PORT = "#39c6a5", "#7fd4ff"
MOST_CURVES = 8  # one for each colour
MANY_PORTS = 64  # beyond these, charts show maps and the whole device, and skip the matrices
# Designs are confidential: no button may send a chart anywhere.
CONFIG = {"displaylogo": False, "showSendToCloud": False, "responsive": True}
MICRON = 1e6  # micrometres in a metre
ZERO_CELSIUS = 273.15  # K
_RISE = re.compile(r"(?:([A-Z][a-z ]+ )r|R)ise(, largest| of a port)? \(K\)")  # an axis's title
_COLOURED = {"heatmap": ("z", "zmin", "zmax"), "mesh3d": ("intensity", "cmin", "cmax")}


def text(name: str) -> str:
    """Keep a user's name from being read as Plotly's markup or as a hover template."""
    return escape(name, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def pretty(unit: str) -> str:
    """Typeset a unit, or a value with one."""
    unit = re.sub(r"\bu(?=[msWAVJ]\d?\b)", "µ", unit)
    return unit.replace("m2", "m²").replace("m3", "m³").replace("degC", "°C").replace("ohm", "Ω")


def scaled(title: str, values: ArrayLike, unit: str) -> tuple[Float[np.ndarray, " ..."], str]:
    """Return SI values in a readable unit, and an axis title that names it."""
    values = np.asarray(values, float)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    factor, name = explorer.display_unit(largest, unit)
    return values * factor, f"{text(title)} ({pretty(name)})" if name else text(title)


def log_axis(title: str, unit: str) -> dict[str, Any]:
    """Describe a logarithmic axis whose ticks carry SI prefixes."""
    ticks = {"exponentformat": "SI", "minexponent": 0, "ticksuffix": unit, "nticks": 8}
    return {"type": "log", "title": title, **ticks}


def ramp(count: int) -> list[str]:
    """Return colours for an ordered family of curves."""
    return list(sample_colorscale(SEQUENCE, np.linspace(0, 0.88, max(count, 2))))[:count]


def figure(title: str, x: str | dict[str, Any], y: str | dict[str, Any]) -> go.Figure:
    """Start a chart. Each axis is a title, or Plotly's settings for it."""
    base = {"gridcolor": "#e6e8eb", "zeroline": False, "linecolor": "#9aa1a9"}
    x, y = ({"title": axis} if isinstance(axis, str) else axis for axis in (x, y))
    return go.Figure(
        layout={
            "template": {},
            "title": {"text": title, "x": 0.01, "font": {"size": 14}},
            "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#1f2933"},
            "colorway": COLOURS,
            "margin": {"l": 64, "r": 16, "t": 36, "b": 50},
            "xaxis": base | x,
            "yaxis": base | y,
        }
    )


def colour_bar(title: str) -> dict[str, Any]:
    """Describe a slim colour bar."""
    return {"title": {"text": title, "side": "right"}, "thickness": 12, "outlinewidth": 0}


def _absolute(title: str | None) -> str | None:
    """Return a title of a rise as one of a temperature, or None if it is of something else."""
    rise = _RISE.fullmatch(title or "")
    return rise and f"{rise[1] or ''}temperature{rise[2] or ''}".capitalize() + " (°C)"


def in_celsius(chart: go.Figure, ambient: float) -> go.Figure:
    """Change a chart's rises over an ambient (K) to temperatures, and leave all else as it is."""
    offset, axis, title = ambient - ZERO_CELSIUS, chart.layout.yaxis, chart.layout.title
    upright = _absolute(axis.title.text)
    for trace in chart.data:
        holder = trace if trace.type in _COLOURED else trace.marker
        if coloured := _absolute(holder.colorbar.title.text):
            keys = (key for key in _COLOURED.get(trace.type, ("color",)) if holder[key] is not None)
            holder.update({key: np.add(holder[key], offset) for key in keys})
            holder.colorbar.title.text = coloured
        elif upright and trace.type == "bar":
            hover = (trace.hovertemplate or "%{y:.2f} K").replace("{y:", "{customdata:")
            trace.update(base=offset, customdata=np.add(trace.y, offset), hovertemplate=hover)
        elif upright:
            trace.y = np.add(trace.y, offset)
        if (upright or coloured) and trace.hovertemplate:
            trace.hovertemplate = trace.hovertemplate.replace("f} K", "f} °C")
    if upright:
        axis.update(title_text=upright, range=axis.range and [end + offset for end in axis.range])
    plain = re.sub(r"^Temperature rise", "Temperature", title.text or "")
    title.text = _absolute(title.text) or plain.replace(" rise against ", " temperature against ")
    return chart


def outlines(
    x: Float[np.ndarray, "box 2"],
    y: Float[np.ndarray, "box 2"],
    names: tuple[str, ...],
    colour: str,
) -> go.Scatter:
    """Draw boxes, given as ranges in metres, as one trace."""
    gap = np.full((len(x), 1), np.nan)
    return go.Scatter(
        x=np.hstack([x[:, [0, 1, 1, 0, 0]], gap]).ravel() * MICRON,
        y=np.hstack([y[:, [0, 0, 1, 1, 0]], gap]).ravel() * MICRON,
        text=[text(name) for name in names for _ in range(6)],
        mode="lines",
        line={"color": colour, "width": 0.8},
        hoverinfo="text",
        showlegend=False,
    )


def block_names(drawing: explorer.Drawing) -> list[str]:
    """Name each block with its material."""
    return [f"{n} ({m})" for n, m in zip(drawing.blocks, drawing.block_materials, strict=True)]


def block_outlines(
    drawing: explorer.Drawing,
    x: Float[np.ndarray, "block 2"],
    y: Float[np.ndarray, "block 2"],
    keep: Bool[np.ndarray, " block"] | slice,
) -> go.Scatter:
    """Outline the blocks that `keep` picks, given their ranges."""
    trace = outlines(x[keep], y[keep], tuple(np.array(block_names(drawing))[keep]), BLOCK)
    return trace.update(name="blocks", line={"width": 1.2})


def hottest(field: explorer.Field) -> float:
    """Return the top of a map's colour scale."""
    return float(np.nanmax(field.rise, initial=1e-3))


def smoothing(field: explorer.Field) -> str | bool:
    """Interpolate a map, unless that would paint over its empty space."""
    return False if np.isnan(field.rise).any() else "best"


def strongest(r_th: ArrayLike, port: int) -> list[int]:
    """Pick the ports worth a curve: the heated one, then those most coupled to it."""
    r_th = np.asarray(r_th)
    order = np.argsort(-np.round(r_th[:, port] / r_th.max(), 9), kind="stable")
    return [port, *(int(n) for n in order if n != port)][:MOST_CURVES]
