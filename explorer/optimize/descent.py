"""Descend the merit from a batch of starts with optax's L-BFGS, and land exactly on the limits."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float

from explorer.optimize.merit import Merit, Multipliers, Reading, updated
from explorer.optimize.rules import SLACK, feasibility_step
from explorer.solve.programs import quick_jit
from kernels.numerics.backend import Array, Flag

T = TypeVar("T")

CONVERGED = "converged: the objective and the multipliers have settled"
_EXHAUSTED = "stopped at the limit on iterations, before converging"
_ROUNDS = 14  # updates of the multipliers; the smoothing is at its sharpest after five
_STEPS = 150  # evaluations in one round
_ACCURACY = 2e-5  # of the objective
_LBFGS = optax.scale_by_lbfgs(memory_size=30)  # a long memory is cheap beside one thermal solve


def _choose(mask: Bool[np.ndarray, " start"], new: T, old: T) -> T:
    return jax.tree.map(
        lambda a, b: np.where(mask.reshape(-1, *(1,) * (np.ndim(a) - 1)), a, b), new, old
    )


@quick_jit
@jax.vmap
def _direction(
    memory: optax.OptState,
    forget: Flag,
    angle: Float[Array, " variable"],
    gradient: Float[Array, " variable"],
) -> tuple[Float[Array, " variable"], optax.OptState]:
    memory = jax.tree.map(lambda a: jnp.where(forget, jnp.zeros_like(a), a), memory)
    step, memory = _LBFGS.update(gradient, memory, angle)
    return -step, memory


class Descent:
    """Holds a batch of points as they improve, so that an interruption loses nothing.

    Each variable is the sine of an angle, which keeps it within its bounds and lets it reach them.
    """

    def __init__(
        self,
        merit: Merit,
        x: Float[np.ndarray, "start variable"],
        state: Multipliers,
        watch: Callable[[Float[np.ndarray, "start variable"], Reading], None],
    ) -> None:
        self.merit, self.x, self.state, self._watch = merit, x, state, watch
        space = merit.rules.space
        self._low, self._high, self._range = space.low, space.high, space.high - space.low

    def _at(
        self, angle: Float[np.ndarray, "start variable"]
    ) -> tuple[Float[np.ndarray, "start variable"], Reading, Float[np.ndarray, "start variable"]]:
        x = np.clip(self._low + self._range * (1 + np.sin(angle)) / 2, self._low, self._high)
        reading, gradient = self.merit(x, self.state)
        return x, reading, gradient * self._range * np.cos(angle) / 2

    def _round(self, tolerance: float) -> tuple[Reading, Bool[np.ndarray, " start"]]:
        """Minimise with the multipliers fixed. Each start has its own weak Wolfe line search."""
        share = (self.x - self._low) / np.maximum(self._range, 1e-300)
        angle = np.arcsin(
            np.clip(2 * share - 1, -1 + 1e-5, 1 - 1e-5)
        )  # off the bounds, to leave them
        self.x, reading, gradient = self._at(angle)
        count = len(angle)
        shapes = jax.eval_shape(jax.vmap(_LBFGS.init), angle)
        memory = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        moved, done, calm = np.ones(count, bool), ~np.isfinite(reading.merit), np.zeros(count, int)
        direction, search = np.zeros_like(angle), np.zeros((count, 3))  # low, trial, high
        for _ in range(_STEPS):
            gradient = np.nan_to_num(gradient)
            new = jax.device_get(_direction(memory, np.zeros(count, bool), angle, gradient))
            if (uphill := moved & ~((new[0] * gradient).sum(1) < 0)).any():
                new = jax.device_get(_direction(memory, uphill, angle, gradient))
            direction, memory = _choose(moved, new, (direction, memory))
            first = 0.5 / np.maximum(np.abs(direction).max(1), 0.5)
            search = _choose(moved, np.stack([0 * first, first, np.inf + first], 1), search)
            (low, step, high), slope = search.T, (direction * gradient).sum(1)
            calm = np.where(moved, (calm + 1) * (-slope < tolerance), calm)
            done = done | (calm >= 3) | (-slope * step < 1e-15) | (high - low < 1e-9)
            if done.all():
                break
            trial = angle + step[:, None] * direction
            x, tried, turned = self._at(trial)
            lower = (tried.merit <= reading.merit + 1e-4 * step * slope) & np.isfinite(turned).all(
                1
            )
            flatter = ((turned * direction).sum(1) >= 0.9 * slope) | (
                step * np.abs(direction).max(1) > 0.4
            )
            moved = lower & flatter & ~done
            low, high = np.where(lower, step, low), np.where(lower, high, step)
            shorter = np.where(low > 0, (low + high) / 2, high / 5)
            search = np.stack([low, np.where(high < np.inf, shorter, 4 * step), high], 1)
            now = angle, self.x, reading, gradient
            angle, self.x, reading, gradient = _choose(moved, (trial, x, tried, turned), now)
            self._watch(self.x, reading)
        return reading, done

    def run(self) -> str:
        """Improve the points until they settle, and say why it stopped."""
        last: Float[Array, " start"] | float = np.inf
        for number in range(_ROUNDS):
            reading, done = self._round(max(1e-5 / 10**number, 1e-9))
            scaled = reading.objective / self.state.scale
            accuracy = _ACCURACY * np.maximum(np.abs(scaled), 1e-2)
            error = np.maximum(np.abs(scaled - last), np.abs(reading.merit - scaled))
            feasible = reading.excess.max(1) < 1e-5
            settled = done & (error < accuracy) & feasible
            self.state, last = updated(self.state, reading), scaled
            # A start that trails a settled one, with the same limits, need not be waited for.
            rivals = (self.state.shift[:, None] == self.state.shift[None]).all(-1) & settled[None]
            beaten = (
                rivals & (scaled[:, None] - 10 * error[:, None] > scaled[None] - accuracy[:, None])
            ).any(1)
            if (settled | beaten | ~np.isfinite(scaled)).all():
                return CONVERGED
        return _EXHAUSTED

    def land(self) -> Reading:
        """Move each point the last hair's breadth onto its bounds and inside its limits."""
        x, rules = self.x, self.merit.rules
        for end in (self._low, self._high):
            x = np.where(np.abs(x - end) < 1e-5 * self._range, end, x)
        for _ in range(40):
            reading, _ = self.merit(x, self.state)
            broken = reading.excess > SLACK / 10
            if not broken.any():
                break
            # Rules that are nearly broken are held where they are while the others are mended.
            tight = reading.excess > -1e-9
            ranks = np.cumsum(tight, 1) * tight
            slopes = [
                self.merit(x, self.state._replace(probe=(ranks == n + 1) * 1.0))[1] * self._range
                for n in range(ranks.max())
            ]
            moved = x.copy()
            for n in np.flatnonzero(broken.any(1)):
                own, mend = (
                    np.array(slopes)[: tight[n].sum(), n],
                    np.maximum(reading.excess[n, tight[n]], 0),
                )
                moved[n] += feasibility_step(np.nan_to_num(own), mend, x[n], self._low, self._high)
            if (moved == x).all():
                break
            x = np.clip(moved, rules.space.low, rules.space.high)
        else:
            reading, _ = self.merit(x, self.state)
        self.x = x
        return reading
