"""Build a parameterised macromodel over the ranges of a study's [sweep]."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError, SolveError
from explorer.macromodel import bends, validation
from explorer.macromodel.model import Macromodel, Validation, to_coordinate
from explorer.macromodel.moments import match_moments
from explorer.macromodel.network import Network, matrix_power
from explorer.macromodel.responses import Responses
from explorer.macromodel.sampler import Sampler
from explorer.macromodel.scaling import neighbour_scalings
from explorer.macromodel.target import Band, Target, bandwidth_of, check_method
from explorer.macromodel.vector_fit import fit_target
from explorer.solve.api import between
from explorer.study.fields import Number
from explorer.study.model import Study
from explorer.threads import one_thread
from explorer.units import NUMBER
from kernels.dynamics.blend import STEADY_ORDER, Roots

MOST_ROOTS = 5000  # each costs a solve and a fit, so this bounds the time of a build
MOST_BYTES = 2**31  # for a model's arrays and the step responses that its scalings are fitted to
TOLERANCE = Number(NUMBER, 1e-4, 0.5)  # the roots must be 20 times as exact, see below
_ROOT_SHARE = 1 / 20  # of the tolerance, for the roots' own error
_BATCH_BYTES = 2**26  # of sampled impedances that are held at once

Grid = int | Sequence[int] | Literal["sweep"] | None
Knots = Mapping[str, Float[np.ndarray, " _knot"]]


def _pinned(study: Study) -> Study:
    """Check the axes, and turn those with a single value into plain values."""
    single = {a.name: a.label(0, 15) for a in study.axes if len(set(a.values)) == 1}
    study = study.with_values(single) if single else study
    if not study.axes:
        raise InputError("A macromodel needs ranges. Add a [sweep] axis with two or more values.")
    for axis in study.axes:
        field, key = axis.parameter.field, axis.parameter.key
        if not isinstance(field, Number) or field.whole:
            problem = "is not continuous"
        elif key.startswith(("power.", "probes.")) or key.endswith(".power"):
            problem = "does not change the impedance"
        else:
            continue
        raise InputError(
            f"{axis.name} {problem}, so a macromodel cannot span it. "
            f"Fix it with --set '{axis.name}={axis.label(0)}'."
        )
    return study


def _first_knots(study: Study, grid: Grid) -> Knots:
    listed = {axis.name: np.unique(axis.values) for axis in study.axes}
    if grid is None:
        return {path: own[[0, -1]] for path, own in listed.items()}
    if isinstance(grid, str):
        return listed
    counts = [grid] * len(listed) if isinstance(grid, int) else list(grid)
    if len(counts) != len(listed) or not all(2 <= count <= MOST_ROOTS for count in counts):
        raise InputError(
            f"The grid {counts} must give from 2 to {MOST_ROOTS} roots for each of: "
            f"{', '.join(listed)}."
        )
    pairs = zip(listed.items(), counts, strict=True)
    return {path: np.linspace(own[0], own[-1], count) for (path, own), count in pairs}


def _too_large(knots: Knots, sampler: Sampler) -> bool:
    roots = math.prod(len(own) for own in knots.values())
    steady = math.prod(STEADY_ORDER * (len(own) - 1) + 1 for own in knots.values())
    edges = len(knots) * (STEADY_ORDER - 1) * len(bends.bands_of(sampler.band))
    numbers = (steady + roots * (3 * len(sampler.band.times) + edges)) * len(sampler.ports) ** 2
    return roots > MOST_ROOTS or 8 * (numbers + 2 * roots * 3 ** len(knots)) > MOST_BYTES


class _Builder:
    """Makes the arrays of a model, keeping the roots that a finer grid shares."""

    def __init__(self, responses: Responses, tolerance: float, method: str) -> None:
        self._responses, self._tolerance, self._method = responses, tolerance, method
        self._sampler = sampler = responses.sampler
        self._networks: dict[tuple[float, ...], Network] = {}
        self._points = 1
        self._batch = max(1, _BATCH_BYTES // (1024 * len(sampler.ports) ** 2))

    def _root(self, target: Target) -> Network:
        if self._method == "vector-fit":
            return fit_target(target, self._tolerance)
        network, self._points = match_moments(target, self._tolerance, self._points)
        return network

    def _batches(
        self, knots: Knots, points: Float[np.ndarray, "point axis"]
    ) -> list[dict[str, Float[np.ndarray, " batch"]]]:
        starts = range(0, len(points), self._batch)
        return [dict(zip(knots, points[n : n + self._batch].T, strict=True)) for n in starts]

    def roots(self, knots: Knots) -> Roots:
        """Fit the roots, their scalings, their bends and the steady grid."""
        places = list(itertools.product(*knots.values()))
        new = np.array([place for place in places if place not in self._networks])
        for batch in self._batches(knots, new):
            fitted = map(self._root, self._sampler.targets(batch))
            self._networks |= zip(zip(*batch.values(), strict=True), fitted, strict=True)
        dense = [validation.subdivide(own, STEADY_ORDER) for own in knots.values()]
        steady = self._responses.r_th(np.array(list(itertools.product(*dense))))
        steady = steady.reshape(*map(len, dense), *steady.shape[1:])
        networks = [self._networks[place] for place in places]
        roots = assemble_roots(knots, networks, self._sampler.band, steady)
        return bends.with_bends(roots, knots, self._responses)


def assemble_roots(
    knots: Knots,
    networks: Sequence[Network],
    band: Band,
    steady: Float[np.ndarray, "*dense port port"],
) -> Roots:
    """Arrange networks on their grid. `steady` is R_TH on the denser grid."""
    shape, ports = tuple(len(own) for own in knots.values()), len(networks[0].ports)
    modes = max(len(network.tau) for network in networks)
    tau = np.ones((len(networks), modes))
    vectors = np.zeros((len(networks), modes, ports))
    for n, network in enumerate(networks):
        tau[n, : len(network.tau)] = network.tau
        vectors[n, : len(network.tau)] = np.sqrt(network.weight)[:, None] * network.vectors
    times = band.times[::2]
    steps = np.reshape([network.step(times) for network in networks], (*shape, -1, ports, ports))
    return Roots(
        knots=tuple(to_coordinate(own, own) for own in knots.values()),
        tau=tau.reshape(*shape, modes),
        vectors=vectors.reshape(*shape, modes, ports),
        scaling=neighbour_scalings(times, steps),
        steady=matrix_power(steady, 0.5),
    )


@one_thread()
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
            for all axes or for each, or "sweep" for the axes' own values, fixes them instead.
        method: "moments" or "vector-fit", for the roots. The two-phonon model takes the second.
        bandwidth: the highest frequency in Hz, and the inverse of the shortest time.
        progress: called after each grid with its number of roots and its normalised error.
    """
    TOLERANCE.check(tolerance, "tolerance")
    check_method(method)
    study = _pinned(study)
    if study.has_two_phonons:  # moments hold only for a network of resistors and capacitors
        method = "vector-fit"
    knots: Knots | None = _first_knots(study, grid)
    choices = {a.parameter.path: between(*np.unique(a.values)[[0, -1]]) for a in study.axes}
    sampler = Sampler(study, choices, bandwidth_of(study, bandwidth))
    ranges = {path: (own[0], own[-1]) for path, own in _first_knots(study, None).items()}
    responses = Responses(sampler, ranges, tolerance)
    builder = _Builder(responses, tolerance * _ROOT_SHARE, method)
    model, left = None, tolerance - responses.error
    while knots is not None:
        if _too_large(knots, sampler):
            reached = f" The last grid's error was {model.validation_error:.2g}." if model else ""
            raise SolveError(
                f"A grid of {' x '.join(str(len(own)) for own in knots.values())} roots is past "
                f"the limit of {MOST_ROOTS} roots and {MOST_BYTES >> 30} GiB.{reached} "
                "Narrow the ranges, fix an axis with --set, or raise the tolerance."
            )
        roots = builder.roots(knots)
        index, points = validation.check_points(knots, responses.kinks)
        checked = validation.validate(responses, knots, roots, points)
        absolute = checked.absolute / validation.MARGIN + sampler.error
        measures = checked.normalised, checked.relative, absolute
        stated = Validation(points, *(measure + responses.error for measure in measures))
        model = Macromodel(study, sampler.ports, knots, sampler.band, roots, stated)
        if progress:
            progress(model.size, model.validation_error)
        # Roots make up for a small error of the solver's. A large one needs a finer solver.
        allowed = left - sampler.error if sampler.error < left / 2 else left
        finer = validation.refine(knots, responses.kinks, index, checked, allowed)
        knots = finer if grid is None else None
    assert model is not None
    return model
