"""The reference responses of designs between a model's roots, which it is fitted and checked by.

They come from a sparse-grid interpolant where one passes its checks, and else from the solver. The
interpolant is of each response over a power law in the parameters, c prod_a x_a^(p_a), that follows
the largest R_ii. So its tolerance is a share of that resistance. A parameter that may be zero
enters as exp(p_a x_a) instead. The interpolant is piecewise: designs with equal *labels* have their
faces in the same order, and the responses are smooth among them.

A *root* macromodel is the network of one design at a node of the model's grid of parameters.
The grid's values along an axis are its *knots*.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from explorer.interpolation.point_set import Line, Points, PointSet, chebyshev_points, to_unit
from explorer.interpolation.polynomial import Vector
from explorer.interpolation.sparse_grid import FitCriteria, Piece, SparseGridInterpolator
from explorer.macromodel.model import Knots
from explorer.macromodel.sampler import ImpedanceSampler

# Chosen by judgement, like the batch sizes below. They trade only time and memory.
_BATCH_BYTES = 2**25  # of responses at once
_BISECTIONS = 32  # which place a kink to 2e-10 of the spacing of the Chebyshev points
_MIN_GAP = 1e-6  # of a range: kinks that are nearer to each other or to an end count as one
_QUERIES_PER_AXIS = 10  # where R_TH is needed along an axis with four roots: three to a cell
# Chosen: the share of a model's tolerance that interpolation may take, and the cost of one of its
# nodes in direct solves. A slow solver is worth a larger share, and so more roots.
_FAST_SOLVER, _SLOW_SOLVER = (1 / 10, 4.0), (1 / 2, 1.0)

Rows = Float[np.ndarray, "point row port port"]


class ReferenceResponses:
    """Gives any design within the ranges of some knots its responses, in rows.

    They are Re Z and Im Z at `s`, then the step responses at `band.times`, and last R_TH.
    """

    def __init__(self, sampler: ImpedanceSampler, knots: Knots, tolerance: float) -> None:
        self.sampler, self._paths, self._pieces = sampler, list(knots), list[Piece]()
        domain = PointSet(tuple(chebyshev_points(line[0], line[-1]) for line in knots.values()))
        band, ports, self._box = sampler.band, len(sampler.ports), domain.box
        self._frequency_rows = np.arange(len(band.s))[band.in_band][::-2]  # every second suffices
        self.s = band.s[self._frequency_rows]
        self._shape = 2 * len(self.s) + len(band.times) + 1, ports, ports
        self.kinks = [self._kinks_along(axis, line) for axis, line in enumerate(domain.axes)]
        self.batch = int(np.clip(_BATCH_BYTES // (8 * np.prod(self._shape)), 1, 128))
        share, node_cost = _SLOW_SOLVER if sampler.is_slow else _FAST_SOLVER
        # A hard model has far more queries than are guessed here, so its fit is not given up early.
        allowed = share * tolerance
        criteria = FitCriteria(allowed, allowed / 2, node_cost=node_cost, max_loss=1.0)
        self.error = 0.0  # of the interpolation, as a share of the largest R_ii
        if criteria.pays(queries := _QUERIES_PER_AXIS ** len(knots), len(knots)):
            self._fit(domain, criteria, queries)

    def by_path(self, points: Points) -> dict[str, Line]:
        """Return points as the sampler takes them."""
        return dict(zip(self._paths, points.T, strict=True))

    def _labels(self, points: Points) -> Int[np.ndarray, " point"]:
        return self.sampler.labels(self.by_path(points))

    def _kinks_along(self, axis: int, line: Line) -> Line:
        """Bisect for where the responses are not smooth, on a line through the box's middle."""
        low, high = self._box[:, axis]
        for _ in range(_BISECTIONS):
            points = np.where(np.arange(len(self._paths)) == axis, line[:, None], self._box.mean(0))
            changes = np.flatnonzero(np.diff(self._labels(points)))
            if not len(kinks := line[changes + 1]):
                break
            line = np.unique([line[changes], (line[changes] + kinks) / 2, kinks])
        gaps = np.minimum(np.diff(kinks, prepend=low), high - kinks)
        return kinks[gaps > _MIN_GAP * (high - low)]

    def _solved(self, points: Points) -> Rows:
        rows, band = [np.zeros((0, *self._shape))], self.sampler.band
        for start in range(0, len(points), self.batch):
            samples = self.sampler(self.by_path(points[start : start + self.batch]), band.s)
            z = samples[:, self._frequency_rows]
            rows.append(np.hstack([z.real, z.imag, band.step(samples), samples[:, :1].real]))
        return np.concatenate(rows)

    def _affine_basis(self, points: Points) -> Float[np.ndarray, "point axis+1"]:
        return np.column_stack([np.ones(len(points)), *map(to_unit, *self._box, points.T)])

    def _power_law(self, points: Points) -> Float[np.ndarray, "point 1"]:
        """Return a scale that follows the largest R_ii from just below, K/W."""
        return np.exp(self._affine_basis(points) @ self._exponents)[:, None]

    def _fit(self, domain: PointSet, criteria: FitCriteria, queries: int) -> None:
        anchors = np.vstack([domain.corners(), domain.sample(1)])  # and one random point
        basis = self._affine_basis(anchors)
        logs = np.log(self._solved(anchors)[:, -1].max((1, 2)))  # the last row is R_TH
        self._exponents = np.linalg.lstsq(basis, logs)[0]
        self._exponents[0] += (logs - basis @ self._exponents).min()

        def solve(points: Points) -> Sequence[Vector]:
            return list(self._solved(points).reshape(len(points), -1) / self._power_law(points))

        interpolator = SparseGridInterpolator(self._labels, solve, criteria)
        self._pieces = interpolator.fit(domain, queries)
        solved = interpolator.solved.values()
        # Where the power law overshoots, an error is a larger share of the true resistance.
        lowest_ratio = min([1, *(v.max() for v in solved if v is not None)])
        self.error = max((piece.error for piece in self._pieces), default=0.0) / lowest_ratio

    def _interpolated(self, points: Points, rows: slice) -> tuple[Rows, Bool[np.ndarray, " point"]]:
        """Return some rows, and which points lie in no piece and so lack them."""
        entries = np.arange(np.prod(self._shape)).reshape(self._shape)[rows]
        values = np.full((len(points), entries.size), np.nan)
        labels = self._labels(points) if self._pieces else np.zeros(0)
        for piece in self._pieces:
            inside = piece.polynomial.contains(points) & (labels == piece.label)
            p = piece.polynomial._replace(surpluses=piece.polynomial.surpluses[:, entries.ravel()])
            values[inside] = p(points[inside]) * self._power_law(points[inside])
        return values.reshape(-1, *entries.shape), np.isnan(values[:, 0])

    def rows(self, points: Points, rows: slice = slice(None)) -> Rows:
        """Return the responses in K/W, or some of them."""
        values, missing = self._interpolated(points, rows)
        values[missing] = self._solved(points[missing])[:, rows]
        return values

    def r_th(self, points: Points) -> Float[np.ndarray, "point port port"]:
        """Return only the steady matrices, which are quicker to solve."""
        matrices = []
        for batch in np.array_split(points, 1 + len(points) // (32 * self.batch)):
            values, missing = self._interpolated(batch, slice(-1, None))
            if missing.any():
                values[missing] = self.sampler(self.by_path(batch[missing]), np.zeros(1))
            matrices.append(values[:, 0])
        return np.concatenate(matrices)
