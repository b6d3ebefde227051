"""A mapped cosine spectral method for the 1-D Neumann eigenproblem -X'' = k^2 X on [-L/2, L/2].

Nodes are equally spaced in the stretched coordinate

    xi(x) = sum_e w_e asinh((x - x_e)/a)

which clusters them, at a spacing of about a, around the edges x_e of the heat sources and of their
mirror images in the walls. Functions are cosine series in xi, so convergence is spectral. The mesh
is a smooth function of the edges, so gradients pass through it.

The discrete Laplacian's eigenvectors (the *modes*) take the place of cos(k x): a layered stack acts
on each by multiplication with its response at k^2. A *mirrored* mesh covers only [0, L/2], for
functions that are even in x. The method is derived here; docs/theory.md, "Temperature-dependent
conductivity", says what the mesh holds.
"""

from __future__ import annotations

from functools import cache, partial
from math import isqrt
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kernels.numerics import linalg, loops
from kernels.numerics.backend import Array, Scalar, namespace, stop_gradient

# All are chosen by judgement. test_graded_mesh.py holds the nodes to 1e-13 and checks the modes.
_ASYMMETRY = 1e-4  # of the w_e: splits double eigenvalues, where eigenvectors have no derivative
_GUESS_POINTS = 25  # tabulated around each edge, for the first guess of Newton's method
_NEWTON_STEPS = 4  # before the last one, which is differentiated

Points = Float[Array, "*point"]  # m


class Grading(NamedTuple):
    """The parameters of the stretched coordinate."""

    edges: Float[Array, "*batch edge"]  # m, x_e
    extent: Float[Array, "*batch"]  # m, L
    spacing: Float[Array, "*batch"]  # m, a


class ModalMesh(NamedTuple):
    """The nodes along one axis, and the Laplacian's orthonormal eigenvectors on them."""

    nodes: Float[Array, "*batch node"]  # m
    k2: Float[Array, "*batch mode"]  # 1/m^2, the eigenvalues
    to_modes: Float[Array, "*batch mode node"]  # from nodal values to amplitudes
    to_nodes: Float[Array, "*batch node mode"]  # its inverse
    grading: Grading  # of the whole axis, also if the mesh is mirrored


def folded(mirrored: bool, x: Points, extent: Scalar) -> tuple[Points, Scalar]:
    """Return positions from the middle of the meshed domain, and the length of that domain.

    >>> folded(True, np.array([-2.0, 0, 1]), 4.0)
    (array([ 1., -1.,  0.]), 2.0)
    """
    return (namespace(x).abs(x) - extent / 4, extent / 2) if mirrored else (x, extent)


def _folded_grading(mirrored: bool, grading: Grading) -> Grading:
    return Grading(*folded(mirrored, grading.edges, grading.extent), grading.spacing)


def stretch(
    x: Points, edges: Float[Array, " edge"], extent: Scalar, spacing: Scalar
) -> tuple[Points, Points]:
    """Return xi and dxi/dx. The weights w_e make dxi/dx about 1/spacing at every edge."""
    xp = namespace(x, edges, extent, spacing)
    with_images = xp.concatenate([edges, extent - edges, -extent - edges])
    crowding = (1 / xp.sqrt(1 + ((edges[:, None] - with_images[None, :]) / spacing) ** 2)).sum(1)
    perturbed = 1 + _ASYMMETRY * edges / extent + _ASYMMETRY * xp.sin(edges / spacing)
    weight, u = xp.tile(perturbed / crowding, 3), (x[:, None] - with_images[None, :]) / spacing
    return xp.arcsinh(u) @ weight, (1 / xp.sqrt(1 + u**2)) @ weight / spacing


def _unit_stretch(x: Points, grading: Grading) -> tuple[Points, Points]:
    """Return xi and dxi/dx, scaled so that xi runs from 0 to 1 between the walls."""
    with_walls = namespace(x, grading.extent).append(x, grading.extent * np.array([-0.5, 0.5]))
    xi, density = stretch(with_walls, *grading)
    total = xi[-1] - xi[-2]
    return (xi[:-2] - xi[-2]) / total, density[:-2] / total


def _invert_stretch(targets: Points, grading: Grading) -> Points:
    """Solve xi(x) = targets by Newton's method, from linear interpolation in a table.

    Only the last step is differentiated, which at the root gives the implicit derivative.
    """

    def newton_step(parameters: Grading, x: Points) -> Points:
        xi, density = _unit_stretch(x, parameters)
        return x - (xi - targets) / density

    xp, frozen = namespace(grading), stop_gradient(grading)
    edges, extent, spacing = frozen
    offsets = spacing * xp.sinh(np.linspace(-1, 1, _GUESS_POINTS) * xp.arcsinh(extent / spacing))
    table = xp.clip(xp.sort((edges[:, None] + offsets[None, :]).ravel()), -extent / 2, extent / 2)
    guess = xp.interp(targets, _unit_stretch(table, frozen)[0], table)
    return newton_step(grading, loops.repeat(_NEWTON_STEPS, partial(newton_step, frozen), guess))


@cache
def _dct_matrix(count: int) -> Float[np.ndarray, "order node"]:
    """Return the DCT-II from values at xi = (n + 1/2)/count to coefficients of cos(m pi xi)."""
    order = np.arange(count)[:, None]
    table = np.cos(np.pi * order * (np.arange(count) + 0.5) / count) * np.where(order, 2, 1)
    return table / count


def build_mesh(count: int, mirrored: bool, grading: Grading) -> ModalMesh:
    """Place `count` nodes, and solve the eigenproblem on them.

    The grid is staggered: values and a diagonal mass matrix M lie at the nodes, and derivatives
    between them. With D the spectral derivative and W its quadrature weights, D^T W D X = k^2 M X.
    So the k are the singular values of W^(1/2) D M^(-1/2). Unlike an eigendecomposition of its
    square, the SVD keeps the lowest modes accurate.
    """
    xp, domain = namespace(grading), _folded_grading(mirrored, grading)
    x = _invert_stretch(np.arange(1, 2 * count) / (2 * count), domain)  # nodes at the even indices
    _, density = _unit_stretch(x, domain)
    sqrt_mass, order = 1 / xp.sqrt(count * density[::2]), np.pi * np.arange(count)
    derivative = (order * np.sin(np.outer(np.arange(1, count) / count, order))) @ _dct_matrix(count)
    gradient = xp.sqrt(density[1::2] / count)[:, None] * derivative / sqrt_mass[None, :]
    _, k, vt = linalg.svd(xp.pad(gradient, ((0, 1), (0, 0))))
    nodes = x[::2] + grading.extent / 4 if mirrored else x[::2]
    return ModalMesh(nodes, k**2, vt * sqrt_mass[None, :], vt.T / sqrt_mass[:, None], grading)


def modes_at(mesh: ModalMesh, mirrored: bool, points: Points) -> Float[Array, "*point mode"]:
    """Evaluate each mode anywhere on [-L/2, L/2], by its cosine series in xi."""
    count, (x, _) = len(mesh.nodes), folded(mirrored, points.ravel(), mesh.grading.extent)
    xi, _ = _unit_stretch(x, _folded_grading(mirrored, mesh.grading))
    # cos((a + b) pi xi) by angle addition, for multiples a of a stride and for b below it.
    xp, stride = namespace(xi), isqrt(count) + 1
    a, b = (np.pi * xi[:, None] * (n * np.arange(stride))[None, :] for n in (stride, 1))
    cosines = xp.cos(a)[..., None] * xp.cos(b)[:, None] - xp.sin(a)[..., None] * xp.sin(b)[:, None]
    cosines = cosines.reshape(len(xi), stride**2)[:, :count]
    return (cosines @ (_dct_matrix(count) @ mesh.to_nodes)).reshape(*points.shape, count)
