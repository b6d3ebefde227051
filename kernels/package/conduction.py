"""Carry the die's heat down through the tiers, with k(T) in each.

Every tier's flat stack has its own jumps of theta, on its own mesh. They change the temperature
at its step and at its top, which `matching` passes on as theta and as e, and all are iterated
together. A flat stack continues from the true temperature at its step, so it also holds the fine
detail of the jumps just below, which the next tier's mesh is too coarse for.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from kernels.design import ConductivityLaws
from kernels.lateral import cosines
from kernels.lateral.cosines import OnMesh, Spans
from kernels.nonlinear import graded_mesh, interface_jump
from kernels.nonlinear.graded_mesh import Mesh
from kernels.nonlinear.interface_jump import Boundaries, Jumps, OnSides, flat, transform
from kernels.numerics.backend import Array, namespace
from kernels.package import tiers as geometry
from kernels.package.matching import Step
from kernels.package.tiers import Modal, ModalMatrix, TierStack, by_axis, by_parity, package_of
from kernels.plan import Plan, Scales
from kernels.stack import transfer_matrix
from kernels.stack.weights import JumpResponses, steady_weights

Loads = Inexact[Array, "*batch heated parity mode"]
Spread = Float[Array, "*#batch _point gaussian _cosine"]


class MeshAxis(NamedTuple):
    """One axis of a tier's k(T) mesh. The last two entries exist only below the die."""

    mesh: Mesh
    own: OnMesh  # of the tier's cosines
    aperture: Float[Array, "*batch cosine mesh_mode"] | None = None  # that projection, for these
    spread: Spread | None = None  # to the nodes


class Faces(NamedTuple):
    """The responses that a tier's jumps need."""

    jumps: JumpResponses  # its depths are the tier's top and its step
    to_sheet: Float[Array, "*batch side parity mode"]  # K m^2/W
    axes: tuple[MeshAxis, MeshAxis] | None  # the die's follow the layout, and are found with it


class Link(NamedTuple):
    """What the conduction through one tier needs."""

    step: Step | None  # None for the last tier
    inflow: ModalMatrix | None  # from its aperture's modes to its own; None for the die
    faces: Faces | None = None


class Flow(NamedTuple):
    """The heat that drives one tier's flat stack."""

    loads: Loads  # W/m, on its heated levels, in its own modes
    entering: Modal | None  # W/m, g through its aperture
    sheet: Modal | None  # W/m, at its step
    jumps: Jumps | None = None


class Conducted(NamedTuple):
    """The steady state of a package."""

    flows: list[Flow]
    overrun: Float[Array, "*batch layer"]
    converged: Bool[Array, "*batch"]
    meshes: Sequence[tuple[Boundaries, tuple[MeshAxis, MeshAxis]]] = ()  # of the tiers with jumps


def spread_to(tier: TierStack, axis: int, spans: Spans) -> Spread:
    """Return the heat kernel from each cosine of a tier's aperture to some intervals."""
    seen = cosines.means(tier.series(axis), tier.extent(axis), spans)
    sources = tier.damping(axis).transpose(1, 2, 0)[..., None] * tier.overlaps(axis, -1)[:, :, None]
    found = seen.swapaxes(0, 1) @ sources.reshape(*sources.shape[:2], -1)
    found = found.reshape(*found.shape[:2], *sources.shape[2:]).transpose(1, 2, 0, 3)
    return found.reshape(*found.shape[:2], -1)


def superpose(
    driven: Float[Array, "*#batch row gaussian x_cosine y_cosine"], x: Spread, y: Spread
) -> Float[Array, "*batch row x y"]:
    """Return sum_q Ex_q (w_q g) Ey_q^T: a flat stack's field from the flux in its aperture, K."""
    along = driven @ namespace(y).moveaxis(y, -3, -1)[..., None, :, :, :]
    across = x.reshape(*x.shape[:-2], -1)[..., None, :, :]
    return across @ along.reshape(*along.shape[:-3], -1, along.shape[-1])


def grading_of(tier: TierStack, axis: int) -> graded_mesh.Grading:
    """Return what places the nodes of a tier below the die."""
    return geometry.grading(*(tier.extent(axis, offset) for offset in (0, -1, 1)))


def _mesh_axis(tier: TierStack, axis: int) -> MeshAxis:
    mirrored, grading = (tier.whole.x, tier.whole.y)[axis].mirrored, grading_of(tier, axis)
    domain = graded_mesh.folded(mirrored, grading.edges, grading.extent)
    mesh = graded_mesh.build_mesh(
        tier.package.tiers[tier.index].mesh[axis], *domain, grading.spacing
    )
    own, aperture = (
        cosines.on_mesh(geometry.basis_of(tier.package, axis), size, mirrored, mesh, grading)
        for size in (tier.extent(axis), tier.aperture(axis, -1))
    )
    nodes = mesh.nodes + mirrored * grading.extent / 4
    # The jumps are smooth at the aperture's edge, so they hold next to none of its edge function.
    split = aperture.projection.reshape(-1, tier.package.modes, len(nodes))
    padded = namespace(split).pad(split, ((0, 0), (0, 1), (0, 0))).reshape(-1, len(nodes))
    return MeshAxis(mesh, own, padded, spread_to(tier, axis, Spans(nodes, 0 * nodes)))


def faces_of(tier: TierStack) -> Faces | None:
    """Prepare a tier's jumps, if it has any."""
    if not (plan := tier.plan).faces:
        return None
    ends = tier.height * np.arange(2.0)
    jumps = steady_weights(plan, tier.scales, tier.stack, tier.levels, ends).jumps
    assert jumps is not None
    sides = transfer_matrix.face_sides(
        *tier.responses(tier.k2.ravel(), np.zeros(1), np.zeros(0))[1:], plan.faces
    )
    axes = (_mesh_axis(tier, 0), _mesh_axis(tier, 1)) if tier.index else None
    return Faces(jumps, sides[:, -1, 0].reshape(-1, *tier.k2.shape), axes)


def links_of(tiers: Sequence[TierStack], steps: Sequence[Step]) -> list[Link]:
    """Link the tiers for a linear flow."""
    inflows = [None, *(tier.low_overlaps(-1) for tier in tiers[1:])]
    return [Link(*pair) for pair in zip([*steps, None], inflows, strict=True)]


def _times(matrix: ModalMatrix, vector: Modal, transposed: bool = False) -> Modal:
    matrix = matrix[(None,) * (vector.ndim + 1 - matrix.ndim)]
    return ((matrix.swapaxes(-1, -2) if transposed else matrix) @ vector[..., None])[..., 0]


class _Stirred(NamedTuple):
    """The temperatures that a tier's jumps cause in its flat stack, K m."""

    top: Modal  # in its aperture's modes
    from_above: Modal  # at its step
    from_below: Modal


def transmit(
    links: Sequence[Link], loads: Loads, stirred: Sequence[_Stirred | None] = ()
) -> list[Flow]:
    """Find every tier's flow: e from the bottom up, and then the flux from the die down."""
    assert links[0].step is not None
    zero, still = 0 * loads[..., 0, :, :], 0 * _times(links[0].step.flux, loads[..., 0, :, :])
    own = [found or _Stirred(still, zero, zero) for found in stirred or [None] * len(links)]

    def sheet_at(step: Step, theta: Modal, e: Modal, below: Modal) -> Modal:
        return _times(step.sheet, theta) + _times(step.flux, e, True) - step.admittance * below

    open_circuit = [still]
    for (step, inflow, _), (top, above, below) in zip(links[:0:-1], own[:0:-1], strict=True):
        if step is not None and inflow is not None:
            sheet = sheet_at(step, above, open_circuit[0], below)
            top = top + _times(inflow, step.reach[..., 0, :, :] * sheet, True)
        open_circuit.insert(0, top)

    flows, entering = list[Flow](), None
    for (step, inflow, _), (_, above, below), e in zip(links, own, open_circuit, strict=True):
        if inflow is not None and entering is not None:
            loads = _times(inflow, entering)[..., None, :, :]
        if step is None:
            return [*flows, Flow(loads, entering, None)]
        theta = (step.reach * loads).sum(-3) + above
        flows.append(Flow(loads, entering, sheet_at(step, theta, e, below)))
        entering = _times(step.flux, theta) - _times(step.backflow, e)
    raise AssertionError("the last tier has no step")


class _Jumping:
    """One tier's part in the iteration."""

    def __init__(
        self, plan: Plan, scales: Scales, laws: ConductivityLaws, index: int, faces: Faces
    ) -> None:
        assert faces.axes is not None
        self._package, self._faces, self.axes = package_of(plan), faces, faces.axes
        own, meshes = geometry.flat_plan(plan, index), (self.axes[0].mesh, self.axes[1].mesh)
        own_laws = geometry.flat_laws(plan, index, laws) if index else laws
        self.boundaries = Boundaries(own, scales, own_laws, faces.jumps, meshes)
        self.first, *lower = (tier.first for tier in self._package.tiers[index:])
        self.last = lower[0] if lower else laws.limit.shape[-1]
        ends = self.boundaries.on_modes(faces.jumps.at_depths)
        above = np.array(own.faces) <= self.last - self.first
        choice = np.array([above | True, above, ~above])[(None,) * (ends.ndim - 4)]
        self._ends = ends[..., [0, 1, 1], :, :, :] * choice[..., None, None]

    def stirred(self, jumps: Jumps) -> _Stirred:
        """Project what the jumps cause on the matched modes."""
        (x, y), found = self.axes, self.boundaries.spread(self._ends, jumps)
        top = at_step = transform(x.own.projection, found, y.own.projection)
        if x.aperture is not None and y.aperture is not None:
            top = transform(x.aperture, found[..., :1, :, :], y.aperture)
        rows = top[..., 0, :, :], at_step[..., 1, :, :], at_step[..., 2, :, :]
        return _Stirred(*(by_parity(self._package, own) for own in rows))

    def theta(self, flow: Flow) -> OnSides:
        """Return what the flow through the tier's two ends causes on its faces."""
        (x, y), terms = self.axes, []
        if flow.sheet is not None:
            modal = by_axis(self._package, self._faces.to_sheet * flow.sheet[..., None, :, :])
            terms.append(transform(x.own.at_nodes, modal, y.own.at_nodes))
        if flow.entering is not None and x.spread is not None and y.spread is not None:
            weights = self._faces.jumps.weights[..., 0, :, None, None]
            g = by_axis(self._package, flow.entering)[..., None, None, :, :]
            terms.append(superpose(weights * g, x.spread, y.spread))
        return flat(sum(terms[1:], terms[0]))


def conduct(
    plan: Plan,
    scales: Scales,
    laws: ConductivityLaws,
    links: Sequence[Link],
    loads: Loads,
    direct: OnSides | None,
) -> Conducted:
    """Solve the steady state. `direct` is the sources' flat theta on the die's faces.

    The die's link must have been given the `axes` of its mesh.
    """
    xp, flows = namespace(links, loads, laws), transmit(links, loads)
    if direct is None:
        return Conducted(flows, xp.zeros_like(laws.limit), xp.ones(laws.limit.shape[:-1], bool))
    # A tier's flat stack holds every face below it, so those with jumps come first.
    tiers = [
        _Jumping(plan, scales, laws, n, link.faces) for n, link in enumerate(links) if link.faces
    ]

    def flows_of(jumps: Sequence[Jumps]) -> list[Flow]:
        stirred = [*map(_Jumping.stirred, tiers, jumps), *[None] * (len(links) - len(tiers))]
        return transmit(links, loads, stirred)

    def linear(flows: Sequence[Flow]) -> list[OnSides]:
        die, *others = map(_Jumping.theta, tiers, flows)
        return [direct + die, *others]

    def theta_of(jumps: Sequence[Jumps]) -> list[OnSides]:
        parts = zip(linear(flows_of(jumps)), tiers, jumps, strict=True)
        return [theta + tier.boundaries.added(own) for theta, tier, own in parts]

    faces = [tier.boundaries for tier in tiers]
    jumps, overruns, converged = interface_jump.settle(faces, linear(flows), theta_of)
    overrun, flows = xp.zeros_like(laws.limit), flows_of(jumps)
    for n, tier in enumerate(tiers):
        own = overruns[n][..., : tier.last - tier.first + 1]
        around = tier.first, overrun.shape[-1] - tier.first - own.shape[-1]
        overrun = xp.maximum(overrun, xp.pad(own, [(0, 0)] * (own.ndim - 1) + [around]))
        flows[n] = flows[n]._replace(jumps=jumps[n])
    return Conducted(flows, overrun, converged, [(own.boundaries, own.axes) for own in tiers])
