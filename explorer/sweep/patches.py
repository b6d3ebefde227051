"""The parts of a sweep's interpolant, and how a design finds its vector among them.

A *group* is the designs that share their `fixed` values, which are counts and materials. Each group
has polynomials in its continuous values, and a table of the designs that were solved to fit those.
The vectors are those of `encoding`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from explorer.geometry.varied import Varied
from explorer.interpolation.point_set import Points
from explorer.interpolation.polynomial import Vector
from explorer.interpolation.sparse_grid import Piece
from explorer.sweep import encoding
from explorer.sweep.records import Shape

Fixed = Mapping[str, Any]
Members = Int[np.ndarray, " member"]


class Knowledge(NamedTuple):
    """What a group knows of some designs."""

    vectors: Float[np.ndarray, "design entry"]
    errors: Float[np.ndarray, " design"]  # to add to each one's estimate
    known: Bool[np.ndarray, " design"]  # elsewhere, the vector is a placeholder
    interpolated: Bool[np.ndarray, " design"]  # known, and not solved


@dataclass(frozen=True, eq=False)
class Patch:
    """A group's polynomials and solved designs. Each comes with the error that it adds."""

    fixed: Fixed
    paths: tuple[str, ...]  # of the continuous values
    pieces: Sequence[tuple[Piece, float]]
    solved: Mapping[tuple[float, ...], tuple[Vector, float]]

    def restricted_to(self, varied: Varied) -> Patch | None:
        """Keep what a block's designs may need. None: that is nothing."""
        if not all(np.any(varied[path] == value) for path, value in self.fixed.items()):
            return None
        lines = [varied[path] for path in self.paths]
        low, high = np.array([(line.min(), line.max()) for line in lines]).T
        boxes = (piece.polynomial.box for piece, _ in self.pieces)
        overlaps = [(box[0] <= high).all() and (box[1] >= low).all() for box in boxes]
        pieces = [pair for pair, overlap in zip(self.pieces, overlaps, strict=True) if overlap]
        points = np.reshape(list(self.solved), (-1, len(lines)))
        present = np.all(list(map(np.isin, points.T, lines)), 0)
        solved = {x: self.solved[x] for x in map(tuple, points[present].tolist())}
        return Patch(self.fixed, self.paths, pieces, solved) if pieces or solved else None

    def members(self, designs: Varied) -> tuple[Members, Points]:
        """Find the designs of its group, among some along one axis."""
        points = np.column_stack([designs[path] for path in self.paths])
        inside = np.ones(len(points), bool)
        for path, value in self.fixed.items():
            inside &= designs[path] == value
        return np.flatnonzero(inside), points[inside]

    def is_solved(self, points: Points) -> Bool[np.ndarray, " design"]:
        """Tell which designs of its group are in the table."""
        lines = np.reshape(list(self.solved), (-1, len(self.paths))).T
        solved = np.all(list(map(np.isin, points.T, lines)), 0)  # which leaves few to look up
        solved[solved] = [x in self.solved for x in map(tuple, points[solved].tolist())]
        return solved

    def look_up(self, points: Points, labels: Int[np.ndarray, " design"]) -> Knowledge:
        """Evaluate some designs of its group. A polynomial serves only those with its label."""
        spare = (piece.polynomial.surpluses[0] for piece, _ in self.pieces)
        placeholder = next(spare) if self.pieces else next(iter(self.solved.values()))[0]
        vectors, errors = np.tile(placeholder, (len(points), 1)), np.zeros(len(points))
        interpolated = np.zeros(len(points), bool)
        for piece, error in self.pieces:
            inside = piece.polynomial.contains(points) & (labels == piece.label)
            vectors[inside], errors[inside] = piece.polynomial(points[inside]), error
            interpolated |= inside
        interpolated &= encoding.is_safe(vectors)
        solved = self.is_solved(points)
        for n in np.flatnonzero(solved):
            vectors[n], errors[n] = self.solved[tuple(points[n].tolist())]
        return Knowledge(vectors, errors, interpolated | solved, interpolated & ~solved)

    @property
    def size(self) -> int:
        """The number of designs that its polynomials were fitted for."""
        return sum(piece.size for piece, _ in self.pieces)


def solved_among(patches: Sequence[Patch], designs: Varied) -> Bool[np.ndarray, " design"]:
    """Tell which designs, along one axis, some patch has in its table."""
    solved = np.zeros(max(map(len, designs.values())), bool)
    for patch in patches:
        members, points = patch.members(designs)
        solved[members] = patch.is_solved(points)
    return solved


class Interpolant(NamedTuple):
    """The patches of a sweep, and how the designs outside them are solved."""

    patches: Sequence[Patch]
    tile: Shape  # the largest part of a block that is solved directly in one batch
    compiled: bool  # whether such a batch runs on JAX

    def restricted_to(self, varied: Varied) -> Interpolant:
        """Keep what a block may need."""
        parts = (patch.restricted_to(varied) for patch in self.patches)
        return self._replace(patches=[part for part in parts if part])
