"""The equations of one mesh for the fields of one parity, ready for `kernels.mesh`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from explorer.errors import SolveError
from explorer.geometry.cells import VOID, Boxes
from explorer.solve import programs, progress
from explorer.solve.mesh import reference
from explorer.solve.mesh.discretisation import Mesh
from explorer.threads import in_parallel
from kernels.design import ConductivityLaws, Radiation
from kernels.mesh import conduction, operator, reduction
from kernels.mesh.axis import separate
from kernels.nonlinear import kirchhoff, radiation
from kernels.nonlinear.laws import Law
from kernels.numerics import trees
from kernels.numerics.backend import Array, to_numpy

_AT_ONCE = 2**17  # modes of all the fields in one call: small meshes share Python's overhead
_BOUND_SHARE = 1e-4  # of the energy, for a bound that is rounded up afterwards
_COLD = 1e-6  # K, stands for the rise of a face that no heat reaches

Field = Float[np.ndarray, "x y z"]
Nodes = Int[np.ndarray, " _node"]  # flat indices among the cells' own nodes
Fields = Float[np.ndarray, "n x y z"]
OnModes = Float[np.ndarray, "x_mode y_mode z_mode"]
Factors = tuple[Float[np.ndarray, "box _unknown"], ...]  # of some boxes' means, along each axis


def spread(factors: Factors, weights: Float[np.ndarray, "n box"]) -> Fields:
    """Return the loads of some patterns of power in boxes."""
    x, y, z = factors
    section = (y[:, :, None] * z[:, None, :]).reshape(len(y), -1)
    return ((weights[:, None, :] * x.T) @ section).reshape(
        len(weights), *(len(f.T) for f in factors)
    )


def observe(factors: Factors, fields: Fields) -> Float[np.ndarray, "n box"]:
    """Return the fields' means over boxes: the transpose of `spread`."""
    x, y, z = factors
    section = (y[:, :, None] * z[:, None, :]).reshape(len(y), -1)
    reduced = (fields.reshape(-1, section.shape[1]) @ section.T).reshape(len(fields), -1, len(x))
    return (reduced * x.T).sum(1)


class Sector:
    """A mesh's fields that are even (1), odd (-1) or neither (0) along x and along y."""

    def __init__(self, mesh: Mesh, parities: tuple[int, int]) -> None:
        self.mesh, self.parities = mesh, parities
        self.axes = [mesh.axis(n, parity) for n, parity in enumerate((*parities, 0))]
        self._copies = 2 ** np.count_nonzero(parities)
        self._layered = reference.layered(mesh)
        nodes, self._eigenvalues = [], []
        for n, axis in enumerate(self.axes):
            vectors, values = separate(axis.from_nodes @ axis.gather, *self._weights(n))
            nodes.append(axis.gather @ vectors)
            self._eigenvalues.append(values)
        self.nodes = tuple(nodes)
        self.basis = tuple(a.from_nodes @ own for a, own in zip(self.axes, nodes, strict=True))
        self.conductance, self.capacity = self.diagonals(mesh.coefficients)

    def diagonals(self, coefficients: Float[np.ndarray, "4 x y z"]) -> tuple[OnModes, OnModes]:
        """Return the diagonals of K and C for the cells' coefficients, or for a change of them."""
        cell, stiffness = zip(*((axis.cell, axis.stiffness) for axis in self.axes), strict=True)
        found = operator.on_modes(self._copies * coefficients, cell, stiffness)
        return np.asarray(found[0]), np.asarray(found[1])

    def of_cells(
        self, values: Shaped[np.ndarray, "x y z"]
    ) -> Shaped[np.ndarray, "x_mode y_mode z_mode"]:
        """Give each mode, or each cell's own node, the value of its cell."""
        return values[np.ix_(*(axis.cell for axis in self.axes))]

    def _weights(
        self, n: int, s: float = 0.0
    ) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, " mode"]]:
        return reference.weights(self.mesh, n, self.axes[n], self._layered, s)

    def _local(self, n: int, own: reference.Inclusion, s: float) -> reference.Modes:
        """Return an inclusion's modes along an axis, in terms of the unknowns."""
        places = own.along_x if n == 0 else [own.along_y if n == 1 else own.along_z]
        found = [
            reference.local_modes(self.mesh, n, self.axes[n], own.column, s, p) for p in places
        ]
        modes, values = (np.concatenate(part, -1) for part in zip(*found, strict=True))
        return self.basis[n].T @ (self._weights(n)[0][:, None] * modes), values

    @cached_property
    def _inclusions(self) -> list[tuple[reference.Inclusion, reference.Modes, reference.Modes]]:
        found = reference.inclusions(self.mesh, self._layered)
        return [(own, self._local(0, own, 0.0), self._local(1, own, 0.0)) for own in found]

    def _rough(
        self, s: float, turn: Float[np.ndarray, "z z"], along_z: Float[np.ndarray, " z"]
    ) -> operator.Operator:
        """Return K + s C in float32, for unknowns that are turned to the layered body's at s."""

        def inverse(*values: Float[np.ndarray, " _"]) -> Float[np.ndarray, "x y z"]:
            x, y, z = np.ix_(*values)
            return 1 / (self._copies * (x + y + z))

        local = []
        for own, x, y in self._inclusions:
            z = self._local(2, own, s)
            if x[1].size * y[1].size * z[1].size:
                local.append(((x[0], y[0], turn.T @ z[0]), inverse(x[1], y[1], z[1])))
        found = operator.Operator(
            (*self.basis[:2], self.basis[2] @ turn),
            self.conductance + s * self.capacity,
            np.sqrt(inverse(*self._eigenvalues[:2], along_z)),
            tuple(local),
        )
        return programs.for_heavy_work(trees.map_leaves(lambda a: a.astype(np.float32), found))

    @cached_property
    def _steady(self) -> operator.Operator:
        return self._rough(0.0, np.eye(len(self._eigenvalues[2])), self._eigenvalues[2])

    def in_chunks(self, function: Callable[[slice], Any], count: int) -> list[Any]:
        """Apply a function to a few of `count` fields at a time, on all cores."""
        size = max(1, _AT_ONCE // self.conductance.size)
        return in_parallel(function, [slice(n, n + size) for n in range(0, count, size)])

    def solve(
        self, loads: Fields, share: float, s: float = 0.0, floor: float = 0.0
    ) -> tuple[Fields, Float[np.ndarray, " n"]]:
        """Solve (K + s C) u = f to a share of u's energy, or to a floor. Return u and that."""
        progress.stop_if_unwanted()
        rough, turn = self._steady, None
        if s:
            turn, values = separate(self.basis[2], *self._weights(2, s))
            rough, loads = self._rough(s, turn, values), loads @ turn

        def some(own: slice) -> tuple[Shaped[Array, " ..."], ...]:
            return to_numpy(operator.solve(rough, loads[own], np.asarray(share), np.full(1, floor)))

        fields, energy, steps = map(
            np.concatenate, zip(*self.in_chunks(some, len(loads)), strict=True)
        )
        if steps.max() >= operator.MOST_STEPS or not np.isfinite(energy).all():
            raise SolveError(
                "The mesh solver does not converge on this structure, whose conductivities or "
                "contact resistances differ too widely. Bring the most extreme nearer to the rest."
            )
        return fields if turn is None else fields @ turn.T, energy

    def flows(self, fields: Fields, s: float) -> Fields:
        """Return (K + s C) u, to the precision of float32."""
        exact = self.basis, self.conductance + s * self.capacity, fields
        basis, diagonal, fields = trees.map_leaves(lambda a: a.astype(np.float32), exact)
        return np.concatenate(
            self.in_chunks(lambda own: operator.apply(basis, diagonal, fields[own]), len(fields))
        )

    def both_flows(self, fields: Fields) -> Float[np.ndarray, "2*n x y z"]:
        """Return K u for each field, and then C u."""
        exact = self.basis, self.conductance, self.capacity
        flows = self.in_chunks(lambda own: reduction.flows(*exact, fields[own]), len(fields))
        return np.concatenate([own[n] for n in (0, 1) for own in flows])

    def capacity_load(self) -> Fields:
        """Return C 1: the heating that warms everything by 1 K/s."""
        uniform = np.einsum("x,y,z->xyz", *(axis.from_nodes.sum(1) for axis in self.axes))
        return np.asarray(operator.collect(self.basis, (self.capacity * uniform)[None]))

    def slowest_time(self) -> float:
        """Bound the slowest time constant by the rise when heating follows the capacity, s."""
        loads = self.capacity_load()
        rises = operator.expand(self.nodes, self.solve(loads, _BOUND_SHARE)[0])[0]
        return float(rises[self.of_cells(self.mesh.region) != VOID].max())

    def reference_gram(self, loads: Fields) -> Float[np.ndarray, "n n"]:
        """Return the resistances between some loads in the reference body."""
        scaled = (loads * np.asarray(self._steady.scale)).reshape(len(loads), -1)
        return scaled @ scaled.T

    def factors(
        self, held: Boxes, holders: Int[np.ndarray, "box 3"], mesh: Mesh | None = None
    ) -> Factors:
        """Return the factors of some boxes' means, on this mesh or on a stretched copy of it."""
        axes = (
            self.axes if mesh is None else [mesh.axis(n, a.parity) for n, a in enumerate(self.axes)]
        )
        return tuple(a.means(held[:, n], holders[:, n]) @ self.basis[n] for n, a in enumerate(axes))

    def _groups(self, laws: ConductivityLaws) -> Iterator[tuple[int, Nodes]]:
        """Yield one region for each distinct law, and the nodes that obey it."""
        of_regions = np.where(laws.varies, kirchhoff.leaders(laws), VOID)
        leader = np.append(of_regions, VOID)[self.mesh.region]
        on_nodes = self.of_cells(leader).ravel()
        return ((n, np.flatnonzero(on_nodes == n)) for n in np.unique(leader[leader != VOID]))

    @cached_property
    def _members(self) -> list[list[tuple[int, Nodes]]]:
        """The groups of k(T) and of c(T), and then each radiating face with its nodes."""
        design, faces = self.mesh.design, self.of_cells(self.mesh.radiating).ravel()
        radiating = [(n, np.flatnonzero(faces == n)) for n in range(2) if (faces == n).any()]
        laws = design.laws, design.storage
        return [*(list(self._groups(own)) if own else [] for own in laws), radiating]

    def conducting(self, laws: ConductivityLaws) -> list[tuple[Law, Nodes]]:
        """Return each law of conduction or radiation with its nodes. `laws` may differ slightly."""
        solids, _, faces = self._members
        found: list[tuple[Law, Nodes]] = [
            (kirchhoff.select(laws, np.array([n])), nodes) for n, nodes in solids
        ]
        if laws.radiation:
            found += [(radiation.select(laws.radiation, [n]), nodes) for n, nodes in faces]
        return found

    def storing(self, storage: ConductivityLaws | None) -> list[tuple[Law, Nodes]]:
        """Return each law of the heat capacity with its nodes."""
        if storage is None:
            return []
        return [(kirchhoff.select(storage, np.array([n])), own) for n, own in self._members[1]]

    def _radiating_at(
        self, field: Field, factor: Callable[[Radiation, kirchhoff.Rows], kirchhoff.Rows]
    ) -> operator.Operator:
        """Return K, with each radiating film's conductance times a factor of its typical rise."""
        rough, laws = self._steady, self.mesh.design.laws
        if not (faces := self._members[2]) or laws.radiation is None:
            return rough
        rises, diagonal = operator.expand(self.nodes, field[None]).ravel(), np.array(rough.diagonal)
        for n, nodes in faces:
            typical = np.median(rises[nodes]).clip(_COLD).reshape(1, 1)
            diagonal.ravel()[nodes] *= factor(radiation.select(laws.radiation, [n]), typical)[0]
        return rough._replace(diagonal=programs.for_heavy_work(diagonal))

    def with_radiation(self, linear: Field, loads: Field) -> Field:
        """Improve on a linear field, which may be many times too hot where faces radiate."""
        if not self._members[2]:
            return linear
        secant = self._radiating_at(linear, lambda law, own: own / radiation.to_rise(law, own))
        found = operator.solve(secant, loads[None], np.asarray(_BOUND_SHARE), np.zeros(1))
        return np.asarray(found[0][0])

    def conduction(self, laws: ConductivityLaws, near: Field) -> conduction.Conduction:
        """Return the steady equation, to be solved `near` a field."""
        groups, from_nodes = self.conducting(laws), tuple(a.from_nodes for a in self.axes)
        return conduction.Conduction(
            self._radiating_at(near, radiation.conductivity_ratio),
            self.basis,
            self.nodes,
            from_nodes,
            self.conductance,
            tuple(nodes for _, nodes in groups),
            tuple(law for law, _ in groups),
        )
