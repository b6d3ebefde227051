import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import explorer
from tests.cases import HBT, REFERENCE
from tests.explorer.electrothermal.transistors import ANGELOV, TRANSISTOR
from tests.gradients import assert_gradient, assert_matches_differences
from tests.ngspice import simulate

K_Q = 8.617333262e-5
PAIR = explorer.load_study(HBT, {"fingers.count": 2, "device": TRANSISTOR})
ANGELOV |= {"p1": "0.9 1/V", "p2": "0.1 /V2", "alpha": "1 /V", "lambda": "0.01 /V"}
ANGELOV |= {"tc_ipk": "-0.3 %/K", "tc_p1": "-0.001 /K", "tc_vpk": "1 mV/K"}
FET = explorer.load_study(HBT, {"fingers.count": 2, "device": ANGELOV})
HOT = explorer.load_study(REFERENCE / "nonlinear-hemt4.toml", {"device": ANGELOV | {"vds": "40 V"}})
PULSE = {"power.pulse": {"period": "20 us", "duty": 0.3}}


@pytest.mark.parametrize("drive", [{"device.ic": "10 mA"}, {"device.vbe": "1.3 V"}])
def test_the_onset_of_a_pair_matches_the_closed_form(drive):
    """The odd mode's gain reaches 1 under current drive, and the even mode's under voltage."""
    study = PAIR.with_values(drive)
    own, mutual = explorer.solve_study(study, dynamic=False).r_th[0]
    mode = own - mutual if "device.ic" in drive else own + mutual

    def gain(current):
        temperature = 300 + (own + mutual) * current * (4 - 1.01 * current)
        push = 1.1e-3 - K_Q * np.log(current / 4e-3)
        return mode * (4 - 2.02 * current) * current * push / (K_Q * temperature + 1.51 * current)

    found = explorer.find_hogging(study)
    assert found.onset_current == pytest.approx(
        2 * brentq(lambda i: gain(i) - 1, 1e-4, 0.05), rel=2e-3 if "device.vbe" in drive else 1e-5
    )
    assert (found.loop_gain < 1).all()


def test_past_the_onset_one_finger_takes_the_current_until_ballast_stops_it():
    study = PAIR.with_values({"device.ic": "70 mA"})
    found = explorer.find_hogging(study)
    point = explorer.operating_point(study, {"device.ic": found.drives[-1]})
    assert not found.stable
    assert point.loop_gain < 1
    assert point.current.max() > 3 * point.current.min()
    np.testing.assert_allclose(np.sort(found.current[-1]), np.sort(point.current), rtol=1e-6)
    for key in ("emitter_ballast", "base_ballast"):
        enough, short = (
            explorer.operating_point(study, {f"device.{key}": getattr(found, key) * f})
            for f in (1.001, 0.98)
        )
        assert np.ptp(enough.current) < 1e-7 < 1e-3 < np.ptp(short.current)


def test_a_device_that_runs_away_has_no_answer():
    study = PAIR.with_values({"device.vbe": "1.5 V", "device.emitter_ballast": "0 ohm"})
    for run in (explorer.operating_point, explorer.simulate_device):
        with pytest.raises(explorer.SolveError):
            run(study)


def test_a_transient_matches_ngspice_on_the_exported_network(program, tmp_path):
    study = FET.with_values(PULSE)
    explorer.export_network(study, tmp_path / "zth.lib")
    circuit = ".include zth.lib\nX1 t1 t2 0 zth\nVon on 0 PULSE(0 1 0 1p 1p 6u 20u)\n"
    for pin in ("t1", "t2"):
        v = f"(0.2-1e-3*v({pin}))"
        psi = f"0.9*(1-1e-3*v({pin}))*{v}+0.1*{v}*{v}"
        circuit += f"B{pin} 0 {pin} I=v(on)*6*4e-3*(1-3e-3*v({pin}))*(1+tanh({psi}))*1.06*tanh(6)\n"
    (table,) = simulate(program("ngspice"), tmp_path, circuit, ("tran 5n 100u 0 5n", ["v(t1)"]))
    wave = explorer.simulate_device(study, duration=1e-4)
    clear = np.abs((wave.times[:, None] - [0, 6e-6] + 1e-5) % 2e-5 - 1e-5).min(1) > 1e-9
    error = wave.rise[clear, 0] - np.interp(wave.times[clear], *table.T)
    assert np.abs(error).max() < 0.005 * wave.rise.max()


@pytest.mark.parametrize("kilohertz", [[10], [10, 12], [12, 8, 10, 16]])
def test_harmonic_balance_matches_the_settled_transient(kilohertz):
    drive = {"on": "vgs", "amplitude": "0.5 V", "frequencies": [f"{f} kHz" for f in kilohertz]}
    if len(kilohertz) > 2:
        drive |= {"amplitude": "0.2 V", "phases": ["0 deg", "90 deg", "200 deg", "1 rad"]}
    study = FET.with_values({"device.tones": drive, "bottom": None})
    lines, wave = explorer.periodic_state(study), explorer.simulate_device(study, duration=2.5e-3)
    late = wave.times > 2e-3
    summed = lines.waveform(wave.times[late])
    assert np.ptp(summed.rise) > 10
    np.testing.assert_allclose(summed.rise, wave.rise[late], atol=1e-3 * wave.rise.max())
    np.testing.assert_allclose(summed.current, wave.current[late], atol=1e-3 * wave.current.max())
    excess = lines.highest_rise / wave.rise[late].max(0) - 1
    assert -2e-3 < excess.min() <= excess.max() < (2e-3 if len(kilohertz) < 3 else np.inf)


def test_harmonic_balance_of_a_fixed_power_is_the_impedance():
    solution = explorer.solve_study(FET)
    drive = {"power": lambda _, watts: watts * jnp.array([1, 0]), "tones": [1e3, 1e5]}
    lines = explorer.periodic_state(FET, bias=lambda phases: 2 + jnp.cos(phases).sum(), **drive)
    found = lines.rise[np.isin(lines.frequencies.round(3), drive["tones"])]
    z = solution.z_real[:2, 0] + 1j * solution.z_imag[:2, 0]
    np.testing.assert_allclose(found, z, atol=1e-4 * solution.r_th.max())


@pytest.mark.parametrize("tones", [[1e3, 1e5, np.pi * 1e4], 1e5 + 1e3 * np.arange(11)])
def test_many_tones_each_meet_their_impedance(tones):
    study = FET.with_values({"analysis.frequencies": [f"{f} Hz" for f in sorted(tones)]})
    solution, drive = (
        explorer.solve_study(study),
        {"power": lambda _, watts: watts * jnp.array([1, 0])},
    )
    lines = explorer.periodic_state(
        study, bias=lambda p: (12 + jnp.cos(p).sum()) / 100, tones=tones, **drive
    )
    found = 100 * lines.rise[np.isin(lines.frequencies.round(3), np.round(tones, 3))]
    z = solution.z_real[:, 0] + 1j * solution.z_imag[:, 0]
    np.testing.assert_allclose(found, z, atol=1e-4 * solution.r_th.max())
    with pytest.raises(explorer.InputError, match="even comb"):
        explorer.periodic_state(study, bias=jnp.sum, tones=np.sqrt([2, 3, 5, 7]), **drive)


def test_the_pulsed_periodic_state_matches_the_settled_transient():
    study = FET.with_values(PULSE | {"bottom": None})
    period, wave = explorer.periodic_state(study), explorer.simulate_device(study, duration=1e-3)
    np.testing.assert_allclose(period.rise.max(0), wave.rise.max(0), rtol=1e-3)


@pytest.mark.slow
def test_with_k_of_t_the_operating_point_is_a_steady_state_of_the_full_solution():
    whole = explorer.solve_study(HOT, {"fingers.center.x": 1e-12}, dynamic=False)  # no half mesh
    outer = explorer.operating_point(HOT, power=lambda t, _: jnp.full_like(t, 0.7))
    np.testing.assert_allclose(outer.rise, whole.rise, rtol=1e-6)
    point = explorer.operating_point(HOT)
    assert point.current[0] > point.current[1]
    np.testing.assert_allclose(explorer.simulate_device(HOT).rise[-1], point.rise, rtol=1e-3)
    curves = explorer.iv_curves(HOT, drives=[-1.0], supplies=[0, 20, 40])
    assert curves.current[0, 2] == pytest.approx(point.current.sum(), rel=1e-6)
    assert curves.current[0, 2] < curves.current[0, 1] < curves.cold_current[0, 1]


@pytest.mark.slow
def test_implicit_gradients_match_finite_differences():
    study = PAIR.with_values(
        {"materials.m_gaas.k_exponent": -1.2, "materials.m_ingap.k_exponent": -1.2, "bottom": None}
    )
    values = {"fingers.pitch": 12e-6, "device.vce": 4.0, "device.emitter_ballast[0]": 1.5}

    ranges = {path: (0.9 * value, 1.1 * value) for path, value in values.items()}

    def heat(values):
        point = explorer.operating_point(study, values, ranges=ranges)
        return point.rise[0] + point.peak_rise + 30 * point.loop_gain

    assert_matches_differences(jax.jit(jax.grad(heat))(values), heat, values, 1e-3, 1e-4)


def test_any_power_function_under_jit_and_grad():
    resistance = explorer.solve_study(FET, dynamic=False).r_th[0].sum()

    def rise(watts):
        law = lambda temperature, bias: bias * (1 + 0.01 * (temperature - 300))  # noqa: E731
        return explorer.operating_point(FET, power=law, bias=watts).rise[0]

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(rise)))(jnp.array([0.02, 0.5]))
    margin = 1 - 0.01 * resistance * 0.02
    np.testing.assert_allclose(value[0], 0.02 * resistance / margin, rtol=1e-6)
    assert_gradient(slope[0], resistance / margin**2, 1e-6)
    assert np.isnan(value[1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"device.vgs": "1 V"}, "no key of the hbt model"),
        ({"device.ic": None}, "no drive"),
        ({"device.phi": None}, "lacks phi"),
        ({"device.emitter_ballast": ["1 ohm"] * 3}, "needs 2"),
        ({"device.tones": {"on": "ic", "amplitude": "1 A", "frequencies": ["1 Hz"]}}, "trough"),
        ({"sweep.device.vce": ["1 V"]}, "changes nothing"),
    ],
)
def test_mistakes_in_the_device_table(changes, words):
    with pytest.raises(explorer.InputError, match=words):
        PAIR.with_values(changes)


@pytest.mark.slow
def test_the_command_and_the_report(zth, page, tmp_path):
    (tmp_path / "pair.toml").write_text(PAIR.with_values(PULSE).text)
    assert zth("simulate", "pair.toml", "--json").json["run"] == "periodic"
    for run in ("power", "duty", "steady", "curves", "hogging", "transient"):
        assert (
            zth("simulate", "pair.toml", "--run", run, "-o", "out.csv", "--json").json["run"] == run
        )
        assert "nan" not in (tmp_path / "out.csv").read_text()
    assert "Least emitter ballast" in zth("simulate", "pair.toml", "--run", "hogging").out
    assert zth("report", "pair.toml", "-o", "a.html").code == 0
    page.goto((tmp_path / "a.html").as_uri())
    page.wait_for_function("document.querySelectorAll('.js-plotly-plot').length == 23")
    assert "No result" not in page.inner_text("body")
