"""Non-negative Foster fits of several curves that share their time constants."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import least_squares, nnls

from explorer.macromodel.vector_fit import real_rows

_PER_DECADE = 6  # time constants of the dense fit
_NEIGHBOURS = 0.6  # decades over which the noise is averaged
_FLOOR = 2e-5  # of the largest value: no curve counts as more exact
_SPREAD = 30.0  # between the largest and the smallest noise


def relaxations(
    x: Float[np.ndarray, " sample"],
    harmonic: bool,
    tau: Float[np.ndarray, " term"],
    slope: bool = False,
) -> Float[np.ndarray, "row term"]:
    """Return unit relaxations, or their derivatives by ln tau.

        1 - exp(-t/tau)   at times x in s,   or   1/(1 + 2 pi j f tau)   at frequencies x in Hz

    The first is a term of equation 2.22 of [Magnani]. The second has two rows for each sample:
    all real parts, and then all imaginary ones.
    """
    if harmonic:
        turns = 2j * np.pi * x[:, None] * tau
        return real_rows(-turns / (1 + turns) ** 2 if slope else 1 / (1 + turns))
    elapsed = x[:, None] / tau
    return -elapsed * np.exp(-elapsed) if slope else -np.expm1(-elapsed)


def time_range(x: Float[np.ndarray, " sample"], harmonic: bool) -> tuple[float, float]:
    """Return the shortest and the longest time that samples can tell anything of."""
    times = 1 / (2 * np.pi * x[x > 0]) if harmonic else x
    return float(times.min()), float(times.max())


def positive_fit(
    basis: Float[np.ndarray, "row term"], data: Float[np.ndarray, "row curve"]
) -> Float[np.ndarray, "term curve"]:
    """Return the non-negative weights that fit each column best."""
    q, r = np.linalg.qr(basis)
    return np.transpose([nnls(r, own, maxiter=100 * len(r.T))[0] for own in (q.T @ data).T])


def estimate_noise(
    x: Float[np.ndarray, " sample"],
    harmonic: bool,
    data: Float[np.ndarray, "row curve"],
    counts: Int[np.ndarray, " sample"],
) -> Float[np.ndarray, " row"]:
    """Return the noise of means of `counts` samples: what no passive curve can follow."""
    low, high = time_range(x, harmonic)
    tau = np.geomspace(low / 10, high * 10, int(_PER_DECADE * np.log10(100 * high / low)))
    basis, repeat = relaxations(x, harmonic, tau), 1 + harmonic
    place, counts = np.tile(np.log10(x.clip(x[x > 0][0])), repeat), np.tile(counts, repeat)
    width = max(_NEIGHBOURS, 8 * np.ptp(place) / len(place))
    near = np.exp(-0.5 * ((place[:, None] - place) / width) ** 2)
    noise = 1 / np.sqrt(counts)
    for _ in range(2):
        weights = positive_fit(basis / noise[:, None], data / noise[:, None])
        used = np.count_nonzero(weights, axis=0).mean()
        squares = (
            ((basis @ weights - data) ** 2).mean(1) * counts / max(1 - 1.3 * used / len(data), 0.2)
        )
        single = np.sqrt(near @ squares / near.sum(1))
        noise = single.clip(single.max() / _SPREAD) / np.sqrt(counts)
        noise = noise.clip(_FLOOR * np.abs(data).max())
    return noise


@dataclass(frozen=True)
class Problem:
    """Curves with their noise, and the range that their time constants may take."""

    x: Float[np.ndarray, " sample"]
    harmonic: bool
    data: Float[np.ndarray, "row curve"]
    noise: Float[np.ndarray, " row"]
    bounds: tuple[float, float]

    def basis(
        self, tau: Float[np.ndarray, " term"], slope: bool = False
    ) -> Float[np.ndarray, "row term"]:
        """Return the relaxations over the noise."""
        return relaxations(self.x, self.harmonic, tau, slope) / self.noise[:, None]

    def residual(
        self, tau: Float[np.ndarray, " term"]
    ) -> tuple[Float[np.ndarray, "row curve"], Float[np.ndarray, "term curve"]]:
        """Return what the best weights leave, over the noise, and those weights."""
        basis, data = self.basis(tau), self.data / self.noise[:, None]
        weights = positive_fit(basis, data)
        return basis @ weights - data, weights

    def misfit(self, tau: Float[np.ndarray, " term"]) -> float:
        """Return chi squared."""
        return float((self.residual(tau)[0] ** 2).sum())

    def polish(self, tau: Float[np.ndarray, " term"]) -> Float[np.ndarray, " term"]:
        """Move the time constants to the nearest optimum, by variable projection."""

        def jacobian(logs: Float[np.ndarray, " term"]) -> Float[np.ndarray, "curve*row term"]:
            basis, slopes = self.basis(np.exp(logs)), self.basis(np.exp(logs), slope=True)
            blocks = []
            for weights in self.residual(np.exp(logs))[1].T:
                span = np.linalg.qr(basis[:, weights > 0])[0]
                blocks.append((slopes - span @ (span.T @ slopes)) * weights)
            return np.vstack(blocks)

        low, high = np.log(self.bounds)
        found = least_squares(
            lambda logs: self.residual(np.exp(logs))[0].T.ravel(),
            np.log(tau).clip(low + 1e-6, high - 1e-6),
            jacobian,
            (low, high),
            ftol=1e-5,
            max_nfev=40,
        )
        return np.sort(np.exp(found.x))

    def with_one_more(self, tau: Float[np.ndarray, " term"]) -> Float[np.ndarray, " term+1"]:
        """Add the time constant that helps most once the others have given way, and polish."""
        low, high = self.bounds
        options = np.geomspace(low, high, int(4 * np.log10(high / low)) + 2)
        left = self.residual(tau)[0] if len(tau) else -self.data / self.noise[:, None]
        span = np.linalg.qr(np.hstack([self.basis(tau), self.basis(tau, slope=True)]))[0]
        new = self.basis(options)
        new = new - span @ (span.T @ new)
        gains = (np.minimum(new.T @ left, 0) ** 2).sum(1) / ((new**2).sum(0) + 1e-9)
        return self.polish(np.append(tau, options[gains.argmax()]))
