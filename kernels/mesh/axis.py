"""Assembly along one axis of the mesh: its cells' elements, joined into continuous functions.

After the cells come the *films*: contact or convective resistances without thickness, each across
one plane, or from a plane to the ambient. A film has one mode, the temperature drop across it. So
the map from the unknowns u at shared nodes to all modes is

    modes = from_nodes @ gather @ u,   K
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kernels.mesh.elements import Element

# Both are chosen far above rounding, and far below any size that the mesh resolves.
_ON_PLANE = 1e-6  # of the shortest cell: a point this near to a plane lies on it
_OVERHANG = 1e-3  # of a cell: how far outside it a point may lie, for a finite difference

Matrix = Float[np.ndarray, "mode unknown"]


class Film(NamedTuple):
    """Where a film lies."""

    plane: int
    cooled: bool  # it leads to the ambient from the plane's far side, or from the last plane


@dataclass(frozen=True, eq=False)
class AxisSpace:
    """The functions along a whole axis, or the even (parity 1) or odd (-1) ones along its half."""

    edges: Float[np.ndarray, " plane"]  # m
    elements: Sequence[Element]  # of every cell
    films: Sequence[Film]
    parity: int = 0

    @property
    def _first(self) -> int:
        """The first cell that has unknowns."""
        return len(self.elements) // 2 if self.parity else 0

    @cached_property
    def _kept_films(self) -> list[int]:
        return [n for n, film in enumerate(self.films) if film.plane >= self._first]

    @cached_property
    def _starts(self) -> Int[np.ndarray, " plane"]:
        """Where each cell's modes begin, and where the last ones end."""
        return np.cumsum([0] * (self._first + 1) + [len(e) for e in self.elements[self._first :]])

    @cached_property
    def cell(self) -> Int[np.ndarray, " mode"]:
        """The cell or film of each mode."""
        cells = np.repeat(np.arange(len(self.elements)), np.diff(self._starts))
        return np.append(cells, len(self.elements) + np.array(self._kept_films, int))

    @cached_property
    def stiffness(self) -> Float[np.ndarray, " mode"]:
        """Each mode's integral of its squared derivative, over a cell of unit length."""
        cells = [element.stiffness for element in self.elements[self._first :]]
        return np.concatenate([*cells, np.ones(len(self._kept_films))])

    @cached_property
    def gather(self) -> Matrix:
        """The map from shared nodes to each cell's local nodes, and to the films' drops."""
        contacts = [film.plane for film in self.films if not film.cooled]
        cell = self.cell[: self._starts[-1]]
        # Neighbouring cells share a node, unless a contact lies between them.
        shared = ~np.isin(np.arange(self._first, len(self.elements)), contacts)
        node = np.arange(len(cell)) + 1 - shared.cumsum()[cell - self._first]
        rows = np.eye(node[-1] + 1)[node]
        drops = []
        for plane, cooled in (self.films[n] for n in self._kept_films):
            after = min(self._starts[plane], len(rows) - 1)
            drops.append(rows[after] if cooled else rows[after - 1] - rows[after])
        return np.vstack([rows, *drops])[:, int(self.parity < 0) :]

    @cached_property
    def from_nodes(self) -> Float[np.ndarray, "mode mode"]:
        """The map from each cell's local nodes to its modes."""
        matrix = np.eye(len(self.cell))
        for n in range(self._first, len(self.elements)):
            block = slice(self._starts[n], self._starts[n + 1])
            matrix[block, block] = self.elements[n].from_nodes
        return matrix

    def locate(
        self,
        points: Float[np.ndarray, " point"],
        side: Int[np.ndarray, " #point"] | Int[np.ndarray, ""],
    ) -> Int[np.ndarray, " point"]:
        """Return each point's cell. On a plane, that after it (side 1) or before it (-1)."""
        nudged = points + side * _ON_PLANE * np.diff(self.edges).min()
        return np.clip(np.searchsorted(self.edges, nudged) - 1, 0, len(self.edges) - 2)

    def at(
        self, points: Float[np.ndarray, " point"], cells: Int[np.ndarray, " point"]
    ) -> Float[np.ndarray, "point mode"]:
        """Return the modes' values at points in known cells."""
        t = (points - self.edges[cells]) / np.diff(self.edges)[cells]
        t = t.clip(-_OVERHANG, 1 + _OVERHANG)
        mirrored = cells < self._first
        cells = np.where(mirrored, len(self.elements) - 1 - cells, cells)
        t = np.where(mirrored, 1 - t, t)
        matrix = np.zeros((len(points), len(self.cell)))
        for n in set(cells.tolist()):
            inside = cells == n
            matrix[inside, self._starts[n] : self._starts[n + 1]] = self.elements[n].at(t[inside])
        return matrix * np.where(mirrored, self.parity, 1)[:, None]

    def interpolating(self, other: AxisSpace) -> Float[np.ndarray, "node other_mode"]:
        """Return the values of another space's modes at the nodes. It must have the same cells."""
        cells = self.cell[: self._starts[-1]]
        t = np.concatenate([element.nodes for element in self.elements[self._first :]])
        return other.at(self.edges[cells] + t * np.diff(self.edges)[cells], cells)

    def _integrals(self, ends: Float[np.ndarray, "box 2"]) -> Float[np.ndarray, "box mode"]:
        lengths, integrals = np.diff(self.edges), np.zeros((len(ends), len(self.cell)))
        t = ((ends[None] - self.edges[:-1, None, None]) / lengths[:, None, None]).clip(0, 1)
        for n in np.flatnonzero((t[..., 1] > t[..., 0]).any(1)).tolist():
            if n >= self._first:
                low, high = self.elements[n].integrals(t[n].T.ravel()).reshape(2, len(ends), -1)
                integrals[:, self._starts[n] : self._starts[n + 1]] = lengths[n] * (high - low)
        return integrals

    def means(
        self, ends: Float[np.ndarray, "box 2"], cells: Int[np.ndarray, " box"]
    ) -> Float[np.ndarray, "box mode"]:
        """Return the modes' means over ranges. A range without length is a point in its cell."""
        size = np.diff(ends)
        point = size < 100 * _ON_PLANE * np.diff(self.edges).min()
        total = self._integrals(ends)
        if self.parity:
            total += self.parity * self._integrals(-ends[:, ::-1])
        return np.where(point, self.at(ends.mean(1), cells), total / np.where(point, 1.0, size))


def eigenpairs(
    modes: Matrix, mass: Float[np.ndarray, " mode"], stiffness: Float[np.ndarray, " mode"]
) -> tuple[Float[np.ndarray, "unknown unknown"], Float[np.ndarray, " unknown"]]:
    """Solve K v = lambda M v with v^T M v = 1, for M and K that are diagonal in the cells' modes.

    These are the one-dimensional eigenproblems of fast diagonalisation [Lynch 1964]. The spectrum
    spans twelve decades, so QR and the SVD work on square-root factors, to keep its low end.
    """
    whiten = np.linalg.inv(np.linalg.qr(np.sqrt(mass)[:, None] * modes, mode="r"))
    _, singular, rotation = np.linalg.svd(np.sqrt(stiffness)[:, None] * (modes @ whiten), False)
    return whiten @ rotation.T, singular**2
