"""A design's results as a vector that is smooth in its values, and back.

Every entry is scaled so that its error is a share of what it stands for. The last one is a guard:
how near the design comes to the end of a k(T) law.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from explorer.solve.status import error_of, operating_state, settled
from kernels.design import ConductivityLaws
from kernels.dynamics.pulses import Pulsed
from kernels.dynamics.response import Grid, Response
from kernels.numerics.backend import Array
from kernels.pipeline import Outcome
from kernels.steady.temperature import SteadyState

COMPOUNDED = 2  # a structure's result is a scale times a share, and both may be off
_FAINT = 1e-3  # of the ports' mean peak: a smaller rise is only as accurate as one of this size
_TINY = 1e-100  # K, stands for the rise of a design without power
_SPEEDS = (
    0.1  # a rise time or cutoff moves about ten times as much as the curve that it is read from
)
_GUARD = 1e-3  # an error in this entry matters only near the limit, where designs are solved
_NEAR_THE_LIMIT = 0.95  # of a law's highest temperature
# With k(T), each design's pulses are refined on their own, so they are smooth only to about 1e-3.
# They count for this much in a `correction`, and in a `whole` vector.
PULSED = 0.05, 0.3
# Times the interpolated estimate of their error, which is not smooth either. The survey
# (`make validate ONLY=survey`) holds a sweep's errors against independent solvers.
_INTERPOLATED = 1.5
# The regions' temperatures serve only warnings, and count for this much in the same two.
_REGIONS = 3e-3, 3e-2
_OWN_ERROR = 1e-3  # keeps the mesh's estimate, which is not smooth, from steering a fit

Vectors = Float[np.ndarray, "*design entry"]
Rises = Float[Array, "*design _box"]
RegionRises = Float[np.ndarray, "*design region"]  # K, the highest in each


def is_smooth(outcome: Outcome) -> bool:
    """Tell whether one design has all its results."""
    states = outcome.steady, outcome.pulsed or outcome.steady
    return bool(all(map(settled, states)) and np.isfinite(error_of(outcome)))


def is_safe(vectors: Vectors) -> Bool[np.ndarray, "*design"]:
    """Tell which interpolated designs are clear of the end of every k(T) law."""
    return vectors[..., -1] < _GUARD * _NEAR_THE_LIMIT


def _guard(outcome: Outcome) -> list[float]:
    pulsed = outcome.pulsed or outcome.steady
    return [_GUARD * float(np.max([outcome.steady.overrun, pulsed.overrun]))]


def _pulsed_error(outcome: Outcome) -> list[float]:
    return [_OWN_ERROR * float(outcome.pulsed.error)] if outcome.pulsed else []


def _rises(outcome: Outcome) -> list[tuple[Rises, ...]]:
    """Return the steady rises, and any pulsed ones. Each group ends with the ports' peaks."""
    groups: list[tuple[Rises, ...]] = [(outcome.steady.mean, outcome.steady.peak)]
    if pulsed := outcome.pulsed:
        groups.append((pulsed.rise, pulsed.mean, pulsed.peak))
    return groups


def _scale(group: tuple[Rises, ...]) -> Float[Array, "*design 1"]:
    return group[-1].mean(-1, keepdims=True) + _TINY


def _region_shares(outcome: Outcome, regions: RegionRises) -> Vectors:
    return regions / _scale(_rises(outcome)[-1])


def _with_regions(outcome: Outcome, laws: ConductivityLaws, shares: Vectors) -> Outcome:
    """Undo `_region_shares`, into the overrun of the state that the device is really in."""
    kelvin = laws.ambient[..., None] + shares.clip(0) * _scale(_rises(outcome)[-1])
    state = operating_state(outcome)._replace(overrun=np.minimum(kelvin / laws.limit, 1.0))
    return outcome._replace(**{"pulsed" if outcome.pulsed else "steady": state})  # type: ignore[arg-type]


def correction(true: Outcome, linear: Outcome, regions: RegionRises) -> Vectors:
    """Return the logarithm of each rise with k(T) over the linear one."""
    ratios = [
        weight * np.log((a + _FAINT * _scale(cold)) / (b + _FAINT * _scale(cold)))
        for hot, cold, weight in zip(_rises(true), _rises(linear), (1, PULSED[0]), strict=False)
        for a, b in zip(hot, cold, strict=True)
    ]
    shares = _REGIONS[0] * _region_shares(true, regions)
    return np.concatenate([*ratios, shares, _pulsed_error(true), _guard(true)])


def corrected(
    linear: Outcome, laws: ConductivityLaws, vectors: Vectors, error: Float[np.ndarray, "*design"]
) -> Outcome:
    """Apply `correction`s to the linear results of some designs, and add to their estimates."""
    found, start = [], 0
    for group, weight in zip(_rises(linear), (1, PULSED[0]), strict=False):
        faint = _FAINT * _scale(group)
        for own in group:
            ratio, start = vectors[..., start : start + own.shape[-1]], start + own.shape[-1]
            found.append(own + (own + faint) * np.expm1(ratio / weight))
    steady, response, pulsed, *_ = linear
    assert response is not None
    if pulsed:
        rise, mean, peak = found[2:]
        own = _INTERPOLATED * np.abs(vectors[..., -2]) / _OWN_ERROR + error / PULSED[0]
        pulsed = pulsed._replace(rise=rise, mean=mean, peak=peak, error=own)
    steady = steady._replace(mean=found[0], peak=found[1])
    outcome = Outcome(steady, response._replace(error=response.error + error), pulsed)
    shares = vectors[..., start : start + laws.limit.shape[-1]] / _REGIONS[0]
    return _with_regions(outcome, laws, shares)


def whole(outcome: Outcome, regions: RegionRises, pulses: float = 1.0) -> Vectors:
    """Return all that a sweep stores of a structure: logarithms of scales, and shares of them.

    The pulsed rises are multiplied by the weight `pulses`.
    """
    response = outcome.response
    assert response is not None
    matrices, resistance = (
        (outcome.steady.r_th, *response[:3]),
        outcome.steady.r_th.diagonal().mean(),
    )
    parts = [np.log(resistance), *(own / resistance for own in matrices)]
    for group, weight in zip(_rises(outcome), (1, pulses), strict=False):
        parts += [weight * np.log(_scale(group)), *(weight * own / _scale(group) for own in group)]
    parts += [_SPEEDS * np.log(response.rise_time), _SPEEDS * np.log(response.cutoff)]
    parts += [_REGIONS[1] * _region_shares(outcome, regions)]
    errors = *_pulsed_error(outcome), _OWN_ERROR * response.error
    return np.concatenate([*map(np.ravel, parts), errors, _guard(outcome)])


def own_error(vector: Vectors) -> float:
    """Return the solver's estimate from one design's `whole` vector."""
    return float(vector[-2] / _OWN_ERROR)


class Sizes(NamedTuple):
    """What fixes the length of a `whole` vector."""

    ports: int
    probes: int
    grid: Grid
    pulses: float  # their weight; 0 if there are none


def from_whole(
    sizes: Sizes, laws: ConductivityLaws, vectors: Float[np.ndarray, "design entry"], error: float
) -> Outcome:
    """Undo `whole`."""
    (ports, probes, grid, pulses), count, start = sizes, len(vectors), 0

    def take(*shape: int) -> Float[np.ndarray, "design ..."]:
        nonlocal start
        start += (size := int(np.prod(shape)))
        return vectors[:, start - size : start].reshape(count, *shape)

    def scaled(
        *shapes: tuple[int, ...], weight: float = 1.0
    ) -> list[Float[np.ndarray, "design ..."]]:
        scale = np.exp(take() / weight) / weight
        return [take(*own) * scale.reshape(-1, *(1,) * len(own)) for own in shapes]

    rows = [(), *((len(own),) for own in (*grid, grid.frequencies))]
    r_th, z_th, z_real, z_imag = scaled(*((*own, ports, ports) for own in rows))
    errors, fine = np.full(count, error), (np.zeros((count, 1)), np.ones(count, bool))
    mean, peak = scaled((ports + probes,), (ports,))
    pulsed = None
    if pulses:
        rise, average, highest = scaled(*[(ports,)] * 3, weight=pulses)
        instants, curves = np.zeros((count, 0)), np.zeros((count, 0, ports))
        own = _INTERPOLATED * np.abs(vectors[:, -3]) / _OWN_ERROR + error * (1 / pulses - 1)
        pulsed = Pulsed(rise, average, highest, instants, curves, *fine, own)
    rise_time, cutoff = (np.exp(take(ports) / _SPEEDS) for _ in range(2))
    response = Response(np.maximum(z_th, 0.0), z_real, z_imag, rise_time, cutoff, errors)
    outcome = Outcome(SteadyState(r_th, mean, peak, *fine, errors), response, pulsed)
    return _with_regions(outcome, laws, take(laws.limit.shape[-1]) / _REGIONS[1])
