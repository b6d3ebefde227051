"""Refine a self-heating device's run: its grid, and what k(T) adds at each instant.

The loop runs on the linear response, with a defect for each port and instant. The nonlinear
equation is then solved for the power that this gave, which gives the next defects. Once the two
agree, the run is a solution of the nonlinear equation with its device.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from explorer.electrothermal.device import OUT_OF_RANGE
from explorer.electrothermal.thermal import Thermal
from explorer.errors import SolveError
from explorer.solve.drives import Drive
from explorer.solve.protocol import Heated
from explorer.study import limits
from kernels.dynamics.chain import defect_against
from kernels.dynamics.correction import Pair
from kernels.electrothermal.feedback import Trajectory

ACCURACY = 1e-3  # between one time grid and the next, twice as fine, of the highest rise
_AGREEMENT = 0.2  # of `rise_tolerance`, between the loop and the nonlinear equation
_MOST_ROUNDS = 12
_AMPLIFIED = 1.0, 20.0  # the least and the most that the loop is taken to make of an error

Labels = Float[np.ndarray, " instant"]  # rising: times, or one number for each set of phases
Rises = Float[np.ndarray, "instant port"]
Defects = Callable[[Labels], Rises]  # 1/K


class Attempt(NamedTuple):
    """One run of the loop."""

    labels: Labels
    track: Trajectory
    drive: Callable[[Rises], Drive]  # turns a power at its instants into a drive


def _defects(known: Float[np.ndarray, " known"], pair: Pair, labels: Labels) -> Rises:
    true, linear = (
        np.transpose([np.interp(labels, known, own) for own in part.T]) for part in pair
    )
    return np.asarray(defect_against(linear, true))


def _change(before: Attempt, after: Attempt) -> float:
    """Return the largest change at the instants that two runs share, over the highest rise."""
    nearest = np.searchsorted(after.labels, before.labels).clip(max=len(after.labels) - 1)
    shared = np.isclose(after.labels[nearest], before.labels, rtol=1e-12, atol=0)
    # Mirror twins may swap roles once symmetry breaks, so the ports are compared sorted.
    change = np.abs(np.sort(after.track.rise[nearest]) - np.sort(before.track.rise))[shared].max()
    return float(change / (after.track.rise.max() + 1e-6))


class _Agreed(NamedTuple):
    """A run, and the nonlinear response to its power."""

    run: Attempt
    defects: Defects
    heated: Heated  # its error includes what the two still differ by
    amplified: float  # by how much the rises last moved, over the change of the defects


def _agreed(
    thermal: Thermal,
    attempt: Callable[[Defects], Attempt],
    run: Attempt,
    defects: Defects,
    amplified: float,
) -> _Agreed | None:
    """Repeat a run until it agrees with the nonlinear equation. None: its grid is too coarse."""
    for count in range(_MOST_ROUNDS):
        rise, linear = np.asarray(run.track.rise), np.asarray(run.track.linear)
        if not linear.max() < np.inf:
            return None
        heated = thermal.heated(run.drive(np.maximum(run.track.output.power, 0.0)), linear)
        miss = float(np.abs(heated.rise - rise).max() / (rise.max() + 1e-6))
        if miss <= _AGREEMENT * thermal.study.rise_tolerance or count + 1 == _MOST_ROUNDS:
            break
        defects = partial(_defects, run.labels, Pair(heated.rise, linear))
        before, run = run, attempt(defects)
        if not run.track.resolved:
            return None
        amplified = float(np.clip(_change(before, run) / miss, *_AMPLIFIED))
    return _Agreed(run, defects, heated._replace(error=heated.error + miss), amplified)


def _checked(thermal: Thermal, found: _Agreed, change: float) -> dict[str, Any]:
    """Return `rise_error` and `notes`. Raises if the run left a law's range, or the device's."""
    verdict, track = thermal.verdict(found.heated), found.run.track
    if not track.rise.max() < limits.HOTTEST:
        raise SolveError("The device runs away. Lower the bias, or add ballast.")
    if not np.all(track.output.valid):
        raise SolveError(f"In this run {OUT_OF_RANGE}. Lower the bias.")
    return verdict | {"rise_error": found.amplified * verdict["rise_error"] + change}


def refined(
    thermal: Thermal, attempt: Callable[[int, Defects], Attempt], levels: int
) -> tuple[Attempt, dict[str, Any]]:
    """Double a grid until two successive runs agree. Return the last, and its verdict."""
    defects: Defects = lambda labels: np.zeros((len(labels), len(thermal.ports)))  # noqa: E731
    last, amplified = None, _AMPLIFIED[0]
    for level in range(levels):
        if not (run := attempt(level, defects)).track.resolved:
            last = None
            continue
        change = _change(last, run) if last else np.inf
        if last and change > ACCURACY:
            last = run
            continue
        # The defects are found on the first grid, where that is cheap, and checked on the last.
        if found := _agreed(thermal, partial(attempt, level), run, defects, amplified):
            if last:
                return found.run, _checked(thermal, found, change)
            defects, amplified = found.defects, found.amplified
        last = found.run if found else None
    raise SolveError(
        "The time steps did not converge, as happens when the device runs away. "
        "Lower the bias, add ballast, or shorten the run."
    )
