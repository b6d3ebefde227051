"""Conjugate gradients on JAX, which ZTH_BACKEND=jax sends the way of an accelerator."""

import jax
import numpy as np
import pytest

import explorer
from explorer.solve import programs
from tests.explorer.solve.spectral.packages import device, layer
from tests.gradients import assert_gradient

CAP = {"material": "au", "size": ["30 um", "100 um"], "depth": "-4 um", "height": "4 um"}
CHANGES = {"blocks.cap": CAP, "fingers.count": 1, "analysis.tolerance": 0.05}
STUDY = explorer.parse_study(
    device((300, 300), [layer("die", "si", 60)], 1), CHANGES | {"analysis.times": ["1 ms"]}
)


@pytest.fixture
def shapes(monkeypatch):
    """The shapes of the arguments of each distinct program that runs."""
    seen, run = set(), programs._run_compiled

    def watched(stage, static, *arguments):
        seen.add((stage.__name__, *map(np.shape, jax.tree.leaves(arguments))))
        return run(stage, static, *arguments)

    monkeypatch.setattr(programs, "_run_compiled", watched)
    return seen


@pytest.mark.slow
def test_64_meshes_share_a_few_programs_and_give_numpys_results(shapes, tmp_path, monkeypatch):
    axes = {"blocks.cap.size.x": ("10 um", "80 um"), "layers.die.thickness": ("40 um", "150 um")}
    spans = {f"sweep.{p}": {"from": a, "to": b, "points": 8} for p, (a, b) in axes.items()}
    study = STUDY.with_values(spans)
    plain = explorer.run_sweep(study, tmp_path / "a.h5", direct=True)
    assert not shapes
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    compiled = explorer.run_sweep(study, tmp_path / "b.h5", direct=True)
    assert 0 < len(shapes) <= 12
    for name in ("peak_rise", "r_th", "z_th"):
        np.testing.assert_allclose(compiled.read(name), plain.read(name), 1e-4)


def test_a_callback_never_calls_jax(shapes, monkeypatch):
    def peak(size):
        values, ranges = {"blocks.cap.size.x": size}, {"blocks.cap.size.x": (2e-5, 4e-5)}
        return explorer.solve_study(STUDY, values, dynamic=False, ranges=ranges).peak_rise

    expected = (peak(30.3e-6) - peak(29.7e-6)) / 0.6e-6
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    assert_gradient(jax.jit(jax.grad(peak))(30e-6), expected, 2e-2)
    assert not shapes


def test_a_small_mesh_does_not_start_an_accelerator(monkeypatch):
    monkeypatch.setattr(programs, "has_accelerator", pytest.fail)
    assert explorer.solve_study(STUDY, dynamic=False).peak_rise > 0


def test_an_unknown_back_end_is_named(monkeypatch):
    monkeypatch.setenv("ZTH_BACKEND", "gpu")
    with pytest.raises(explorer.InputError, match=r"ZTH_BACKEND = .gpu. is unknown"):
        explorer.solve_study(STUDY, dynamic=False)
