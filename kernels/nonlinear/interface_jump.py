"""The correction that joins layers with different k(T) laws.

Each layer is linear in its own Kirchhoff variable theta, but across a boundary it is the true
temperature that is continuous, or drops by R q [Batty, III-D]. So theta jumps by

    J = (theta - rise) above - (theta - rise) below,   K

which acts as a further source. J lives on a graded mesh on each boundary and is iterated to
self-consistency. Nothing is linearised; only the mesh limits the accuracy.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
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
Response = Float[Array, "*batch row face m n"]


class Correction(NamedTuple):
    """What the jumps add to theta."""

    amplitudes: Float[Array, "*batch depth x_mode y_mode"]  # K, at the stack's further depths
    overrun: Float[Array, "*batch layer"]  # hottest boundary temperature over the law's limit
    converged: Bool[Array, "*batch"]


def transform(
    left: Float[Array, "*#batch m x"],
    values: Float[Array, "*batch row x y"],
    right: Float[Array, "*#batch n y"],
) -> Float[Array, "*batch row m n"]:
    """Apply one matrix along x and another along y."""
    rows = values.reshape(*values.shape[:-3], -1, values.shape[-1]) @ right.swapaxes(-1, -2)
    return left[..., None, :, :] @ rows.reshape(*rows.shape[:-2], *values.shape[-3:-1], -1)


def _sides(values: OnSides) -> tuple[Jumps, Jumps]:
    paired = values.reshape(*values.shape[:-2], 2, -1)
    return paired[..., 0, :], paired[..., 1, :]


class Boundaries:
    """The faces of one flat stack at which theta jumps, on its mesh."""

    def __init__(
        self,
        plan: Plan,
        scales: Scales,
        laws: ConductivityLaws,
        stack: JumpResponses,
        meshes: tuple[Mesh, Mesh],
    ) -> None:
        self._plan, self._length, self._laws = plan, scales.length, laws
        (self._x, self._y), layers, faces = meshes, laws.limit.shape[-1], np.array(plan.faces)
        self._k2 = self._x.k2[..., :, None] + self._y.k2[..., None, :]
        self._shape = len(faces), *self._k2.shape[-2:]
        self._layer = transfer_matrix.face_layers(plan.faces, layers).ravel()
        self._solid = np.append(faces > 0, faces < layers)[:, None]
        self._own = kirchhoff.select(laws, self._layer)
        self._coupling = self.on_modes(stack.at_sides)

    def on_modes(self, samples: Float[Array, "*batch row face k"]) -> Response:
        """Move responses to a unit jump from the Gaussians' wavenumbers to the mesh's modes."""
        table = samples.reshape(*samples.shape[:-3], -1, samples.shape[-1])
        k2 = self._k2.reshape(*self._k2.shape[:-2], -1)
        found = gaussian_sum.interpolate(self._plan, self._length, table, k2)
        return found.reshape(*found.shape[:-2], -1, *self._shape)

    def spread(self, response: Response, jumps: Jumps) -> Float[Array, "*batch row m n"]:
        """Return the amplitudes that some jumps cause."""
        on_nodes = jumps.reshape(*jumps.shape[:-1], *self._shape)
        modes = transform(self._x.analyse, on_nodes, self._y.analyse)
        terms = (response[..., n, :, :] * modes[..., None, n, :, :] for n in range(self._shape[0]))
        return reduce(operator.add, terms)

    def at_depths(self, stack: JumpResponses, jumps: Jumps) -> Float[Array, "*batch depth m n"]:
        """Return the amplitudes at the depths for which some responses were found."""
        return self.spread(self.on_modes(stack.at_depths), jumps)

    def added(self, jumps: Jumps) -> OnSides:
        """Return what the jumps add to theta on both sides of each face."""
        return flat(transform(self._x.shapes, self.spread(self._coupling, jumps), self._y.shapes))

    def _undo(self, theta: OnSides) -> OnSides:
        rise = kirchhoff.to_rise(self._own, theta)
        return rise if self._solid.all() else namespace(rise).where(self._solid, rise, theta)

    def required(self, theta: OnSides) -> Jumps:
        """Return the jumps that make the true temperature continuous."""
        return operator.sub(*_sides(theta - self._undo(theta)))

    def gain(self, theta: OnSides) -> Jumps:
        """Scale the residual: its Jacobian lies between 1 and k(T0)/k(T) of the two sides."""
        xp, ratio = namespace(theta), kirchhoff.conductivity_ratio(self._own, self._undo(theta))
        stiffness = _sides(xp.where(self._solid, 1 / ratio, 1.0))
        return 2 / (xp.minimum(*stiffness).clip(max=1) + xp.maximum(*stiffness).clip(min=1))

    def overrun(self, theta: OnSides) -> Float[Array, "*batch layer"]:
        """Return each layer's hottest boundary temperature over the limit of its law."""
        hottest = self._undo(stop_gradient(theta).max(-1, keepdims=True))
        hottest = namespace(hottest).where(self._solid, hottest, 0.0)
        return kirchhoff.overrun(self._laws, self._layer, hottest)


def flat(values: Float[Array, "*batch side x y"]) -> OnSides:
    """Put the nodes of each side along one axis."""
    return values.reshape(*values.shape[:-2], -1)


def settle(
    stacks: Sequence[Boundaries],
    direct: Sequence[OnSides],
    theta_of: Callable[[list[Jumps]], Sequence[OnSides]],
) -> tuple[list[Jumps], Bool[Array, "*batch"]]:
    """Solve for the jumps of some coupled stacks, and tell whether they converged.

    `theta_of` is linear in the jumps, and gives `direct` without any.
    """
    xp = namespace(direct)

    def joined(parts: Iterable[Jumps]) -> Jumps:
        return xp.concatenate(own, -1) if len(own := list(parts)) > 1 else own[0]

    first = [own.required(theta) for own, theta in zip(stacks, direct, strict=True)]
    gain = stop_gradient(joined(map(Boundaries.gain, stacks, direct)))
    ends = np.cumsum([own.shape[-1] for own in first])[:-1]

    def residual(jumps: Jumps) -> Jumps:
        theta = theta_of(xp.split(jumps, ends, -1))
        return (jumps - joined(map(Boundaries.required, stacks, theta))) * gain

    jumps, left = find_root(residual, stop_gradient(joined(first)) * gain)
    return xp.split(jumps, ends, -1), left <= _ACCEPTED * xp.abs(direct[0]).max((-2, -1))


def correct(
    plan: Plan,
    scales: Scales,
    laws: ConductivityLaws,
    stack: JumpResponses,
    x: Mesh,
    y: Mesh,
    direct: OnSides,
) -> Correction:
    """Solve for a flat stack's jumps. `direct` is the sources' theta on both sides of each face."""
    faces = Boundaries(plan, scales, laws, stack, (x, y))
    (jumps,), converged = settle([faces], [direct], lambda own: [direct + faces.added(own[0])])
    overrun = faces.overrun(direct + faces.added(jumps))
    return Correction(faces.at_depths(stack, jumps), overrun, converged)
