"""Cut a grid of designs into blocks that fit a memory budget, and compute them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from explorer.solve.family import Family
from explorer.solve.faults import Fault
from explorer.solve.flat import FlatFamily
from explorer.solve.geometry import Layout
from explorer.study.model import Axis
from kernels import pipeline

BUDGET = 384 * 2**20  # bytes for a chunk's work; as much again holds reusable factors
_MESH_POINTS = 2**17  # per chunk; the k(T) iteration is fastest while it stays in the cache


class Chunk(NamedTuple):
    """A block of designs. Its arrays may be padded past `where` and broadcast along any axis."""

    where: tuple[slice, ...]
    varied: dict[str, Any]
    layout: Layout
    faults: list[Fault]
    outcome: pipeline.Outcome


def axis_values(axes: Sequence[Axis], picks: Sequence[Any]) -> dict[str, Any]:
    """Return the picked values of each axis, shaped to broadcast against the others."""
    picked = [
        np.array([axis.values[n] for n in pick]) for axis, pick in zip(axes, picks, strict=True)
    ]
    mesh = np.meshgrid(*picked, indexing="ij", sparse=True)
    return {axis.parameter.path: values for axis, values in zip(axes, mesh, strict=True)}


def chunk_shape(family: Family, budget: int) -> tuple[int, ...]:
    """Return the largest block within the budget, filled from the last axis for long writes."""
    axes = family.study.axes
    if not isinstance(family, FlatFamily):  # one design takes long enough to be a chunk
        return (1,) * len(axes)
    plan = family.setup.plan
    design = family.lay_out(axis_values(axes, [(0, 0)] * len(axes)), len(axes))[0].design
    inputs = design, (design.stack, design.levels, design.pulse), design.x, design.y
    room = np.maximum(budget // np.array(family.memory()), 1)  # distinct inputs of each stage
    if mesh := plan.x.mesh * plan.y.mesh:
        room[0] = min(room[0], max(1, _MESH_POINTS // mesh))
    shape = []
    for n in reversed(range(len(axes))):
        moved = [any(leaf.shape[n] > 1 for leaf in jax.tree.leaves(own)) for own in inputs]
        moved[0], points = True, len(axes[n].values)
        shape.append(math.ceil(points / math.ceil(points / room[moved].min())))
        room[moved] //= shape[-1]
    return tuple(reversed(shape))


def compute(family: Family, budget: int = BUDGET) -> Iterator[Chunk]:
    """Yield every block in order. The next is already running when one is handed over."""
    axes, shape = family.study.axes, chunk_shape(family, budget)
    stages = family.solver(len(axes)).remembering(budget // 4)
    blocks = [
        [
            slice(start, min(start + size, len(axis.values)))
            for start in range(0, len(axis.values), size)
        ]
        for axis, size in zip(axes, shape, strict=True)
    ]
    running: list[Chunk] = []
    for where in itertools.product(*blocks):
        # Repeating the last point keeps one shape, and so one compiled program.
        picks = [
            np.minimum(part.start + np.arange(size), part.stop - 1)
            for part, size in zip(where, shape, strict=True)
        ]
        varied = axis_values(axes, picks)
        layout, faults = family.lay_out(varied, len(axes))
        outcome = stages.evaluate(layout.design)
        running.append(Chunk(where, varied, layout, faults, outcome))
        if len(running) > 1:
            yield running.pop(0)
    yield from running
