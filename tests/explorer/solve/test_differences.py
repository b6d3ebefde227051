"""Slopes from differences on NumPy, against JAX's automatic differentiation."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import explorer
from explorer.solve import differences, programs
from tests.gradients import assert_gradient

pytestmark = pytest.mark.differenced

CONSTANT_K = {"materials.gan.k_exponent": 0, "materials.4h-sic.k_exponent": 0}
SMALL = {"sweep": None, "fingers.count": 3, "analysis.times": ["1 us", "1 ms"]}
SMALL |= {"analysis.frequencies": ["1 MHz"]}
PULSE = {"power.pulse": {"period": "20 us", "duty": 0.2}}
VALUES = {"fingers.pitch[0]": 24e-6, "fingers.width": 9e-5, "layers.substrate.thickness": 8e-5}


def example(name, changes=None):
    return explorer.parse_study(explorer.examples()[name], SMALL | (changes or {}))


@pytest.fixture
def taken(monkeypatch):
    """Whether each call of `linearise` gave slopes."""
    found, linearise = [], differences.linearise

    def watched(*arguments):
        found.append((linear := linearise(*arguments)) is not None)
        return linear

    monkeypatch.setattr(differences, "linearise", watched)
    return found


@pytest.mark.parametrize(
    ("study", "names"),
    [
        (example("gan-on-sic", CONSTANT_K | PULSE), "r_th z_th z_imag cutoff pulse_peak_rise"),
        pytest.param(example("gan-packaged"), "rise peak_rise rise_time", marks=pytest.mark.slow),
    ],
    ids=["pulsed", "packaged with k(T)"],
)
def test_they_are_those_of_the_traced_kernels(study, names, taken, monkeypatch):
    def results(values):
        solution = explorer.solve_study(study, values, step=False)
        return {name: getattr(solution, name) for name in names.split()}

    quick = jax.jacfwd(results)(VALUES)
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    exact, plain = jax.jacfwd(results)(VALUES), results(VALUES)
    assert taken == [True]
    for name, by_path in exact.items():
        found, expected = ([own[p] * VALUES[p] for p in VALUES] for own in (quick[name], by_path))
        assert_gradient(found, expected, 0, 2e-6 * np.abs(plain[name]).max(), name)


def peak_by(path, study):
    return lambda value: explorer.solve_study(study, {path: value}, dynamic=False).peak_rise


def test_a_second_derivative_is_traced(taken):
    slope = jax.grad(peak_by("fingers.pitch", example("gan-on-sic", CONSTANT_K)))
    assert_gradient(jax.grad(slope)(30e-6), (slope(30.1e-6) - slope(29.9e-6)) / 0.2e-6, 1e-4)
    assert all(taken)


def test_a_kink_within_the_step_is_left_to_jax(taken):
    """The source lies just above the buffer's resistive interface, which the step would cross."""
    peak, depth = peak_by("fingers.depth", example("gan-on-sic", CONSTANT_K)), 1.49995e-6
    assert_gradient(jax.grad(peak)(depth), (peak(depth) - peak(depth - 1e-12)) / 1e-12, 1e-3)
    assert taken == [False]


def test_a_gradient_by_the_layout_does_not_trace_the_package(monkeypatch):
    traced, run = set(), programs.run

    def watched(stage, static, *arguments, **options):
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            traced.add(stage.__name__)
        return run(stage, static, *arguments, **options)

    monkeypatch.setattr(programs, "run", watched)
    peak = peak_by("fingers.pitch", example("gan-packaged", CONSTANT_K))
    slope = jax.jit(jax.grad(peak))(30e-6)
    assert traced == {"lateral_stage", "assemble_outcome"}
    assert_gradient(slope, (peak(30.1e-6) - peak(29.9e-6)) / 0.2e-6, 1e-3)


@pytest.mark.slow
def test_sensitivities_and_an_optimum_are_the_same_either_way(taken, monkeypatch):
    gaps = {"optimize.vary.fingers.pitch": {"min": "10 um", "max": "60 um", "each": True}}
    gaps |= {"optimize.limits.span": {"max": "90 um"}, "fingers.count": 4}
    study = example("gan-on-sic", gaps)
    quick = explorer.sensitivities(study), explorer.optimize_layout(study)
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    exact = explorer.sensitivities(study), explorer.optimize_layout(study)
    assert taken == [True]
    found, expected = (dict(zip(s.paths, s.per_percent, strict=True)) for s, _ in (quick, exact))
    assert_gradient([found[path] for path in expected], [*expected.values()], 1e-5, 1e-6)
    assert quick[1].final == pytest.approx(exact[1].final, 1e-6)
    np.testing.assert_allclose(*(o.values["fingers.pitch"] for _, o in (quick, exact)), 3e-3)


def test_sensitivities_do_not_import_jax():
    study = "explorer.parse_study(explorer.examples()['gan-on-sic'])"
    code = f"import sys, explorer; explorer.sensitivities({study}); print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
