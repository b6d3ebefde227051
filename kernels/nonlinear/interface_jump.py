"""The correction that joins layers with different k(T) laws.

Each layer is linear in its own Kirchhoff variable theta, but across a boundary it is the true
temperature that is continuous (or drops by R q). So theta steps by

    J = (theta - rise) above - (theta - rise) below,

which acts as a further source. J lives on a graded mesh on each boundary and is iterated to
self-consistency. Nothing is linearised; only the mesh limits the accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.design import ConductivityLaws, Plan, Scales
from kernels.nonlinear import kirchhoff
from kernels.nonlinear.graded_mesh import Mesh
from kernels.numerics.anderson import TOLERANCE, find_root
from kernels.stack import gaussian_sum as gaussians
from kernels.stack import transfer_matrix as ladder
from kernels.stack.weights import Boundaries


class Correction(NamedTuple):
    """What the boundary steps add to theta."""

    amplitudes: Array  # (depth, x mode, y mode) at the slices' further depths, K
    overrun: Array  # (layer,) hottest boundary temperature over the law's limit
    converged: Array  # ()


def _transform(left: Array, values: Array, right: Array) -> Array:
    """Apply one matrix along x and another along y, the last two axes."""
    along_x = jnp.einsum("...xy,mx->...ym", values, left)
    return jnp.einsum("...ym,ny->...mn", along_x, right)


def correct(
    plan: Plan,
    scales: Scales,
    laws: ConductivityLaws,
    stack: Boundaries,
    x: Mesh,
    y: Mesh,
    direct: Array,
) -> Correction:
    """Solve for the steps. `direct` (2, face, x, y) is the sources' theta on both sides."""
    layers, faces = len(laws.limit), np.array(plan.faces)
    k2 = x.k2[:, None] + y.k2[None, :]
    coupling = gaussians.interpolate(plan, scales.length, stack.step_at_faces, k2)
    at_depths = gaussians.interpolate(plan, scales.length, stack.step_at_depths, k2)
    layer = jnp.asarray(ladder.face_layers(plan.faces, layers))
    solid = np.array([faces > 0, faces < layers])[:, :, None, None]

    def amplitudes(steps: Array) -> Array:
        return _transform(x.analyse, steps, y.analyse)

    def theta_of(steps: Array) -> Array:
        modes = (coupling * amplitudes(steps)[None, None]).sum(2)
        return direct + _transform(x.shapes, modes, y.shapes)

    def undo(theta: Array) -> Array:
        return jnp.where(solid, kirchhoff.to_rise(laws, layer, theta), theta)

    # Mode by mode, the Jacobian lies between 1 and k(T0)/k(T) of the two sides.
    start = jax.lax.stop_gradient(direct)
    rise, stiffness = jax.jvp(undo, (start,), (jnp.ones_like(start),))
    gain = 2 / (jnp.minimum(*stiffness).clip(max=1) + jnp.maximum(*stiffness).clip(min=1))
    gain, excess = jax.lax.stop_gradient((gain, start - rise))

    def residual(steps: Array) -> Array:
        theta = theta_of(steps)
        excess = theta - undo(theta)
        return (steps - excess[0] + excess[1]) * gain

    steps = find_root(residual, (excess[0] - excess[1]) * gain)
    fixed = jax.lax.stop_gradient(steps)
    return Correction(
        amplitudes=(at_depths * amplitudes(steps)[None]).sum(1),
        overrun=kirchhoff.overrun(laws, layer, jnp.where(solid, undo(theta_of(fixed)), 0.0)),
        converged=jnp.abs(residual(fixed)).max() <= 100 * TOLERANCE * jnp.abs(direct).max(),
    )
