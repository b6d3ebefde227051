"""Build a parameterised macromodel over the ranges of a study's [sweep] [Magnani, 3.1].

A passive *root* macromodel is fitted at each node of a tensor grid. Between them,
`kernels.dynamics.root_interpolation` sums scaled roots with positive weights [Ferranti 2011], which
keeps the impedance passive. The grid is refined adaptively, until the error between roots is in
tolerance.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from explorer.errors import InputError, SolveError
from explorer.macromodel import validation
from explorer.macromodel.edge_corrections import band_centres, with_edge_corrections
from explorer.macromodel.model import Knots, Macromodel, Validation, to_coordinate
from explorer.macromodel.moment_matching import match_moments
from explorer.macromodel.network import Matrices, Network, matrix_power
from explorer.macromodel.responses import ReferenceResponses
from explorer.macromodel.sampler import ImpedanceSampler
from explorer.macromodel.scaling import neighbour_scalings
from explorer.macromodel.target import Band, TargetImpedance, bandwidth_of, check_method
from explorer.macromodel.vector_fit import fit_target
from explorer.solve.api import range_samples
from explorer.study.fields import Number
from explorer.study.model import Study
from explorer.threads import one_blas_thread
from explorer.units import NUMBER
from kernels.dynamics.root_interpolation import STEADY_ORDER, RootMacromodels

# These limits and shares are chosen.
MOST_ROOTS = 5000  # each costs a solve and a fit, so this bounds the time of a build
_MAX_BYTES = 2**31  # for a model's arrays and the step responses that its scalings are fitted to
_TOLERANCE = Number(NUMBER, 1e-4, 0.5)  # of which the roots get only `_ROOT_SHARE`
_ROOT_SHARE = 1 / 20  # of the tolerance, for the roots' line error
_BATCH_BYTES = 2**26  # of sampled impedances that are held at once

Grid = int | Sequence[int] | Literal["sweep"] | None


def _with_ranges_only(study: Study) -> Study:
    """Check the axes, and turn those with a single value into plain values."""
    single = {a.name: a.label(0, 15) for a in study.axes if len(set(a.values)) == 1}
    study = study.with_values(single) if single else study
    if not study.axes:
        raise InputError("A macromodel needs ranges. Add a [sweep] axis with two or more values.")
    for axis in study.axes:
        field, keys = axis.parameter.field, study.reach(axis.parameter.path)
        fields = field, *(study.parameter(key).field for key in keys)
        if not all(isinstance(each, Number) and not each.whole for each in fields):
            problem = "is not continuous"
        elif all(key.startswith(("power.", "probes.")) or key.endswith(".power") for key in keys):
            problem = "does not change the impedance"
        else:
            continue
        raise InputError(
            f"{axis.name} {problem}, so a macromodel cannot span it. "
            f"Fix it with --set '{axis.name}={axis.label(0)}'."
        )
    return study


def _initial_knots(study: Study, grid: Grid) -> Knots:
    listed = {axis.name: np.unique(axis.values) for axis in study.axes}
    if grid is None:
        return {path: line[[0, -1]] for path, line in listed.items()}
    if isinstance(grid, str):
        return listed
    counts = [grid] * len(listed) if isinstance(grid, int) else list(grid)
    if len(counts) != len(listed) or not all(2 <= count <= MOST_ROOTS for count in counts):
        raise InputError(
            f"The grid {counts} must give from 2 to {MOST_ROOTS} roots for each of: "
            f"{', '.join(listed)}."
        )
    pairs = zip(listed.items(), counts, strict=True)
    return {path: np.linspace(line[0], line[-1], count) for (path, line), count in pairs}


def _too_large(knots: Knots, sampler: ImpedanceSampler) -> bool:
    roots = math.prod(len(line) for line in knots.values())
    steady = math.prod(STEADY_ORDER * (len(line) - 1) + 1 for line in knots.values())
    edges = len(knots) * (STEADY_ORDER - 1) * len(band_centres(sampler.band))
    numbers = (steady + roots * (3 * len(sampler.band.times) + edges)) * len(sampler.ports) ** 2
    return roots > MOST_ROOTS or 8 * (numbers + 2 * roots * 3 ** len(knots)) > _MAX_BYTES


class _RootFitter:
    """Fits the arrays of a model, and keeps the roots that a finer grid shares."""

    def __init__(self, responses: ReferenceResponses, tolerance: float, method: str) -> None:
        self._responses, self._tolerance, self._method = responses, tolerance, method
        self._networks: dict[tuple[float, ...], Network] = {}
        self._point_count = 1  # of moment matching: a root starts from what the last one needed

    def _fit_root(self, target: TargetImpedance) -> Network:
        if self._method == "vector-fit":
            return fit_target(target, self._tolerance)
        root, self._point_count = match_moments(target, self._tolerance, self._point_count)
        return root

    def fit(self, knots: Knots) -> RootMacromodels:
        """Fit the roots, their scalings, the corrections along the edges and the steady grid."""
        responses, sampler = self._responses, self._responses.sampler
        nodes = list(itertools.product(*knots.values()))
        new = [node for node in nodes if node not in self._networks]
        size = max(1, _BATCH_BYTES // (1024 * len(sampler.ports) ** 2))
        for batch in (new[n : n + size] for n in range(0, len(new), size)):
            targets = sampler.targets(responses.by_path(np.array(batch)))
            self._networks |= zip(batch, map(self._fit_root, targets), strict=True)
        dense = [validation.subdivide(line, STEADY_ORDER) for line in knots.values()]
        steady = responses.r_th(np.array(list(itertools.product(*dense))))
        steady = steady.reshape(*map(len, dense), *steady.shape[1:])
        roots = assemble_roots(knots, [self._networks[n] for n in nodes], sampler.band, steady)
        return with_edge_corrections(roots, knots, responses)


def assemble_roots(
    knots: Knots, networks: Sequence[Network], band: Band, r_th: Matrices
) -> RootMacromodels:
    """Arrange networks on their grid. `r_th` lies on the denser, steady grid."""
    shape, ports = tuple(len(line) for line in knots.values()), len(networks[0].ports)
    modes = max(len(network.tau) for network in networks)
    tau = np.ones((len(networks), modes))
    vectors = np.zeros((len(networks), modes, ports))
    for n, network in enumerate(networks):
        tau[n, : len(network.tau)] = network.tau
        vectors[n, : len(network.tau)] = np.sqrt(network.weight)[:, None] * network.vectors
    times = band.times[::2]
    steps = np.reshape([network.step(times) for network in networks], (*shape, -1, ports, ports))
    return RootMacromodels(
        knots=tuple(to_coordinate(line, line) for line in knots.values()),
        tau=tau.reshape(*shape, modes),
        vectors=vectors.reshape(*shape, modes, ports),
        scaling=neighbour_scalings(times, steps),
        steady=matrix_power(r_th, 0.5),
    )


@one_blas_thread()
def build_macromodel(
    study: Study,
    *,
    tolerance: float = 1e-3,
    grid: Grid = None,
    method: str = "moments",
    bandwidth: float | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Macromodel:
    """Build a passive model of Z_TH over the ranges of the study's [sweep].

    It is linear, with k and c at the ambient temperature.

    Args:
        study: the device. Each axis must be continuous.
        tolerance: the normalised error allowed anywhere in the ranges. The relative error may be
            20 times as large.
        grid: None refines the roots until the tolerance holds. A number of evenly spaced roots,
            for all axes or for each, or "sweep" for the axes' line values, fixes them instead.
        method: "moments" or "vector-fit", for the roots. The two-phonon model takes the second.
        bandwidth: the highest frequency in Hz, and the inverse of the shortest time.
        progress: called after each grid with its number of roots and its normalised error.
    """
    _TOLERANCE.check(tolerance, "tolerance")
    check_method(method)
    study = _with_ranges_only(study)
    if study.has_two_phonons:  # moments hold only for a network of resistors and capacitors
        method = "vector-fit"
    knots = _initial_knots(study, grid)
    choices = {a.parameter.path: range_samples(*np.unique(a.values)[[0, -1]]) for a in study.axes}
    sampler = ImpedanceSampler(study, choices, bandwidth_of(study, bandwidth))
    responses = ReferenceResponses(sampler, _initial_knots(study, None), tolerance)
    fitter = _RootFitter(responses, tolerance * _ROOT_SHARE, method)
    model, budget = None, tolerance - responses.error
    while True:
        if _too_large(knots, sampler):
            reached = f" The last grid's error was {model.validation_error:.2g}." if model else ""
            raise SolveError(
                f"A grid of {' x '.join(str(len(line)) for line in knots.values())} roots is past "
                f"the limit of {MOST_ROOTS} roots and {_MAX_BYTES >> 30} GiB.{reached} "
                "Narrow the ranges, fix an axis with --set, or raise the tolerance."
            )
        roots = fitter.fit(knots)
        index, points = validation.check_points(knots, responses.kinks)
        checked = validation.validate(responses, knots, roots, points)
        absolute = checked.absolute / validation.MARGIN + sampler.error
        measures = checked.normalised, checked.relative, absolute
        stated = Validation(points, *(measure + responses.error for measure in measures))
        model = Macromodel(study, sampler.ports, knots, sampler.band, roots, stated)
        if progress:
            progress(model.size, model.validation_error)
        # Roots make up for a small error of the solver's. A large one needs a finer solver.
        allowed = budget - sampler.error if sampler.error < budget / 2 else budget
        finer = validation.refine(knots, responses.kinks, index, checked, allowed)
        if finer is None or grid is not None:
            return model
        knots = finer
