"""A curve's samples under the lines of its models."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Float, Inexact, Int

import explorer
from dashboards.charts import style

_MOST_SAMPLES = 1500  # more dots than a chart has pixels across would only slow the page
_MOST_ENTRIES = 4  # of a matrix; with two parts each, they use up the colours


def abscissa(curve: explorer.Curve) -> dict[str, object]:
    """Describe a curve's horizontal axis."""
    return style.log_axis(*(("Frequency", "Hz") if curve.harmonic else ("Time", "s")))


def thinned(x: Float[np.ndarray, " sample"]) -> Int[np.ndarray, " pick"]:
    """Pick few enough samples to draw, evenly in log x."""
    if len(x) <= _MOST_SAMPLES:
        return np.arange(len(x))
    wanted = np.geomspace(x[x > 0][0], x[-1], _MOST_SAMPLES)
    return np.unique(np.searchsorted(x, wanted).clip(max=len(x) - 1))


def parts(
    curve: explorer.Curve, z: Inexact[np.ndarray, "sample port port"]
) -> Iterator[tuple[str, Float[np.ndarray, " sample"]]]:
    """Yield the named real curves to draw: the largest entries of one column."""
    sizes = np.nan_to_num(np.abs(curve.z).max(0), nan=-1)
    j = int(sizes.max(0).argmax())
    for i in np.argsort(-sizes[:, j], kind="stable")[
        : min(_MOST_ENTRIES, (sizes[:, j] >= 0).sum())
    ]:
        name = style.text(f"Z[{curve.ports[i]}][{curve.ports[j]}]") if len(sizes) > 1 else "Z"
        if curve.harmonic:
            yield from ((f"Re {name}", z[:, i, j].real), (f"-Im {name}", -z[:, i, j].imag))
        else:
            yield name, z[:, i, j]


def curve_fit(
    curve: explorer.Curve,
    models: Mapping[
        str, tuple[Float[np.ndarray, " _sample"], Inexact[np.ndarray, "_sample port port"]]
    ],
) -> go.Figure:
    """Draw the samples as dots. Each model is (x, z), and the last is drawn solid."""
    chart = style.figure(style.text(curve.name), abscissa(curve), "Impedance (K/W)")
    picks = thinned(curve.x)
    for (name, y), colour in zip(parts(curve, curve.z), style.COLOURS, strict=False):
        marker = {"color": colour, "size": 5, "opacity": 0.5}
        chart.add_scatter(x=curve.x[picks], y=y[picks], name=name, mode="markers", marker=marker)
    for n, (label, (x, z)) in enumerate(models.items()):
        line = {
            "color": "#1f2933",
            "width": 1.2,
            "dash": "solid" if n == len(models) - 1 else "dot",
        }
        for place, (_, y) in enumerate(parts(curve, z)):
            own = thinned(x)
            legend = {"name": label, "legendgroup": label, "showlegend": not place}
            chart.add_scatter(x=x[own], y=y[own], mode="lines", line=line, **legend)
    return chart
