"""One system (K + s C) u = f, solved on NumPy or, if it is large, on an accelerator.

JAX compiles a program for each shape, and every mesh has its own. So for JAX each axis is padded to
the next length of 2^n or 3 2^n, with unknowns that nothing couples to, and the fields go one at a
time. Similar meshes then share one program. How many solves will follow is not known, so the choice
is that of the ski-rental problem: a shape is compiled once NumPy has lost the time that takes.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from explorer.solve import programs
from explorer.solve.fem.arrays import Fields, PerField
from explorer.threads import parallel_map
from kernels.mesh import operator
from kernels.mesh.operator import Operator
from kernels.numerics import trees
from kernels.numerics.backend import to_jax, to_numpy

_CHUNK = 2**17  # degrees of freedom in one call on NumPy: small meshes share Python's overhead
# Round figures from `make gpu-check`.
_NUMPY_SECONDS = 2e-7  # for each field and degree of freedom
_LATENCY = 0.01  # s that an accelerator takes for a field, however small
_ACCELERATOR_SECONDS = 8.0  # to start the device and to compile
_forgone = defaultdict[tuple[int, ...], float](float)  # s that it would save, by padded shape

Iterated = tuple[Fields, PerField, Int[np.ndarray, " n"]]  # u, f^T u and the iterations


def in_chunks(fields: Fields, size: int) -> list[Fields]:
    """Part some fields for the threads, if each has `size` degrees of freedom."""
    count = max(1, _CHUNK // size)
    return [fields[n : n + count] for n in range(0, len(fields), count)]


def padded_length(length: int) -> int:
    """Round up to a power of two, or to one and a half times one.

    >>> [padded_length(n) for n in (1, 5, 48, 49, 65)]
    [1, 6, 48, 64, 96]
    """
    step = 2 ** max(length.bit_length() - 2, 0)
    return -(-length // step) * step


def _pad(
    array: Float[np.ndarray, " ..."], shape: tuple[int, ...], fill: float = 0.0
) -> Float[np.ndarray, " ..."]:
    larger = np.full(shape, fill, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def padded(matrix: Operator) -> Operator:
    """Return the same operator with square matrices. The count of subdomains is padded too."""
    blocks = [matrix.diagonal, matrix.scale, *(inverse for _, inverse in matrix.subdomains)]
    shape = tuple(padded_length(int(n)) for n in np.max([block.shape for block in blocks], 0))

    def along_axes(matrices: operator.Matrices) -> operator.Matrices:
        return tuple(_pad(np.asarray(m), (n, n)) for m, n in zip(matrices, shape, strict=True))

    subdomains = [(along_axes(v), _pad(np.asarray(d), shape)) for v, d in matrix.subdomains]
    empty = trees.map_leaves(np.zeros_like, subdomains[:1])
    subdomains += empty * (padded_length(len(subdomains)) - len(subdomains))
    diagonal, scale = _pad(np.asarray(blocks[0]), shape), _pad(np.asarray(blocks[1]), shape, 1.0)
    return Operator(along_axes(matrix.basis), diagonal, scale, tuple(subdomains))


class LinearSystem:
    """An operator in float32, with its copy on the accelerator once that is needed."""

    def __init__(self, matrix: Operator) -> None:
        self.matrix = trees.map_leaves(lambda array: np.asarray(array, np.float32), matrix)

    @cached_property
    def _on_device(self) -> Operator:
        return to_jax(padded(self.matrix))

    def solve(self, loads: Fields, rtol: float, atol: float = 0.0) -> Iterated:
        """Solve by conjugate gradients, to either tolerance on the error's energy."""
        tolerances, size = (np.array(rtol), np.full(1, atol)), self.matrix.diagonal.size

        def on_numpy(chunk: Fields) -> Iterated:
            return operator.solve(self.matrix, chunk, *tolerances)  # type: ignore[return-value]

        def on_jax(load: Float[np.ndarray, "x y z"]) -> Iterated:
            load, inside = load[None].astype(float, copy=False), tuple(map(slice, load.shape))
            arguments = self._on_device, _pad(load, (1, *self._on_device.scale.shape)), *tolerances
            field, *rest = to_numpy(programs.run(operator.solve, (), *arguments, compiled=True))
            return field[:, *inside], *rest  # type: ignore[return-value]

        shape = tuple(map(padded_length, self.matrix.diagonal.shape))
        _forgone[shape] += len(loads) * (_NUMPY_SECONDS * size - _LATENCY)
        if programs.prefers_jax(_forgone[shape], _ACCELERATOR_SECONDS):
            parts = list(map(on_jax, loads))
        else:
            parts = parallel_map(on_numpy, in_chunks(loads, size))
        fields, energy, iterations = map(np.concatenate, zip(*parts, strict=True))
        return fields, energy, iterations
