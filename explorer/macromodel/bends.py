"""Fit the corrections that make a blend follow the true response along each edge of its grid."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from explorer.macromodel.responses import Responses
from explorer.macromodel.target import Band
from explorer.macromodel.validation import Knots, coordinates_of, subdivide
from kernels.dynamics import poles
from kernels.dynamics.blend import STEADY_ORDER, Roots, band_shares, corner_modes

_BAND = 1.25  # in ln(tau); a relaxation's step takes about 3, so finer bands would gain nothing
_RIDGE = 2e-3  # of the largest R_ii: what so little resistance would need is left alone
_ROUNDS = 2  # of Gauss and Newton's method; a residue is quadratic in its vector


def bands_of(band: Band) -> Float[np.ndarray, " band"]:
    """Return the centres of the bands, in ln(tau/s)."""
    low, high = math.log(band.times[0]), math.log(band.slowest)
    return low + _BAND * np.arange(math.ceil((high - low) / _BAND) + 2)


def _bend(
    roots: Roots,
    point: Float[np.ndarray, " axis"],
    times: Float[np.ndarray, " time"],
    steps: Float[np.ndarray, "time port port"],
) -> Float[np.ndarray, "band port port"]:
    """Return the E_b with which the modes at a point best give some step responses.

    To first order the steps change by sum_b E_b S_b(t) and its transpose, where S_b is the band's
    share of them. Each half is asked for half of what is missing.
    """
    assert roots.bands is not None
    tau, weight, vectors = corner_modes(roots, point)
    used, ports = (weight > 0) & vectors.any(1), vectors.shape[1]
    tau, vectors = tau[used], (np.sqrt(weight)[:, None] * vectors)[used]
    shares, reached = band_shares(roots.bands, tau), poles.after_step(tau, times)
    drive = (shares[:, :, None] * vectors[:, None, :]).reshape(len(tau), -1)
    bend, wanted = np.zeros((ports, drive.shape[1])), steps.swapaxes(0, 1).reshape(ports, -1)
    for _ in range(_ROUNDS):
        now = vectors + drive @ bend.T
        seen = (reached.T[:, :, None] * now[:, None, :]).reshape(len(tau), -1)
        slopes, missing = drive.T @ seen, wanted - now.T @ seen
        normal = slopes @ slopes.T + (_RIDGE * steps.max()) ** 2 * np.eye(len(slopes))
        bend += np.linalg.solve(normal, slopes @ missing.T / 2).T
    return bend.reshape(ports, -1, ports).swapaxes(0, 1)


def with_bends(roots: Roots, knots: Knots, responses: Responses) -> Roots:
    """Fit the bends at the inner nodes of every edge."""
    band, grid, axes = responses.sampler.band, roots.tau.shape[:-1], len(knots)
    roots, rows = roots._replace(bands=bands_of(band)), slice(-1, -len(band.times) - 2, -3)
    assert roots.bands is not None
    bends = np.zeros((*grid, axes, STEADY_ORDER - 1, len(roots.bands), *roots.steady.shape[-2:]))
    index = np.array(
        [own for own in np.ndindex(bends.shape[:-3]) if own[own[-2]] + 1 < grid[own[-2]]]
    )
    places = STEADY_ORDER * index[:, :axes] + np.eye(axes, dtype=int)[index[:, -2]] * (
        index[:, -1:] + 1
    )
    dense = (subdivide(own, STEADY_ORDER) for own in knots.values())
    points = np.column_stack([own[n] for own, n in zip(dense, places.T, strict=True)])
    times = np.append(band.times, np.inf)[rows]
    for start in range(0, len(points), responses.batch):
        some = slice(start, start + responses.batch)
        found = coordinates_of(knots, points[some]), responses.rows(points[some], rows)
        for where, point, steps in zip(index[some], *found, strict=True):
            bends[tuple(where)] = _bend(roots, point, times, steps)
    return roots._replace(bends=bends)
