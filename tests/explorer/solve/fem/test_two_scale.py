"""Chips on two scales, against one finer mesh. test_chips.py has the independent solvers."""

import contextlib

import jax
import numpy as np
import pytest
import tomlkit

import explorer
from explorer.solve.fem.tensor import ladder, two_scale
from tests.cases import reference

SLOW = pytest.mark.slow
FINER = {"analysis.tolerance": 3e-3}


def um(*lengths):
    texts = [f"{length:.4g} um" for length in lengths]
    return texts if len(texts) > 1 else texts[0]


def hemts(rng):
    pitch, width = rng.uniform(18, 50), rng.uniform(40, 120)
    finger = {"length": um(rng.uniform(0.3, 0.8)), "per_width": f"{rng.uniform(3, 7):.3g} W/mm"}
    row = {"name": "a", "count": 4, "width": um(width), "pitch_pattern": um(pitch, 1.5 * pitch)}
    other = {
        "name": "b",
        "count": 2,
        "width": um(30),
        "pitch": um(20),
        "center": um(rng.uniform(-90, 90), 130),
    }
    ohmic = {
        "repeat": "gaps",
        "margin": um(-rng.uniform(1, 3), 0),
        "depth": um(-3),
        "height": um(3),
    }
    via = {
        "layer": "substrate",
        "repeat": "gaps",
        "first": 2,
        "every": 2,
        "size": um(0.7 * pitch, 30),
    }
    return {
        "layers": [
            {"material": "gan", "thickness": um(rng.uniform(1, 3)), "interface": "20 m2K/GW"},
            {
                "name": "substrate",
                "material": str(rng.choice(["4h-sic", "si"])),
                "thickness": um(80),
            },
        ],
        "transistors": [row | finger, other | finger | {"rotation": f"{rng.choice([0, 90])} deg"}],
        "blocks": [
            ohmic | {"material": "au"},
            via | {"material": "air", "transistors": ["a"], "height": um(80)},
        ],
        "probes": [{"name": "edge", "center": um(0.75 * pitch + 1, 0), "size": um(1, 4)}],
    }


def hbts(rng):
    length, flipped = rng.uniform(1.5, 3), rng.random() < 0.5
    cells = {"name": "a", "count": 2, "length": um(length), "width": um(rng.uniform(15, 30))}
    cells |= {
        "pitch": um(3 * length),
        "columns": 4,
        "column_pitch": um(pitch := rng.uniform(30, 50)),
    }
    cells |= {"depth": um(-1), "height": um(0.8), "total": f"{rng.uniform(0.2, 0.35):.3g} W"}
    cells["center"] = um(rng.uniform(-30, 30), 0)
    on_fingers = {"repeat": "fingers", "margin": um(0, 0)}
    bus = {"material": "au", "size": um(4 * pitch + 70, 20), "depth": um(-7), "height": um(4)}
    return {
        "layers": [{"material": "gaas", "thickness": um(75)}],
        "transistors": [cells],
        "blocks": [
            {
                "material": "gaas",
                "repeat": "row",
                "margin": um(2, 2),
                "depth": um(-1.2),
                "height": um(1.2),
            },
            on_fingers | {"material": "ingaas", "depth": um(-1.4), "height": um(0.2)},
            on_fingers | {"material": "au", "depth": um(-3), "height": um(1.6)},
            bus | ({"h": "1e6 W/m2K"} if flipped else {}),
        ],
    }


def chip(seed):
    tables = (hemts, hbts)[seed % 2](np.random.default_rng(seed))
    common = {"library": 2, "ambient": "85 degC", "die": {"size": um(500, 500)}}
    return explorer.parse_study(tomlkit.dumps(common | tables))


@contextlib.contextmanager
def scales(count):
    """Choose the method whatever the size, and check that it was taken."""
    built, build = [], two_scale.TwoScaleModel.__init__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ladder, "_LARGE", 0 if count == 2 else np.inf)
        patch.setattr(ladder, "_MIN_SAVING", 0)
        patch.setattr(two_scale.TwoScaleModel, "__init__", lambda *a: built.append(1) or build(*a))
        yield
    assert bool(built) == (count == 2)


def miss(solution, expected, *names):
    pairs = [(getattr(solution, name), getattr(expected, name)) for name in names]
    return max(np.abs(a - b).max(initial=0) for a, b in pairs) / max(
        np.max(b, initial=0) for _, b in pairs
    )


@SLOW
@pytest.mark.parametrize("seed", range(10))
def test_steady_rises_of_chips_without_symmetry_lie_within_their_error(seed):
    study = chip(seed)
    with scales(1):
        expected = explorer.solve_study(study.with_values(FINER), steady=True)
    for options in {"steady": True}, {"dynamic": False}:
        with scales(2):
            solution = explorer.solve_study(study, **options)
        wrong = miss(solution, expected, "rise", "peak_rise", "probe_rise")
        assert wrong <= min(solution.rise_error, 1e-2)


def symmetric_row(changes):
    tables = tomlkit.loads(chip(0).text).unwrap()
    tables["transistors"].pop(), tables.pop("probes")
    return explorer.parse_study(tomlkit.dumps(tables)).with_values(changes)


@SLOW
def test_matrices_and_pulses_lie_within_their_error():
    study = symmetric_row({"power.pulse": {"period": "20 us", "duty": 0.1}})
    with scales(1):
        expected = explorer.solve_study(study, step=False)
    with scales(2), pytest.MonkeyPatch.context() as patch:
        patch.setattr(ladder, "_CORRECTION_UNKNOWNS", 0)  # the roughest transient model
        solution = explorer.solve_study(study, step=False)
    assert miss(solution, expected, "r_th", "z_th", "z_real", "z_imag") <= solution.error
    assert miss(solution, expected, "pulse_rise", "pulse_peak_rise") <= min(
        solution.peak_error, 0.03
    )
    np.testing.assert_allclose(solution.z_th[0].diagonal(), expected.z_th[0].diagonal(), 0.03)
    np.testing.assert_allclose(solution.rise_time, expected.rise_time, 0.1)


@SLOW
def test_a_map_has_the_fine_detail():
    study, grid = (
        symmetric_row({}),
        {"x": np.linspace(-60e-6, 60e-6, 481), "y": [0, 20e-6], "depth": [0, 1e-6]},
    )
    with scales(1):
        expected = explorer.temperature_field(study, **grid)
    with scales(2):
        field = explorer.temperature_field(study, **grid)
    assert miss(field, expected, "rise") <= min(field.rise_error, 0.02)


@SLOW
def test_a_tighter_tolerance_tightens_two_scales():
    study, expected = reference("device-hemt10", {"analysis.tolerance": 2e-3})
    with scales(2):
        solution = explorer.solve_study(study, steady=True)
    assert solution.rise_error < 2.5e-3
    np.testing.assert_allclose(solution.rise, expected["rise"], 2.5e-3)


def test_another_spacing_of_the_cells_solves_no_fine_window_again(monkeypatch):
    fine, solve = [], two_scale._SolvedWindow.__init__

    def counted(window, mesh, *arguments):
        fine.extend([mesh] * (not mesh.level.floor))
        solve(window, mesh, *arguments)

    monkeypatch.setattr(two_scale._SolvedWindow, "__init__", counted)
    monkeypatch.setattr(two_scale, "_solved", {})
    study, counts = (
        symmetric_row({"transistors.a.columns": 2, "transistors.a.column_pitch": "220 um"}),
        [],
    )
    for spacing in 220e-6, 241e-6:
        with scales(2):
            explorer.solve_study(study, {"transistors.a.column_pitch": spacing}, steady=True)
        counts.append(len(fine))
    assert 0 < counts[0] == counts[1] <= 4  # two kinds among eight fingers, on two levels


@SLOW
def test_close_fingers_keep_their_coupling_where_other_faces_cut_between_them():
    row = {"transistors.a.pitch_pattern": um(24, 50), "transistors.a.length": um(0.5)}
    study = symmetric_row(row | {"analysis.tolerance": 0.02})
    gates = {
        f"sources.g{n}": {"center": um(x, 170), "size": um(0.5, 75), "power": "0.2 W"}
        for n, x in enumerate([-42, -22, 22, 42])
    }
    with scales(1):
        expected = explorer.solve_study(study := study.with_values(gates), dynamic=False)
    with scales(2):
        solution = explorer.solve_study(study, dynamic=False)
    assert miss(solution, expected, "r_th") <= min(solution.error, 5e-3)


@SLOW
def test_a_gradient_leaves_the_value_of_two_scales_and_matches_differences_on_one_mesh():
    study = symmetric_row({"transistors.a.columns": 2, "transistors.a.column_pitch": "220 um"})
    paths = "pitch_pattern[0]", "column_pitch", "length", "per_width"
    base = {path: study.value(path) for path in (f"transistors.a.{key}" for key in paths)}

    def peak(values):
        return explorer.solve_study(study, values, dynamic=False).peak_rise

    with scales(2):
        value, gradient = jax.value_and_grad(peak)(base)
        assert value == pytest.approx(peak(base), rel=1e-3)
    with scales(1):
        for path, nominal in base.items():
            up, down = (peak({path: nominal * factor}) for factor in (1.02, 0.98))
            expected = pytest.approx((up - down) / 0.04, rel=0.02, abs=2e-3 * float(value))
            assert gradient[path] * nominal == expected, path
