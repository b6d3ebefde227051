import numpy as np
import pytest

import explorer
from tests.cases import REFERENCE, reference

CASES = sorted(path.stem for path in REFERENCE.glob("*.json"))


@pytest.mark.parametrize("name", CASES)
def test_matches_finite_elements(name):
    study, expected = reference(name)
    solution = explorer.solve_study(study)
    assert list(solution.ports) == list(expected["ports"])
    matrices, rises = (1e-2, 2e-3) if study.has_structure else (1e-5, 1e-4)
    for key in ("r_th", "z_th", "z_real", "z_imag"):
        error = np.abs(getattr(solution, key) - expected[key]).max() / expected["r_th"].max()
        assert error <= solution.error <= matrices, key
    for key in {"rise", "peak_rise", "probe_rise"} & set(expected):
        np.testing.assert_allclose(getattr(solution, key), expected[key], rtol=rises)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
def test_the_tolerance_sets_the_error(tolerance):
    study, expected = reference("layered-cube", {"analysis.tolerance": tolerance})
    solution = explorer.solve_study(study)
    error = np.abs(solution.z_th - expected["z_th"]).max() / expected["r_th"].max()
    assert solution.error <= tolerance
    assert error <= solution.error + expected["uncertainty"].item()["z_th"]
