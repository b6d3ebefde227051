"""Estimate a model's error, by solving a few patterns of power on the next finer mesh.

A Galerkin resistance approaches the true one from below, so the error of R_TH is largest on its
diagonal. That has a local part, which a pattern of alternating signs finds for every port at once,
and a part that all ports share, which an even pattern finds.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Complex, Float

from explorer.solve import progress
from explorer.solve.mesh import projection
from explorer.solve.mesh.discretisation import PAIRED, twins
from explorer.solve.mesh.model import Model
from explorer.solve.mesh.projection import Projection
from explorer.solve.mesh.sector import Sector
from explorer.threads import side_by_side
from kernels.dynamics import poles
from kernels.numerics.backend import Array

# The error over the change to the finer mesh, if that mesh leaves two fifths of the error.
# The survey (`make validate ONLY=survey`) holds it against independent solvers.
_BEYOND = 1.7
_FAINT = 0.02  # of the peak: cooler ports and probes are judged against this
_ROUGH = 1e-2  # of the energy, which is enough to rank the ports
# Shares of the exposure. Peaks are compared at these, between which the true one lies; and means
# from the first instant of a pulse's curve on.
_EXPOSURES, EARLIEST = (1.0, 3.0, 10.0), 1e-3
_AROUND = 0.03, 100.0  # over a time: the band of rates that sets the response at that time
_POINTS = 80  # frequencies, and times, at which two responses are compared


def _copies(model: Model) -> Float[np.ndarray, " port"]:
    """Return by what each port's even impedance falls short of its own: 2 for each mirror twin."""
    parts = model.shares.shape[1]
    found = np.ones(parts)
    for axis, kind in enumerate(model.mesh.symmetry):
        if kind == PAIRED:
            found *= 1 + (twins(model.boxes[:parts], axis) != np.arange(parts))
    return model.shares @ found


def steady_error(model: Model, finer: Model) -> tuple[float, int]:
    """Return the error of R_TH and of the linear rises, and the port whose R_ii is worst."""
    leaders, power = model.leaders[model.mesh.parities[0]], model.pattern
    progress.report(f"the error, on {finer.mesh_size} nodes")
    signs = (-1.0) ** np.arange(len(leaders))
    patterns = np.array([signs, signs**2]) @ np.eye(len(power))[leaders]
    sector = finer.sector(model.mesh.parities[0])
    even = finer.loads(sector, np.vstack([patterns, power]))
    gram = sector.reference_gram(even)
    fine = [projection.at_rest(sector, even[projection.distinct(gram, gram.diagonal())])]
    if model.parities_of(power[None]) != sector.parities:
        spans = finer.spanning(power[None] @ finer.merge[: len(power)], finer.factors)
        fine += [projection.at_rest(own, loads) for own, _, loads in spans if own is not sector]

    def readings(
        own: Model, found: list[Projection[Sector]]
    ) -> tuple[Float[np.ndarray, " ..."], ...]:
        vectors, field = own.modes(found[:1])[1], own.linear_field(found, power)
        rises = np.append(own.means(field), own.hottest_points(field)[0])
        return (patterns @ vectors.T @ vectors)[:, leaders], rises

    (before, rises), (after, truer) = readings(model, model.steady), readings(finer, fine)
    local, alike = (after - before) * [signs, signs**2]
    own = (np.abs(local) + np.abs(alike - local) / len(leaders)) * _copies(model)[leaders]
    moved = np.abs(truer - rises) / np.maximum(truer, _FAINT * truer.max())
    # The value at a point, unlike a mean, swings about its limit, so meshes can agree by chance.
    # A peak is then still as far off as the finer mesh, and a probe as the coarser.
    count = len(power)
    errors = (
        _BEYOND * own.max() / model.resistance,
        _BEYOND * moved[:count].max(),
        _BEYOND * moved[count:].max() + finer.mesh.level.error,
        model.mesh.level.error * (len(moved) > 2 * count),
    )
    return float(max(errors)), leaders[own.argmax()]


def dynamic_error(model: Model, finer: Model, worst: int) -> float:
    """Return the error in time and frequency, at the port that is `worst` and at the fastest."""
    copies, parities = _copies(model), model.mesh.parities[0]
    own, leaders = model.sector(parities), model.leaders[parities]
    at_rate = np.zeros(len(copies))
    at_rate[leaders] = own.solve(model.port_loads(own), _ROUGH, model.rate)[1] * copies[leaders]
    ports = [worst] if at_rate[worst] > 0.9 * at_rate.max() else [worst, int(at_rate.argmax())]
    sector, band, resistance = finer.sector(parities), model.band, model.resistance
    loads = finer.loads(sector, np.eye(len(copies))[ports])

    def check() -> Projection[Sector]:
        return projection.over_band(sector, loads, model.mesh.level, band, resistance)

    coarse, fine = side_by_side([lambda: model.dynamic[0], check])
    tau, vectors = model.modes([coarse])
    rates = np.geomspace(0.3 / tau.max(), model.rate, _POINTS)

    def responses(
        tau: Float[np.ndarray, " mode"], vectors: Float[np.ndarray, "mode port"]
    ) -> Complex[Array, "n some"]:
        factors = np.vstack(
            [poles.at_laplace(tau, 1j * rates), poles.after_step(tau, 2 * np.pi / rates)]
        )
        return factors @ vectors[:, ports] ** 2 * copies[ports]

    change = np.abs(responses(*finer.modes([fine])) - responses(tau, vectors)).max()
    return _BEYOND * float(change) / model.resistance


def _reached(time: float, tau: Float[np.ndarray, " mode"]) -> Float[Array, " mode"]:
    return poles.after_step(tau, np.array([time]))[0]


def _under_pattern(
    model: Model, finer: Model, band: tuple[float, float] | None
) -> list[Projection[Sector]]:
    """Solve the finer mesh for the design's power alone: at rest, or over a band of rates."""
    power, level = model.pattern, finer.mesh.level
    spans = finer.spanning(power[None] @ finer.merge[: len(power)], finer.factors)
    if band is None:
        return [projection.at_rest(sector, loads) for sector, _, loads in spans]
    scale = model.reached * (power @ power)
    return side_by_side(
        [
            partial(projection.over_band, sector, loads, level, band, scale)
            for sector, _, loads in spans
        ]
    )


def map_error(
    model: Model, finer: Model, points: Sequence[Float[np.ndarray, " _point"]], time: float
) -> float:
    """Return the error of the rise on a grid at a time after a step, as a share of the peak.

    The field is steepest at a source's edge, so it errs there by more than any mean or peak does.
    """
    steady, power = time == np.inf, model.pattern
    slow, fast = (share / time for share in _AROUND)
    band = None if steady else (max(slow, 1 / model.slowest), max(fast, 1 / model.slowest))
    coarse, fine = (
        solved.linear_field(fields, power, partial(_reached, time))
        for solved, fields in (
            (model, model.steady if steady else model.dynamic),
            (finer, _under_pattern(model, finer, band)),
        )
    )
    change = np.nan_to_num(finer.on_grid(fine, points) - model.on_grid(coarse, points))
    peak = finer.hottest_points(fine)[0].max()
    return float(_BEYOND * np.abs(change).max() / peak + finer.mesh.level.error)


def exposure_error(model: Model, finer: Model) -> float:
    """Return the error of a step of the design's power, as a share of the rise that it has reached.

    Within the exposure, that is the rise at its end. Pulses and waveforms are sums of steps.
    """
    exposure, power = model.mesh.exposure, model.pattern
    if exposure >= model.slowest:
        return 0.0
    fine = _under_pattern(model, finer, (1 / model.slowest, 1 / (EARLIEST * exposure)))
    times = np.geomspace(EARLIEST * exposure, model.slowest, _POINTS)

    def rises(
        solved: Model, fields: list[Projection[Sector]]
    ) -> tuple[Float[np.ndarray, "time port"], Float[np.ndarray, " exposure"]]:
        tau, vectors = solved.modes(fields)
        at_ends = (
            solved.linear_field(fields, power, partial(_reached, share * exposure))
            for share in _EXPOSURES
        )
        peaks = [solved.hottest_points(field)[0].max() for field in at_ends]
        return poles.after_step(tau, times) * (vectors @ power) @ vectors, np.array(peaks)

    (means, peaks), (truer_means, truer_peaks) = rises(model, model.dynamic), rises(finer, fine)
    highest = truer_means.max(1)
    highest = np.maximum(highest, np.interp(exposure, times, highest))
    by_means = (np.abs(truer_means - means).max(1) / highest).max()
    by_peaks = np.abs(peaks / truer_peaks - 1).max()
    return float(max(_BEYOND * by_means, _BEYOND * by_peaks + finer.mesh.level.error))
