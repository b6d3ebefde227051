"""Solve (K + s C) u = f for one design on a mesh file.

Small systems are factorised. Larger ones take conjugate gradients on a multigrid: Gauss-Seidel on
the second-order unknowns, and below them the first-order ones, directly or by pyamg's smoothed
aggregation. Where stretched elements make that stall, the factorisation takes over if it fits.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pyamg
from jaxtyping import Float
from pyamg.relaxation.relaxation import gauss_seidel
from scipy.sparse.linalg import splu

from explorer.errors import SolveError
from explorer.forks import Lock
from explorer.solve import progress
from explorer.solve.imported.assembly import Assembly, Matrix
from kernels.design import Design

_DIRECT, _MOST_DIRECT = 3000, 150_000  # unknowns that are always factorised, and at most
_PATIENCE, _MOST_STEPS = 150, 3000  # iterations, if the factorisation fits and if it does not
_LAST = 4  # iterations whose gain in energy tells how much is still lacking

Field = Float[np.ndarray, " unknown"]
Fields = Float[np.ndarray, "n unknown"]
Inverse = Callable[[Field], Field]


def factorised(matrix: Matrix) -> Inverse:
    """Return the inverse of a positive definite matrix."""
    symmetric = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=symmetric).solve


def _rough_inverse(matrix: Matrix) -> Inverse:
    if matrix.shape[0] <= _DIRECT:
        return factorised(matrix)
    smooth = "jacobi", {"weighting": "local"}  # which draws no random numbers
    levels = pyamg.smoothed_aggregation_solver(
        matrix,
        strength=("symmetric", {"theta": 0.02}),
        smooth=smooth,
        max_coarse=1000,
        coarse_solver="splu",
    )
    return levels.aspreconditioner().matvec


def _two_levels(matrix: Matrix, from_corners: Matrix) -> Inverse:
    back = from_corners.T.tocsr()
    coarse = _rough_inverse((back @ matrix @ from_corners).tocsr())

    def cycle(residual: Field) -> Field:
        field = np.zeros_like(residual)
        gauss_seidel(matrix, field, residual, sweep="forward")
        field += from_corners @ coarse(back @ (residual - matrix @ field))
        gauss_seidel(matrix, field, residual, sweep="backward")
        return field

    return cycle


def _conjugate_gradients(
    matrix: Matrix, rough: Inverse, load: Field, wanted: tuple[float, float], most: int
) -> Field | None:
    """Stop when the last steps add less than a share of the energy, or than a floor."""
    field, residual, gains = np.zeros_like(load), load.copy(), list[float]()
    direction, before = field.copy(), 1.0
    for _ in range(most):
        guess = rough(residual)
        if not (size := float(guess @ residual)) > 0:
            return field
        direction = guess + size / before * direction
        flow, before = matrix @ direction, size
        step = size / float(direction @ flow)
        field += step * direction
        residual -= step * flow
        gains.append(step * size)
        # Slow convergence leaves more than the last steps show, so a long run looks further back.
        lately = sum(gains[-max(_LAST // 2, len(gains) // _LAST) :])
        if len(gains) > 1 and lately <= max(wanted[0] * sum(gains), wanted[1]):
            return field
    return None


class Inverter:
    """Solves with one matrix, whose unknowns are of second order if `from_corners` is given."""

    def __init__(self, matrix: Matrix, from_corners: Matrix | None) -> None:
        self._matrix, self._exact = matrix.tocsr(), matrix.shape[0] <= _DIRECT
        nested = from_corners is not None and not self._exact
        self.rough = (
            _two_levels(self._matrix, from_corners) if nested else _rough_inverse(self._matrix)
        )
        self._lock = Lock()

    def __call__(self, load: Field, share: float, floor: float = 0.0) -> Field:
        """Solve to a share of the field's energy, or to a floor."""
        progress.stop_if_unwanted()
        fits = len(load) <= _MOST_DIRECT
        with self._lock:
            if not self._exact:
                most = _PATIENCE if fits else _MOST_STEPS
                found = _conjugate_gradients(self._matrix, self.rough, load, (share, floor), most)
                if found is not None:
                    return found
                if not fits:
                    raise SolveError(
                        "The iteration does not converge on this mesh, whose elements are very "
                        "stretched or whose interfaces conduct very well. Improve the elements."
                    )
                self.rough, self._exact = factorised(self._matrix), True
            return self.rough(load)


class Equations:
    """K and C of one design."""

    def __init__(self, assembly: Assembly, design: Design) -> None:
        self.assembly, self.design = assembly, design
        assert design.faces is not None
        regions = range(len(assembly.volumes))
        self.conductance = self.conduction(*regions) + sum(
            float(h) * own for h, own in zip(design.faces, assembly.faces, strict=True)
        )
        self.capacity = self.storage(*regions)

    def conduction(self, *regions: int) -> Matrix:
        """Return some regions' part of K."""
        stack, own = self.design.stack, self.assembly.volumes
        return sum(
            float(stack.k_lateral[n]) * own[n][0] + float(stack.k_vertical[n]) * own[n][1]
            for n in regions
        )

    def storage(self, *regions: int) -> Matrix:
        """Return some regions' part of C."""
        stored, own = self.design.stack.capacity, self.assembly.volumes
        return sum(float(stored[n]) * own[n][2] for n in regions)

    @cached_property
    def steady(self) -> Inverter:
        """Solves with K."""
        return Inverter(self.conductance, self.assembly.from_corners)

    def solve(
        self, loads: Fields, share: float, s: float = 0.0, floor: float = 0.0
    ) -> tuple[Fields, Float[np.ndarray, " n"]]:
        """Solve (K + s C) u = f to a share of u's energy, or to a floor. Return u and that."""
        inverse = (
            Inverter(self.conductance + s * self.capacity, self.assembly.from_corners)
            if s
            else self.steady
        )
        fields = np.array([inverse(load, share, floor) for load in loads]).reshape(loads.shape)
        return fields, (fields * loads).sum(1)

    def flows(self, fields: Fields, s: float) -> Fields:
        """Return (K + s C) u."""
        return np.ascontiguousarray(
            (self.conductance @ fields.T + s * (self.capacity @ fields.T)).T
        )

    def both_flows(self, fields: Fields) -> Float[np.ndarray, " 2*n unknown"]:
        """Return K u for each field, and then C u."""
        return np.vstack([(own @ fields.T).T for own in (self.conductance, self.capacity)])

    def reference_gram(self, loads: Fields) -> Float[np.ndarray, "n n"]:
        """Return the resistances between some loads, were each node tied to the ambient."""
        return loads / self.conductance.diagonal() @ loads.T
