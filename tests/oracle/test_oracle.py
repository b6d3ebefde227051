"""The independent solvers against closed forms, against each other, and against their files."""

import ast
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.oracle import drives, references, slab, stepping
from tests.oracle.body import Body
from tests.oracle.layered import Layered
from tests.oracle.mesh import Level, meshes
from tests.oracle.references import LAYERED, NONLINEAR, STEP, STRUCTURE
from tests.oracle.study import Study

REFERENCE = Path(__file__).parent.parent / "reference"
K, C, L = 50.0, 2e6, 100e-6


def plate(die, size, thickness="100 um", extra="", law='specific_heat = "1000 J/kgK"', height=0):
    return Study(f"""
        {extra}
        die.size = ["{die}", "{die}"]
        materials.m = {{k = "50 W/mK", density = "2000 kg/m3", {law}}}
        layers = [{{material = "m", thickness = "{thickness}"}}]
        analysis = {{times = ["10 ns", "1 us", "100 us"], frequencies = ["1 kHz", "1 MHz"]}}
        [[sources]]
        center = ["0 um", "0 um"]
        size = ["{size}", "{size}"]
        height = "{height} um"
        power = "1 W"
    """)


def case(name):
    return Study((REFERENCE / f"{name}.toml").read_text("utf-8"))


def miss(value, exact):
    return np.max(abs(np.squeeze(value) - np.squeeze(exact))) / np.max(np.abs(exact))


def test_it_imports_nothing_of_the_product():
    for path in Path(__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in [getattr(node, "module", None) or alias.name for alias in node.names]:
                    inside = name.split(".")[0] in ("dashboards", "explorer", "kernels", "tests")
                    assert not inside or name.startswith("tests.oracle"), path.name


def test_a_slab_has_its_closed_forms():
    study = plate("100 um", "100 um")
    root, n = np.sqrt(2j * np.pi * study.frequencies * C / K), (np.arange(10**5) + 0.5) * np.pi
    step = 1 - (2 / n**2 * np.exp(-np.outer(study.times, n**2) * K / C / L**2)).sum(axis=1)
    result = references.linear(study, LAYERED[1])
    assert miss(result["r_th"], 1 / (K * L)) < 1e-8
    assert miss(result["z_th"], step / (K * L)) < 1e-8
    z = result["z_real"] + 1j * result["z_imag"]
    assert miss(z, np.tanh(root * L) / (K * root * L**2)) < 1e-8


def test_an_anisotropic_slab_is_cooled_through_both_faces():
    study = plate("100 um", "100 um", extra='top.h = "1e5 W/m2K"\nbottom.h = "2e5 W/m2K"')
    study.layers[0].material = replace(study.layers[0].material, k_lateral=7 * K)
    r_th = Layered(study, LAYERED[0]).matrices(drives.steady())
    assert miss(r_th, 1 / (1e5 + 1 / (L / K + 1 / 2e5)) / L**2) < 1e-8


def test_a_square_on_a_half_space_has_its_closed_forms():
    """On a plate of thickness t, the sink's images subtract ln 2/(2 pi k t)."""
    result = references.linear(plate("300 mm", "10 um", "10 mm"), LAYERED[1])
    side, sink, asinh = 10e-6, np.log(2) / (2 * np.pi * K * 10e-3), np.arcsinh(1)
    mean = 2 / np.pi * (asinh - (np.sqrt(2) - 1) / 3) / (K * side)
    assert miss(result["r_th"] + sink, mean) < 1e-7
    assert miss(result["peak_rise"] + sink, 2 / np.pi * asinh / (K * side)) < 1e-7


def test_a_brief_pulse_on_a_wide_source_peaks_as_a_heated_skin():
    study = plate("6 mm", "5 mm")
    study.shortest = 1e-9
    field = Layered(study, LAYERED[1]).field(drives.pulses(1e-9, 1.0, [1e-9], []))
    skin = 2 / 5e-3**2 * np.sqrt(1e-9 / (np.pi * K * C))
    assert miss(field.peak(study.ports[0].box), skin) < 1e-5


def test_a_long_train_of_pulses_is_the_settled_one():
    tau, gate = np.array([0.01, 0.4, 3.0]), np.tile([1, 1, 0, 0], 100)
    train = drives.waveform((np.arange(100)[:, None] + [0, 0.2, 0.2, 1]).ravel(), gate)(tau)
    assert miss(train[[-3, -1]], drives.pulses(0.2, 1.0, [0.2], [0.8])(tau)) < 1e-12


def test_a_ramp_lags_by_its_time_constant():
    tau, times = np.array([1e-3, 0.05, 1e6]), np.array([0, 0.4, 1])
    exact = times[:, None] + tau * np.expm1(-times[:, None] / tau)
    assert drives.waveform(times, times)(tau) == pytest.approx(exact, rel=1e-6, abs=1e-9)


def test_k_of_t_matches_the_kirchhoff_transform():
    study = case("nonlinear-cube")
    power = 1 + study.layers[0].material.exponent
    linear = references.linear(study, LAYERED[0])["peak_rise"]
    exact = 300 * ((1 + power * linear / 300) ** (1 / power) - 1)
    assert miss(references.steady(study, NONLINEAR[1])["peak_rise"], exact) < 1e-5


def test_stepping_with_k_and_c_of_t_matches_finite_volumes():
    table = '[["250 K", "600 J/kgK"], ["350 K", "1000 J/kgK"], ["900 K", "1300 J/kgK"]]'
    study = plate("1 um", "1 um", law=f"k_exponent = -1.3, specific_heat_table = {table}", height=1)
    study.shortest, study.power[0] = 1e-7, 2e-3
    times = np.append(0, stepping.geometric(1e-9, [1e-6], 6))
    rises, _ = stepping.follow(Body(study, meshes(study, STEP[1])[0]), times, 1 + 0 * times)
    assert rises.max() > 150
    assert miss(rises[-1], slab.rises(study, [0, 1e-6], [2e-3] * 2, 300)[-1]) < 1e-3


def test_stepping_settles_on_the_closed_form_of_pulses():
    study, on, period = plate("30 um", "30 um"), 1e-6, 5e-6
    study.shortest = on
    heating, cooling = (stepping.geometric(1e-8, [end], 4) for end in (on, period - on))
    times, gate = (
        np.r_[0, heating, on, on + cooling],
        np.repeat([1, 0], [len(heating) + 1, len(cooling) + 1]),
    )
    rises, _ = stepping.settle(Body(study, meshes(study, STEP[0])[0]), times, gate)
    exact = Layered(study, LAYERED[0]).matrices(
        drives.pulses(on, period, [0, *heating], [0, *cooling])
    )
    assert miss(rises, exact) < 2e-3


@pytest.mark.slow
def test_an_unbounded_stack_is_cut_off_far_enough():
    study = case("layered-fet5")
    level = Level(5, 3.5, 1 / 25)
    near = Layered(study, level).matrices(drives.steady())
    for layer in study.layers:
        layer.box[:2] *= 3
    assert miss(near, Layered(study, level).matrices(drives.steady())) < 1e-6


@pytest.mark.slow
def test_the_three_dimensional_solvers_agree():
    study = case("layered-cube")
    exact, result = (
        references.linear(study, LAYERED[0]),
        references.linear(study, STRUCTURE[1], True),
    )
    for key, value in exact.items():
        assert np.max(abs(result[key] - value)) < 1e-3 * np.max(
            exact["r_th"] if "z_" in key else value
        )
    assert (
        miss(references.step(study, STEP[0])["rise_step"] / (exact["z_th"] @ study.power), 1) < 2e-3
    )


@pytest.mark.parametrize(("name", "share"), [("layered-cube", 1e-7), ("hot-sic-capacity", 1e-4)])
def test_a_reference_is_written_again(tmp_path, name, share):
    for path in REFERENCE.glob(f"{name}.*"):
        shutil.copy(path, tmp_path)
    references.write(tmp_path / f"{name}.toml")
    old, new = (
        json.loads((at / f"{name}.json").read_text("utf-8")) for at in (REFERENCE, tmp_path)
    )
    assert new.keys() == old.keys()
    for key in old.keys() - {"ports", "probes", "uncertainty", "method"}:
        assert miss(new[key], old[key]) < share, key
