"""Dense inverse, eigendecomposition and SVD. Code that JAX may trace takes LAPACK only from here.

On a CPU, JAX splits a batch of matrices over XLA's thread pool, and waits for the parts on a thread
of that pool. When every thread waits so, the process deadlocks. So on a CPU these functions take
their matrices one at a time, whether the batch comes from leading axes or from `vmap`. A GPU gets
the whole batch, and an SVD as an eigenproblem, since cuSOLVER batches SVDs only up to 32 x 32.
The Jacobian-vector products (JVPs) are the first-order perturbation formulas,
which need only matrix products of the results, and no further LAPACK call.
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
JvpRule = Callable[..., Sequence[Array]]  # (dA, *the routine's results) -> their tangents


def svd_by_eigh(matrices: Real) -> list[Array]:
    """Return U, the singular values and V^T, from the Jordan-Wielandt matrix [[0, A], [A^T, 0]].

    Its eigenpairs are (+-sigma, (u, +-v)/sqrt 2), which keeps a small sigma accurate.
    At most one sigma may vanish. Its two eigenvectors mix, so the longer of their halves is used.
    """
    xp, size, zero = namespace(matrices), matrices.shape[-1], 0 * matrices
    values, vectors = xp.linalg.eigh(xp.block([[zero, matrices], [matrices.mT, zero]]))
    halves = []
    for half in vectors[..., :size, :], vectors[..., size:, :]:
        positive, negative = half[..., : size - 1 : -1], half[..., :size]
        half = xp.where((positive**2).sum(-2, keepdims=True) > 1 / 4, positive, negative)
        halves.append(half / xp.sqrt((half**2).sum(-2, keepdims=True)))
    return [halves[0], xp.abs(values[..., : size - 1 : -1]), halves[1].mT]


@cache
def _primitive(name: str, jvp: JvpRule) -> Callable[[Square], list[Array]]:
    """Wrap a routine of `jax.numpy.linalg` as a new JAX primitive.

    `custom_jvp` around `custom_vmap` would not do, since a loop's second derivative drops the rule.
    """
    import jax
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def batched(matrices: Square) -> list[Array]:
        return trees.leaves(getattr(jax.numpy.linalg, name)(matrices))

    def sequential(matrices: Square) -> list[Array]:
        return batched(matrices) if matrices.ndim == 2 else jax.lax.map(sequential, matrices)

    def vmap_rule(arguments: Sequence[Array], axes: Sequence[int]) -> tuple[list[Array], list[int]]:
        outputs = primitive.bind(jax.numpy.moveaxis(arguments[0], axes[0], 0))
        return outputs, [0] * len(outputs)

    def jvp_rule(arguments: Sequence[Array], tangents: Sequence[Array]) -> tuple[Any, Any]:
        outputs = primitive.bind(*arguments)
        return outputs, jvp(*tangents, *outputs)

    primitive = Primitive(f"zth_{name}")
    primitive.multiple_results = True
    primitive.def_impl(sequential)
    primitive.def_abstract_eval(lambda matrices: jax.make_jaxpr(batched)(matrices).out_avals)
    batching.primitive_batchers[primitive] = vmap_rule
    ad.primitive_jvps[primitive] = jvp_rule
    mlir.register_lowering(primitive, mlir.lower_fun(svd_by_eigh if name == "svd" else batched))
    mlir.register_lowering(primitive, mlir.lower_fun(sequential), platform="cpu")
    return jax.jit(primitive.bind)


def _lapack(name: str, jvp: JvpRule, matrices: Square) -> Any:
    """Return the outputs of a routine of `linalg`, as a tuple."""
    if on_jax(matrices):
        return tuple(_primitive(name, jvp)(matrices))
    return tuple(trees.leaves(getattr(np.linalg, name)(matrices)))


def _inv_jvp(da: Square, inverse: Square) -> tuple[Square]:
    return (-inverse @ da @ inverse,)


def inv(matrices: Square) -> Square:
    """Return the inverse of each matrix."""
    return _lapack("inv", _inv_jvp, matrices)[0]


def solve(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve a small system by its explicit inverse, which every derivative then reuses."""
    return inv(matrix) @ rhs


def _eigenvector_rotation(c: Real, eigenvalues: Spectrum) -> Real:
    """Return W_ij = (C + C^T)_ij/(lambda_j - lambda_i), with a zero diagonal.

    If a symmetric matrix changes by C + C^T in its eigenbasis V, then dV = V W.
    """
    gaps = eigenvalues[..., None, :] - eigenvalues[..., :, None]
    diagonal = np.broadcast_to(np.eye(eigenvalues.shape[-1], dtype=bool), gaps.shape)
    return (c + c.mT) / namespace(gaps).where(diagonal, np.inf, gaps)


def _eigh_jvp(da: Real, eigenvalues: Spectrum, vectors: Real) -> tuple[Spectrum, Real]:
    c = vectors.mT @ da @ vectors
    return c.diagonal(0, -2, -1), vectors @ _eigenvector_rotation(c / 2, eigenvalues)


def eigh(matrices: Real) -> tuple[Spectrum, Real]:
    """Return a symmetric matrix's eigenvalues in rising order, and its eigenvectors as columns."""
    return _lapack("eigh", _eigh_jvp, matrices)


def _svd_jvp(da: Real, u: Real, sigma: Spectrum, vt: Real) -> tuple[Real, Spectrum, Real]:
    """Differentiate U and V as the eigenvectors of A A^T and of A^T A."""
    c = u.mT @ da @ vt.mT
    w_u, w_v = (_eigenvector_rotation(side * sigma[..., None, :], sigma**2) for side in (c, c.mT))
    return u @ w_u, c.diagonal(0, -2, -1), w_v.mT @ vt


def svd(matrices: Real) -> tuple[Real, Spectrum, Real]:
    """Return U, the singular values and V^T. They are NaN for a matrix that is not finite."""
    if not on_jax(matrices) and not np.isfinite(matrices).all():
        return matrices * np.nan, matrices[..., 0] * np.nan, matrices * np.nan
    return _lapack("svd", _svd_jvp, matrices)
