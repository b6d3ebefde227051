import numpy as np
from numpy.testing import assert_allclose

from kernels.reduced import sampling
from kernels.reduced.model import excess
from tests.kernels.reduced.quadratic import lumps, rod, rod_excess


def test_pivots_go_by_the_distance_from_the_span_and_stop_at_the_rank():
    rows = np.array([[0, 1.0, 0], [5, 0, 0], [4, 0.5, 0], [0, 0, 1e-4]])
    assert sampling.pivots(rows, 9, 1e-3) == [1, 0]
    assert sampling.pivots(rows, 9, 1e-6) == [1, 0, 3]
    assert sampling.pivots(rows, 1, 1e-6) == [1]


def test_five_points_integrate_the_square_of_a_parabola():
    model = lumps(np.eye(3))._replace(conduction=(rod(200),))
    snapshots, others = np.random.default_rng(1).uniform(10, 90, (2, 30, 3))
    (term,) = sampling.sampled(model, snapshots, 2.0).conduction
    assert len(term.weights) == 5
    assert_allclose(excess([term], others), rod_excess(others), 1e-9)
    assert len(sampling.sampled(model, snapshots, 2.0, points=3).conduction[0].weights) == 3
