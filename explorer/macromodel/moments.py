"""Multipoint moment matching from an impedance and its slope at real s.

The fields X_a = (K + s_a M)^-1 G of the heat equation span a basis. They are never needed, because
the projected matrices follow from port quantities alone:

    K_ab = (s_a Z_a - s_b Z_b)/(s_a - s_b),   M_ab = -(Z_a - Z_b)/(s_a - s_b),   G_a = Z_a
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import ellipk, ellipkm1

from explorer.errors import SolveError
from explorer.macromodel.network import Network
from explorer.macromodel.target import Target

_NUDGE = 1e-5  # of s, along the imaginary axis, to read the slope off the imaginary part
_NOISE = 1e-9  # of the largest R_ii: a new field with less energy than this adds only noise
_MOST_PER_DECADE = 5  # matching points, after which the search gives up


def elliptic_points(low: float, high: float, count: int) -> Float[np.ndarray, " point"]:
    """Return the best matching points, in 1/s, for decay rates between `low` and `high`.

        s_j = high dn((2j - 1) K(k)/(2 count), k),   k^2 = 1 - (low/high)^2,   j = 1 ... count

    K is the complete elliptic integral and dn is Jacobi's function. [Magnani], section 3.2.2.
    """
    quarter, other = ellipkm1((low / high) ** 2), ellipk((low / high) ** 2)
    u = (2 * np.arange(count) + 1) * quarter / (2 * count)
    # dn as a sum of hyperbolic secants stays accurate where its modulus rounds to 1.
    pulses = np.pi * (u[:, None] - 2 * quarter * np.arange(-6, 7)) / (2 * other)
    return high * np.pi / (2 * other) * (1 / np.cosh(np.clip(pulses, -700, 700))).sum(1)


def _projected(
    s: Float[np.ndarray, " point"],
    z: Float[np.ndarray, "point port port"],
    slope: Float[np.ndarray, "point port port"],
) -> tuple[Float[np.ndarray, "field field"], Float[np.ndarray, "field field"]]:
    """Return K_ab and M_ab. Where a = b, their limits are Z + s dZ/ds and -dZ/ds."""
    count, ports = z.shape[:2]
    gap = (s[:, None] - s[None, :] + np.eye(count))[:, :, None, None]
    scaled = s[:, None, None] * z
    stiffness, mass = (scaled[:, None] - scaled[None, :]) / gap, (z[None, :] - z[:, None]) / gap
    own = np.arange(count)
    stiffness[own, own], mass[own, own] = z + s[:, None, None] * slope, -slope
    size = count * ports
    return stiffness.swapaxes(1, 2).reshape(size, size), mass.swapaxes(1, 2).reshape(size, size)


def _independent(
    stiffness: Float[np.ndarray, "field field"], ports: int, floor: float
) -> Float[np.ndarray, "field mode"]:
    """Orthonormalise the fields from the fastest on, so that slow ones never pollute fast ones."""
    basis = np.zeros((len(stiffness), 0))
    for start in range(0, len(stiffness), ports):
        new = np.eye(len(stiffness), ports, -start)
        for _ in range(2):
            new = new - basis @ (basis.T @ (stiffness @ new))
        energy, directions = np.linalg.eigh(new.T @ stiffness @ new)
        keep = energy > floor
        basis = np.hstack([basis, new @ directions[:, keep] / np.sqrt(energy[keep])])
    return basis


def _match(target: Target, count: int, floor: float) -> Network:
    """Project on the fields at `count` points, and diagonalise. [Magnani], section 3.2.3."""
    band = target.band
    low = 1 / band.slowest
    s = elliptic_points(low, max(4 * np.pi * band.bandwidth, 4 * low), count)
    samples = np.asarray(target.at(s * (1 + 1j * _NUDGE)))
    z, slope = samples.real, samples.imag / (_NUDGE * s)[:, None, None]
    stiffness, mass = _projected(s, z, slope)
    basis = _independent(stiffness, len(target.ports), floor * target.r_th.max())
    tau, shapes = np.linalg.eigh(basis.T @ mass @ basis)
    vectors = (basis @ shapes).T @ z.reshape(len(basis), -1)
    # Noise can push the fastest modes past zero. They lie beyond the band either way.
    tau = np.maximum(tau, 0.01 / s[0])
    network = Network(target.ports, tau, np.ones(len(tau)), vectors).with_steady_state(target.r_th)
    return replace(network, error=target.error_of(network))


def match_moments(target: Target, tolerance: float, start: int = 1) -> tuple[Network, int]:
    """Return a network that meets a tolerance, and the fewest points from `start` on that do."""
    decades = max(np.log10(4 * np.pi * target.band.bandwidth * target.band.slowest), 1)
    best = np.inf
    for count in range(max(start, int(decades / 2), 1), int(_MOST_PER_DECADE * decades) + 4):
        for floor in (max(tolerance / 30, _NOISE), max(tolerance / 3000, _NOISE)):
            network = _match(target, count, floor)
            best = min(best, float(network.error))
            if network.error <= tolerance:
                return network, count
    raise SolveError(
        f"Moment matching reached an error of {best:.1e}, not {tolerance:.1e}. "
        "Raise the tolerance, or tighten the study's analysis.tolerance."
    )
