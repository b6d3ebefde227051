"""NumPy and JAX run one source, and small work never reaches JAX."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import explorer
from explorer.electrothermal import waveform
from explorer.solve import programs
from explorer.solve.family import families
from explorer.sweep.choice import make_job
from explorer.sweep.designs import designs_of
from tests.cases import HEMT, ROOT, reference
from tests.gradients import assert_gradient

PULSE = {"power.pulse": {"period": "5 us", "duty": 0.2}}
TABLE = {
    "materials.film.k_table": [["250 K", "60 W/mK"], ["330 K", "45 W/mK"], ["900 K", "20 W/mK"]],
    "materials.film.density": "5000 kg/m3",
    "materials.film.specific_heat": "400 J/kgK",
    "layers.buffer.material": "film",
}
# k(T) by a power law and by a table, cooled faces, pulses, a buried volume in parts, and a probe.
EVERYTHING = (
    PULSE
    | TABLE
    | {
        "top.h": "1e4 W/m2K",
        "analysis.times": ["10 ns", "1 us", "1 ms"],
        "analysis.frequencies": ["0 Hz", "1 MHz"],
        "fingers.count": 2,
        "sources.bend": {
            "center": ["90 um", "20 um"],
            "size": ["20 um", "30 um"],
            "parts": [[0, 0, 1, 0.5], [0, 0.5, 0.5, 1]],
            "depth": "1 um",
            "height": "2 um",
            "power": "0.1 W",
        },
    }
)
# The conductivity of silicon changes a hundredfold here, which is too much for one go.
CRYOGENIC = {"library": 2, "ambient": "4 K", "fingers.count": 2, "layers.substrate.material": "si"}
FLANGE = {"material": "si", "thickness": "300 um", "size": ["2 mm", "2 mm"]}

WITHOUT_JAX = """
import sys
from explorer.cli.app import main
for line in sys.argv[1:]:
    try:
        main(line.split())
    except SystemExit as stop:
        assert not stop.code, line
    assert not {"jax", "platformdirs"} & sys.modules.keys(), line
"""

JAX_LAST = """
import explorer
from explorer.solve import programs
solution = explorer.solve_study(explorer.parse_study(explorer.examples()["gan-on-sic"]))
import jax
assert jax.numpy.ones(1).dtype == "float64"
assert jax.tree.map(lambda leaf: 2 * leaf, solution).peak_rise == 2 * solution.peak_rise
"""


def example(changes):
    return explorer.parse_study(explorer.examples()["gan-on-sic"], {"sweep": None} | changes)


def assert_same(found, expected):
    for (path, a), b in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        # The estimate of the error is itself at the level of the fit's rounding.
        slack = 0.05 if "error" in jax.tree_util.keystr(path) else 2e-7
        np.testing.assert_allclose(a, b, 0, slack * np.abs(b).max(initial=0), err_msg=str(path))


@pytest.mark.slow
def test_small_work_never_imports_jax(tmp_path):
    (tmp_path / "a.toml").write_text(explorer.examples()["gan-pulsed"])
    commands = [
        "solve a.toml",
        "field a.toml --time 1us",
        "export a.toml -o a.lib",
        "simulate a.toml --run power",
        "sweep a.toml -o a.h5",
        "report a.h5 -o a.html",
    ]
    subprocess.run([sys.executable, "-c", WITHOUT_JAX, *commands], cwd=tmp_path, check=True)


def test_results_are_pytrees_in_float64_even_if_jax_comes_later():
    subprocess.run([sys.executable, "-c", JAX_LAST], cwd=ROOT, check=True)


@pytest.mark.slow
def test_one_design_is_the_same_on_both():
    family = next(families(example(EVERYTHING), {}))
    design, solver = family.lay_out({}).layout.design, family.solver.inner
    points = [(np.array([0, 2e-6]), np.linspace(-2e-5, 1e-4, 7), np.array([0, 3e-5]))]

    def everything(solver):
        return (
            solver.evaluate(design),
            [solver.fields(design, points, time) for time in (np.array(1e-6), None)],
            solver.port_response({}, design)[1].shares,
        )

    plain, compiled = everything(solver), everything(solver.for_batches(0, compiled=True))
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(plain))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(compiled))
    assert_same(plain, compiled)


@pytest.mark.slow
def test_a_block_of_designs_is_the_same_on_both_and_as_one_by_one(tmp_path, monkeypatch):
    axes = {
        "sweep.fingers.pitch": ["20 um", "40 um"],
        "sweep.layers.buffer.thickness": ["1 um", "3 um"],
        "sweep.materials.4h-sic.k_exponent": [-1.5, -1.0],
        "sweep.power.per_width": ["1 W/mm", "8 W/mm", "300 W/mm"],
        "sweep.ambient": ["280 K", "350 K"],
    }
    study = example(TABLE | axes | {"fingers.count": 3, "analysis.times": ["1 us"]})
    plain = explorer.run_sweep(study, tmp_path / "plain.h5")
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    compiled = explorer.run_sweep(study, tmp_path / "compiled.h5")
    valid = plain.read("valid").astype(bool)
    assert valid.all((0, 1, 2, 4)).tolist() == [True, True, False]
    assert (plain.read("reason") == compiled.read("reason")).all()
    assert_same(
        *({name: own.read(name)[valid] for name in own.variables} for own in (plain, compiled))
    )
    for index in map(tuple, np.argwhere(valid)[::5]):
        alone = explorer.solve_study(plain.design(index))
        for name in ("rise", "peak_rise", "probe_rise", "z_th", "cutoff"):
            scale = 1e-3 if name == "cutoff" else 1e-4
            expected = getattr(alone, name)
            np.testing.assert_allclose(plain.read(name, index), expected, 0, scale * expected.max())


@pytest.mark.slow
@pytest.mark.parametrize("package", [{}, {"layers.flange": FLANGE}], ids=["flat", "packaged"])
def test_both_raise_the_power_in_stages_and_agree_on_which_designs_have_a_result(package):
    study = example(CRYOGENIC | package)

    def peak(power):
        values, ranges = {"power.per_width": power}, {"power.per_width": (1e3, 1e6)}
        return explorer.solve_study(study, values, dynamic=False, ranges=ranges).peak_rise

    compiled = jax.jit(jax.value_and_grad(peak))
    for power in (2e3, 2e4, 4e4):
        value, slope = compiled(power)
        assert value == pytest.approx(peak(power), 1e-3)
        assert_gradient(slope, (peak(1.001 * power) - peak(0.999 * power)) / (0.002 * power), 2e-3)
    assert np.isnan(compiled(9e5)[0])
    with pytest.raises(explorer.SolveError, match="No steady state exists"):
        peak(9e5)


@pytest.mark.slow
def test_an_iteration_that_stalls_near_its_goal_is_not_taken_for_a_result():
    """Where it stalls depends on rounding, and a quarter of these were up to 0.6% off."""
    study, powers = example(CRYOGENIC | {"layers.flange": FLANGE}), 4e4 + 4e-5 * np.arange(16)
    found = [explorer.solve_study(study, {"power.per_width": p}, dynamic=False) for p in powers]
    assert np.ptp([own.peak_rise for own in found]) < 1e-3


@pytest.mark.slow
def test_a_sweep_that_needs_those_stages_is_the_same_on_both(tmp_path, monkeypatch):
    powers = [f"{watts} W/mm" for watts in (2, 20, 40, 900)]
    study = example(CRYOGENIC | {"sweep.power.per_width": powers, "sweep.ambient": ["4 K", "77 K"]})
    plain = explorer.run_sweep(study, tmp_path / "plain.h5", store="metrics")
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    compiled = explorer.run_sweep(study, tmp_path / "compiled.h5", store="metrics")
    assert plain.read("valid").all(1).tolist() == [True, True, True, False]
    assert (plain.read("reason") == compiled.read("reason")).all()
    np.testing.assert_allclose(compiled.read("peak_rise"), plain.read("peak_rise"), 1e-6)


@pytest.mark.slow
def test_a_cryogenic_operating_point_is_not_taken_for_a_runaway():
    study = example(CRYOGENIC | {"power.per_width": "40 W/mm"})
    solved = explorer.solve_study(study, dynamic=False)

    def rise(watts):
        return explorer.operating_point(study, power=lambda t, w: w + 0 * t, bias=watts).rise

    for found in (rise(solved.power), jax.jit(rise)(solved.power)):
        np.testing.assert_allclose(found, solved.rise, solved.rise_error)
    with pytest.raises(explorer.SolveError, match="runs away"):
        rise(100 * solved.power)


def test_a_waveform_is_the_same_on_both(monkeypatch):
    study = reference("nonlinear-hemt4", PULSE)[0]
    plain = explorer.simulate_power(study)
    monkeypatch.setattr(waveform, "_JAX_BLOCKS", 0)
    assert_same(explorer.simulate_power(study).rise, plain.rise)


@pytest.mark.parametrize(
    ("backend", "points", "scattered", "compiled"),
    [
        ("auto", 7, True, False),
        ("auto", 32, False, False),
        ("auto", 16, True, True),
        ("numpy", 16, True, False),
        ("jax", 2, False, True),
    ],
)
def test_a_sweep_is_compiled_if_that_pays_or_is_asked_for(
    backend, points, scattered, compiled, monkeypatch
):
    monkeypatch.setenv("ZTH_BACKEND", backend)
    monkeypatch.setattr(programs, "has_accelerator", lambda: False)
    ranges = {
        "fingers.width": (75, 150),
        "fingers.pitch": (15, 45),
        "layers.buffer.thickness": (1, 4),
    }
    axes = {
        f"sweep.{path}": {"from": f"{low} um", "to": f"{high} um", "points": points}
        for path, (low, high) in ranges.items()
    }
    study = explorer.load_study(HEMT, axes)
    designs = designs_of(study, explorer.sample_designs(study, points**3) if scattered else None)
    assert make_job(study, designs, "curves", False).compiled is compiled
