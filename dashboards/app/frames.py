"""The frames between which assets/preview.js interpolates while a slider is held.

A frame is one solve, as plain arrays. Its maps lie on a grid that follows the edges of the ports
and blocks, so that a point keeps its place beside its finger from one frame to the next.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from plotly.colors import sample_colorscale

import explorer
from dashboards.charts import style
from dashboards.reports.design import PULSE, live, responses

_POINTS = 160, 48  # along x and y, about: a chart's cell is three times as many pixels across
_TIMES = 48  # draws a smooth step response
_LEAST = 1e-12  # stands in for zero in what is interpolated by its logarithm
_COLOURS = sample_colorscale(style.HEAT, 16, colortype="tuple")


def _following(
    drawing: explorer.Drawing, axis: int, grid: Float[np.ndarray, " old"]
) -> Float[np.ndarray, " new"]:
    """Divide each interval between two edges alike, with the points crowding towards its ends."""
    edges = spans = (drawing.x, drawing.y)[axis][: len(drawing.ports)]
    if drawing.block_boxes is not None:
        edges = np.vstack([spans, drawing.block_boxes[:, axis]])
    if len(np.unique(edges.round(12))) > _POINTS[axis] // 2:
        edges = spans.mean(1)
    marks = np.unique(np.append(edges, grid[[0, -1]]).clip(grid[0], grid[-1]).round(12))
    parts = 2 * max(1, _POINTS[axis] // (2 * len(marks)))
    shares = (1 - np.cos(np.pi * np.arange(parts) / parts)) / 2
    return np.append(marks[:-1, None] + np.diff(marks)[:, None] * shares, marks[-1])


def _resampled(
    rows: Float[np.ndarray, "row old"],
    old: Float[np.ndarray, " old"],
    new: Float[np.ndarray, " new"],
) -> Float[np.ndarray, "row new"]:
    return np.array([np.interp(new, old, row) for row in rows])


def _maps(view: explorer.View) -> dict[str, Any]:
    if not (view.top and view.section):
        return {}
    drawing, top, section = view.drawing, view.top, view.section
    old_x, old_y = np.asarray(top.x), np.asarray(top.y)
    x, y = _following(drawing, 0, old_x), _following(drawing, 1, old_y)
    above = _resampled(_resampled(np.asarray(top.rise[0]), old_x, x).T, old_y, y).T
    return {
        "x": x * style.MICRON,
        "y": y * style.MICRON,
        "top": above.round(3),
        "bounds": drawing.bands * style.MICRON,
        "bands": np.interp(section.depth, drawing.bands, np.arange(len(drawing.bands))),
        "section": _resampled(np.asarray(section.rise[:, 0]), old_x, x).round(3),
    }


def frame(study: explorer.Study, curves: bool) -> dict[str, Any]:
    """Solve a design quickly. With blocks, the step response is left out unless it is asked for."""
    dynamic = curves or PULSE in study.values or not study.blocks
    view = live(study, dynamic=dynamic, preview=True).view()
    solution, peaks = view.solution, view.solution.operating_peaks
    rises = solution.rise if solution.pulse_rise is None else solution.pulse_rise
    positive: dict[str, Any] = {"peaks": peaks, "rises": rises}
    if solution.device_r_th is not None and np.isfinite(solution.device_r_th):
        positive["r_th"] = solution.device_r_th
    if solution.times is not None:
        known = np.log(solution.times)
        logs = np.linspace(known[0], known[-1], _TIMES)
        steps = np.array([*responses(solution, "th")[1].values()])
        positive |= {"times": np.exp(logs), "curves": _resampled(steps, known, logs)}
    signed = _maps(view) | {"ambient": solution.ambient - style.ZERO_CELSIUS}
    if solution.margin is not None:
        signed["allowed"] = solution.margin + peaks.max()
    return {
        "positive": {key: np.maximum(np.ravel(own), _LEAST) for key, own in positive.items()},
        "signed": {key: np.ravel(own) for key, own in signed.items()},
        "ports": solution.ports,
        "coarse": bool(study.blocks),
        "pulsed": solution.pulse_rise is not None,
        "heat": _COLOURS,
        "colours": style.COLOURS,
    }
