import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import lambertw

from kernels.numerics import anderson
from tests.gradients import assert_gradient

COUPLING = np.random.default_rng(0).normal(size=(12, 12)) / 10


def test_each_member_of_a_batch_reaches_lamberts_function():
    a = np.array([[1e-6], [0.3], [2.5]]) * np.linspace(0.5, 1, 6)  # they stop at different steps
    found, left = anderson.find_root(lambda x: x - a * np.exp(-x), a)
    assert_allclose(found, lambertw(a).real, 2e-8)
    assert left.max() <= anderson.TOLERANCE


def test_a_linear_system_is_solved_where_plain_iteration_diverges():
    matrix, right = np.diag([0.2, 1.0, 3.5]) + 0.05, np.array([1.0, -2, 3])
    found, _ = anderson.iterate(lambda x: matrix @ x - right, right, tolerance=1e-13)
    assert_allclose(found, np.linalg.solve(matrix, right), 1e-12)


def test_it_gives_up_where_there_is_no_root():
    calls = []
    _, left = anderson.iterate(lambda x: calls.append(x) or 2 + np.sin(x), np.ones(1), tolerance=0)
    assert len(calls) == 201
    assert left > anderson.TOLERANCE


def test_derivatives_in_both_directions_follow_the_implicit_function_theorem():
    def solve(b):
        return anderson.find_root(lambda x: x + COUPLING @ jax.numpy.tanh(x) - b, b)[0]

    b, v = np.random.default_rng(1).normal(size=(2, 12))
    x = root(lambda x: x + COUPLING @ np.tanh(x) - b, b, tol=1e-13).x
    inverse = np.linalg.inv(np.eye(12) + COUPLING / np.cosh(x) ** 2)
    found, forward = jax.jit(lambda b: jax.jvp(solve, (b,), (v,)))(b)
    assert_allclose(found, x, 0, 5e-8)
    assert_gradient(forward, inverse @ v, 0, 5e-8)
    assert_gradient(jax.jit(jax.grad(lambda b: v @ solve(b)))(b), v @ inverse, 0, 5e-8)
