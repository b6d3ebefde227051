"""The temperature anywhere in a package.

A tier contributes within its own outline and from its top down. Inside it, that is its flat field
plus that of its sheet. Below it, only the short waves of its flat field remain, since the next tier
carries the long ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from kernels.lateral import cosines
from kernels.lateral.cosines import Spans
from kernels.nonlinear import graded_mesh
from kernels.nonlinear.interface_jump import transform
from kernels.numerics import trees
from kernels.numerics.backend import Array, namespace
from kernels.package import conduction, matching
from kernels.package.conduction import Conducted, Flow, MeshAxis
from kernels.package.tiers import TierStack, basis_of, by_axis
from kernels.stack import gaussian_sum
from kernels.stack.transfer_matrix import SNAP
from kernels.stack.weights import steady_weights

Depths = Float[Array, " depth"]
Rows = Int[Array, " row"] | slice  # of the depths
OnGrid = Float[Array, "row x y"]


class TierField(NamedTuple):
    """One tier's part, at some depths. That of the die leaves out its flat field."""

    cosines: Float[Array, "depth x_cosine y_cosine"]  # K m
    driven: Float[Array, "depth gaussian x_aperture y_aperture"] | None  # w_q g, K m
    long: Float[Array, "depth x_cosine y_cosine"] | None = (
        None  # K m, the jumps' long waves below it
    )
    mesh: Float[Array, "depth m n"] | None = None  # K, from its jumps
    axes: tuple[MeshAxis, MeshAxis] | None = None


def _place(
    tier: TierStack, depths: Depths
) -> tuple[Depths, Bool[Array, " depth"], Bool[Array, " depth"]]:
    """Return the depths from the tier's top, which of them it reaches, and which lie below it."""
    own, slack = depths - tier.top, SNAP * tier.layers.thickness.sum()
    below = (own >= tier.height - slack) & (not tier.is_last)
    return namespace(own).maximum(own, 0.0), own >= -slack, below


def _of_flow(
    tier: TierStack, depths: Depths, flow: Flow, s: matching.Laplace, mix: Inexact[Array, " s"]
) -> TierField:
    """Return Re sum_s mix_s field(s), for a flow whose arrays start with the axis s."""
    xp, (own, reached, below) = namespace(tier.layers, depths, flow), _place(tier, depths)
    modal, driven = xp.zeros((len(depths), *tier.k2.shape)), None
    if flow.sheet is not None:
        g = tier.responses(tier.k2.ravel(), s, own)[0]
        g = g.reshape(*g.shape[:-1], *tier.k2.shape)
        inside, long = (
            g[:, :, -1] * flow.sheet[:, None],
            (g[:, :, :-1] * flow.loads[:, None]).sum(2),
        )
        modal = xp.tensordot(mix, xp.where(below[None, :, None, None], -long, inside), 1).real
    if flow.entering is not None:
        k = gaussian_sum.wavenumbers(tier.whole, tier.scales.length)
        weights = gaussian_sum.fit(tier.whole, tier.responses(k**2, s, own)[0][:, :, 0])
        weights = weights * mix[:, None, None] * reached[None, :, None]
        driven = xp.tensordot(weights, by_axis(tier.package, flow.entering), (0, 0)).real
    return TierField(by_axis(tier.package, modal) * reached[:, None, None], driven)


def linear(
    tiers: Sequence[TierStack],
    depths: Depths,
    loads: conduction.Loads,
    s: matching.Laplace,
    mix: Inexact[Array, " s"],
) -> list[TierField]:
    """Return the linear field, as the real part of a mix of its transforms at some s."""
    links = conduction.links_of(tiers, matching.steps_of(tiers, s))
    flows = conduction.transmit(links, loads[None] * namespace(s).ones((len(s), 1, 1, 1)))
    return [_of_flow(tier, depths, flow, s, mix) for tier, flow in zip(tiers, flows, strict=True)]


def steady(tiers: Sequence[TierStack], depths: Depths, state: Conducted) -> list[TierField]:
    """Return the steady theta, with its jumps."""
    fields = []
    for n, (tier, flow) in enumerate(zip(tiers, state.flows, strict=True)):
        at_rest = trees.map_leaves(lambda leaf: leaf[None], flow)
        found = _of_flow(tier, depths, at_rest, np.zeros(1), np.ones(1))
        if flow.jumps is not None:
            (own, reached, below), (faces, (x, y)) = _place(tier, depths), state.meshes[n]
            jumps = steady_weights(tier.plan, tier.scales, tier.stack, tier.levels, own).jumps
            assert jumps is not None
            mesh = faces.at_depths(jumps, flow.jumps) * reached[:, None, None]
            long = transform(x.own.projection, mesh, y.own.projection) * below[:, None, None]
            found = found._replace(long=long)
            found = found._replace(mesh=mesh, axes=(x, y)) if tier.index else found
        fields.append(found)
    return fields


def within(tier: TierStack, x: Spans, y: Spans) -> Bool[Array, "1 x y"]:
    """Tell which of a grid of intervals lie within a tier's outline."""
    across, along = (
        namespace(own).abs(own.center) + own.size / 2 <= tier.extent(axis) / 2 * (1 + 1e-9)
        for axis, own in enumerate((x, y))
    )
    return across[None, :, None] & along[None, None, :]


def _of_cosines(
    tier: TierStack, amplitudes: Float[Array, "row x_cosine y_cosine"], x: Spans, y: Spans
) -> OnGrid:
    across, along = (
        cosines.means(basis_of(tier.package, n), tier.extent(n), own).reshape(len(own.center), -1)
        for n, own in enumerate((x, y))
    )
    return transform(across, amplitudes, along)


def of_flux(
    tiers: Sequence[TierStack], fields: Sequence[TierField], rows: Rows, x: Spans, y: Spans
) -> OnGrid:
    """Average what the sheets and the apertures' flux cause over a grid of intervals, K."""
    terms = []
    for tier, field in zip(tiers, fields, strict=True):
        found = _of_cosines(tier, field.cosines[rows], x, y)
        if field.driven is not None:
            spread = (conduction.spread_to(tier, n, own) for n, own in enumerate((x, y)))
            found = found + conduction.superpose(field.driven[rows], *spread)
        terms.append(found * within(tier, x, y))
    return sum(terms[1:], terms[0])


def of_jumps(
    tiers: Sequence[TierStack], fields: Sequence[TierField], rows: Rows, x: Spans, y: Spans
) -> OnGrid | float:
    """Return what the jumps add on a grid of points, besides their field on the die's mesh, K."""
    total: OnGrid | float = 0.0
    for tier, field in zip(tiers, fields, strict=True):
        if field.long is not None:
            total = total - _of_cosines(tier, field.long[rows], x, y) * within(tier, x, y)
        if field.mesh is not None and field.axes is not None:
            across, along = (
                graded_mesh.unfolded_modes(
                    plan.mirrored, field.axes[n].mesh, conduction.grading_of(tier, n), own.center
                )
                for n, (plan, own) in enumerate(((tier.whole.x, x), (tier.whole.y, y)))
            )
            total = total + transform(across, field.mesh[rows], along) * within(tier, x, y)
    return total
