"""Multipoint moment matching from an impedance and its slope at real s.

The fields X_a = (K + s_a M)^-1 G of the heat equation span a basis. They are never needed, because
the projected matrices follow from port quantities alone:

    K_ab = (s_a Z_a - s_b Z_b)/(s_a - s_b),   M_ab = -(Z_a - Z_b)/(s_a - s_b),   G_a = Z_a
"""

from dataclasses import replace

import numpy as np
from scipy.special import ellipk, ellipkm1

from explorer.errors import SolveError
from explorer.geometry.values import Numbers
from explorer.macromodel.network import Network
from explorer.macromodel.target import Target

_NUDGE = 1e-5  # of s, along the imaginary axis, to read the slope off the imaginary part
_NOISE = 1e-9  # of the largest R_ii: a new field with less energy than this adds only noise
_MOST_PER_DECADE = 5


def elliptic_points(low: float, high: float, count: int) -> Numbers:
    """Return high * dn((2j - 1) K/(2 count)), the best points for a spectrum in [low, high]."""
    quarter, other = ellipkm1((low / high) ** 2), ellipk((low / high) ** 2)
    u = (2 * np.arange(count) + 1) * quarter / (2 * count)
    # dn as a sum of hyperbolic secants stays accurate where its modulus rounds to 1.
    pulses = np.pi * (u[:, None] - 2 * quarter * np.arange(-6, 7)) / (2 * other)
    return high * np.pi / (2 * other) * (1 / np.cosh(np.clip(pulses, -700, 700))).sum(1)


def _projected(s: Numbers, z: Numbers, slope: Numbers) -> tuple[Numbers, Numbers]:
    count, ports = z.shape[:2]
    gap = (s[:, None] - s[None, :] + np.eye(count))[:, :, None, None]
    scaled = s[:, None, None] * z
    stiffness, mass = (scaled[:, None] - scaled[None, :]) / gap, (z[None, :] - z[:, None]) / gap
    own = np.arange(count)
    stiffness[own, own], mass[own, own] = z + s[:, None, None] * slope, -slope
    size = count * ports
    return stiffness.swapaxes(1, 2).reshape(size, size), mass.swapaxes(1, 2).reshape(size, size)


def _independent(stiffness: Numbers, ports: int, floor: float) -> Numbers:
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
    band = target.band
    low = 1 / band.slowest
    s = elliptic_points(low, max(4 * np.pi * band.bandwidth, 4 * low), count)
    samples = target.at(s * (1 + 1j * _NUDGE))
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
            best = min(best, network.error)
            if network.error <= tolerance:
                return network, count
    raise SolveError(
        f"Moment matching reached an error of {best:.1e}, not {tolerance:.1e}. "
        "Raise the tolerance, or tighten the study's analysis.tolerance."
    )
