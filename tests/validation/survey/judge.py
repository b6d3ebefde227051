"""Hold the product's stated errors against its misses."""

from typing import NamedTuple

import numpy as np

from tests.validation.survey import truth as oracle
from tests.validation.survey.cases import draw
from tests.validation.survey.claims import MATRICES, claims

FLOOR = 1e-7  # no mesh of the oracle decides on a smaller figure
REMAINING = 1 / 3  # of the oracle's last change, if each mesh leaves a quarter of the error


class Verdict(NamedTuple):
    """One error figure of one case. All three numbers are shares of what the figure refers to."""

    case: str
    figure: str
    stated: float
    miss: float
    uncertainty: float  # of the oracle

    @property
    def decided(self):
        """Whether the oracle is three times as exact as the figure, or shows that it holds."""
        return 3 * self.uncertainty <= self.stated or self.miss + self.uncertainty <= self.stated

    @property
    def ratio(self):
        """The miss over the stated error. Only what is certain of an undecided miss counts."""
        return (self.miss if self.decided else max(self.miss - self.uncertainty, 0)) / self.stated


def _largest_change(first, second, keys):
    return max(np.abs(first[key] - second[key]).max() for key in keys)


def _judged(case, claim, coarse, fine):
    if case.drive == "steady":
        coarse, fine = (own | {"peak_rise": own["port_peak_rise"].max()} for own in (coarse, fine))
    if case.drive == "step":
        coarse, fine = (own | {"last": own["curve"][-1]} for own in (coarse, fine))
    expected, keys = dict(fine), claim.values
    if claim.times is not None:
        on = claim.times <= case.duration * (1 + 1e-9)
        wanted = claim.times[on], claim.times[~on] - case.duration
        expected["curve"] = oracle.on_instants(fine["curve"], oracle.instants(case), wanted)
        if case.hot:  # the oracle's first steps after an edge are too long to be a truth
            since, earliest = np.concatenate(wanted), 10 * oracle.instants(case)[0][1]
            early = (since > 0) & (since < earliest)
            expected["curve"][early] = claim.values["curve"][early]
    scale = max(np.max(fine[key]) for key in fine if (key in MATRICES) == ("r_th" in keys))
    scale = claim.scale or scale
    miss = _largest_change(claim.values, expected, keys) / scale
    uncertainty = REMAINING * _largest_change(coarse, fine, keys) / scale
    return Verdict(case.name, claim.figure, float(claim.stated), float(miss), float(uncertainty))


def verdicts(name, folder=None):
    """Refine the oracle until it decides on each stated error."""
    case = draw(name)
    stated = claims(case)
    coarsest, *finer = oracle.levels(case)
    fine = oracle.truth(case, coarsest, folder)
    for level in finer:
        coarse, fine = fine, oracle.truth(case, level, folder)
        judged = [_judged(case, claim, coarse, fine) for claim in stated]
        if all(verdict.decided or verdict.stated < FLOOR for verdict in judged):
            break
    return judged
