"""Cover a region with verified polynomials, and leave out what has none.

A polynomial grows wherever its last terms still matter. It is then compared with solves that it
was not fitted to: the region's corners, and a seeded sample. A region that fails is cut in two,
until its parts are too small to be worth a fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from explorer.interpolation.polynomial import Polynomial, leja_points
from explorer.interpolation.region import Points, Region, border, to_unit

NO_RESULT = 0  # the label of a point that cannot be solved
_MOST_NODES = 13  # along an axis; past that, two halves are cheaper
_RISKED = 1 / 3  # of what direct solves would cost, in case no polynomial is found
_PATIENCE = 4  # times its usual solves, which a fit may always take if that is cheaper than direct
_MOST_NUMBERS = 2**25  # in one polynomial's coefficients
# On the worst check, since the worst point was probably not among them. The survey
# (`make validate ONLY=survey`) holds it against independent solvers.
_SAFETY = 2.5
_TIGHTER = 0.25  # by which the terms' threshold falls after a failed check
_NEAR_A_FACE = 0.95  # of the way from the middle
_SURVEY = 1024  # sampled points that are labelled before anything is solved

Vector = Float[np.ndarray, " entry"]
Term = tuple[int, ...]


class Demand(NamedTuple):
    """What an interpolant must achieve, and what it may cost."""

    tolerance: float  # of the estimated error, in any entry
    threshold: float  # terms that are larger get successors
    checks: int = 2  # sampled ones, for each axis and one more
    price: float = 1.0  # of one node, in points that are solved directly

    def solves(self, axes: int) -> int:
        """Count the solves that a fit usually takes: a cubic's terms, corners and checks."""
        return math.comb(axes + 3, 3) + min(2**axes, 16) - 2 + self.checks * (axes + 1)

    def pays(self, count: float, axes: int) -> bool:
        """Tell whether to try interpolating so many points."""
        return axes > 0 and count >= 1.5 * self.price * self.solves(axes)


class Piece(NamedTuple):
    """A polynomial for the points in its box that have one label."""

    polynomial: Polynomial
    label: int
    error: float  # estimated, in any entry
    count: int  # type: ignore[assignment]  # the points of its region

    def holds(self, points: Points) -> Bool[np.ndarray, " point"]:
        """Tell which points lie in its box."""
        low, high = self.polynomial.box
        return ((points >= low) & (points <= high)).all(1)


@dataclass
class _UnfitError(Exception):
    """A region has no polynomial. It may do better if it is cut along an axis, or at a value."""

    axis: int | None = None
    at: float | None = None


def _successors(terms: Sequence[Term], known: set[Term], sizes: Sequence[int]) -> list[Term]:
    """Return the next terms along each axis, after any lower ones that they need."""
    new: set[Term] = set()

    def add(term: Term) -> None:
        if term not in known and term not in new:
            new.add(term)
            for lower in _neighbours(term, -1, sizes):
                add(lower)

    for term in terms:
        for higher in _neighbours(term, 1, sizes):
            add(higher)
    return sorted(new, key=lambda term: (sum(term), term))


def _neighbours(term: Term, step: int, sizes: Sequence[int]) -> Iterator[Term]:
    for axis, size in enumerate(sizes):
        if 0 <= term[axis] + step < size:
            yield (*term[:axis], term[axis] + step, *term[axis + 1 :])


@dataclass
class Cartographer:
    """Finds the pieces of regions, and solves no point twice.

    `label` is cheap, and differs between points that must not be interpolated across. `solve`
    gives None for a point that has no smooth result.
    """

    label: Callable[[Points], Int[np.ndarray, " point"]]
    solve: Callable[[Points], Sequence[Vector | None]]
    demand: Demand
    solved: dict[tuple[float, ...], Vector | None] = field(default_factory=dict)
    _limit: float = math.inf

    def _label_of(self, points: Points) -> int:
        labels = self.label(points)
        if (labels != labels[0]).any():
            raise _UnfitError(*border(points, labels))
        if labels[0] == NO_RESULT:
            raise _UnfitError
        return int(labels[0])

    def _values(self, points: Points, beside: Points) -> Float[np.ndarray, "point entry"]:
        """Solve some points, which must be like those `beside` them that are solved already."""
        both = np.concatenate([points, beside])
        keys = list(map(tuple, both.tolist()))
        if new := [key for key in dict.fromkeys(keys) if key not in self.solved]:
            self._label_of(both)
            if len(self.solved) + len(new) > self._limit:
                raise _UnfitError
            self.solved |= zip(new, self.solve(np.array(new)), strict=True)
        good = np.array([self.solved[key] is not None for key in keys])
        if not good.all():
            raise _UnfitError(border(both, good)[0] if good.any() else None)
        return np.array([self.solved[key] for key in keys[: len(points)]])

    def _checks(self, region: Region, fitted: Polynomial) -> Points:
        """Choose points that are no nodes: the corners, some near each face, and a sample."""
        varying = [n for n, own in enumerate(fitted.nodes) if len(own) > 1]
        wanted = self.demand.checks * (1 + len(varying))
        taken = {tuple(fitted.node_of(term)) for term in fitted.terms}
        corners = [key for key in map(tuple, region.corners()) if key not in taken]
        taken.update(corners)
        sample = dict.fromkeys(map(tuple, region.sample(64 * wanted)))
        free = np.reshape([key for key in sample if key not in taken], (-1, len(fitted.nodes)))
        # What is not smooth usually lies just outside a face, and shows between that and a node.
        low, high = fitted.box
        units = [to_unit(low[n], high[n], free[:, n]) for n in varying if len(free)]
        near = [
            np.abs(own - side).argmin() for own in units for side in (-_NEAR_A_FACE, _NEAR_A_FACE)
        ]
        picks = list(dict.fromkeys([*near, *range(len(free))]))[:wanted]
        return np.vstack([np.reshape(corners, (-1, len(fitted.nodes))), free[picks]])

    def _fit(self, region: Region) -> Piece:
        label, corners = self._label_of(region.survey(_SURVEY)), region.corners()
        entries = self._values(corners, corners[:0]).shape[1]
        lines, origin = region.candidates(_MOST_NODES), (0,) * len(region.values)
        nodes = tuple(leja_points(own, _MOST_NODES) for own in lines)
        sizes, threshold = [len(own) for own in nodes], self.demand.threshold
        fitted = Polynomial(
            region.box, nodes, np.zeros((0, len(nodes)), int), np.zeros((0, entries))
        )
        new, surplus, grown = [origin], dict[Term, float](), set[Term]()
        while True:
            places = np.reshape([fitted.node_of(term) for term in new], (-1, len(nodes)))
            for term, value in zip(new, self._values(places, corners), strict=True):
                fitted = fitted.with_term(term, value)
                surplus[term] = float(np.abs(fitted.coefficients[-1]).max())
            # One end of an axis may equal its middle by chance, so the other is always tried.
            large = [n for n in surplus.keys() - grown if surplus[n] > threshold or sum(n) < 2]
            if not large:
                left = max((surplus[n] for n in surplus.keys() - grown), default=0.0)
                checks = self._checks(region, fitted)
                missed = np.abs(self._values(checks, corners).reshape(-1, entries) - fitted(checks))
                if (error := max(left, _SAFETY * missed.max(initial=0))) <= self.demand.tolerance:
                    return Piece(fitted, label, error, region.count)
                threshold = min(_TIGHTER * threshold, 0.99 * left)
            grown.update(large)
            new = _successors(large, set(surplus), sizes)
            ended = any(
                n[a] + 1 == sizes[a] < len(own) for n in large for a, own in enumerate(lines)
            )
            most = min(2 * _PATIENCE * self.demand.solves(len(nodes)), _MOST_NUMBERS // entries)
            if ended or not threshold or len(surplus) + len(new) > most:
                room = np.array(sizes) < list(map(len, lines))
                raise _UnfitError(int(((1 + room) * fitted.terms.max(0)).argmax()))

    def chart(self, region: Region, asked: int | None = None) -> list[Piece]:
        """Return the pieces, for less than the cost of solving all points, or so many `asked`."""
        density = (asked or region.count) / region.count
        direct = density * region.count / self.demand.price
        usual = self.demand.solves(len(region.values))
        self._limit = len(self.solved) + min(direct, max(_RISKED * direct, _PATIENCE * usual))
        pieces, waiting = [], [region]
        while waiting:
            waiting.sort(key=lambda own: own.count)
            own = waiting.pop()
            if not self.demand.pays(
                density * own.count, np.ptp(own.box, axis=0).astype(bool).sum()
            ):
                continue
            try:
                pieces.append(self._fit(own))
            except _UnfitError as unfit:
                if unfit.axis is not None:
                    waiting += own.cut(unfit.axis, unfit.at)
        return pieces
