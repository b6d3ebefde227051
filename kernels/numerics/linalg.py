"""Dense linear algebra on either back end. Code that JAX may trace takes LAPACK only from here.

On a CPU, JAX splits a batch of matrices over XLA's thread pool, and waits for the parts on a thread
of that pool. When every thread waits so, the process stops for good. So on a CPU these functions
take their matrices one at a time, whether the batch comes from leading axes or from `vmap`, and
their derivatives are matrix products of their results. A GPU gets the whole batch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from kernels.numerics import trees
from kernels.numerics.backend import Array, namespace, on_jax

Square = Inexact[Array, "*batch n n"]
Real = Float[Array, "*batch n n"]
Spectrum = Float[Array, "*batch n"]
Tangent = Callable[..., Sequence[Array]]  # from a change of the matrices, and the routine's results


@cache
def _primitive(name: str, tangent: Tangent) -> Callable[[Square], list[Array]]:
    """Wrap a routine of `jax.numpy.linalg` as a primitive of its own.

    `custom_jvp` around `custom_vmap` would not do, since a loop's second derivative drops the rule.
    """
    import jax
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def at_once(matrices: Square) -> list[Array]:
        return trees.leaves(getattr(jax.numpy.linalg, name)(matrices))

    def in_turn(matrices: Square) -> list[Array]:
        return at_once(matrices) if matrices.ndim == 2 else jax.lax.map(in_turn, matrices)

    def batched(arguments: Sequence[Array], axes: Sequence[int]) -> tuple[list[Array], list[int]]:
        results = primitive.bind(jax.numpy.moveaxis(arguments[0], axes[0], 0))
        return results, [0] * len(results)

    def differentiated(arguments: Sequence[Array], changes: Sequence[Array]) -> tuple[Any, Any]:
        results = primitive.bind(*arguments)
        return results, tangent(*changes, *results)

    primitive = Primitive(f"zth_{name}")
    primitive.multiple_results = True
    primitive.def_impl(in_turn)
    primitive.def_abstract_eval(lambda matrices: jax.make_jaxpr(at_once)(matrices).out_avals)
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = differentiated
    mlir.register_lowering(primitive, mlir.lower_fun(at_once))
    mlir.register_lowering(primitive, mlir.lower_fun(in_turn), platform="cpu")
    return jax.jit(primitive.bind)


def _lapack(name: str, tangent: Tangent, matrices: Square) -> list[Any]:
    if on_jax(matrices):
        return _primitive(name, tangent)(matrices)
    return trees.leaves(getattr(np.linalg, name)(matrices))


def _inv_tangent(change: Square, inverse: Square) -> tuple[Square]:
    return (-inverse @ change @ inverse,)


def inv(matrices: Square) -> Square:
    """Return the inverse of each matrix."""
    return _lapack("inv", _inv_tangent, matrices)[0]


def solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve a small system by its inverse, which then serves every derivative."""
    return inv(matrix) @ right


def _rotation(change: Real, values: Spectrum) -> Real:
    """Return how eigenvectors turn, (C + C^T)_ij/(values_j - values_i), when C + C^T is added.

    C is given in their own basis. The diagonal is zero.
    """
    gaps = values[..., None, :] - values[..., :, None]
    diagonal = np.broadcast_to(np.eye(values.shape[-1], dtype=bool), gaps.shape)
    return (change + change.mT) / namespace(gaps).where(diagonal, np.inf, gaps)


def _eigh_tangent(change: Real, values: Spectrum, vectors: Real) -> tuple[Spectrum, Real]:
    turned = vectors.mT @ change @ vectors
    return turned.diagonal(0, -2, -1), vectors @ _rotation(turned / 2, values)


def eigh(matrices: Real) -> tuple[Spectrum, Real]:
    """Return a symmetric matrix's rising eigenvalues, and its eigenvectors as columns."""
    values, vectors = _lapack("eigh", _eigh_tangent, matrices)
    return values, vectors


def _svd_tangent(change: Real, u: Real, values: Spectrum, vt: Real) -> tuple[Real, Spectrum, Real]:
    """U and V are the eigenvectors of A A^T and of A^T A."""
    turned = u.mT @ change @ vt.mT
    left, right = (
        _rotation(side * values[..., None, :], values**2) for side in (turned, turned.mT)
    )
    return u @ left, turned.diagonal(0, -2, -1), right.mT @ vt


def svd(matrices: Real) -> tuple[Real, Spectrum, Real]:
    """Return U, the singular values and V^T. They are NaN for a matrix that is not finite."""
    if not on_jax(matrices) and not np.isfinite(matrices).all():
        return matrices * np.nan, matrices[..., 0] * np.nan, matrices * np.nan
    u, values, vt = _lapack("svd", _svd_tangent, matrices)
    return u, values, vt
