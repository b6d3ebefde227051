"""Choose the grids and index maps that serve a whole family of designs.

The family is given as a sample of its designs, along one leading axis, that includes its extremes.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from explorer.errors import InputError
from explorer.geometry.layout import Layout
from explorer.geometry.values import Numbers
from explorer.solve.layered import meshing, offsets
from explorer.study import limits
from kernels.design import AxisPlan, Design, Intervals, Plan, Resolution, Scales, Stack
from kernels.dynamics import step_response
from kernels.parts import Parts
from kernels.stack import gaussian_sum

# Each resolution with the tightest tolerance for which it is tried first.
_RESOLUTIONS = (
    (1e-3, Resolution(0.6, 400, 1e-8)),
    (1e-5, Resolution(0.46, 1000, 1e-9)),
    (2e-6, Resolution(0.38, 2000, 1e-11, 2)),
    (5e-8, Resolution(0.3, 5000, 1e-12, 2)),
    (0.0, Resolution(0.22, 30000, 1e-13, 4)),
)
_SAMPLES = 1024
_WALLS = 12.0  # an unbounded stack gets walls this many decay lengths from the layout
_LATERAL_NODES = 15
_DEPTH_NODES = 11
_MOST_CUTS = 8


class Setup(NamedTuple):
    """A plan with its scales, and the extents that stand in for an unbounded stack."""

    plan: Plan
    scales: Scales
    walls: Numbers  # (2,) m


def resolutions(tolerance: float) -> Iterator[Resolution]:
    """Yield the resolutions to try, from the coarsest that usually meets a tolerance."""
    return (resolution for tightest, resolution in _RESOLUTIONS if tolerance >= tightest)


def spread(choices: Mapping[str, Sequence[object]]) -> dict[str, Numbers]:
    """Combine each path's values into designs along one axis: all, or a seeded sample."""
    sizes = [len(options) for options in choices.values()]
    if math.prod(sizes) <= _SAMPLES:
        picks = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
    else:
        picks = np.random.default_rng(0).integers(sizes, size=(_SAMPLES, len(sizes))).T
        picks[:, 0], picks[:, 1] = 0, np.array(sizes) - 1
    return {path: np.asarray(choices[path])[row] for path, row in zip(choices, picks, strict=True)}


def _snap(value: float, up: bool = False) -> Numbers:
    """Round to a coarse ladder, so that nearby designs share one discretisation."""
    rung = 2 * math.log2(value) - 0.2371
    return np.asarray(2 ** (((math.ceil if up else math.floor)(rung) + 0.2371) / 2))


def _multiple(count: float, of: int) -> int:
    return of * math.ceil(count / of)


def _resistance(stack: Stack) -> Numbers:
    """Bound the 1-D resistance from any point of each layer to the ambient, m^2 K/W."""
    own = stack.thickness / stack.k_vertical + stack.contact
    down = np.cumsum(own[..., ::-1], -1)[..., ::-1] + stack.r_bottom[..., None]
    up = np.cumsum(own, -1) + 1 / np.maximum(stack.h_top, 1e-20)[..., None]
    bound = np.minimum(down, up)
    return np.where(bound > 1e12, 1e-9, bound)  # no sink at all: refused as a fault


def slowest_time(stack: Stack) -> float:
    """Bound the slowest time constant by the sum of all the 1-D ones, s."""
    return float((stack.capacity * stack.thickness * _resistance(stack)).sum(-1).max())


def decay_length(stack: Stack) -> float:
    """Bound the lateral distance over which a steady rise falls by 1/e, m."""
    return float(np.sqrt((stack.k_lateral * stack.thickness * _resistance(stack)).sum(-1).max()))


def stand_in_walls(design: Design) -> Numbers:
    """Return extents along x and y at which walls change nothing."""
    reach = [float((np.abs(s.center) + s.size / 2).max()) for s in (design.x, design.y)]
    if (structure := design.structure) is not None:
        sized = np.where(np.isfinite(structure.extent), structure.extent / 2, 0)
        for ends in (sized, structure.low, structure.high):
            reach = [float(np.abs(ends[..., n]).max(initial=reach[n])) for n in (0, 1)]
    return np.array([_snap(2 * (r + _WALLS * decay_length(design.stack)), up=True) for r in reach])


def within_walls(design: Design, walls: Numbers) -> Design:
    """Put the stand-in walls around an unbounded design."""

    def bounded(spans: Intervals, wall: Numbers) -> Intervals:
        unbounded = isinstance(spans.extent, np.ndarray) and np.isinf(spans.extent).all()
        return spans._replace(extent=np.zeros(spans.extent.shape) + wall) if unbounded else spans

    return design._replace(x=bounded(design.x, walls[0]), y=bounded(design.y, walls[1]))


def _groups(*arrays: Numbers) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Group boxes that agree in every design. Return each group's first box, and the map."""
    columns = np.concatenate(arrays).T + 0.0
    first: dict[bytes, int] = {}
    leaders = [first.setdefault(column.tobytes(), box) for box, column in enumerate(columns)]
    place = {box: group for group, box in enumerate(first.values())}
    return tuple(first.values()), tuple(place[box] for box in leaders)


def _axis(ports: int, *arrays: Numbers) -> AxisPlan:
    boxes, of_box = _groups(*arrays)
    return AxisPlan(boxes, of_box, heated=max(of_box[:ports]) + 1)


def _padded(cuts: Sequence[Sequence[int]]) -> tuple[tuple[int, ...], ...]:
    """Repeat edges until every interval has as many. A needless cut costs only time."""
    most = max(len(own) for own in cuts)
    return tuple((*own, *[0] * (most - len(own))) for own in cuts)


def _may_cut(edges: Numbers, low: Numbers, high: Numbers) -> Numbers:
    """Tell which edges (design, edge) can lie strictly inside an interval (design, 1)."""
    slack = 1e-9 * (high - low)
    inside = ((edges - low > slack).any(0)) & ((high - edges > slack).any(0))
    return inside & (high > low).any()


def _lateral_cuts(
    axis: AxisPlan, spans: Intervals, other: Intervals, present: Numbers
) -> list[list[int]]:
    """Cut each interval at the edges of the nearest sources that end within it."""
    ports = present.shape[-1]
    real = np.pad(present, ((0, 0), (0, len(axis.of_box) - ports)), constant_values=True)
    center, size = np.broadcast_arrays(np.where(real, spans.center, np.nan), spans.size)
    boxes, of_box = np.array(axis.boxes), np.array(axis.of_box)
    edges = np.stack([center - size / 2, center + size / 2], -1)[:, boxes].reshape(len(size), -1)
    cuts = []
    for own in range(len(boxes)):
        low, high = edges[:, 2 * own, None], edges[:, 2 * own + 1, None]
        inside = np.flatnonzero(_may_cut(edges[:, : 2 * axis.heated], low, high))
        if len(inside):
            mine = other.center[:32, of_box == own, None]
            distance = np.abs(other.center[:32, None, :ports] - mine).min((0, 1))
            nearest = np.array([distance[of_box[:ports] == edge // 2].min() for edge in inside])
            inside = inside[np.argsort(nearest, kind="stable")[:_MOST_CUTS]]
        cuts.append(sorted(inside.tolist()))
    return cuts


def _in_boxes(axis: AxisPlan, parts: Parts, count: int, lateral: int | None) -> AxisPlan:
    """Refer an axis that was planned for rectangles to the boxes that hold them."""
    picks = list(axis.boxes)
    if lateral is not None:
        frames = np.transpose(parts.placement(lateral, count))[picks]
        axis = replace(axis, frames=tuple(map(tuple, frames.tolist())))
    return replace(axis, boxes=tuple(parts.boxes(count)[picks].tolist()))


def make_setup(layout: Layout, resolution: Resolution, shortest: float) -> Setup:
    """Plan for a sample of designs, and for step responses from the time `shortest` on."""
    parts, count, layout = layout.parts, layout.design.x.center.shape[-1], layout.in_parts()
    design, stack, ports = layout.design, layout.design.stack, len(layout.ports)
    walls = stand_in_walls(design)
    design = within_walls(design, walls)
    x, y, z = (_axis(ports, *part[:2]) for part in (design.x, design.y, design.levels))
    if len(z.boxes) > limits.DEPTHS:
        raise InputError(
            f"Sources and probes lie at {len(z.boxes)} depths. The limit is {limits.DEPTHS}."
        )

    labels = np.array([y.of_box[:ports], z.of_box[:ports]], float)
    row_ports, row_of = _groups(labels, design.power)
    members = [[p for p in range(ports) if row_of[p] == row] for row in range(len(row_ports))]
    x = replace(
        x,
        rows=tuple(tuple(x.of_box[port] for port in row) for row in members),
        cuts=_padded(_lateral_cuts(x, design.x, design.y, layout.present)),
        nodes=_LATERAL_NODES,
    )
    nonlinear, faces = meshing.mismatched_faces(design)
    # Sources that are all centred on y = 0 are hottest there, and only k(T) needs more samples.
    centred = not design.y.center[:, :ports].any()
    y = replace(
        y,
        rows=tuple((y.of_box[port],) for port in row_ports),
        cuts=((),) * len(y.boxes)
        if centred
        else _padded(_lateral_cuts(y, design.y, design.x, layout.present)),
        nodes=1 if centred and not nonlinear else _LATERAL_NODES,
    )
    depth, height = design.levels
    bounds = np.cumsum(stack.thickness, -1)[:, :-1]
    crossed = [_may_cut(bounds, depth[:, [b]], (depth + height)[:, [b]]) for b in z.boxes]
    z = replace(
        z,
        cuts=_padded([np.flatnonzero(layers).tolist() for layers in crossed]),
        nodes=_DEPTH_NODES if (height > 0).any() else 1,
    )

    smallest = float(min(design.x.size[:, :ports].min(), design.y.size[:, :ports].min()))
    extent = float(max(design.x.extent.max(), design.y.extent.max()))
    # A thin layer keeps G flat out to k = 1/thickness, and the Gaussians must get past that.
    thin = float((stack.thickness * np.sqrt(stack.k_lateral / stack.k_vertical)).min())
    length = _snap(min(smallest, 10 * thin))
    diffusivity = np.maximum(stack.k_lateral, stack.k_vertical) / stack.capacity
    fastest = 1e-3 * float((np.minimum(stack.thickness, smallest) ** 2 / diffusivity).min())
    slowest = _snap(1.5 * slowest_time(stack), up=True)

    spacing = length
    if faces:
        spacing = _snap(min(meshing.mesh_spacing(design, ports, faces, smallest), extent / 16))
        x = meshing.with_mesh(x, design, design.x, design.y, spacing)
        y = meshing.with_mesh(y, design, design.y, design.x, spacing)
    needed = _multiple(gaussian_sum.gaussians_needed(resolution, float(length), extent) + 1, 4)
    widths = length * gaussian_sum.unit_widths(resolution, needed)
    x, y = (
        offsets.with_ewald(offsets.with_lattice(axis, spans), spans, widths)
        for axis, spans in ((x, design.x), (y, design.y))
    )
    if parts:
        x, y, z = (_in_boxes(axis, parts, count, n) for axis, n in ((x, 0), (y, 1), (z, None)))
    rates = step_response.rates_needed(resolution.step, min(shortest, fastest), float(slowest))
    plan = Plan(
        resolution=resolution,
        gaussians=needed,
        rates=_multiple(rates, 4),
        ports=ports,
        x=x,
        y=y,
        z=z,
        row_ports=row_ports,
        nonlinear=nonlinear,
        faces=faces,
        parts=parts,
        surface=not (depth[:, :ports].any() or height[:, :ports].any()),
    )
    return Setup(plan, Scales(length, slowest, spacing), walls)
