"""Drop the small couplings of a shared-pole network while it stays passive."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from explorer.macromodel.network import Network
from explorer.macromodel.target import Target
from kernels.numerics.backend import Array


def _sparse_factor(
    residue: Float[Array, "port port"], floor: float
) -> Float[np.ndarray, "mode port"]:
    """Return rows v with sum v v^T close to a residue: pivoted Cholesky, without its small terms.

    Whatever is dropped, a sum of such products is semidefinite.
    """
    left, rows = np.array(residue), []
    for _ in residue:
        diagonal = left.diagonal()
        if diagonal.max() <= floor:
            break
        # Among pivots of similar size take the first, which keeps a banded residue banded.
        pivot = int(np.argmax(diagonal >= 0.3 * diagonal.max()))
        row = left[pivot] / np.sqrt(diagonal[pivot])
        left -= np.outer(row, row)
        rows.append(np.where(np.abs(row) * np.abs(row).max() > floor, row, 0))
    return np.reshape(rows, (-1, len(residue)))


def _thinned(
    network: Network, r_th: Float[np.ndarray, "port port"], floor: float
) -> Network | None:
    tau, residues = network.foster()
    factors = [_sparse_factor(residue, floor) for residue in residues]
    missing = r_th - sum(factor.T @ factor for factor in factors)
    # The slowest residue that can take up the loss restores the exact steady state.
    for n in reversed(range(len(tau))):
        mended = factors[n].T @ factors[n] + missing
        if np.linalg.eigvalsh(mended)[0] >= 0:
            factors[n] = _sparse_factor(mended, 1e-10 * r_th.max())
            modes = np.repeat(tau, [len(factor) for factor in factors])
            return Network(network.ports, modes, np.ones(len(modes)), np.vstack(factors))
    return None


def thin(network: Network, target: Target, tolerance: float) -> Network:
    """Return the sparsest version found that still meets the tolerance."""
    for floor in tolerance * target.r_th.max() * 0.6 ** np.arange(30):
        candidate = _thinned(network, target.r_th, floor)
        if candidate is not None and (error := target.error_of(candidate)) <= tolerance:
            return replace(candidate, error=error)
    return network
