"""Mutual impedances as a few RC lines that run along the row of ports.

Each mode of the die's cross-section carries heat along the row as a leaky RC line does. A few
lines, with fitted leakage, capacity and weight, stand for them all. They share one grid of
nodes, so in its eigenmodes each is a scalar function, which makes the fit quick.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import least_squares

from explorer.export.row import Row
from explorer.macromodel.target import Target
from explorer.macromodel.vector_fit import real_rows

_GROWTH = 1.1  # of the sections away from the ports; a steeper grading reflects heat
_REACH = 30.0  # of a line past the row, in row lengths, where no wall ends it
_SHOWN = 10  # ports whose rows are fitted
_SUMS = 0.5  # weight of a row's sum, beside that of its entries
_OWN = 0.85  # of a self impedance, at most; the rest keeps the whole network passive
_PARTS = 2  # sections in a usual gap
_NEAR = 3  # neighbours whose errors are left to the relay
_DISTANT_SHARE = 0.25  # of the tolerance
_PAYING = 0.3  # of the distant terms, the most that lines may leave
_FEWEST = 12  # places in a row; a shorter one has too few distant pairs for lines to pay
_MOST_LINES = 14  # each adds elements at every node, so the relay takes what more would fit


class Grid(NamedTuple):
    """The nodes of a line, with lengths in units of the ports' usual distance."""

    sections: Float[np.ndarray, " node-1"]  # lengths
    nodes: Int[np.ndarray, " port"]  # where each port attaches
    curvature: Float[np.ndarray, " mode"]  # the eigenvalues
    shapes: Float[np.ndarray, "port mode"]

    @property
    def shares(self) -> Float[np.ndarray, " node"]:
        """The length that belongs to each node."""
        return np.convolve(self.sections, [0.5, 0.5])


class Lines(NamedTuple):
    """Z(s) = sum over lines of weight / (-d^2/dx^2 + leak + s tau), between the ports' nodes."""

    grid: Grid
    weight: Float[np.ndarray, " line"]  # K/W
    leak: Float[np.ndarray, " line"]
    tau: Float[np.ndarray, " line"]  # s

    def terms(self, s: Complex[np.ndarray, " s"]) -> Complex[np.ndarray, "s mode line"]:
        """Return each line's impedance in the grid's modes."""
        return self.weight / (
            self.grid.curvature[:, None] + self.leak + s[:, None, None] * self.tau
        )

    def at(
        self, s: Complex[np.ndarray, " s"], rows: Int[np.ndarray, " row"]
    ) -> Complex[np.ndarray, "s row port"]:
        """Return some rows of the impedance."""
        shapes, modes = self.grid.shapes, self.terms(s).sum(2)[:, None]
        return (modes.real * shapes[rows]) @ shapes.T + 1j * (
            (modes.imag * shapes[rows]) @ shapes.T
        )


def _graded(length: float, first: float) -> Float[np.ndarray, " section"]:
    """Cut a length into sections that grow from about `first`."""
    count = np.log1p(length / first * (_GROWTH - 1)) / np.log(_GROWTH)
    sizes = _GROWTH ** np.arange(max(1, round(count)))
    return sizes * length / sizes.sum()


def make_grid(row: Row) -> Grid:
    """Put a node at every port and some between, and go on to the walls."""
    places, ordered = row.places, np.sort(row.places)
    marks = ordered[np.append(True, np.diff(ordered) > 1e-6 * np.ptp(places))]
    unit = np.median(np.diff(marks))
    beyond = np.clip(
        [marks[0] + row.wall, row.wall - marks[-1]], 1e-3 * unit, _REACH * np.ptp(marks)
    )
    pieces = [_graded(beyond[0] / unit, 1 / _PARTS)[::-1]]
    for gap in np.diff(marks) / unit:
        half = _graded(gap / 2, 1 / _PARTS)
        pieces.append(np.full(_PARTS, gap / _PARTS) if gap < 1.6 else np.append(half, half[::-1]))
    sections = np.concatenate([*pieces, _graded(beyond[1] / unit, 1 / _PARTS)])
    nodes = np.cumsum([len(own) for own in pieces])[np.searchsorted(marks, places, "right") - 1]
    root, links = np.sqrt(np.convolve(sections, [0.5, 0.5])), 1 / sections
    curvature, modes = eigh_tridiagonal(
        np.convolve(links, [1, 1]) / root**2, -links / root[1:] / root[:-1]
    )
    return Grid(sections, nodes, curvature.clip(0), (modes / root[:, None])[nodes])


def _neighbours(grid: Grid, shown: Int[np.ndarray, " shown"]) -> Int[np.ndarray, "shown port"]:
    """Count the places from some ports to every port."""
    place = np.unique(grid.nodes, return_inverse=True)[1]
    return np.abs(place - place[shown, None])


def _ever_more(grid: Grid, target: Target, shown: Int[np.ndarray, " shown"]) -> Iterator[Lines]:
    """Fit one line, two lines, and so on, to the mutual terms of some ports."""
    band, largest = target.band, target.r_th.max()
    s, samples = band.s[band.inside], target.samples[band.inside, shown] / largest
    apart = _neighbours(grid, shown)[:, :, None]
    others = np.minimum(apart / _NEAR, 1) ** 2
    own, ceiling = grid.shapes[shown] ** 2, _OWN * samples[:, np.arange(len(shown)), shown].real

    def with_sums(
        entries: Inexact[np.ndarray, "shown port column"],
    ) -> Inexact[np.ndarray, "entry column"]:
        return np.vstack([*(entries * others), _SUMS * (entries * others).sum(1)])

    span, upper = np.linalg.qr(with_sums(grid.shapes[shown, None] * grid.shapes))
    data = real_rows((span.T @ with_sums(samples.transpose(1, 2, 0))).T)

    def lines(logs: Float[np.ndarray, " 3*line"]) -> Lines:
        weight, leak, slowest = np.exp(logs.reshape(3, -1))
        return Lines(grid, weight, leak, leak * slowest)

    def misfit(logs: Float[np.ndarray, " 3*line"]) -> Float[np.ndarray, " residual"]:
        modes = lines(logs).terms(s).sum(2)
        return np.append(real_rows(modes) @ upper.T - data, (modes.real @ own.T - ceiling).clip(0))

    def slopes(logs: Float[np.ndarray, " 3*line"]) -> Float[np.ndarray, "residual 3*line"]:
        terms = (found := lines(logs)).terms(s)
        by_time = -(terms**2) * s[:, None, None] * found.tau / found.weight
        changes = np.dstack([terms, by_time - terms**2 * found.leak / found.weight, by_time])
        over = (terms.sum(2).real @ own.T > ceiling)[:, :, None] * (own @ changes.real)
        return np.vstack(
            [part.reshape(-1, len(logs)) for part in (upper @ real_rows(changes), over)]
        )

    nearest = np.abs(samples[1:] * (apart[..., 0] > 0)).max((1, 2))
    logs = np.log([[0.1], [0.1], [5 / np.abs(s[1:][(nearest < nearest[0] / 2).argmax()])]])
    limits = np.log([[1e-9, 1e-9, 1e-9 * band.slowest], [1e3, 1e2, band.slowest]])
    while True:
        bounds = np.repeat(limits, logs.shape[1], 1)
        start = logs.ravel().clip(bounds[0] + 0.1, bounds[1] - 0.1)
        logs = least_squares(misfit, start, slopes, tuple(bounds), ftol=1e-3, max_nfev=80).x
        yield (found := lines(logs))._replace(weight=largest * found.weight)
        # Spread one more line over a slightly wider range of leaks.
        logs = logs.reshape(3, -1)[:, np.argsort(found.leak)]
        old, new = np.linspace(0, 1, logs.shape[1]), np.linspace(0, 1, logs.shape[1] + 1)
        logs = np.array([np.interp(new, old, own) for own in logs])
        logs = logs + np.outer([0.5, 1, -1], new - 0.5)
        logs[0] += np.log(len(old) / len(new))


def fit_lines(row: Row, target: Target, tolerance: float) -> Lines | None:
    """Add lines until the terms between distant ports are met. None if they would not pay."""
    if len(np.unique(row.places)) < _FEWEST:
        return None
    grid, inside, count = make_grid(row), target.band.inside, len(row.places)
    picks = np.unique((np.linspace(0, 1, _SHOWN) ** 2 * (count - 1)).astype(int))
    shown = np.argsort(grid.nodes)[picks]
    distant = _neighbours(grid, shown) > _NEAR
    samples = target.samples[inside, shown]
    best, least, waited = None, _PAYING * np.abs(samples * distant).sum(2).max(), 0
    for lines in islice(_ever_more(grid, target, shown), _MOST_LINES):
        left = np.abs((lines.at(target.band.s[inside], shown) - samples) * distant).sum(2).max()
        best, least, waited = (lines, left, 0) if left < 0.85 * least else (best, least, waited + 1)
        if least < _DISTANT_SHARE * tolerance * target.r_th.max() or waited == 3:
            break
    return best
