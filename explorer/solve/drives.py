"""Power that changes in time, and the grids on which a nonlinear response to it is solved."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kernels.design import Pulse
from kernels.dynamics.pulses import instants_of_period
from kernels.reduced.clocks import Clock, Steps, Tones

_STRETCH = 0.85  # of ln(time since an edge) in one step of the coarsest grid
# A segment's first step: at most these shares of its length, of the time to the first instant that
# is wanted in it, and of the segment before it.
_FIRST = 0.02, 0.3, 0.05
_RESOLVED = 30.0, 0.1  # the mesh's rate, times the time in which power changes or a first step

Times = Float[np.ndarray, " row"]
Powers = Float[np.ndarray, "row port"]
OnGrid = Float[np.ndarray, "_instant column"]


class Places(NamedTuple):
    """Some instants, each within a segment."""

    segment: Int[np.ndarray, " place"]
    delay: Float[np.ndarray, " place"]  # s, from the segment's start


@dataclass(frozen=True, eq=False)
class Segments:
    """Power that runs straight from row to row, from cold or over and over.

    A segment without length is a jump. Within each, steps are even in ln(1 + delay/first), where
    `first` is the time in which the power has lately changed. Each level halves them.
    """

    lengths: Float[np.ndarray, " row-1"]  # s
    power: Powers  # W
    wanted: Places
    periodic: bool = False
    refinable = True

    @cached_property
    def _scales(self) -> tuple[Float[np.ndarray, " row-1"], float]:
        """Each segment's `first`, and the fastest rate that matters."""
        lengths, power, real = self.lengths, self.power, self.lengths > 0
        before = power[-1] * self.periodic
        change = np.abs(np.diff(power, axis=0, prepend=before[None])).max(1) / power.max()
        starts = np.append(0, np.cumsum(lengths[:-1]))
        with np.errstate(divide="ignore", invalid="ignore"):
            takes = np.where(change > 1e-9, np.append(0, lengths) / change, np.inf)
        takes[1] = min(takes[:2])
        age = starts + np.minimum.accumulate(takes[1:] - starts)
        soonest = np.full(len(lengths), np.inf)
        later = self.wanted.delay > 0
        np.minimum.at(soonest, self.wanted.segment[later], self.wanted.delay[later])
        previous = np.append(np.inf, lengths[real][:-1])
        least = np.min(np.array(_FIRST)[:, None] * [lengths[real], soonest[real], previous], 0)
        first = np.ones(len(lengths))
        first[real] = np.clip(age[real], least, 1e3 * lengths[real])
        rate = 1 / np.maximum(age[real] / _RESOLVED[0], least / _RESOLVED[1]).min()
        return first, max(float(rate), _RESOLVED[0] / lengths.sum())

    @property
    def rate(self) -> float:
        """The fastest change that a mesh must follow, 1/s."""
        return self._scales[1]

    @property
    def lowest(self) -> float:
        """The slowest change that a mesh must follow, besides the steady state, 1/s."""
        return (1.0 if self.periodic else _RESOLVED[1]) / self.lengths.sum()

    @property
    def exposure(self) -> float:
        """The briefest heating that may set the highest rise, s."""
        return exposure_in(np.append(0, np.cumsum(self.lengths)), self.power)

    @cached_property
    def _spans(self) -> Float[np.ndarray, " row-1"]:
        return np.log1p(self.lengths / self._scales[0])

    def counts(self, level: int) -> Int[np.ndarray, " row-1"]:
        """Return each segment's steps."""
        return np.where(self.lengths > 0, np.ceil(self._spans / _STRETCH).astype(int) << level, 1)

    def _places(self, counts: Int[np.ndarray, " row-1"]) -> Places:
        """Return the end of every step."""
        segment = np.repeat(np.arange(len(counts)), counts)
        share = (np.arange(len(segment)) + 1 - (np.cumsum(counts) - counts)[segment]) / counts[
            segment
        ]
        return Places(segment, self._scales[0][segment] * np.expm1(share * self._spans[segment]))

    def grid(self, level: int, modes: int, like: Segments | None = None) -> tuple[Clock, Powers]:
        """Return the steps and the power at their ends: as many as those of `like`, if given."""
        segment, delay = self._places((like or self).counts(level))
        dt = np.where(np.diff(segment, prepend=-1), delay, np.diff(delay, prepend=0))
        lengths = self.lengths[segment]
        share = np.divide(delay, lengths, out=np.ones_like(delay), where=lengths > 0)[:, None]
        power = self.power[segment] + share * np.diff(self.power, axis=0)[segment]
        start = None if self.periodic else np.zeros(modes)
        return Steps(dt, start), np.vstack([self.power[:1], power])

    def rates(self, level: int) -> tuple[Float[np.ndarray, " instant"], float]:
        """Return one over the time in which the power has lately changed, and the slowest rate."""
        segment, delay = self._places(self.counts(level))
        ages = np.minimum(self._scales[0][segment] + delay, duration := self.lengths.sum())
        return 1 / np.append(ages[0], ages), 0.0 if self.periodic else 1 / duration

    def _interpolated(
        self, values: OnGrid, counts: Int[np.ndarray, " row-1"], at: Places
    ) -> OnGrid:
        """Interpolate within each segment, by a cubic if it has enough steps."""
        count, span = counts[at.segment], self._spans[at.segment]
        place = count * np.log1p(at.delay / self._scales[0][at.segment]) / np.maximum(span, 1e-300)
        lowest = np.clip(place.astype(int) - 1, 0, np.maximum(count - 3, 0))
        first, place = (np.cumsum(counts) - counts)[at.segment] + lowest, place - lowest
        found = np.zeros((len(place), values.shape[1]))
        for n in range(min(4, count.max() + 1)):
            factors = [np.where(m <= count, (place - m) / (n - m), 1.0) for m in {0, 1, 2, 3} - {n}]
            weight = (n <= count) * np.prod(factors, 0)
            found += weight[:, None] * values[first + np.minimum(n, count)]
        return found

    def read(self, values: OnGrid, level: int, like: Segments | None = None) -> OnGrid:
        """Return values on a grid at the wanted instants."""
        return self._interpolated(values, (like or self).counts(level), self.wanted)

    def halved(self, values: OnGrid, level: int) -> OnGrid:
        """Return values on the next level's grid."""
        finer = self._places(self.counts(level + 1))
        return np.vstack([values[:1], self._interpolated(values, self.counts(level), finer)])


@dataclass(frozen=True, eq=False)
class Phases:
    """Power on an even grid of the phases of some tones. Whoever made the grid refines it."""

    omega: Float[np.ndarray, "*phase"]  # rad/s, the mixing frequencies in FFT order
    power: Powers  # W
    periodic = True
    refinable = False
    exposure = np.inf  # the mean power sets the highest rise

    @property
    def rate(self) -> float:
        """The fastest change that a mesh must follow, 1/s."""
        return float(np.abs(self.omega).max())

    @property
    def lowest(self) -> float:
        """The slowest change that a mesh must follow, besides the steady state, 1/s."""
        return float(np.abs(self.omega[self.omega != 0]).min(initial=self.rate)) / (2 * np.pi)

    def grid(self, level: int, modes: int, like: object = None) -> tuple[Clock, Powers]:
        """Return the one grid."""
        return Tones(self.omega), self.power

    def rates(self, level: int) -> tuple[Float[np.ndarray, " instant"], float]:
        """Return the lowest mixing frequency at every phase, and the slowest rate, which is 0."""
        return np.full(len(self.power), 2 * np.pi * self.lowest), 0.0

    def read(self, values: OnGrid, level: int, like: object = None) -> OnGrid:
        """Return the values, since every phase is wanted."""
        return values


Drive = Segments | Phases


def exposure_in(times: Times, power: Powers) -> float:
    """Return the briefest heating that may set a waveform's highest rise, s.

    That is a port's longest stay above half of its highest power, at the port where this is least.
    """
    stays = [np.inf]
    for watts in power.T[power.any(0)]:
        excess = watts - watts.max() / 2
        above = np.maximum(excess[:-1], 0) + np.maximum(excess[1:], 0)
        share = above / np.maximum(np.abs(excess[:-1]) + np.abs(excess[1:]), 1e-300)
        stay = np.cumsum(excess[:-1] <= 0)  # numbers each segment's stay
        stays.append(np.bincount(stay, share * np.diff(times)).max() or np.inf)
    return float(min(stays))


def waveform(
    times: Times, power: Powers, wanted: Float[np.ndarray, " wanted"], periodic: bool = False
) -> Segments:
    """Return the drive through some rows, in which a repeated time is a jump."""
    segment = (np.searchsorted(times, wanted) - 1).clip(0, len(times) - 2)
    lengths = np.diff(times)
    delay = (wanted - times[segment]).clip(0, lengths[segment])
    return Segments(lengths, power, Places(segment, delay), periodic)


def step(power: Float[np.ndarray, " port"], wanted: Times) -> Segments:
    """Return the drive that switches some power on."""
    return waveform(np.array([0, wanted.max()]), np.array([power, power]), wanted)


def pulse_train(power: Float[np.ndarray, " port"], pulse: Pulse) -> Segments:
    """Return a settled period, wanted at the instants of `pulses.one_period`."""
    heating, cooling = map(np.asarray, instants_of_period(pulse))
    segment = np.repeat([0, 2], [len(heating), len(cooling)])
    lengths = np.array([heating[-1], 0, cooling[-1]])
    wanted = Places(segment, np.append(heating, cooling))
    return Segments(lengths, np.outer([1, 1, 0, 0], power), wanted, periodic=True)
