"""Objectives and limits of any kind, against independent searches and single solves."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import explorer
from tests.chips import CHIP

DIE = explorer.parse_study(explorer.examples()["gan-die-size"], {"sweep": None})
NAMES = [f"parameters.{name}" for name in ("drain", "source", "gate")]
BOUNDS = [(10, 60), (30, 90), (60, 150)]
FLANGE = {"layers.flange": {"material": "cu", "thickness": "1 mm", "size": ["4 mm", "4 mm"]}}
FREE = {"optimize.limits.temperature": None}


def plain(study, x):
    """Solve with plain numbers in the place of every expression."""
    drain, source, gate = np.asarray(x) * 1e-6
    values = {"fingers.pitch_pattern": [drain, source], "fingers.width": gate}
    values["die.size"] = [4 * drain + 3 * source + 2e-4, gate + 2.5e-4]
    return explorer.solve_study(study, values, steady=True)


def area(x):
    return (4 * x[0] + 3 * x[1] + 200) * (x[2] + 250) / 1e6


def slsqp(objective, room):
    options = {"eps": 0.02, "ftol": 1e-7}
    rules = [{"type": "ineq", "fun": room}]
    return (
        minimize(
            lambda x: 1e3 * objective(x),
            [30, 50, 120],
            method="SLSQP",
            bounds=BOUNDS,
            constraints=rules,
            options=options,
        ).fun
        / 1e3
    )


@pytest.mark.parametrize(
    "changes", [{}, pytest.param(FLANGE | {"power.total": "3.6 W"}, marks=pytest.mark.slow)]
)
def test_the_smallest_die_is_that_of_slsqp(changes):
    best = explorer.optimize_layout(study := DIE.with_values(changes))
    rival = slsqp(area, lambda x: 90 - plain(study, x).peak_rise)
    assert best.final * 1e6 == pytest.approx(rival, rel=3e-3)
    assert 0 <= explorer.solve_study(best.after, steady=True).margin < 0.05
    assert '"= 4 * drain + 3 * source + 200 um"' in best.after.text
    assert {"die.size", "fingers.pitch_pattern", *NAMES[::2]} <= best.moved().keys()
    assert best.set_by == "f4" and not best.notes
    # Every start is far past the limit, and must still reach the one optimum in a few steps.
    assert best.reason.startswith("converged") and best.evaluations < 40
    np.testing.assert_allclose(best.history_objective[-1], best.final, 2e-3)


@pytest.mark.slow
def test_the_most_power_on_a_die_of_some_size(zth, tmp_path):
    changes = FREE | {"optimize.maximize": "max_power", "optimize.limits.die_area.max": "0.2 mm2"}
    (tmp_path / "a.toml").write_text(DIE.with_values(changes).text)
    best = zth("optimize", "a.toml", "-o", "b.toml", "--history", "h.h5", "--json").json
    assert best["final"] > best["initial"] and best["maximized"]
    assert zth("solve", "b.toml", "--json").json["max_power"] == pytest.approx(best["final"], 1e-5)
    at_most = DIE.with_values({"power.total": f"{best['final']} W"})
    least = slsqp(lambda x: plain(at_most, x).peak_rise / 100, lambda x: 0.2 - area(x))
    assert least == pytest.approx(0.9, rel=1e-3)  # no layout is cooler at that power
    stored = explorer.load_optimum(tmp_path / "h.h5")
    assert stored.maximized and stored.set_by == best["set_by"]
    assert stored.history_objective.min() > 0


def test_a_penalty_of_the_users_own():
    changes = {"parameters.cost": "0.4 K/um", "optimize.minimize": "= peak_rise + cost * gate"}
    changes |= {"optimize.vary.parameters.gate.max": "250 um", "optimize.starts": 1}
    changes["optimize.limits.pitch"] = {"max": "70 um"}
    best = explorer.optimize_layout(
        DIE.with_values(FREE | changes | {"figures.pitch": "= drain + source"})
    )
    rival = minimize(
        lambda x: plain(DIE, [x[0], 70 - x[0], x[1]]).peak_rise + 0.4 * x[1],
        [30, 150],
        method="SLSQP",
        bounds=[(10, 40), (60, 250)],
        options={"eps": 0.02},
    )
    assert best.final == pytest.approx(rival.fun, rel=3e-4) and best.unit == "K"
    assert 100e-6 < best.values["parameters.gate"] < 240e-6


def test_a_lifetime_is_a_limit_and_an_objective():
    quick = FREE | {"optimize.starts": 1}
    best = explorer.optimize_layout(DIE.with_values(quick | {"optimize.limits.mttf.min": "1e7 h"}))
    assert explorer.solve_study(best.after, steady=True).mttf / 3600 == pytest.approx(1e7, rel=1e-3)
    reverse = {"optimize.maximize": "mttf", "optimize.limits.die_area.max": f"{best.final} m2"}
    longest = explorer.optimize_layout(DIE.with_values(quick | reverse))
    assert longest.final / 3600 == pytest.approx(1e7, rel=0.02)


def test_one_transistors_own_peak():
    changes = {
        "optimize.minimize": "transistors.driver.peak_rise",
        "optimize.vary.transistors.driver.center.y": {"min": "-150 um", "max": "0 um"},
        "optimize.limits.sources.r.temperature.max": "200 degC",
        "optimize.starts": 1,
    }
    best = explorer.optimize_layout(CHIP.with_values(changes))
    solution = explorer.solve_study(best.after, steady=True)
    assert best.final == pytest.approx(solution.transistor_peak_rise[1], rel=1e-4)
    assert best.final < best.initial and best.set_by.startswith("driver_")


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"fingers.pitch": {"min": "20 um", "max": "30 um"}}, "makes all its values equal"),
        ({"fingers.pitch": {"min": "20 um", "max": "30 um", "each": True}}, "frees every gap"),
        ({"fingers.width": {"min": "80 um", "max": "120 um"}}, "replaces the expression '= gate'"),
    ],
)
def test_a_change_of_the_layouts_kind_is_never_silent(vary, words):
    goal = {"optimize": {"vary": vary, "starts": 1}}
    best = explorer.optimize_layout(DIE.with_values(goal))
    assert any(words in note for note in best.notes)
    assert next(iter(vary)) in best.moves()["Value"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"optimize.limits.span.max": "= 9 * drain"}, "would not follow the search"),
        ({"optimize.limits.die_area.max": "3 um"}, "not a unit of area"),
        ({"optimize.limits.temperature.sigmas": 3}, r"\[tolerances\]"),
        ({"optimize.maximize": "max_power", "reliability": None}, "max_temperature"),
        ({"fingers.count": "= round(800 um / gate)"}, "which is a count"),
        ({"optimize.minimize": "= peak_rise + gate"}, "adds a temperature and a length"),
    ],
)
def test_a_goal_that_cannot_be_meant_is_refused(changes, words):
    with pytest.raises(explorer.InputError, match=words):
        explorer.optimize_layout(DIE.with_values(changes), progress=pytest.fail)


def test_a_whole_parameter_is_enumerated():
    changes = {"parameters.n": 4, "fingers.count": "= 2 * n", "optimize.starts": 1}
    changes["die.size.x"] = "= n * drain + (n - 1) * source + 200 um"
    changes["optimize.vary.parameters.n"] = {"min": 4, "max": 6}
    best = explorer.optimize_layout(DIE.with_values(changes))
    assert best.values["parameters.n"] > 4 and '"= 2 * n"' in best.after.text
    assert best.moved()["fingers.count"] == (8, 2 * best.values["parameters.n"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "against"), [("minimize=die_area", "max_power"), ("maximize=mttf", "die_area")]
)
def test_any_two_results_are_traded(objective, against):
    sense, name = objective.split("=")
    study = DIE.with_values(FREE | {f"optimize.{sense}": name, "figures.die_area": "die_area"})
    front = explorer.pareto_front(study, against, 4)
    assert len(front.sizes) == 4 and (np.diff([front.sizes, front.objectives]) > 0).all()
    for design, size, value in zip(front.designs, front.sizes, front.objectives, strict=True):
        solution = explorer.solve_study(design, dynamic=False)
        results = vars(solution) | solution.figures
        assert (results[against], results[name]) == pytest.approx((size, value), rel=5e-3)
    areas = front.sizes if against == "die_area" else front.objectives
    np.testing.assert_allclose(areas[[0, -1]] * 1e6, [*map(area, np.transpose(BOUNDS))], 1e-3)


def test_mttf_and_droop_follow_their_definitions(zth, tmp_path):
    pulse = {"power.pulse": {"period": "1 ms", "duty": 0.1}, "optimize": None}
    linear = {f"materials.{name}.k_exponent": 0 for name in ("gan", "4h-sic", "ausn")}
    study = DIE.with_values(pulse | linear | {"analysis.times": ["1 us", "100 us"]})
    (tmp_path / "a.toml").write_text(study.text)
    solved = zth("solve", "a.toml", "--json").json
    kelvin = 358.15 + solved["pulse_peak_rise"]
    hours = 1e6 * np.exp(1.8 / 8.617333262e-5 * (1 / kelvin - 1 / 473.15))
    assert solved["mttf"] == pytest.approx(3600 * hours, rel=1e-6)
    early, late = np.array(solved["rise_step"])  # the die cools fully between pulses
    np.testing.assert_allclose(solved["droop"], late - early, 5e-3)
    assert f"{hours:.3g} h" in zth("solve", "a.toml").out
    assert zth("report", "a.toml", "-o", "a.html").code == 0
    assert "droop" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("changes", "points"),
    [
        ({}, 3),
        ({}, 300),
        pytest.param(FLANGE, 300, marks=pytest.mark.slow),
        pytest.param(
            {"power.pulse": {"period": "100 us", "duty": 0.1}}, 40, marks=pytest.mark.slow
        ),
    ],
)
def test_a_sweep_stores_figures_as_single_solves_give_them(changes, points, tmp_path):
    figures = {"figures.max_power": "max_power", "figures.density": "= max_power / die_area"}
    axis = {"sweep.parameters.gate": {"from": "70 um", "to": "150 um", "points": points}}
    sweep = explorer.run_sweep(
        DIE.with_values(changes | figures | axis), tmp_path / "a.h5", store="metrics"
    )
    assert sweep.interpolates == (points > 3)
    assert explorer.open_sweep(sweep.path).variables["density"][1] == "W/m2"
    for n in 0, points // 2:
        design, allowed = sweep.design((n,)), sweep.read("rise_error", n)
        solution = explorer.solve_study(design, step=False)
        assert sweep.read("max_power", n) == pytest.approx(solution.max_power, rel=allowed)
        assert sweep.read("density", n) == pytest.approx(solution.figures["density"], rel=allowed)
        assert np.log(sweep.read("mttf", n) / solution.mttf) == pytest.approx(0, abs=15 * allowed)


def test_the_largest_power_is_found_from_far_off_and_past_runaway():
    def margin(watts):
        return explorer.solve_study(DIE, {"power.total": watts}, steady=True).margin

    for watts, limit in (1e-6, "175 degC"), (9, "175 degC"), (4, "1500 degC"):
        study = DIE.with_values({"power.total": f"{watts} W", "reliability.max_temperature": limit})
        found = explorer.solve_study(study, dynamic=False).max_power
        there = explorer.solve_study(study, {"power.total": found}, steady=True)
        assert there.margin == pytest.approx(0, abs=1e-3)
    assert brentq(margin, 1, 5) < found
