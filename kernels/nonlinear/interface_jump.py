"""The correction that joins layers with different k(T) laws.

Each layer is linear in its own Kirchhoff variable theta, but across a boundary it is the true
temperature that is continuous, or drops by R q [Batty, III-D]. So theta jumps by

    J = (theta - rise) above - (theta - rise) below,   K

which acts as a further source. J lives on a graded mesh on each boundary and is iterated to
self-consistency. Nothing is linearised; only the mesh limits the accuracy.
"""

from __future__ import annotations

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kernels.design import ConductivityLaws
from kernels.nonlinear import kirchhoff
from kernels.nonlinear.graded_mesh import Mesh
from kernels.numerics.anderson import TOLERANCE, find_root
from kernels.numerics.backend import Array, namespace, stop_gradient
from kernels.plan import Plan, Scales
from kernels.stack import gaussian_sum, transfer_matrix
from kernels.stack.weights import JumpResponses

_ACCEPTED = 100 * TOLERANCE  # the iteration judges against the jumps, and this against the field

OnSides = Float[Array, "*batch side point"]
Jumps = Float[Array, "*batch face*point"]


class Correction(NamedTuple):
    """What the jumps add to theta."""

    amplitudes: Float[Array, "*batch depth x_mode y_mode"]  # K, at the stack's further depths
    overrun: Float[Array, "*batch layer"]  # hottest boundary temperature over the law's limit
    converged: Bool[Array, "*batch"]


def _transform(
    left: Float[Array, "*#batch m x"],
    values: Float[Array, "*batch row x y"],
    right: Float[Array, "*#batch n y"],
) -> Float[Array, "*batch row m n"]:
    """Apply one matrix along x and another along y."""
    rows = values.reshape(*values.shape[:-3], -1, values.shape[-1]) @ right.swapaxes(-1, -2)
    return left[..., None, :, :] @ rows.reshape(*rows.shape[:-2], *values.shape[-3:-1], -1)


def correct(
    plan: Plan,
    scales: Scales,
    laws: ConductivityLaws,
    stack: JumpResponses,
    x: Mesh,
    y: Mesh,
    direct: Float[Array, "*batch side x y"],
) -> Correction:
    """Solve for the jumps. `direct` is the sources' theta on both sides of each boundary."""
    xp, layers, faces = namespace(direct, laws), laws.limit.shape[-1], np.array(plan.faces)
    count, grid = len(faces), direct.shape[-2:]
    k2 = x.k2[..., :, None] + y.k2[..., None, :]

    def on_modes(samples: Float[Array, "*batch row face k"]) -> Float[Array, "*batch row face m n"]:
        table = samples.reshape(*samples.shape[:-3], -1, samples.shape[-1])
        found = gaussian_sum.interpolate(plan, scales.length, table, k2.reshape(*k2.shape[:-2], -1))
        return found.reshape(*found.shape[:-2], -1, count, *grid)

    coupling, direct = on_modes(stack.at_sides), direct.reshape(*direct.shape[:-2], -1)
    layer = transfer_matrix.face_layers(plan.faces, layers).ravel()
    solid, own = np.append(faces > 0, faces < layers)[:, None], kirchhoff.select(laws, layer)

    def spread(
        response: Float[Array, "*batch row face m n"], jumps: Jumps
    ) -> Float[Array, "*batch row m n"]:
        modes = _transform(x.analyse, jumps.reshape(*jumps.shape[:-1], count, *grid), y.analyse)
        terms = (response[..., n, :, :] * modes[..., None, n, :, :] for n in range(count))
        return reduce(operator.add, terms)

    def theta_of(jumps: Jumps) -> OnSides:
        added = _transform(x.shapes, spread(coupling, jumps), y.shapes)
        return direct + added.reshape(*added.shape[:-2], -1)

    def undo(theta: OnSides) -> OnSides:
        rise = kirchhoff.to_rise(own, theta)
        return rise if solid.all() else xp.where(solid, rise, theta)

    def sides(values: OnSides) -> tuple[Jumps, Jumps]:
        paired = values.reshape(*values.shape[:-2], 2, -1)
        return paired[..., 0, :], paired[..., 1, :]

    # Mode by mode, the Jacobian lies between 1 and k(T0)/k(T) of the two sides.
    start = undo(direct)
    stiffness = sides(xp.where(solid, 1 / kirchhoff.conductivity_ratio(own, start), 1.0))
    gain = 2 / (xp.minimum(*stiffness).clip(max=1) + xp.maximum(*stiffness).clip(min=1))
    gain, guess = stop_gradient((gain, xp.subtract(*sides(direct - start)) * gain))

    def residual(jumps: Jumps) -> Jumps:
        theta = theta_of(jumps)
        return (jumps - xp.subtract(*sides(theta - undo(theta)))) * gain

    jumps, left = find_root(residual, guess)
    hottest = undo(stop_gradient(theta_of(jumps)).max(-1, keepdims=True))
    return Correction(
        amplitudes=spread(on_modes(stack.at_depths), jumps),
        overrun=kirchhoff.overrun(laws, layer, xp.where(solid, hottest, 0.0)),
        converged=left <= _ACCEPTED * xp.abs(direct).max((-2, -1)),
    )
