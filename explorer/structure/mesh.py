"""The heat equation of one design on a tensor product of three axes: (K + s C) u = f.

Fields are arrays (n, x, y, depth). The model is a Galerkin one, so it conserves heat, its
impedances are symmetric and passive, and its resistances approach the true ones from below.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from explorer.structure import grading
from explorer.structure.axis import Axis, join
from explorer.structure.cells import VOID, Cells, Numbers, boxes, for_mesh, uncovered

_TIED = 1e4  # a film without resistance conducts this many times better than the finest detail


def transform(fields: Numbers, matrices: Sequence[Numbers]) -> Numbers:
    """Apply a matrix along each of the three axes."""
    x, y, z = matrices
    count, nx, ny, nz = fields.shape
    fields = (fields.reshape(-1, nz) @ z.T).reshape(count * nx, ny, len(z))
    fields = (y @ fields).reshape(count, nx, len(y) * len(z))
    return (x @ fields).reshape(count, len(x), len(y), len(z))


def _films(design: Any, cells: Cells) -> tuple[list[int], list[int]]:
    """Return the planes with a contact resistance, and the cooled ones."""
    stack, layers = design.stack, len(design.stack.thickness)
    jumps = cells.bodies[: layers - 1, 2, 1][stack.contact[:-1] > 0].tolist()
    return jumps, [cells.bodies[layers - 1, 2, 1], cells.bodies[0, 2, 0]][: 1 + (stack.h_top > 0)]


@dataclass(frozen=True, eq=False)
class Mesh:
    """A design, its cells and their functions."""

    design: Any
    cells: Cells
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(axis.gather.shape[1] for axis in self.axes)

    @cached_property
    def region(self) -> Numbers:
        """The region of each cell. Films and empty space are VOID."""
        region = np.append(self.cells.region, VOID)[self.cells.owner]
        films = len(self.axes[2].spaces) - region.shape[2]
        return np.pad(region, ((0, 0), (0, 0), (0, films)), constant_values=VOID)

    @cached_property
    def materials(self) -> Numbers:
        """The lateral k, the vertical k and the capacity (3, x, y, depth) of each cell.

        A film has only a vertical one: its conductance.
        """
        structure, stack, owner = self.design.structure, self.design.stack, self.cells.owner
        table = structure.k_lateral, structure.k_vertical, structure.capacity
        found = np.pad(table, ((0, 0), (0, 1)))[:, self.region]
        mass, stiffness = self.axes[2].weights
        tied = _TIED * structure.k_vertical.max() * np.sqrt((stiffness / mass).max())
        films, (jumps, cooled) = [], _films(self.design, self.cells)
        for plane, resistance in zip(
            jumps, stack.contact[:-1][stack.contact[:-1] > 0], strict=True
        ):
            # Blocks on both sides of an interface replace it.
            least = owner[:, :, plane - 1 : plane + 1].min(2)
            contact = np.where(least < len(stack.thickness), min(1 / resistance, tied), tied)
            films.append(contact * (least != VOID))
        films.append((owner[:, :, -1] != VOID) / max(stack.r_bottom + stack.contact[-1], 1 / tied))
        films += [stack.h_top * uncovered(self.cells)] * (len(cooled) - 1)
        found[1, :, :, owner.shape[2] :] = np.stack(films, 2)
        return found

    def on_modes(self, per_cell: Numbers) -> Numbers:
        """Give each mode its cell's value."""
        return per_cell[np.ix_(*(axis.cell for axis in self.axes))]

    @cached_property
    def conductance(self) -> Numbers:
        """The diagonal of K in the modes, W/K."""
        (mx, kx), (my, ky), (mz, kz) = (axis.weights for axis in self.axes)
        lateral = (np.outer(kx, my) + np.outer(mx, ky))[:, :, None] * mz
        vertical = np.outer(mx, my)[:, :, None] * kz
        return (
            self.on_modes(self.materials[0]) * lateral + self.on_modes(self.materials[1]) * vertical
        )

    @cached_property
    def capacity(self) -> Numbers:
        """The diagonal of C in the modes, J/K."""
        mx, my, mz = (axis.weights[0] for axis in self.axes)
        return self.on_modes(self.materials[2]) * np.outer(mx, my)[:, :, None] * mz

    @cached_property
    def boxes(self) -> Numbers:
        """The ports and then the probes, (box, 3, 2)."""
        return boxes(self.design)

    @cached_property
    def averages(self) -> list[Numbers]:
        """For each axis, the modes' means (box, mode) over every port and probe."""
        return [
            np.array([axis.mean(*ends) for ends in self.boxes[:, n]])
            for n, axis in enumerate(self.axes)
        ]

    def to_modes(self, nodal: Numbers) -> Numbers:
        """Express nodal fields in the modes."""
        return transform(nodal, [axis.to_modes for axis in self.axes])

    def to_loads(self, flows: Numbers) -> Numbers:
        """Collect heat flows in the modes at the nodes: the transpose of `to_modes`."""
        return transform(flows, [axis.to_modes.T for axis in self.axes])

    def heat(self, powers: Numbers) -> Numbers:
        """Return the nodal loads for patterns (n, port) of power."""
        x, y, z = (
            own[: powers.shape[1]] @ axis.to_modes
            for own, axis in zip(self.averages, self.axes, strict=True)
        )
        section = (y[:, :, None] * z[:, None, :]).reshape(len(y), -1)
        return ((powers[:, None, :] * x.T) @ section).reshape(len(powers), *self.shape)

    def means(self, modal: Numbers) -> Numbers:
        """Return the fields' means (n, box)."""
        x, y, z = self.averages
        section = (y[:, :, None] * z[:, None, :]).reshape(len(y), -1)
        partial = modal.reshape(-1, section.shape[1]) @ section.T
        return np.einsum("nxb,bx->nb", partial.reshape(len(modal), -1, len(x)), x)

    def sample(self, modal: Numbers, points: Sequence[Numbers]) -> Numbers:
        """Return one field on a tensor grid."""
        matrices = [axis.at(own) for axis, own in zip(self.axes, points, strict=True)]
        used = [np.flatnonzero(matrix.any(0)) for matrix in matrices]
        trimmed = [matrix[:, own] for matrix, own in zip(matrices, used, strict=True)]
        return transform(modal[np.ix_(*used)][None], trimmed)[0]

    def moved(self, design: Any) -> "Mesh | None":
        """Stretch the mesh to a nearby design. None if its cells connect differently."""
        cells = for_mesh(design)
        same_films = _films(design, cells) == _films(self.design, self.cells)
        if not (same_films and all(map(np.array_equal, cells[1:], self.cells[1:]))):
            return None
        axes = (replace(axis, edges=own) for axis, own in zip(self.axes, cells.edges, strict=True))
        return Mesh(design, cells, tuple(axes))


def build_mesh(design: Any, level: grading.Level, rate: float) -> Mesh:
    """Mesh a design, for changes as fast as `rate` in 1/s."""
    cells = for_mesh(design)
    spaces = grading.grade(design, cells, level, rate)
    lateral = [join(cells.edges[n], spaces[n], cells.folds[n]) for n in (0, 1)]
    return Mesh(
        design, cells, (*lateral, join(cells.edges[2], spaces[2], False, *_films(design, cells)))
    )
