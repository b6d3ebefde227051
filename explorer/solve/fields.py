"""The temperature on a horizontal or vertical cut."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError, SolveError
from explorer.geometry.drawing import Drawing, draw
from explorer.geometry.varied import Varied, resolve
from explorer.solve import accuracy
from explorer.solve.api import solve_checked, solve_refined
from explorer.solve.protocol import Request, Solver
from explorer.solve.status import why_unsettled
from explorer.study import schema
from explorer.study.fields import Number
from explorer.study.model import Study
from explorer.units import with_unit
from kernels.design import Design
from kernels.numerics.backend import Array, Scalar
from kernels.steady.field import Points

# Default grids: smooth on a screen, and odd so that a point lies at the centre.
_LATERAL_POINTS = 161
_PER_PORT, _MOST_LATERAL = 5, 1201  # so that a long row still shows each finger
_LONG_ROW = 16  # ports from which the margin follows the shorter side
_DEPTH_POINTS = 72
_OUTER_POINTS = 14  # from the layout out to the widest layer's edge, on each side
_OVERVIEW_ROWS = 61
_OVERVIEW_DEPTHS = 28
_MOST_POINTS = 4_000_000  # with the depths' limit, keeps a map within a gigabyte or two
_MOST_DEPTHS = 512


@dataclass(frozen=True)
class Field:
    """The rise above ambient on a tensor grid, in SI units."""

    x: Float[Array, " x"]
    y: Float[Array, " y"]
    depth: Float[Array, " depth"]
    time: float | None  # after the power is switched on; None: steady
    rise: Float[np.ndarray, "depth y x"]  # K; NaN in empty space
    rise_error: float | None = None  # estimated, as a share of the device's highest rise
    notes: tuple[str, ...] = ()  # warnings, in sentences

    def summary(self) -> dict[str, str]:
        """Return the headline figures as text. The device's peak need not lie on this grid."""
        return {
            "Highest rise": f"{np.nanmax(self.rise):z.2f} K",
            "Error of the rises": accuracy.error_text(self.rise_error),
        }


def graded(
    low: float, high: float, marks: Float[Array, "*mark"], finest: float, count: int
) -> Float[np.ndarray, " point"]:
    """Spread points over a range, denser near the marks, and on them where there is room."""
    marks = np.unique(np.clip(marks, low, high))
    offsets = finest * np.sinh(np.linspace(-1, 1, 41) * np.arcsinh((high - low) / finest))
    table = np.unique(np.clip(np.append(marks[:, None] + offsets, [low, high]), low, high))
    middles = (table[1:] + table[:-1]) / 2
    around = np.clip(np.searchsorted(marks, middles)[:, None] - [1, 0], 0, len(marks) - 1)
    distance = np.abs(marks[around] - middles[:, None]).min(1)
    stretched = np.append(0, np.cumsum(np.diff(table) / np.hypot(distance, finest) ** 0.8))
    points = np.interp(np.linspace(0, stretched[-1], count), stretched, table)
    nearest = np.abs(points[:, None] - marks).argmin(0)
    inner = (nearest > 0) & (nearest < count - 1)
    points[nearest[inner]] = marks[inner]
    return points


def _lateral(
    drawing: Drawing, axis: int, count: int = _LATERAL_POINTS
) -> Float[np.ndarray, " point"]:
    """Cover the layout with a margin, within the die."""
    spans = (drawing.x, drawing.y)[axis]
    if drawing.blocks and drawing.block_boxes is not None:
        spans = np.vstack([spans, drawing.block_boxes[:, axis]])
    sizes = np.ptp(drawing.x), np.ptp(drawing.y)
    margin = 0.3 * max(sizes)
    if len(drawing.ports) > _LONG_ROW:
        margin = min(margin, max(3 * min(sizes), 0.03 * sizes[axis]))
    wall = drawing.extent[axis] / 2
    low, high = max(spans.min() - margin, -wall), min(spans.max() + margin, wall)
    ports = spans[: len(drawing.ports)]
    finest = max(float(np.diff(ports).min()) / 20, (high - low) / 400)
    wide = np.diff(ports)[:, 0] > 4 * finest
    marks = np.append(ports[wide], ports.mean(1))
    count = max(count, min(_PER_PORT * len(np.unique(ports.mean(1))), _MOST_LATERAL))
    finest = min(finest, (high - low) / (2.5 * count)) if count > _LATERAL_POINTS else finest
    points = graded(low, high, marks, finest, count)
    if drawing.blocks and drawing.block_boxes is not None:
        # A point either side of each face keeps the outline sharp.
        faces = np.unique(drawing.block_boxes[:, axis])[: 2 * count, None]
        points = np.unique(
            np.append(points, faces + np.array([-1e-3, 1e-3]) * finest).clip(low, high)
        )
    return points


def _depths(drawing: Drawing) -> Float[np.ndarray, " point"]:
    total, ports = drawing.boundaries[-1], len(drawing.ports)
    finest = min(np.diff(drawing.x[:ports]).min(), np.diff(drawing.y[:ports]).min(), total / 8) / 2
    return graded(drawing.top, total, drawing.depth[:ports], finest, _DEPTH_POINTS)


def _to_the_edges(drawing: Drawing, axis: int) -> Float[np.ndarray, " point"]:
    """Continue the usual grid out to every layer's edge, with a point on either side of each."""
    points = _lateral(drawing, axis)
    sizes = drawing.extent[None] if drawing.extents is None else drawing.extents
    edges, reach = np.unique(sizes[np.isfinite(sizes[:, axis]), axis]) / 2, np.abs(points).max()
    if not edges.size:
        return points
    outer = np.geomspace(reach, max(edges[-1], reach), _OUTER_POINTS)
    outer = np.concatenate([outer, edges * (1 - 1e-6), edges * (1 + 1e-6)])
    outer = np.minimum(outer, drawing.extent[axis] / 2)
    fill = np.linspace(-reach, reach, _OUTER_POINTS)
    fill = fill[(fill < points[0]) | (fill > points[-1])]
    return np.unique(np.concatenate([points, fill, outer, -outer]))


def _read(name: str, given: Any, kind: Number) -> Float[np.ndarray, " point"]:
    entries = given if np.ndim(given) else [given]
    if not len(entries):
        raise InputError(f"{name} is empty. Give at least one value.")
    return np.array(
        [kind.read(v, name) if isinstance(v, str) else kind.check(float(v), name) for v in entries]
    )


def _coordinates(name: str, given: Any, low: float, high: float) -> Float[np.ndarray, " point"]:
    points = _read(name, given, schema.POSITION)
    slack = 1e-9 * (high - low) if high < np.inf else 0
    if (outside := points[(points < low - slack) | (points > high + slack)]).size:
        raise InputError(
            f"{name} = {with_unit(outside[0], 'm')} is outside the device, which runs from "
            f"{with_unit(low, 'm')} to {with_unit(high, 'm')}."
        )
    return np.clip(points, low, high)


def _within_walls(design: Design, grids: Sequence[Points]) -> list[Points]:
    """Beyond the stand-in walls of an unbounded stack, the rise is as good as zero."""
    x, y = design.x.extent / 2, design.y.extent / 2
    if design.structure is not None:
        x, y = np.nan_to_num(design.structure.extent / 2, posinf=0).max(0).clip(min=[x, y])
    return [(depths, np.clip(xs, -x, x), np.clip(ys, -y, y)) for depths, xs, ys in grids]


def _field(grid: Points, time: float | None, rise: Float[Array, "depth x y"]) -> Field:
    return Field(grid[1], grid[2], grid[0], time, np.asarray(rise).swapaxes(1, 2))


def _steady(solver: Solver, design: Design, grids: Sequence[Points]) -> list[Field]:
    rises = solver.fields(design, _within_walls(design, grids), None)
    return [_field(grid, None, rise) for grid, rise in zip(grids, rises, strict=True)]


def _at_a_time(study: Study, varied: Varied, grid: Points, time: Scalar) -> Field:
    """Map the rise after switching on. There need be no steady state."""
    study = study.with_values({"analysis.times": [with_unit(time, "s", 17)]})
    family, layout, outcome = solve_refined(
        study, varied, Request(dynamic=False, exposure=float(time))
    )
    design, (inside,) = layout.design, _within_walls(layout.design, [grid])
    (rise,) = family.solver.fields(design, [inside], time)
    at_points = family.solver.field_error(design, inside, time)
    error = max(float(outcome.steady.error) + accuracy.POLES, at_points)
    if not family.nonlinear_in_time:
        return replace(_field(grid, float(time), rise), rise_error=float(error))
    rise, (_, overrun, added) = family.heating.map(design, float(time), inside, rise)
    if not (overrun <= 1).all():
        raise SolveError(why_unsettled(study, design.laws.limit, overrun, steady=False))
    notes = accuracy.warnings_for(study, design, overrun, added / 2)
    return replace(_field(grid, float(time), rise), rise_error=float(error + added), notes=notes)


def overview(solver: Solver, design: Design, drawing: Drawing, port: int) -> list[Field]:
    """Return a horizontal cut through a port, and a vertical one that resolves every layer."""
    bounds = drawing.bands
    count = max(4, _OVERVIEW_DEPTHS // len(drawing.layers))
    share = (1 - np.cos(np.pi * (np.arange(count) + 0.2) / (count - 0.6))) / 2
    depths = (bounds[:-1, None] + np.diff(bounds)[:, None] * share).ravel()
    xs, ys = _lateral(drawing, 0), _lateral(drawing, 1, _OVERVIEW_ROWS)
    middle = drawing.depth[port].mean(keepdims=True), drawing.y[port].mean(keepdims=True)
    return _steady(solver, design, [(middle[0], xs, ys), (depths, xs, middle[1])])


def temperature_field(
    study: Study,
    values: Mapping[str, Any] | None = None,
    *,
    x: Any = None,
    y: Any = None,
    depth: Any = None,
    time: float | str | None = None,
    to_edges: bool = False,
) -> Field:
    """Map the temperature rise at the study's power, with k(T).

    Each of `x`, `y` and `depth` is one position, a list of them, or None for a grid graded to the
    layout. So `y=0.0` is a vertical cut across the fingers. With none of the three, the cut is
    horizontal, through the middle of the first port. Positions and `time` are SI numbers or text
    with units. With `to_edges`, the graded grids go on to the edges of the die and its package.
    """
    drawing = draw(study, values)
    if x is None and y is None and depth is None:
        depth = drawing.depth[0].mean()
    half, along = drawing.extent / 2, _to_the_edges if to_edges else _lateral
    xs, ys = (
        along(drawing, n) if given is None else _coordinates(name, given, -half[n], half[n])
        for n, (name, given) in enumerate({"x": x, "y": y}.items())
    )
    total = drawing.boundaries[-1]
    depths = _depths(drawing) if depth is None else _coordinates("depth", depth, drawing.top, total)
    if xs.size * ys.size * depths.size > _MOST_POINTS or depths.size > _MOST_DEPTHS:
        raise InputError(
            f"The field has {xs.size} x {ys.size} x {depths.size} points. "
            f"The limits are {_MOST_POINTS:,} in all and {_MOST_DEPTHS} depths."
        )
    varied, grid = resolve(study, values), (depths, xs, ys)
    if time is not None:
        return _at_a_time(study, varied, grid, _read("time", time, schema.TIME)[0])
    family, layout, outcome = solve_checked(study, varied, dynamic=False)
    (found,), design = _steady(family.solver, layout.design, [grid]), layout.design
    at_points = family.solver.field_error(design, _within_walls(design, [grid])[0], None)
    linear = np.maximum(outcome.steady.error, at_points)
    error = accuracy.steady_error(outcome.steady, design.power, linear)
    notes = accuracy.cautions(study, design, outcome)
    return replace(found, rise_error=float(error), notes=notes)
