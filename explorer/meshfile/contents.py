"""What every reader of a mesh file returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from explorer.errors import InputError

Places = Float[np.ndarray, "place 3"]  # of an element's nodes, in the unit tetrahedron or cube
Indices = Int[np.ndarray, " _index"]


def _with_middles(corners: list[list[int]], groups: str) -> Places:
    """Add a node at the middle of each group of corners."""
    places = np.array(corners, float)
    return np.vstack([places, *(places[[*map(int, own)]].mean(0) for own in groups.split())])


# In the order of VTK and Abaqus. A first-order or a 20-node element has the first of these nodes.
TETRAHEDRON = _with_middles([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], "01 12 02 03 13 23")
HEXAHEDRON = _with_middles(
    [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))],
    "01 12 23 03 45 56 67 47 04 15 26 37 0347 1256 0145 2367 0123 4567 06",
)


def standard_places(nodes: int) -> Places:
    """Return the places of so many nodes, in VTK's order."""
    return (TETRAHEDRON if nodes in (4, 10) else HEXAHEDRON)[:nodes]


def order_of(wanted: Places, given: Places) -> Indices:
    """Return which of the given places each wanted one is."""
    return np.abs(wanted[:, None] - given[None]).sum(-1).argmin(1)


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A mesh in the file's own unit. Named sets may overlap."""

    points: Float[np.ndarray, "point 3"]
    cells: Int[np.ndarray, "element node"]  # in the order of `standard_places`
    volumes: dict[str, Indices]  # elements
    faces: dict[str, Int[np.ndarray, "_facet _corner"]]
    node_sets: dict[str, Indices] = field(default_factory=dict)  # name the outer facets on them
    unnamed: tuple[str, ...] = ()  # volumes whose names the reader made up


def one_kind(name: str, kinds: Iterable[str], supported: Iterable[str]) -> str:
    """Return a file's one kind of solid element, or say why it cannot be solved."""
    found = sorted(set(kinds))
    if not found:
        raise InputError(f"{name} holds no solid elements. Mesh it in three dimensions.")
    if len(found) > 1 or found[0] not in supported:
        raise InputError(
            f"{name} has elements of the kinds {', '.join(found)}. Mesh it with tetrahedra alone "
            "or hexahedra alone, all of first or all of second order."
        )
    return found[0]


def by_tag(tags: Indices) -> dict[int, Indices]:
    """Group some items by a number that each carries."""
    order = np.argsort(tags, kind="stable")
    found, starts = np.unique(tags[order], return_index=True)
    return dict(zip(found.tolist(), np.split(order, starts[1:]), strict=False))
