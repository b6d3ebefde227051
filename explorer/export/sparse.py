"""A passive network whose size grows linearly with a row of ports.

RC lines along the row carry most of the mutual impedance. Each port has Foster chains for the rest
of its self impedance, and a relay corrects what the lines miss. Errors are those of the worst port,
when whichever ports make it worst have a watt each, as shares of the largest R_ii.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from scipy.optimize import least_squares

from explorer.errors import SolveError
from explorer.export import relay
from explorer.export.lines import Lines, fit_lines
from explorer.export.row import Row
from explorer.macromodel.target import Band, Target
from explorer.macromodel.vector_fit import real_rows
from explorer.measured.foster import relaxations
from explorer.threads import one_thread

_MOST_POLES = 32  # after which the search for them gives up
_SHOWN = 12  # ports whose rows stand for all while the poles are chosen
_OWN_SHARE, _MUTUAL_SHARE = 0.3, 0.7  # of the tolerance
_RIDGE = 1e-6  # keeps close poles from cancelling with huge residues
_MARGIN = 1e-7  # kept in the test of passivity for the netlist's rounding
_ROWS = 32  # compared at once, which bounds the memory for many ports
_FLOORS = 3 * 0.7 ** np.arange(9)  # of the tolerance, below which the relay drops a signal


class Sparse(NamedTuple):
    """Z(s) = the lines, plus `own` on the diagonal, plus the relay's residues off it."""

    ports: tuple[str, ...]
    lines: Lines | None
    own_tau: Float[np.ndarray, " own_pole"]  # s, falling
    own: Float[np.ndarray, "own_pole port"]  # K/W
    tau: Float[np.ndarray, " pole"]  # s, falling
    order: Int[np.ndarray, " place"]  # the port at each place along the relay
    stages: list[relay.Stage]
    error: float = np.inf

    def foster(self) -> tuple[Float[np.ndarray, " pole"], Float[np.ndarray, "pole port port"]]:
        """Return the time constants and symmetric residues of all but the lines, as realised."""
        place = np.argsort(self.order)
        mutual = relay.realised(self.stages)[:, place[:, None], place]
        own = self.own[:, :, None] * np.eye(len(place))
        return np.append(self.tau, self.own_tau), np.concatenate([mutual, own])


def _all_on(errors: Inexact[np.ndarray, "*rest column"]) -> Float[np.ndarray, "*rest"]:
    """Return the largest sum over any set of columns, or for complex errors a bound on it."""
    if np.iscomplexobj(errors):
        return np.hypot(_all_on(errors.real), _all_on(errors.imag))
    return (np.abs(errors).sum(-1) + np.abs(errors.sum(-1))) / 2


@dataclass(frozen=True)
class _Rest:
    """Samples that are left to fit, and the largest R_ii of the whole."""

    band: Band
    samples: Complex[np.ndarray, "s row column"]
    largest: float

    @property
    def inside(self) -> Complex[np.ndarray, "inside row column"]:
        return self.samples[self.band.inside]

    def error(
        self, tau: Float[np.ndarray, " pole"], residues: Float[np.ndarray, "pole row column"]
    ) -> float:
        """Compare in time and in frequency."""
        band, worst = self.band, 0.0
        steps = -np.expm1(-band.times[:, None] / tau)
        harmonic = 1 / (1 + band.s[band.inside, None] * tau)
        for rows in (slice(n, n + _ROWS) for n in range(0, self.samples.shape[1], _ROWS)):
            pairs = (steps, band.step(self.samples[:, rows])), (harmonic, self.inside[:, rows])
            for factors, exact in pairs:
                left = np.tensordot(factors, residues[:, rows], 1) - exact
                worst = max(worst, _all_on(left).max())
        return float(worst / self.largest)

    def basis(self, tau: Float[np.ndarray, " pole"]) -> Float[np.ndarray, "equation pole"]:
        hertz = self.band.s[self.band.inside].imag / (2 * np.pi)
        return np.vstack([relaxations(hertz, True, tau), _RIDGE * np.eye(len(tau))])

    def project(
        self, functions: Float[np.ndarray, "function equation"]
    ) -> Float[np.ndarray, "function row column"]:
        """Apply functions, given on the rows of `basis`, to the samples."""
        real, imag = np.split(functions[:, : 2 * len(self.inside)], 2, axis=1)
        return np.tensordot(real, self.inside.real, 1) + np.tensordot(imag, self.inside.imag, 1)

    def residues(self, tau: Float[np.ndarray, " pole"]) -> Float[np.ndarray, "pole row column"]:
        return self.project(np.linalg.pinv(self.basis(tau)))

    def poles(self, goal: float) -> Float[np.ndarray, " pole"]:
        """Return the fewest time constants found on which the samples meet a goal."""
        entries, omega = real_rows(self.inside) / (goal * self.largest), self.band.s.imag[1:]
        # The errors of a row add up, so its sum is fitted beside its entries.
        curves = np.hstack([3 * entries.reshape(len(entries), -1), entries.sum(2)])
        left, sizes, _ = np.linalg.svd(curves, full_matrices=False)
        curves = (left * sizes)[:, sizes > 1e-3 * min(sizes[0], 1)]
        bounds = -np.log(omega[len(self.inside)]) - 3, np.log(self.band.slowest)
        options = np.arange(bounds[0] + 0.1, bounds[1], 0.35)

        def misfit(logs: Float[np.ndarray, " pole"]) -> Float[np.ndarray, " residual"]:
            span = np.linalg.qr(self.basis(np.exp(logs)))[0]
            data = np.pad(curves, ((0, len(logs)), (0, 0)))
            return (data - span @ (span.T @ data)).ravel()

        def polished(start: Float[np.ndarray, " pole"]) -> tuple[float, Float[np.ndarray, " pole"]]:
            found = least_squares(misfit, start, bounds=bounds, ftol=1e-3, max_nfev=30)
            return found.cost, np.sort(found.x)[::-1]

        logs = np.zeros(0)
        while (
            len(logs) < _MOST_POLES and self.error(tau := np.exp(logs), self.residues(tau)) > goal
        ):
            starts = [
                min((np.append(logs, n) for n in options), key=lambda own: (misfit(own) ** 2).sum())
            ]
            if len(logs) > 1:  # or spread them all anew
                starts.append(
                    np.interp(np.linspace(0, 1, len(logs) + 1), np.linspace(0, 1, len(logs)), logs)
                )
            logs = min(map(polished, starts), key=lambda found: found[0])[1]
        return np.exp(logs)


def _orders(
    r_th: Float[np.ndarray, "port port"], row: Row | None
) -> Iterator[Int[np.ndarray, " place"]]:
    """Yield ways to line the ports up: by place, or as they are and by their coupling."""
    if row is not None:
        yield np.argsort(row.places, kind="stable")
        return
    yield np.arange(len(r_th))
    weights = np.maximum(r_th - np.diag(r_th.diagonal()), 1e-9 * r_th.max())
    scale = weights.sum(1) ** -0.5
    slowest = np.linalg.eigh(weights * scale * scale[:, None])[1][:, -min(2, len(r_th))]
    yield np.argsort(slowest * scale, kind="stable")


def numerators(tau: Float[np.ndarray, " pole"]) -> Float[np.ndarray, "coefficient pole"]:
    """Return weights whose sums of the residues decide passivity.

    Over the denominator prod(1 + x tau^2), with x = omega^2, Re Z is a polynomial in x. These give
    its coefficients, each to a positive factor. If all are semidefinite, so is Re Z at every omega.
    """
    table = np.full((len(tau), len(tau)), -np.inf)  # in logarithms, which cannot overflow
    table[0] = 0
    for n, log in enumerate(2 * np.log(tau)):
        others = np.arange(len(tau)) != n
        table[1:, others] = np.logaddexp(table[1:, others], table[:-1, others] + log)
    return np.exp(table - table.max(1, keepdims=True))


def _passive(network: Sparse, largest: float) -> Sparse:
    """Raise each port's fastest resistance by as much as passivity lacks, which is mostly none.

    The lines are passive as they are, so it is enough that the rest is.
    """
    (tau, residues), own, lacking = network.foster(), network.own.copy(), 0.0
    for weights in numerators(tau):
        lowest = np.linalg.eigvalsh(np.tensordot(weights, residues, 1))[0]
        lacking = max(lacking, (_MARGIN * largest - lowest) / weights[-1])
    own[-1] += lacking
    return network._replace(own=own)


def _attempt(
    target: Target, row: Row | None, lines: Lines | None, tolerance: float, caution: float
) -> Sparse:
    band, largest, count = target.band, target.r_th.max(), len(target.ports)
    samples = target.samples - lines.at(band.s, np.arange(count)) if lines else target.samples
    rest = _Rest(band, samples, largest)
    own = _Rest(band, np.diagonal(samples, axis1=1, axis2=2)[:, :, None], largest)
    own_tau = own.poles(caution * _OWN_SHARE * tolerance)

    strength = np.abs(rest.inside).sum((0, 2))
    shown = np.argsort(strength)[np.unique(np.linspace(0, count - 1, _SHOWN).round().astype(int))]
    mutual = _Rest(band, samples[:, shown] * (np.arange(count) != shown[:, None]), largest)
    tau = mutual.poles(caution * _MUTUAL_SHARE * tolerance)
    functions, upper = np.linalg.qr(rest.basis(tau))
    couplings, to_poles = rest.project(functions.T), np.linalg.inv(upper).T

    def compressed(order: Int[np.ndarray, " place"], floor: float) -> list[relay.Stage]:
        floor *= tolerance * largest
        return relay.compress(couplings[:, order[:, None], order], to_poles, floor, floor / 8)

    order = min(_orders(target.r_th, row), key=lambda own: relay.size(compressed(own, 1)))
    network = Sparse(target.ports, lines, own_tau, own.residues(own_tau)[..., 0], tau, order, [])
    for floor in _FLOORS:
        network = network._replace(stages=compressed(order, floor))
        if rest.error(*network.foster()) <= tolerance:
            break
    network = _passive(network, largest)
    return network._replace(error=rest.error(*network.foster()))


def fit_sparse(target: Target, row: Row | None, tolerance: float) -> Sparse:
    """Return the first network found that meets a tolerance with any set of ports on."""
    best = np.inf
    with one_thread():
        found = fit_lines(row, target, tolerance) if row else None
        for lines in [found, None] if found else [None]:
            for caution in (1, 0.5, 0.2):
                network = _attempt(target, row, lines, tolerance, caution)
                if (best := min(best, network.error)) <= tolerance:
                    return network
    raise SolveError(
        f"The sparse network reached an error of {best:.1e} with all sources on, not "
        f"{tolerance:.1e}. Raise the tolerance, or use another topology."
    )
