"""The responses between a model's roots: interpolated where that is verified, else solved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from explorer.interpolation.atlas import Cartographer, Demand, Piece, Vector
from explorer.interpolation.region import Line, Points, Region, continuum, to_unit
from explorer.macromodel.sampler import Sampler

_BATCH_BYTES = 2**25  # of responses at once
_BISECTIONS = 32  # which place a kink to rounding
_APART = 1e-6  # of a range: kinks that are nearer to each other or to an end count as one
_PER_AXIS = 10  # places that a model with four roots on an axis asks for
# The share of a model's tolerance that interpolation may take, and what one of its solves costs.
_ON_KERNEL, _ON_MESH = (1 / 10, 4.0), (1 / 2, 1.0)

Rows = Float[np.ndarray, "point row port port"]


class Responses:
    """Gives any design within some ranges its responses, in rows.

    They are Re Z and Im Z at `s`, then the steps at `band.times`, and last R_TH.
    """

    def __init__(
        self, sampler: Sampler, ranges: Mapping[str, tuple[float, float]], tolerance: float
    ) -> None:
        self.sampler, self._paths, self._pieces = sampler, list(ranges), list[Piece]()
        ports, region = len(sampler.ports), Region(tuple(continuum(*r) for r in ranges.values()))
        band, self._box = sampler.band, region.box
        self._harmonics = np.arange(len(band.s))[band.inside][::-2]
        self.s = band.s[self._harmonics]
        self._shape = 2 * len(self.s) + len(band.times) + 1, ports, ports
        self.kinks = [self._kinks_along(axis, line) for axis, line in enumerate(region.values)]
        self.batch = int(np.clip(_BATCH_BYTES // (8 * np.prod(self._shape)), 1, 128))
        share, price = _ON_MESH if sampler.solves_alone else _ON_KERNEL
        demand = Demand(share * tolerance, share * tolerance / 2, price=price)
        self.error = 0.0  # of the interpolation, as a share of the largest R_ii
        if demand.pays(asked := _PER_AXIS ** len(ranges), len(ranges)):
            self._interpolate(region, demand, asked)

    def _named(self, points: Points) -> dict[str, Float[np.ndarray, " point"]]:
        return dict(zip(self._paths, points.T, strict=True))

    def _kinks_along(self, axis: int, line: Line) -> Line:
        """Find where the responses are not smooth, on a line through the middle of the ranges."""
        low, high = self._box[:, axis]
        for _ in range(_BISECTIONS):
            points = np.where(np.arange(len(self._paths)) == axis, line[:, None], self._box.mean(0))
            borders = np.flatnonzero(np.diff(self.sampler.labels(self._named(points))))
            if not len(kinks := line[borders + 1]):
                break
            line = np.unique([line[borders], (line[borders] + kinks) / 2, kinks])
        gaps = np.minimum(np.diff(kinks, prepend=low), high - kinks)
        return kinks[gaps > _APART * (high - low)]

    def _solved(self, points: Points) -> Rows:
        found, band = [np.zeros((0, *self._shape))], self.sampler.band
        for start in range(0, len(points), self.batch):
            samples = self.sampler(self._named(points[start : start + self.batch]), band.s)
            z = samples[:, self._harmonics]
            found.append(np.hstack([z.real, z.imag, band.step(samples), samples[:, :1].real]))
        return np.concatenate(found)

    def _plane(self, points: Points) -> Float[np.ndarray, "point axis+1"]:
        units = map(to_unit, self._box[0], self._box[1], points.T)
        return np.column_stack([np.ones(len(points)), *units])

    def _scale(self, points: Points) -> Float[np.ndarray, "point 1"]:
        """Return a power law that follows the largest R_ii from just below, K/W."""
        return np.exp(self._plane(points) @ self._powers)[:, None]

    def _interpolate(self, region: Region, demand: Demand, asked: int) -> None:
        places = np.vstack([region.corners(), region.sample(1)])
        logs = np.log(self._solved(places)[:, -1].max((1, 2)))
        self._powers = np.linalg.lstsq(self._plane(places), logs)[0]
        self._powers[0] += (logs - self._plane(places) @ self._powers).min()

        def solve(points: Points) -> Sequence[Vector]:
            return list(self._solved(points).reshape(len(points), -1) / self._scale(points))

        charted = Cartographer(lambda own: self.sampler.labels(self._named(own)), solve, demand)
        self._pieces = charted.chart(region, asked)
        least = min((own.max() for own in charted.solved.values() if own is not None), default=1)
        self.error = max((piece.error for piece in self._pieces), default=0.0) / min(least, 1)

    def _interpolated(self, points: Points, rows: slice) -> tuple[Rows, Points]:
        """Return some rows, which are NaN where no piece holds, and the points of those."""
        entries = np.arange(np.prod(self._shape)).reshape(self._shape)[rows]
        found = np.full((len(points), entries.size), np.nan)
        labels = self.sampler.labels(self._named(points)) if self._pieces else np.zeros(0)
        for piece in self._pieces:
            own, whole = piece.holds(points) & (labels == piece.label), piece.polynomial
            part = whole._replace(coefficients=whole.coefficients[:, entries.ravel()])
            found[own] = part(points[own]) * self._scale(points[own])
        return found.reshape(-1, *entries.shape), points[np.isnan(found[:, 0])]

    def rows(self, points: Points, rows: slice = slice(None)) -> Rows:
        """Return the responses in K/W, or some of them."""
        found, left = self._interpolated(points, rows)
        found[np.isnan(found[:, 0, 0, 0])] = self._solved(left)[:, rows]
        return found

    def r_th(self, points: Points) -> Float[np.ndarray, "point port port"]:
        """Return only the steady matrices, which are quicker to solve."""
        found = []
        for batch in np.array_split(points, 1 + len(points) // (32 * self.batch)):
            own, left = self._interpolated(batch, slice(-1, None))
            if len(left):
                own[np.isnan(own[:, 0, 0, 0])] = self.sampler(self._named(left), np.zeros(1))
            found.append(own[:, 0])
        return np.concatenate(found)
