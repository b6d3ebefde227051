"""Yields and designs for spread, against samples in which every design is solved."""

import numpy as np
import pytest
from scipy.stats import norm

import explorer
from explorer.optimize import sampling
from tests.chips import CHIP

TOLERANCES = {
    "layers.buffer.interface": "20 %",
    "materials.4h-sic.k": "4 %",
    "fingers.width": "2 um",
    "parameters.gate": "2 %",
    "power.total": "3 %",
}
DIE = explorer.parse_study(
    explorer.examples()["gan-die-size"],
    {"sweep": None, "power.total": "3.2 W"} | {f"tolerances.{k}": v for k, v in TOLERANCES.items()},
)


def sampled_yield(study, path, count=4000):
    """Draw plain values, and solve them all."""
    z = iter(np.random.default_rng(7).standard_normal((5, count)))
    gate, k = study.value("parameters.gate") * (1 + 0.02 * next(z)), 1 + 0.04 * next(z)
    designs = {"die.size.y": gate + 250e-6, "fingers.width": gate + 2e-6 * next(z)}
    for key in "materials.4h-sic.k_lateral", "materials.4h-sic.k_vertical":
        designs[key] = study.value(key) * k
    designs["layers.buffer.interface"] = (20e-9 * (1 + 0.2 * next(z))).clip(1e-12)
    designs["power.total"] = study.value("power.total") * (1 + 0.03 * next(z))
    plain = study.with_values({"tolerances": None, "optimize": None})
    peaks = explorer.run_sweep(plain, path, designs=designs, store="metrics").read("peak_rise")
    share = np.mean(peaks <= 90)
    return share, 3 * np.sqrt(share * (1 - share) / count) + 1 / count


def test_a_linear_design_has_the_yield_of_its_normal_distribution():
    linear = {f"materials.{name}.k_exponent": 0 for name in ("gan", "4h-sic", "ausn")}
    study = DIE.with_values(linear | {"tolerances": {"power.total": "5 %"}, "power.total": "3.8 W"})
    result = explorer.sensitivities(study, samples=5000)
    expected = norm.cdf((90 / result.peak_rise - 1) / 0.05)
    assert 0.05 < expected < 0.99 and result.yield_share == pytest.approx(expected, abs=1e-3)
    assert result.sampled_sigma == pytest.approx(0.05 * result.peak_rise, rel=0.01)


@pytest.mark.slow
def test_the_response_surface_decides_as_solves_do(monkeypatch):
    study = DIE.with_values({"parameters.gate": "115 um"})
    quick = sampling.sample_spread(study, 700)
    monkeypatch.setattr(sampling, "_MORE_SOLVES", 10**6)
    full = sampling.sample_spread(study, 700)
    assert 0.1 < full.yield_share == quick.yield_share < 0.9
    np.testing.assert_allclose(quick.peaks, full.peaks, 5e-3)


def test_impossible_samples_fail():
    changes = {"tolerances": {"fingers.width": "100 um"}, "power.total": "1 mW"}
    result = explorer.sensitivities(
        DIE.with_values(changes | {"fingers.width": "300 um"}), samples=400
    )
    assert result.failed / 400 == pytest.approx(norm.sf(0.5), abs=0.01)
    assert result.yield_share <= 1 - result.failed / 400


def test_parameters_are_ranked_in_the_place_of_what_follows_them():
    result = explorer.sensitivities(study := DIE.with_values({"tolerances": None}))
    assert "fingers.width" not in result.paths and "die.size.y" not in result.paths
    up, down = (
        explorer.solve_study(study, {"parameters.gate": gate}, steady=True).peak_rise
        for gate in (101e-6, 99e-6)
    )
    change = result.per_percent[result.paths.index("parameters.gate")]
    assert change == pytest.approx((up - down) / 2, rel=2e-3)


@pytest.mark.slow
def test_a_design_held_at_three_deviations_meets_its_limit_in_a_fresh_sample(tmp_path):
    best = explorer.optimize_layout(DIE.with_values({"optimize.limits.temperature.sigmas": 3}))
    assert "temperature <= 448.15 K at 3 sigma" in best.binding
    assert best.samples == 20_000 and 0.997 < best.yield_share < 0.9997 and not best.notes
    assert best.final > 1.05 * explorer.optimize_layout(DIE).final
    assert sampled_yield(best.after, tmp_path / "a.h5")[0] >= 0.995


@pytest.mark.slow
def test_transistors_that_fear_different_tolerances_are_each_held():
    changes = {"reliability.max_temperature": "100 degC", "transistors.driver.width": "30 um"}
    changes["tolerances"] = {"transistors.out.length": "10 %", "transistors.driver.length": "10 %"}
    changes["optimize"] = {"maximize": "total_power", "starts": 1}
    changes["optimize.limits.margin"] = {"min": "0 K", "sigmas": 2}
    changes["optimize.vary.transistors.out.per_width"] = {"min": "1 W/mm", "max": "9 W/mm"}
    changes["optimize.vary.transistors.driver.total"] = {"min": "0.05 W", "max": "1 W"}
    best = explorer.optimize_layout(CHIP.with_values(changes))
    assert best.yield_share == pytest.approx(norm.cdf(2) ** 2, abs=0.005)


@pytest.mark.slow
def test_a_tolerance_on_a_list_moves_with_each_of_its_variables():
    changes = {"fingers.pitch": "30 um", "die.size": ["700 um", "400 um"], "parameters": None}
    changes |= {"fingers.width": "150 um", "tolerances": {"fingers.pitch": "10 %"}}
    changes["optimize"] = {"minimize": "span", "symmetric": True, "starts": 1}
    changes["optimize.vary.fingers.pitch"] = {"min": "4 um", "max": "60 um", "each": True}
    changes["optimize.limits.temperature"] = {"max": "175 degC", "sigmas": 2}
    best = explorer.optimize_layout(DIE.with_values(changes | {"power.total": "4 W"}))
    tight = {"fingers.pitch": [0.8 * pitch for pitch in best.values["fingers.pitch"]]}
    assert explorer.solve_study(best.after, tight, steady=True).margin == pytest.approx(0, abs=0.02)
    assert best.yield_share == pytest.approx(norm.cdf(2), abs=2e-3)


@pytest.mark.slow
def test_a_sweeps_yield_lies_within_its_error(zth, tmp_path):
    axis = {"sweep.parameters.gate": ["70 um", "108 um", "120 um", "135 um", "200 um"]}
    (tmp_path / "a.toml").write_text(DIE.with_values(axis).text)
    assert "Yield against the limits" in zth("sweep", "a.toml", "-o", "a.h5", "--store=metrics").out
    sweep = explorer.open_sweep(tmp_path / "a.h5")
    shares, errors = sweep.read("yield"), sweep.read("yield_error")
    assert shares[0] < 1e-3 and shares[-1] == 1 and errors.max() < 0.05
    for n in 1, 2, 3:
        expected, noise = sampled_yield(sweep.design((n,)), tmp_path / "b.h5")
        assert abs(shares[n] - expected) <= errors[n] + noise
        alone = sampling.sample_spread(sweep.design((n,)), 50_000)
        assert abs(shares[n] - alone.yield_share) <= errors[n] + alone.yield_error
