"""Where k(T) needs a correction, and the mesh that carries it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from explorer.errors import InputError
from kernels.design import Design, Intervals
from kernels.nonlinear import graded_mesh
from kernels.numerics.backend import Scalar
from kernels.plan import AxisPlan

_MESH_STEP = 0.8  # of the stretched coordinate, between nodes: the rises then hold to 1e-4
_MOST_MESH = 2048  # nodes along an axis, whose SVD then takes seconds


def jumping_faces(design: Design) -> tuple[bool, tuple[int, ...]]:
    """Tell whether any k depends on temperature, and at which boundaries theta must jump."""
    stack, laws = design.stack, design.laws
    exponent, tabulated = np.broadcast_arrays(laws.exponent, laws.tabulated)
    varies = (exponent != 0) | (tabulated > 0)
    differs = np.diff(exponent) != 0
    for table in (laws.knots, laws.values):
        differs = differs | (np.diff(table, axis=-2) != 0).any(-1)
    inner = differs | (varies[:, :-1] & (stack.contact[:, :-1] > 0))
    top = varies[:, 0] & (stack.h_top > 0)
    bottom = varies[:, -1] & (stack.r_bottom + stack.contact[:, -1] > 0)
    faces = np.flatnonzero([top.any(), *inner.any(0), bottom.any()])
    return bool(varies.any()), tuple(faces.tolist())


def mesh_spacing(design: Design, ports: int, faces: tuple[int, ...], smallest: float) -> float:
    """Return the finest lateral detail that the sources print on those boundaries."""
    stack, (depth, height) = design.stack, design.levels
    bounds = np.pad(np.cumsum(stack.thickness, -1), ((0, 0), (1, 0)))[:, None, list(faces)]
    top, low = depth[:, :ports, None], (depth + height)[:, :ports, None]
    # Each side's least clearance over the designs: a source that crosses a boundary has none.
    distance = max(float(np.maximum((top - bounds).min(0), (bounds - low).min(0)).min()), 0.0)
    focus = min(1.0, float(np.sqrt(stack.k_lateral / stack.k_vertical).min()))
    return distance * focus + smallest / 8


def _is_mirrored(design: Design, own: Intervals, other: Intervals) -> bool:
    """Tell whether every design's heat is symmetric about 0 along one axis."""
    ports = design.power.shape[-1]
    parts = own.center, own.size, other.center, other.size, *design.levels, design.power
    center, *rest = (part[:, :ports] for part in parts)
    distance = np.abs(center[0, :, None] + center[0])
    for part in rest:
        distance = distance + np.abs(part[0, :, None] - part[0])
    twin = distance.argmin(1)
    opposite = np.abs(center + center[:, twin]) <= 1e-12 * np.abs(center).max()
    alike = all(np.allclose(part, part[:, twin], rtol=1e-12, atol=0) for part in rest)
    return bool(alike and opposite.all() and (twin[twin] == np.arange(ports)).all())


def with_mesh(
    axis: AxisPlan, design: Design, own: Intervals, other: Intervals, spacing: Scalar
) -> AxisPlan:
    """Give an axis as many mesh nodes as its most demanding design needs."""
    center, size, extent = np.broadcast_arrays(own.center, own.size, own.extent[:, None])
    boxes, mirrored, stretch = (
        list(axis.boxes[: axis.heated]),
        _is_mirrored(design, own, other),
        0.0,
    )
    for n in np.unique(np.linspace(0, len(center) - 1, 32).astype(int)):
        middle, half = center[n, boxes], size[n, boxes] / 2
        edges, length = graded_mesh.folded(
            mirrored, np.append(middle - half, middle + half), extent[n, 0]
        )
        xi, _ = graded_mesh.stretch(length * np.array([-0.5, 0.5]), edges, length, spacing)
        stretch = max(stretch, float(xi[1] - xi[0]))
    nodes = 8 * int(np.ceil((stretch / _MESH_STEP + 6 - 3 * mirrored) / 8))
    if nodes > _MOST_MESH:
        raise InputError(
            f"This layout is too large for k(T): it needs {nodes} mesh lines, and the limit is "
            f"{_MOST_MESH}. Use fewer sources, or set k_exponent = 0."
        )
    return replace(axis, mesh=nodes, mirrored=mirrored)
