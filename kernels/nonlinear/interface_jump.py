"""The correction that joins layers with different k(T) laws.

Each layer is linear in its own Kirchhoff variable theta, but across a boundary it is the true
temperature that is continuous, or drops by R q [Batty, III-D]. So theta jumps by

    J = (theta - rise) above - (theta - rise) below,   K

which acts as a further source. J lives on a graded mesh on each boundary and is iterated to
self-consistency. Nothing is linearised; only the mesh limits the accuracy. Outside a radiating
face, theta is that of `radiation`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kernels.design import ConductivityLaws
from kernels.nonlinear import kirchhoff, radiation
from kernels.nonlinear.graded_mesh import Mesh
from kernels.numerics import loops
from kernels.numerics.anderson import TOLERANCE, find_root, iterate
from kernels.numerics.backend import Array, Scalar, namespace, on_jax, stop_gradient
from kernels.plan import Plan, Scales
from kernels.stack import gaussian_sum, transfer_matrix
from kernels.stack.weights import JumpResponses

_ACCEPTED = 100 * TOLERANCE  # the iteration judges against the jumps, and this against the field
# Of the power: all at once, and then in stages. Whole octaves were too far for silicon at 4 K.
# The last is repeated, so that each has a next.
_SHARES = 2.0 ** np.array([0, -10, -8, *np.linspace(-6, 0, 19), 0])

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
        self.layers = layers
        self._k2 = self._x.k2[..., :, None] + self._y.k2[..., None, :]
        self._shape = len(faces), *self._k2.shape[-2:]
        self._layer = transfer_matrix.face_layers(plan.faces, layers).ravel()
        self._solid = np.append(faces > 0, faces < layers)[:, None]
        self._own = kirchhoff.select(laws, self._layer)
        self._outer_faces = [0] * len(faces) + [1] * len(faces)  # if a side is outside at all
        self._radiation = laws.radiation and radiation.select(laws.radiation, self._outer_faces)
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

    @property
    def radiates(self) -> bool:
        """Whether a face does."""
        return self._radiation is not None

    def _undo(self, theta: OnSides) -> OnSides:
        rise = kirchhoff.to_rise(self._own, theta)
        if self._solid.all():
            return rise
        outside = radiation.to_rise(self._radiation, theta) if self._radiation else theta
        return namespace(rise).where(self._solid, rise, outside)

    def _across(self, theta: OnSides) -> OnSides:
        """Give the outer side of the top and the bottom the value of the inner one."""
        xp = namespace(theta)
        return xp.where(self._solid, theta, xp.roll(theta, self._shape[0], -2))

    def required(self, theta: OnSides, jumps: Jumps) -> Jumps:
        """Return the jumps that make the true temperature continuous."""
        if self.radiates:
            xp, own = namespace(theta, jumps), jumps.reshape(*jumps.shape[:-1], self._shape[0], -1)
            theta = self._across(theta) + xp.where(
                self._solid, 0.0, xp.concatenate([own, -own], -2)
            )
        return operator.sub(*_sides(theta - self._undo(theta)))

    def at_radiating_faces(self, theta: OnSides) -> Jumps:
        """Return the jumps there that would be right if the flux stayed as it is."""
        xp, rise = namespace(theta), self._undo(theta := self._across(theta))
        outside = xp.where(self._solid, 0.0, theta - kirchhoff.to_theta(self._own, rise))
        return operator.sub(*_sides(outside))

    def gain(self, theta: OnSides) -> Jumps:
        """Scale the residual: its Jacobian lies between 1 and k(T0)/k(T) of the two sides."""
        xp, ratio = namespace(theta), kirchhoff.conductivity_ratio(self._own, self._undo(theta))
        stiffness = _sides(xp.where(self._solid, 1 / ratio, 1.0))
        return 2 / (xp.minimum(*stiffness).clip(max=1) + xp.maximum(*stiffness).clip(min=1))

    def overrun(self, theta: OnSides) -> Float[Array, "*batch layer"]:
        """Return each layer's hottest boundary temperature over the limit of its law."""
        hottest = self._undo(theta.max(-1, keepdims=True))
        hottest = namespace(hottest).where(self._solid, hottest, 0.0)
        return kirchhoff.overrun(self._laws, self._layer, hottest)


def flat(values: Float[Array, "*batch side x y"]) -> OnSides:
    """Put the nodes of each side along one axis."""
    return values.reshape(*values.shape[:-2], -1)


class Settled(NamedTuple):
    """The jumps of some coupled stacks."""

    jumps: list[Jumps]
    overrun: list[Float[Array, "*batch layer"]]  # as in `Correction`
    converged: Bool[Array, "*batch"]


class _Ramp(NamedTuple):
    """The state before one of `_SHARES`."""

    stage: Int[Array, ""]
    guess: Jumps
    before: Jumps  # those of the last stage, over its share
    around: list[OnSides]  # theta, which sets the gain
    going: Bool[Array, "*batch"]
    jumps: Jumps  # those of the stage at which a design ended, and likewise the rest
    overrun: list[Float[Array, "*batch layer"]]
    converged: Bool[Array, "*batch"]


def settle(
    stacks: Sequence[Boundaries],
    direct: Sequence[OnSides],
    theta_of: Callable[[list[Jumps]], Sequence[OnSides]],
) -> Settled:
    """Solve for the jumps of some coupled stacks.

    `theta_of` is linear in the jumps, and gives `direct` without any. Where k varies too much for
    one go, the power is raised in stages (continuation), each from a secant through the last two
    of jumps/power against ln(power). A stage that passes a law's limit is the last, since the full
    power passes it too. One loop holds every try, so JAX compiles only one.
    """
    xp, sizes = namespace(direct), [own.shape[-2] * own.shape[-1] // 2 for own in direct]
    ends, accepted = np.cumsum(sizes)[:-1], _ACCEPTED * xp.abs(direct[0]).max((-2, -1))

    def joined(parts: Iterable[Jumps]) -> Jumps:
        return xp.concatenate(own, -1) if len(own := list(parts)) > 1 else own[0]

    def theta_at(share: Scalar | float, jumps: Jumps) -> list[OnSides]:
        full = list(theta_of(xp.split(jumps, ends, -1)))
        if not on_jax(share) and share == 1:
            return full
        return [theta - (1 - share) * linear for theta, linear in zip(full, direct, strict=True)]

    def unmet(jumps: Jumps, theta: Sequence[OnSides]) -> Jumps:
        return jumps - joined(map(Boundaries.required, stacks, theta, xp.split(jumps, ends, -1)))

    def gain(theta: Sequence[OnSides]) -> Jumps:
        return joined(map(Boundaries.gain, stacks, theta))

    def advance(ramp: _Ramp) -> _Ramp:
        last, share, following = (xp.asarray(_SHARES)[ramp.stage + n] for n in (-1, 0, 1))
        assumed, first = gain(ramp.around), ramp.stage == 0
        scale = assumed * ramp.going[..., None]
        guess = ramp.guess - first * scale * unmet(ramp.guess, ramp.around)
        jumps, left = iterate(lambda own: unmet(own, theta_at(share, own)) * scale, guess)
        overrun = list(map(Boundaries.overrun, stacks, theta := theta_at(share, jumps)))
        # A gain from a field that was far too hot can hide a residual ten thousand times its size.
        reached = gain([own.max(-1, keepdims=True) for own in theta]).min(-1)
        left = left * xp.maximum(reached / assumed.min(-1), 1.0)
        good, passed = left <= accepted, xp.concatenate(overrun, -1).max(-1) > 1
        done = ramp.going & good & ((share == 1) | passed)
        taken = (first | done)[..., None]
        reach = xp.log(following / share) / xp.log(xp.where(first, 2.0, share / last))
        trend = xp.where(ramp.stage > 1, reach * (jumps / share - ramp.before), 0.0)
        return _Ramp(
            ramp.stage + 1,
            xp.where(first, 0.0, following * (jumps / share + trend)),
            jumps / share,
            [xp.where(first, 0.0, own) for own in theta],
            ramp.going & ~done & (first | good & (share < 1)),
            xp.where(taken, jumps, ramp.jumps),
            [xp.where(taken, a, b) for a, b in zip(overrun, ramp.overrun, strict=True)],
            ramp.converged | done,
        )

    def solve(_: object, guess: Jumps) -> tuple[Jumps, tuple[list[Array], Float[Array, "*batch"]]]:
        around, going = list(direct), xp.ones(guess.shape[:-1], bool)
        if stacks[0].radiates:  # the linear field may then be many times too hot to start from
            guess = joined(map(Boundaries.at_radiating_faces, stacks, direct))
            around = theta_at(1.0, guess)
        cold = [xp.zeros(stack.layers) for stack in stacks]
        start = _Ramp(xp.zeros((), int), guess, guess, around, going, guess, cold, ~going)
        end = loops.while_loop(lambda ramp: xp.any(ramp.going), advance, start)
        return end.jumps, (end.overrun, 1.0 * end.converged)

    def residual(jumps: Jumps) -> Jumps:
        return unmet(jumps, theta := theta_at(1.0, jumps)) * gain(stop_gradient(theta))

    zero = xp.zeros((*direct[0].shape[:-2], sum(sizes)))
    jumps, (overrun, converged) = find_root(residual, zero, solve)
    return Settled(xp.split(jumps, ends, -1), overrun, converged > 0)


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
    (jumps,), (overrun,), converged = settle(
        [faces], [direct], lambda own: [direct + faces.added(own[0])]
    )
    return Correction(faces.at_depths(stack, jumps), overrun, converged)
