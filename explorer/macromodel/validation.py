"""Measure a model against the kernel between its roots, and choose where to add more."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from explorer.interpolation.region import Line
from explorer.macromodel.model import Validation, from_coordinate, to_coordinate
from explorer.macromodel.network import Network
from explorer.macromodel.responses import Responses
from kernels.dynamics import poles
from kernels.dynamics.blend import Roots, blend
from kernels.numerics.backend import Array

_MOST_POINTS = 3000  # besides the cells' centres: a few seconds of checking
_ASIDE = 250  # further points off the centres, or a quarter as many as those if that is more
_STARTED = 0.3  # of R_ij; relative errors count from there on
_SIGNIFICANT = 0.01  # of the largest R_ij
_RELATIVE = 20  # the relative error may be this many times the tolerance
# The least share of the worst error that the checked points are taken to show. The survey
# (`make validate ONLY=survey`) holds it against independent solvers.
MARGIN = 0.8
# Shares of an interval. A cubic through its ends and thirds errs most there, least in the middle.
_PLACES = np.array([1 / 2, 1 / 8, 7 / 8])

Knots = Mapping[str, Float[np.ndarray, " _knot"]]


def _at_places(knots: Line, places: Line) -> Line:
    """Return the values at fractional indices, which are even in the interpolation coordinate."""
    coordinates = np.interp(places, range(len(knots)), to_coordinate(knots, knots))
    return np.where(places % 1, from_coordinate(knots, coordinates), knots[places.astype(int)])


def subdivide(knots: Float[np.ndarray, " knot"], parts: int) -> Float[np.ndarray, " finer"]:
    """Split each interval evenly in the interpolation coordinate."""
    return _at_places(knots, np.arange(parts * (len(knots) - 1) + 1) / parts)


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


def check_points(
    knots: Knots, kinks: Sequence[Line]
) -> tuple[Int[np.ndarray, "point axis"], Float[np.ndarray, "point axis"]]:
    """Return where a model is checked, by `between_roots` index and in SI units.

    Each such place is taken at its centre, and at two points towards its ends as far as there is
    room. Some are taken again on each kink within them.
    """
    centres, rng = between_roots(tuple(map(len, knots.values()))), np.random.default_rng(0)
    moved = np.tile(np.arange(len(centres)), 2)
    side = rng.integers(2, size=centres.shape)
    kept = np.sort(rng.permutation(len(moved))[: max(_ASIDE, len(centres) // 4)])
    index = np.vstack([centres, centres[moved[kept]]])
    shares = _PLACES[np.vstack([0 * side, 1 + np.vstack([side, 1 - side])[kept]])]
    places = index // 2 + index % 2 * shares
    points = np.column_stack([*map(_at_places, knots.values(), places.T)])
    indices, tables, count = [index], [points], sum(map(len, kinks))
    for axis, (line, values) in enumerate(zip(knots.values(), kinks, strict=True)):
        for kink in np.setdiff1d(values, line):
            around = np.flatnonzero(index[:, axis] == 2 * np.searchsorted(line, kink) - 1)
            around = rng.permutation(around)[: 1 + _MOST_POINTS // count]
            indices.append(index[around])
            tables.append(np.where(np.arange(len(knots)) == axis, kink, points[around]))
    return np.vstack(indices), np.vstack(tables)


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


def _networks(knots: Knots, roots: Roots, points: Float[np.ndarray, "point axis"]) -> list[Network]:
    ports = ("",) * roots.vectors.shape[-1]
    return [Network(ports, *blend(roots, point)) for point in coordinates_of(knots, points)]


def steps_at(
    knots: Knots,
    roots: Roots,
    points: Float[np.ndarray, "point axis"],
    times: Float[Array, " time"],
) -> Float[np.ndarray, "point time port port"]:
    """Return a model's step responses at points in SI units."""
    return np.stack([network.step(times) for network in _networks(knots, roots, points)])


def validate(
    responses: Responses, knots: Knots, roots: Roots, table: Float[np.ndarray, "point axis"]
) -> Validation:
    """Compare the steps at some points. The absolute error covers the frequencies too."""
    times, count, found = responses.sampler.band.times, len(responses.s), []

    def rows(network: Network) -> Float[np.ndarray, "row port port"]:
        harmonic = poles.at_laplace(network.tau, responses.s)
        steps = poles.after_step(network.tau, times)
        return np.asarray(network.combine(np.vstack([harmonic.real, harmonic.imag, steps])))

    for points in np.array_split(table, math.ceil(len(table) / responses.batch)):
        model = np.stack([*map(rows, _networks(knots, roots, points))])
        exact, r_th = np.split(responses.rows(points), [-1], 1)
        measures = errors(exact[:, 2 * count :], model[:, 2 * count :], r_th[:, 0])
        missed = (model[:, : 2 * count] - exact[:, : 2 * count]) ** 2
        harmonic = np.sqrt((missed[:, :count] + missed[:, count:]).max((1, 2, 3)))
        measures[2] = np.maximum(measures[2], harmonic / r_th.max((1, 2, 3)))
        found.append(measures)
    return Validation(table, *np.hstack(found))


def refine(
    knots: Knots,
    kinks: Sequence[Line],
    index: Int[np.ndarray, "point axis"],
    validation: Validation,
    tolerance: float,
) -> dict[str, Float[np.ndarray, " _knot"]] | None:
    """Return finer knots, or None if the tolerance holds.

    The points on edges tell how much of the error each interval causes. That share falls with
    the square of the interval, so the worst are split until every failing point should pass.
    An interval that holds kinks is split on those.
    """
    _, normalised, relative, absolute = validation
    excess = np.max([normalised, relative / _RELATIVE, absolute], 0) / (MARGIN * tolerance)
    if excess.max() <= 1:
        return None
    odd, interval = index % 2 == 1, index // 2
    edges = odd.sum(1) == 1
    blame = [np.full(len(k) - 1, 1e-9) for k in knots.values()]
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
    for (path, line), counts, corners in zip(knots.items(), parts, kinks, strict=True):
        finer[path] = line
        for n in np.flatnonzero(counts > 1).tolist():
            cuts = _at_places(line, n + np.arange(1, counts[n]) / counts[n])
            if len(inside := corners[(corners > line[n]) & (corners < line[n + 1])]):
                cuts = inside[np.abs(inside[:, None] - cuts).argmin(0)]
            finer[path] = np.union1d(finer[path], cuts)
    return finer
