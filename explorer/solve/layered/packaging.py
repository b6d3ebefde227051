"""Plan a stack whose layers step in size, and tell which designs the plan holds for."""

from __future__ import annotations

import math
from dataclasses import replace
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float, Int

from explorer.geometry import walls
from explorer.solve.layered import meshing
from kernels.design import Design
from kernels.dynamics import packaged, step_response
from kernels.numerics.backend import Array, namespace
from kernels.package import tiers
from kernels.plan import Package, Plan, Scales, Tier

MODES = (6, 8, 12, 16, 22)
AS_QUICK_AS_A_MESH = 16  # modes; the work grows with their sixth power
_SERIES = (
    2 * tiers.TAIL
)  # a tier's sums reach twice as far in wavenumber as its aperture's functions
_LONGEST = 2**14  # cosines in a sum; a tier that needs more dwarfs its aperture 500 times
_INSULATED = 10.0  # m^2 K/W; past this, the uniform mode's impedance drowns the others in rounding
_SLACK = 1e-9


def as_die(design: Design) -> Design:
    """Give every layer a finite size, and the lateral axes that of the first layer."""
    if (structure := design.structure) is None:
        return design
    xp = namespace(structure.extent, design.x.extent, design.y.extent)
    outer = xp.stack(xp.broadcast_arrays(design.x.extent, design.y.extent), -1)[..., None, :]
    extent = xp.where(xp.isinf(structure.extent), outer, structure.extent)
    return design._replace(
        x=design.x._replace(extent=extent[..., 0, 0]),
        y=design.y._replace(extent=extent[..., 0, 1]),
        structure=structure._replace(extent=extent),
    )


def extents_of(design: Design) -> Float[Array, "*batch layer 2"]:
    """Return each layer's size along x and y, m."""
    assert design.structure is not None
    return design.structure.extent


def first_layers(design: Design) -> list[int]:
    """Return the first layer of each tier, for a sample of designs."""
    return [0, *(1 + np.flatnonzero(np.diff(extents_of(design), axis=1).any((0, 2)))).tolist()]


def slowest_times(design: Design) -> Float[np.ndarray, "*batch"]:
    """Bound each design's slowest time constant, s.

    Where layers only widen downwards, insulating walls could cut them into flat stacks, which would
    be slower. An overhang shares the way down with the rest, and its heat must first cross to it.
    """
    if design.structure is None:
        return walls.slowest_times(design.stack)
    stack, extent = design.stack, extents_of(design)
    narrowest = np.minimum.accumulate(extent[..., ::-1, :], -2)[..., ::-1, :]
    crowding = (extent / narrowest).prod(-1)
    across = stack.capacity / stack.k_lateral * (extent**2).sum(-1) * np.log(crowding) / 2
    downwards = stack._replace(h_top=0 * stack.h_top) if np.ptp(extent, -2).any() else stack
    return walls.slowest_times(downwards) * crowding.max(-1) + across.max(-1)


def _overhang(
    xp: ModuleType, extents: Float[Array, "*batch layer 2"], firsts: list[int]
) -> Float[Array, "*batch tier 2"]:
    """Return each tier's size over that of its smaller aperture."""
    own = extents[..., firsts, :]
    above, below = (extents[..., n, :] for n in ([0, *firsts[:-1]], [*firsts[1:], firsts[-1]]))
    return own / xp.minimum(own, xp.minimum(above, below))


def _mesh(
    plan: Plan, extents: Float[Array, "*batch layer 2"], firsts: list[int], tier: int
) -> Int[np.ndarray, "*batch 2"]:
    """Count the nodes that a tier's own k(T) mesh needs along x and y, if it has one."""
    if not tier or firsts[tier] >= max(plan.faces, default=0):
        return np.zeros((*extents.shape[:-2], 2), int)
    near = extents[..., [firsts[tier], firsts[tier - 1], firsts[min(tier + 1, len(firsts) - 1)]], :]
    sizes, index = np.unique(near.reshape(-1, 3, 2), axis=0, return_inverse=True)
    found = [
        [
            meshing.nodes_for(axis.mirrored, tiers.grading(*own[:, n]))
            for n, axis in enumerate((plan.x, plan.y))
        ]
        for own in sizes
    ]
    return np.array(found)[index].reshape(*extents.shape[:-2], 2)


def meshes_suffice(plan: Plan, design: Design) -> Bool[np.ndarray, "*batch"]:
    """Tell for which designs every tier's k(T) mesh has enough nodes."""
    planned = tiers.package_of(plan).tiers
    firsts = [tier.first for tier in planned]
    enough = [
        _mesh(plan, extents_of(design), firsts, n) <= own.mesh for n, own in enumerate(planned)
    ]
    return np.all(enough, (0, -1))


def with_package(plan: Plan, scales: Scales, design: Design, modes: int) -> Plan:
    """Add the package of a sample of designs, whose ports are single rectangles."""
    extents, firsts, ports = np.asarray(extents_of(design)), first_layers(design), plan.ports
    needed = _SERIES * modes * _overhang(np, extents, firsts).max(0)
    series = np.minimum(2 ** np.ceil(np.log2(needed)), _LONGEST).astype(int).tolist()
    found = []
    for n, first in enumerate(firsts):
        x, y = _mesh(plan, extents, firsts, n).max(0).tolist()
        found.append(Tier(first, (series[n][0], series[n][1]), (x, y)))

    low, step = (
        np.add(*design.levels),
        design.stack.thickness[:, : firsts[1]].sum(-1, keepdims=True),
    )
    reach = packaged.attenuation(design.stack, low[:, :ports].max(-1), firsts[1]).min()
    felt = reach * np.sqrt(step_response.angular_frequencies(plan, scales.time)) < packaged.UNFELT
    x, y = (1 + bool(spans.center[:, :ports].any()) for spans in (design.x, design.y))
    rates = min(4 * math.ceil((felt.sum() + 1) / 4), len(felt))
    probed = bool((low[:, ports:] >= step * (1 - _SLACK)).any())
    return replace(plan, package=Package(tuple(found), modes, (x, y), rates, probed))


def holds(package: Package | None, design: Design) -> Bool[Array, "*batch"]:
    """Tell whether material holds every box of `as_die` designs, and the plan suits them.

    The ports must lie in the first tier, and heat must be able to leave through the bottom.
    """
    xp, stack, extents = namespace(design), design.stack, extents_of(design)
    ports, (depth, height) = design.power.shape[-1], design.levels
    bottoms = xp.cumsum(stack.thickness, -1)[..., None, :]
    total, top, low = bottoms[..., -1], depth[..., None], (depth + height)[..., None]
    slack, tops = _SLACK * total[..., None], bottoms - stack.thickness[..., None, :]
    last = np.arange(stack.thickness.shape[-1]) == stack.thickness.shape[-1] - 1
    above = (top < bottoms - slack) | last[(None,) * (top.ndim - 1)]
    within = above & ((low > tops + slack) | (top >= tops - slack))
    good = (depth >= -_SLACK * total) & (depth + height <= total * (1 + _SLACK))
    for n, spans in enumerate((design.x, design.y)):
        reach = (xp.abs(spans.center) + spans.size / 2)[..., None]
        good = good & ~(within & (reach > extents[..., None, :, n] / 2 * (1 + _SLACK))).any(-1)
    firsts = [0] if package is None else [tier.first for tier in package.tiers]
    inner = np.setdiff1d(np.arange(len(last)), firsts)
    sound = good.all(-1) & (extents[..., inner, :] == extents[..., inner - 1, :]).all((-2, -1))
    if package is None:
        return sound
    boxes = slice(ports if package.probed else None)
    series = np.array([tier.series for tier in package.tiers])[(None,) * (extents.ndim - 2)]
    long_enough = (series >= _SERIES / 2 * package.modes * _overhang(xp, extents, firsts)).all(
        (-2, -1)
    )
    in_die = ~within[..., boxes, firsts[1] :].any((-2, -1))
    return sound & long_enough & in_die & (stack.r_bottom + stack.contact[..., -1] <= _INSULATED)
