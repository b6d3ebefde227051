"""Finite-element results as functions that JAX can trace and differentiate, by host callbacks.

A mesh's shape depends on the numbers, so it cannot be traced. The *host* (plain Python) builds it,
and JAX calls back for results, Jacobian-vector products (JVP) and vector-Jacobian products (VJP).
The inputs cross as one vector: the traced values of the study, and then the ports' powers.

Where a value would part two faces that coincide, the mesh cannot follow it. Its derivative is then
the mean of the derivatives a little to either side, which takes two more solves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from explorer.errors import ZthError
from explorer.forks import ForkSafeLock
from explorer.geometry import checks
from explorer.geometry.cells import bodies, boxes, smallest_dimension
from explorer.geometry.varied import Varied
from explorer.solve.fem.arrays import Power, Powers
from explorer.solve.fem.discretisation import memory_cache
from explorer.solve.fem.jacobians import Jacobian, Perturbation, Perturbations, Vector, flatten
from explorer.solve.fem.model import FullOrderModel, Parting
from explorer.solve.fem.readings import (
    PerPort,
    ReadingGrids,
    Readings,
    Resistance,
    SeriesResistances,
    SteadyRises,
)
from explorer.solve.programs import within_callback
from explorer.solve.protocol import Scope
from explorer.threads import one_blas_thread
from kernels.design import Design
from kernels.dynamics.poles import PoleResidue
from kernels.dynamics.response import Response
from kernels.numerics import backend, trees
from kernels.numerics.backend import Array

# All were chosen by judgement. The tests compare the derivatives with differences of whole solves.
_STEP = 3e-5  # of a value's scale; it exceeds the distance within which planes count as one
_OFFSET = 0.1  # of the clearance of parted faces: a thinner sliver would not be resolved
_MAX_OFFSET = 0.02  # of the value, or of its scale if that is larger
_DISCONTINUITY = 0.1  # results that differ by more than this share at the offset have no derivative
_SCALES_AT_ZERO = {"m2K/W": 1e-9, "W": 1e-3, "W/m": 1.0}  # typical sizes, by unit
# Of solved designs. A batch is differentiated only after all of it is solved, so many must stay.
# An optimisation never returns to most, however, so their number is limited too.
_CACHE_BYTES, _CACHE_DESIGNS = 2**31, 64

T = TypeVar("T")
Traced = Float[Array, " _n"]
# Picks one reading at a power. Applied to `readings` it gives the value, and applied to the result
# of `differentiate` it gives the Jacobian.
Select = Callable[[Any, Power], Any]


class HostSolution(NamedTuple):
    """A design that the host has solved."""

    model: FullOrderModel
    readings: object
    indicator: Float[Array, " ..."]  # a positive result, by which a discontinuity is detected
    differentiate: Callable[[Perturbations, int], object]  # given the number of traced values


# Solves a design on a mesh that can stretch to some neighbouring designs, and suits some powers.
HostSolve = Callable[[Design, Sequence[Design], Powers], HostSolution]


class _Linearisation(NamedTuple):
    solution: HostSolution
    jacobians: object
    offsets: dict[int, float]  # for each value that parts faces, how far to either side to go


class Host:
    """Solves designs for the traced values, and keeps the solutions for their derivatives."""

    def __init__(
        self, scope: Scope, varied: Varied, solve: HostSolve, meshed: Callable[[Design], Design]
    ) -> None:
        """`meshed` turns a design into the form in which `solve` puts it on a mesh."""
        self._scope, self._varied, self._solve, self._meshed = scope, varied, solve, meshed
        self._paths = [path for path, value in varied.items() if backend.on_jax(value)]
        self._fixed = {path: value for path, value in varied.items() if path not in self._paths}
        self._cache = memory_cache(
            _CACHE_BYTES, lambda point: point.solution.model.nbytes, _CACHE_DESIGNS
        )
        self._latest: dict[object, Jacobian] = {}
        self._lock = ForkSafeLock()

    def _design(self, x: Vector) -> Design | None:
        """Build the design at some values. None: it is not valid."""
        traced = {path: np.asarray(value) for path, value in zip(self._paths, x, strict=True)}
        layout, faults = self._scope.lay_out({**self._fixed, **traced})
        return None if checks.any_fault(faults) else layout.design

    def _scale(self, x: Vector, n: int, meshed: Design) -> float:
        """Return the size of a value. For a length, it is the smallest dimension of any box."""
        unit = self._scope.study.parameter(self._paths[n]).unit
        if unit == "m" and meshed.structure is not None:
            return smallest_dimension(np.concatenate([bodies(meshed)[0], boxes(meshed)]))
        return abs(x[n]) or _SCALES_AT_ZERO.get(unit, 1.0)

    def _linearise(self, x: Vector, active: Iterable[int]) -> _Linearisation | None:
        """Solve at some values, and perturb the `active` ones. None: the design is not valid."""
        if (design := self._design(x)) is None:
            return None
        meshed, neighbours, offsets, perturbations = self._meshed(design), {}, {}, {}
        for n in active:
            scale = self._scale(x, n, meshed)
            offsets[n] = _MAX_OFFSET * max(scale, abs(x[n]))
            for step in (_STEP * scale, -_STEP * scale):
                if moved := self._design(x + step * np.eye(len(x))[n]):
                    neighbours[n] = step, moved, self._meshed(moved)
                    break
        powers = np.array([design.power, *(moved.power for _, moved, _ in neighbours.values())])
        solution = self._solve(design, [boxed for _, _, boxed in neighbours.values()], powers)
        for n, (step, moved, boxed) in neighbours.items():
            if isinstance(equations := solution.model.perturbed(boxed), Parting):
                offsets[n] = min(offsets[n], _OFFSET * equations.clearance * abs(step))
            else:
                perturbations[n] = Perturbation(step, moved, equations)
                del offsets[n]
        return _Linearisation(solution, solution.differentiate(perturbations, len(x)), offsets)

    def _offset_column(self, point: _Linearisation, select: Select, inputs: Vector, n: int) -> Any:
        """Return the derivative by a value that parts faces, or NaN if it can move neither way."""
        (x, power), unit = np.split(inputs, [len(self._paths)]), np.eye(len(inputs))[n]
        here, columns = point.solution.indicator, []
        for offset in (point.offsets[n], -point.offsets[n]):
            beside = self._linearise(x + offset * unit[: len(x)], [n])
            if beside and not beside.offsets:
                jump = np.abs(beside.solution.indicator - here).max()
                if jump <= _DISCONTINUITY * here.max():
                    columns.append(select(beside.jacobians, power).jvp(unit))
        return np.mean(columns, 0) if columns else np.nan

    def _value(self, point: _Linearisation, select: Select, inputs: Vector, _: Vector) -> Vector:
        return flatten(select(point.solution.readings, inputs[len(self._paths) :]))

    def _jacobian(self, point: _Linearisation, select: Select, inputs: Vector) -> Jacobian:
        """Keep the latest, since a full Jacobian takes many products with the same one."""
        if (key := (select, inputs.tobytes())) not in self._latest:
            self._latest = {key: select(point.jacobians, inputs[len(self._paths) :])}
        return self._latest[key]

    def _jvp(self, point: _Linearisation, select: Select, inputs: Vector, dx: Vector) -> Vector:
        parted = (n for n in point.offsets if dx[n])
        beside = sum(dx[n] * self._offset_column(point, select, inputs, n) for n in parted)
        return self._jacobian(point, select, inputs).jvp(dx) + beside

    def _vjp(self, point: _Linearisation, select: Select, inputs: Vector, dy: Vector) -> Vector:
        gradient = self._jacobian(point, select, inputs).vjp(dy)
        for n in point.offsets:
            gradient[n] = np.sum(dy * self._offset_column(point, select, inputs, n))
        return gradient

    def _callback(
        self, job: Callable[..., Vector], select: Select, size: int, inputs: Traced, vector: Traced
    ) -> Traced:
        """Have JAX run `_value`, `_jvp` or `_vjp` on the host. The result is NaN if that fails."""

        @one_blas_thread()
        def run(inputs: Vector, vector: Vector) -> Vector | float:
            if not vector.any():
                return 0.0
            if not np.isfinite(np.append(inputs, vector)).all():
                return np.nan
            x = inputs[: len(self._paths)]
            point = self._cache.pop(x.tobytes(), None) or self._linearise(x, range(len(x)))
            if point is None:
                return np.nan
            try:
                return job(point, select, inputs, vector)
            finally:  # only now is its size known
                self._cache[x.tobytes()] = point

        def guarded(*vectors: Traced) -> Vector:
            with self._lock, within_callback():
                try:
                    return np.zeros(size) + run(*map(np.array, vectors))
                except ZthError:
                    return np.full(size, np.nan)

        shape = jax.ShapeDtypeStruct((size,), float)
        return jax.pure_callback(guarded, shape, inputs, vector, vmap_method="sequential")

    def traced(self, select: Select, blank: T, power: PerPort) -> T:
        """Return a reading as a differentiable function of the traced values and of a power.

        `blank` has the reading's structure and shapes.
        """
        size, width = len(flatten(blank)), len(self._paths) + len(power)
        jvp = partial(self._callback, self._jvp, select, size)
        vjp = partial(self._callback, self._vjp, select, width)

        @jax.custom_jvp
        def value(inputs: Traced) -> Traced:
            return self._callback(self._value, select, size, inputs, jnp.ones(1))

        @value.defjvp
        def _(primals: tuple[Traced], tangents: tuple[Traced]) -> tuple[Traced, Traced]:
            # J dx solves [[1, 0], [-J, 1]] (dx, dy) = (dx, 0). Put so, JAX can also transpose it.
            # `symmetric` only keeps JAX from transposing the matrix, as both solvers are given.
            def forward(sign: float, both: Traced) -> Traced:
                return jnp.asarray(both).at[width:].add(sign * jvp(primals[0], both[:width]))

            def backward(_: object, both: Traced) -> Traced:
                return jnp.asarray(both).at[:width].add(vjp(primals[0], both[width:]))

            rhs = jnp.pad(tangents[0], (0, size))
            both = jax.lax.custom_linear_solve(
                partial(forward, -1), rhs, lambda _, b: forward(1, b), backward, symmetric=True
            )
            return value(primals[0]), both[width:]

        values = jnp.array([self._varied[path] for path in self._paths], float)
        ends = np.cumsum([leaf.size for leaf in trees.leaves(blank)])
        pieces = iter(jnp.split(value(jnp.append(values, power)), ends[:-1]))
        return trees.map_leaves(lambda leaf: next(pieces).reshape(leaf.shape), blank)


class TracedReadings(Readings):
    """The readings of a design whose values, or whose power, JAX traces."""

    def __init__(self, host: Host, design: Design, grids: ReadingGrids) -> None:
        super().__init__(design, grids)
        self._host = host

    def _traced(self, select: Callable[[Readings], T]) -> T:
        """Trace a reading that follows the design's own power."""
        blank = select(Readings(self.design, self.grids))
        return self._host.traced(lambda source, _: select(source), blank, np.zeros(self._ports))

    def steady(self, power: PerPort) -> SteadyRises:
        """Trace the steady state, as a function of the power too."""
        return self._host.traced(lambda source, p: source.steady(p), super().steady(power), power)

    def resistance(self) -> Resistance:
        """Trace R_TH."""
        return self._traced(lambda source: source.resistance())

    def response(self) -> Response:
        """Trace the step and frequency responses."""
        return self._traced(lambda source: source.response())

    def poles(self) -> PoleResidue:
        """Trace the residues."""
        return self._traced(lambda source: source.poles())

    def series_resistances(self) -> SeriesResistances:
        """Trace the links' parts of R_TH."""
        return self._traced(lambda source: source.series_resistances())

    def pulse_peaks(self) -> PerPort:
        """Trace the peaks of a pulse."""
        return self._traced(lambda source: source.pulse_peaks())
