import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import roots_chebyt

from kernels.numerics import chebyshev


@pytest.mark.parametrize("count", [1, 2, 11, 15])
def test_the_rule_is_exact_for_polynomials_on_chebyshevs_nodes(count):
    nodes, weights = chebyshev.nodes_and_weights(count)
    assert_allclose(2 * nodes - 1, roots_chebyt(count)[0], 0, 1e-15)
    assert_allclose(weights @ np.vander(nodes, increasing=True), 1 / np.arange(1, count + 1), 1e-14)


def test_a_stretch_resolves_a_thin_boundary_layer():
    def miss(stretch):
        nodes, weights = chebyshev.nodes_and_weights(71, stretch)
        return abs(weights @ np.exp(-nodes / 1e-4) / 1e-4 - 1)

    assert miss(4) < 1e-4 < 0.1 < miss(0)


def test_panels_average_a_kinked_function_exactly():
    # Unsorted cuts inside an interval, cuts on either side of one, and a point.
    low, size = np.array([1.0, 3, 5]), np.array([3.0, 1, 0])
    cuts = np.array([[3.5, 2], [2, 9], [2, 5]])
    points, weights = chebyshev.on_panels(low, size, cuts, 5)
    assert_allclose((weights * abs(points - 2) ** 3).sum(1), [17 / 12, 15 / 4, 27], 1e-14)
    assert ((points >= low[:, None]) & (points <= (low + size)[:, None])).all()
