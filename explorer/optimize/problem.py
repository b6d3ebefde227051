"""One optimisation problem with a fixed number of fingers, from its starts to checked designs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from explorer.errors import InputError, SolveError
from explorer.geometry.layout import build_layout
from explorer.geometry.values import Values
from explorer.geometry.varied import resolve
from explorer.macromodel.model import Macromodel
from explorer.optimize.descent import Descent
from explorer.optimize.merit import (
    Merit,
    Reading,
    first_multipliers,
    weighted_entries,
    with_geometry,
)
from explorer.optimize.quantities import Objective, OnKernel, OnModel, Quantities
from explorer.optimize.rules import SLACK, Rules, excess
from explorer.optimize.snapping import grid_bounds, snap
from explorer.optimize.space import make_space
from explorer.study.goal import Goal
from explorer.study.model import Study
from kernels.numerics.backend import Array, Scalar

INTERRUPTED = "was interrupted: this is the best design so far"
_CORRECTIONS = 8  # landings at most, each on a model that the last check has corrected
_SETTLED_GAIN = 3e-4  # a smaller correction is what two plans for a flat stack differ by
_MARGIN = 1e-8  # inside a thermal limit, for the rounding of the written values

Progress = Callable[[int, float], None]


class Verdict(NamedTuple):
    """A design as the kernel judges it."""

    x: Float[np.ndarray, " variable"]
    objective: float
    excess: dict[str, float]  # of each limit; at most zero where it holds

    @property
    def feasible(self) -> bool:
        """Whether every limit holds."""
        return bool(np.isfinite(self.objective) and max(self.excess.values()) <= SLACK)


class Problem:
    """Everything that a search needs, and the record of it."""

    def __init__(
        self, study: Study, goal: Goal, model: Macromodel | None, custom: Objective | None
    ) -> None:
        self.study, self.goal, self.space = study, goal, make_space(study, goal)
        self.rules = Rules(study, self.space, goal.limits)
        self.starts = self.rules.feasible_starts(goal.starts, goal.seed)
        if goal.grid:
            grid_bounds(self.rules, goal.grid)
        weights = {"custom": 1.0} if custom else goal.weights
        names = {*weights, *(limit.name for limit in goal.limits)}
        for limit in goal.limits:
            if limit.name == "temperature" and limit.value <= study.values["ambient"]:
                raise InputError(
                    f"These limits contradict each other: {limit}; the ambient temperature."
                )
        self._kernel = OnKernel(study, goal, self.space, names, custom)
        backend = OnModel(model, goal, self.space, names) if model else self._kernel
        self.merit = Merit(backend, self.rules, weights)
        self._exact = self._kernel.exact and not (model or self.merit.thermal_limits)
        self.on_model = model is not None
        self.history: list[
            tuple[
                Float[np.ndarray, "start variable"], Float[Array, " start"], Float[Array, " start"]
            ]
        ] = []

        values = Values(study, self.space.values(self.starts[0]))
        layout = build_layout(values)
        sizes = self.merit.sizes(len(layout.ports), layout.fingers // layout.segments)
        if custom:
            sizes["custom"] = len(self._kernel.checked(values.varied)["custom"])
        blank = with_geometry(
            {n: np.zeros(size) for n, size in sizes.items()}, list(weights), values, layout
        )
        self.labels = self.merit.labels(sizes)
        entries = [len(own) for own in weighted_entries(weights, blank)]
        self.state = first_multipliers(entries, len(self.labels), sizes, goal.starts)
        self._thermal = np.isin(self.labels, [str(limit) for limit in self.merit.thermal_limits])
        self.state.shift[:, self._thermal] = _MARGIN

    def solve(
        self, varied: dict[str, Scalar], other: Study | None = None
    ) -> tuple[float, Quantities]:
        """Return the objective and the quantities of plain values, as `zth solve` finds them."""
        study = other or self.study
        values = Values(study, resolve(study, varied))
        found = with_geometry(
            self._kernel.checked(varied, other),
            list(self.merit.weights),
            values,
            build_layout(values),
        )
        return float(sum(own.max() for own in weighted_entries(self.merit.weights, found))), found

    def _read(
        self, x: Float[np.ndarray, " variable"], probe: Bool[np.ndarray, " rule"] | float = 0.0
    ) -> tuple[Reading, Float[np.ndarray, " variable"]]:
        """Evaluate one point with the batch's compiled program."""
        state = self.state._replace(probe=self.state.probe + probe)
        return jax.tree.map(
            lambda leaf: leaf[0], self.merit(np.tile(x, (len(self.starts), 1)), state)
        )

    def judge(self, x: Float[np.ndarray, " variable"]) -> Verdict:
        """Evaluate a design truly, and correct the working model so that it agrees there."""
        geometric = {
            name: float(own.max(initial=-1)) for name, own in self.rules.at(x[None]).items()
        }
        reading = self._read(x)[0] if len(x) else None
        if reading and self._exact and reading.quantities["error"] <= self.study.tolerance:
            return Verdict(x, float(reading.objective), geometric)
        try:
            objective, found = self.solve(self.space.values(x))
        except SolveError:
            return Verdict(x, np.nan, geometric)
        ambient = self.space.values(x).get("ambient", self.study.values["ambient"])
        working = reading.quantities if reading else {}
        for name in working.keys() & self.state.gains.keys():
            true, own = found[name] - ambient * (name == "temperature"), working[name]
            usable = np.abs(own) > 1e-4 * np.abs(own).max()
            self.state.gains[name][:] = np.where(usable, true / np.where(usable, own, 1), 1)
        thermal = {
            str(limit): float(excess(limit, found[limit.name]).max())
            for limit in self.merit.thermal_limits
        }
        return Verdict(x, objective, geometric | thermal)

    def _snapped(self, x: Float[np.ndarray, " variable"]) -> Float[np.ndarray, " variable"]:
        def thermal(
            x: Float[np.ndarray, " variable"],
        ) -> tuple[float, Float[np.ndarray, " variable"]]:
            if not self._thermal.any():
                return -1.0, 0 * x
            self.judge(x)
            worst = np.where(self._thermal, self._read(x)[0].excess, -np.inf)
            return worst.max(), self._read(x, np.arange(len(worst)) == worst.argmax())[1]

        return snap(self.rules, x, self.goal.grid, thermal) if self.goal.grid else x

    def descend(self, progress: Progress | None) -> tuple[Descent, str]:
        """Run the batch from its starts. Ctrl-C ends it early."""

        def watch(x: Float[np.ndarray, "start variable"], reading: Reading) -> None:
            self.history.append((x, reading.objective, reading.excess.max(1)))
            if progress:
                near = reading.objective[reading.excess.max(1) < 1e-2]
                progress(
                    len(self.history),
                    float(np.fmin.reduce(near if near.size else reading.objective)),
                )

        descent = Descent(self.merit, self.starts, self.state, watch)
        try:
            if self.on_model:
                self.judge(self.starts[0])
            reading, _ = self.merit(self.starts, self.state)
            if np.isnan(reading.objective).all():
                self.solve(self.space.values(self.starts[0]))  # says why there is no answer
            size = max(np.fmax.reduce(np.abs(own).ravel()) for own in reading.entries)
            self.state.scale[:] = size if size > 0 else 1.0
            watch(self.starts, reading)
            return descent, descent.run()
        except KeyboardInterrupt:
            return descent, INTERRUPTED

    def finish(self, descent: Descent, members: Int[np.ndarray, " member"], again: bool) -> Verdict:
        """Land the best of some starts on the limits, as the kernel itself sees them."""
        for attempt in range(_CORRECTIONS):
            reading = descent.land()
            rank = np.where(reading.excess.max(1) <= SLACK, reading.objective, np.inf)
            keys = np.nan_to_num([reading.excess.max(1), rank], nan=np.inf)
            best = members[np.lexsort(keys[:, members])[0]]
            before = {name: own.copy() for name, own in self.state.gains.items()}
            verdict = self.judge(descent.x[best])
            # A rough mesh misplaces a thermal limit as a macromodel does, until it is corrected.
            shift = max((np.abs(self.state.gains[n] - before[n]).max() for n in before), default=0)
            misplaced = self._thermal.any() and shift > _SETTLED_GAIN
            if (self.on_model or misplaced) and again and attempt < 2:
                descent.run()
            elif verdict.feasible or not np.isfinite(rank[best]):
                break
        return verdict

    def search(self, progress: Progress | None) -> tuple[list[Verdict], str]:
        """Return the optimum, and the first start if it can be drawn, and why it stopped."""
        if not len(self.space.low):
            return [self.judge(self.starts[0])], "compared every number of fingers"
        descent, reason = self.descend(progress)
        try:
            return self._candidates(descent, again=reason != INTERRUPTED), reason
        except KeyboardInterrupt:  # the last checks are short, and only a second Ctrl-C skips them
            return self._candidates(descent, again=False), INTERRUPTED

    def _candidates(self, descent: Descent, again: bool) -> list[Verdict]:
        best = self.finish(descent, np.arange(len(self.starts)), again)
        if self.goal.grid and best.feasible:
            best = self.judge(self._snapped(best.x))
        start = self.starts[0]
        drawable = not self.goal.grid or np.allclose(
            (start / self.goal.grid + 0.5)[self.space.lengths()] % 1, 0.5, 0, 1e-7
        )
        return [best, *([self.judge(start)] if drawable else [])]

    def binding(self, verdict: Verdict) -> list[str]:
        """Describe the limits and bounds that a design rests on."""
        near = 1e-4
        if self.goal.grid and self.space.lengths().any():
            near = self.goal.grid / np.abs(verdict.x[self.space.lengths()]).sum().clip(
                min=10 * self.goal.grid
            )
        stated = {str(limit) for limit in self.goal.limits}
        moved = self.rules.at(np.stack([self.space.low, self.space.high]))
        fixed = {name for name, own in moved.items() if (own[0] == own[1]).all()} - stated
        tight = [name for name, own in verdict.excess.items() if own > -near and name not in fixed]
        return tight + self.space.at_bounds(verdict.x)
