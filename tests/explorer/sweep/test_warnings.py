"""A sweep judges each material by its own temperature, as a single solve does."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest

import explorer
from tests.cases import FORMATS, slab

SOLDER = explorer.load_study(Path(__file__).parent / "solder.toml")
PULSE = {"power.pulse": {"period": "1 ms", "duty": 0.5}}
BLOCK = {
    "blocks.pad": {
        "material": "au",
        "center": ["200 um", "0 um"],
        "size": ["100 um", "100 um"],
        "depth": "-2 um",
        "height": "2 um",
    },
    "fingers.count": 1,
    "analysis.times": ["1 ms"],
}


def pitches(count):
    return {"sweep.fingers.pitch": {"from": "30 um", "to": "40 um", "points": count}}


def reached(notes, material):
    return [float(re.search(r"reach (\d+) K", note)[1]) for note in notes if material in note]


@pytest.mark.parametrize(
    ("changes", "interpolated"),
    [
        ({}, False),
        (pitches(100), True),
        (PULSE, False),
        pytest.param(PULSE | pitches(32), True, marks=pytest.mark.slow),
    ],
)
def test_solder_is_warned_of_only_once_it_is_hot_itself(changes, interpolated, tmp_path):
    study = SOLDER.with_values(changes)
    cool = explorer.run_sweep(study, tmp_path / "cool.h5")
    assert np.nanmax(cool.read(cool.peak)) + study.value("ambient") > 553
    assert not cool.cautions()
    study = study.with_values({"ambient": "545 K", "power.per_width": "7 W/mm"})
    hot = explorer.run_sweep(study, tmp_path / "hot.h5")
    assert hot.interpolates == interpolated
    assert not interpolated or hot.read("interpolated").mean() > 0.5
    alone = explorer.solve_study(hot.design((0,)), step=False)
    assert len(expected := reached(alone.notes, "ausn")) == 1
    assert reached(hot.cautions(), "ausn") == pytest.approx(expected, abs=1)
    assert explorer.run_sweep(study, hot.path, resume=True).cautions() == hot.cautions()


@pytest.mark.slow
def test_an_interpolated_structure_keeps_each_regions_temperature(tmp_path):
    powers = {"sweep": {"power.per_width": {"from": "4 W/mm", "to": "8 W/mm", "points": 30}}}
    sweep = explorer.run_sweep(SOLDER.with_values(BLOCK | powers), tmp_path / "a.h5")
    n = int(sweep.read("interpolated").nonzero()[0][-1])
    designs = {"power.per_width": sweep.read("power.per_width")[[n]]}
    direct = explorer.run_sweep(sweep.study, tmp_path / "b.h5", designs=designs)
    expected = direct.read("region_temperature", 0)
    assert np.ptp(expected) > 50
    np.testing.assert_allclose(sweep.read("region_temperature", n), expected, atol=0.5)


def test_a_swept_material_answers_only_for_its_own_designs(tmp_path):
    designs = {"layers.attach.material": ["AuSn", "cu"], "ambient": [300.0, 560.0]}
    assert not explorer.run_sweep(SOLDER, tmp_path / "a.h5", designs=designs).cautions()
    designs["ambient"].reverse()
    sweep = explorer.run_sweep(SOLDER, tmp_path / "a.h5", designs=designs)
    assert reached(sweep.cautions(), "ausn") == [round(sweep.read("region_temperature")[0, 2])]


def test_a_heated_layer_of_constant_k_is_judged_by_its_ports(tmp_path):
    narrow = 'k_range = ["250 K", "400 K"]'
    study = slab([(50, 50, narrow, ""), (10, 100, narrow, "")], '[sweep]\nambient = ["300 K"]')
    notes = explorer.run_sweep(study, tmp_path / "a.h5").cautions()
    assert notes == list(explorer.solve_study(study).notes)
    assert (reached(notes, "m0"), reached(notes, "m1")) == ([410], [])


def test_a_file_without_those_temperatures_says_that_it_cannot_tell(tmp_path):
    explorer.run_sweep(SOLDER, path := tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        del file["region_temperature"]
    (note,) = explorer.open_sweep(path).cautions()
    assert "range of ausn. Sweep again" in note


def test_a_stored_file_with_those_temperatures_still_opens():
    old = explorer.open_sweep(FORMATS / "sweep-1-regions.h5")
    hottest = old.read("region_temperature")
    assert old.read("region")[hottest[0].argmin()] == "layers.attach"
    np.testing.assert_allclose(hottest.max(1), old.read("peak_rise") + 358.15, atol=0.01)
    assert not old.cautions()
