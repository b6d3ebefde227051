"""Check for each design what `planning` concluded from a sample of them.

Designs lie within their walls, and their ports are single rectangles.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from jaxtyping import Bool, Float

from explorer.geometry import walls
from explorer.solve.layered import meshing, offsets, packaging, planning
from kernels.design import Design, Intervals
from kernels.dynamics import step_response
from kernels.numerics.backend import Array
from kernels.plan import AxisPlan, Plan, Scales
from kernels.stack import gaussian_sum

Holds = Bool[Array | np.bool_, "*#design"]


def _alike(group: Sequence[int], *arrays: Float[Array, "*#design box"]) -> Iterator[Holds]:
    """Tell whether the boxes of each group agree."""
    leaders = np.unique(group, return_index=True)[1][list(group)]
    return ((own == own[..., leaders]).all(-1) for own in arrays)


def _own_boxes(axis: AxisPlan) -> AxisPlan:
    """Refer an axis to rectangles, as it was planned."""
    leaders = np.unique(axis.of_box, return_index=True)[1]
    return replace(axis, boxes=tuple(leaders.tolist()))


def _cut_at(
    cuts: Sequence[Sequence[int]],
    edges: Float[Array, "*#design edge"],
    low: Float[Array, "*#design interval"],
    high: Float[Array, "*#design interval"],
    full: int | None = None,
) -> Holds:
    """Tell whether each interval is cut at every edge inside it, or else at a `full` number."""
    slack, edges = 1e-9 * (high - low)[..., None], edges[..., None, :]
    inside = (edges - low[..., None] > slack) & (high[..., None] - edges > slack)
    listed = np.zeros(inside.shape[-2:], bool)
    for row, own in zip(listed, cuts, strict=True):
        row[slice(None) if len(set(own)) == full else list(own)] = True
    return ~(inside & ~listed).any((-2, -1))


def _lateral(axis: AxisPlan, spans: Intervals, cut: bool) -> Iterator[Holds]:
    yield from _alike(axis.of_box, spans.center, spans.size)
    yield offsets.on_lattice(axis, spans)
    if cut:
        center, half = spans.center[..., list(axis.boxes)], spans.size[..., list(axis.boxes)] / 2
        edges = np.stack(np.broadcast_arrays(center - half, center + half), -1)
        heated = edges[..., : axis.heated, :].reshape(*edges.shape[:-2], -1)
        yield _cut_at(axis.cuts, heated, edges[..., 0], edges[..., 1], planning.MOST_CUTS)


def _layout(plan: Plan, design: Design, row_of: Sequence[int]) -> Iterator[Holds]:
    (x, y, z), ports = map(_own_boxes, (plan.x, plan.y, plan.z)), plan.ports
    centred = [~spans.center[..., :ports].any(-1) for spans in (design.x, design.y)]
    yield from _lateral(x, design.x, True)
    yield from _lateral(y, design.y, False)
    yield centred[1] | (reduce(np.logical_and, _lateral(y, design.y, True)) & (y.nodes > 1))
    yield from _alike(z.of_box, *design.levels)
    yield from _alike(row_of, design.power)
    depth, height = (own[..., list(z.boxes)] for own in design.levels)
    yield _cut_at(z.cuts, np.cumsum(design.stack.thickness, -1)[..., :-1], depth, depth + height)
    yield ~height.any(-1) | (z.nodes > 1)
    yield ~np.logical_or(*design.levels)[..., :ports].any(-1) | (not plan.surface)
    for parities, own in zip(plan.package.parities if plan.package else (), centred, strict=False):
        yield own | (parities > 1)


def _grids(plan: Plan, scales: Scales, design: Design) -> Iterator[Holds]:
    needs, step = planning.needs_of(design), plan.resolution.step
    yield needs.length >= scales.length
    yield needs.extent <= gaussian_sum.widest_die(plan.resolution, plan.gaussians, scales.length)
    for axis, stretch in zip((plan.x, plan.y, plan.z), needs.stretch, strict=True):
        yield (stretch <= axis.stretch) | (axis.nodes == 1)
    yield needs.slowest <= scales.time
    yield needs.fastest >= step_response.shortest_time(step, plan.rates, scales.time)


def _conductivity(plan: Plan, scales: Scales, design: Design) -> Iterator[Holds]:
    varies, jumps = meshing.jumps_at(design)
    yield ~varies | plan.nonlinear
    yield ~np.delete(jumps, list(plan.faces), -1).any(-1)
    if plan.faces:
        yield meshing.finest_details(design, plan.faces) >= scales.mesh
        for axis, own, other in (plan.x, design.x, design.y), (plan.y, design.y, design.x):
            yield meshing.nodes_along(_own_boxes(axis), own, scales.mesh) <= axis.mesh
            if axis.mirrored:
                yield meshing.is_mirrored(design, own, other)
        if plan.package:
            yield packaging.meshes_suffice(plan, design)


def covers(plan: Plan, scales: Scales, design: Design, row_of: Sequence[int]) -> Holds:
    """Tell which designs a plan serves as well as their own would. `row_of` is the sample's."""
    rules = *_layout(plan, design, row_of), *_grids(plan, scales, design)
    return reduce(np.logical_and, (*rules, *_conductivity(plan, scales, design)))


def walls_are_far(design: Design) -> Holds:
    """Tell for which designs of an unbounded stack the stand-in walls change nothing."""
    x, y = (
        own.extent >= needed
        for own, needed in zip((design.x, design.y), walls.needed(design), strict=True)
    )
    return x & y
