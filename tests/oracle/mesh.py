"""Graded tensor-product meshes of Gauss-Lobatto spectral elements, and fields on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import svd


@dataclass(frozen=True)
class Level:
    order: int
    ratio: float  # largest size ratio of neighbouring elements
    source: float  # element size at a source's faces, as a share of the smallest local length
    corner: float = 1.0  # the same at the faces of blocks and at steps between layers


def graded(features, low, high, ratio):
    """Return element edges through every (position, size), growing geometrically from each."""
    at, size = np.array(features).T
    stops = np.unique(np.r_[low, at[(at > low) & (at < high)], high])
    shares = np.geomspace(1e-10, 0.5, 600)
    shares, edges = np.r_[0, shares, 1 - shares[-2::-1], 1], [low]
    for start, end in pairwise(stops):
        x = start + (end - start) * shares
        spacing = np.log(ratio) * (size / (ratio - 1) + abs(x[:, None] - at)).min(axis=1)
        count = cumulative_trapezoid(1 / spacing, x, initial=0)
        elements = int(np.ceil(count[-1]))
        edges += [*np.interp(np.arange(1, elements) * count[-1] / elements, count, x), end]
    return np.array(edges)


class Axis:
    """Elements along one axis. One of zero length is a contact: a conductance between two nodes.

    `parity` is +1 or -1 on an axis folded about 0, else 0. `fixed` pins the end nodes to ambient.
    """

    def __init__(self, edges, order, parity=0, fixed=(False, False)):
        self.edges, self.order, self.parity = edges, order, parity
        self.h, self.mid = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        highest = legendre.Legendre.basis(order)
        nodes = np.r_[-1, highest.deriv().roots(), 1]
        weights = 2 / (order * (order + 1) * highest(nodes) ** 2)
        self._lagrange = np.linalg.inv(legendre.legvander(nodes, order))
        derivative = legendre.legval(nodes, legendre.legder(self._lagrange)).T

        self._first = np.r_[0, np.cumsum(np.where(self.h > 0, order, 1))]
        point = np.r_[0, np.cumsum(np.where(self.h > 0, order + 1, 1))]
        count, points, cells = self._first[-1] + 1, point[-1], len(self.h)
        grad, mass = np.zeros((points, count)), np.zeros((count, cells))
        self.weight, node = np.zeros((points, cells)), np.zeros(points, int)
        self.links = np.zeros((count - 1, cells))  # cells -> 1/length between neighbouring nodes
        for e, h in enumerate(self.h):
            i, q = slice(self._first[e], self._first[e + 1] + 1), slice(point[e], point[e + 1])
            node[q] = self._first[e] + np.arange(q.stop - q.start)
            if h > 0:
                grad[q, i] = derivative * 2 / h
                self.weight[q, e] = mass[i, e] = weights * h / 2
                self.links[i.start : i.stop - 1, e] = 2 / h / np.diff(nodes)
            else:
                grad[q, i], self.weight[q, e], self.links[i.start, e] = (-1, 1), 1, 1
        self._free = slice(int(fixed[0] or parity < 0), count - int(fixed[1]))
        self.grad = np.ascontiguousarray(grad[:, self._free])  # nodes -> quadrature points
        self.value = np.eye(count)[node][:, self._free]  # likewise
        self.drops = np.diff(np.eye(count), axis=0)[:, self._free]  # nodes -> links
        self.mass = mass[self._free]  # cells -> nodal weights
        self.n = len(self.mass)

    def inside(self, low, high):
        return (self.mid > low) & (self.mid < high) & (self.h > 0)

    def at(self, xs):
        """Return the interpolation matrix. A point on a contact belongs to the deeper side."""
        xs, real = np.abs(xs) if self.parity else np.asarray(xs), np.flatnonzero(self.h > 0)
        e = real[(np.searchsorted(self.edges[real], xs, "right") - 1).clip(0)]
        shapes = legendre.legvander(2 * (xs - self.mid[e]) / self.h[e], self.order) @ self._lagrange
        rows = np.zeros((len(xs), self._first[-1] + 1))
        np.put_along_axis(rows, self._first[e, None] + np.arange(self.order + 1), shapes, 1)
        return rows[:, self._free]

    def mean(self, low, high):
        """Return the load of a unit source on a range; if folded, of its even or odd part."""
        if low == high:
            return self.at([low])[0]
        share = 1.0 * self.inside(low, high)
        if self.parity:
            share = (share + self.parity * self.inside(-high, -low)) / 2
        return self.mass @ share / (high - low)

    def samples(self, low, high):
        """Return points on a range, a few in each of its elements."""
        edges = np.r_[self.edges, -self.edges] if self.parity else self.edges
        edges = np.unique(np.clip(edges, low, high))
        return np.interp(np.arange(4 * len(edges) - 3) / 4, np.arange(len(edges)), edges)

    def modes(self, stiffness=1.0, mass=1.0, shift=0.0):
        """Return the eigenpairs of (K + diag(shift), M). The SVD sees their condition's root."""
        ones = np.ones(len(self.h))
        scale = (self.mass @ (mass * ones)) ** -0.5
        root = np.sqrt(self.weight @ (stiffness * ones))[:, None] * self.grad
        if np.any(shift):
            root = np.vstack([root, np.diag(np.sqrt(shift))])
        _, singular, vectors = svd(root * scale, full_matrices=False)
        return singular**2, scale[:, None] * vectors.T

    @cached_property
    def laplacian_modes(self):
        return self.modes()


def along(matrix, u, d):
    """Apply a matrix along dimension d of a 3-D array."""
    if d == 0:
        return (matrix @ u.reshape(len(u), -1)).reshape(-1, *u.shape[1:])
    if d == 1:
        return matrix @ u
    return (u.reshape(-1, u.shape[2]) @ matrix.T).reshape(*u.shape[:2], -1)


def tensor(matrices, u):
    for d, matrix in enumerate(matrices):
        u = along(matrix, u, d)
    return u


def mirrored(study, d):
    """Tell whether solids, ports and powers are all symmetric about coordinate d = 0."""
    items = [(s.box, s.material) for s in study.solids] + [(p.box, p.power) for p in study.ports]

    def flipped(box):
        box = box.copy()
        box[d] = -box[d, ::-1]
        return box

    return {(*b.flat, tag) for b, tag in items} == {(*flipped(b).flat, tag) for b, tag in items}


def features(study, level, d):
    """Return the position and the element size of every face normal to dimension d."""
    faces = [(x, np.inf) for layer in study.layers for x in layer.box[d]]
    for port in study.ports:
        top = np.r_[port.box[:2].mean(axis=1), port.box[2, 0]]
        host = [s for s in study.solids if ((s.box[:, 0] <= top) & (top < s.box[:, 1])).all()][-1]
        skin = np.sqrt(host.material.k_vertical / host.material.capacity * study.shortest)
        lengths = *np.ptp(port.box, axis=1), np.ptp(host.box[2]), (4, 4, 0.4)[d] * skin
        size = min(length for length in lengths if length > 0)
        faces += [(x, size * level.source) for x in port.box[d]]
    for block in study.blocks:
        faces += [(x, np.ptp(block.box, axis=1).min() * level.corner) for x in block.box[d]]
    for upper, lower in pairwise(study.layers):
        if d == 2:  # thermal boundary layers form where the diffusivity jumps
            thinner = min(np.ptp(upper.box[2]), np.ptp(lower.box[2]))
            faces.append((upper.box[2, 1], 4 * thinner * level.source))
        if (upper.box[:2] != lower.box[:2]).any():
            small = min(upper, lower, key=lambda solid: solid.box[0, 1])
            size = 4 * np.ptp(small.box[2]) * level.corner
            faces += [(x, size) for x in (small.box[d] if d < 2 else [upper.box[2, 1]])]
    return faces


def meshes(study, level, within=None):
    """Return the (x, y, z) axes of each symmetry class that the ports excite, the even first.

    The elements may be those of a larger body, `within` which this one lies.
    """
    choices = []
    for d in range(3):
        low, high = min(s.box[d, 0] for s in study.solids), max(s.box[d, 1] for s in study.solids)
        folded, faces = d < 2 and mirrored(study, d), features(within or study, level, d)
        edges = graded(faces, 0.0 if folded else low, high, level.ratio)
        if d == 2:
            edges = np.sort(np.r_[edges, list(contacts(study))])
            choices.append([Axis(edges, level.order, fixed=(bool(study.h_top), True))])
        elif folded:
            parities = [1, -1] if any(port.box[d].sum() for port in study.ports) else [1]
            choices.append([Axis(edges, level.order, parity) for parity in parities])
        else:
            choices.append([Axis(edges, level.order)])
    return list(product(*choices))


def unknowns(axes):
    return int(np.prod([axis.n for axis in axes]))


def contacts(study):
    """Return the conductance by depth, of interfaces and of cooled faces."""
    conductances = {s.box[2, 1]: 1 / s.interface for s in study.layers if s.interface}
    if study.h_top:
        conductances[0.0] = study.h_top
    if study.h_bottom:
        conductances[study.layers[-1].box[2, 1]] = study.h_bottom
    crossed = any(b.box[2, 0] < z < b.box[2, 1] for b in study.blocks for z in conductances)
    if crossed or (study.h_top and not study.layered):
        raise NotImplementedError("a block through an interface, or a cooled top on a structure")
    return conductances


def copies(axes):
    """Count the mirror images of the mesh that make up the whole body."""
    return 2 ** sum(abs(axis.parity) for axis in axes)


@dataclass(frozen=True)
class Field:
    """The rise under a study's power, which is even along every folded axis."""

    axes: tuple
    sample: Callable  # applies three matrices to it, one along each axis

    def mean(self, box):
        rows = [
            axis.mean(low, high) * (2 if axis.parity and low < high else 1)
            for axis, (low, high) in zip(self.axes, box, strict=True)
        ]
        return self.sample([row[None] for row in rows]).item()

    def on_grid(self, grid):
        return self.sample([axis.at(points) for axis, points in zip(self.axes, grid, strict=True)])

    def peak(self, box):
        """Find the best of the mesh's own samples in a box, and zoom in on it."""
        grid = [axis.samples(*ends) for axis, ends in zip(self.axes, box, strict=True)]
        for _ in range(5):
            values = self.on_grid(grid)
            best = np.unravel_index(values.argmax(), values.shape)
            grid = [
                np.unique(np.linspace(*points.take([i - 1, i + 1], mode="clip"), 13))
                for points, i in zip(grid, best, strict=True)
            ]
        return values.max()

    def readings(self, study):
        """Return the ports' means, the probes' and the peak, which lies in a source."""
        rises = {"rise": np.array([self.mean(port.box) for port in study.ports])}
        rises["peak_rise"] = max(self.peak(port.box) for port in study.ports if port.power)
        if study.probes:
            rises["probe_rise"] = np.array([self.mean(probe.box) for probe in study.probes])
        return rises
