import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kernels.stack import gaussian_sum, weights
from tests import cases
from tests.kernels import known
from tests.oracle import series


@pytest.mark.parametrize("s", [np.array([0, 1e5]), np.array([0, 1e3j, 1e5 + 1e9j])], ids=str)
def test_one_layer_is_a_shorted_line(s):
    slab = known.slab()
    k = gaussian_sum.wavenumbers(slab.plan, slab.scales.length)
    gamma = np.sqrt(k**2 + 2e4 * s[:, None] + 1e-30)
    found = weights.transfer(*slab.vertical, s)[:, 0, 0]
    assert_allclose(found, np.tanh(gamma * 50e-6) / (100 * gamma), 1e-13)


def test_levels_and_depths_match_stiffness_matrices():
    case, depths = known.scattered(), np.array([3e-6, 10e-6])
    k2 = gaussian_sum.wavenumbers(case.plan, case.scales.length) ** 2
    means, points = weights.transfer_with_depths(*case.vertical, np.array([1e6j]), depths)
    boxes = np.array([0, 2e-6, *depths]), np.array([0, 4e-6, 0, 0])
    expected = series.green(case.design.stack, *boxes, k2, 1e6j)[:, :, :2]
    found, scale = np.concatenate([means[0], points[0]]), abs(expected).max((1, 2))
    assert_allclose(found / scale, np.moveaxis(expected, 0, 2) / scale, 0, 1e-8)


def test_steady_weights_sum_to_the_response_of_each_mode():
    case, k = known.scattered(), np.geomspace(5e4, 1e6, 9)
    found = weights.steady_weights(*case.vertical, np.array([3e-6, 10e-6]))
    boxes = np.array([0, 2e-6, 1e-6, 3e-6, 10e-6]), np.array([0, 4e-6, 0, 0, 0])
    expected = series.green(case.design.stack, *boxes, k**2).real[:, :, :2]
    basis = np.exp(-(np.outer(gaussian_sum.widths(case.plan, case.scales.length), k) ** 2))
    summed = np.concatenate([found.means, found.at_depths])[..., :-1] @ basis
    assert_allclose(summed, np.moveaxis(expected, 0, 2), 0, 1e-7 * expected.max())
    assert_array_equal(found.layer, [0, 1])


def test_sample_depths_average_across_an_interface():
    plan, _, design = known.scattered()
    depths, averaging = weights.sample_depths(plan, design.stack, design.levels)
    assert_allclose((averaging * abs(depths - 4e-6)).sum(1), [4e-6, 1e-6, 3e-6], 1e-14)


def test_a_unit_jump_divides_as_the_admittances_of_its_sides():
    case = known.planned(cases.slab([(10, 50, "k_exponent = -1", ""), (20, 200, "", "")]))
    k = gaussian_sum.wavenumbers(case.plan, case.scales.length) + 1e-30
    up, down = 50 * np.tanh(k * 10e-6), 200 / np.tanh(k * 20e-6)
    jumps = weights.steady_weights(*case.vertical, np.array([10e-6])).jumps
    assert_allclose(jumps.at_sides[:, 0], np.array([down, -up]) / (up + down), 0, 1e-13)
    assert_allclose(jumps.at_depths[0, 0], -up / (up + down), 0, 1e-13)
