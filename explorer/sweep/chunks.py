"""Size the blocks of a sweep to a memory budget, and estimate the work."""

import math

import jax
import numpy as np

from explorer.solve.family import Family
from explorer.solve.layered.solver import FlatFamily
from explorer.sweep.designs import Designs

_MESH_POINTS = 2**17  # per chunk; the k(T) iteration is fastest while it stays in the cache
# Seconds on two CPU cores: per byte of each stage's working memory, per point of the k(T) mesh,
# and per structure.
_PACE = np.array([1.2e-10, 2e-10, 4e-10, 4e-10])
_MESH_PACE = 2e-6
_STRUCTURE = 3.0


def _moved(family: Family, designs: Designs) -> np.ndarray:
    """Tell for each dimension which stages it changes: combine, stack, x and y."""
    rank = len(designs.shape)
    design = family.lay_out(designs.values((slice(1),) * rank, (2,) * rank), rank)[0].design
    inputs = (design.stack, design.levels, design.pulse), design.x, design.y
    sides = [
        [any(a.shape[n] > 1 for a in jax.tree.leaves(own)) for own in inputs] for n in range(rank)
    ]
    return np.column_stack([np.ones(rank, bool), sides])


def chunk_shape(family: Family, designs: Designs, budget: int, lanes: int = 1) -> tuple[int, ...]:
    """Return the largest block within the budget, filled from the last axis for long writes."""
    if not isinstance(family, FlatFamily):  # one design takes long enough to be a chunk
        return (1,) * len(designs.shape)
    plan, sizes, stages = family.setup.plan, np.array(family.memory()), _moved(family, designs)
    if designs.scattered:  # every design passes through all of its stages, which share the cache
        sizes[0] = sizes @ stages[0]
    room = np.maximum(budget // sizes, 1)  # distinct inputs of each stage
    room[0] = min(room[0], math.ceil(designs.count / lanes))
    if mesh := plan.x.mesh * plan.y.mesh:
        room[0] = min(room[0], max(1, _MESH_POINTS // mesh))
    shape = []
    for points, moved in zip(designs.shape[::-1], stages[::-1], strict=True):
        shape.append(math.ceil(points / math.ceil(points / room[moved].min())))
        room[moved] //= shape[-1]
    return tuple(reversed(shape))


def seconds(family: Family, designs: Designs) -> float:
    """Estimate the time on two CPU cores, to within a factor of about three."""
    if not isinstance(family, FlatFamily):
        return _STRUCTURE * designs.count
    plan = family.setup.plan
    distinct = np.where(_moved(family, designs), np.array(designs.shape, float)[:, None], 1).prod(0)
    mesh = plan.x.mesh * plan.y.mesh * len(plan.faces)
    return float(distinct * family.memory() @ _PACE + _MESH_PACE * mesh * designs.count)
