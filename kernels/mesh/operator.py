"""The heat equation (K + s C) u = f on a tensor mesh, applied and solved without a matrix.

In the cells' own modes, conduction and heat capacity are diagonal. With B = Bx (x) By (x) Bz, which
takes the unknowns to those modes,

    K + s C = B^T D B,   D = gx sx + gy sy + gz sz + s c,   W/K

where g is a cell's conductance along an axis, c its capacity, and sx, sy and sz are the stiffness
of the elements. It is a Galerkin model: it conserves heat, and its impedances are symmetric and
passive. The unknowns are the amplitudes of the modes of a *reference* body, which is layered and so
separates. Its inverse is then one multiplication, and preconditions conjugate gradients, together
with the inverses of some *inclusions* (additive Schwarz). Empty space has D = 0, and the field
there means nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kernels.numerics import backend, loops
from kernels.numerics.backend import Array, Scalar, kernel, namespace

MOST_STEPS = 2000  # tens are usual; this many mean that the contrasts defeat the preconditioner
_WINDOW = 2  # steps whose gain of energy stands for the error (Hestenes and Stiefel's estimate)
_SOFTEST = 1e-5  # taken as the least eigenvalue against the reference, for stopping within a window

Fields = Float[Array, "n x y z"]
OnModes = Float[Array, "n x_mode y_mode z_mode"]
Diagonal = Float[Array, "x_mode y_mode z_mode"]
Matrices = tuple[Float[Array, "_ _"], ...]  # one along each axis
PerField = Float[Array, " n"]


class Operator(NamedTuple):
    """K + s C, and its reference body."""

    basis: Matrices  # (mode, unknown)
    diagonal: Diagonal  # D
    scale: Float[Array, "x y z"]  # the inverse root of the reference's eigenvalues
    inclusions: tuple[tuple[Matrices, Float[Array, "_ _ _"]], ...]  # modes, inverse eigenvalues


class _Search(NamedTuple):
    steps: Int[Array, " n"]
    x: Fields
    residual: Fields
    direction: Fields
    norm: PerField  # of the residual, squared
    energy: PerField
    gains: Float[Array, "n window"]


def expand(matrices: Matrices, fields: Fields) -> OnModes:
    """Apply a matrix along each axis."""
    (x, y, z), (count, nx, _, nz) = matrices, fields.shape
    fields = backend.matmul(x, fields.reshape(count, nx, -1))
    fields = backend.matmul(y, fields.reshape(count * len(x), -1, nz))
    return backend.matmul(fields.reshape(-1, nz), z.T).reshape(count, len(x), len(y), len(z))


def collect(matrices: Matrices, fields: OnModes) -> Fields:
    """Apply the transpose of `expand`, in the order that keeps the costly axis's arrays small."""
    (x, y, z), (count, nx, ny, nz) = matrices, fields.shape
    fields = backend.matmul(fields.reshape(-1, nz), z)
    fields = backend.matmul(y.T, fields.reshape(count * nx, ny, -1))
    fields = backend.matmul(x.T, fields.reshape(count, nx, -1))
    return fields.reshape(count, x.shape[1], y.shape[1], z.shape[1])


def on_modes(
    cells: Float[Array, "4 x_cell y_cell z_cell"],
    cell: tuple[Int[Array, " _mode"], ...],
    stiffness: tuple[Float[Array, " _mode"], ...],
) -> tuple[Diagonal, Diagonal]:
    """Return the diagonals of K and C, from each cell's gx, gy, gz and c."""
    xp, (sx, sy, sz) = namespace(cells), stiffness
    gx, gy, gz, c = xp.take(xp.take(cells, cell[2], 3), cell[1], 2)
    across = gy * sy[None, :, None] + gz * sz[None, None, :]
    return gx[cell[0]] * sx[:, None, None] + across[cell[0]], c[cell[0]]


def apply(basis: Matrices, diagonal: Diagonal, fields: Fields) -> Fields:
    """Return B^T D B u."""
    return collect(basis, diagonal[None] * expand(basis, fields))


def _precondition(operator: Operator, residual: Fields) -> Fields:
    """Add the inclusions' inverses to the reference's, which is 1 for scaled unknowns."""
    if not operator.inclusions:
        return residual
    loads, added = residual / operator.scale[None], []
    for modes, inverse in operator.inclusions:
        added.append(expand(modes, inverse[None] * collect(modes, loads)))
    return residual + sum(added[1:], added[0]) / operator.scale[None]


def _dot(first: Fields, second: Fields) -> PerField:
    count = len(first)
    return backend.matmul(first.reshape(count, 1, -1), second.reshape(count, -1, 1))[:, 0, 0]


def _each(values: PerField) -> Float[Array, "n 1 1 1"]:
    return values[:, None, None, None]


@kernel()
def solve(
    operator: Operator, loads: Fields, share: Scalar, floor: Float[Array, " #n"]
) -> tuple[Fields, PerField, Int[Array, " n"]]:
    """Solve by conjugate gradients, in the operator's own precision.

    It stops once the error's energy is within `share` of the field's, or within `floor`. Returns
    the fields, their energies f^T u, and the steps taken. With float32, ask for no share below
    1e-8, and repeat on the residual for more.
    """
    xp, (basis, diagonal, scale, _) = namespace(operator, loads), operator
    scaled = loads * scale[None]
    size = xp.sqrt(_dot(scaled, scaled))
    size = xp.where(size > 0, size, 1.0)
    first = (scaled / _each(size)).astype(diagonal.dtype)

    def going(state: _Search) -> Bool[Array, " n"]:
        goal = xp.maximum(share * state.energy, floor / size**2)
        far = (state.gains.sum(1) > goal) & (state.norm > _SOFTEST * goal)
        return far & (state.steps < MOST_STEPS)

    def step(state: _Search) -> _Search:
        steps, x, residual, direction, norm, energy, gains = state
        image = scale[None] * apply(basis, diagonal, scale[None] * direction)
        length = norm / xp.maximum(_dot(direction, image), 1e-37)
        x, residual = x + _each(length) * direction, residual - _each(length) * image
        steepest = _precondition(operator, residual)
        left, gain = _dot(residual, steepest), length * norm
        direction = steepest + _each(left / xp.maximum(norm, 1e-37)) * direction
        gains = xp.concatenate([gain[:, None], gains[:, :-1]], 1)
        return _Search(steps + 1, x, residual, direction, left, energy + gain, gains)

    steepest = _precondition(operator, first)
    norm, count = _dot(first, steepest), len(first)
    unknown = xp.full((count, _WINDOW), np.inf, first.dtype)
    start = _Search(xp.zeros(count, int), 0 * first, first, steepest, norm, 0 * norm, unknown)
    end = loops.while_loop(going, step, start)
    return end.x * scale[None] * _each(size), end.energy * size**2, end.steps
