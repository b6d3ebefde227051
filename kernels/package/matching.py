"""Match temperature and flux across each step in size, from the heat sink up.

Let theta be the temperature just below a step in the tier's flat stack, and Y = Y_up + Y_down that
stack's admittance there, mode by mode. The true flux through the aperture has the amplitudes g in
the aperture's own modes, and O maps those to the tier's. Then the true temperature T obeys

    O g = Y theta - Y_up T          (heat is conserved, and none leaves beside the aperture)
    O^T T = (P + P_short) g + e     (temperature is continuous, in Galerkin's sense)

P is the impedance of everything below. P_short is that of the tier's unmatched short waves, seen
from below, where the flux is not made of the long ones alone. e is any temperature that the
lower tiers have without flux. A sheet of heat Y (T - theta) at the step turns the flat field into
the true one.

P is the next tier's flat G, which the Gaussians separate, plus what its own sheet adds:

    P = sum_q w_q Ax_q (x) Ay_q + O^T t S t O,   A_q = O^T exp(-sigma_q k^2) O,   K m^2/W

where S maps theta to the sheet and t is G from that tier's top to its step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from kernels.lateral import cosines
from kernels.numerics import linalg
from kernels.numerics.backend import Array, namespace
from kernels.package.tiers import Modal, ModalMatrix, TierStack, kronecker, lateral
from kernels.stack import gaussian_sum, transfer_matrix

# On the error estimate, for a step whose error has not reached its final rate. The survey
# (`make validate ONLY=survey`) holds it against independent solvers.
_SAFETY = 1.5

Laplace = Inexact[Array, " s"]


class Step(NamedTuple):
    """One step at each s. Its matrices are symmetric, except `flux`."""

    reach: Inexact[Array, "*batch heated parity mode"]  # K m^2/W, theta for a unit load
    admittance: Modal  # W/(m^2 K), Y
    sheet: ModalMatrix  # W/(m^2 K), S; e adds flux^T e to the sheet
    flux: ModalMatrix  # W/(m^2 K), from theta to g
    backflow: ModalMatrix  # W/(m^2 K), from e to -g


@lateral
def _grams(tier: TierStack, side: int, count: int | None = None) -> ModalMatrix:
    """Return Ax_q (x) Ay_q for an aperture, over the tier's first `count` cosines or over all.

    An aperture's functions are orthonormal, so the identity tells how much lies past the end of the
    series. The overlaps fall as 1/k there and G as 1/k, so on average that rest sees G at twice
    the last wavenumber.
    """
    xp, factors = namespace(tier.extents, tier.scales), []
    for axis in (0, 1):
        own, damping = tier.overlaps(axis, side)[:, :count], tier.damping(axis)[..., :count]
        products = (own[..., :, None] * own[..., None, :]).reshape(*own.shape[:2], -1)
        gram = (damping.swapaxes(0, 1) @ products).swapaxes(0, 1)
        if count is None:
            rest = np.eye(own.shape[-1]).reshape(1, -1) - products.sum(1)
            last = cosines.wavenumbers(tier.series(axis), tier.extent(axis))[0, -1]
            gram = gram + xp.exp(-((2 * last * tier.widths()) ** 2))[:, None, None] * rest[None]
        factors.append(gram.reshape(*gram.shape[:2], *own.shape[-1:] * 2))
    return kronecker(*factors)


@lateral
def _short_grams(tier: TierStack) -> ModalMatrix:
    """Return the share of the tier's unmatched modes in the `_grams` of its step."""
    return _grams(tier, 1) - _grams(tier, 1, tier.package.modes)


def _summed(tier: TierStack, samples: Inexact[Array, "s k"], grams: ModalMatrix) -> ModalMatrix:
    """Fit an impedance by the Gaussians, and sum their matrices."""
    weights, table = gaussian_sum.fit(tier.whole, samples), grams.reshape(len(grams), -1)
    found = weights.real @ table
    if weights.dtype.kind == "c":
        found = found + 1j * (weights.imag @ table)
    return found.reshape(len(samples), *grams.shape[1:])


def _join(tier: TierStack, lower: TierStack, nested: ModalMatrix | None, s: Laplace) -> Step:
    """Solve one step. `nested` is what the lower tier's own sheet adds to its top's impedance."""
    xp, shape = namespace(tier.layers, tier.extents, tier.scales, s), (len(s), *tier.k2.shape)
    grid, low = gaussian_sum.wavenumbers(tier.whole, tier.scales.length) ** 2, tier.k2.size
    k2, none = xp.concatenate([tier.k2.ravel(), grid]), np.zeros(0)
    at_step = transfer_matrix.level_means(*tier.responses(k2, s, none)[1:])[-1]
    down = transfer_matrix.level_means(*lower.responses(k2, s, none)[1:])[0, 0]
    total = 1 / at_step[-1]
    up = total - 1 / down
    # Y_up of the uniform mode may vanish, so that mode's temperature stays an unknown of its own.
    uniform = (np.arange(tier.k2.shape[1]) == 0)[None, None]
    y_up, y = (own[:, :low].reshape(shape) for own in (up, total))
    z_up = xp.where(uniform, 0.0, 1 / xp.where(uniform, 1.0, y_up))

    impedance = _summed(tier, down[:, low:], _grams(lower, -1))
    impedance += _summed(tier, xp.pad(1 / up[:, low:-1], ((0, 0), (0, 1))), _short_grams(tier))
    if nested is not None:
        top = lower.low_overlaps(-1)[None]
        impedance += top.swapaxes(-1, -2) @ nested @ top
    overlap = tier.low_overlaps(1)[None]
    driven, mean = overlap.swapaxes(-1, -2) * z_up[..., None, :], overlap[..., :1, :]
    scale = 1 / y[..., :1, None]  # of the uniform mode's unknown, to make it a flux like g
    system = xp.block(
        [
            [impedance + driven @ overlap, -mean.swapaxes(-1, -2) * scale],
            [-mean * scale, -y_up[..., :1, None] * scale**2],
        ]
    )
    right = xp.concatenate([driven, -scale * uniform[None]], -2) * y[..., None, :]
    inverse = linalg.inv(system)
    solved = inverse @ right
    alone = (y * (y * z_up - 1))[..., None] * np.eye(shape[-1])[None, None]
    sheet = alone - right.swapaxes(-1, -2) @ solved
    reach = at_step[:-1, :, :low].swapaxes(0, 1).reshape(len(s), -1, *tier.k2.shape)
    sheet = (sheet + sheet.swapaxes(-1, -2)) / 2
    return Step(reach, y, sheet, solved[..., :-1, :], inverse[..., :-1, :-1])


def added_impedance(step: Step) -> Inexact[Array, "*batch parity heated*mode heated*mode"]:
    """Return what a step adds to G between its tier's heated levels, K m^2/W."""
    reach = step.reach.swapaxes(-2, -3)
    both = reach[..., :, :, None, None] * step.sheet[..., None, :, None, :]
    size = reach.shape[-2] * reach.shape[-1]
    return (both * reach[..., None, None, :, :]).reshape(*reach.shape[:-2], size, size)


def steps_of(tiers: Sequence[TierStack], s: Laplace) -> list[Step]:
    """Solve every step, and list them from the die down."""
    steps: list[Step] = []
    for tier, lower in zip(tiers[-2::-1], tiers[:0:-1], strict=True):
        steps.insert(0, _join(tier, lower, added_impedance(steps[0]) if steps else None, s))
    return steps


def coarser(tiers: Sequence[TierStack], modes: int, s: Laplace) -> Inexact[Array, "s parity k k"]:
    """Return the die's `added_impedance` with fewer modes and shorter sums, in the same shape."""
    package, count = tiers[0].package, tiers[0].package.modes
    shorter = (
        replace(tier, series=(tier.series[0] * modes // count, tier.series[1] * modes // count))
        for tier in package.tiers
    )
    plan = replace(tiers[0].whole, package=replace(package, modes=modes, tiers=tuple(shorter)))
    found = added_impedance(steps_of([replace(tier, whole=plan) for tier in tiers], s)[0])
    split = found.reshape(*found.shape[:2], *(plan.z.heated, modes, modes) * 2)
    padding = ((0, 0),) * 2 + ((0, 0), (0, count - modes), (0, count - modes)) * 2
    size = plan.z.heated * count**2
    return namespace(split).pad(split, padding).reshape(*found.shape[:2], size, size)


def misfit(
    tiers: Sequence[TierStack], s: Laplace, added: Inexact[Array, "s parity k k"]
) -> Float[Array, "n parity k k"]:
    """Return matrices whose largest self term estimates what the unmatched modes leave out.

    The flux is singular along a step's edge, so the error falls between 1/modes and 1/modes^(4/3).
    At the slower rate, the change from m to n modes is (n - m)/m times the error at n. One change
    may vanish by chance, so a single s takes three. Several take one each.
    """
    count, rows = tiers[0].package.modes, []
    for fewer in [count // 2, count - 2, count - 1][: 1 if len(s) > 1 else 3]:
        change = (added - coarser(tiers, fewer, s)) * (_SAFETY * fewer / (count - fewer))
        rows += [change.real, change.imag] if s.dtype.kind == "c" else [change]
    return namespace(added).concatenate(rows)
