"""The times and frequencies at which a study is solved."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from explorer.geometry.layout import Layout
from explorer.geometry.walls import slowest_time
from explorer.solve.protocol import Request
from explorer.study.model import Study
from kernels.design import Design
from kernels.dynamics.response import Grid

_POINTS = 64  # of a default grid: about nine to a decade
LATE = 1e6  # s: a step's only time where none is wanted, since an early one refines a mesh
_BANDWIDTH = 1e10  # Hz; past this, heat has not left a source of the size of a gate
_AIM = 0.4, 5e-3  # a loose tolerance is still bettered: to this share of it, or to this error
_SETTLED = 5  # slowest time constants, after which a step is within 1% of its end


def times_and_frequencies(study: Study, slowest: float, bandwidth: float = 1e9) -> Grid:
    """Return the study's own, or defaults that are stretched until the slowest design settles."""
    decades = max(0, math.ceil(math.log10(_SETTLED * slowest / 1e-2)))
    fastest = min(bandwidth, 1e9)
    times = np.geomspace(1 / fastest, 1e-2 * 10**decades, _POINTS)
    frequencies = np.geomspace(10.0**-decades, fastest, _POINTS)
    return Grid(
        np.array(study.values.get("analysis.times", times)),
        np.array(study.values.get("analysis.frequencies", frequencies)),
    )


def aim_for(tolerance: float) -> float:
    """Return the error at which a structure is no longer refined, where a finer solver fits."""
    return min(tolerance, max(_AIM[0] * tolerance, _AIM[1]))


def requested(grid: Grid, request: Request) -> Grid | None:
    """Keep the part of a grid that was asked for."""
    if not request.dynamic:
        return None
    keep = request.curves, request.curves and request.frequencies
    return Grid(*(own if kept else own[:0] for own, kept in zip(grid, keep, strict=True)))


def defaults_for(study: Study, layout: Layout, bound: float, bandwidth: float = 1e9) -> Grid:
    """Return the grid of one design. Only a structure needs its family's `bound` on the slowest."""
    slowest = bound if study.has_structure else slowest_time(layout.design.stack)
    return times_and_frequencies(study, slowest, bandwidth)


def exposure_asked(study: Study, request: Request) -> float:
    """Return the request's exposure, or that of the study's step if it ends sooner, s."""
    return min(request.exposure, max(study.values.get("analysis.times", ()), default=np.inf))


def exposure_of(design: Design, asked: float) -> Float[np.ndarray, "*#batch"]:
    """Return the exposure that was `asked` for, or each design's pulse if that is briefer, s."""
    pulse = design.pulse
    return np.minimum(asked, np.asarray(np.inf if pulse is None else pulse.period * pulse.duty))


def fastest_rate(study: Study) -> float:
    """Return the default bandwidth, widened to the study's times and frequencies, in rad/s."""
    values = study.values
    rates = [1 / time for time in values.get("analysis.times", ())]
    return 2 * math.pi * max([_BANDWIDTH, *rates, *values.get("analysis.frequencies", ())])
