"""Read lines and planes of a sweep through one design, thinned to what a chart can show."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

import explorer
from dashboards.charts import style
from dashboards.charts.labels import label

_MOST_POINTS = 256  # along an axis: a map then has about a cell for each pixel
_MOST_DESIGNS = 4000  # dots or lines in one chart, few enough for the browser to redraw on a drag


def _stride(points: int) -> slice:
    return slice(None, None, -(-points // _MOST_POINTS))


def axis_points(
    sweep: explorer.Sweep, n: int
) -> tuple[Shaped[np.ndarray, " point"], dict[str, Any]]:
    """Return an axis's thinned values as plotted, and Plotly's settings for it."""
    axis = sweep.study.axes[n]
    values = axis.values[_stride(len(axis.values))]
    if isinstance(values[0], str):
        names = np.array([style.text(str(value)) for value in values])
        return names, {"title": style.text(label(axis.name)), "type": "category"}
    points, title = style.scaled(label(axis.name), values, axis.parameter.unit)
    even = np.allclose(np.diff(points, 2), 0, atol=1e-6 * np.ptp(points))
    wide = points.min() > 0 and points.max() > 5 * points.min()
    if wide and not even:
        return points, {"title": title, "type": "log", "minorloglabels": "complete"}
    return points, {"title": title, "type": "linear"}


def metric_slice(
    sweep: explorer.Sweep, metric: str, through: tuple[int, ...], free: tuple[int, ...]
) -> tuple[Float[np.ndarray, "*free"], str]:
    """Return a metric over the `free` axes, in that order, with its title and unit.

    A result that has a value for each port or probe is reduced to its largest.
    """
    index = tuple(_stride(sweep.shape[n]) if n in free else at for n, at in enumerate(through))
    dims, unit, title = sweep.variables[metric]
    values = sweep.read(metric, index)
    if dims:
        values, title = np.fmax.reduce(values, axis=-1), f"{title}, largest"
    return style.scaled(title, values.transpose(np.argsort(np.argsort(free))), unit)


def index_at(sweep: explorer.Sweep, n: int, plotted: float | str) -> int:
    """Return the index along an axis of a point as it was plotted."""
    points, _ = axis_points(sweep, n)
    nearest = (
        (points == plotted).argmax()
        if isinstance(plotted, str)
        else np.abs(points - plotted).argmin()
    )
    return int(nearest * _stride(sweep.shape[n]).step)


def metrics_of(sweep: explorer.Sweep) -> dict[str, str]:
    """Return the title of every result that reduces to one number for each design."""
    kinds = sweep.variables.items()
    return {
        name: title + ", largest" * bool(dims) for name, (dims, _, title) in kinds if len(dims) < 2
    }


def sample_designs(
    sweep: explorer.Sweep, metrics: tuple[str, ...]
) -> tuple[Int[np.ndarray, "design axis"], dict[str, Float[np.ndarray, " design"]]]:
    """Return indices and metrics of the valid designs on a thinned grid.

    Of scattered designs, the first are taken.
    """
    steps = np.ones(len(sweep.shape), int)
    while (counts := -(-np.array(sweep.shape) // steps)).prod() > _MOST_DESIGNS:
        steps[counts.argmax()] += 1 + steps[counts.argmax()] // 8
    part = tuple(slice(None, None, int(step)) for step in steps)
    if sweep.scattered:  # every n-th point of a Sobol sequence would leave bands empty
        part, steps = (slice(counts[0]),), np.ones(1, int)
    table = {
        name: np.fmax.reduce(sweep.read(name, part).reshape(counts.prod(), -1), 1)
        for name in metrics
    }
    valid = np.isfinite(list(table.values())).all(0)
    index = np.indices(counts).reshape(len(steps), -1).T * steps
    return index[valid], {name: column[valid] for name, column in table.items()}


def ambient_of(sweep: explorer.Sweep) -> float | None:
    """Return the ambient (K) that all designs share, or None if it is swept."""
    swept = [axis.parameter.path for axis in sweep.axes]
    varies = "ambient" in (*swept, *sweep.study.followers(swept))
    return None if varies else float(sweep.study.value("ambient"))
