"""Solve (K + s C) u = f directly, by matching the modes of slabs.

Along one lateral axis, the structure is a row of slabs, each with one cross-section. In that
cross-section's eigenmodes a slab's interior is diagonal, however many sources it holds. What is
left couples only the planes between slabs, and is block tridiagonal. Since nothing iterates, the
contrast between materials costs nothing.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from explorer.structure.cells import Numbers
from explorer.structure.mesh import Mesh
from explorer.threads import in_parallel


class _Section(NamedTuple):
    """The eigenmodes of a cross-section."""

    active: Numbers  # the nodes that material touches
    modes: Numbers  # (active, mode)
    inverse: Numbers  # (mode, active)
    along: Numbers  # (mode,) multiplies the stiffness along the row of slabs
    across: Numbers  # (mode,) multiplies the mass along it


class _Slab(NamedTuple):
    section: _Section
    inner: slice  # its own nodes along the row
    planes: list[int]  # those that bound it; walls are none
    shapes: Numbers  # (inner, shape)
    compliance: Numbers  # (shape, mode)
    coupling: Numbers  # (plane, shape, mode), times the compliance


def _runs(materials: Numbers) -> list[tuple[int, int]]:
    """Return the ranges of cells with one cross-section. The row runs along the second axis."""
    changes = np.flatnonzero((materials[:, 1:] != materials[:, :-1]).any((0, 2, 3))) + 1
    return list(pairwise([0, *changes.tolist(), materials.shape[1]]))


def _row_along(mesh: Mesh, axis: int) -> Numbers:
    return mesh.materials.swapaxes(1, 2) if axis else mesh.materials


class Cost(NamedTuple):
    """What one factorisation takes."""

    operations: float
    bytes: int
    axis: int  # along which the slabs lie


def cost(mesh: Mesh) -> Cost:
    """Return the cheaper of the two ways to cut the slabs."""
    options = []
    for axis in (0, 1):
        materials, size = _row_along(mesh, axis), mesh.shape[1 - axis] * mesh.shape[2]
        runs = _runs(materials)
        sections = len({materials[:, start].tobytes() for start, _ in runs})
        room = 8 * size**2 * (2 * sections + 2 * len(runs) + 6)
        options.append(Cost((20.0 * sections + 8 * len(runs)) * size**3, room, axis))
    return min(options)


def _lower_inverse(matrix: Numbers) -> Numbers:
    """Return the inverse of the Cholesky factor, by halves so that the work is matrix products."""
    if len(matrix) <= 96:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    half, result = len(matrix) // 2, np.zeros_like(matrix)
    first = result[:half, :half] = _lower_inverse(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    second = result[half:, half:] = _lower_inverse(matrix[half:, half:] - below @ below.T)
    result[half:, :half] = -second @ (below @ first)
    return result


def _section(mesh: Mesh, axis: int, materials: Numbers, s: float) -> _Section:
    other, depth = mesh.axes[1 - axis], mesh.axes[2]
    (my, ky), (mz, kz) = other.weights, depth.weights
    lateral, vertical, capacity = materials[:, other.cell][:, :, depth.cell]

    def assemble(diagonal: Numbers) -> Numbers:
        y, z = other.to_modes, depth.to_modes
        pairs = (y[:, :, None] * y[:, None, :]).reshape(len(y), -1).T @ diagonal
        full = pairs @ (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        full = full.reshape(y.shape[1], y.shape[1], z.shape[1], z.shape[1]).swapaxes(1, 2)
        return full.reshape(y.shape[1] * z.shape[1], -1)

    along = assemble(lateral * np.outer(my, mz))
    across = lateral * np.outer(ky, mz) + vertical * np.outer(my, kz)
    # A shift between the ends of the spectrum keeps both the smooth and the sharp modes accurate.
    shift = np.sqrt(max((ky / my).max(), (kz / mz).max())) / np.ptp(mesh.axes[axis].edges)
    both = assemble(across + s * capacity * np.outer(my, mz)) + shift * along
    active = np.flatnonzero(along.diagonal() > 0)
    along, both = along[np.ix_(active, active)], both[np.ix_(active, active)]
    whiten = _lower_inverse(both)
    values, turn = np.linalg.eigh(whiten @ along @ whiten.T)
    modes, values = whiten.T @ turn, values.clip(0, 1 / shift)
    return _Section(active, modes, modes.T @ both, values, 1 - shift * values)


def _expand(section: _Section, size: int, diagonal: Numbers) -> Numbers:
    """Turn a conductance in a section's modes into one between all nodes of a plane."""
    scaled = np.sqrt(np.abs(diagonal))[:, None] * section.inverse
    positive, negative = scaled[diagonal > 0], scaled[diagonal < 0]
    block = positive.T @ positive - negative.T @ negative  # symmetric products take half the time
    if len(block) == size:
        return block
    full = np.zeros((size, size))
    full[np.ix_(section.active, section.active)] = block
    return full


class Factor:
    """A factorisation at one real s."""

    def __init__(self, mesh: Mesh, s: float) -> None:
        self._axis = cost(mesh).axis
        row, materials = mesh.axes[self._axis], _row_along(mesh, self._axis)
        runs, size = _runs(materials), mesh.shape[1 - self._axis] * mesh.shape[2]
        distinct = {materials[:, start].tobytes(): materials[:, start] for start, _ in runs}
        found = in_parallel(lambda own: _section(mesh, self._axis, own, s), [*distinct.values()])
        sections = dict(zip(distinct, found, strict=True))
        self._slabs: list[_Slab] = []
        self._nodes = [row.nodes[start][0] for start, _ in runs[1:]]  # of each plane
        self._whiten: list[Numbers] = []  # each plane's inverse Cholesky factor
        self._links: list[Numbers] = []  # the factor's block from each plane to the next
        pending = np.zeros((size, size) if self._nodes else 0)
        for n, (start, stop) in enumerate(runs):
            section = sections[materials[:, start].tobytes()]
            planes = [plane for plane in (n - 1, n) if 0 <= plane < len(self._nodes)]
            ends = self._condense(mesh, section, (start, stop), planes)
            pairs = list(zip(*np.triu_indices(len(planes)), strict=True))
            blocks = in_parallel(partial(_expand, section, size), [ends[pair] for pair in pairs])
            if n:
                pending += blocks[0]
                pending[np.diag_indices(size)] += pending.diagonal() == 0  # empty space
                self._whiten.append(_lower_inverse(pending))
            if n < len(self._nodes):
                pending = blocks[-1]
                if n:
                    link = blocks[1] @ self._whiten[-1].T
                    self._links.append(link)
                    pending -= link @ link.T

    def _condense(
        self, mesh: Mesh, section: _Section, cells: tuple[int, int], planes: list[int]
    ) -> Numbers:
        """Add a slab, and return its conductance (plane, plane, mode) between its planes."""
        row, (start, stop) = mesh.axes[self._axis], cells
        ends = [self._nodes[plane] for plane in planes]
        first, last = row.nodes[start][0], row.nodes[stop - 1][-1]
        inner = slice(first + (first in ends), last + (last not in ends))
        own = slice(row.starts[start], row.starts[stop])
        inside, outside = row.to_modes[own, inner], row.to_modes[own][:, ends]
        mass, stiffness = (weights[own, None] for weights in row.weights)
        whiten = np.linalg.inv(np.linalg.qr(np.sqrt(mass) * inside, mode="r"))
        _, singular, turn = np.linalg.svd(np.sqrt(stiffness) * inside @ whiten, False)
        shapes = whiten @ turn.T

        def between(right: Numbers) -> Numbers:
            along, across = ((outside * own).T @ right for own in (stiffness, mass))
            return along[..., None] * section.along + across[..., None] * section.across

        compliance = 1 / (singular[:, None] ** 2 * section.along + section.across)
        coupling = between(inside @ shapes)
        self._slabs.append(_Slab(section, inner, planes, shapes, compliance, coupling * compliance))
        return between(outside) - np.einsum("ajq,bjq->abq", coupling, coupling * compliance)

    def solve(self, loads: Numbers) -> Numbers:
        """Return the nodal fields for nodal loads (n, x, y, depth)."""
        turned = np.moveaxis(loads, 1 + self._axis, 0)
        flat = turned.reshape(*turned.shape[:2], -1)  # (node along the row, n, node across it)
        planes, result, spectra = flat[self._nodes], np.zeros(flat.shape), []
        for section, inner, bounds, shapes, _, coupling in self._slabs:
            part = flat[inner].take(section.active, 2)
            spectra.append(_both_sides(shapes.T, part, section.modes))
            for plane, gain in zip(bounds, coupling, strict=True):
                sent = np.einsum("jq,jnq->nq", gain, spectra[-1]) @ section.inverse
                planes[plane][:, section.active] -= sent
        for n, whiten in enumerate(self._whiten):
            planes[n] = (planes[n] - (planes[n - 1] @ self._links[n - 1].T if n else 0)) @ whiten.T
        for n, whiten in reversed(list(enumerate(self._whiten))):
            later = planes[n + 1] @ self._links[n] if n < len(self._links) else 0
            result[self._nodes[n]] = planes[n] = (planes[n] - later) @ whiten
        for slab, spectrum in zip(self._slabs, spectra, strict=True):
            section = slab.section
            spectrum *= slab.compliance[:, None]
            for plane, gain in zip(slab.planes, slab.coupling, strict=True):
                spectrum -= gain[:, None] * (planes[plane][:, section.active] @ section.inverse.T)
            result[slab.inner, :, section.active] = _both_sides(
                slab.shapes, spectrum, section.modes.T
            )
        return np.moveaxis(result.reshape(turned.shape), 0, 1 + self._axis)


def _both_sides(left: Numbers, middle: Numbers, right: Numbers) -> Numbers:
    """Multiply an array (row, n, column) by a matrix on its first axis and one on its last."""
    rows, count, columns = middle.shape
    product = (middle.reshape(-1, columns) @ right).reshape(rows, count * columns)
    return (left @ product).reshape(middle.shape)
