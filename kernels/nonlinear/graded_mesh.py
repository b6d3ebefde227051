"""A smoothly graded 1-D mesh and the wall-to-wall cosine modes that it can hold.

Nodes are equally spaced in xi(x) = sum_e w_e asinh((x - x_e)/a), which crowds them at the source
edges x_e. Functions are cosine series in xi, so convergence is spectral, and the mesh is a smooth
function of the layout, so gradients pass through it. Diagonalising the Laplacian gives modes on
which any layered stack acts by plain multiplication.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

_TILT = 1e-4  # a symmetric mesh has double eigenvalues, where eigenvectors have no derivative


class Mesh(NamedTuple):
    """Nodes and modes along one axis."""

    nodes: Array  # (node,) m
    k2: Array  # (mode,) 1/m^2
    analyse: Array  # (mode, node) values to amplitudes
    shapes: Array  # (node, mode) amplitudes to values


def folded(mirrored: bool, x: Any, extent: Any) -> tuple[Any, Any]:
    """Return positions and the extent for a mesh: of the die's positive half, if it is mirrored."""
    return (abs(x) - extent / 4, extent / 2) if mirrored else (x, extent)


def stretch(
    x: Any, edges: Any, extent: Any, spacing: Any, xp: ModuleType = jnp
) -> tuple[Array, Array]:
    """Return xi and dxi/dx at x (point,). The density is about 1/spacing at every edge."""
    places = xp.concatenate([edges, extent - edges, -extent - edges])
    crowding = (1 / xp.sqrt(1 + ((edges[:, None] - places[None, :]) / spacing) ** 2)).sum(1)
    weight = xp.tile((1 + _TILT * edges / extent + _TILT * xp.sin(edges / spacing)) / crowding, 3)
    u = (x[:, None] - places[None, :]) / spacing
    return xp.arcsinh(u) @ weight, (1 / xp.sqrt(1 + u**2)) @ weight / spacing


def _unit(x: Array, edges: Array, extent: Array, spacing: Array) -> tuple[Array, Array]:
    """Scale xi to run from 0 to 1 across the die."""
    xi, density = stretch(jnp.append(x, extent * jnp.array([-0.5, 0.5])), edges, extent, spacing)
    total = xi[-1] - xi[-2]
    return (xi[:-2] - xi[-2]) / total, density[:-2] / total


def _place(targets: Array, edges: Array, extent: Array, spacing: Array) -> Array:
    """Invert the map by Newton steps from a table. Only the last step is differentiated."""

    def newton(x: Array, *layout: Array) -> Array:
        xi, density = _unit(x, *layout)
        return x - (xi - targets) / density

    fixed = jax.lax.stop_gradient((edges, extent, spacing))
    offsets = fixed[2] * jnp.sinh(jnp.linspace(-1, 1, 25) * jnp.arcsinh(fixed[1] / fixed[2]))
    table = jnp.sort((fixed[0][:, None] + offsets[None, :]).ravel())
    table = jnp.clip(table, -fixed[1] / 2, fixed[1] / 2)
    guess = jnp.interp(targets, _unit(table, *fixed)[0], table)
    guess = jax.lax.fori_loop(0, 4, lambda _, x: newton(x, *fixed), guess)
    return newton(guess, edges, extent, spacing)


def _to_cosines(count: int) -> NDArray[np.float64]:
    order = np.arange(count)[:, None]
    table = np.cos(np.pi * order * (np.arange(count) + 0.5) / count) * np.where(order, 2, 1)
    return table / count


def build_mesh(count: int, edges: Array, extent: Array, spacing: Array) -> Mesh:
    """Place `count` nodes and diagonalise the Laplacian between insulated walls."""
    x = _place(jnp.arange(1, 2 * count) / (2 * count), edges, extent, spacing)
    density = _unit(x, edges, extent, spacing)[1]
    root_mass = 1 / jnp.sqrt(count * density[::2])
    order = np.pi * np.arange(count)
    slope = (order * np.sin(np.outer(np.arange(1, count) / count, order))) @ _to_cosines(count)
    gradient = jnp.sqrt(density[1::2] / count)[:, None] * slope / root_mass[None, :]
    # The SVD of the gradient keeps the low modes accurate where its square would lose them.
    _, k, vt = jnp.linalg.svd(jnp.pad(gradient, ((0, 1), (0, 0))), full_matrices=False)
    return Mesh(x[::2], k**2, vt * root_mass[None, :], vt.T / root_mass[:, None])


def modes_at(mesh: Mesh, points: Array, edges: Array, extent: Array, spacing: Array) -> Array:
    """Return the value of each mode at some points: (*points, mode)."""
    count = len(mesh.nodes)
    xi = _unit(points.ravel(), edges, extent, spacing)[0]
    cosines = jnp.cos(jnp.pi * xi[:, None] * jnp.arange(count)[None, :])
    return (cosines @ _to_cosines(count) @ mesh.shapes).reshape(*points.shape, count)
