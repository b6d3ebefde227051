"""The derivatives of a mesh file's readings, by central differences.

The mesh never moves, so only materials, faces and powers can vary. Z is stationary in the fields,
so a changed design is projected on the same ones, and needs no solve. The steady state is solved
again from where it was. The peak of a pulse is not stationary, and takes a model of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from explorer.errors import ZthError
from explorer.forks import Lock
from explorer.geometry import checks
from explorer.geometry.varied import Varied
from explorer.solve.imported.readings import Readings
from explorer.solve.mesh.adjoint import Slopes, Vector, by_columns, flat
from explorer.solve.mesh.readings import Name
from explorer.solve.protocol import Scope
from explorer.threads import one_thread
from kernels.design import Design
from kernels.numerics import backend
from kernels.numerics.backend import Array

_STEP, _WIDE_STEP = 2e-3, 2e-2  # of a value: on the same fields, and on new ones
_SMALL = 1e-3  # in SI units, the size of a value that is 0

# A flat reading, and that of a slightly different design at a slightly different power.
Around = tuple[Vector, Callable[[Design, Vector], Vector]]


def around_readings(
    solved: Callable[[Design], Readings], name: Name, design: Design, power: Vector
) -> Around:
    """Read a design, and prepare to read its neighbours."""
    here = solved(design)
    near = here.model.steady_field(power) if name == "steady" else None

    def nearby(other: Design, power: Vector) -> Vector:
        if name == "pulse_peaks":
            return flat(solved(other)(name, power))
        model = here.model if other is design else here.model.like(other._replace(pulse=None))
        return flat(replace(here, model=model, design=other, near=near)(name, power))

    return flat(here(name, power)), nearby


class Differences:
    """Answers `tracing.reader`. The traced values come as one vector that the power follows."""

    def __init__(
        self, scope: Scope, varied: Varied, around: Callable[[Name, Design, Vector], Around]
    ) -> None:
        self._scope, self._around, self._lock = scope, around, Lock()
        self.paths = [path for path, value in varied.items() if backend.on_jax(value)]
        self._fixed = {path: value for path, value in varied.items() if path not in self.paths}
        self._slopes = lru_cache(maxsize=8)(self._jacobian)

    def _design(self, x: Vector) -> Design:
        varied = {path: np.asarray(value) for path, value in zip(self.paths, x, strict=True)}
        layout, faults = self._scope.lay_out({**self._fixed, **varied})
        if reason := checks.first_reason(faults):
            raise ZthError(reason)
        return layout.design

    def _jacobian(self, name: Name, key: bytes) -> tuple[Vector, Slopes]:
        inputs, count = np.frombuffer(key), len(self.paths)
        here, power = self._design(inputs[:count]), inputs[count:]
        value, nearby = self._around(name, here, power)

        def at(moved: Vector) -> Vector:
            same = np.array_equal(moved[:count], inputs[:count])
            return nearby(here if same else self._design(moved[:count]), moved[count:])

        def column(n: int) -> Vector:
            size = abs(inputs[n]) or (power.max() * (n >= count)) or _SMALL
            step = size * (_WIDE_STEP if name == "pulse_peaks" else _STEP)
            change = step * (np.arange(len(inputs)) == n)
            if inputs[n] == 0:
                return (at(inputs + change) - at(inputs)) / step
            return (at(inputs + change) - at(inputs - change)) / (2 * step)

        moving = range(len(inputs) if name == "steady" else count)
        return value, by_columns(column, moving, (len(value), len(inputs)))

    def __call__(self, job: str, name: Name, size: int, *vectors: Float[Array, " _"]) -> Vector:
        """Return a reading's "value", or "push" or "pull" a vector through its Jacobian."""
        inputs, given = (np.array(own, float) for own in vectors)
        if job != "value" and not given.any():
            return np.zeros(size)
        with self._lock, one_thread():
            try:
                value, slopes = self._slopes(name, inputs.tobytes())
                return value if job == "value" else getattr(slopes, job)(given)
            except ZthError:
                return np.full(size, np.nan)
