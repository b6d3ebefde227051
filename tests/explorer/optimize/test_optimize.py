import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import explorer
from explorer.optimize.problem import LayoutProblem
from explorer.study.goal import goal_of
from tests.cases import FORMATS, REFERENCE
from tests.explorer.electrothermal.transistors import TRANSISTOR
from tests.gradients import assert_gradient

FET = REFERENCE / "optimize-fet10.toml"
SMALL = explorer.load_study(FET, {"fingers.count": 4, "optimize.limits.span.max": "60 um"})
WHOLE_PITCH = {"optimize.vary.fingers.pitch.each": False}


def pitches(study):
    return np.array(study.values["fingers.pitch"])


def test_the_reference_case(optimised, zth, page, tmp_path):
    (tmp_path / "in.toml").write_text(FET.read_text().replace('"20 um"', '"0.02mm"  # mine'))
    found = zth("optimize", "in.toml", "-o", "best.toml", "--history", "h.h5", "--json").json
    assert found["initial"] == pytest.approx(84.15, abs=0.005)
    assert found["final"] == pytest.approx(78.01, rel=1e-3)
    assert found["binding"] == ["span <= 180 um"]
    assert found["reason"].startswith("converged")
    assert zth("solve", "best.toml", "--json").json["peak_rise"] == pytest.approx(
        found["final"], 1e-6
    )
    best = explorer.load_study(tmp_path / "best.toml")
    assert pitches(best).sum() <= 180e-6 * (1 + 1e-11)
    np.testing.assert_allclose(pitches(best), found["values"]["fingers.pitch"], rtol=1e-11)
    assert 'mm"]  # mine' in best.text
    assert zth("report", "h.h5", "-o", "a.html").code == 0
    page.goto((tmp_path / "a.html").as_uri())
    page.wait_for_function("document.querySelectorAll('.js-plotly-plot').length == 5")


@pytest.mark.slow
def test_widths_gaps_and_a_free_source_agree_with_slsqp(optimised):
    source = {
        "name": "r",
        "center": ["0 um", "70 um"],
        "size": ["20 um", "20 um"],
        "power": "0.1 W",
    }
    changes = {
        "sources": [source],
        "optimize.vary.fingers.width": {"min": "60 um", "max": "110 um", "each": True},
        "optimize.vary.sources.r.center.x": {"min": "-10 um", "max": "45 um"},
        "optimize.limits.total_width": {"min": "400 um", "max": "400 um"},
        "optimize.limits.spacing": {"min": "5 um"},
        "optimize.starts": 2,
    }
    study = SMALL.with_values(changes)
    best = explorer.optimize_layout(study)
    assert sum(best.values["fingers.width"]) == pytest.approx(400e-6, rel=1e-11)
    assert best.values["sources.r.center.x"] == 45e-6
    assert "sources.r.center[0] <= 45 um" in best.binding

    problem = LayoutProblem(study, goal_of(study), None, None)
    peaks = jax.jit(
        lambda x: problem.evaluator.model(problem.space.values(x * 1e-6))[1]["peak_rise"]
    )
    rules = [
        {"type": "ineq", "fun": lambda v: np.append(v[-1] - peaks(v[:-1]), 60 - v[:3].sum())},
        {"type": "eq", "fun": lambda v: v[3:7].sum() - 400},
    ]
    bounds = [*zip(problem.space.low * 1e6, problem.space.high * 1e6, strict=True), (0, None)]
    rival = minimize(
        lambda v: v[-1],
        [*problem.space.start * 1e6, 200],
        method="SLSQP",
        bounds=bounds,
        constraints=rules,
        options={"ftol": 1e-8, "eps": 1e-5},
    )
    assert best.final <= rival.fun * (1 + 1e-4)


@pytest.mark.slow
def test_the_least_span_under_a_temperature_limit_on_a_grid_with_k_of_t():
    changes = {
        "optimize.minimize": "span",
        "optimize.limits.span": None,
        "optimize.symmetric": True,
    }
    changes |= {"optimize.limits.temperature": {"max": "215 degC"}, "optimize.grid": "0.5 um"}
    best = explorer.optimize_layout(
        SMALL.with_values(changes | {"materials.m_gaas.k_exponent": -1.2})
    )
    gaps = pitches(best.after)
    np.testing.assert_allclose(gaps / 0.5e-6, np.round(gaps / 0.5e-6), atol=1e-9)
    assert gaps[0] == gaps[2]
    assert best.final == pytest.approx(gaps.sum())
    assert 214 < explorer.solve_study(best.after, dynamic=False).peak_rise + 26.85 <= 215


@pytest.mark.slow
def test_a_packaged_die_shrinks_until_it_rests_on_its_temperature(optimised, zth):
    """Its Jacobian passes through the package's inverse and the k(T) mesh's modes."""
    best = zth("optimize", REFERENCE / "optimize-package.toml", "-o", "best.toml", "--json").json
    assert best["reason"].startswith("converged")
    assert best["values"]["die.size.x"] == best["values"]["die.size.y"] == 1.5e-3
    assert zth("solve", "best.toml", "--json").json["peak_rise"] == pytest.approx(130, abs=0.01)


def test_an_unreachable_temperature_is_named():
    with pytest.raises(explorer.SolveError, match="peak_rise <= 50 K by"):
        explorer.optimize_layout(
            SMALL.with_values({"optimize.limits.peak_rise.max": "50 K", "optimize.starts": 1})
        )


@pytest.mark.slow
def test_gradients_of_every_objective_match_finite_differences():
    names = "peak_rise max_rise spread pulse_peak_rise pulse_rise z_th z_magnitude span area"
    names = [*names.split(), "loop_gain", "droop", "max_power", "= temperature * fingers.pitch"]
    weights = dict.fromkeys(names, 1) | {"span": 1e6, "area": 1e10, "loop_gain": 100}
    weights |= {"max_power": 100, names[-1]: 1e4}
    changes = {
        "optimize.minimize": weights,
        "reliability.max_temperature": "150 degC",
        "optimize.time": "3 us",
        "optimize.frequency": "20 kHz",
    }
    changes |= {"power.pulse": {"period": "20 us", "duty": 0.3}, "device": TRANSISTOR}
    changes["optimize.vary.device.emitter_ballast"] = {"min": "0 ohm", "max": "5 ohm"}
    changes["optimize.vary.layers.substrate.thickness"] = {"min": "50 um", "max": "150 um"}
    study = SMALL.with_values(changes | {"optimize.starts": 1, "fingers.count": 3})
    problem = LayoutProblem(study, goal_of(study), None, None)
    x, span = np.array([15e-6, 24e-6, 2.0, 80e-6]), problem.space.high - problem.space.low
    at_x = problem.evaluate(x)
    assert at_x.term_of.max() == len(names)
    steps = np.diag(1e-4 * x)
    high, low = (np.array([problem.evaluate(x + h).f for h in s]) for s in (steps, -steps))
    expected = (high - low).T / (2e-4 * x) * span
    for n in range(len(x)):
        assert_gradient(at_x.f_jacobian[:, n], expected[:, n], 1e-6, 1e-6)
    for n, name in enumerate(names):
        own = at_x.term_of == n
        assert_gradient(at_x.f_jacobian[own], expected[own], 1e-6, 1e-6, name)


def test_any_function_and_an_interruption():
    def stop(step, _):
        if step == 3:
            raise KeyboardInterrupt

    best = explorer.optimize_layout(SMALL, objective=lambda s: s.z_th[40, 1].sum(), progress=stop)
    assert "interrupted" in best.reason
    assert best.final < best.initial
    assert pitches(best.after).sum() <= 60e-6 * (1 + 1e-11)


def test_finger_counts_keep_the_total_width():
    vary = {"optimize.vary": {"fingers.count": {"min": 3, "max": 5}}}
    best = explorer.optimize_layout(SMALL.with_values(vary))
    peaks = {
        n: explorer.solve_study(
            SMALL, {"fingers.count": n, "fingers.total_width": 4e-4}, dynamic=False
        ).peak_rise
        for n in (3, 4)
    }
    assert best.final == pytest.approx(min(peaks.values()))  # five fingers break the span
    assert best.after.value("fingers.width") * best.values["fingers.count"] == pytest.approx(4e-4)


def test_a_macromodel_optimum_meets_its_limit_on_the_kernel(zth, tmp_path):
    changes = WHOLE_PITCH | {"sweep.fingers.pitch": ["6 um", "60 um"], "optimize.minimize": "span"}
    changes |= {"optimize.limits.span": None, "optimize.limits.peak_rise.max": "150 K"}
    explorer.save_macromodel(
        explorer.build_macromodel(SMALL.with_values(changes), grid=3), tmp_path / "m.h5"
    )
    assert zth("optimize", "m.h5", "-o", "best.toml").code == 0
    peak = explorer.solve_study(
        explorer.load_study(tmp_path / "best.toml"), dynamic=False
    ).peak_rise
    assert 149.99 < peak <= 150
    assert (
        "outside"
        in zth(
            "optimize", "m.h5", "-o", "b.toml", "--set", "optimize.vary.fingers.pitch.min=2um"
        ).err
    )


@pytest.mark.slow
def test_the_front_falls_and_ends_at_the_optimum():
    front = explorer.pareto_front(SMALL, "span", 3)
    np.testing.assert_allclose(front.sizes, [18e-6, 39e-6, 60e-6], rtol=1e-5)
    assert (np.diff(front.objectives) < 0).all()
    assert front.objectives[-1] == pytest.approx(explorer.optimize_layout(SMALL).final, rel=1e-4)
    assert len(front.columns()) == 5


@pytest.mark.parametrize(
    ("changes", "words", "absent"),
    [
        ({"optimize.limits.span.max": "17 um"}, ["span <= 17 um", "pitch from 6 um"], "die"),
        (
            {"optimize.limits.spacing.min": "30 um"},
            ["span <= 60 um", "spacing >= 30 um"],
            "overlap",
        ),
        (
            {"optimize.limits.span": {"min": "70 um", "max": "60 um"}},
            [">= 70 um", "<= 60 um"],
            "die",
        ),
        (
            {"optimize.limits.span": {"min": "170 um"}, "die.size.x": "150 um"},
            ["on the die"],
            "stack",
        ),
        ({"optimize.limits.temperature.max": "20 degC"}, ["ambient"], "span"),
        ({"optimize.vary.fingers.pitch.min": "70 um"}, ["min above its max"], "span"),
        ({"optimize.minimize": "peak_rize"}, ["Did you mean 'peak_rise'"], "span"),
        ({"optimize.minimize": "z_th"}, ["optimize.time"], "span"),
        ({"optimize.minimize": "pulse_rise"}, ["power.pulse"], "span"),
        ({"optimize.grid": "100 um"}, ["finer grid"], "span"),
        ({"optimize": None}, ["nothing to optimise"], "span"),
    ],
)
def test_contradictions_are_named_before_any_iteration(changes, words, absent):
    with pytest.raises(explorer.InputError) as error:
        explorer.optimize_layout(SMALL.with_values(changes), progress=pytest.fail)
    assert all(word in str(error.value) for word in words), error.value
    assert absent not in str(error.value)


@pytest.mark.slow
def test_sensitivities_rank_values_and_monte_carlo_agrees(zth, tmp_path):
    study = SMALL.with_values(
        {"tolerances.materials.m_gaas.k": "2 %", "tolerances.fingers.length": "30 nm"}
    )
    (tmp_path / "in.toml").write_text(study.text)
    found = zth("sensitivity", "in.toml", "--json", "--samples", 1000).json
    change = dict(zip(found["paths"], found["per_percent"], strict=True))
    assert change["materials.m_gaas.k"] == pytest.approx(-found["peak_rise"] / 100, rel=1e-6)
    assert change["power.total"] == pytest.approx(found["peak_rise"] / 100)
    assert list(np.abs(found["per_percent"])) == sorted(np.abs(found["per_percent"]), reverse=True)
    assert {"fingers.pitch", "layers.substrate.thickness", "die.size.x"} <= set(change)
    assert found["sampled_sigma"] == pytest.approx(found["linear_sigma"], rel=0.1)


def test_format_1_still_opens():
    old = explorer.load_optimum(FORMATS / "optimization-1.h5")
    assert old.final < old.initial
    assert old.after.value("fingers.pitch") == pytest.approx(old.values["fingers.pitch"])
    assert old.history_values.shape[:2] == old.history_objective.shape


@pytest.mark.slow
def test_the_default_hemts_gaps_take_few_evaluations():
    gaps = {"min": "8 um", "max": "80 um", "each": True}
    changes = {"optimize.vary.fingers.pitch": gaps, "optimize.limits.span.max": "210 um"}
    best = explorer.optimize_layout(
        explorer.parse_study(explorer.examples()["gan-on-sic"], changes)
    )
    assert best.final == pytest.approx(77.67, abs=0.005)
    assert best.evaluations <= 60


@pytest.mark.slow
def test_an_objective_that_can_only_be_differentiated_backwards():
    @jax.custom_vjp
    def doubled(x):
        return 2 * x

    doubled.defvjp(lambda x: (2 * x, None), lambda _, change: (2 * change,))
    study = SMALL.with_values({"optimize.starts": 1, "analysis.times": ["1 us"]})
    best = explorer.optimize_layout(study, objective=lambda s: doubled(s.port_peak_rise))
    assert best.final == pytest.approx(2 * explorer.optimize_layout(study).final, rel=1e-5)
    assert best.final < 0.99 * best.initial
