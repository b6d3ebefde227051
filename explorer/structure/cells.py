"""Cut a design into a tensor grid of cells, each of one material.

Axes 0, 1 and 2 are x, y and depth. Designs are single ones, of NumPy arrays, whose ports are
single rectangles.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from explorer.errors import InputError

Numbers = Any

VOID = -1
_COINCIDENT = 1e-6  # of the smallest dimension: closer planes are one
_MOST_CELLS = 4_000_000


class Cells(NamedTuple):
    """The planes along each axis, and what fills the cells between them."""

    edges: tuple[Numbers, ...]  # of each axis, m
    bodies: Numbers  # (body, 3, 2) the planes that bound each layer, and then each block
    sources: Numbers  # (port, 3, 2)
    owner: Numbers  # (x, y, depth) the body in each cell, or VOID
    region: Numbers  # (body,)
    folds: tuple[bool, ...] = (False,) * 3  # along which only the positive half is kept

    def place(self, planes: Numbers) -> Numbers:
        """Turn planes (box, 3, 2) into coordinates."""
        return np.stack([edges[planes[:, n]] for n, edges in enumerate(self.edges)], 1)


def boxes(design: Any) -> Numbers:
    """Return the ports and then the probes, as (box, 3, 2) from and to."""
    lateral = [s.center[:, None] + s.size[:, None] * [-0.5, 0.5] for s in (design.x, design.y)]
    depth, height = design.levels
    return np.stack([*lateral, depth[:, None] + height[:, None] * [0, 1]], 1)


def bodies(design: Any) -> tuple[Numbers, Numbers]:
    """Return the layers and then the blocks that exist, as (body, 3, 2), and their regions."""
    structure, bounds = design.structure, np.append(0, np.cumsum(design.stack.thickness))
    walls = [design.x.extent, design.y.extent]
    extent = np.where(np.isinf(structure.extent), walls, structure.extent)
    depths = np.stack([bounds[:-1], bounds[1:]], 1)[:, None]
    layers = np.concatenate([extent[:, :, None] * [-0.5, 0.5], depths], 1)
    present = (structure.high != structure.low).any(1)
    blocks = np.stack([structure.low, structure.high], 2)[present]
    region = np.append(np.arange(len(layers)), structure.region[present]).astype(int)
    return np.concatenate([layers, blocks]), region


def smallest(solids: Numbers) -> float:
    """Return the smallest dimension of some boxes."""
    sizes = np.diff(solids)
    return float(sizes[sizes > 0].min())


def slack(solids: Numbers) -> float:
    """Return the distance within which the planes of some boxes coincide."""
    return _COINCIDENT * smallest(solids)


def cut(design: Any, held: Numbers, marks: Sequence[Numbers] = ((), (), ())) -> Cells:
    """Cut at every face of a layer, a block or a box in `held`, and at each axis's marks."""
    solids, region = bodies(design)
    everything = np.concatenate([solids, held])
    close, edges, planes = slack(everything), [], []
    for ends, more in zip(everything.swapaxes(0, 1), marks, strict=True):
        ordered = np.sort(np.append(ends, more))
        with np.errstate(invalid="ignore"):  # an unbounded stack has planes at infinity
            edges.append(ordered[np.append(True, np.diff(ordered) > close)])
        planes.append(np.searchsorted(edges[-1], ends, "right") - 1)
    shape, index = [len(own) - 1 for own in edges], np.stack(planes, 1)
    if np.prod(shape) > _MOST_CELLS:
        raise InputError(
            f"The structure's faces cut it into {' x '.join(map(str, shape))} cells, and the limit "
            f"is {_MOST_CELLS:,}. Align or remove some blocks or sources."
        )
    owner = np.full(shape, VOID)
    for n, body in enumerate(index[: len(solids)]):
        owner[tuple(slice(*ends) for ends in body)] = n
    return Cells(tuple(edges), index[: len(solids)], index[len(solids) :], owner, region)


def uncovered(cells: Cells) -> Numbers:
    """Tell where (x, y) the first layer's top is bare."""
    plane = cells.bodies[0, 2, 0]
    bare = cells.owner[:, :, plane] == 0
    return bare & (cells.owner[:, :, plane - 1] == VOID) if plane else bare


def _kinds(design: Any) -> Numbers:
    """Number the regions so that blocks of one material agree. Empty space comes last."""
    structure, laws, count = design.structure, design.laws, len(design.laws.limit)
    layer = np.arange(count).clip(max=len(design.stack.thickness))
    table = np.column_stack([layer, *structure[4:], *laws[1:]])
    return np.append(np.unique(table, axis=0, return_inverse=True)[1], VOID)


def _folded(cells: Cells, kinds: Numbers) -> Cells:
    """Keep only the positive half along each axis about which every port and cell is even."""
    folds = []
    for axis in (0, 1):
        edges, count = cells.edges[axis], len(cells.edges[axis]) - 1
        regions = kinds[np.append(cells.region, VOID)[cells.owner]]
        even = (
            np.allclose(edges, -edges[::-1], rtol=0, atol=1e-7 * np.diff(edges).min())
            and (cells.sources[:, axis].sum(1) == count).all()
            and np.array_equal(regions, np.flip(regions, axis))
        )
        folds.append(bool(even))
        if even:
            half, shift = count // 2, np.eye(3, dtype=int)[axis, :, None] * (count // 2)
            cells = cells._replace(
                edges=tuple(
                    np.append(0, own[half + 1 :]) if n == axis else own
                    for n, own in enumerate(cells.edges)
                ),
                bodies=np.maximum(cells.bodies - shift, 0),
                sources=np.maximum(cells.sources - shift, 0),
                owner=cells.owner.take(range(half, count), axis),
            )
    return cells._replace(folds=(*folds, False))


def for_mesh(design: Any) -> Cells:
    """Cut a design, at its probes too, and fold it where it is even."""
    ports, probes = np.split(boxes(design), [len(design.power)])
    cells = _folded(cut(design, ports), kinds := _kinds(design))
    if not len(probes):
        return cells
    marks = [
        np.append(probes[:, n], -probes[:, n]) if cells.folds[n] else probes[:, n] for n in range(3)
    ]
    return _folded(cut(design, ports, marks), kinds)
