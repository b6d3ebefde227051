"""One structure on one mesh: its impedance, and what can be read from its fields."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from explorer.structure import reduction, slabs
from explorer.structure.cells import VOID, Numbers
from explorer.structure.conduction import State, steady_field
from explorer.structure.mesh import Mesh, transform
from explorer.structure.reduction import Modes

_SAMPLES, _ZOOMS = 17, 3


@dataclass(frozen=True, eq=False)
class Model:
    """A mesh with its factorisation and its reduced basis."""

    mesh: Mesh
    factor: slabs.Factor  # at s = 0
    shares: Numbers  # (port, part)
    basis: Numbers  # modal fields; without dynamics, only the steady ones
    error: float = np.inf  # estimated, as a share of the largest R_ii

    @cached_property
    def modes(self) -> Modes:
        """The linear impedance."""
        return reduction.project(self.mesh, self.basis, self.shares)

    @property
    def r_th(self) -> Numbers:
        """The steady matrix."""
        return self.modes.at(np.zeros(1))[0]

    def steady(self, power: Numbers, near: State | None = None) -> State:
        """Solve with k(T) for each port's power."""
        return steady_field(self.mesh, self.factor, power @ self.shares, near)

    def modal(self, state: State) -> Numbers:
        """Express a state in the mesh's modes."""
        return self.mesh.to_modes(state.nodal[None])[0]

    def linear_field(self, power: Numbers, factors: Numbers) -> Numbers:
        """Return the modal field when each mode has reached a share of its steady amplitude."""
        amplitudes = factors * (self.modes.vectors @ power)
        return np.tensordot(amplitudes @ self.modes.mix, self.basis, 1)

    def means(self, modal: Numbers) -> Numbers:
        """Return a field's mean over each port, and then each probe."""
        parts, probes = np.split(self.mesh.means(modal[None])[0], [self.shares.shape[1]])
        return np.append(self.shares @ parts, probes)

    def peaks(self, modal: Numbers) -> Numbers:
        """Return a field's maximum over each port."""
        found = []
        for box in self.mesh.boxes[: self.shares.shape[1]]:
            box = box + np.diff(box) * [1e-6, -1e-6]  # clear of the neighbours' cells
            for _ in range(_ZOOMS):
                points = [np.linspace(a, b, _SAMPLES if b > a else 1) for a, b in box]
                values = self.mesh.sample(modal, points)
                best = np.unravel_index(values.argmax(), values.shape)
                box = [
                    p[np.clip([n - 1, n + 1], 0, len(p) - 1)]
                    for p, n in zip(points, best, strict=True)
                ]
            found.append(values.max())
        return np.where(self.shares > 0, found, -np.inf).max(1)

    def field(self, modal: Numbers, points: list[Numbers]) -> Numbers:
        """Return a field (x, y, depth) on a grid, with NaN in empty space."""
        axes, found = self.mesh.axes, np.full([len(own) for own in points], np.nan)
        # A point on a face belongs to the deeper cell, or else to any that holds material.
        for sides in product((1, -1), repeat=3):
            located = [
                a.locate(p, side) for a, p, side in zip(axes, points, sides[::-1], strict=True)
            ]
            new = np.isnan(found) & (self.mesh.cells.owner[np.ix_(*located)] != VOID)
            if new.any():
                matrices = [
                    a.at(p, side) for a, p, side in zip(axes, points, sides[::-1], strict=True)
                ]
                found[new] = transform(modal[None], matrices)[0][new]
        return found

    def resistance_shares(self) -> tuple[Numbers, Numbers]:
        """Split R_TH by where its heat drops, as `kernels.spectrum.PortModel` holds it.

        Returns the shares, and the regions from the coolest to the hottest.
        """
        mesh, regions = self.mesh, len(self.mesh.design.laws.limit)
        fields = np.tensordot(self.modes.vectors.T @ self.modes.mix, self.basis, 1)
        # An interface comes just after the layer below it, and the cooled faces come first.
        link, films = 2 * mesh.region + 1, mesh.cells.owner.shape[2]
        link[:, :, films:] = 0
        for film, layer in enumerate(np.flatnonzero(mesh.design.stack.contact[:-1] > 0)):
            link[:, :, films + film] = 2 * layer + 4
        link, rise = mesh.on_modes(link), fields.sum(0)
        energy, level = np.zeros((2 * regions + 1, len(fields), len(fields))), np.zeros(regions)
        means = mesh.on_modes(rise[np.ix_(*(axis.starts[:-1] for axis in mesh.axes))])
        for n in np.unique(link[link >= 0]):
            own = link == n
            energy[n] = reduction.gram(fields[:, own], mesh.conductance[own])
            if n % 2:
                weights = mesh.conductance[own] * rise[own] ** 2 + 1e-300
                level[n // 2] = np.average(means[own], weights=weights)
        order = np.argsort(level, kind="stable")
        return energy[np.append(0, (2 * order[:, None] + [1, 2]))], order

    def moved(self, design: Any) -> "Model | None":
        """Return the model of a design a tiny step away, if it can keep this one's fields.

        Impedances are stationary in the fields, so their first-order change is exact.
        """
        mesh = self.mesh.moved(design)
        return None if mesh is None else replace(self, mesh=mesh)
