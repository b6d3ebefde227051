"""The impedance on a fixed ladder of poles, and where in the stack its resistance lies.

    Z(s) = sum_n R_n / (1 + s tau_n)

The residues are a linear map of the kernel's samples, so they batch and differentiate like
everything else. They are not semidefinite; networks for export are fitted elsewhere.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from kernels.design import Levels, Plan, Scales, Stack
from kernels.dynamics import step_response as relaxation
from kernels.stack import gaussian_sum as gaussians
from kernels.stack.weights import transfer

POLE_STEP = 0.65  # in ln(tau)
GROUP = 3  # the number of poles is a multiple of this
_RIDGE = 1e-6

Reals = NDArray[np.float64]


class PortModel(NamedTuple):
    """Poles and resistance shares. As weights, the matrices are (level, level, n, gaussian)."""

    tau: Array  # (pole,) s, from slow to fast
    residues: Array  # (pole, port, port) K/W
    shares: Array | None  # (2 layer + 1, port, port) K/W; None if k is constant
    order: Array  # (layer,) from the main heat sink inwards


def on_ladder(highest: float, taus: Reals) -> tuple[Reals, Reals]:
    """Return the poles, and their residues (pole, tau) for unit relaxations.

    Times are in units of the slowest time constant. The match holds up to the rate `highest`/3.
    """
    count = GROUP * int(np.ceil(np.log(4 * highest) / POLE_STEP / GROUP))
    poles = 4 * np.exp(-POLE_STEP * np.arange(count))
    omega = np.exp(np.arange(np.log(1e-3), np.log(highest / 3), POLE_STEP / 3))

    def responses(tau: Reals) -> Reals:
        response = 1 / (1 + 1j * np.outer(omega, tau))
        return np.vstack([response.real, response.imag])

    u, singular, vt = np.linalg.svd(responses(poles), full_matrices=False)
    residues = vt.T * singular / (singular**2 + (_RIDGE * singular[0]) ** 2) @ u.T @ responses(taus)
    residues[-1] += 1 - residues.sum(0)  # keeps the steady state exact
    return poles, residues


@lru_cache(maxsize=32)
def _tables(step: float, rates: int) -> tuple[Reals, Reals]:
    return on_ladder(*relaxation.reach(step, rates))


def _resistance_shares(plan: Plan, scales: Scales, stack: Stack, levels: Levels) -> Array:
    """Split G at s = 0 into: the top's cooling, then each layer and the contact below it.

    G is homogeneous in the resistances, so its logarithmic derivatives by them sum to itself.
    """

    def scaled(factor: Array) -> Array:
        changed = stack._replace(
            k_lateral=stack.k_lateral / factor[1::2],
            k_vertical=stack.k_vertical / factor[1::2],
            contact=stack.contact * factor[2::2],
            h_top=stack.h_top / factor[0],
            r_bottom=stack.r_bottom * factor[-1],
        )
        return transfer(plan, scales, changed, levels, jnp.zeros(1))[0]

    return jnp.moveaxis(jax.jacfwd(scaled)(jnp.ones(2 * len(stack.thickness) + 1)), -1, 2)


def spectrum_weights(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, samples: Array
) -> PortModel:
    """Return the stack's side, from G (omega, level, level, k) at the relaxation frequencies."""
    poles, closed_form = _tables(plan.resolution.step, plan.rates)
    residues = jnp.moveaxis(relaxation.read_out(plan, closed_form, samples), 0, 2)
    below = stack.r_bottom + (stack.contact + stack.thickness / stack.k_vertical).sum()
    downwards = stack.h_top * below < 1
    layers, shares = jnp.arange(len(stack.thickness)), None
    if plan.nonlinear:
        shares = gaussians.fit(plan, _resistance_shares(plan, scales, stack, levels))
        shares = jnp.where(downwards, shares[:, :, ::-1], shares)
    order = jnp.where(downwards, layers[::-1], layers)
    return PortModel(scales.time * poles, gaussians.fit(plan, residues), shares, order)


def each_matrix(spectrum: PortModel, change: Callable[[Array], Array]) -> PortModel:
    """Apply a function to the residues and to the shares."""
    shares = None if spectrum.shares is None else change(spectrum.shares)
    return spectrum._replace(residues=change(spectrum.residues), shares=shares)
