"""What a package adds to the steady state of the die's flat stack."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kernels.design import ConductivityLaws, Levels, Stack
from kernels.lateral.cosines import Spans
from kernels.lateral.factors import DieCosines, LateralFactors
from kernels.nonlinear.interface_jump import OnSides
from kernels.numerics import loops, trees
from kernels.numerics.backend import Array, namespace
from kernels.package import conduction, field, impedance, matching
from kernels.package.conduction import Conducted, Link, MeshAxis
from kernels.package.tiers import Extents, TierStack, by_axis, package_of, tiers_of
from kernels.plan import Plan, Scales
from kernels.stack.weights import sample_depths
from kernels.steady.samples import Power, Samples, sample_modes


class SteadyPackage(NamedTuple):
    """The share of the work that depends on the layers, their sizes and the depths alone."""

    added: impedance.Added  # one matrix, for R_TH
    misfit: impedance.Added  # for the error estimate
    links: list[Link]
    to_sheet: Float[Array, "*batch depth parity mode"]  # K m^2/W, at the levels' sample depths
    geometry: tuple[Stack, Levels, Extents]


def prepare(tiers: list[TierStack]) -> SteadyPackage:
    """Solve the steps at s = 0."""
    die, s = tiers[0], np.zeros(1)
    steps = matching.steps_of(tiers, s)
    added = matching.added_impedance(steps[0])
    links = conduction.links_of(tiers, trees.map_leaves(lambda leaf: leaf[0], steps))
    depths = sample_depths(die.plan, die.stack, die.levels)[0].ravel()
    to_sheet = die.responses(die.k2.ravel(), s, depths)[0][0, :, -1]
    return SteadyPackage(
        added,
        matching.misfit(tiers, s, added),
        [own._replace(faces=conduction.faces_of(n)) for own, n in zip(links, tiers, strict=True)],
        to_sheet.reshape(-1, *die.k2.shape),
        (die.layers, die.ports, die.extents),
    )


def die_of(factors: LateralFactors) -> DieCosines:
    """Return the die's cosines, which the factors of a package's plan hold."""
    assert factors.die is not None
    return factors.die


def couple(
    plan: Plan, added: impedance.Added, x: LateralFactors, y: LateralFactors
) -> impedance.Coupling:
    """Apply a layout to some of a package's matrices."""
    return impedance.couple(plan, added, die_of(x).means, die_of(y).means)


def loads(plan: Plan, x: LateralFactors, y: LateralFactors, power: Power) -> conduction.Loads:
    """Return the ports' heat in the die's matched modes."""
    return impedance.loads(plan, die_of(x).means, die_of(y).means, power)


def unmatched(
    plan: Plan,
    package: SteadyPackage,
    layout: tuple[LateralFactors, LateralFactors, Power],
    r_th: Float[Array, "*batch port port"],
) -> Float[Array, "*batch"]:
    """Estimate the modes' error in K/W, so that over the largest R_ii it covers the rises too.

    It is much the same in every entry, so it adds up over the ports faster than their rise does.
    """
    xp, (x, y, power) = namespace(r_th), layout
    misfit, power = couple(plan, package.misfit, x, y), power + (power.sum(-1)[..., None] == 0)
    share = xp.abs(misfit.applied(power)).max((-2, -1)) / (r_th @ power[..., None]).max((-2, -1))
    return xp.maximum(misfit.largest(), share * r_th.max((-2, -1)))


def conduct(
    plan: Plan,
    scales: Scales,
    laws: ConductivityLaws,
    package: SteadyPackage,
    layout: tuple[LateralFactors, LateralFactors, Power],
    direct: OnSides | None,
) -> Conducted:
    """Solve for the sheets and the jumps. `direct` is the flat theta on the die's faces."""

    def axis(own: LateralFactors) -> MeshAxis:
        on_mesh = die_of(own).on_mesh
        assert own.mesh is not None and on_mesh is not None
        return MeshAxis(own.mesh, on_mesh)

    die, *others = package.links
    if die.faces:
        die = die._replace(faces=die.faces._replace(axes=(axis(layout[0]), axis(layout[1]))))
    return conduction.conduct(plan, scales, laws, [die, *others], loads(plan, *layout), direct)


def in_die(
    plan: Plan,
    modal: Float[Array, "*batch level*sample parity mode"],
    x: LateralFactors,
    y: LateralFactors,
) -> tuple[Samples, Float[Array, "*batch box sample"]]:
    """Evaluate the die's matched modes inside each box, and their lateral means there."""
    amplitudes, (across, along) = by_axis(package_of(plan), modal), map(die_of, (x, y))
    means = (own.means.reshape(*own.means.shape[:-2], 1, -1) for own in (across, along))
    samples = sample_modes(plan, amplitudes, across.samples, along.samples)
    return samples, sample_modes(plan, amplitudes, *means)[..., 0, 0]


class InBoxes(NamedTuple):
    """Theta inside some boxes, K."""

    smooth: Samples  # the part whose means are known exactly
    jumps: Samples | float  # the rest
    means: Float[Array, "*batch box sample"]  # of the smooth part, at each sample depth


def in_boxes(
    plan: Plan,
    scales: Scales,
    package: SteadyPackage,
    state: Conducted,
    layout: tuple[LateralFactors, LateralFactors],
    flat: InBoxes,
) -> InBoxes:
    """Add the package to the flat stack's theta. With probes below the die, of one design only."""
    assert state.flows[0].sheet is not None
    modal = package.to_sheet * state.flows[0].sheet[..., None, :, :]
    samples, means = in_die(plan, modal, *layout)
    found = InBoxes(flat.smooth + samples, flat.jumps, flat.means + means)
    if not package_of(plan).probed:
        return found
    xp, tiers = namespace(found), tiers_of(plan, scales, *package.geometry)
    depths = sample_depths(plan, *package.geometry[:2])[0]
    fields = field.steady(tiers, depths.ravel(), state)
    flat, found = (own._replace(jumps=own.jumps + 0 * own.smooth) for own in (flat, found))

    def probe(own: tuple[Int[Array, " sample"], Spans, Spans, InBoxes]) -> InBoxes:
        rows, x, y, (smooth, jumps, mean) = own
        inside, flux = field.within(tiers[0], x, y), field.of_flux(tiers, fields, rows, x, y)
        lower = field.of_jumps(tiers, fields, rows, x, y) + 0 * flux
        return InBoxes(
            smooth * inside[:, :-1, :-1] + flux[:, :-1, :-1],
            jumps * inside[:, :-1, :-1] + lower[:, :-1, :-1],
            mean * inside[:, -1, -1] + flux[:, -1, -1],
        )

    level, column, row = (np.array(own.of_box[plan.ports :]) for own in (plan.z, plan.x, plan.y))
    places = (
        Spans(*(part[index] for part in die_of(own).places))
        for own, index in zip(layout, (column, row), strict=True)
    )
    rows = xp.arange(depths.size).reshape(depths.shape)[level]
    probes = trees.map_leaves(lambda leaf: leaf[plan.ports :], flat)
    probes = loops.map_rows(probe, (rows, *places, probes))
    return trees.map_leaves(lambda a, b: xp.concatenate([a[: plan.ports], b]), found, probes)
