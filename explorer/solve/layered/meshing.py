"""Where k(T) needs a correction, and the mesh that carries it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from explorer.errors import InputError
from kernels.design import Design, Intervals
from kernels.nonlinear import graded_mesh
from kernels.numerics.backend import Scalar
from kernels.plan import AxisPlan

_MESH_STEP = 0.8  # of the stretched coordinate, between nodes: the rises then hold to 1e-4
# Of a source's size: the detail of its edge on a boundary that it touches, and on a far one.
_EDGE = 1 / 32, 1 / 8
_MOST_MESH = 2048  # nodes along an axis, whose SVD then takes seconds


def jumps_at(design: Design) -> tuple[Bool[np.ndarray, "*batch"], Bool[np.ndarray, "*batch face"]]:
    """Tell whether conduction is nonlinear, and at which boundaries theta must jump."""
    stack, laws = design.stack, design.laws
    exponent, varies = np.broadcast_arrays(laws.exponent, laws.varies)
    radiates = laws.radiation.share > 0 if laws.radiation else np.zeros(2, bool)
    differs = np.diff(exponent) != 0
    for table in (laws.knots, laws.values):
        differs = differs | (np.diff(table, axis=-2) != 0).any(-1)
    inner = differs | (varies[..., :-1] & (stack.contact[..., :-1] > 0))
    top = (varies[..., 0] & (stack.h_top > 0)) | radiates[..., 0]
    bottom = varies[..., -1] & (stack.r_bottom + stack.contact[..., -1] > 0)
    faces = np.broadcast_arrays(top, *np.moveaxis(inner, -1, 0), bottom | radiates[..., 1])
    return np.asarray(varies.any(-1) | radiates.any(-1)), np.stack(faces, -1)


def smallest_sources(design: Design) -> Float[np.ndarray, "*batch"]:
    """Return the shortest side of each design's ports, m."""
    return np.minimum(design.x.size, design.y.size)[..., : design.power.shape[-1]].min(-1)


def finest_details(
    design: Design, faces: tuple[int, ...], crossing: bool = False
) -> Float[np.ndarray, "*batch"]:
    """Return the finest lateral detail that each design's sources print on some boundaries, m.

    With `crossing`, the designs are a sample, and any between them count too.
    """
    stack, (depth, height), ports = design.stack, design.levels, design.power.shape[-1]
    bottoms = np.cumsum(stack.thickness, -1)
    bounds = np.concatenate([0 * bottoms[..., :1], bottoms], -1)[..., None, list(faces)]
    clear = depth[..., :ports, None] - bounds, bounds - (depth + height)[..., :ports, None]
    if crossing:  # each side's least clearance: a source that crosses a boundary has none
        clear = clear[0].min(0), clear[1].min(0)
    distance = np.maximum(np.maximum(*clear).min((-2, -1)), 0.0)
    focus = np.minimum(1.0, np.sqrt(stack.k_lateral / stack.k_vertical).min(-1))
    blur, size = distance * focus, smallest_sources(design)
    return blur + np.clip(blur, _EDGE[0] * size, _EDGE[1] * size)


def is_mirrored(design: Design, own: Intervals, other: Intervals) -> Bool[np.ndarray, "*batch"]:
    """Tell whose heat is symmetric about 0 along one axis, with the first design's twins."""
    ports = design.power.shape[-1]
    parts = own.center, own.size, other.center, other.size, *design.levels, design.power
    center, *rest = (part[..., :ports] for part in parts)
    first, *others = (part.reshape(-1, ports)[0] for part in (center, *rest))
    distance = np.abs(first[:, None] + first) + sum(np.abs(a[:, None] - a) for a in others)
    twin = distance.argmin(1)
    found = np.abs(center + center[..., twin]) <= 1e-12 * np.abs(center).max(-1, keepdims=True)
    found = found.all(-1) & (twin[twin] == np.arange(ports)).all()
    for part in rest:
        found = found & np.isclose(part, part[..., twin], rtol=1e-12, atol=0).all(-1)
    return found


def nodes_for(mirrored: bool, grading: graded_mesh.Grading) -> int:
    """Count the nodes that one design needs along an axis."""
    edges, length = graded_mesh.folded(mirrored, grading.edges, grading.extent)
    xi, _ = graded_mesh.stretch(length * np.array([-0.5, 0.5]), edges, length, grading.spacing)
    return 8 * int(np.ceil((float(xi[1] - xi[0]) / _MESH_STEP + 6 - 3 * mirrored) / 8))


def nodes_along(axis: AxisPlan, spans: Intervals, spacing: Scalar) -> Int[np.ndarray, "*batch"]:
    """Count the nodes that each design needs, working out each distinct layout once."""
    boxes = list(axis.boxes[: axis.heated])
    center, half = spans.center[..., boxes], spans.size[..., boxes] / 2
    columns = np.broadcast_arrays(center - half, center + half, spans.extent[..., None])
    table = np.concatenate([*columns[:2], columns[2][..., :1]], -1)
    distinct, index = np.unique(table.reshape(-1, table.shape[-1]), axis=0, return_inverse=True)
    found = [
        nodes_for(axis.mirrored, graded_mesh.Grading(own[:-1], own[-1], spacing))
        for own in distinct
    ]
    return np.array(found)[index].reshape(table.shape[:-1])


def with_mesh(
    axis: AxisPlan, design: Design, own: Intervals, other: Intervals, spacing: Scalar
) -> AxisPlan:
    """Give an axis as many mesh nodes as the sample's most demanding design needs."""
    axis = replace(axis, mirrored=bool(is_mirrored(design, own, other).all()))
    if (nodes := int(nodes_along(axis, own, spacing).max())) > _MOST_MESH:
        raise InputError(
            f"This layout is too large for k(T): it needs {nodes} mesh lines, and the limit is "
            f"{_MOST_MESH}. Use fewer sources, or set k_exponent = 0."
        )
    return replace(axis, mesh=nodes)
