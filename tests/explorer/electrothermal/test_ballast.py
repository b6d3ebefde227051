"""A resistor for each cell, graded sets, and what the hogging search says of the bias."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import explorer
from kernels.electrothermal import devices

ARRAY = explorer.parse_study(
    explorer.examples()["hbt-collapse"],
    {"sweep": None, "optimize": None, "die": None, "fingers.count": 2, "fingers.pitch": "8 um"}
    | {"fingers.columns": 5, "fingers.column_pitch": "25 um", "device.ic": "30 mA"}
    | {"device.emitter_ballast": "12 ohm"},
)


def test_cell_resistors_obey_kirchhoffs_laws():
    rng = np.random.default_rng(0)
    kelvin, area = rng.uniform(330, 360, (6, 2)), np.full((6, 2), 2e-11)
    values = {"vce": 3.0, "vbe": 1.45, "j0": 1e8, "vbe0": 1.35, "phi": 1e-3, "ideality": 1.1}
    values |= {"beta": 50.0, "beta_exponent": 0.0, "base_ballast": np.full(6, 100.0)}
    values |= {
        "emitter_ballast": rng.uniform(0, 4, 6),
        "cell_base_ballast": np.array([0, 50, 300.0]),
    }
    values["cell_emitter_ballast"] = np.array([2.0, 0.0, 5.0])
    power, current, _ = devices.hbt(area, kelvin, values)

    def currents(junction):
        exponent = (junction[:, None] - 1.35 + 1e-3 * (kelvin - 300)) / (
            1.1 * 8.617333262e-5 * kelvin
        )
        return area * 1e8 * np.exp(exponent)

    def drops(junction):
        of_cells = (ic := currents(junction).sum(1)).reshape(3, 2).sum(1)
        emitter = values["emitter_ballast"] * ic + (
            values["cell_emitter_ballast"] * of_cells
        ).repeat(2)
        return 1.02 * emitter, (100 * ic + (values["cell_base_ballast"] * of_cells).repeat(2)) / 50

    junction = fsolve(lambda v: v + sum(drops(v)) - 1.45, np.full(6, 1.35), xtol=1e-13)
    np.testing.assert_allclose(current, currents(junction), 1e-8)
    np.testing.assert_allclose(power, current * (3 - drops(junction)[0][:, None]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("terminal", ["emitter", "base"])
def test_a_graded_set_evens_the_cells_with_its_margin_and_no_more(terminal, zth, tmp_path):
    (tmp_path / "a.toml").write_text(ARRAY.text)
    options = "--run=ballast", f"--terminal={terminal}", "--margin=70%", "--json"
    graded = zth("simulate", "a.toml", *options, "-o", "b.toml").json
    point = explorer.operating_point(study := explorer.load_study(tmp_path / "b.toml"))
    assert np.ptp(point.rise.reshape(5, 2).mean(1)) < 0.02 < 2 < np.ptp(graded["rise_before"])
    assert 0.295 < point.loop_gain <= 0.3 and graded["margin"] == pytest.approx(
        1 - point.loop_gain, 1e-3
    )
    ohms = np.array(study.value(f"device.cell_{terminal}_ballast"))
    assert ohms.argmax() == 2 and ohms.min() > 0 and graded["groups"][0] == "r1c1"


@pytest.mark.slow
def test_one_cell_gets_a_resistor_for_each_finger_and_a_hopeless_one_is_named():
    row = ARRAY.with_values({"fingers.columns": 1, "fingers.count": 5, "device.ic": "20 mA"})
    graded = explorer.grade_ballast(row, margin=0.5)
    assert graded.path == "device.emitter_ballast" and np.ptp(graded.rise) < 0.02
    assert graded.margin == pytest.approx(0.5, abs=5e-3)
    with pytest.raises(explorer.SolveError, match=r"Raise device.emitter_ballast"):
        explorer.grade_ballast(ARRAY.with_values({"device.emitter_ballast": "0 ohm"}), margin=0.9)


@pytest.mark.slow
def test_the_hogging_summary_gives_the_spread_and_what_is_in_place():
    study = ARRAY.with_values({"device.cell_base_ballast": "80 ohm"})
    result, current = explorer.find_hogging(study), explorer.operating_point(study).current
    assert result.current_spread == pytest.approx(current.max() / current.min() - 1, rel=1e-4)
    facts = result.headline()
    assert facts["Ballast in place"] == "cell_base_ballast 80 ohm, emitter_ballast 12 ohm"
    assert facts["Spread of the currents"].startswith(f"{result.current_spread:.0%}")


def test_a_list_for_the_cells_must_fit_them():
    with pytest.raises(explorer.InputError, match=r"has 2 values.*needs 5"):
        ARRAY.with_values({"device.cell_base_ballast": ["1 ohm", "2 ohm"]})
