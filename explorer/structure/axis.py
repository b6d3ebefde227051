"""One axis of the mesh: its cells' functions, joined into continuous ones.

A field has two forms. Its *nodal* values are shared between neighbouring cells, and are the
unknowns. In each cell's own *modes*, conduction and heat capacity are diagonal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from explorer.structure.cells import Numbers
from explorer.structure.intervals import Space, make_space

AMBIENT = -1  # the node beyond a cooled face


@dataclass(frozen=True, eq=False)
class Axis:
    """The cells between `edges`, followed by films: resistances without thickness."""

    edges: Numbers
    spaces: Sequence[Space]
    nodes: Sequence[Numbers]  # of each cell and each film
    folded: bool  # it holds the positive half of an even field

    @cached_property
    def starts(self) -> Numbers:
        """Where each cell's modes begin, and where the last ones end."""
        return np.cumsum([0, *map(len, self.spaces)])

    @cached_property
    def cell(self) -> Numbers:
        """The cell of each mode."""
        return np.repeat(np.arange(len(self.spaces)), np.diff(self.starts))

    @cached_property
    def gather(self) -> Numbers:
        """The map (cell's node, node) that gives every cell its own copy of its nodes."""
        index = np.concatenate(self.nodes)
        return (index[:, None] == np.arange(index.max() + 1)).astype(float)

    @cached_property
    def from_nodes(self) -> Numbers:
        """The map (mode, cell's node)."""
        matrix = np.zeros((self.starts[-1],) * 2)
        for start, space in zip(self.starts, self.spaces, strict=False):
            matrix[start : start + len(space), start : start + len(space)] = space.from_nodes
        return matrix

    @cached_property
    def to_modes(self) -> Numbers:
        """The map (mode, node)."""
        return self.from_nodes @ self.gather

    @cached_property
    def weights(self) -> tuple[Numbers, Numbers]:
        """Each mode's integral of its square, and of its squared slope."""
        films = len(self.spaces) - len(self.edges) + 1
        lengths = np.append(np.diff(self.edges), np.ones(films))[self.cell]
        stiffness = np.concatenate([space.stiffness for space in self.spaces])
        return (1 + self.folded) * lengths, (1 + self.folded) * stiffness / lengths

    def locate(self, points: Numbers, side: int = 1) -> Numbers:
        """Return each point's cell. On a plane, that after it (1) or before it (-1)."""
        nudged = (np.abs(points) if self.folded else points) + side * 1e-6 * np.diff(
            self.edges
        ).min()
        return np.clip(np.searchsorted(self.edges, nudged) - 1, 0, len(self.edges) - 2)

    def at(self, points: Numbers, side: int = 1) -> Numbers:
        """Return the modes' values (point, mode)."""
        cells, matrix = self.locate(points, side), np.zeros((len(points), self.starts[-1]))
        points = np.abs(points) if self.folded else points
        for n in np.unique(cells):
            t = (points[cells == n] - self.edges[n]) / (self.edges[n + 1] - self.edges[n])
            matrix[cells == n, self.starts[n] : self.starts[n + 1]] = self.spaces[n].at(
                t.clip(0, 1)
            )
        return matrix

    def mean(self, low: float, high: float) -> Numbers:
        """Return the modes' means over a range, which may be a point."""
        lengths = np.diff(self.edges)
        if high - low < 1e-4 * lengths.min():
            return self.at(np.array([(low + high) / 2]))[0]
        total = np.zeros(self.starts[-1])
        for ends in [(low, high), (-high, -low)][: 1 + self.folded]:
            t = ((np.array(ends) - self.edges[:-1, None]) / lengths[:, None]).clip(0, 1)
            for n in np.flatnonzero(t[:, 1] - t[:, 0] > 1e-12).tolist():
                part = lengths[n] * self.spaces[n].integral(*t[n])
                total[self.starts[n] : self.starts[n + 1]] += part
        return total / (high - low)


def join(
    edges: Numbers,
    spaces: Sequence[Space],
    folded: bool,
    jumps: Sequence[int] = (),
    cooled: Sequence[int] = (),
) -> Axis:
    """Number the nodes. Films lie across the planes `jumps`, then from `cooled` to the ambient."""
    nodes, start = [], 0
    for n, space in enumerate(spaces):
        start += n in jumps
        nodes.append(start + np.arange(len(space)))
        start += len(space) - 1
    films = [np.array([nodes[n - 1][-1], nodes[n][0]]) for n in jumps]
    films += [np.array([nodes[n][0] if n < len(spaces) else start, AMBIENT]) for n in cooled]
    return Axis(edges, [*spaces, *[make_space(1)] * len(films)], nodes + films, folded)
