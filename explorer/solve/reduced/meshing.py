"""Put any design on a mesh for its nonlinear response, and keep the latest meshes."""

from __future__ import annotations

from collections import OrderedDict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from explorer.errors import InputError
from explorer.forks import Lock
from explorer.geometry import checks
from explorer.geometry.cells import boxes
from explorer.geometry.solids import why_impossible
from explorer.geometry.walls import stand_in_walls
from explorer.solve.mesh.discretisation import EVEN, Symmetry, build_mesh, symmetry_of
from explorer.solve.mesh.grading import LEVELS
from explorer.solve.mesh.model import Model
from explorer.solve.protocol import Scope
from explorer.solve.reduced.box_body import BoxBody
from explorer.study import limits
from kernels.design import Design, Intervals, Levels, Structure
from kernels.numerics import trees
from kernels.reduced.sampling import pivots

_NEW_PATTERN = 1e-3  # of the largest power, by which a pattern must be new
_EVEN = 1e-4  # of the largest power, within which mirror twins count as heated alike
EXPOSURE = 200.0  # over the rate: about the length of the pulse that asks for that rate
_MOST_LINES = 1024  # along an axis, whose dense matrices then take seconds
_BYTES = 6 * 8  # for each node and field
_FIELDS = 20, 10  # so many, and so many more for each pattern
_KEPT_BYTES = 2**28

Powers = Float[np.ndarray, "n port"]

_kept: OrderedDict[bytes, tuple[BoxBody, int]] = OrderedDict()
_lock = Lock()


class Demand(NamedTuple):
    """What a mesh must serve."""

    powers: Powers  # W, whose patterns its fields must hold
    rate: float  # 1/s
    level: int = 0
    symmetry: Symmetry = (EVEN, EVEN)  # at most
    lowest: float = 0.0  # 1/s, below which only the steady state matters
    patterns: int = 16  # at most


def _flat_structure(design: Design) -> Structure:
    stack, none = design.stack, np.zeros((0, 3))
    zero, extent = 0 * stack.thickness, np.full((len(stack.thickness), 2), np.inf)
    return Structure(extent, none, none, none[:, 0], *stack[1:4], zero, zero - 1)


def _distinct(design: Design) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, "part kept"]]:
    """Return the ports that are no copies of others, and which of them each port is."""
    held = boxes(design)[: len(design.power)].reshape(-1, 6)
    _, first, same = np.unique(held, return_index=True, return_inverse=True, axis=0)
    kept = np.sort(first)
    return kept, 1.0 * (first[same][:, None] == kept)


def _in_parts(scope: Scope, design: Design) -> Design:
    split = scope.sample._replace(design=design).in_parts().design
    return split._replace(structure=split.structure or _flat_structure(split))


def as_structure(scope: Scope, design: Design, probes: bool = False) -> Design:
    """Return a design as a structure of single rectangles, without absent ports.

    An unbounded one gets walls of its own, so that its results do not depend on its family.
    """
    split = _in_parts(scope, design)
    kept, copies = _distinct(split)
    kept = np.append(kept, np.arange(len(split.power), len(split.x.size) * probes))
    x, y = (Intervals(own.center[kept], own.size[kept], own.extent) for own in (split.x, split.y))
    levels = Levels(*(own[kept] for own in split.levels))
    split = split._replace(x=x, y=y, levels=levels, power=split.power @ copies, pulse=None)
    if "die.size" in scope.study.values:
        return split
    walls = stand_in_walls(split)
    return split._replace(x=x._replace(extent=walls[0]), y=y._replace(extent=walls[1]))


def shares_of(scope: Scope, design: Design) -> Float[np.ndarray, "port part"]:
    """Return how the rectangles of `as_structure` merge into the design's ports."""
    shares, parts = _distinct(_in_parts(scope, design))[1], scope.sample.parts
    return parts.shares @ shares if parts else shares


def is_possible(scope: Scope, design: Design) -> bool:
    """Tell whether a design can be meshed. If not, its checks say why."""
    if any(np.isnan(own).any() for own in trees.leaves(design)):
        return False
    if scope.study.has_mesh:
        return True
    names = checks.names_of(scope.study, scope.sample._replace(design=design).in_parts())
    return not why_impossible(_in_parts(scope, design), names)


def patterns_of(demand: Demand) -> Powers:
    """Return the fewest patterns of power that span a demand's, each of one watt."""
    patterns = demand.powers[pivots(demand.powers, demand.patterns, _NEW_PATTERN)]
    return (patterns / np.abs(patterns).sum(1, keepdims=True)).round(12)


def _prepared(
    design: Design, shares: Float[np.ndarray, "port part"], patterns: Powers, demand: Demand
) -> BoxBody | None:
    x, y = np.minimum(demand.symmetry, symmetry_of(design)).tolist()
    try:
        mesh = build_mesh(design, (x, y), LEVELS[demand.level], demand.rate, EXPOSURE / demand.rate)
    except InputError:  # too many cells
        return None
    model = Model(mesh, shares, demand.rate)
    parities = model.parities_of(patterns, _EVEN)
    lines = [len(mesh.axis(n, parity).cell) for n, parity in enumerate((*parities, 0))]
    fields = limits.DESIGN_BYTES // (_BYTES * int(np.prod(lines)))
    if max(lines) > _MOST_LINES or (count := (fields - _FIELDS[0]) // _FIELDS[1]) < 1:
        return None
    return BoxBody(model, parities, patterns[:count], demand.lowest)


def body_for(scope: Scope, design: Design, demand: Demand) -> BoxBody | None:
    """Return a design's mesh, or None if that would be too large. The power's scale is free."""
    split, shares = as_structure(scope, design), shares_of(scope, design)
    patterns = patterns_of(demand)
    split = split._replace(power=np.ones(len(split.power)))
    demand = demand._replace(rate=float(10 ** np.ceil(np.log10(demand.rate) - 1e-3)))
    demand = demand._replace(lowest=float(f"{demand.lowest:.0e}"))
    own = split, shares, patterns, demand[1:]
    key = repr(trees.map_leaves(lambda leaf: np.asarray(leaf).tobytes(), own)).encode()
    with _lock:
        if key in _kept:
            return _kept[key][0]
    if body := _prepared(split, shares, patterns, demand):
        size = _BYTES * body.sector.conductance.size * (_FIELDS[1] * len(patterns))
        with _lock:
            _kept[key] = body, size
            while sum(size for _, size in _kept.values()) > _KEPT_BYTES and len(_kept) > 1:
                _kept.popitem(last=False)
    return body
