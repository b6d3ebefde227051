"""What depends on the layout along one lateral axis alone: the heat kernel between its boxes."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kernels.design import Intervals
from kernels.lateral import cosines, ewald, heat_kernel, lattice
from kernels.nonlinear import graded_mesh
from kernels.numerics import backend, chebyshev, loops
from kernels.numerics.backend import Array, namespace
from kernels.plan import AxisPlan, Plan, Scales
from kernels.stack import gaussian_sum

_COPIED = 64  # intervals of a lattice, up to which its matrix is smaller than its tables

PerInterval = Float[Array, " interval"]


class PointFactors(NamedTuple):
    """What is needed to find the temperature at groups of points along one axis."""

    factor: Float[Array, "*batch group point gaussian row"]  # from each row of sources, 1/m
    modes: Float[Array, "*batch group point mode"] | None  # of the k(T) mesh


class DieCosines(NamedTuple):
    """The die's low cosines, through which a package acts on it."""

    means: Float[Array, "*batch interval parity mode"]  # 1/sqrt(m), over each interval
    samples: Float[Array, "*batch interval point cosine"]
    places: cosines.Spans  # of each interval's samples, and last of the whole interval
    on_mesh: cosines.OnMesh | None


class LateralFactors(NamedTuple):
    """The factors of one axis."""

    pairs: Float[Array, "*batch entry gaussian"]  # between intervals, for `between`, 1/m
    samples: PointFactors  # inside each interval
    weights: Float[Array, "*batch interval point"]  # for averaging the samples
    mesh: graded_mesh.Mesh | None
    mesh_factor: Float[Array, "*batch node gaussian row"] | None
    die: DieCosines | None = None


def _distinct(axis: AxisPlan, intervals: Intervals) -> tuple[PerInterval, PerInterval]:
    center, size = (own[np.array(axis.boxes)] for own in intervals[:2])
    if not axis.frames:
        return center, size
    offset, scale = np.transpose(axis.frames)
    return center + offset * size, scale * size


def _edges(center: PerInterval, size: PerInterval) -> Float[Array, " 2*interval"]:
    return namespace(center, size).stack([center - size / 2, center + size / 2], 1).ravel()


def clearance(
    center: Float[Array, "*#batch source"],
    size: Float[Array, "*#batch source"],
    extent: Float[Array, "*#batch"],
) -> Float[Array, "*batch"]:
    """Return the least distance from a source to a wall, m."""
    return extent / 2 - (namespace(center, size).abs(center) + size / 2).max(-1)


def _members(axis: AxisPlan) -> Float[np.ndarray, "heated row"]:
    """Count the ports of each row on each heated interval."""
    return np.array([np.bincount(row, minlength=axis.heated) for row in axis.rows], float).T


def _row_factor(
    plan: Plan,
    axis: AxisPlan,
    scales: Scales,
    intervals: Intervals,
    points: Float[Array, "*point"],
    first: int = 0,
) -> Float[Array, "*point gaussian row"]:
    """Sum the kernel at some points over each row's sources, from the interval `first` on."""
    center, size = (values[first : axis.heated] for values in _distinct(axis, intervals))
    widths, member = gaussian_sum.widths(plan, scales.length), _members(axis)[first:]

    def over_all(some: Float[Array, " n"]) -> Float[Array, "n gaussian row"]:
        source = center[None], size[None]
        each = heat_kernel.at_points(some[:, None], source, intervals.extent, widths, axis.quiet)
        return (member.T @ each).swapaxes(1, 2)

    if split := axis.ewald:
        sources = ewald.prepare(split, (center, size), 0.0, intervals.extent, widths)
        over_near = partial(ewald.summed_at, split, sources, member)
        factor = loops.in_batches(over_near, points.ravel(), len(widths) * split.window)
    else:
        factor = loops.in_batches(over_all, points.ravel(), len(widths) * len(size))
    return factor.reshape(*points.shape, *factor.shape[1:])


def _lattice_factor(
    plan: Plan,
    axis: AxisPlan,
    scales: Scales,
    intervals: Intervals,
    points: Float[Array, "interval point"],
) -> Float[Array, "interval point gaussian row"]:
    """Do as `_row_factor`, for points that lie alike in each of the lattice's intervals."""
    xp, (center, size), count = namespace(points), _distinct(axis, intervals), lattice.size(axis)
    inside = (points[0] - center[0])[:, None]
    rest = None, size[None, :1], intervals.extent, gaussian_sum.widths(plan, scales.length)
    differences, sums = (own[None] + inside for own in lattice.offsets(axis, center))
    tables = heat_kernel.by_offsets(differences, sums, *rest, axis.quiet)
    own = backend.indices(count, points)
    member, parts = _members(axis)[None, :count], []
    # XLA does not vectorise a table that is reshaped or transposed. Neither happens if each point
    # of each design has its own copy of the matrix.
    copies = backend.stop_gradient(0 * inside[..., None])
    for table, place in zip(tables, lattice.places(axis, own[:, None], own[None]), strict=True):
        uses = xp.zeros((lattice.entries(axis), count, len(axis.rows)))
        uses = backend.add_at(uses, (place, own[:, None]), member).reshape(len(uses), -1).T[None]
        parts.append((uses + copies if count <= _COPIED else uses) @ table)
    factor = parts[0] + heat_kernel.with_quiet(parts[1], axis.quiet)
    factor = factor.reshape(inside.size, count, len(axis.rows), -1).transpose(1, 0, 3, 2)
    if axis.heated > count:
        factor = factor + _row_factor(plan, axis, scales, intervals, points[:count], count)
    if len(points) == count:
        return factor
    return xp.concatenate([factor, _row_factor(plan, axis, scales, intervals, points[count:])])


def point_factors(
    plan: Plan,
    axis: AxisPlan,
    scales: Scales,
    intervals: Intervals,
    mesh: graded_mesh.Mesh | None,
    points: Float[Array, "group point"],
    regular: bool = False,
) -> PointFactors:
    """Prepare to observe at some points. `regular`: they repeat with the lattice."""
    modes = None
    if mesh is not None:
        edges = _edges(*_distinct(axis, intervals))[: 2 * axis.heated]
        grading = graded_mesh.Grading(edges, intervals.extent, scales.mesh)
        modes = graded_mesh.unfolded_modes(axis.mirrored, mesh, grading, points)
    factor = (_lattice_factor if regular else _row_factor)(plan, axis, scales, intervals, points)
    return PointFactors(factor, modes)


def pair_factor(
    plan: Plan, axis: AxisPlan, scales: Scales, intervals: Intervals
) -> Float[Array, "entry gaussian"]:
    """Return the heat kernel between distinct intervals, for `between`.

    The entries are: the lattice's differences and sums; from the other heated intervals to the
    lattice; from every heated interval to the other intervals; and, for a lattice, a zero. They
    are NaN if a source is nearer to a wall than the plan allows.
    """
    (center, size), count, heated = _distinct(axis, intervals), lattice.size(axis), axis.heated
    rest = intervals.extent, (widths := gaussian_sum.widths(plan, scales.length))
    xp, entries = namespace(center, widths), list[Float[Array, "_ gaussian"]]()
    if axis.ewald:
        sources = ewald.prepare(axis.ewald, (center[:heated], size[:heated]), size.max(), *rest)
        table = ewald.table(axis.ewald, sources, center, size, len(center) > heated)
        return table.reshape(-1, len(widths) + 1)
    if count:
        alike = *lattice.offsets(axis, center), size[:1], size[:1]
        own, walls = heat_kernel.by_offsets(*alike, *rest, axis.quiet)
        entries += [own, heat_kernel.with_quiet(walls, axis.quiet)]

    def seen_by(
        first: int, probes: bool, observers: tuple[PerInterval, PerInterval]
    ) -> Float[Array, "interval source gaussian"]:
        place, own = (part[:, None] for part in observers)
        source = center[None, first:heated], size[None, first:heated]
        solid = place, xp.where(own > 0, own, scales.length)
        found = heat_kernel.over_intervals(solid, source, *rest, axis.quiet)
        if probes:
            return xp.where(
                own[..., None] > 0, found, heat_kernel.at_points(place, source, *rest, axis.quiet)
            )
        return found

    for start, stop, first in (0, count, count), (count, len(center), 0):
        if start < stop and first < heated:
            observers, work = (center[start:stop], size[start:stop]), heated - first
            seen = partial(seen_by, first, stop > heated)
            table = loops.in_batches(seen, observers, 4 * len(widths) * work)
            entries.append(table.reshape(-1, len(widths) + 1))
    clear = clearance(center[:heated], size[:heated], intervals.extent)
    covered = clear >= ewald.REACH * widths[axis.quiet - 1] if axis.quiet else True
    return backend.nan_unless(
        backend.join_rows([*entries, xp.zeros((1, len(widths) + 1))]), covered
    )


def between(
    axis: AxisPlan,
    pairs: Float[Array, "... entry gaussian"],
    observer: Int[Array, "*#pair"],
    source: Int[Array, "*#pair"],
) -> Float[Array, "... gaussian"]:
    """Look up the heat kernel between boxes. The pairs' axes take the place of `entry`."""
    xp = namespace(observer, source)
    i, j = (xp.asarray(axis.of_box)[own] for own in (observer, source))
    count, entries = lattice.size(axis), lattice.entries(axis)
    others = axis.heated - count
    start = 2 * entries + count * others
    place = xp.where(
        i < count, 2 * entries + i * others + j - count, start + (i - count) * axis.heated + j
    )
    if not count:
        return pairs[..., place, :]
    regular, (difference, total) = (i < count) & (j < count), lattice.places(axis, i, j)
    walls = pairs[..., xp.where(regular, entries + total, pairs.shape[-2] - 1), :]
    return pairs[..., xp.where(regular, difference, place), :] + walls


def cosine_means(
    axis: AxisPlan, basis: cosines.Basis, intervals: Intervals
) -> Float[Array, "interval parity mode"]:
    """Average the die's low cosines over each distinct interval."""
    return cosines.means(basis, intervals.extent, cosines.Spans(*_distinct(axis, intervals)))


def lateral_factors(
    plan: Plan,
    axis: AxisPlan,
    scales: Scales,
    intervals: Intervals,
    basis: cosines.Basis | None = None,
) -> LateralFactors:
    """Compute the factors of one axis, and for a package those of the die's `basis`."""
    center, size = _distinct(axis, intervals)
    edges = _edges(center, size)
    cuts = edges[np.array(axis.cuts, int)]
    points, weights = chebyshev.on_panels(center - size / 2, size, cuts, axis.nodes, axis.stretch)
    mesh = mesh_factor = on_mesh = die = None
    if axis.mesh:
        domain = graded_mesh.folded(axis.mirrored, edges[: 2 * axis.heated], intervals.extent)
        mesh = graded_mesh.build_mesh(axis.mesh, *domain, scales.mesh)
        nodes = mesh.nodes + axis.mirrored * intervals.extent / 4
        mesh_factor = _row_factor(plan, axis, scales, intervals, nodes)
        if basis:
            grading = graded_mesh.Grading(edges[: 2 * axis.heated], intervals.extent, scales.mesh)
            on_mesh = cosines.on_mesh(basis, intervals.extent, axis.mirrored, mesh, grading)
    if basis:
        xp = namespace(points)
        places = (xp.column_stack(own) for own in ((points, center), (0 * points, size)))
        die = DieCosines(
            cosine_means(axis, basis, intervals),
            cosines.at_points(basis, intervals.extent, points),
            cosines.Spans(*places),
            on_mesh,
        )
    regular = bool(axis.lattice[0] and not axis.cuts[0])
    # Without k(T), a probe's mean is exact, and nothing reads its samples.
    sampled = len(points) if plan.nonlinear else axis.heated
    samples = point_factors(plan, axis, scales, intervals, mesh, points[:sampled], regular)
    unread = [(0, len(points) - sampled), *[(0, 0)] * 3]
    return LateralFactors(
        pairs=pair_factor(plan, axis, scales, intervals),
        samples=samples._replace(factor=namespace(points).pad(samples.factor, unread)),
        weights=weights,
        mesh=mesh,
        mesh_factor=mesh_factor,
        die=die,
    )
