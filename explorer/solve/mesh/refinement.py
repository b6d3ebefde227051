"""Solve a structure on ever finer meshes, until the estimated error is small enough."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError, SolveError
from explorer.solve.analysis import aim_for
from explorer.solve.mesh import estimate
from explorer.solve.mesh.discretisation import Mesh, Symmetry, build_mesh, symmetry_of
from explorer.solve.mesh.grading import LEVELS, PREVIEW
from explorer.solve.mesh.model import Model
from explorer.solve.mesh.sector import Sector
from explorer.study import limits
from kernels.design import Design

_WORKING_FIELDS = 60  # that a solve holds besides its results: the search, and the history of k(T)
_DECADES = 12  # from the slowest mode to the end of the band, at most


class Precision(NamedTuple):
    """What a model must achieve."""

    tolerance: float  # of the estimated error; 0 takes the coarsest mesh, and estimates nothing
    rate: float  # 1/s, the end of the band
    exposure: float  # s, as in `Request`
    dynamic: bool
    preview: bool = False  # the coarsest mesh, with iterations that stop early


class Solved(NamedTuple):
    """A model, and its estimated error: of the largest R_ii, or of the rise after an exposure."""

    model: Model
    error: float


def too_large(mesh: Mesh, fields: float) -> str:
    """Say why so many fields on a mesh would not fit, or nothing if they would."""
    modes = math.prod(
        len(mesh.axis(n, parity).cell) for n, parity in enumerate((*mesh.parities[0], 0))
    )
    if (room := 8 * modes * (fields + _WORKING_FIELDS)) <= limits.DESIGN_BYTES:
        return ""
    return (
        f"This structure needs a mesh of {modes:,} unknowns and about {room / 2**30:.0f} GiB, and "
        f"the limit is {limits.DESIGN_BYTES >> 30} GiB. Use fewer ports, probes or blocks, or line "
        "up their edges in rows."
    )


def solve(
    design: Design, shares: Float[np.ndarray, "port part"], symmetry: Symmetry, wanted: Precision
) -> Solved:
    """Refine a design whose ports are single rectangles, which `shares` merges.

    The steady state leads, so that a design gets the same mesh with and without its dynamics
    unless only these miss the tolerance.
    """
    tolerance, rate, exposure, dynamic, preview = wanted

    def on_level(n: int) -> Model:
        level = PREVIEW if preview else LEVELS[n]
        return Model(build_mesh(design, symmetry, level, rate, exposure), shares, rate)

    def unfit(model: Model, ports: int) -> str:
        shifts = dynamic * _DECADES / model.mesh.level.spacing
        return too_large(model.mesh, ports * (3 + 0.6 * shifts))

    model, best = on_level(int(tolerance > 0)), None
    if reason := unfit(model, len(shares)):
        raise InputError(reason)
    if preview or not tolerance:
        return Solved(model, model.mesh.level.error)
    aim = aim_for(tolerance)
    for n in range(2, len(LEVELS)):
        finer = on_level(n)
        if reason := unfit(finer, 2):
            if best is None:
                raise InputError(reason)
            break
        error, worst = estimate.steady_error(model, finer)
        last = n + 1 == len(LEVELS) or unfit(finer, len(shares)) or unfit(on_level(n + 1), 2)
        if dynamic and (error <= aim or last):
            error = max(error, estimate.dynamic_error(model, finer, worst))
        if dynamic and (error <= aim or last):
            error = max(error, estimate.exposure_error(model, finer))
        best, model = Solved(model, error), finer
        if error <= aim or last:
            break
    assert best is not None
    if not best.error <= tolerance:
        raise SolveError(
            f"analysis.tolerance = {tolerance:g} cannot be met for this structure: the finest mesh "
            f"that fits reaches {best.error:.1e}. Raise the tolerance."
        )
    return best


def next_finer(model: Model) -> Model:
    """Return the model against which `solve` judged one."""
    mesh = model.mesh
    level = LEVELS[LEVELS.index(mesh.level) + 1]
    finer = build_mesh(mesh.design, mesh.symmetry, level, model.rate, mesh.exposure)
    return Model(finer, model.shares, model.rate)


def slowest_time(design: Design) -> float:
    """Bound the slowest time constant on the coarsest mesh, s."""
    mesh = build_mesh(design, symmetry_of(design), LEVELS[0], 1.0)
    if reason := too_large(mesh, 1):
        raise InputError(reason)
    return Sector(mesh, mesh.parities[0]).slowest_time()
