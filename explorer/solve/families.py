"""Choose the method for a study, and how finely it works."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from explorer.errors import InputError, SolveError
from explorer.geometry import checks
from explorer.geometry.layout import build_layout
from explorer.geometry.values import Values
from explorer.solve.analysis import times_and_frequencies
from explorer.solve.family import Family
from explorer.solve.layered import planning
from explorer.solve.layered.solver import FlatFamily
from explorer.solve.mesh.solver import StructureFamily, slowest_of
from explorer.study.model import Study
from kernels import pipeline


def families(
    study: Study,
    choices: Mapping[str, Sequence[object]],
    dynamic: bool = True,
    frequencies: bool = True,
    margin: float = 1,
    free_power: bool = False,
    matrices: bool = True,
) -> Iterator[Family]:
    """Yield ever finer plans for the designs within each path's choices, extremes included.

    Take the first whose results meet the tolerance. Raises SolveError when none is left.
    With `free_power`, the plans serve any power in each port. Without `matrices`, a flat stack
    gives only their product with the power.
    """
    values = Values(study, planning.spread(choices), rank=1)
    with np.errstate(all="ignore"):
        sample = build_layout(values)
    found = checks.find_faults(values, sample)
    if all(len(options) == 1 for options in choices.values()) and checks.any_fault(found).all():
        raise InputError(str(checks.first_reason(found, (0,))))
    most, design = sample.counts, sample.design

    def grid_for(slowest: float) -> pipeline.Grid:
        times, hertz = times_and_frequencies(study, slowest)
        return pipeline.Grid(times, hertz if frequencies else hertz[:0])

    if study.has_structure:  # each design refines its own mesh
        if (broken := checks.any_fault(found)).all():
            raise InputError(str(checks.first_reason(found, (0,))))
        walls = planning.stand_in_walls(design)
        slowest = cache(partial(slowest_of, sample, walls, np.flatnonzero(~broken)))
        grid = grid_for(slowest()) if dynamic else None
        yield StructureFamily(study, walls, sample.ports, most, grid, slowest, sample)
        raise SolveError("This structure has no answer within analysis.tolerance. Raise it.")
    grid = grid_for(planning.slowest_time(design.stack))
    shortest = float(grid.times.min())
    if design.pulse is not None:
        shortest = min(shortest, float((design.pulse.period * design.pulse.duty).min()))
    if free_power:
        distinct = values.constant(np.arange(len(sample.ports)))
        sample = sample._replace(design=design._replace(power=distinct))
    for resolution in planning.resolutions(study.tolerance / margin):
        setup = planning.make_setup(sample, resolution, shortest)
        setup = setup._replace(plan=replace(setup.plan, matrices=matrices))
        family = FlatFamily(
            study, setup.walls, sample.ports, most, grid if dynamic else None, setup
        )
        family.memory()
        yield family
    raise SolveError(
        f"analysis.tolerance = {study.tolerance:g} cannot be met for this design. Raise it."
    )
