"""Positive-fraction vector fitting: shared real poles, then semidefinite residues."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float, Inexact

from explorer.errors import SolveError
from explorer.macromodel.network import Network
from explorer.macromodel.target import Target

_RELOCATIONS = 8  # the poles need not settle fully, as the residues are fitted to them afterwards
_MOST_POLES = 80  # after which the search gives up
_ITERATIONS = 600  # of ADMM at most; every iterate is semidefinite, so stopping early is safe


def real_rows(values: Inexact[np.ndarray, "sample ..."]) -> Float[np.ndarray, "row ..."]:
    """Stack the imaginary parts under the real ones, if there are any."""
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


def _relaxations(
    s: Complex[np.ndarray, " s"], tau: Float[np.ndarray, " pole"]
) -> Complex[np.ndarray, "s pole"]:
    return 1 / (1 + s[:, None] * tau)


def self_impedances(
    z: Inexact[np.ndarray, "sample port port"], r_th: Float[np.ndarray, "port port"]
) -> Inexact[np.ndarray, "curve sample"]:
    """Return curves that stand for a matrix: some ports' and eigenmodes'."""
    ports = z.shape[1]
    if ports == 1:
        return z[:, 0].T
    picks = np.unique(np.linspace(0, ports - 1, 6).astype(int))
    modes = np.linalg.eigh(r_th)[1][:, ::-1]
    directions = np.hstack([np.eye(ports)[:, picks], modes[:, :3], modes[:, picks]])
    return np.einsum("fij,ic,jc->cf", z, directions, directions, optimize=True)


def _relocate(
    rates: Float[np.ndarray, " rate"],
    count: int,
    filtered: Callable[
        [Float[np.ndarray, " pole"]],
        tuple[Inexact[np.ndarray, "sample pole"], Inexact[np.ndarray, "curve sample pole+1"]],
    ],
) -> Float[np.ndarray, " distinct"]:
    """Move poles to the zeros of the weighting function, again and again.

        sigma(s) Z(s) = sum_n b_n/(1 + s/rate_n),   sigma(s) = d + sum_n c_n/(1 + s/rate_n)

    is solved for b, c and d by least squares, with rates in 1/s. [Magnani], section 2.3.4, fixes
    d = 1 instead. `filtered` gives, for some rates, their relaxations, and the curves after each
    of those and as they are. The result is the time constants in s.
    """
    low, high = rates.min() / 3, rates.max() * 30
    rate = np.geomspace(rates.min() * 3, rates.max(), count)
    for _ in range(_RELOCATIONS):
        basis, curves = filtered(rate)
        fitted = np.linalg.qr(real_rows(basis))[0]
        system = np.vstack([row - fitted @ (fitted.T @ row) for row in map(real_rows, curves)])
        # The weighting function's mean is held at 1, which favours neither end of the band.
        mean = np.append(basis.real.mean(0), 1) * np.abs(system).max()
        right = np.append(np.zeros(len(system)), np.abs(system).max())
        *gains, constant = np.linalg.lstsq(np.vstack([system, mean]), right, rcond=1e-13)[0]
        root = np.sqrt(rate)
        zeros = np.linalg.eigvals(np.diag(rate) + np.outer(root, root * gains) / constant)
        # A complex pair becomes two real poles either side of it.
        rate = np.sort(np.clip(np.abs(zeros) * np.exp(np.sign(zeros.imag) / 4), low, high))
    return np.unique(1 / rate)


def find_poles(
    s: Complex[np.ndarray, " s"], z: Complex[np.ndarray, "s port port"], count: int
) -> Float[np.ndarray, " pole"]:
    """Return time constants that suit an impedance."""
    curves = self_impedances(z, z[0].real)

    def filtered(
        rate: Float[np.ndarray, " pole"],
    ) -> tuple[Complex[np.ndarray, "s pole"], Complex[np.ndarray, "curve s pole+1"]]:
        basis = _relaxations(s, 1 / rate)
        return basis, curves[:, :, None] * np.column_stack([basis, np.ones(len(s))])

    return _relocate(np.abs(s[s != 0]), count, filtered)


def find_step_poles(
    times: Float[np.ndarray, " time"], z: Float[np.ndarray, "time port port"], count: int
) -> Float[np.ndarray, " pole"]:
    """Return time constants that suit a step response, by vector fitting in the time domain."""
    curves = self_impedances(z, z[-1])
    rises = np.diff(curves, prepend=0)

    def filtered(
        rate: Float[np.ndarray, " pole"],
    ) -> tuple[Float[np.ndarray, "time pole"], Float[np.ndarray, "curve time pole+1"]]:
        # A relaxation lags behind a curve that is straight between its samples.
        spans = np.diff(times, prepend=0)[:, None] * rate
        lags = rises[:, :, None] * -np.expm1(-spans) / spans
        for n, kept in enumerate(np.exp(-spans[1:])):
            lags[:, n + 1] += kept * lags[:, n]
        behind = curves[:, :, None] - np.pad(lags, ((0, 0), (0, 0), (0, 1)))
        return -np.expm1(-times[:, None] * rate), behind

    return _relocate(1 / times, count, filtered)


def _semidefinite(
    matrices: Float[np.ndarray, "pole port port"],
) -> Float[np.ndarray, "pole port port"]:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.swapaxes(1, 2)


def fit_residues(
    basis: Float[np.ndarray, "row pole"], data: Float[np.ndarray, "row port port"]
) -> Float[np.ndarray, "pole port port"]:
    """Minimise |basis @ R - data| over semidefinite residues R in K/W, by ADMM.

    This is the convex problem of equations 2.34 and 2.35 of [Magnani].
    """
    shape = (basis.shape[1], *data.shape[1:])
    gram, right = basis.T @ basis, basis.T @ data.reshape(len(data), -1)
    penalty = np.sqrt(np.clip(np.linalg.eigvalsh(gram)[0], 1e-6, None))
    inverse = np.linalg.inv(gram + penalty * np.eye(len(gram)))
    cone = _semidefinite(np.linalg.lstsq(gram, right, rcond=1e-10)[0].reshape(shape))
    dual = np.zeros(shape)
    for _ in range(_ITERATIONS):
        free = (inverse @ (right + penalty * (cone - dual).reshape(right.shape))).reshape(shape)
        free = 1.7 * free - 0.7 * cone
        previous, cone = cone, _semidefinite(free + dual)
        dual += free - cone
        if np.abs(cone - previous).max() + np.abs(free - cone).max() < 1e-8 * np.abs(data).max():
            break
    return cone


def from_residues(
    ports: tuple[str, ...],
    tau: Float[np.ndarray, " pole"],
    residues: Float[np.ndarray, "pole port port"],
) -> Network:
    """Split semidefinite residues into modes."""
    values, vectors = np.linalg.eigh(residues)
    pole, mode = np.nonzero(values > 1e-14 * values.max())
    return Network(ports, tau[pole], values[pole, mode], vectors[pole, :, mode])


def fit_samples(
    ports: tuple[str, ...],
    s: Complex[np.ndarray, " s"],
    z: Complex[np.ndarray, "s port port"],
    tolerance: float,
    error_of: Callable[[Network], float] | None = None,
) -> Network:
    """Fit z with the fewest poles that meet a tolerance.

    `s` rises along the imaginary axis. If it starts at 0, the fit is exact there. By default the
    error is measured on the samples, as a share of the largest of them.
    """
    z = (z + z.swapaxes(1, 2)) / 2

    def attempt(count: int) -> Network:
        tau = find_poles(s, z, count)
        residues = fit_residues(real_rows(_relaxations(s, tau)), real_rows(z))
        network = from_residues(ports, tau, residues)
        if s[0] == 0:
            network = network.with_steady_state(z[0].real)
        error = error_of(network) if error_of else np.abs(network.at(s) - z).max() / np.abs(z).max()
        return replace(network, error=error)

    most = min(_MOST_POLES, max(1, len(s) - 1))
    failed, count, best = 0, 1, np.inf
    while (network := attempt(count)).error > tolerance:
        best = min(best, float(network.error))
        if count == most:
            raise SolveError(
                f"Vector fitting reached an error of {best:.1e}, not {tolerance:.1e}. "
                "Raise the tolerance."
            )
        # The error falls about geometrically, so far from the goal the count can leap.
        leap = int(np.clip(1.5 * np.log(network.error / tolerance), 1, count))
        failed, count = count, min(most, count + leap)
    for fewer in range(count - 1, failed, -1):
        if (smaller := attempt(fewer)).error > tolerance:
            break
        network = smaller
    return network


def fit_target(target: Target, tolerance: float) -> Network:
    """Fit a target's band, measuring the error in time as well as in frequency."""
    inside = target.band.inside
    return fit_samples(
        target.ports, target.band.s[inside], target.samples[inside], tolerance, target.error_of
    )
