"""Choose each cell's functions from the distance to the edges where the field is not smooth."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from explorer.structure.cells import Cells, Numbers, bodies, boxes
from explorer.structure.intervals import Space, make_space


class Level(NamedTuple):
    """One step of refinement."""

    ratio: float  # between neighbouring decay lengths
    coarseness: float  # scales the shortest of them
    degree: int
    steps: int  # Krylov vectors for each port at each shift


LEVELS = (
    Level(7.0, 3.0, 2, 4),
    Level(5.3, 1.4, 3, 5),
    Level(4.2, 0.7, 4, 6),
    Level(3.2, 0.25, 5, 7),
    Level(2.6, 0.08, 6, 10),
    Level(2.2, 0.025, 7, 13),
)
_LONGEST = 0.25  # decay length, as a share of the interval; polynomials do the rest


def _source_planes(design: Any, cells: Cells, ports: Numbers, rate: float) -> Iterator[Numbers]:
    """Yield, for each axis, the finest length (port, 1) at the ports' faces."""
    structure, total = design.structure, np.ptp(cells.edges[2])
    sizes = np.diff(ports)[..., 0]
    narrow = np.minimum(sizes[:, :2].min(1), total)
    for axis in (0, 1):
        yield np.maximum(0.1 * narrow, 0.005 * sizes[:, axis])[:, None]
    # In depth, the first moments of a step heat a skin, even within the thinnest cell beside it.
    heights = np.pad(np.diff(cells.edges[2]), 1, "edge")
    beside = np.minimum(heights[cells.sources[:, 2]], heights[cells.sources[:, 2] + 1]).min(1)
    skin = math.sqrt((structure.k_vertical / structure.capacity).min() / rate)
    least = 0.005 * np.minimum(narrow, 4 * np.maximum(beside, skin))
    yield np.clip(skin / 2, least, 0.05 * narrow)[:, None]


def _body_planes(solids: Numbers, ports: Numbers) -> Numbers:
    """Return the finest length (body, 3, 2) at the faces of the bodies that have corners."""
    walls = solids[:, :2, 1].max(0)
    inner = np.abs(solids[:, :2]) < walls[:, None] * (1 - 1e-9)
    sizes = np.sort(np.diff(solids)[..., 0], 1)
    gaps = np.maximum(
        solids[:, None, :, 0] - ports[:, :, 1], ports[:, :, 0] - solids[:, None, :, 1]
    )
    gaps, finest = np.maximum(gaps, 0) ** 2, np.full(solids.shape, np.inf)
    for axis in range(3):
        faces = solids[:, None, axis, :]
        along = np.maximum(np.maximum(faces - ports[:, axis, 1:], ports[:, axis, :1] - faces), 0)
        distance = np.sqrt((np.delete(gaps, axis, 2).sum(2)[..., None] + along**2).min(1))
        own = np.clip(0.03 * distance, 0.04 * sizes[:, :1], 0.04 * sizes[:, 1:2])
        sharp = inner[:, axis] if axis < 2 else inner.any((1, 2))[:, None]
        finest[:, axis] = np.where(sharp, own, np.inf)
    return finest


def _probe_planes(probes: Numbers, ports: Numbers) -> Numbers:
    """Return the finest length (probe,) around probes: a share of their distance to a port."""
    gaps = np.maximum(
        probes[:, None, :, 0] - ports[:, :, 1], ports[:, :, 0] - probes[:, None, :, 1]
    )
    distance = np.linalg.norm(np.maximum(gaps, 0), axis=2) + 0.5 * np.diff(ports[:, :2]).min((1, 2))
    return 0.2 * distance.min(1)


def _rates(length: float, finest: float, ratio: float) -> list[float]:
    """Return decay rates, per length of the interval, rounded so that twins agree exactly."""
    if finest >= _LONGEST * length:
        return []
    fastest = 2 ** (round(8 * math.log2(length / finest) + 0.123) / 8)
    count = max(1, math.ceil(math.log(fastest * _LONGEST) / math.log(ratio)))
    return [fastest / (fastest * _LONGEST) ** (n / count) for n in range(count)]


def grade(design: Any, cells: Cells, level: Level, rate: float) -> list[list[Space]]:
    """Return the spaces along each axis, good for changes as fast as `rate` in 1/s."""
    solids, (ports, probes) = bodies(design)[0], np.split(boxes(design), [len(design.power)])
    at_probes = np.repeat(_probe_planes(probes, ports), 2)
    at_bodies, graded = _body_planes(solids, ports), []
    for axis, at_ports in enumerate(_source_planes(design, cells, ports, rate)):
        edges = cells.edges[axis]
        where = np.concatenate([own[:, axis] for own in (ports, solids, probes)]).ravel()
        where = np.abs(where) if cells.folds[axis] else where
        finest = np.concatenate([np.repeat(at_ports, 2), at_bodies[:, axis].ravel(), at_probes])
        finest = level.coarseness * finest
        if axis < 2:  # a wall mirrors the field, so a port that ends on it has no edge there
            finest[np.abs(where) >= edges[-1] * (1 - 1e-9)] = np.inf
        ahead, close = where - edges[:, None], 1e-3 * np.diff(edges).min()
        felt = finest + np.abs(ahead) / 2
        left = np.where(ahead <= close, felt, np.inf).min(1)
        right = np.where(ahead >= -close, felt, np.inf).min(1)
        ratios, spaces = np.full(len(edges), level.ratio), []
        if axis == 2:  # the skin under a port oscillates as it decays, which takes more functions
            ratios[cells.sources[:, 2]] = level.ratio**0.7
        for n, length in enumerate(np.diff(edges)):
            low, high = left[n], right[n + 1]
            rates = _rates(length, low, ratios[n]) + [
                -r for r in _rates(length, high, ratios[n + 1])
            ]
            thin = length / min(low, high)
            degree = 1 if 0 < thin < 0.3 else level.degree - (thin < 2 and level.degree > 2)
            spaces.append(make_space(degree, tuple(rates)))
        graded.append(spaces)
    return graded
