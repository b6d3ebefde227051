"""Choose the grids and index maps that serve a whole family of designs.

The family is given as a sample of its designs, along one leading axis, that includes its extremes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from explorer.errors import InputError
from explorer.geometry.layout import Layout
from explorer.geometry.walls import rounded, slowest_time, within_walls
from explorer.solve.layered import meshing, offsets
from explorer.study import limits
from kernels.design import Intervals
from kernels.dynamics import step_response
from kernels.numerics.backend import Array
from kernels.parts import Parts
from kernels.plan import AxisPlan, Plan, Resolution, Scales
from kernels.stack import gaussian_sum

# Each resolution with the tightest tolerance for which it is tried first: the one that its error
# estimate meets on the reference stacks.
_RESOLUTIONS = (
    (1e-3, Resolution(0.6, 400, 1e-8)),
    (1e-5, Resolution(0.46, 1000, 1e-9)),
    (2e-6, Resolution(0.38, 2000, 1e-11, 2)),
    (5e-8, Resolution(0.3, 5000, 1e-12, 2)),
    (0.0, Resolution(0.22, 30000, 1e-13, 4)),
)
_LATERAL_NODES = 15  # samples of a panel: they find a peak to 1e-5, and one lies at its centre
_DEPTH_NODES = 11  # the same in depth, where a source's field is smoother
_MOST_CUTS = 8  # of one interval; the edges of farther sources print no detail on it
_SIZE_STEP = 8  # arrays grow by this many Gaussians or rates, so that nearby plans are equal
_FASTEST = 1e-3  # of the diffusion time across the finest detail: before the 10% point of any rise
_SLOW_MARGIN = 1.5  # on the slowest time constant, for designs just outside the sample

PerBox = Float[Array, "#sample box"]


def resolutions(tolerance: float) -> Iterator[Resolution]:
    """Yield the resolutions to try, from the coarsest that usually meets a tolerance."""
    return (resolution for tightest, resolution in _RESOLUTIONS if tolerance >= tightest)


def _multiple(count: float, of: int) -> int:
    return of * math.ceil(count / of)


def _groups(*arrays: PerBox) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Group boxes that agree in every design. Return each group's first box, and the map."""
    columns = np.concatenate(arrays).T + 0.0
    first: dict[bytes, int] = {}
    leaders = [first.setdefault(column.tobytes(), box) for box, column in enumerate(columns)]
    place = {box: group for group, box in enumerate(first.values())}
    return tuple(first.values()), tuple(place[box] for box in leaders)


def _axis(ports: int, *arrays: PerBox) -> AxisPlan:
    boxes, of_box = _groups(*arrays)
    return AxisPlan(boxes, of_box, heated=max(of_box[:ports]) + 1)


def _padded(cuts: Sequence[Sequence[int]]) -> tuple[tuple[int, ...], ...]:
    """Repeat edges until every interval has as many. A needless cut costs only time."""
    most = max(len(own) for own in cuts)
    return tuple((*own, *[0] * (most - len(own))) for own in cuts)


def _may_cut(
    edges: Float[Array, "#sample edge"],
    low: Float[Array, "#sample 1"],
    high: Float[Array, "#sample 1"],
) -> Bool[Array, " edge"]:
    """Tell which edges can lie strictly inside an interval."""
    slack = 1e-9 * (high - low)
    inside = ((edges - low > slack).any(0)) & ((high - edges > slack).any(0))
    return np.asarray(inside & (high > low).any())


def _lateral_cuts(
    axis: AxisPlan, spans: Intervals, other: Intervals, present: Bool[Array, "#sample port"]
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


def make_plan(
    layout: Layout, walls: Float[np.ndarray, 2], resolution: Resolution, shortest: float
) -> tuple[Plan, Scales]:
    """Plan for a sample of designs, and for step responses from the time `shortest` on."""
    parts, count, layout = layout.parts, layout.design.x.center.shape[-1], layout.in_parts()
    design, stack, ports = layout.design, layout.design.stack, len(layout.ports)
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
    nonlinear, faces = meshing.jumping_faces(design)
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
    length = rounded(min(smallest, 10 * thin))
    diffusivity = np.maximum(stack.k_lateral, stack.k_vertical) / stack.capacity
    fastest = _FASTEST * float((np.minimum(stack.thickness, smallest) ** 2 / diffusivity).min())
    slowest = rounded(_SLOW_MARGIN * slowest_time(stack), up=True)

    spacing = length
    if faces:
        spacing = rounded(min(meshing.mesh_spacing(design, ports, faces, smallest), extent / 16))
        x = meshing.with_mesh(x, design, design.x, design.y, spacing)
        y = meshing.with_mesh(y, design, design.y, design.x, spacing)
    needed = _multiple(
        gaussian_sum.gaussians_needed(resolution, float(length), extent) + 1, _SIZE_STEP
    )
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
        rates=_multiple(rates, _SIZE_STEP),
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
    return plan, Scales(length, slowest, spacing)
