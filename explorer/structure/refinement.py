"""Solve a structure on ever finer meshes, until two agree."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from explorer.errors import InputError, SolveError
from explorer.structure import reduction, slabs
from explorer.structure.cells import Numbers
from explorer.structure.grading import LEVELS, Level
from explorer.structure.mesh import Mesh, build_mesh
from explorer.structure.model import Model
from explorer.study import limits

_MOST_OPERATIONS = 2e13  # of one factorisation
_CHEAP = 1.6e11  # operations for which a finer mesh is taken even if the tolerance is met
_LEFT = 0.5  # the error that remains, as a share of the change from the level before
_FAINT = 0.02  # of the peak: cooler ports and probes are judged against this


def _modes(mesh: Mesh) -> float:
    return float(np.prod([axis.starts[-1] for axis in mesh.axes]))


def _too_large(mesh: Mesh, fields: int) -> str:
    cost = slabs.cost(mesh)
    room = 4 * cost.bytes + 8 * (fields + 40) * _modes(mesh)
    if room <= limits.DESIGN_BYTES and cost.operations <= _MOST_OPERATIONS:
        return ""
    return (
        f"This structure needs a mesh of {' x '.join(map(str, mesh.shape))} nodes and about "
        f"{room / 2**30:.0f} GiB, which is past the limits of its solver. Use fewer ports, probes "
        "or blocks, or line up their edges in rows."
    )


def _is_cheap(mesh: Mesh, ports: int) -> bool:
    return slabs.cost(mesh).operations + 1000 * ports * (ports + 20) * _modes(mesh) < _CHEAP


def _steady(mesh: Mesh, shares: Numbers) -> Model:
    factor = slabs.Factor(mesh, 0.0)
    return Model(mesh, factor, shares, reduction.steady_basis(mesh, factor, shares))


def _dynamic(model: Model, level: Level, rate: float) -> Model:
    basis = reduction.krylov_basis(model.mesh, model.factor, model.shares, level.steps, rate)
    return replace(model, basis=basis)


def _steady_change(coarse: Model, fine: Model) -> float:
    """Compare R_TH, and every mean and peak when all ports of the design's power are on."""
    power = (fine.shares > 0) @ fine.mesh.design.power
    rises = []
    for model in (coarse, fine):
        field = model.linear_field(power if power.any() else power + 1, np.ones(1))
        rises.append(np.append(model.means(field), model.peaks(field)))
    moved = np.abs(rises[1] - rises[0]) / np.maximum(rises[1], _FAINT * rises[1].max())
    return float(max(np.abs(fine.r_th - coarse.r_th).max() / fine.r_th.max(), moved.max()))


def _dynamic_change(coarse: Model, fine: Model, rate: float) -> float:
    s = 1j * np.geomspace(0.3 / fine.modes.tau[-1], rate, 40)
    return float(np.abs(fine.modes.at(s) - coarse.modes.at(s)).max() / fine.r_th.max())


def _meshes(design: Any, ports: int, rate: float, dynamic: bool) -> Iterator[tuple[Level, Mesh]]:
    """Yield the meshes that fit. An error estimate takes two."""
    for n, level in enumerate(LEVELS):
        mesh = build_mesh(design, level, rate)
        if reason := _too_large(mesh, ports * (6 + 5 * level.steps * dynamic)):
            if n < 2:
                raise InputError(reason)
            return
        yield level, mesh


def solve(design: Any, shares: Numbers, tolerance: float, rate: float, dynamic: bool) -> Model:
    """Refine until the estimated error is within a tolerance. `rate` bounds the band, in 1/s.

    The steady state leads, so that a design gets the same mesh with and without its dynamics
    unless only these miss the tolerance.
    """
    pair: list[tuple[Level, Model]] = []
    error, reduced = np.inf, dict[Level, Model]()
    meshes = _meshes(design, len(shares), rate, dynamic)
    following = next(meshes, None)
    while following:
        pair = [*pair[-1:], (following[0], _steady(following[1], shares))]
        following = next(meshes, None)
        if len(pair) < 2:
            continue
        error = _LEFT * _steady_change(pair[0][1], pair[1][1])
        cheap = following and _is_cheap(following[1], len(shares))
        if error > tolerance or (cheap and error > tolerance / 4):
            continue
        model = pair[1][1]
        if dynamic:
            reduced = {
                level: reduced.get(level) or _dynamic(own, level, rate) for level, own in pair
            }
            coarse, model = reduced.values()
            error = max(error, _LEFT * _dynamic_change(coarse, model, rate))
        if error <= tolerance:
            return replace(model, error=error)
    raise SolveError(
        f"analysis.tolerance = {tolerance:g} cannot be met for this structure: the finest mesh "
        f"that fits reaches {error:.1e}. Raise the tolerance."
    )


def slowest_time(design: Any) -> float:
    """Bound the slowest time constant by the rise under heating in proportion to capacity, s."""
    mesh = build_mesh(design, LEVELS[0], 1.0)
    if reason := _too_large(mesh, 1):
        raise InputError(reason)
    uniform = np.zeros(mesh.capacity.shape)
    uniform[np.ix_(*(axis.starts[:-1] for axis in mesh.axes))] = 1
    loads = mesh.to_loads((mesh.capacity * uniform)[None])
    return float(slabs.Factor(mesh, 0.0).solve(loads).max())
