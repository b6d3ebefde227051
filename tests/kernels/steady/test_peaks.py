import numpy as np
import pytest
from numpy.testing import assert_allclose

from kernels.numerics.chebyshev import nodes_and_weights
from kernels.steady.peaks import maximum

NODES = 11, 15, 15
TOPS = np.random.default_rng(0).uniform(0, 1, (2, 20, 3))


def offsets(tops, nodes=NODES, panels=1):
    """Return z, x and y of the samples in a unit cube, from each of the tops."""
    axes = [nodes_and_weights(count)[0] for count in nodes]
    axes[1] = ((np.arange(panels)[:, None] + axes[1]) / panels).ravel()
    return [axis - tops[..., n, None, None, None] for n, axis in enumerate(np.ix_(*axes))]


@pytest.mark.parametrize("panels", [1, 3])
def test_the_top_of_a_tilted_paraboloid(panels):
    z, x, y = offsets(TOPS, panels=panels)
    found = maximum(7 - z**2 - 3 * x**2 - 2 * y**2 + 0.3 * x * y, NODES)
    assert found.shape == TOPS.shape[:-1]
    assert_allclose(found, 7, 1e-12)


def test_the_top_of_a_bell():
    z, x, y = offsets(TOPS)
    assert_allclose(maximum(1 / (1 + z**2 + x**2 + y**2), NODES), 1, 1e-4)


def test_a_slope_peaks_in_a_corner_beyond_the_samples():
    z, x, y = offsets(np.zeros(3))
    assert_allclose(maximum(x**2 + 2 * y - z, NODES), 3, 1e-13)


def test_axes_of_one_sample_and_a_flat_field():
    z, x, y = offsets(TOPS, (1, 15, 1))
    assert_allclose(maximum(2 - x**2 + 0 * (y + z), (1, 15, 1)), 2, 1e-13)
    assert_allclose(maximum(np.full(NODES, 5.0), NODES), 5, 1e-13)
