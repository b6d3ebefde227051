"""A smoothly graded 1-D mesh and the wall-to-wall cosine modes that it can hold.

Nodes are equally spaced in xi(x) = sum_e w_e asinh((x - x_e)/a), which crowds them at the source
edges x_e. Functions are cosine series in xi, so convergence is spectral, and the mesh is a smooth
function of the layout, so gradients pass through it. Diagonalising the Laplacian gives modes on
which any layered stack acts by plain multiplication.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kernels.numerics import linalg, loops
from kernels.numerics.backend import Array, Scalar, namespace, stop_gradient

_TILT = 1e-4  # a symmetric mesh has double eigenvalues, where eigenvectors have no derivative
_TABLE = 25  # places around each edge, from which Newton's method converges
_NEWTON_STEPS = 4  # and one more, which doubles the digits again

Points = Float[Array, " point"]
Edges = Float[Array, " edge"]


class Mesh(NamedTuple):
    """Nodes and modes along one axis."""

    nodes: Float[Array, "*batch node"]  # m
    k2: Float[Array, "*batch mode"]  # 1/m^2
    analyse: Float[Array, "*batch mode node"]  # values to amplitudes
    shapes: Float[Array, "*batch node mode"]  # amplitudes to values


class Grading(NamedTuple):
    """What places a mesh's nodes, before any folding."""

    edges: Edges  # m
    extent: Scalar  # m
    spacing: Scalar  # m, at the edges


def folded(
    mirrored: bool, x: Float[Array, "*point"], extent: Scalar
) -> tuple[Float[Array, "*point"], Scalar]:
    """Return positions and the extent for a mesh: of the die's positive half, if it is mirrored."""
    return (namespace(x).abs(x) - extent / 4, extent / 2) if mirrored else (x, extent)


def stretch(x: Points, edges: Edges, extent: Scalar, spacing: Scalar) -> tuple[Points, Points]:
    """Return xi and dxi/dx. The density is about 1/spacing at every edge."""
    xp = namespace(x, edges, extent, spacing)
    places = xp.concatenate([edges, extent - edges, -extent - edges])
    crowding = (1 / xp.sqrt(1 + ((edges[:, None] - places[None, :]) / spacing) ** 2)).sum(1)
    weight = xp.tile((1 + _TILT * edges / extent + _TILT * xp.sin(edges / spacing)) / crowding, 3)
    u = (x[:, None] - places[None, :]) / spacing
    return xp.arcsinh(u) @ weight, (1 / xp.sqrt(1 + u**2)) @ weight / spacing


def _unit(x: Points, edges: Edges, extent: Scalar, spacing: Scalar) -> tuple[Points, Points]:
    """Scale xi to run from 0 to 1 across the die."""
    with_walls = namespace(x, extent).append(x, extent * np.array([-0.5, 0.5]))
    xi, density = stretch(with_walls, edges, extent, spacing)
    total = xi[-1] - xi[-2]
    return (xi[:-2] - xi[-2]) / total, density[:-2] / total


def _place(targets: Points, edges: Edges, extent: Scalar, spacing: Scalar) -> Points:
    """Invert the map by Newton steps from a table. Only the last step is differentiated."""

    def newton(layout: tuple[Edges, Scalar, Scalar], x: Points) -> Points:
        xi, density = _unit(x, *layout)
        return x - (xi - targets) / density

    xp, fixed = namespace(edges, extent, spacing), stop_gradient((edges, extent, spacing))
    offsets = fixed[2] * xp.sinh(np.linspace(-1, 1, _TABLE) * xp.arcsinh(fixed[1] / fixed[2]))
    table = xp.sort((fixed[0][:, None] + offsets[None, :]).ravel())
    table = xp.clip(table, -fixed[1] / 2, fixed[1] / 2)
    guess = xp.interp(targets, _unit(table, *fixed)[0], table)
    guess = loops.repeat(_NEWTON_STEPS, partial(newton, fixed), guess)
    return newton((edges, extent, spacing), guess)


def _to_cosines(count: int) -> Float[np.ndarray, "order node"]:
    order = np.arange(count)[:, None]
    table = np.cos(np.pi * order * (np.arange(count) + 0.5) / count) * np.where(order, 2, 1)
    return table / count


def build_mesh(count: int, edges: Edges, extent: Scalar, spacing: Scalar) -> Mesh:
    """Place `count` nodes, and solve -X'' = k^2 X on them between insulated walls."""
    xp = namespace(edges, extent, spacing)
    x = _place(np.arange(1, 2 * count) / (2 * count), edges, extent, spacing)
    density = _unit(x, edges, extent, spacing)[1]
    root_mass = 1 / xp.sqrt(count * density[::2])
    order = np.pi * np.arange(count)
    slope = (order * np.sin(np.outer(np.arange(1, count) / count, order))) @ _to_cosines(count)
    gradient = xp.sqrt(density[1::2] / count)[:, None] * slope / root_mass[None, :]
    # The SVD of the gradient keeps the low modes accurate where its square would lose them.
    _, k, vt = linalg.svd(xp.pad(gradient, ((0, 1), (0, 0))))
    return Mesh(x[::2], k**2, vt * root_mass[None, :], vt.T / root_mass[:, None])


def modes_at(
    mesh: Mesh, points: Float[Array, "*point"], edges: Edges, extent: Scalar, spacing: Scalar
) -> Float[Array, "*point mode"]:
    """Return the value of each mode at some points."""
    count, xi = len(mesh.nodes), _unit(points.ravel(), edges, extent, spacing)[0]
    cosines = namespace(xi).cos(np.pi * xi[:, None] * np.arange(count)[None, :])
    return (cosines @ _to_cosines(count) @ mesh.shapes).reshape(*points.shape, count)


def unfolded_modes(
    mirrored: bool, mesh: Mesh, grading: Grading, points: Float[Array, "*point"]
) -> Float[Array, "*point mode"]:
    """Do as `modes_at`, for points anywhere on a die whose mesh may cover only one half."""
    edges, extent, spacing = grading
    places = folded(mirrored, points, extent)[0]
    return modes_at(mesh, places, *folded(mirrored, edges, extent), spacing)
