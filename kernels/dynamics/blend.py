"""Interpolate between passive root models without losing passivity [Magnani, 3.1].

Inside a cell, with multilinear weights w_k >= 0 on its corners k,

    H(s) = sum_k w_k a_k Z_k(b_k s),      Z(s) = T H(s) T^T,   T = R^(1/2) H(0)^(-1/2),   K/W

The scalings a_k and b_k are positive interpolations of those that map root k onto each other
corner. R comes from a denser grid, as the square of an interpolated symmetric root.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kernels.numerics import backend
from kernels.numerics.backend import Array, Scalar, kernel, namespace

STEADY_ORDER = 3  # the steady grid divides each cell into this many parts, for cubics

Matrix = Float[Array, "port port"]


class Roots(NamedTuple):
    """A parameterised model on a tensor grid."""

    knots: tuple[Float[Array, " _knot"], ...]  # of each axis, in the interpolation coordinate
    tau: Float[Array, "*grid mode"]  # s
    vectors: Float[Array, "*grid mode port"]  # sqrt(K/W); zero where a root has fewer modes
    scaling: Float[Array, "... 2"]  # amplitude and time scale: the grid, then 3 neighbours an axis
    steady: Float[Array, "*steady_grid port port"]  # the symmetric square root of R_TH


def _inverse_root_tangent(matrix: Matrix, change: Matrix) -> tuple[Matrix, Matrix]:
    """Differentiate in a way that stays finite at the double eigenvalues of symmetric layouts."""
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    a, b = values[:, None] ** 0.5, values[None, :] ** 0.5
    turned = -(vectors.T @ change @ vectors) / (a * b * (a + b))
    return (vectors / b) @ vectors.T, vectors @ turned @ vectors.T


@backend.with_derivative(_inverse_root_tangent)
def _inverse_root(matrix: Matrix) -> Matrix:
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    return (vectors / values[None, :] ** 0.5) @ vectors.T


def _lagrange(t: Scalar) -> Float[Array, " node"]:
    nodes = np.linspace(0, 1, STEADY_ORDER + 1)
    powers = namespace(t).stack([t**n for n in range(STEADY_ORDER + 1)])
    return powers @ np.linalg.inv(np.vander(nodes, increasing=True))


@kernel()
def blend(
    roots: Roots, point: Float[Array, " axis"]
) -> tuple[Float[Array, " mode"], Float[Array, " mode"], Float[Array, "mode port"]]:
    """Return the modes (tau, weight, vectors) at a point given in interpolation coordinates."""
    xp, cells, weight = namespace(roots, point), [], np.ones(1)
    for knots, x in zip(roots.knots, point, strict=True):
        cell = xp.clip((knots <= x).sum() - 1, 0, len(knots) - 2)
        t = (x - knots[cell]) / (knots[cell + 1] - knots[cell])
        t = xp.where(t < 0, 0.0, xp.where(t > 1, 1.0, t))
        cells.append((cell, t))
        weight = xp.outer(weight, xp.stack([1 - t, t])).ravel()

    corners = np.array(list(itertools.product((0, 1), repeat=len(cells)))).T
    at = tuple(cell + corner for (cell, _), corner in zip(cells, corners, strict=True))
    towards = tuple(corner[None, :] - corner[:, None] + 1 for corner in corners)
    pairs = roots.scaling[(*(index[:, None] for index in at), *towards)]
    amplitude, stretch = xp.einsum("kjc,j->ck", pairs, weight)
    tau = (roots.tau[at] * stretch[:, None]).ravel()
    share = xp.repeat(weight * amplitude, roots.tau.shape[-1])
    vectors = roots.vectors[at].reshape(len(tau), -1)

    nodes = [STEADY_ORDER * cell + xp.arange(STEADY_ORDER + 1) for cell, _ in cells]
    root = roots.steady[xp.ix_(*nodes)]
    for _, t in cells:
        root = xp.tensordot(_lagrange(t), root, 1)
    transform = root @ _inverse_root((share[:, None] * vectors).T @ vectors)
    return tau, share, vectors @ transform.T
