"""What a package adds to the impedance matrix of the flat stack.

    dZ_ij = b_i^T X b_j,   K/W

b_i holds the means of the die's matched modes over port i, and X is `matching.added_impedance`.
Only b depends on the layout, so a grid of layouts shares X.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kernels.numerics.backend import Array, namespace
from kernels.package.tiers import package_of
from kernels.plan import Plan

Added = Float[Array, "*#batch _n parity heated*mode heated*mode"]  # several X, K m^2/W
Means = Float[Array, "*#batch _interval _parity axis_mode"]


def _loads(
    plan: Plan, x: Float[Array, "*#batch part px m"], y: Float[Array, "*#batch part py n"]
) -> Float[Array, "*batch parity heated*mode port"]:
    level = np.eye(plan.z.heated)[list(plan.z.of_box[: plan.ports])]
    both = x[..., :, None, None, :, None] * y[..., None, :, None, None, :]
    both = both * level.reshape((1,) * (both.ndim - 6) + (plan.ports, 1, 1, -1, 1, 1))
    flat = both.reshape(*both.shape[:-5], -1).swapaxes(-1, -2)
    flat = flat if plan.parts is None else flat @ plan.parts.shares.T
    return flat.reshape(*flat.shape[:-2], x.shape[-2] * y.shape[-2], -1, flat.shape[-1])


def _of_ports(plan: Plan, x: Means, y: Means) -> tuple[Means, Means]:
    column, row = (np.array(axis.of_box[: plan.ports]) for axis in (plan.x, plan.y))
    return x[..., column, :, :], y[..., row, :, :]


def loads(
    plan: Plan, x: Means, y: Means, power: Float[Array, "*#batch port"]
) -> Float[Array, "*batch heated parity mode"]:
    """Return the ports' heat in each level, in the die's matched modes, W/m."""
    found = (_loads(plan, *_of_ports(plan, x, y)) @ power[..., None, :, None])[..., 0]
    return found.reshape(*found.shape[:-1], plan.z.heated, -1).swapaxes(-2, -3)


def _along_one_row(
    plan: Plan, added: Added, y: Float[Array, "*#batch py n"]
) -> Float[Array, "*batch row px size size"]:
    """Sum over the modes along y, once for all ports and for all layouts along x."""
    (px, py), count = package_of(plan).parities, package_of(plan).modes
    size, rows = plan.z.heated * count, added.shape[-4]
    split = added.reshape(*added.shape[:-4], rows * px, py, -1, count)
    half = split @ y[..., None, :, :, None]
    half = half.reshape(*half.shape[:-2], size, count, size)
    found = (half * y[..., None, :, None, :, None]).sum((-4, -2))
    return found.reshape(*found.shape[:-3], rows, px, size, size)


class Coupling(NamedTuple):
    """Several matrices dZ, each as the product of two thin ones."""

    seen: Float[Array, "*batch n port k"]  # X b
    loads: Float[Array, "*batch k port"]  # b

    def matrices(self) -> Float[Array, "*batch n port port"]:
        """Return them whole, and exactly symmetric."""
        rows = self.seen.reshape(*self.seen.shape[:-3], -1, self.seen.shape[-1]) @ self.loads
        z = rows.reshape(*rows.shape[:-2], *self.seen.shape[-3:-1], -1)
        return (z + z.swapaxes(-1, -2)) / 2

    def applied(self, power: Float[Array, "*#batch port"]) -> Float[Array, "*batch n port"]:
        """Return their products with a power."""
        return (self.seen @ (self.loads @ power[..., None])[..., None, :, :])[..., 0]

    def own(self) -> Float[Array, "*batch n port"]:
        """Return their diagonals."""
        return (self.seen * self.loads.swapaxes(-1, -2)[..., None, :, :]).sum(-1)

    def largest(self) -> Float[Array, "*batch"]:
        """Return the size of the largest self term."""
        return namespace(self).abs(self.own()).max((-2, -1))


def couple(plan: Plan, added: Added, x: Means, y: Means) -> Coupling:
    """Apply a layout to some matrices X."""
    xp, (across, along) = namespace(added, x, y), _of_ports(plan, x, y)
    if plan.y.heated == 1:
        added = _along_one_row(plan, added, y[..., 0, :, :])
        along = np.ones((1,) * (across.ndim - 3) + (plan.ports, 1, 1))
    b, (rows, parities, size, _) = _loads(plan, across, along), added.shape[-4:]
    seen = added.swapaxes(-3, -4).reshape(*added.shape[:-4], parities, -1, size) @ b
    seen = xp.moveaxis(seen.reshape(*seen.shape[:-2], rows, size, -1), (-4, -2), (-2, -1))
    flat = b.reshape(*b.shape[:-3], parities * size, -1)
    return Coupling(seen.reshape(*seen.shape[:-2], -1), flat)
