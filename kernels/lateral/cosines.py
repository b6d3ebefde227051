"""The orthonormal cosines of a centred interval of length L between insulated walls.

    phi(x) = sqrt(eps/L) cos(k x - p pi/2),   k = (2 n + p) pi/L,   1/sqrt(m)

The parity p is 0 for the even ones and 1 for the odd ones. eps is 1 for k = 0, and else 2. Every
layer is centred, so a step in size never couples two parities. An axis named `cosine` runs over
the parities, and within each over n.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kernels.nonlinear import graded_mesh
from kernels.numerics import chebyshev
from kernels.numerics.backend import Array, Scalar, namespace


class Basis(NamedTuple):
    """Which cosines are kept."""

    parities: int  # 1: only the even ones
    count: int  # type: ignore[assignment]

    @property
    def orders(self) -> Int[np.ndarray, "parity mode"]:
        """The number of half waves of each."""
        return np.arange(self.parities)[:, None] + 2 * np.arange(self.count)[None]


class Spans(NamedTuple):
    """Intervals along one axis. One of size 0 is a point."""

    center: Float[Array, "*span"]  # m
    size: Float[Array, "*span"]  # m


class OnMesh(NamedTuple):
    """How the cosines meet a k(T) mesh."""

    at_nodes: Float[Array, "*batch node cosine"]
    projection: Float[Array, "*batch cosine mesh_mode"]  # the integral of each pair's product


def wavenumbers(basis: Basis, extent: Scalar) -> Float[Array, "parity mode"]:
    """Return k, 1/m."""
    return np.pi * basis.orders / extent


def means(basis: Basis, extent: Scalar, spans: Spans) -> Float[Array, "*span parity mode"]:
    """Average each cosine over some intervals."""
    xp, order = namespace(extent, spans), basis.orders[(None,) * spans.center.ndim]
    center, size = (own[..., None, None] / extent for own in spans)
    shape = xp.cos(np.pi * (order * center - order % 2 / 2)) * xp.sinc(order * size / 2)
    return shape * xp.sqrt((1 + (order > 0)) / extent)


def at_points(
    basis: Basis, extent: Scalar, points: Float[Array, "*point"]
) -> Float[Array, "*point cosine"]:
    """Evaluate each cosine."""
    return means(basis, extent, Spans(points, 0 * points)).reshape(*points.shape, -1)


def overlaps(
    outer: Basis, extent: Scalar, inner: Basis, aperture: Scalar
) -> Float[Array, "parity outer_mode inner_mode"]:
    """Integrate the products of an interval's cosines with those of a shorter one, over that.

    O = sqrt(eps eps' a/L) (sinc((j a/L - m)/2) + (-1)^p sinc((j a/L + m)/2))/2

    Here a is the aperture, and j and m count the half waves of the outer and the inner cosine.
    """
    xp, ratio = namespace(extent, aperture), aperture / extent
    j, m = outer.orders[:, :, None], inner.orders[:, None, :]
    both = xp.sinc((j * ratio - m) / 2) + (1 - 2 * (m % 2)) * xp.sinc((j * ratio + m) / 2)
    return both * xp.sqrt((1 + (j > 0)) * (1 + (m > 0)) * ratio) / 2


def on_mesh(
    basis: Basis,
    extent: Scalar,
    mirrored: bool,
    mesh: graded_mesh.Mesh,
    grading: graded_mesh.Grading,
) -> OnMesh:
    """Relate the cosines of an `extent` to a mesh that is at least as long.

    The integrals take one panel between each two nodes, on which the mesh's modes are smooth.
    """
    xp, nodes = namespace(mesh, extent), mesh.nodes + mirrored * grading.extent / 4
    cuts = xp.concatenate([-nodes, nodes]) if mirrored else nodes
    points, weights = chebyshev.on_panels(
        -extent[None] / 2, extent[None], cuts[None], basis.count + 4
    )
    modes = graded_mesh.unfolded_modes(mirrored, mesh, grading, points[0])
    weighted = at_points(basis, extent, points[0]).T * weights * extent
    return OnMesh(at_points(basis, extent, nodes), weighted @ modes)
