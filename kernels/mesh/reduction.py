"""Reduce a mesh to a few modes by multipoint moment matching [Magnani, 3.2.2].

The fields V solve (K + s C) u = f at some real s. Projected on them, the heat equation has modes

    (V^T C V) q_m = tau_m (V^T K V) q_m,   q_m^T V^T K V q_m = 1
    Z(s) = sum_m v_m v_m^T/(1 + s tau_m),   v_m = f^T V q_m,   K/W

Z is stationary in the fields, so its error is the square of theirs, and rough ones will do.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from kernels.mesh.operator import Diagonal, Fields, Matrices, collect, expand
from kernels.numerics.backend import kernel

_DEPENDENT = 1e-11  # of a field's energy: if less is new, it would add only rounding errors
_FASTEST = 1e-17  # of the slowest time constant; rounding can push a faster one past zero

Square = Float[np.ndarray, "field field"]


@kernel()
def flows(
    basis: Matrices, conductance: Diagonal, capacity: Diagonal, fields: Fields
) -> tuple[Fields, Fields]:
    """Return K u and C u."""
    modal = expand(basis, fields)
    return collect(basis, conductance[None] * modal), collect(basis, capacity[None] * modal)


def independent(gram: Square, floor: float = _DEPENDENT) -> Float[np.ndarray, "field kept"]:
    """Return orthonormal combinations of some fields, leaving out those that add nothing."""
    unit = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(unit[:, None] * gram * unit)
    return unit[:, None] * vectors[:, values > floor] / np.sqrt(values[values > floor])


def modes(
    conductance: Square, capacity: Square
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode field"]]:
    """Return tau and q. The pencil is shifted to mid-band, so that neither end loses its digits."""
    rates = conductance.diagonal() / capacity.diagonal()
    shift = np.sqrt(rates.min() * rates.max())
    whiten = independent(conductance + shift * capacity)
    shapes = whiten @ np.linalg.eigh(whiten.T @ capacity @ whiten)[1]
    energy, stored = ((shapes * (own @ shapes)).sum(0) for own in (conductance, capacity))
    tau = stored / energy
    return np.maximum(tau, _FASTEST * tau.max()), (shapes / np.sqrt(energy)).T
