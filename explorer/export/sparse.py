"""A passive network whose size grows linearly with a row of ports.

Each port has a Foster chain of its own. The mutual terms share a few further poles, and pass along
the row through a relay. Errors are those of the worst port, when whichever ports make it worst
have a watt each, as shares of the largest R_ii.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from explorer.errors import SolveError
from explorer.export import relay
from explorer.macromodel.target import Target
from explorer.macromodel.vector_fit import real_rows
from explorer.measured import foster
from explorer.solve.values import Numbers
from explorer.threads import one_thread

_MOST_POLES = 40
_SHOWN = 12  # ports whose rows stand for all while the poles are chosen
_OWN_SHARE, _MUTUAL_SHARE = 0.3, 0.75  # of the tolerance; they seldom peak together
_RIDGE = 1e-6  # keeps close poles from cancelling with huge residues
_MARGIN = 1e-7  # of the largest R_ii, kept in the test of passivity for the netlist's rounding
_ROWS = 32  # compared at once


class Sparse(NamedTuple):
    """Z(s) = diag(own) on the poles `own_tau`, plus the relay's residues on the poles `tau`."""

    ports: tuple[str, ...]
    own_tau: Numbers  # (pole,) s, rising
    own: Numbers  # (pole, port) K/W, not negative
    tau: Numbers  # (pole,) s, falling
    order: Numbers  # (place,) the port at each place along the relay
    stages: list[relay.Stage]
    error: float = np.inf

    def foster(self) -> tuple[Numbers, Numbers]:
        """Return all time constants and their symmetric residues, as realised."""
        place = np.argsort(self.order)
        mutual = relay.realised(self.stages)[:, place[:, None], place]
        own = self.own[:, :, None] * np.eye(len(place))
        return np.append(self.own_tau, self.tau), np.concatenate([own, mutual])


def _all_on(errors: Numbers) -> Numbers:
    """Return the largest sum over any set of columns, or for complex errors a bound on it."""
    if np.iscomplexobj(errors):
        return np.hypot(_all_on(errors.real), _all_on(errors.imag))
    return (np.abs(errors).sum(-1) + np.abs(errors.sum(-1))) / 2


def _error(target: Target, tau: Numbers, residues: Numbers, samples: Numbers) -> float:
    """Compare residues (pole, row, column) with samples (s, row, column), in time and frequency."""
    band, worst = target.band, 0.0
    steps, harmonic = (
        -np.expm1(-band.times[:, None] / tau),
        1 / (1 + band.s[band.inside, None] * tau),
    )
    for rows in (slice(n, n + _ROWS) for n in range(0, samples.shape[1], _ROWS)):
        for factors, exact in (
            (steps, band.step(samples[:, rows])),
            (harmonic, samples[band.inside, rows]),
        ):
            worst = max(worst, _all_on(np.tensordot(factors, residues[:, rows], 1) - exact).max())
    return float(worst / target.r_th.max())


def _fit_own(target: Target, hertz: Numbers, goal: float) -> tuple[Numbers, Numbers]:
    own = np.diagonal(target.samples, axis1=1, axis2=2)
    data = real_rows(own[: len(hertz)]) / target.r_th.max()
    shown = np.argsort(data[0])[np.unique(np.linspace(0, len(data.T) - 1, _SHOWN).astype(int))]
    low, high = foster.time_range(hertz, True)
    problem = foster.Problem(
        hertz, True, data[:, shown], np.full(len(data), goal), (low / 100, high)
    )
    tau = np.zeros(0)
    for _ in range(_MOST_POLES):
        tau = problem.with_one_more(tau)
        weights = target.r_th.max() * foster.positive_fit(
            foster.relaxations(hertz, True, tau), data
        )
        if _error(target, tau, weights[:, :, None], own[:, :, None]) <= goal:
            break
    return tau, weights


def _damped(hertz: Numbers, tau: Numbers) -> Numbers:
    return np.vstack([foster.relaxations(hertz, True, tau), _RIDGE * np.eye(len(tau))])


def _mutual_poles(target: Target, hertz: Numbers, goal: float) -> Numbers:
    """Return the fewest poles found on which some ports' mutual terms meet a goal."""
    count = len(target.ports)
    shown = np.argsort(target.r_th.sum(1))[np.unique(np.linspace(0, count - 1, _SHOWN).astype(int))]
    samples = target.samples[:, shown] * (np.arange(count) != shown[:, None]) / target.r_th.max()
    entries = real_rows(samples[: len(hertz)])
    # The errors of a row add up, so its sum is fitted beside its entries.
    left, sizes, _ = np.linalg.svd(
        np.hstack([3 * entries.reshape(len(entries), -1), entries.sum(2)]), False
    )
    curves = (left * sizes)[:, sizes > 1e-3 * goal]
    strength = np.abs(samples[1 : len(hertz)]).sum(2).max(1)
    moving = np.abs(samples[1 : len(hertz)] - samples[0]).sum(2).max(1) > 0.2 * strength[0]
    band = -np.log(
        2 * np.pi * hertz[1:][[moving.argmax(), np.flatnonzero(strength > goal).max(initial=0)]]
    )
    bounds = np.log(foster.time_range(hertz, True)) + np.array([-5, 2])

    def misfit(logs: Numbers) -> Numbers:
        span = np.linalg.qr(_damped(hertz, np.exp(logs)))[0]
        data = np.pad(curves, ((0, len(logs)), (0, 0)))
        return (data - span @ (span.T @ data)).ravel() / goal

    for poles in range(1, _MOST_POLES + 1):
        start = np.linspace(band[0] + 0.5, min(band[1], band[0] - 1), poles).clip(
            *bounds + np.array([0.1, -0.1])
        )
        tau = np.sort(
            np.exp(least_squares(misfit, start, bounds=tuple(bounds), ftol=1e-3, max_nfev=60).x)
        )[::-1]
        residues = np.tensordot(np.linalg.pinv(_damped(hertz, tau))[:, : len(entries)], entries, 1)
        if _error(target, tau, residues, samples) * target.r_th.max() <= goal:
            break
    return tau


def _orders(r_th: Numbers) -> Iterator[Numbers]:
    """Yield ways to line the ports up: as they are, and along their slowest pattern of coupling."""
    yield (plain := np.arange(len(r_th)))
    weights = np.maximum(r_th - np.diag(r_th.diagonal()), 1e-9 * r_th.max())
    scale = weights.sum(1) ** -0.5
    pattern = np.linalg.eigh(weights * scale * scale[:, None])[1][:, -min(2, len(r_th))] * scale
    order = np.argsort(pattern, kind="stable")
    if not (np.array_equal(order, plain) or np.array_equal(order[::-1], plain)):
        yield order


def numerators(tau: Numbers) -> Numbers:
    """Return weights (coefficient, pole) whose sums of the residues decide passivity.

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
    """Raise each port's fastest resistance by as much as passivity lacks. Mostly that is nothing."""
    tau, residues = network.foster()
    lacking = 0.0
    for weights in numerators(tau):
        lowest = np.linalg.eigvalsh(np.tensordot(weights, residues, 1))[0]
        lacking = max(lacking, _MARGIN * largest - lowest / weights[0])
    return network._replace(own=network.own + lacking * (np.arange(len(network.own)) == 0)[:, None])


def _size(stages: list[relay.Stage]) -> int:
    return sum(len(stage.tap) + sum(map(np.count_nonzero, stage)) for stage in stages)


def _attempt(target: Target, tolerance: float, caution: float) -> Sparse:
    hertz, largest = target.band.s[target.band.inside].imag / (2 * np.pi), target.r_th.max()
    own_tau, own = _fit_own(target, hertz, caution * _OWN_SHARE * tolerance)
    tau = _mutual_poles(target, hertz, caution * _MUTUAL_SHARE * tolerance)
    functions, upper = np.linalg.qr(_damped(hertz, tau))
    real, imag = np.split(functions[: 2 * len(hertz)].T, 2, axis=1)
    samples = target.samples[: len(hertz)]
    couplings = np.tensordot(real, samples.real, 1) + np.tensordot(imag, samples.imag, 1)
    to_poles, floor = np.linalg.inv(upper).T, 2 * tolerance * largest

    def compressed(order: Numbers) -> list[relay.Stage]:
        return relay.compress(couplings[:, order[:, None], order], to_poles, floor, floor / 8)

    order = min(_orders(target.r_th), key=lambda own: _size(compressed(own)))
    for _ in range(5):
        network = Sparse(target.ports, own_tau, own, tau, order, compressed(order))
        if (error := _error(target, *network.foster(), target.samples)) <= tolerance:
            network = _passive(network, largest)
            return network._replace(error=_error(target, *network.foster(), target.samples))
        floor /= 2
    return network._replace(error=error)


def fit_sparse(target: Target, tolerance: float) -> Sparse:
    """Return the first network found that meets a tolerance with any set of ports on."""
    best = np.inf
    for caution in (1, 0.5, 0.2):
        with one_thread():
            network = _attempt(target, tolerance, caution)
        if (best := min(best, network.error)) <= tolerance:
            return network
    raise SolveError(
        f"The sparse network reached an error of {best:.1e} with all sources on, not "
        f"{tolerance:.1e}. Raise the tolerance, or use another topology."
    )
