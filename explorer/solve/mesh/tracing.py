"""A structure's readings as functions that JAX can trace and differentiate.

A mesh's shape depends on the numbers, so the host builds it and JAX calls back for results and for
products with their Jacobian. Where a value would part faces that coincide, the mesh cannot follow
it. Its derivative is then the mean of those a little to either side, which takes two more solves.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from explorer.errors import ZthError
from explorer.forks import Lock
from explorer.geometry import checks
from explorer.geometry.cells import bodies, boxes, smallest
from explorer.geometry.layout import Layout
from explorer.geometry.varied import Varied
from explorer.solve.mesh.adjoint import Change, Slopes, Vector, flat
from explorer.solve.mesh.discretisation import EVEN, Symmetry, symmetry_of
from explorer.solve.mesh.model import Model
from explorer.solve.mesh.readings import Name, Read, Reading
from explorer.solve.mesh.stretching import Parting, stretched
from explorer.solve.protocol import Scope
from explorer.threads import one_thread
from kernels.design import Design
from kernels.numerics import backend
from kernels.numerics.backend import Array

_STEP = 3e-5  # of a value; for a length, of the smallest dimension. It is above the planes' slack.
_ASIDE = 0.1  # of the room that parted faces have: a thinner sliver would not be resolved
_MOST_ASIDE = 0.02  # of the value, or for a length of its own size or the smallest dimension
_JUMP = 0.1  # results that differ by more than this share just aside have no derivative there
_ZERO_SCALES = {"m2K/W": 1e-9, "W": 1e-3, "W/m": 1.0}  # typical sizes of values that are 0
_KEPT_BYTES = 2**31  # of solved designs: a batch is differentiated only after all of it is solved
_KEPT_DESIGNS = 64  # however small they are, since an optimisation never returns to most


Jacobians = Callable[[Name, Vector], Slopes]  # of a reading at some power


class Solved(NamedTuple):
    """A design on a mesh: its readings, and their Jacobians from the changes of so many values."""

    model: Model
    read: Read
    differentiate: Callable[[Mapping[int, Change], int], Jacobians]


# Solves a design on a mesh that has at most some symmetry, and that suits some powers (n, port).
Source = Callable[[Design, Symmetry, Float[np.ndarray, "n port"]], Solved]


class _Point(NamedTuple):
    solved: Solved
    slopes: Jacobians
    parted: dict[int, float]  # for each value that parts faces, how far aside to go


class Host:
    """Solves for the traced values, which come as one vector that the ports' power follows."""

    def __init__(
        self,
        scope: Scope,
        source: Source,
        meshed: Callable[[Design], Design],
        varied: Varied,
        free_power: bool = False,
    ) -> None:
        """`meshed` turns a design into the one that the `source` puts on its mesh."""
        self._scope, self._source, self._meshed, self._free_power = (
            scope,
            source,
            meshed,
            free_power,
        )
        self.paths = [path for path, value in varied.items() if backend.on_jax(value)]
        self._fixed = {path: value for path, value in varied.items() if path not in self.paths}
        self._kept: OrderedDict[bytes, _Point | None] = OrderedDict()
        self._lock = Lock()

    def _layout(self, x: Vector) -> Layout | None:
        varied = {path: np.asarray(value) for path, value in zip(self.paths, x, strict=True)}
        layout, faults = self._scope.lay_out({**self._fixed, **varied})
        return None if checks.any_fault(faults) else layout

    def _scale(self, x: Vector, n: int, design: Design) -> float:
        unit = self._scope.study.parameter(self.paths[n]).unit
        if unit == "m":
            return smallest(np.concatenate([bodies(design)[0], boxes(design)]))
        return abs(x[n]) or _ZERO_SCALES.get(unit, 1.0)

    def _solve(self, x: Vector, moving: Sequence[int]) -> _Point | None:
        if not np.isfinite(x).all() or (layout := self._layout(x)) is None:
            return None
        split, steps, parted = self._meshed(layout.design), {}, {}
        for n in moving:
            scale = self._scale(x, n, split)
            parted[n] = _MOST_ASIDE * max(scale, abs(x[n]))
            for step in (_STEP * scale, -_STEP * scale):
                if moved := self._layout(x + step * (np.arange(len(x)) == n)):
                    steps[n] = step, moved.design, self._meshed(moved.design)
                    break
        kinds = np.min([(EVEN, EVEN), *(symmetry_of(own) for *_, own in steps.values())], 0)
        # A field may be even only if every change of the power is.
        power = np.asarray(layout.design.power)
        powers = np.array([power, *(own.power for _, own, _ in steps.values())])
        symmetry = int(kinds[0]), int(kinds[1])
        solved = self._source(
            layout.design, symmetry, np.eye(len(power)) if self._free_power else powers
        )
        changes = {}
        for n, (step, design, in_parts) in steps.items():
            if isinstance(mesh := stretched(solved.model.mesh, in_parts), Parting):
                parted[n] = min(parted[n], _ASIDE * mesh.room * abs(step))
            else:
                changes[n] = Change(step, design, mesh)
                del parted[n]
        return _Point(solved, solved.differentiate(changes, len(x)), parted)

    def _point(self, x: Vector) -> _Point | None:
        if (key := x.tobytes()) not in self._kept:
            while sum(own.solved.model.bytes for own in self._kept.values() if own) > _KEPT_BYTES:
                self._kept.popitem(last=False)
            self._kept[key] = self._solve(x, range(len(x)))
            if len(self._kept) > _KEPT_DESIGNS:
                self._kept.popitem(last=False)
        return self._kept[key]

    def _aside(self, name: Name, inputs: Vector, point: _Point, n: int) -> Vector | float:
        """Return the derivative by a value that parts faces, or NaN if it can move neither way."""
        (x, power), unit = np.split(inputs, [len(self.paths)]), np.eye(len(inputs))[n]
        here, found = point.solved.read("resistance", power)[0], []
        for step in (point.parted[n], -point.parted[n]):
            there = self._solve(x + step * unit[: len(x)], [n])
            if there and not there.parted:
                jump = np.abs(there.solved.read("resistance", power)[0] - here).max()
                if jump <= _JUMP * here.max():
                    found.append(there.slopes(name, power).push(unit))
        return np.mean(found, 0) if found else np.nan

    def _answer(self, job: str, name: Name, inputs: Vector, given: Vector) -> Vector | float:
        x, power = np.split(inputs, [len(self.paths)])
        if job != "value" and not given.any():
            return 0.0
        if not np.isfinite(np.append(power, given)).all() or (point := self._point(x)) is None:
            return np.nan
        if job == "value":
            return flat(point.solved.read(name, power))
        slopes: Slopes = point.slopes(name, power)
        if job == "push":
            aside = (
                given[n] * self._aside(name, inputs, point, n) for n in point.parted if given[n]
            )
            return slopes.push(given) + sum(aside)
        found = slopes.pull(given)
        for n in point.parted:
            found[n] = np.sum(given * self._aside(name, inputs, point, n))
        return found

    def __call__(self, job: str, name: Name, size: int, *vectors: Float[Array, " _"]) -> Vector:
        """Return a reading's "value", or "push" or "pull" a vector through its Jacobian."""
        with self._lock, one_thread():
            try:
                return np.zeros(size) + self._answer(job, name, *map(np.array, vectors))
            except ZthError:
                return np.full(size, np.nan)


class Answering(Protocol):
    """What `reader` asks on the host."""

    paths: list[str]

    def __call__(self, job: str, name: Name, size: int, *vectors: Float[Array, " _"]) -> Vector:
        """Return a reading's "value", or "push" or "pull" a vector through its Jacobian."""


def reader(host: Answering, varied: Varied, blank: Callable[[Name], Reading]) -> Read:
    """Return the readings as differentiable functions. They are NaN where there is no answer."""

    def read(name: Name, power: Float[Array, " port"]) -> Reading:
        like = blank(name)
        size, count = len(flat(like)), len(host.paths) + len(power)

        def ask(
            job: str, inputs: Float[Array, " input"], given: Float[Array, " _"]
        ) -> Float[Array, " _"]:
            shape = jax.ShapeDtypeStruct((count if job == "pull" else size,), float)
            answer = partial(host, job, name, shape.size)
            return jax.pure_callback(answer, shape, inputs, given, vmap_method="sequential")

        @jax.custom_jvp
        def value(inputs: Float[Array, " input"]) -> Float[Array, " size"]:
            return ask("value", inputs, jnp.zeros(1))

        @value.defjvp
        def _(
            primals: tuple[Float[Array, " input"]], tangents: tuple[Float[Array, " input"]]
        ) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
            # J dx solves [[1, 0], [-J, 1]] (dx, dy) = (dx, 0). Put so, JAX can also transpose it.
            # `symmetric` only keeps JAX from transposing the matrix, as both solvers are given.
            def forward(sign: float, both: Float[Array, " both"]) -> Float[Array, " both"]:
                return (
                    jnp.asarray(both).at[count:].add(sign * ask("push", primals[0], both[:count]))
                )

            def backward(_: object, both: Float[Array, " both"]) -> Float[Array, " both"]:
                return jnp.asarray(both).at[:count].add(ask("pull", primals[0], both[count:]))

            right = jnp.pad(tangents[0], (0, size))
            both = jax.lax.custom_linear_solve(
                partial(forward, -1), right, lambda _, b: forward(1, b), backward, symmetric=True
            )
            return value(primals[0]), both[count:]

        values = jnp.array([varied[path] for path in host.paths], float)
        # Only the steady state takes the power as an input; the others follow the design's own.
        vector = value(jnp.append(values, power if name == "steady" else np.zeros(len(power))))
        parts = jnp.split(vector, np.cumsum([own.size for own in like])[:-1])
        return tuple(part.reshape(own.shape) for part, own in zip(parts, like, strict=True))

    return read
