"""A sparse multivariate polynomial in Newton's form, on Leja points [Chkifa 2014].

    p(u) = sum_n c_n prod_a h_(a, n_a)(u_a),   h_(a, m)(u) = prod_(j < m) (u - z_j)/(z_m - z_j)

u is a point mapped to [-1, 1] on each axis a. The term of a multi-index n has one node,
(z_(n_1), z_(n_2), ...), where it is 1 and every later term is 0. So c_n, the *hierarchical
surplus*, is what the earlier terms miss there, and a term can be added without changing the others.
Each z_m lies where the product of its distances from the earlier ones is largest, so |h| <= 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from explorer.interpolation.point_set import Line, Points, to_unit

_BATCH = 2**21  # entries of the basis matrix at once, which take 16 MiB

MultiIndex = tuple[int, ...]  # a term's degree along each axis
Vector = Float[np.ndarray, " entry"]


def leja_points(candidates: Line, count: int) -> Line:
    """Return the Leja sequence of up to `count` of some increasing values, from the middle one.

    >>> leja_points(np.linspace(-2, 2, 5), 3).tolist()
    [0.0, -2.0, 2.0]
    """
    unit = to_unit(candidates[0], candidates[-1], candidates)
    picks, distance = [int(np.abs(unit).argmin())], np.ones(len(unit))
    while len(picks) < min(count, len(unit)):
        distance = distance * np.abs(unit - unit[picks[-1]])
        picks.append(int(distance.argmax()))
    return candidates[picks]


class NewtonPolynomial(NamedTuple):
    """A vector-valued polynomial over a box."""

    box: Float[np.ndarray, "2 axis"]
    nodes: tuple[Line, ...]  # the Leja sequence of each axis
    indices: Int[np.ndarray, "term axis"]
    surpluses: Float[np.ndarray, "term entry"]

    def basis(self, points: Points) -> Float[np.ndarray, "point term"]:
        """Evaluate the basis polynomial of every multi-index."""
        basis = np.ones((len(points), len(self.indices)))
        axes = zip(self.box[0], self.box[1], self.nodes, points.T, self.indices.T, strict=True)
        for low, high, nodes, values, degrees in axes:
            z, u = to_unit(low, high, nodes), to_unit(low, high, values)
            scale = np.where(np.tri(len(z), k=-1), z[:, None] - z, 1).prod(1)
            products = np.cumprod(np.column_stack([np.ones(len(u)), u[:, None] - z[:-1]]), 1)
            basis *= (products / scale)[:, degrees]
        return basis

    def __call__(self, points: Points) -> Float[np.ndarray, "point entry"]:
        """Evaluate the polynomial."""
        batches = np.array_split(points, 1 + len(points) * len(self.indices) // _BATCH)
        return np.concatenate([self.basis(batch) @ self.surpluses for batch in batches])

    def contains(self, points: Points) -> Bool[np.ndarray, " point"]:
        """Tell which points lie in its box."""
        return ((points >= self.box[0]) & (points <= self.box[1])).all(1)

    def node_of(self, index: MultiIndex) -> Float[np.ndarray, " axis"]:
        """Return the point at which a term interpolates."""
        return np.array([line[n] for line, n in zip(self.nodes, index, strict=True)])

    def with_term(self, index: MultiIndex, value: Vector) -> NewtonPolynomial:
        """Add a term, all of whose lower neighbours are there, to match a value at its node."""
        surpluses = np.vstack([self.surpluses, value - self(self.node_of(index)[None])])
        return self._replace(indices=np.vstack([self.indices, index]), surpluses=surpluses)
