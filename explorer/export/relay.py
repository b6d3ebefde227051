"""Compress mutual terms on shared poles into signals that run along the ports.

Order the ports along the row. Whatever the ports before a cut do to those after it passes through
a few signals, for all poles together, since the field beyond the cut is smooth. So the lower
triangles of all residues are one recurrence,

    signals after port k  =  carry_k @ signals before it  +  feed_k @ (port k's power, by pole)
    rise of port k        =  tap_k @ signals before it

and the upper triangles are its transpose. The size for each port does not depend on their number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import qr


class Stage(NamedTuple):
    """One port's step of the recurrence, from the signals before it to those after it."""

    tap: Float[np.ndarray, " before"]
    carry: Float[np.ndarray, "after before"]
    feed: Float[np.ndarray, "after pole"]  # K/W


def _orthogonal(residues: Float[np.ndarray, "function port port"], floor: float) -> list[Stage]:
    """Keep the signals whose effect on the later ports is above a floor."""
    effect, stages = np.zeros((residues.shape[1], 0)), []  # of the signals, on the ports to come
    sizes = np.zeros(0)
    for k in range(len(effect)):
        tap, rest, new = effect[0], effect[1:], residues[:, k + 1 :, k].T
        effect, sizes, _ = np.linalg.svd(np.hstack([rest * sizes, new]), full_matrices=False)
        effect, sizes = effect[:, sizes > floor], sizes[sizes > floor]
        stages.append(Stage(tap, effect.T @ rest, effect.T @ new))
    return stages


def _by_skeleton(stages: list[Stage]) -> list[Stage]:
    """Make each signal the rise at one later port, so that most are handed on unchanged."""
    found, change = [], np.zeros((0, 0))
    for tap, carry, feed in reversed(stages):
        rows, feed = np.vstack([tap, change @ carry]), change @ feed
        change, step = rows[:0], np.zeros((len(rows), 0))
        if rows.any():
            upper, pivots = qr(rows.T, mode="r", pivoting=True)
            kept = pivots[: (np.abs(upper.diagonal()) > 1e-9 * abs(upper[0, 0])).sum()]
            change = rows[kept]
            step = np.linalg.lstsq(change.T, rows.T, rcond=None)[0].T
            step[kept] = np.eye(len(kept))
        found.append(Stage(step[0], step[1:], feed))
    return found[::-1]


def compress(
    couplings: Float[np.ndarray, "function port port"],
    to_poles: Float[np.ndarray, "function pole"],
    floor: float,
    least: float,
) -> list[Stage]:
    """Find the recurrence for the couplings of orthonormal functions of s.

    `to_poles` is lower triangular: each function adds the next faster pole.
    Signals below `floor` are dropped, and so are the last functions of a feed below `least`.
    """
    stages = []
    for tap, carry, feed in _by_skeleton(_orthogonal(couplings, floor)):
        tails = np.cumsum(feed[:, ::-1] ** 2, 1)[:, ::-1]
        stages.append(Stage(tap, carry, np.where(tails > least**2, feed, 0) @ to_poles))
    return stages


def size(stages: list[Stage]) -> int:
    """Count the signals and the gains."""
    return sum(len(stage.tap) + sum(map(np.count_nonzero, stage)) for stage in stages)


def realised(stages: list[Stage]) -> Float[np.ndarray, "pole port port"]:
    """Return the residues of a recurrence. Their diagonals are zero."""
    count, poles = len(stages), stages[0].feed.shape[1]
    lower, signals = np.zeros((count, count, poles)), np.zeros((0, count * poles))
    for k, (tap, carry, feed) in enumerate(stages):
        lower[k], signals = (tap @ signals).reshape(count, poles), carry @ signals
        signals[:, k * poles : (k + 1) * poles] = feed
    return (lower + lower.swapaxes(0, 1)).transpose(2, 0, 1)
