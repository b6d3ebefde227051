"""Hold the product's stated errors against its misses."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomlkit

import explorer
from tests.validation.survey import truth as oracle
from tests.validation.survey.cases import draw

MATRICES = "r_th", "z_th", "z_real", "z_imag"
REMAINING = 1 / 3  # of the oracle's last change, if each mesh leaves a quarter of the error
FAMILIES = 5  # the first so many cases of a kind are also read from a macromodel or a sweep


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


class Claim(NamedTuple):
    """An error figure, and the results that it covers, under the names of the oracle's."""

    figure: str
    stated: float
    values: dict
    times: np.ndarray | None = None  # of a pulse's curve


def _waveform(case, study):
    times, gate = case.rows
    found = explorer.simulate_power(study, times, np.outer(gate, case.oracle_study().power))
    curve = found.rise[np.searchsorted(found.times, times * (1 - 1e-12))]
    yield Claim("rise_error", found.rise_error, {"curve": curve})


def _map(case, study):
    x, y, depth = oracle.map_grid(case.oracle_study())
    found = explorer.temperature_field(study, x=x, y=y, depth=depth, time=case.duration)
    yield Claim("rise_error", found.rise_error, {"map": found.rise[0]})


def _pulse(case, study):
    found = explorer.solve_study(study, step=False)
    rises = {"peak": found.pulse_peak_rise, "curve": found.pulse_curve}
    yield Claim("rise_error", found.peak_error, rises, found.pulse_times)


def _among_others(case, count):
    """Return a study with a sweep that holds the case's design, and that design's index."""
    doc = tomlkit.parse(case.text)
    top = doc["layers"][0]
    path, text = "layers.layer1.thickness", top["thickness"]
    if case.device == "blocks":  # these would not move with a layer's face
        material = doc["materials"][top["material"]]
        key = "k" if "k" in material else "k_vertical"
        path, text = f"materials.{top['material']}.{key}", material[key]
    (number, unit), index = text.split(), count // 4
    factors = 2 ** ((np.arange(count) - index) / count)
    doc["sweep"] = {path: [f"{float(number) * factor:.12g} {unit}" for factor in factors]}
    return explorer.parse_study(tomlkit.dumps(doc)), index


def _steady(case, study):
    found, rises = explorer.solve_study(study, dynamic=False), ("rise", "port_peak_rise")
    yield Claim("rise_error", found.rise_error, {key: getattr(found, key) for key in rises})
    if not case.hot:
        yield Claim("error", found.error, {"r_th": found.r_th})
    if case.number < FAMILIES and (case.hot or case.device == "blocks"):
        family, index = _among_others(case, 21 if case.device == "blocks" else 101)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "sweep.h5"
            sweep = explorer.run_sweep(family, path, store="r_th", warn=lambda _: None)
            values = {key: sweep.read(key, index) for key in ("rise", "peak_rise")}
            yield Claim("sweep", sweep.read("rise_error", index), values)


def _of_network(figure, network, study):
    z = network.impedance(study.frequencies)
    matrices = network.r_th, network.step(study.times), z.real, z.imag
    return Claim(figure, network.error, dict(zip(MATRICES, matrices, strict=True)))


def _step(case, study):
    found = explorer.solve_study(study)
    yield Claim("rise_error", found.rise_error, {"curve": found.rise_step})
    if case.hot:
        return
    yield Claim("error", found.error, {key: getattr(found, key) for key in MATRICES})
    yield _of_network("network", explorer.fit_network(study), case.oracle_study())
    if case.number < FAMILIES:
        tolerance = 1e-2 if case.device == "blocks" else 1e-3
        model = explorer.build_macromodel(_among_others(case, 9)[0], tolerance=tolerance)
        yield _of_network("macromodel", model.network(), case.oracle_study())


_CLAIMS = {"steady": _steady, "step": _step, "pulse": _pulse, "waveform": _waveform, "map": _map}


def _largest_change(first, second, keys):
    return max(np.abs(first[key] - second[key]).max() for key in keys)


def _judged(case, claim, coarse, fine):
    coarse, fine = (
        truth | {"peak_rise": truth.get("port_peak_rise", np.zeros(1)).max()}
        for truth in (coarse, fine)
    )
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
    miss = _largest_change(claim.values, expected, keys) / scale
    uncertainty = REMAINING * _largest_change(coarse, fine, keys) / scale
    return Verdict(case.name, claim.figure, float(claim.stated), float(miss), float(uncertainty))


def verdicts(name, folder=None):
    """Refine the oracle until it decides on each stated error."""
    case = draw(name)
    claims = list(_CLAIMS[case.drive](case, explorer.parse_study(case.text)))
    coarsest, *finer = oracle.levels(case)
    fine = oracle.truth(case, coarsest, folder)
    for level in finer:
        coarse, fine = fine, oracle.truth(case, level, folder)
        judged = [_judged(case, claim, coarse, fine) for claim in claims]
        if all(verdict.decided for verdict in judged):
            break
    return judged
