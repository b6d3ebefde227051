import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from kernels.numerics import linalg
from tests.gradients import assert_gradient
from tests.kernels.known import on_both
from tests.lapack import batched_calls, lowered

RNG = np.random.default_rng(0)
STACK = RNG.normal(size=(2, 3, 4, 4)) + 2 * np.eye(4)
MATRIX, WEIGHTS = STACK[0, 0], RNG.normal(size=(4, 4))
LARGE = 1e8  # as a mesh's wavenumbers are, in 1/m


def through_inv(library, matrix):
    return jnp.abs(library.inv(matrix + 1j * WEIGHTS)).sum(0)


def through_solve(library, matrix):
    return library.solve(matrix, matrix[0] ** 2)


def through_eigh(library, matrix):
    values, vectors = library.eigh(LARGE * (matrix + matrix.T))
    return values / LARGE + (WEIGHTS * vectors**2).sum(0)


def through_svd(library, matrix):
    u, values, vt = library.svd(LARGE * matrix)
    return values / LARGE + (WEIGHTS * u * vt.T).sum(0)


def in_a_loop(function):
    return lambda x: jax.lax.scan(lambda y, _: (y + function(y)[None] / 99, None), x, length=2)[0]


ROUTINES = [through_inv, through_solve, through_eigh, through_svd]
TRANSFORMS = {  # of a function, with `vmap` or something in its place
    "vmap of vmap": (lambda f, vmap: vmap(vmap(f)), STACK),
    "vmap of jacfwd": (lambda f, vmap: vmap(jax.jacfwd(f)), STACK[0]),
    "jacrev of vmap": (lambda f, vmap: jax.jacrev(vmap(jax.checkpoint(f))), STACK[0]),
    "hessian of a loop": (lambda f, _: jax.hessian(in_a_loop(f)), MATRIX),
}


@on_both
def test_the_routines_agree_with_scipy(xp):
    matrix, identity = xp.asarray(MATRIX), np.broadcast_to(np.eye(4), STACK.shape)
    assert_allclose(linalg.inv(xp.asarray(STACK)) @ STACK, identity, 0, 1e-13)
    assert_allclose(MATRIX @ linalg.solve(matrix, WEIGHTS[0]), WEIGHTS[0], 1e-13)
    values, vectors = map(np.asarray, linalg.eigh(matrix + matrix.T))
    assert_allclose(values, scipy.linalg.eigvalsh(MATRIX + MATRIX.T), 1e-13)
    assert_allclose(vectors * values @ vectors.T, MATRIX + MATRIX.T, 0, 1e-13)
    u, singular, vt = map(np.asarray, linalg.svd(matrix))
    assert_allclose(singular, scipy.linalg.svdvals(MATRIX), 1e-14)
    assert_allclose(u * singular @ vt, MATRIX, 0, 1e-14)
    assert np.isnan(linalg.svd(matrix * np.nan)[1]).all()


@pytest.mark.parametrize("through", ROUTINES)
@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations_match_those_of_jax_with_no_batch_on_a_cpu(through, name):
    transform, argument = TRANSFORMS[name]
    ours = transform(partial(through, linalg), jax.vmap)
    theirs = transform(partial(through, jnp.linalg), lambda f: partial(jax.lax.map, f))
    assert not batched_calls(lowered(ours, argument))
    expected = jax.jit(theirs)(argument)
    assert_gradient(jax.jit(ours)(argument), expected, 0, 1e-12 * np.abs(expected).max())


def test_any_axis_may_be_mapped_also_without_jit():
    with jax.disable_jit():
        inverses = jax.vmap(linalg.inv, 2)(np.moveaxis(STACK[0], 0, 2))
    assert_allclose(inverses, np.linalg.inv(STACK[0]), 1e-12)


def test_a_gpu_gets_the_whole_batch():
    program = lowered(jax.vmap(linalg.inv), STACK, platform="cuda")
    assert re.search(r"@cu\w+getrf.*\(tensor<2x3x4x4xf64>", program)


@pytest.mark.parametrize("through", ROUTINES)
def test_the_test_suite_refuses_to_compile_a_batch(through):
    with pytest.raises(AssertionError, match="can deadlock"):
        jax.jit(jax.vmap(partial(through, jnp.linalg)))(STACK[0])


def test_a_gpus_svd_keeps_small_singular_values_and_the_null_vector():
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(3, 40, 40)))[0] for _ in range(2))
    sigma = np.append(np.geomspace(1, 1e-8, 39), 0)
    matrices = u * sigma @ v.mT
    found_u, found_sigma, found_vt = jax.device_get(jax.lax.map(linalg.svd_by_eigh, matrices))
    np.testing.assert_allclose(found_sigma, np.tile(sigma, (3, 1)), 1e-7, 1e-15)
    np.testing.assert_allclose(found_u * found_sigma[:, None] @ found_vt, matrices, 0, 1e-14)
    np.testing.assert_allclose(np.abs(found_vt @ v), np.tile(np.eye(40), (3, 1, 1)), 0, 1e-6)
    program = lowered(linalg.svd, matrices, platform="cuda")
    assert "syev" in program
    assert "gesvd" not in program
