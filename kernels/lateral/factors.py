"""Everything that depends on the layout along one lateral axis alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from kernels.design import AxisPlan, Intervals, Plan, Scales
from kernels.lateral import ewald, heat_kernel, lattice
from kernels.nonlinear import graded_mesh
from kernels.stack import gaussian_sum as gaussians
from kernels.steady.peaks import sample_intervals

BATCH = 2**22  # kernel values computed at once


class Sites(NamedTuple):
    """What is needed to find the temperature at groups of points along one axis."""

    factor: Array  # (group, point, gaussian, row) heat kernel from each row of sources, 1/m
    modes: Array | None  # (group, point, mode) of the k(T) mesh


class LayoutSide(NamedTuple):
    """The factors of one axis."""

    pairs: Array  # (entry, gaussian) heat kernel between intervals, 1/m
    samples: Sites  # inside each interval
    weights: Array  # (interval, point) for averaging the samples
    mesh: graded_mesh.Mesh | None
    mesh_factor: Array | None  # (node, gaussian, row)


def _distinct(axis: AxisPlan, spans: Intervals) -> tuple[Array, Array]:
    center, size = spans.center[np.array(axis.boxes)], spans.size[np.array(axis.boxes)]
    if not axis.frames:
        return center, size
    offset, scale = np.transpose(axis.frames)
    return center + offset * size, scale * size


def _edges(center: Array, size: Array) -> Array:
    return jnp.stack([center - size / 2, center + size / 2], 1).ravel()


def in_batches(function: Callable[[Any], Array], items: Any, work: int) -> Array:
    """Map over the first axis, a few items at a time if each takes many kernel values."""
    batch = max(1, BATCH // work)
    if len(jax.tree.leaves(items)[0]) <= batch:
        return jax.vmap(function)(items)
    return jax.lax.map(jax.checkpoint(function), items, batch_size=batch)


def _members(axis: AxisPlan) -> NDArray[np.float64]:
    """Count the ports (heated interval, row) of each row on each interval."""
    return np.array([np.bincount(row, minlength=axis.heated) for row in axis.rows], float).T


def _row_factor(
    plan: Plan, axis: AxisPlan, scales: Scales, spans: Intervals, points: Array, first: int = 0
) -> Array:
    """Sum the kernel at some points over each row's sources, from the interval `first` on."""
    center, size = (values[first : axis.heated] for values in _distinct(axis, spans))
    widths, member = gaussians.widths(plan, scales.length), _members(axis)[first:]

    def over_all(point: Array) -> Array:
        kernel = heat_kernel.at_points(point[None], (center, size), spans.extent, widths)
        return jnp.matmul(member.T, kernel).T

    if split := axis.ewald:
        sources = ewald.prepare(split, (center, size), jnp.zeros(()), spans.extent, widths)
        over_near = partial(ewald.summed_at, split, sources, jnp.asarray(member))
        factor = in_batches(over_near, points.ravel(), len(widths) * split.window)
    else:
        factor = in_batches(over_all, points.ravel(), len(widths) * len(size))
    return factor.reshape(*points.shape, *factor.shape[1:])


def _lattice_factor(
    plan: Plan, axis: AxisPlan, scales: Scales, spans: Intervals, points: Array
) -> Array:
    """Do as `_row_factor`, for points that lie alike in each of the lattice's intervals."""
    (center, size), count = _distinct(axis, spans), lattice.size(axis)
    inside = (points[0] - center[0])[None]
    rest = None, size[:1], spans.extent, gaussians.widths(plan, scales.length)
    differences, sums = ((own[:, None] + inside).ravel() for own in lattice.offsets(axis, center))
    tables = heat_kernel.by_offsets(differences, sums, *rest)
    # The barrier keeps the compiler from working these out, slowly, as constants.
    own = jax.lax.optimization_barrier(jnp.arange(count))
    member, factor = _members(axis)[None, :count], jnp.zeros(())
    for table, place in zip(tables, lattice.places(axis, own[:, None], own[None]), strict=True):
        uses = jnp.zeros((lattice.entries(axis), count, len(axis.rows)))
        uses = uses.at[place, own[:, None]].set(member).reshape(len(uses), -1)
        factor = factor + uses.T @ table.reshape(len(uses), -1)
    factor = factor.reshape(count, len(axis.rows), inside.size, -1).transpose(0, 2, 3, 1)
    if axis.heated > count:
        factor = factor + _row_factor(plan, axis, scales, spans, points[:count], count)
    if len(points) == count:
        return factor
    return jnp.concatenate([factor, _row_factor(plan, axis, scales, spans, points[count:])])


def sites(
    plan: Plan,
    axis: AxisPlan,
    scales: Scales,
    spans: Intervals,
    mesh: graded_mesh.Mesh | None,
    points: Array,
    regular: bool = False,
) -> Sites:
    """Prepare to observe at points (group, point). `regular`: they repeat with the lattice."""
    modes = None
    if mesh is not None:
        edges = _edges(*_distinct(axis, spans))[: 2 * axis.heated]
        domain = graded_mesh.folded(axis.mirrored, edges, spans.extent)
        places, _ = graded_mesh.folded(axis.mirrored, points, spans.extent)
        modes = graded_mesh.modes_at(mesh, places, *domain, scales.mesh)
    return Sites(
        (_lattice_factor if regular else _row_factor)(plan, axis, scales, spans, points), modes
    )


def pair_factor(plan: Plan, axis: AxisPlan, scales: Scales, spans: Intervals) -> Array:
    """Return the heat kernel (entry, gaussian) between distinct intervals, for `between`.

    The entries are: the lattice's differences and sums; from the other heated intervals to the
    lattice; from every heated interval to the other intervals; and, for a lattice, a zero.
    """
    (center, size), count, heated = _distinct(axis, spans), lattice.size(axis), axis.heated
    rest = spans.extent, (widths := gaussians.widths(plan, scales.length))
    entries: list[Array] = []
    if axis.ewald:
        sources = ewald.prepare(axis.ewald, (center[:heated], size[:heated]), size.max(), *rest)
        table = ewald.table(axis.ewald, sources, center, size, len(center) > heated)
        return table.reshape(-1, len(widths) + 1)
    if count:
        entries += heat_kernel.by_offsets(*lattice.offsets(axis, center), size[:1], size[:1], *rest)

    def seen_by(first: int, probes: bool, observer: tuple[Array, Array]) -> Array:
        (place, own), source = observer, (center[first:heated], size[first:heated])
        solid = place[None], jnp.where(own > 0, own, scales.length)[None]
        kernel = heat_kernel.over_intervals(solid, source, *rest)
        if probes:
            return jnp.where(own > 0, kernel, heat_kernel.at_points(place[None], source, *rest))
        return kernel

    for start, stop, first in (0, count, count), (count, len(center), 0):
        if start < stop and first < heated:
            observers, kernel = (
                (center[start:stop], size[start:stop]),
                partial(seen_by, first, stop > heated),
            )
            table = in_batches(kernel, observers, 4 * len(widths) * (heated - first))
            entries.append(table.reshape(-1, len(widths) + 1))
    # Fused into a concatenation, the closed forms would not be vectorised.
    starts = np.cumsum([0, *map(len, entries)])
    pairs = jnp.zeros((starts[-1] + 1, len(widths) + 1))
    for start, own in zip(starts, entries, strict=False):
        pairs = jax.lax.dynamic_update_slice_in_dim(pairs, own, start, 0)
    return pairs


def between(axis: AxisPlan, pairs: Array, observer: Any, source: Any) -> Array:
    """Look up the heat kernel (gaussian, ...) between boxes, given as NumPy or JAX indices."""
    xp = np if isinstance(observer, np.ndarray) and isinstance(source, np.ndarray) else jnp
    i, j = (xp.asarray(axis.of_box)[own] for own in (observer, source))
    count, entries = lattice.size(axis), lattice.entries(axis)
    others = axis.heated - count
    start = 2 * entries + count * others
    place = xp.where(
        i < count, 2 * entries + i * others + j - count, start + (i - count) * axis.heated + j
    )
    if not count:
        return jnp.moveaxis(pairs[place], -1, 0)
    regular, (difference, total) = (i < count) & (j < count), lattice.places(axis, i, j)
    walls = pairs[xp.where(regular, entries + total, len(pairs) - 1)]
    return jnp.moveaxis(pairs[xp.where(regular, difference, place)] + walls, -1, 0)


def layout_side(plan: Plan, axis: AxisPlan, scales: Scales, spans: Intervals) -> LayoutSide:
    """Compute the factors of one axis."""
    center, size = _distinct(axis, spans)
    edges = _edges(center, size)
    points, weights = sample_intervals(axis, center - size / 2, size, edges)
    mesh = mesh_factor = None
    if axis.mesh:
        domain = graded_mesh.folded(axis.mirrored, edges[: 2 * axis.heated], spans.extent)
        mesh = graded_mesh.build_mesh(axis.mesh, *domain, scales.mesh)
        nodes = mesh.nodes + axis.mirrored * spans.extent / 4
        mesh_factor = _row_factor(plan, axis, scales, spans, nodes)
    return LayoutSide(
        pairs=pair_factor(plan, axis, scales, spans),
        samples=sites(
            plan, axis, scales, spans, mesh, points, bool(axis.lattice[0] and not axis.cuts[0])
        ),
        weights=weights,
        mesh=mesh,
        mesh_factor=mesh_factor,
    )
