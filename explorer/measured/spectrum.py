"""The time-constant spectrum of a one-port, and its structure functions."""

from dataclasses import dataclass

import numpy as np

from explorer.geometry.values import Numbers
from explorer.macromodel.cauer import foster_to_cauer
from explorer.macromodel.network import Network, port_index
from explorer.measured.fit import Fit
from explorer.threads import one_thread

_STEP = np.log(10) / 24  # in ln(tau)
_MOST_ITERATIONS = 30_000
_CHECKS = 50  # iterations between two comparisons with the curve
_SHARPEST = 2e-4  # of R_TH


@dataclass(frozen=True, eq=False)
class StructureFunction:
    """One port's spectrum, and the Cauer ladder that it gives, from the source to the sink."""

    port: str
    tau: Numbers  # (point,) s
    spectrum: Numbers  # (point,) K/W for each factor of e in tau
    resistance: Numbers  # (corner,) K/W, summed from the source to each end of each resistor
    capacity: Numbers  # (corner,) J/K, summed likewise: the cumulative structure function
    slope: Numbers  # (corner,) J W/K^2, dC/dR: the differential structure function


def _deconvolve(tau: Numbers, r: Numbers, accuracy: float) -> tuple[Numbers, Numbers]:
    """Spread Foster terms into the smoothest spectrum that Bayes's iteration finds for them.

    The slope of a step response in ln t is the spectrum, blurred by exp(z - exp z). Each
    Richardson-Lucy step sharpens the estimate, so it stops once the response is within the noise.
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
    tau, residues = network.foster()
    keep = residues[:, n, n] > 1e-7 * network.r_th[n, n]
    doubt = subject.rms_error / 3 if isinstance(subject, Fit) else network.error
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
