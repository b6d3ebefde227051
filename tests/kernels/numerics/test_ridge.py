import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hilbert, lstsq, norm

from kernels.numerics.ridge import pseudo_inverse


@pytest.mark.parametrize("shape", [(20, 6), (6, 20)])
@pytest.mark.parametrize("ridge", [1e-3, 0.5])
def test_matches_least_squares_on_the_augmented_system(shape, ridge):
    rng = np.random.default_rng(0)
    matrix, b = 7 * rng.normal(size=shape), rng.normal(size=shape[0])
    augmented = np.vstack([matrix, ridge * norm(matrix, 2) * np.eye(shape[1])])
    expected = lstsq(augmented, np.append(b, np.zeros(shape[1])))[0]
    project, expand = pseudo_inverse(matrix, ridge)
    assert_allclose((b @ project) @ expand, expected, 0, 1e-14)


def test_an_ill_conditioned_fit_leaves_a_residual_below_the_ridge():
    matrix = hilbert(30)
    project, expand = pseudo_inverse(matrix, 1e-12)
    b = matrix.sum(1)
    assert_allclose(matrix @ ((b @ project) @ expand), b, 1e-13)
