"""Replace one region by rectangles: exactly if it is Manhattan, and else by strips."""

from __future__ import annotations

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from explorer.layout.regions import areas, neighbours

_TRIALS = 7  # places tried for each new cut, evenly spaced, and as many of the vertices


class Cover(NamedTuple):
    """Rectangles that do not overlap, with the area of the region that they stand for."""

    boxes: Float[np.ndarray, "box 4"]
    error: float  # the area that is in only one of the two, as a share of the region's


def _clip(
    pieces: Float[np.ndarray, "trapezoid 6"], left: float, right: float
) -> tuple[Float[np.ndarray, "inside 6"], Bool[np.ndarray, " trapezoid"]]:
    """Return the trapezoids cut to a strip, and which of them reach into it."""
    inside = (pieces[:, 1] > left) & (pieces[:, 0] < right)
    kept = pieces[inside]
    x = kept[:, :2].clip(left, right)
    share = (x - kept[:, :1]) / (kept[:, 1:2] - kept[:, :1])
    edges = (kept[:, [n]] + share * (kept[:, [n + 1]] - kept[:, [n]]) for n in (2, 4))
    return np.hstack([x, *edges]), inside


def _above(y: Float[np.ndarray, "line 2"]) -> Float[np.ndarray, " line"]:
    """Return the mean of max(y, 0) along straight lines, given their ends."""
    low, high = y.min(1), y.max(1)
    crossing = high.clip(0) ** 2 / (2 * np.where(high > low, high - low, 1))
    return np.where(low >= 0, (low + high) / 2, np.where(high > 0, crossing, 0))


def _covered(pieces: Float[np.ndarray, "trapezoid 6"], boxes: Float[np.ndarray, "box 4"]) -> float:
    """Return the area that trapezoids and rectangles have in common."""
    total = 0.0
    for left, bottom, right, top in boxes:
        cut = _clip(pieces, left, right)[0]
        low, high = (_above(y - bottom) - _above(y - top) for y in (cut[:, 2:4], cut[:, 4:]))
        total += float((cut[:, 1] - cut[:, 0]) @ (high - low))
    return total


def _moments(pieces: Float[np.ndarray, "trapezoid 6"]) -> tuple[float, Float[np.ndarray, " 2"]]:
    """Return the area and the centroid. Simpson's rule is exact for them."""
    x, low, high = (pieces[:, n : n + 2] @ [[1, 0.5, 0], [0, 0.5, 1]] for n in (0, 2, 4))
    weights = (pieces[:, 1:2] - pieces[:, :1]) * (high - low) * [[1 / 6, 4 / 6, 1 / 6]]
    area = weights.sum()
    return area, np.array([(weights * x).sum(), (weights * (low + high) / 2).sum()]) / area


def _bands(
    pieces: Float[np.ndarray, "trapezoid 6"],
) -> tuple[Int[np.ndarray, " trapezoid"], list[float]]:
    """Label the runs of trapezoids that neither fork nor join, and return where they end."""
    links = neighbours(pieces)
    onward, back = (np.bincount(side, minlength=len(pieces)) for side in links.T)
    band = np.arange(len(pieces))
    for left, right in links[(onward[links[:, 0]] == 1) & (back[links[:, 1]] == 1)]:
        band[right] = band[left]
    runs = [pieces[band == label, :2] for label in np.unique(band)]
    return band, sorted({float(end) for run in runs for end in (run.min(), run.max())})


def _strip(
    pieces: Float[np.ndarray, "trapezoid 6"],
    band: Int[np.ndarray, " trapezoid"],
    left: float,
    right: float,
) -> tuple[Float[np.ndarray, "box 4"], float]:
    """Level each band's edges within a strip. Return the rectangles, and the area moved."""
    cut, inside = _clip(pieces, left, right)
    own = np.unique(band[inside], return_inverse=True)[1]
    widths, levels, moved = cut[:, 1] - cut[:, 0], [], 0.0
    for y in (cut[:, 2:4], cut[:, 4:]):
        levels.append(np.bincount(own, widths * y.mean(1)) / (right - left))
        moved += 2 * float(widths @ _above(y - levels[-1][own, None]))
    ones = np.ones_like(levels[0])
    return np.column_stack([left * ones, levels[0], right * ones, levels[1]]), moved


def _join(boxes: Float[np.ndarray, "box 4"]) -> Float[np.ndarray, "joined 4"]:
    """Join rectangles that continue each other along x."""
    joined: list[list[float]] = []
    ends: dict[tuple[float, ...], list[float]] = {}
    for box in sorted(boxes.tolist()):
        span = round(box[1], 3), round(box[3], 3)
        if (earlier := ends.pop((box[0], *span), None)) is None:
            joined.append(earlier := box)
        earlier[2] = box[2]
        ends[box[2], *span] = earlier
    return np.array(joined)


def _best_cut(
    pieces: Float[np.ndarray, "trapezoid 6"],
    band: Int[np.ndarray, " trapezoid"],
    left: float,
    right: float,
) -> float:
    cut, inside = _clip(pieces, left, right)
    own = np.unique(band[inside], return_inverse=True)[1]
    # Vertices where the outline jumps come first: a cut there removes the error of a whole step.
    order = np.argsort(own, kind="stable")
    jumps = np.abs(cut[order[1:]][:, [2, 4]] - cut[order[:-1]][:, [3, 5]]).sum(1)
    vertices = cut[order[1:], 0][np.argsort(-jumps, kind="stable")]
    vertices = vertices[(vertices > left) & (vertices < right)][:_TRIALS]
    trials = np.concatenate([vertices, np.linspace(left, right, _TRIALS + 2)[1:-1]])
    costs = [_strip(cut, own, left, x)[1] + _strip(cut, own, x, right)[1] for x in trials]
    return float(trials[np.argmin(costs)])


def cover(
    pieces: Float[np.ndarray, "trapezoid 6"], accuracy: float, most: int, recentre: bool
) -> Cover | None:
    """Cover a region with at most `most` rectangles, or return None if that is too few.

    The worst strip is cut in two until the accuracy is met. Every strip keeps its area, and
    `recentre` shifts the whole by the little that its centroid has moved.
    """
    if (pieces[:, [2, 4]] == pieces[:, [3, 5]]).all():
        boxes = _join(pieces[:, [0, 2, 1, 4]])
        return Cover(boxes, 0.0) if len(boxes) <= most else None
    (area, centroid), (band, cuts) = _moments(pieces), _bands(pieces)
    strips: list[tuple[float, float, float, Float[np.ndarray, "_box 4"]]] = []

    def add(*edges: float) -> None:
        for left, right in pairwise(edges):
            boxes, moved = _strip(pieces, band, left, right)
            heapq.heappush(strips, (-moved, left, right, boxes))

    add(*cuts)
    while len(strips) <= most + len(cuts):
        if -sum(strip[0] for strip in strips) <= accuracy * area:
            boxes = _join(np.concatenate([strip[3] for strip in strips]))
            boxes = boxes[areas(boxes) > 0]
            if len(boxes) > most:
                break
            if recentre:
                middle = areas(boxes) @ (boxes[:, :2] + boxes[:, 2:]) / (2 * area)
                boxes = boxes + np.tile(centroid - middle, 2)
            if (error := 2 * (1 - _covered(pieces, boxes) / area)) <= accuracy:
                return Cover(boxes, max(float(error), 0.0))
        _, left, right, _ = heapq.heappop(strips)
        add(left, _best_cut(pieces, band, left, right), right)
    return None
