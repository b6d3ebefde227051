"""The points that an interpolant must serve, and how to cut them in two."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Shaped

_FINE = 257  # places along an axis from which the nodes of scattered points are chosen
_MOST_CORNERS = 16  # all of those of four axes
_LINE = 512  # of an axis's own values in a survey, which then finds a border exactly

Points = Float[np.ndarray, "_point axis"]
Line = Float[np.ndarray, " _value"]


def to_unit(
    low: float, high: float, values: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """Map a range to [-1, 1]: by its logarithm if it is positive, since results follow ratios."""
    if high == low:
        return np.zeros(values.shape)
    if low > 0:
        return 2 * np.log(values / low) / math.log(high / low) - 1
    return 2 * (values - low) / (high - low) - 1


def continuum(low: float, high: float) -> Line:
    """Return places across a range, crowded towards its ends like Chebyshev's nodes."""
    share = (1 - np.cos(np.linspace(0, np.pi, _FINE)[1:-1])) / 2
    inner = low * (high / low) ** share if low > 0 else low + (high - low) * share
    return np.unique(np.concatenate([[low], inner.clip(low, high), [high]]))


def thinned(values: Line, most: int) -> Line:
    """Keep evenly spaced ones of some values, with the first and the last."""
    return values[np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]


@dataclass(frozen=True, eq=False)
class Region:
    """Each axis's rising values on a grid; or, if scattered, its value at every point."""

    values: tuple[Line, ...]
    scattered: bool = False

    @property
    def count(self) -> int:
        """The number of points."""
        return math.prod(map(len, self.values[: 1 if self.scattered else None]))

    @property
    def box(self) -> Float[np.ndarray, "2 axis"]:
        """The least and the greatest value on each axis."""
        return np.array([(own.min(), own.max()) for own in self.values]).T

    def candidates(self, few: int) -> list[Line]:
        """Return where nodes may lie. On a grid, and for `few` distinct values, they are points."""
        lines = (np.unique(own) for own in self.values)
        return [
            continuum(own[0], own[-1]) if self.scattered and len(own) > few else own
            for own in lines
        ]

    def corners(self) -> Points:
        """Return the box's corners, or the lowest, the highest and a seeded choice of others."""
        box, axes = self.box, len(self.values)
        if 2**axes <= _MOST_CORNERS:
            ends = np.array(list(itertools.product((0, 1), repeat=axes)))
        else:
            ends = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, axes))
            ends[0], ends[1] = 0, 1
        return np.unique(box[ends, np.arange(axes)], axis=0)

    def sample(self, count: int) -> Points:
        """Return a seeded choice of the points, some of them perhaps twice."""
        rng = np.random.default_rng(0)
        if self.scattered:
            picks = rng.permutation(self.count)[:count]
            return np.column_stack([own[picks] for own in self.values])
        return np.column_stack([own[rng.integers(len(own), size=count)] for own in self.values])

    def survey(self, count: int) -> Points:
        """Return points that show where something changes: corners, lines and a sample."""
        found = [self.corners(), self.sample(count)]
        for n, own in enumerate(() if self.scattered else self.values):
            found.append(np.tile(found[1][0], (len(line := thinned(own, _LINE)), 1)))
            found[-1][:, n] = line
        return np.concatenate(found)

    def cut(self, axis: int, at: float | None = None) -> list[Region]:
        """Part the points up to a value from the others. By default, that is the middle one."""
        line = np.unique(self.values[axis])
        if at is None or not line[0] <= at < line[-1]:
            at = line[(len(line) - 1) // 2]
        return [
            replace(
                self,
                values=tuple(
                    own[side] if self.scattered or n == axis else own
                    for n, own in enumerate(self.values)
                ),
            )
            for side in (self.values[axis] <= at, self.values[axis] > at)
        ]


def border(points: Points, labels: Shaped[np.ndarray, " point"]) -> tuple[int, float]:
    """Return the axis and the value that best part differently labelled points, by Gini's index."""
    kinds = np.unique(labels, return_inverse=True)[1]
    members = kinds[:, None] == np.argsort(-np.bincount(kinds))[None, :16]
    options = []
    for axis, values in enumerate(points.T):
        order = np.argsort(values, kind="stable")
        line, left = values[order], np.cumsum(members[order], 0, dtype=float)
        for n in [np.flatnonzero(np.diff(line))] * bool(np.ptp(line)):
            purity = (left[n] ** 2).sum(1) / (n + 1)
            purity += ((left[-1] - left[n]) ** 2).sum(1) / (len(line) - n - 1)
            best = n[purity.argmax()]
            options.append((purity.max(), axis, (line[best] + line[best + 1]) / 2))
    return max(options)[1:]
