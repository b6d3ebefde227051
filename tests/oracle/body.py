"""Any arrangement of boxes, with voids, k(T) and c(T), by matrix-free spectral elements.

The preconditioner is the exact inverse of the layered body that fills each depth with its
commonest material. It affects the speed only: residuals are always those of the true body.
"""

from functools import lru_cache, reduce

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, kron

from tests.oracle.mesh import Field, along, contacts, tensor

MEMORY = 8  # of Anderson's iteration


def anderson(correction, u, tolerance, most=300):
    """Iterate u <- u + correction(u) until that is within a share of u, or of a millikelvin."""
    images, defects, gram = [], [], np.zeros((0, 0))
    for _ in range(most):
        defect = correction(u)
        if abs(defect).max() <= tolerance * max(abs(u).max(), 1e-3):
            return u + defect
        images, defects = [*images[1 - MEMORY :], u + defect], [*defects[1 - MEMORY :], defect]
        gram = np.pad(gram[1 - MEMORY :, 1 - MEMORY :], (0, 1))
        gram[-1] = gram[:, -1] = [np.vdot(defect, other) for other in defects]
        mix = np.linalg.solve(gram + 1e-12 * np.diag(np.diag(gram)), np.ones(len(gram)))
        u = sum(weight * image for weight, image in zip(mix / mix.sum(), images, strict=True))
    raise RuntimeError("Anderson's iteration did not converge")


class Body:
    def __init__(self, study, axes):
        self.study, self.axes = study, axes
        x, y, z = axes
        materials = list(dict.fromkeys(solid.material for solid in study.solids))
        material = np.full([len(axis.h) for axis in axes], -1)
        for solid in study.solids:
            inside = [axis.inside(*ends) for axis, ends in zip(axes, solid.box, strict=True)]
            material[np.ix_(*inside)] = materials.index(solid.material)
        table = [(m.k_lateral, m.k_vertical, m.capacity, m.exponent) for m in materials]
        cells = np.transpose([*table, (0, 0, 0, 0)])[:, material]
        lateral, vertical, capacity, exponent = cells
        for depth, conductance in contacts(study).items():
            (e,) = np.flatnonzero((z.h == 0) & (z.mid == depth))
            sides = [i for i in (e - 1, e + 1) if 0 <= i < len(z.h)]
            vertical[:, :, e] = conductance * (capacity[:, :, sides] > 0).all(axis=2)

        masses = [axis.mass for axis in axes]
        self._k, self._multigrid = (lateral, lateral, vertical), None
        self.preconditioner = lru_cache(2)(self._preconditioner)
        self.capacity = tensor(masses, capacity)
        self.solid = self.capacity > 0
        volumes = [tensor(masses, 1.0 * (material == n)) for n in range(len(materials))]
        self._stores = [(m, v > 0, v[v > 0]) for m, v in zip(materials, volumes, strict=True)]
        # In each direction, at the quadrature points: k at ambient times the weight, by exponent.
        self._parts = [
            {
                n: tensor([*masses[:d], axes[d].weight, *masses[d + 1 :]], k * (exponent == n))
                for n in np.unique(exponent)
            }
            for d, k in enumerate(self._k)
        ]
        self.conductance = [sum(parts.values()) for parts in self._parts]

        area, column = np.outer(x.h, y.h).ravel(), []
        for slab in cells[:3].reshape(3, -1, len(z.h)).T:
            kinds, kind = np.unique(slab, axis=0, return_inverse=True)
            column.append(kinds[np.argmax(np.bincount(kind, area) * (kinds[:, 1] > 0))])
        self._column = np.array(column).T
        self._lines = [
            np.array([axis.mean(*port.box[d]) for port in study.ports])
            for d, axis in enumerate(axes)
        ]

    def load(self, powers):
        return np.einsum("p,pi,pj,pk->ijk", powers, *self._lines, optimize=True)

    def project(self, u):
        """Return the inner product of a field with each port's load."""
        return np.einsum("ijk,pi,pj,pk->p", u, *self._lines, optimize=True)

    def field(self, u):
        return Field(self.axes, lambda rows: tensor(rows, u))

    def conductance_at(self, u):
        """Return `conductance` with k(T) at the quadrature points."""
        ratio = (1 + u / self.study.ambient).clip(0.1)
        changes = {n: ratio**n - 1 for n in self._parts[0] if n}  # zero at a pinned node too
        return [
            sum((parts[n] * along(axis.value, change, d) for n, change in changes.items()), ambient)
            for d, (axis, parts, ambient) in enumerate(
                zip(self.axes, self._parts, self.conductance, strict=True)
            )
        ]

    def enthalpy(self, u):
        """Return the heat that each node stores, J."""
        stored = np.zeros_like(u)
        for material, nodes, volumes in self._stores:
            stored[nodes] += volumes * material.enthalpy(u[nodes])
        return stored

    def outflow(self, u, conductance=None):
        """Return K u."""
        total = 0
        for d, (axis, k) in enumerate(zip(self.axes, conductance or self.conductance, strict=True)):
            flux = along(axis.grad, u, d)
            flux *= k
            total += along(axis.grad.T, flux, d)
        return total

    def use_multigrid(self):
        """Precondition steady solves by multigrid on seven points, for copper in a polymer."""
        import pyamg

        matrix, masses = 0, [axis.mass for axis in self.axes]
        for d, (axis, k) in enumerate(zip(self.axes, self._k, strict=True)):
            factors = [eye_array(other.n) for other in self.axes]
            factors[d] = csr_array(axis.drops)
            drops = reduce(kron, factors).tocsr()
            links = tensor([*masses[:d], axis.links, *masses[d + 1 :]], k)
            matrix += drops.T @ diags_array(links.ravel()) @ drops
        solid = np.flatnonzero(self.solid)
        matrix = csr_array(matrix)[solid][:, solid]
        matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
        levels = pyamg.ruge_stuben_solver(matrix, CF=("RS", {"second_pass": True}))
        self._multigrid = levels.aspreconditioner()

    def _cycle(self, residual):
        u = np.zeros_like(residual)
        u[self.solid] = self._multigrid @ residual[self.solid]
        return u

    def _preconditioner(self, s):
        if self._multigrid is not None:
            return self._cycle
        (lateral, vertical, capacity), (x, y, z) = self._column, self.axes
        in_depth = z.modes(vertical, lateral, s * z.mass @ capacity)
        values, modes = zip(x.laplacian_modes, y.laplacian_modes, in_depth, strict=True)
        inverse, transposed = 1 / sum(np.ix_(*values)), [matrix.T for matrix in modes]
        return lambda residual: self.solid * tensor(modes, inverse * tensor(transposed, residual))

    def solve(self, s, f, tolerance, guess=None, conductance=None):
        """Solve (K + s C) u = f by conjugate gradients."""
        precondition, mass = self.preconditioner(s), s * self.capacity
        u = np.zeros_like(f) if guess is None else guess.copy()
        residual = f - self.outflow(u, conductance) - mass * u
        direction = precondition(residual)
        energy = np.vdot(residual, direction)
        for _ in range(5000):
            if energy <= tolerance**2 * np.vdot(f, u):
                return u
            image = self.outflow(direction, conductance) + mass * direction
            step = energy / np.vdot(direction, image)
            u += step * direction
            residual -= step * image
            preconditioned = precondition(residual)
            energy, previous = np.vdot(residual, preconditioned), energy
            direction = preconditioned + energy / previous * direction
        raise RuntimeError("conjugate gradients did not converge")

    def steady_state(self, tolerance):
        """Solve K(u) u = f by Picard's iteration, with conjugate gradients inside."""
        f, accuracy = self.load(self.study.power), 3e-3

        def correction(u):
            nonlocal accuracy
            change = self.solve(0.0, f, accuracy, u, self.conductance_at(u)) - u
            floor, left = tolerance / 10, abs(change).max() / abs(u + change).max()
            if accuracy > floor and left <= tolerance:  # the solve may only have stopped early
                accuracy = floor
                return correction(u)
            accuracy = np.clip(left / 100, floor, accuracy)
            return change

        return anderson(correction, np.zeros_like(f), tolerance, 60)
