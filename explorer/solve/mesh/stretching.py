"""A structure's results as a function that JAX can trace and differentiate.

A mesh's shape depends on the numbers, so the solver runs on the host. For a derivative, the mesh is
stretched by a tiny step and keeps its factorisation and its fields, which costs far less than a
solve. Where a step would part faces that coincide, or nearly do, the sliver between them would lend
its own change of error to the derivative, so that is taken a little beyond.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from explorer.errors import ZthError
from explorer.geometry import checks
from explorer.solve.mesh.readings import Reader, Readings, Wanted
from explorer.solve.protocol import Scope
from explorer.structure import cells
from explorer.structure.cells import Numbers
from explorer.structure.model import Model
from explorer.threads import one_thread
from kernels.design import Design

_STEP = 2e-5  # of a value; for a length, of the smallest dimension
_BEYOND = 0.1  # in the same measure
_JUMP = 0.1  # results that differ by more than this share just beyond have no derivative
_ZERO_SCALES = {"m2K/W": 1e-9, "W": 1e-3, "W/m": 1.0}


def _flat(found: Readings) -> Numbers:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)]).astype(float)


class _Solved(NamedTuple):
    model: Model
    reader: Reader
    found: Readings


class _Host:
    """Solves for the traced values, given as one vector."""

    def __init__(
        self,
        scope: Scope,
        family: Numbers,
        fixed: Mapping[str, Numbers],
        paths: list[str],
        wanted: Wanted,
    ) -> None:
        self._scope = scope
        self._family, self._fixed, self._paths, self._wanted = family, fixed, paths, wanted

    def _design(self, x: Numbers) -> Design | None:
        varied = {path: np.asarray(value) for path, value in zip(self._paths, x, strict=True)}
        layout, found = self._scope.lay_out({**self._fixed, **varied})
        return None if checks.any_fault(found) else layout.design

    def _solve(self, x: Numbers) -> _Solved | None:
        try:
            if not np.isfinite(x).all() or (design := self._design(x)) is None:
                return None
            model = self._family.model(design, self._wanted.grid is not None)
        except ZthError:
            return None
        reader = Reader(model)
        return _Solved(model, reader, reader.read(design, self._wanted))

    def _slope(self, x: Numbers, step: Numbers, base: _Solved, sliver: float) -> Numbers:
        """Return the change over a step on the stretched mesh, or None if it cannot stretch."""
        design = self._design(x + step)
        model = design and base.model.moved(self._family.in_parts(design))
        if design is None or model is None:
            return None
        for old, new in zip(base.model.mesh.cells.edges, model.mesh.cells.edges, strict=True):
            changed = np.abs(np.diff(new - old)) > 1e-3 * np.abs(step).max()
            if (np.diff(old)[changed] < sliver).any():
                return None
        return _flat(Reader(model, base.reader).read(design, self._wanted)) - _flat(base.found)

    def _derivative(self, x: Numbers, n: int, base: _Solved) -> Numbers:
        parameter, design = self._scope.study.parameter(self._paths[n]), base.model.mesh.design
        scale, sliver = abs(x[n]) or _ZERO_SCALES.get(parameter.unit, 1.0), 0.0
        if parameter.unit == "m":
            blocks = cells.bodies(design)[0][len(design.stack.thickness) :]
            scale = cells.smallest(np.concatenate([blocks, cells.boxes(design)]))
            scale = min(scale, x[n]) if parameter.key.endswith("thickness") else scale
            sliver = _BEYOND * scale / 5
        directions = [sign * scale * (np.arange(len(x)) == n) for sign in (1, -1)]
        for step in (_STEP * direction for direction in directions):
            if (change := self._slope(x, step, base, sliver)) is not None:
                return change / step[n]
        r_th = base.found.steady.r_th
        for direction in directions:
            beyond, step = self._solve(there := x + _BEYOND * direction), _STEP * direction
            if beyond is None or np.abs(beyond.found.steady.r_th - r_th).max() > _JUMP * r_th.max():
                continue
            if (change := self._slope(there, step, beyond, 0.0)) is not None:
                return change / step[n]
        return np.nan

    def __call__(self, x: Numbers, slopes: bool, size: int) -> Numbers:
        """Return the results, and below them a row of derivatives for each value if asked for."""
        table = np.full((1 + slopes * len(x), size), np.nan)
        with one_thread():
            if base := self._solve(x):
                table[0] = _flat(base.found)
                for n in range(len(table) - 1):
                    table[1 + n] = self._derivative(x, n, base)
        return table


def differentiable(
    scope: Scope, family: Numbers, varied: Mapping[str, Numbers], wanted: Wanted, like: Readings
) -> Readings:
    """Return a design's readings, shaped like `like`. They are NaN where it has no answer."""
    paths = [path for path, value in varied.items() if isinstance(value, jax.Array)]
    fixed = {path: value for path, value in varied.items() if path not in paths}
    host, size = _Host(scope, family, fixed, paths, wanted), len(_flat(like))
    known: Callable[[bytes, bool], Numbers] = lru_cache(16)(
        lambda x, slopes: host(np.frombuffer(x), slopes, size)
    )

    def table(x: Numbers, slopes: bool) -> Numbers:
        shape = jax.ShapeDtypeStruct((1 + slopes * len(paths), size), float)
        return jax.pure_callback(
            lambda x: known(np.asarray(x).tobytes(), slopes), shape, x, vmap_method="sequential"
        )

    @jax.custom_jvp
    def results(x: Numbers) -> Numbers:
        return table(x, False)[0]

    @results.defjvp
    def _(primals: tuple[Numbers], tangents: tuple[Numbers]) -> tuple[Numbers, Numbers]:
        found = table(primals[0], True)
        return found[0], tangents[0] @ found[1:]

    leaves, structure = jax.tree.flatten(like)
    vector = results(jnp.array([varied[path] for path in paths], float))
    parts = jnp.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
    found: Readings = jax.tree.unflatten(structure, shaped)
    return found
