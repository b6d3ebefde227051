"""Find the smallest correction that follows the solver, and measure its error.

The solver's own reduced model is taken through episodes that cover the range. Its modes are cut to
those that these states need (a proper orthogonal decomposition), and its sums to a few points.
The result is then compared with separate solves of other episodes, and of steady states.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from explorer.electrothermal.thermal import Thermal
from explorer.errors import SolveError
from explorer.export.nonlinear.correction import Correction, points_of
from explorer.export.nonlinear.episodes import TOO_LARGE, Episode, Range
from explorer.macromodel.network import matrix_power
from explorer.macromodel.target import Target
from explorer.solve import progress
from explorer.solve.drives import Segments
from explorer.solve.phonons import local_term
from explorer.solve.reduced.course import Course, follow
from explorer.solve.reduced.meshing import Demand
from explorer.study.model import Study
from explorer.threads import one_thread
from kernels.numerics.backend import Array
from kernels.reduced import sampling
from kernels.reduced.model import Amplitudes, Reduced, Term

# Shares of the tolerance: for the model that is cut down, for the cutting, for the solves that
# check the result, and for its error at steady state.
_BY_MODEL, _BY_CUTTING, _BY_CHECKS, _AT_REST = 0.5, 0.3, 0.3, 0.45
_MOST_PATTERNS, _MIXES = 64, 4  # pins that are heated alone, and random mixes of all
# The least share of the states that a mode holds, and about how many points a pin and a law get.
_CUTS = (
    (3e-2, 2), (1e-2, 3), (1e-2, 5), (3e-3, 8), (3e-3, 12), (1e-3, 18), (3e-4, 28), (1e-4, 44),
)  # fmt: skip
_BEYOND = 1.15  # times the hottest point's rise, at which a law's excess stops growing
_LEVEL = 2  # of the time steps on which a correction is tried
_FAR_PAST = 1e3  # times the range's power, at which a network must still be stable
# Times the worst miss in the checks, for the drives that they leave out. The survey
# (`make validate ONLY=survey`) holds it against independent solvers.
_UNSEEN = 1.5

Impedance = Callable[[Inexact[np.ndarray, " s"]], Inexact[Array, "s pin pin"]]


class Fitted(NamedTuple):
    """A correction, where it holds, and its errors as shares of the highest rise."""

    correction: Correction
    rise: float  # K, at most
    error: float
    steady_error: float


def _readings(course: Course, span: Range, probes: int) -> Float[np.ndarray, "reading mode"]:
    body, design = course.body, span.thermal.layout.design
    found = span.into @ course.span.equation.loads
    if not probes:
        return found
    return np.vstack([found, body.probed(course.span.modes, design).T])


def _fewer_modes(
    course: Course, states: Amplitudes, least: float
) -> tuple[Reduced, Float[np.ndarray, "mode fewer"]]:
    """Project on the span of some states, and make C diagonal again."""
    tau, loads, size, conduction, storage = course.span.equation
    _, energy, shapes = np.linalg.svd(states, full_matrices=False)
    shapes = shapes[energy >= least * energy[0] / np.sqrt(len(loads))].T
    new, turn = np.linalg.eigh(shapes.T @ (tau[:, None] * shapes))
    new, basis = new.clip(tau.min()), shapes @ turn
    terms = (
        tuple(Term(t.curve, basis.T @ t.values, t.weights @ back) for t in group)
        for group, back in ((conduction, basis), (storage, tau[:, None] * basis / new))
    )
    return Reduced(new, loads @ basis, np.sqrt(size**2 @ basis**2), *terms), basis


def _candidates(course: Course, span: Range, probes: int) -> Iterator[Correction]:
    """Yield ever larger corrections."""
    pins, readings = len(span.into), _readings(course, span, probes)
    states = np.vstack([course.true, course.linear])
    local = local_term(span.thermal.scope, span.thermal.layout.design)
    conducted = span.target.r_th - span.into * local @ span.into.T
    for least, points in _CUTS:
        equation, basis = _fewer_modes(course, states, least)
        own = course.true @ basis
        hottest = own[sampling.pivots(own * equation.size, 4 * len(basis.T), 1e-4)]
        few = sampling.sampled(
            equation, np.vstack([own, *[hottest] * 8]), _BEYOND, points * (pins + 1) // 2 + 1
        )
        groups = (
            tuple(points_of(t, _BEYOND * max((own @ t.values).max(), 1.0), not n) for t in group)
            for n, group in enumerate(few[3:])
        )
        # The linear R_TH is made exact, since its error would grow with k(T).
        seen = readings @ basis
        exact = matrix_power(conducted, 0.5) @ matrix_power(seen[:pins] @ seen[:pins].T, -0.5)
        seen[:pins] = exact @ seen[:pins]
        yield Correction(equation.tau, seen[:pins], seen, *groups)


def _in_ports(drive: Segments, span: Range) -> Segments:
    return replace(drive, power=drive.power @ span.into)


def _truth(
    span: Range, network: Impedance, episode: Episode
) -> tuple[Segments, Float[np.ndarray, "2 wanted pin"], float]:
    """Return an episode's drive, the solver's and the linear network's rises, and its error."""
    drive, band = span.drive([episode]), span.target.band
    segment, delay = drive.wanted

    def linear(
        samples: Inexact[Array, "s n n"], power: Float[np.ndarray, " n"]
    ) -> Float[np.ndarray, "wanted n"]:
        since, later = (band.step(samples, t) @ power for t in (delay, delay + episode.lasts))
        return np.where(segment[:, None] > 0, later - since, since)

    exact = linear(span.ports.samples, episode.power @ span.into).clip(0)
    true = span.thermal.heated(_in_ports(drive, span), exact)
    rises = true.rise @ span.into.T, linear(network(band.s), episode.power)
    return drive, np.array(rises), float(true.error)


def _patterns(pins: int, seed: int) -> Float[np.ndarray, "n pin"]:
    """Return all pins on, and random mixes in which about a third is off and a third is on."""
    mixes = np.random.default_rng(seed).uniform(-1, 2, (_MIXES * (pins > 1), pins)).clip(0, 1)
    return np.vstack([np.ones(pins), mixes[mixes.any(1)]])


class _Checks:
    """Solves that the correction was not fitted to."""

    def __init__(self, span: Range, network: Impedance, probes: int) -> None:
        pins, thermal = len(span.into), span.thermal
        alone = np.eye(pins)[[(span.power * span.target.r_th.diagonal()).argmax()]]
        patterns = np.unique(
            np.vstack([0.8 * np.ones(pins), alone, _patterns(pins, 1)[-1]]), axis=0
        )
        self._runs = [_truth(span, network, span.episode(own * span.power)) for own in patterns]
        shares = np.vstack(
            [patterns, 0.4 * patterns, _patterns(pins, 2), np.eye(pins)[:: 1 + pins // 8]]
        )
        self._powers = shares * span.steady_share * span.power
        states = [thermal.exact(own @ span.into) for own in self._powers]
        ports = span.into.shape[1]
        read = np.pad(span.into, (0, probes))
        read[pins:, ports:] = np.eye(probes)
        cold = [thermal.exact(1e-6 * own @ span.into).mean * 1e6 for own in self._powers]
        self._steady = (
            np.array([[own.mean for own in states], cold])[..., : ports + probes] @ read.T
        )

    def steady_error(self, correction: Correction) -> float:
        """Return the worst error at steady state, each as a share of its own highest rise."""
        (true, linear), added = self._steady, correction.at_rest(self._powers)
        if not correction.is_stable(_FAR_PAST * self._powers):
            return np.nan
        return float((np.abs(linear + added - true).max(1) / true.max(1)).max())

    def error(self, correction: Correction) -> float:
        """Return the worst error in time, with the solver's own."""
        pins = len(correction.loads)
        found = [
            _UNSEEN
            * np.abs(linear + correction.in_time(drive, _LEVEL)[:, :pins] - true).max()
            / true.max()
            + own
            for drive, (true, linear), own in self._runs
        ]
        return float(np.max(found))


def _thermal(study: Study, tolerance: float) -> Thermal:
    return Thermal(study.with_values({"analysis.rise_tolerance": min(max(tolerance, 1e-4), 0.1)}))


def range_of(
    study: Study, ports: Target, into: Float[np.ndarray, "pin port"], tolerance: float
) -> Range:
    """Return the range of a study whose ports have some impedance, seen through some pins."""
    return Range(_thermal(study, _BY_MODEL * tolerance), ports, into)


@one_thread()
@np.errstate(over="ignore", invalid="ignore")
def fit_correction(
    span: Range, network: Impedance, probes: int, tolerance: float, own_error: float
) -> Fitted:
    """Return what to add to a linear network, or raise if nothing is within the tolerance.

    `own_error` is that of the impedance to which the network was fitted.
    """
    thermal, pins = span.thermal, len(span.into)
    patterns = np.vstack([_patterns(pins, 0), np.eye(pins)[: _MOST_PATTERNS * (pins > 1)]])
    ports = _in_ports(drive := span.drive(span.covering(patterns)), span)
    demand = Demand(ports.power, ports.rate, patterns=_MOST_PATTERNS)
    if (found := follow(thermal.scope, thermal.layout.design, ports, demand=demand)) is None:
        raise SolveError(TOO_LARGE)
    finer = replace(span, thermal=_thermal(thermal.study, _BY_CHECKS * tolerance))
    checks, best = _Checks(finer, network, probes), np.inf
    true, linear = np.array(found.pair) @ span.into.T
    level = max(1, found.course.level - 1)  # or the steps' error would pass for that of the cutting
    for correction in _candidates(found.course, span, probes):
        progress.report(f"a network of {len(correction.tau)} modes")
        steady, added = checks.steady_error(correction), correction.in_time(drive, level)[:, :pins]
        cutting = np.abs(linear + added - true).max() / true.max()
        error = np.max([checks.error(correction), steady, cutting + found.error]) + own_error
        if (needed := np.max([error, steady / _AT_REST, cutting / _BY_CUTTING])) <= tolerance:
            return Fitted(correction, float(true.max()), float(error), steady)
        best = np.fmin(best, needed)
    raise SolveError(
        f"No nonlinear network was found within {tolerance:.1e}"
        + (
            f"; the best needs {best:.1e}. "
            if np.isfinite(best)
            else ": none converges from cold. "
        )
        + "Raise --tolerance, or lower the study's power, which sets the range."
    )
