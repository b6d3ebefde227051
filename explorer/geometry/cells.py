"""Cut a design into a tensor grid of cells, each of one material.

Axes 0, 1 and 2 are x, y and depth. Designs are single ones, of NumPy arrays, whose ports are
single rectangles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from explorer.errors import InputError
from kernels.design import Design

VOID = -1
COINCIDENT = 1e-6  # of the smallest dimension: closer planes are one
_MOST_CELLS = 4_000_000  # the coarsest mesh of so many is already past the memory limit

Boxes = Float[np.ndarray, "_box 3 2"]  # m, from and to along each axis
Planes = Int[np.ndarray, "_box 3 2"]  # the same, as indices of planes


class Cells(NamedTuple):
    """The planes along each axis, and what fills the cells between them."""

    edges: tuple[Float[np.ndarray, " _plane"], ...]  # of each axis, m
    bodies: Planes  # of each layer, and then each block
    sources: Planes  # of the boxes that were cut at
    owner: Int[np.ndarray, "x y depth"]  # the body in each cell, or VOID
    region: Int[np.ndarray, " body"]

    def place(self, planes: Planes) -> Boxes:
        """Turn planes into coordinates."""
        return np.stack([edges[planes[:, n]] for n, edges in enumerate(self.edges)], 1)


def boxes(design: Design) -> Boxes:
    """Return the ports and then the probes."""
    lateral = [
        s.center[:, None] + s.size[:, None] * np.array([-0.5, 0.5]) for s in (design.x, design.y)
    ]
    depth, height = design.levels
    return np.stack([*lateral, depth[:, None] + height[:, None] * np.arange(2)], 1)


def bodies(design: Design) -> tuple[Boxes, Int[np.ndarray, " body"]]:
    """Return the layers and then the blocks that exist, and their regions."""
    structure, bounds = design.structure, np.append(0, np.cumsum(design.stack.thickness))
    assert structure is not None
    walls = [design.x.extent, design.y.extent]
    extent = np.where(np.isinf(structure.extent), walls, structure.extent)
    depths = np.stack([bounds[:-1], bounds[1:]], 1)[:, None]
    layers = np.concatenate([extent[:, :, None] * [-0.5, 0.5], depths], 1)
    present = (structure.high != structure.low).any(1)
    blocks = np.stack([structure.low, structure.high], 2)[present]
    region = np.append(np.arange(len(layers)), structure.region[present]).astype(int)
    return np.concatenate([layers, blocks]), region


def smallest(solids: Boxes) -> float:
    """Return the smallest dimension of some boxes."""
    sizes = np.diff(solids)
    return float(sizes[sizes > 0].min())


def slack(solids: Boxes) -> float:
    """Return the distance within which the planes of some boxes coincide."""
    return COINCIDENT * smallest(solids)


def cut(design: Design, held: Boxes) -> Cells:
    """Cut at every face of a layer, a block or a box in `held`."""
    solids, region = bodies(design)
    everything = np.concatenate([solids, held])
    close, edges, planes = slack(everything), [], []
    for ends in everything.swapaxes(0, 1):
        ordered = np.sort(ends, None)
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


def bare_tops(cells: Cells, plane: int) -> Int[np.ndarray, "x y"]:
    """Return the body whose top lies bare in a plane of depth, or VOID."""
    below = cells.owner[:, :, plane]
    return np.where(cells.owner[:, :, plane - 1] == VOID, below, VOID) if plane else below


def cooling(design: Design, cells: Cells, plane: int) -> Float[np.ndarray, "x y"]:
    """Return h in a plane of depth: a block's own, or else [top]'s in the first layer's plane."""
    assert design.structure is not None
    own = np.asarray(design.structure.cooling)[cells.region]
    default = design.stack.h_top if plane == cells.bodies[0, 2, 0] else 0.0
    return np.append(np.where(own < 0, default, own), 0.0)[bare_tops(cells, plane)]


def cooled_planes(design: Design, cells: Cells) -> list[int]:
    """List the planes of depth in which some bare top is cooled."""
    return [
        n for n in sorted(set(cells.bodies[:, 2, 0].tolist())) if cooling(design, cells, n).any()
    ]
