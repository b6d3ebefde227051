"""Interpolate between passive root models without losing passivity.

Inside a cell, with multilinear weights w_k >= 0 on its corners k,

    H(s) = sum_k w_k a_k Z_k(b_k s),      Z(s) = T H(s) T^T,   T = R^(1/2) H(0)^(-1/2)

The scalings a_k and b_k are positive interpolations of those that map root k onto each other
corner. R comes from a denser grid, as the square of an interpolated symmetric root.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

STEADY_ORDER = 3  # the steady grid divides each cell into this many parts along every axis


class Roots(NamedTuple):
    """A parameterised model on a tensor grid."""

    knots: tuple[Array, ...]  # per axis, increasing, in the interpolation coordinate
    tau: Array  # (*grid, mode) s
    vectors: Array  # (*grid, mode, port) sqrt(K/W); zero where a root has fewer modes
    scaling: Array  # (*grid, 3 for each axis, 2) amplitude and time scale onto each neighbour
    steady: Array  # (*steady grid, port, port) the symmetric square root of R_TH


@jax.custom_jvp
def _inverse_root(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors / jnp.sqrt(values)[None, :]) @ vectors.T


@_inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate in a way that stays finite at the double eigenvalues of symmetric layouts."""
    values, vectors = jnp.linalg.eigh(primals[0])
    a, b = jnp.sqrt(values)[:, None], jnp.sqrt(values)[None, :]
    change = -(vectors.T @ tangents[0] @ vectors) / (a * b * (a + b))
    return (vectors / b) @ vectors.T, vectors @ change @ vectors.T


def _lagrange(t: Array) -> Array:
    nodes = np.linspace(0, 1, STEADY_ORDER + 1)
    powers = jnp.stack([t**n for n in range(STEADY_ORDER + 1)])
    return powers @ np.linalg.inv(np.vander(nodes, increasing=True))


def blend(roots: Roots, point: Array) -> tuple[Array, Array, Array]:
    """Return the modes (tau, weight, vectors) at a point given in interpolation coordinates."""
    cells, weight = [], jnp.ones(1)
    for knots, x in zip(roots.knots, point, strict=True):
        cell = jnp.clip((knots <= x).sum() - 1, 0, len(knots) - 2)
        t = (x - knots[cell]) / (knots[cell + 1] - knots[cell])
        t = jnp.where(t < 0, 0.0, jnp.where(t > 1, 1.0, t))
        cells.append((cell, t))
        weight = jnp.outer(weight, jnp.stack([1 - t, t])).ravel()

    corners = np.array(list(itertools.product((0, 1), repeat=len(cells)))).T
    at = tuple(cell + corner for (cell, _), corner in zip(cells, corners, strict=True))
    towards = tuple(corner[None, :] - corner[:, None] + 1 for corner in corners)
    pairs = roots.scaling[(*(index[:, None] for index in at), *towards)]
    amplitude, stretch = jnp.einsum("kjc,j->ck", pairs, weight)
    tau = (roots.tau[at] * stretch[:, None]).ravel()
    share = jnp.repeat(weight * amplitude, roots.tau.shape[-1])
    vectors = roots.vectors[at].reshape(len(tau), -1)

    nodes = [STEADY_ORDER * cell + jnp.arange(STEADY_ORDER + 1) for cell, _ in cells]
    root = roots.steady[jnp.ix_(*nodes)]
    for _, t in cells:
        root = jnp.tensordot(_lagrange(t), root, 1)
    transform = root @ _inverse_root((share[:, None] * vectors).T @ vectors)
    return tau, share, vectors @ transform.T
