"""Measure a model against the kernel between its roots, and choose where to add more."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from explorer.macromodel.model import Validation, from_coordinate, to_coordinate
from explorer.macromodel.network import Network
from explorer.macromodel.responses import Responses
from kernels.dynamics.blend import Roots, blend
from kernels.numerics.backend import Array

_MOST_POINTS = 3000  # besides the cells' centres: a few seconds of checking
_STARTED = 0.3  # of R_ij; relative errors count from there on
_SIGNIFICANT = 0.01  # of the largest R_ij
_RELATIVE = 20  # the relative error may be this many times the tolerance
_MARGIN = 0.85  # of the tolerance, since the worst point may lie between those checked

Knots = Mapping[str, Float[np.ndarray, " _knot"]]


def subdivide(knots: Float[np.ndarray, " knot"], parts: int) -> Float[np.ndarray, " finer"]:
    """Split each interval evenly in the interpolation coordinate."""
    places = np.arange(parts * (len(knots) - 1) + 1) / parts
    values = from_coordinate(
        knots, np.interp(places, range(len(knots)), to_coordinate(knots, knots))
    )
    values[::parts] = knots
    return values


def between_roots(shape: tuple[int, ...]) -> Int[np.ndarray, "point axis"]:
    """Return indices on the grid of half steps: centres of cells, faces and edges.

    Errors along two axes can cancel at a cell's centre, so centres alone would miss some. On a
    large grid, every cell's centre is kept with a seeded sample of the others.
    """
    doubled = [2 * n - 1 for n in shape]
    index = np.indices(doubled).reshape(len(shape), math.prod(doubled)).T
    odd = (index % 2).sum(1)
    others = np.flatnonzero((odd > 0) & (odd < len(shape)))
    others = np.sort(np.random.default_rng(0).permutation(others)[:_MOST_POINTS])
    return index[np.append(np.flatnonzero(odd == len(shape)), others)]


def errors(
    exact: Float[np.ndarray, "*n time port port"],
    model: Float[np.ndarray, "*n time port port"],
    r_th: Float[np.ndarray, "*n port port"],
) -> Float[np.ndarray, "3 ..."]:
    """Return the normalised, relative and absolute errors of step responses."""
    r_th = r_th[..., None, :, :]
    largest = r_th.max((-2, -1), keepdims=True)
    absolute = np.abs(model - exact) / largest
    started = (exact >= _STARTED * r_th) & (r_th > 0)
    relative = np.where(started, absolute * largest / np.where(started, exact, 1), 0)
    measures = relative * r_th / largest, relative * (r_th >= _SIGNIFICANT * largest), absolute
    return np.stack([measure.max((-3, -2, -1)) for measure in measures])


def coordinates_of(
    knots: Knots, points: Float[np.ndarray, "point axis"]
) -> Float[np.ndarray, "point axis"]:
    """Map points in SI units to the coordinates of the interpolation."""
    return np.stack([*map(to_coordinate, knots.values(), points.T)], 1)


def steps_at(
    knots: Knots,
    roots: Roots,
    points: Float[np.ndarray, "point axis"],
    times: Float[Array, " time"],
) -> Float[np.ndarray, "point time port port"]:
    """Return a model's step responses at points in SI units."""
    ports, coordinates = ("",) * roots.vectors.shape[-1], coordinates_of(knots, points)
    return np.stack([Network(ports, *blend(roots, own)).step(times) for own in coordinates])


def validate(
    responses: Responses, knots: Knots, roots: Roots, index: Int[np.ndarray, "point axis"]
) -> Validation:
    """Compare step responses at points of the grid of half steps, where nothing was fitted."""
    table = np.stack([subdivide(own, 2)[index[:, n]] for n, own in enumerate(knots.values())], 1)
    found = []
    for points in np.array_split(table, math.ceil(len(table) / responses.batch)):
        model, exact = (
            steps_at(knots, roots, points, responses.sampler.band.times),
            responses.steps(points),
        )
        found.append(errors(exact[:, :-1], model, exact[:, -1]))
    return Validation(table, *np.hstack(found))


def refine(
    knots: Knots, index: Int[np.ndarray, "point axis"], validation: Validation, tolerance: float
) -> dict[str, Float[np.ndarray, " _knot"]] | None:
    """Return finer knots, or None if the tolerance holds.

    The midpoints of edges tell how much of the error each interval causes. That share falls with
    the square of the interval, so the worst are split until every failing point should pass.
    """
    _, normalised, relative, absolute = validation
    excess = np.max([normalised, relative / _RELATIVE, absolute], 0) / (_MARGIN * tolerance)
    if excess.max() <= 1:
        return None
    odd, interval = index % 2 == 1, index // 2
    edges = odd.sum(1) == 1
    blame = [np.full(len(k), 1e-9) for k in knots.values()]
    for n, own in enumerate(blame):
        np.maximum.at(own, interval[edges & odd[:, n], n], excess[edges & odd[:, n]])
    parts = [np.ones(len(own), int) for own in blame]
    for point in np.argsort(-excess)[: (excess > 1).sum()]:
        places = [(n, interval[point, n]) for n in np.flatnonzero(odd[point])]
        shares = np.array([blame[n][at] for n, at in places])
        while True:
            split = np.array([parts[n][at] for n, at in places])
            left = excess[point] * shares / shares.sum() / split**2
            if left.sum() <= 1 or split[left.argmax()] == 4:
                break
            n, at = places[left.argmax()]
            parts[n][at] += 1
    finer = {}
    for (path, own), counts in zip(knots.items(), parts, strict=True):
        pieces = [
            subdivide(own, count)[n * count : (n + 1) * count] for n, count in enumerate(counts)
        ]
        finer[path] = np.append(np.concatenate(pieces[:-1]), own[-1])
    return finer
