"""The time-constant spectrum of a one-port, and its structure functions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from explorer.macromodel.cauer import foster_to_cauer
from explorer.macromodel.network import Network, port_index
from explorer.measured.fit import Fit
from explorer.threads import one_thread

# In ln(tau): 24 points a decade, far finer than the blur, which is a decade wide.
_STEP = np.log(10) / 24
_MOST_ITERATIONS = 30_000  # the iteration sharpens ever more slowly, so exact data need a limit
_CHECKS = 50  # iterations between two comparisons with the curve
_SHARPEST = 2e-4  # of R_TH: the closest agreement that is asked for, however small the noise


@dataclass(frozen=True, eq=False)
class StructureFunction:
    """One port's spectrum, and the Cauer ladder that it gives, from the source to the sink."""

    port: str
    tau: Float[np.ndarray, " point"]  # s
    spectrum: Float[np.ndarray, " point"]  # K/W for each factor of e in tau
    resistance: Float[
        np.ndarray, " corner"
    ]  # K/W, summed from the source to each end of each resistor
    capacity: Float[
        np.ndarray, " corner"
    ]  # J/K, summed likewise: the cumulative structure function
    slope: Float[np.ndarray, " corner"]  # J W/K^2, dC/dR: the differential structure function


def _deconvolve(
    tau: Float[np.ndarray, " term"], r: Float[np.ndarray, " term"], accuracy: float
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Spread Foster terms into the smoothest spectrum that Bayes's iteration finds for them.

        dZ_TH/dz = R(z) * W(z),   z = ln t,   W(z) = exp(z - exp z)

    So the slope of a step response is the spectrum R, in K/W, convolved with a known blur:
    [Magnani], section 2.3.6. Each Richardson-Lucy step sharpens the estimate, so it stops once the
    response is within the noise.
    """
    grid = np.exp(np.arange(np.log(tau[0]) - 2, np.log(tau[-1]) + 1.5, _STEP))
    times = np.exp(np.arange(np.log(grid[0]) - 4, np.log(grid[-1]) + 2.5, 3 * _STEP))[:, None]
    blur, steps = times / grid * np.exp(-times / grid), -np.expm1(-times / grid)
    slope, response = (times / tau * np.exp(-times / tau)) @ r, -np.expm1(-times / tau) @ r
    back, weights = (blur / blur.sum(0)).T.copy(), np.full(len(grid), r.sum() / len(grid))
    for count in range(1, _MOST_ITERATIONS + 1):
        weights *= back @ (slope / (blur @ weights + 1e-300))
        if count % _CHECKS == 0:
            weights = weights.clip(1e-30 * r.sum())
            if np.abs(steps @ weights - response).max() < accuracy * r.sum():
                break
    return grid, weights * r.sum() / weights.sum()


def structure_function(subject: Fit | Network, port: str | None = None) -> StructureFunction:
    """Analyse a port's self impedance: by default, that with the largest R_ii."""
    network = subject.network if isinstance(subject, Fit) else subject
    n = port_index(network.ports, port) if port else int(network.r_th.diagonal().round(9).argmax())
    tau, residues = map(np.asarray, network.foster())
    keep = residues[:, n, n] > 1e-7 * network.r_th[n, n]
    doubt = subject.rms_error / 3 if isinstance(subject, Fit) else float(network.error)
    with one_thread():
        grid, weights = _deconvolve(tau[keep], residues[keep, n, n], max(doubt, _SHARPEST))
        keep = weights > 1e-9 * weights.sum()
        r, c = foster_to_cauer(weights[keep], grid[keep])
    # The last stages are the sink itself: ever more capacity, and no more resistance.
    ends = np.cumsum(r)
    stages = slice(int(np.searchsorted(ends, (1 - 1e-4) * ends[-1])) + 1)
    corners = np.column_stack([np.append(0, ends[:-1]), ends])[stages].ravel()
    capacity, slope = (np.repeat(own[stages], 2) for own in (np.cumsum(c), c / r))
    return StructureFunction(network.ports[n], grid, weights / _STEP, corners, capacity, slope)
