"""A sparse polynomial in Newton's form, on Leja's points.

    p(u) = sum_n c_n prod_a h_(a, n_a)(u_a),   h_(a, m)(u) = prod_(j < m) (u - z_j)/(z_m - z_j)

Each term n has one node, (z_(n_1), z_(n_2), ...), where it is 1 and every later term is 0. So c_n
is what the earlier terms miss there, and a term can be added without changing the others. Each z_m
lies where the product of its distances from the earlier ones is largest, which keeps |h| <= 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from explorer.interpolation.region import Line, Points, to_unit

_BATCH = 2**21  # products of a point and a term at once


def leja_points(candidates: Line, count: int) -> Line:
    """Order up to `count` of some rising values, from the middle one."""
    unit = to_unit(candidates[0], candidates[-1], candidates)
    picks, distance = [int(np.abs(unit).argmin())], np.ones(len(unit))
    while len(picks) < min(count, len(unit)):
        distance = distance * np.abs(unit - unit[picks[-1]])
        picks.append(int(distance.argmax()))
    return candidates[picks]


class Polynomial(NamedTuple):
    """A vector of polynomials over a box."""

    box: Float[np.ndarray, "2 axis"]
    nodes: tuple[Line, ...]  # of each axis, in Leja's order
    terms: Int[np.ndarray, "term axis"]
    coefficients: Float[np.ndarray, "term entry"]

    def basis(self, points: Points) -> Float[np.ndarray, "point term"]:
        """Evaluate every term."""
        found = np.ones((len(points), len(self.terms)))
        axes = zip(self.box[0], self.box[1], self.nodes, points.T, self.terms.T, strict=True)
        for low, high, nodes, values, orders in axes:
            z, u = to_unit(low, high, nodes), to_unit(low, high, values)
            scale = np.where(np.tri(len(z), k=-1), z[:, None] - z, 1).prod(1)
            products = np.cumprod(np.column_stack([np.ones(len(u)), u[:, None] - z[:-1]]), 1)
            found *= (products / scale)[:, orders]
        return found

    def __call__(self, points: Points) -> Float[np.ndarray, "point entry"]:
        """Interpolate."""
        batches = np.array_split(points, 1 + len(points) * len(self.terms) // _BATCH)
        return np.concatenate([self.basis(own) @ self.coefficients for own in batches])

    def node_of(self, term: tuple[int, ...]) -> Float[np.ndarray, " axis"]:
        """Return where a term is fitted."""
        return np.array([own[n] for own, n in zip(self.nodes, term, strict=True)])

    def with_term(self, term: tuple[int, ...], value: Float[np.ndarray, " entry"]) -> Polynomial:
        """Add a term, all of whose lower ones are there, to match a value at its node."""
        surplus = value - self(self.node_of(term)[None])[0]
        return self._replace(
            terms=np.vstack([self.terms, term]),
            coefficients=np.vstack([self.coefficients, surplus]),
        )


def constant(point: Float[np.ndarray, " axis"], value: Float[np.ndarray, " entry"]) -> Polynomial:
    """Return the polynomial whose box is a single point."""
    nodes, term = tuple(point[:, None]), np.zeros((1, len(point)), int)
    return Polynomial(np.array([point, point]), nodes, term, value[None])
