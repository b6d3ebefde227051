"""Choose the grids and index maps that serve a whole family of designs.

The family is given as a sample of its designs, along one leading axis, that includes its extremes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from explorer.errors import InputError
from explorer.geometry.layout import Layout
from explorer.geometry.walls import rounded
from explorer.solve.analysis import exposure_of
from explorer.solve.layered import meshing, offsets, packaging
from explorer.study import limits
from kernels.design import Design, Intervals
from kernels.dynamics import port_model, step_response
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
MOST_CUTS = 8  # of one interval; the edges of farther sources print no detail on it
_SIZE_STEP = 8  # arrays grow by this many Gaussians or rates, so that nearby plans are equal
_FASTEST = 1e-3  # of the diffusion time across the finest detail: before the 10% point of any rise
# Plain panels resolve a source up to this many boundary layers wide. Each unit of stretch reaches
# e^2 further, and takes as many more nodes as keep the spacing at the panel's centre.
_PLAIN_LAYERS, _NODES_PER_STRETCH = 10.0, 14
_NEAR = 0.3  # of a source's size: a neighbour that is nearer needs a stretch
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
            inside = inside[np.argsort(nearest, kind="stable")[:MOST_CUTS]]
        cuts.append(sorted(inside.tolist()))
    return cuts


def _in_boxes(axis: AxisPlan, parts: Parts, count: int, lateral: int | None) -> AxisPlan:
    """Refer an axis that was planned for rectangles to the boxes that hold them."""
    picks = list(axis.boxes)
    if lateral is not None:
        frames = np.transpose(parts.placement(lateral, count))[picks]
        axis = replace(axis, frames=tuple(map(tuple, frames.tolist())))
    return replace(axis, boxes=tuple(parts.boxes(count)[picks].tolist()))


def rows_of(
    y: AxisPlan, z: AxisPlan, power: Float[Array, "#sample port"]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Group the ports into rows. Return each row's first port, and each port's row."""
    ports = power.shape[-1]
    return _groups(np.array([y.of_box[:ports], z.of_box[:ports]], float), power)


class Needs(NamedTuple):
    """What the grids must span for each design."""

    length: Float[np.ndarray, "*batch"]  # m, its finest detail
    extent: Float[np.ndarray, "*batch"]  # m, its widest layer
    fastest: Float[np.ndarray, "*batch"]  # s
    slowest: Float[np.ndarray, "*batch"]  # s
    stretch: tuple[Float[np.ndarray, "*batch"], ...]  # of the samples along x, y and the depth


def _crowded(own: Intervals, other: Intervals, ports: int) -> Bool[np.ndarray, "*batch"]:
    """Tell whether a source is near the edge of another one, compared with its size along an axis.

    The cooler one is then hottest in a boundary layer that is as thin as the gap between them.
    """
    parts = own.center, own.size, other.center, other.size
    center, size, across, width = np.broadcast_arrays(*(part[..., :ports] for part in parts))
    found = np.zeros(center.shape[:-1], bool)
    steps = np.diff(np.sort(center), axis=-1)
    tight = (steps > 0) & (steps < (1 + _NEAR) * size[..., :1])
    if (size == size[..., :1]).all() and not tight.any():  # an open row needs no search for pairs
        return found
    for shift in range(1, ports):
        a, b = np.s_[..., shift:], np.s_[..., :-shift]
        along = np.abs(center[a] - center[b]) - (size[a] + size[b]) / 2
        aside = np.abs(across[a] - across[b]) - (width[a] + width[b]) / 2
        near = np.maximum(along, aside) < _NEAR * np.maximum(size[a], size[b])
        found |= (near & ((center[a] != center[b]) | (size[a] != size[b]))).any(-1)
    return found


def _stretch(
    design: Design, exposure: Float[np.ndarray, "*#batch"]
) -> Iterator[Float[np.ndarray, "*batch"]]:
    """Yield the stretch that resolves the boundary layers of the sources, along each axis.

    Within a wide source the field is a plateau. It falls off within the diffusion length
    sqrt(k t/C) of the edges, or at steady state within about the stack's thickness.
    """
    stack, ports = design.stack, design.power.shape[-1]
    lateral, vertical = (
        np.sqrt((k / stack.capacity).min(-1) * exposure)
        for k in (stack.k_lateral, stack.k_vertical)
    )
    lateral = np.minimum(
        lateral, (stack.thickness * np.sqrt(stack.k_lateral / stack.k_vertical)).sum(-1)
    )
    for size, layer, crowded in (
        (design.x.size, lateral, _crowded(design.x, design.y, ports)),
        (design.y.size, lateral, _crowded(design.y, design.x, ports)),
        (design.levels.height, vertical, False),
    ):
        layers = size[..., :ports].max(-1) / (_PLAIN_LAYERS * layer)
        yield np.maximum(np.ceil(np.log(np.fmax(layers, 1)) / 2), crowded)


def _stretched(axis: AxisPlan, needed: Float[np.ndarray, " #sample"]) -> AxisPlan:
    stretch = int(needed.max()) if axis.nodes > 1 else 0
    return replace(axis, nodes=axis.nodes + _NODES_PER_STRETCH * stretch, stretch=stretch)


def needs_of(design: Design, exposure: float = np.inf) -> Needs:
    """Measure designs that lie within their walls. `exposure` is as in `Request`."""
    stack = design.stack
    smallest = meshing.smallest_sources(design)
    extent = np.maximum(design.x.extent, design.y.extent)
    if design.structure is not None:
        extent = design.structure.extent.max((-2, -1))
    # A thin layer keeps G flat out to k = 1/thickness, and the Gaussians must get past that.
    thin = (stack.thickness * np.sqrt(stack.k_lateral / stack.k_vertical)).min(-1)
    diffusivity = np.maximum(stack.k_lateral, stack.k_vertical) / stack.capacity
    crossing = np.minimum(stack.thickness, smallest[..., None]) ** 2 / diffusivity
    exposures = exposure_of(design, exposure)
    # So does the skin that a brief exposure heats.
    thin = np.minimum(thin, np.sqrt((stack.k_lateral / stack.capacity).min(-1) * exposures))
    return Needs(
        length=np.minimum(smallest, 10 * thin),
        extent=extent,
        fastest=_FASTEST * np.minimum(crossing.min(-1), exposures),
        slowest=packaging.slowest_times(design),
        stretch=tuple(_stretch(design, exposures)),
    )


def make_plan(
    layout: Layout,
    resolution: Resolution,
    shortest: float,
    modes: int = 0,
    exposure: float = np.inf,
) -> tuple[Plan, Scales]:
    """Plan for a sample of designs within their walls, and for steps from the time `shortest` on.

    A package gets so many `modes`. `exposure` is as in `Request`.
    """
    parts, count, layout = layout.parts, layout.design.x.center.shape[-1], layout.in_parts()
    design, stack, ports = layout.design, layout.design.stack, len(layout.ports)
    x, y, z = (_axis(ports, *part[:2]) for part in (design.x, design.y, design.levels))
    if len(z.boxes) > limits.DEPTHS:
        raise InputError(
            f"Sources and probes lie at {len(z.boxes)} depths. The limit is {limits.DEPTHS}."
        )

    row_ports, row_of = rows_of(y, z, design.power)
    members = [[p for p in range(ports) if row_of[p] == row] for row in range(len(row_ports))]
    x = replace(
        x,
        rows=tuple(tuple(x.of_box[port] for port in row) for row in members),
        cuts=_padded(_lateral_cuts(x, design.x, design.y, layout.present)),
        nodes=_LATERAL_NODES,
    )
    varies, jumps = meshing.jumps_at(design)
    nonlinear, faces = bool(varies.any()), tuple(np.flatnonzero(jumps.any(0)).tolist())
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

    needs = needs_of(design, exposure)
    x, y, z = map(_stretched, (x, y, z), needs.stretch)
    length, extent = rounded(float(needs.length.min())), float(needs.extent.max())
    slowest, spacing = rounded(_SLOW_MARGIN * float(needs.slowest.max()), up=True), length
    if design.pulse is not None:
        slowest = np.asarray(port_model.on_lattice(float(slowest)))
    if faces:
        die = float(np.maximum(design.x.extent, design.y.extent).max())
        spacing = rounded(min(meshing.finest_details(design, faces, True).min(), die / 16))
        x = meshing.with_mesh(x, design, design.x, design.y, spacing)
        y = meshing.with_mesh(y, design, design.y, design.x, spacing)
    needed = _multiple(
        gaussian_sum.gaussians_needed(resolution, float(length), extent) + 1, _SIZE_STEP
    )
    widths = length * gaussian_sum.unit_widths(resolution, needed)
    x, y = (
        offsets.with_ewald(
            offsets.with_lattice(offsets.with_quiet(axis, spans, widths), spans), spans, widths
        )
        for axis, spans in ((x, design.x), (y, design.y))
    )
    if parts:
        x, y, z = (_in_boxes(axis, parts, count, n) for axis, n in ((x, 0), (y, 1), (z, None)))
    shortest = min(shortest, float(needs.fastest.min()))
    rates = step_response.rates_needed(resolution.step, shortest, float(slowest))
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
    scales = Scales(length, slowest, spacing)
    return packaging.with_package(plan, scales, design, modes) if modes else plan, scales
