"""Everything that depends on the layout along one lateral axis alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels import gaussians, graded_mesh, heat_kernel
from kernels.design import AxisPlan, Plan, Scales, Spans
from kernels.sampling import sample_intervals

BATCH = 2**22  # kernel values computed at once


class Sites(NamedTuple):
    """What is needed to find the temperature at groups of points along one axis."""

    factor: Array  # (group, point, gaussian, row) heat kernel from each row of sources, 1/m
    modes: Array | None  # (group, point, mode) of the k(T) mesh


class LayoutSide(NamedTuple):
    """The factors of one axis."""

    pairs: Array  # (gaussian, interval, heated interval) heat kernel between intervals, 1/m
    samples: Sites  # inside each interval
    weights: Array  # (interval, point) for averaging the samples
    mesh: graded_mesh.Mesh | None
    mesh_factor: Array | None  # (node, gaussian, row)


def _distinct(axis: AxisPlan, spans: Spans) -> tuple[Array, Array]:
    center, size = spans.center[np.array(axis.boxes)], spans.size[np.array(axis.boxes)]
    if not axis.frames:
        return center, size
    offset, scale = np.transpose(axis.frames)
    return center + offset * size, scale * size


def _edges(center: Array, size: Array) -> Array:
    return jnp.stack([center - size / 2, center + size / 2], 1).ravel()


def _row_factor(plan: Plan, axis: AxisPlan, scales: Scales, spans: Spans, points: Array) -> Array:
    center, size = (values[: axis.heated] for values in _distinct(axis, spans))
    widths = gaussians.widths(plan, scales.length)
    member = np.array([np.bincount(row, minlength=axis.heated) for row in axis.rows], float).T

    def at(point: Array) -> Array:
        return heat_kernel.at_points(point[None], (center, size), spans.extent, widths) @ member

    batch = max(1, BATCH // (len(widths) * axis.heated))
    if points.size <= batch:
        factor = jax.vmap(at)(points.ravel())
    else:
        factor = jax.lax.map(jax.checkpoint(at), points.ravel(), batch_size=batch)
    return factor.reshape(*points.shape, *factor.shape[1:])


def sites(
    plan: Plan,
    axis: AxisPlan,
    scales: Scales,
    spans: Spans,
    mesh: graded_mesh.Mesh | None,
    points: Array,
) -> Sites:
    """Prepare to observe at points (group, point)."""
    modes = None
    if mesh is not None:
        edges = _edges(*_distinct(axis, spans))[: 2 * axis.heated]
        domain = graded_mesh.folded(axis.mirrored, edges, spans.extent)
        places, _ = graded_mesh.folded(axis.mirrored, points, spans.extent)
        modes = graded_mesh.modes_at(mesh, places, *domain, scales.mesh)
    return Sites(_row_factor(plan, axis, scales, spans, points), modes)


def pair_factor(plan: Plan, axis: AxisPlan, scales: Scales, spans: Spans) -> Array:
    """Return the heat kernel (gaussian, interval, heated interval) between distinct intervals."""
    center, size = _distinct(axis, spans)
    widths = gaussians.widths(plan, scales.length)
    source = center[None, : axis.heated], size[None, : axis.heated]
    solid = size[:, None] > 0
    observer = center[:, None], jnp.where(solid, size[:, None], scales.length)
    pairs = heat_kernel.over_intervals(observer, source, spans.extent, widths)
    if axis.heated == len(axis.boxes):
        return pairs
    points = heat_kernel.at_points(center[axis.heated :, None], source, spans.extent, widths)
    probes = jnp.where(solid[None, axis.heated :], pairs[:, axis.heated :], points)
    return jnp.concatenate([pairs[:, : axis.heated], probes], 1)


def layout_side(plan: Plan, axis: AxisPlan, scales: Scales, spans: Spans) -> LayoutSide:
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
        samples=sites(plan, axis, scales, spans, mesh, points),
        weights=weights,
        mesh=mesh,
        mesh_factor=mesh_factor,
    )
