"""Descend from several starts by sequential quadratic programming, and land on the limits.

Every evaluation gives the slope of each port's temperature, so a step can balance all the hottest
ports at once. It stays within a box that grows and shrinks with how well the last one was foreseen.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from explorer.optimize import subproblem
from explorer.optimize.merit import Point, Reading
from explorer.optimize.rules import SLACK, feasibility_step
from explorer.optimize.space import Space
from explorer.optimize.subproblem import Linear, Step

CONVERGED = "converged: no step within the limits would lower the objective"
_EXHAUSTED = "stopped at the limit on iterations, before converging"
_STEPS = 400  # of each start
_REACH = 0.2  # of each variable's range, for the first step
_FORGIVING = 3  # a step must beat the worst of so many points, since curved limits spoil good ones
_DAMPING = 0.2  # Powell's: the least share of its expected curvature that a step is credited with
_TWINS = 5e-3  # of each range: a start that comes so near a better one would end in the same place
_MET = 1e-7  # a breach that landing mends


def _is_finite(reading: Reading) -> bool:
    return bool(np.isfinite(reading.objective) and np.isfinite(reading.excess).all())


class Start:
    """One start's point as it improves, so that an interruption loses nothing."""

    def __init__(
        self,
        read: Callable[[Point], Reading],
        space: Space,
        maximum: Int[np.ndarray, " entry"],
        x: Point,
    ) -> None:
        self._read, self._space, self._maximum, self.x = read, space, maximum, x
        self._range = np.maximum(space.high - space.low, 1e-300)
        self._pairs, self._scale = np.zeros((2, subproblem.MEMORY, len(x))), 10.0
        self._reach, self._penalty, self.size = _REACH, 0.0, 1.0
        self.reading: Reading | None = None

    def begin(self) -> Reading:
        """Evaluate the point anew, as is needed whenever the working model has changed."""
        self.reading = self._read(self.x)
        self.done, self._calm, self._recent = not self.sound, 0, [self.reading]
        self._reach = max(self._reach, _REACH / 8)
        return self.reading

    @property
    def sound(self) -> bool:
        """Whether its point has a result."""
        return self.reading is not None and _is_finite(self.reading)

    def distance(self, other: Start) -> float:
        """Return how far apart two points are, as a share of a variable's range."""
        return float((np.abs(self.x - other.x) / self._range).max())

    def _linear(self, reading: Reading) -> Linear:
        entries, slopes = (own / self.size for own in (reading.entries, reading.entry_slopes))
        parts = entries, slopes, self._maximum, reading.excess[reading.near], reading.rule_slopes
        return Linear._make(map(np.nan_to_num, parts))

    def _merit(self, reading: Reading) -> float:
        return float(reading.objective / self.size + self._penalty * reading.excess.max(initial=0))

    def _learn(
        self, step: Step, metric: Float[np.ndarray, "n n"], old: Reading, new: Reading
    ) -> None:
        """Remember how the Lagrangian's gradient changed, damped to keep H positive."""
        _, was, now = np.intersect1d(old.near, new.near, return_indices=True)
        change = step.shares @ (new.entry_slopes - old.entry_slopes) / self.size
        change = change + step.prices[was] @ (new.rule_slopes[now] - old.rule_slopes[was])
        expected = np.linalg.lstsq(metric, step.move)[0]
        found, foreseen = step.move @ change, step.move @ expected
        if not (np.isfinite(found) and foreseen > 0):
            return
        if found < _DAMPING * foreseen:
            change = expected + (1 - _DAMPING) * foreseen / (foreseen - found) * (change - expected)
        self._pairs = np.concatenate([self._pairs[:, 1:], [[step.move], [change]]], 1)
        self._scale = float(np.clip((step.move @ step.move) / (step.move @ change), 1e-4, 1e4))

    def advance(self, accuracy: float) -> None:
        """Try one step, or find that none would gain `accuracy`, a share of the objective."""
        assert self.reading is not None
        here, space, linear = self.reading, self._space, self._linear(self.reading)
        metric = np.asarray(subproblem.inverse_hessian(*self._pairs, self._scale))
        room = ((end - self.x) / self._range for end in (space.low, space.high))
        step = subproblem.best_step(
            linear, metric, *(own.clip(-self._reach, self._reach) for own in room)
        )
        self._penalty = max(2 * step.prices.sum(), self._penalty / 2)
        gain = (
            self._merit(here)
            - linear.maxima(step.move).sum()
            - self._penalty * linear.breach(step.move)
        )
        small = gain < accuracy * max(abs(float(here.objective)) / self.size, 1e-2)
        stuck = linear.breach(step.move) > 0.9 * linear.breach(0 * step.move)
        self._calm = (self._calm + 1) * bool(small and (here.excess.max() < _MET or stuck))
        if self._calm >= 2 or not (length := np.abs(step.move).max()) > 1e-10:
            self.done = True
            return
        x = np.clip(self.x + step.move * self._range, space.low, space.high)
        tried = self._read(x)
        if not _is_finite(tried):
            self._reach = length / 4
            return
        self._learn(step, metric, here, tried)
        if self._merit(tried) > max(map(self._merit, self._recent)) - 1e-3 * gain:
            self._reach = length / 3
            return
        if (gained := self._merit(here) - self._merit(tried)) < 0:
            self._reach = length / 2
        elif gained > gain / 2:
            self._reach = min(max(self._reach, 2.5 * length), 1.0)
        self.x, self.reading, self._recent = x, tried, [*self._recent, tried][-_FORGIVING:]

    def land(self) -> Reading:
        """Move the point the last hair's breadth onto its bounds and inside its limits."""
        x, low, high = self.x, self._space.low, self._space.high
        for end in (low, high):
            x = np.where(np.abs(x - end) < 1e-5 * self._range, end, x)
        for _ in range(40):
            self.x, self.reading = x, (reading := self._read(x))
            if not reading.excess.max() > SLACK / 10:
                break
            # Rules that are nearly broken are held where they are while the others are mended.
            excess, slopes = self._linear(reading)[3:]
            tight = excess > -1e-9
            move = feasibility_step(slopes[tight], np.maximum(excess[tight], 0), x, low, high)
            if ((x := np.clip(x + move, low, high)) == self.x).all():
                break
        return reading


def descend(
    starts: Sequence[Start], rivals: bool, accuracy: float, watch: Callable[[], None]
) -> str:
    """Improve all points in turn until they settle, and say why that stopped.

    `rivals` have the same limits, so only one of them need reach each optimum.
    """
    for _ in range(_STEPS):
        if not (moving := [own for own in starts if not own.done]):
            return CONVERGED
        for own in moving:
            own.advance(accuracy)
        for n, own in enumerate(starts if rivals else ()):
            own.done |= any(own.distance(other) < _TWINS for other in starts[:n] if other.sound)
        watch()
    return _EXHAUSTED
