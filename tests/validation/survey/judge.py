"""Hold the product's stated errors against its misses."""

from typing import NamedTuple

import numpy as np

import explorer
from tests.validation.survey import truth as oracle
from tests.validation.survey.cases import draw

MATRICES = "r_th", "z_th", "z_real", "z_imag"


class Verdict(NamedTuple):
    """One error figure of one case. All three numbers are shares of what the figure refers to."""

    case: str
    figure: str
    stated: float
    miss: float
    uncertainty: float  # the oracle's change between its last two meshes

    @property
    def decided(self):
        """Whether the oracle is the more exact of the two."""
        return self.uncertainty <= self.stated

    @property
    def ratio(self):
        """The miss over the stated error. Only what is certain of an undecided miss counts."""
        return (self.miss if self.decided else max(self.miss - self.uncertainty, 0)) / self.stated


def _product(case):
    """Return the stated errors by name, and a function from a truth to the misses by name."""
    study, boxes = explorer.parse_study(case.text), case.oracle_study()
    if case.drive == "waveform":
        times, gate = case.rows
        result = explorer.simulate_power(study, times, np.outer(gate, boxes.power))
        rises = {"curve": result.rise[np.searchsorted(result.times, times * (1 - 1e-12))]}
    elif case.drive == "map":
        x, y, depth = oracle.map_grid(boxes)
        result = explorer.temperature_field(study, x=x, y=y, depth=depth, time=case.duration)
        rises = {"map": result.rise[0]}
    elif case.drive == "pulse":
        result = explorer.solve_study(study, step=False)
        rises = {"peak": result.pulse_peak_rise, "curve": result.pulse_curve}
    else:
        result = explorer.solve_study(study, dynamic=case.drive == "step")
        rises = {"curve": result.rise_step}
        if case.drive == "steady":
            rises = {"rise": result.rise, "port_peak_rise": result.port_peak_rise}
    return result, rises


def _largest_change(first, second, keys):
    return max(np.abs(first[key] - second[key]).max() for key in keys)


def verdicts(name, folder=None):
    """Refine the oracle until it is more exact than each stated error, and compare."""
    case = draw(name)
    result, values = _product(case)
    figures = {"rise_error": list(values)}
    if case.drive in ("steady", "step") and not case.hot:
        figures["error"] = list(MATRICES[: 1 if case.drive == "steady" else None])
        values |= {key: getattr(result, key) for key in figures["error"]}
    coarsest, *finer = oracle.levels(case)
    fine = oracle.truth(case, coarsest, folder)
    for level in finer:
        coarse, fine = fine, oracle.truth(case, level, folder)
        expected, judged = dict(fine), []
        if case.drive == "pulse":
            on = result.pulse_times <= case.duration * (1 + 1e-9)
            wanted = result.pulse_times[on], result.pulse_times[~on] - case.duration
            expected["curve"] = oracle.on_instants(fine["curve"], oracle.instants(case), wanted)
        for figure, keys in figures.items():
            matrices = figure == "error"
            scale = max(np.max(fine[key]) for key in fine if (key in MATRICES) == matrices)
            changes = (
                _largest_change(*pair, keys) for pair in ((values, expected), (coarse, fine))
            )
            stated = float(getattr(result, figure))
            judged.append(Verdict(name, figure, stated, *(float(c / scale) for c in changes)))
        if all(verdict.decided for verdict in judged):
            break
    return judged
