"""Dimension-adaptive sparse-grid interpolation [Chkifa 2014], with bisection where it fails.

It approximates a vector-valued function f on a set of points by polynomials p on boxes. The set of
multi-indices of each p is downward closed, and gains the forward neighbours of every index whose
hierarchical surplus passes a threshold. Then p is compared with f at check points x that are not
nodes, and accepted if

    error = max(largest surplus of the unrefined indices, 2.5 max_x |f(x) - p(x)|) <= tolerance

in the maximum norm. Otherwise the threshold falls, and at last the box is split in two. A box with
too few points to be worth a fit gets no polynomial, and the caller solves its points directly.

Fits that fail may cost only a small share of solving every point. Once that is nearly spent, a fit
goes on only while the decay of its surpluses forecasts that it will pay.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from explorer.interpolation.point_set import MAX_CORNERS, Points, PointSet, best_split, to_unit
from explorer.interpolation.polynomial import MultiIndex, NewtonPolynomial, Vector, leja_points

NO_RESULT = 0  # the label of a point that cannot be solved
# On the worst check, since the worst point was probably not among them. The survey
# (`make validate ONLY=survey`) holds it against independent solvers.
_SAFETY_FACTOR = 2.5
# The others are chosen. They trade the solves spent on fitting against the points that are left to
# direct solves, and cannot loosen the test above. The tests of this module bound both counts.
_MAX_NODES = 13  # along an axis; past that, two halves are cheaper
_MIN_GAIN = 1.5  # the cost of direct solves over that of a typical fit, from which one is tried
_REUSE_LOSS = 0.2  # of a direct solve, which is lost even where a node takes the place of one
_MAX_TERMS = 8  # of one polynomial, in typical fits
MAX_COEFFICIENTS = 2**25  # of one polynomial, which take 256 MiB
_THRESHOLD_DECAY = 0.25  # at most, after a failed check
_NEAR_FACE = 0.95  # the coordinate in [-1, 1] of the check points near a face
_SCREENED = 1024  # sampled points that are labelled before anything is solved


class FitCriteria(NamedTuple):
    """What an interpolant must achieve, and what it may cost."""

    tolerance: float  # of the estimated error, in any entry
    threshold: float  # an index with a larger surplus is refined
    checks: int = 2  # sampled check points, for each axis and one more
    node_cost: float = 1.0  # in points that are solved directly
    degree: int = 3  # the total degree that usually meets the tolerance
    reused: bool = False  # the caller does not solve a point again that was solved for a fit
    max_loss: float = 0.15  # of the direct cost: what fits may lose, beyond what others have saved

    def typical_solves(self, axes: int) -> int:
        """Count the terms, the corners that are no nodes, and the sampled check points."""
        terms = math.comb(axes + self.degree, axes)
        return terms + min(2**axes, MAX_CORNERS) - 2 + self.checks * (axes + 1)

    def loss(self, among_points: bool) -> float:
        """Return what one solve of a fit that fails has cost, in direct solves."""
        return self.node_cost - (1 - _REUSE_LOSS) * (self.reused and among_points)

    def stake(self, axes: int, scattered: bool) -> float:
        """Return the `loss` up to the terms of second degree, which give the first forecast."""
        return math.comb(axes + 2, 2) * self.loss(not scattered)

    def pays(self, count: float, axes: int) -> bool:
        """Tell whether a typical fit is cheaper than solving so many points."""
        return axes > 0 and count >= _MIN_GAIN * self.node_cost * self.typical_solves(axes)

    def is_worth_trying(self, count: float, axes: int, scattered: bool) -> bool:
        """Tell whether a fit `pays`, and would lose little if it failed."""
        return self.pays(count, axes) and self.stake(axes, scattered) <= self.max_loss * count


class Piece(NamedTuple):
    """A polynomial for the points in its box that have one label."""

    polynomial: NewtonPolynomial
    label: int
    error: float  # estimated, in any entry
    size: int  # the number of points that it was fitted for


@dataclass
class _FitError(Exception):
    """A box has no polynomial. Its halves may, if it is split along an axis, or at a value."""

    axis: int | None = None
    at: float | None = None


def _neighbours(index: MultiIndex, step: int, sizes: Sequence[int]) -> Iterator[MultiIndex]:
    for axis, size in enumerate(sizes):
        if 0 <= index[axis] + step < size:
            yield (*index[:axis], index[axis] + step, *index[axis + 1 :])


def _refinement(
    marked: Iterable[MultiIndex], present: set[MultiIndex], sizes: Sequence[int]
) -> list[MultiIndex]:
    """Return the new forward neighbours, with what keeps the set downward closed, lowest first."""
    new: set[MultiIndex] = set()
    front = {higher for index in marked for higher in _neighbours(index, 1, sizes)}
    while front := front - present - new:
        new |= front
        front = {lower for index in front for lower in _neighbours(index, -1, sizes)}
    return sorted(new, key=lambda index: (sum(index), index))


def _forecast_terms(p: NewtonPolynomial, threshold: float) -> float:
    """Guess the terms that p will need, if its surpluses keep falling at their latest rate."""
    degrees, sizes = p.indices.sum(1), np.abs(p.surpluses).max(1)
    if (degree := degrees.max()) < 2:
        return len(degrees)
    before, last = (sizes[degrees == n].max() for n in (degree - 1, degree))
    if last <= threshold:
        return len(degrees)
    if last >= before:
        return math.inf
    final = degree + math.log(threshold / last) / math.log(last / before)
    axes = range(1, 1 + p.indices.any(0).sum())
    return len(degrees) * math.prod((final + n) / (degree + n) for n in axes)


@dataclass
class SparseGridInterpolator:
    """Fits a piecewise polynomial to a function, and evaluates that at no point twice.

    `label` is cheap, and differs between points that have a kink or a jump between them. `solve`
    is the function. It gives None for a point that has no smooth result.
    """

    label: Callable[[Points], Int[np.ndarray, " point"]]
    solve: Callable[[Points], Sequence[Vector | None]]
    criteria: FitCriteria
    solved: dict[tuple[float, ...], Vector | None] = field(default_factory=dict)
    _density: float = 1.0  # the direct solves that each point stands for
    _credit: float = math.inf  # what may still be lost, in direct solves
    _reserve: float = 0.0  # below this credit, a fit goes on only if it is forecast to pay

    def _common_label(self, points: Points) -> int:
        labels = self.label(points)
        if (labels != labels[0]).any():
            raise _FitError(*best_split(points, labels))
        if labels[0] == NO_RESULT:
            raise _FitError
        return int(labels[0])

    def _values(
        self, points: Points, corners: Points, among_points: bool = True
    ) -> Float[np.ndarray, "point entry"]:
        """Solve some points, which must have the label of the `corners` that are solved already."""
        both = np.concatenate([points, corners])
        keys = list(map(tuple, both.tolist()))
        if new := [key for key in dict.fromkeys(keys) if key not in self.solved]:
            self._common_label(both)
            self._credit -= len(new) * self.criteria.loss(among_points)
            self.solved |= zip(new, self.solve(np.array(new)), strict=True)
        smooth = np.array([self.solved[key] is not None for key in keys])
        if not smooth.all():
            raise _FitError(best_split(both, smooth)[0] if smooth.any() else None)
        return np.array([self.solved[key] for key in keys[: len(points)]])

    def _check_points(self, domain: PointSet, p: NewtonPolynomial) -> Points:
        """Choose points that are no nodes: the corners, some near each face, and a sample."""
        varying = [axis for axis, line in enumerate(p.nodes) if len(line) > 1]
        count = self.criteria.checks * (1 + len(varying))
        taken = {tuple(p.node_of(index)) for index in p.indices}
        corners = [point for point in map(tuple, domain.corners()) if point not in taken]
        taken.update(corners)
        sample = dict.fromkeys(map(tuple, domain.sample(64 * count)))
        free = np.reshape([point for point in sample if point not in taken], (-1, len(p.nodes)))
        # A singularity usually lies just outside a face, and shows between that and a node.
        units = [to_unit(p.box[0, n], p.box[1, n], free[:, n]) for n in varying if len(free)]
        near = [np.abs(u - side).argmin() for u in units for side in (-_NEAR_FACE, _NEAR_FACE)]
        picks = list(dict.fromkeys([*near, *range(len(free))]))[:count]
        return np.vstack([*corners, free[picks]])

    def _fit_piece(self, domain: PointSet) -> Piece:
        label, corners = self._common_label(domain.screening_points(_SCREENED)), domain.corners()
        rank, entries = len(domain.axes), self._values(corners, corners[:0]).shape[1]
        candidates = domain.candidate_nodes(_MAX_NODES)
        nodes = tuple(leja_points(line, _MAX_NODES) for line in candidates)
        sizes, threshold = [len(line) for line in nodes], self.criteria.threshold
        capped = np.array([len(line) > _MAX_NODES for line in candidates])  # else all are nodes
        most = min(_MAX_TERMS * self.criteria.typical_solves(rank), MAX_COEFFICIENTS // entries)
        affordable = self._density * domain.count / self.criteria.loss(not domain.scattered)
        p = NewtonPolynomial(domain.box, nodes, np.zeros((0, rank), int), np.zeros((0, entries)))
        new, active = [(0,) * rank], dict[MultiIndex, float]()  # unrefined, with their surpluses
        while True:
            points = np.reshape([p.node_of(index) for index in new], (-1, rank))
            values = self._values(points, corners, among_points=not domain.scattered)
            for index, value in zip(new, values, strict=True):
                p = p.with_term(index, value)
                active[index] = float(np.abs(p.surpluses[-1]).max())
            # One end of an axis may equal its middle by chance, so the other is always tried.
            marked = [n for n, surplus in active.items() if surplus > threshold or sum(n) < 2]
            if not marked:
                largest, checks = max(active.values(), default=0.0), self._check_points(domain, p)
                residual = self._values(checks, corners).reshape(-1, entries) - p(checks)
                error = max(largest, _SAFETY_FACTOR * np.abs(residual).max(initial=0))
                if error <= self.criteria.tolerance:
                    return Piece(p, label, error, domain.count)
                # Just below the largest surplus, so that at least one index is refined.
                decay = max(self.criteria.tolerance / error, _THRESHOLD_DECAY)
                threshold = min(decay * threshold, 0.99 * largest)
            active = {index: active[index] for index in active.keys() - marked}
            new = _refinement(marked, set(map(tuple, p.indices.tolist())), sizes)
            too_many = len(p.indices) + len(new) > min(most, affordable)
            if self._credit < self._reserve:
                direct = self._density * domain.count / self.criteria.node_cost
                too_many |= _forecast_terms(p, threshold) > direct / _MIN_GAIN
            if too_many or not threshold or any(_MAX_NODES - 1 in capped * n for n in marked):
                raise _FitError(int(((1 + capped) * p.indices.max(0)).argmax()))

    def fit(self, domain: PointSet, queries: int | None = None) -> list[Piece]:
        """Return the pieces that are cheaper than solving all points, or so many `queries`."""
        self._density = (queries or domain.count) / domain.count
        self._credit = self.criteria.max_loss * self._density * domain.count
        self._reserve = 2 / 3 * self._credit
        pieces, queue = [], [domain]
        while queue:
            queue.sort(key=lambda part: part.count)
            part = queue.pop()
            direct, axes = self._density * part.count, int((part.box[0] < part.box[1]).sum())
            stake = self.criteria.stake(axes, part.scattered)
            if self.criteria.pays(direct, axes) and (part is domain or stake <= self._credit):
                try:
                    pieces.append(self._fit_piece(part))
                    self._credit += direct
                except _FitError as failure:
                    if failure.axis is not None:
                        queue += part.split(failure.axis, failure.at)
        return pieces
