"""The operator, k(T) and the reduction, against dense matrices and closed forms."""

from functools import reduce

import jax
import numpy as np
import pytest
from scipy.linalg import eigh

import explorer
from kernels.mesh import operator, reduction
from tests.cases import slab
from tests.explorer.solve.fem.blocks import model_of
from tests.gradients import assert_gradient
from tests.kernels import known


def solved():
    model = model_of(known.structure())
    return model.steady[0].equations, model.driven_loads(model.classes[0])


def test_conjugate_gradients_match_a_dense_solve():
    rng = np.random.default_rng(0)
    basis = tuple(rng.normal(size=(n + 2, n)) for n in (4, 3, 5))
    diagonal, loads = 10 ** rng.uniform(-1, 1, (6, 5, 7)), rng.normal(size=(2, 4, 3, 5))
    whole = reduce(np.kron, basis)
    matrix = whole.T @ (diagonal.reshape(-1, 1) * whole)
    equation = operator.Operator(basis, diagonal, matrix.diagonal().reshape(4, 3, 5) ** -0.5, ())
    expected = np.linalg.solve(matrix, loads.reshape(2, -1).T).T
    for place in (lambda tree: tree, jax.device_put):
        fields, energy, _ = operator.solve(*place((equation, loads, np.array(1e-24), np.zeros(1))))
        np.testing.assert_allclose(fields.reshape(2, -1), expected, atol=1e-9)
        np.testing.assert_allclose(energy, (expected * loads.reshape(2, -1)).sum(1), rtol=1e-9)


def test_contacts_and_poor_conductors_take_few_steps():
    equations, loads = solved()
    rough = equations._steady_operator.matrix
    steps = [
        operator.solve(matrix, loads, np.array(1e-8), np.zeros(1))[2].item()
        for matrix in (rough, rough._replace(subdomains=()))
    ]
    assert steps[0] < 40 < steps[1]


def test_k_of_t_matches_kirchhoffs_closed_form(always_meshed):
    study = slab([(50, 60, "k_exponent = -1.5", "")], power=2.0)
    meshed = study.with_values({"layers.layer1.size": ["100 um", "100 um"]})
    theta = 2.0 * 50e-6 / (60 * 1e-8)
    expected = 300 * ((1 - 0.5 * theta / 300) ** -2 - 1)
    assert explorer.solve_study(meshed, dynamic=False).peak_rise == pytest.approx(expected, 1e-6)


def test_the_linearised_equation_is_the_derivative_and_has_its_adjoint():
    equations, loads = solved()
    loads, equations.nonlinear_tolerance = 0.1 * loads[0], 1e-9
    probe = equations.apply_both(np.ones_like(loads)[None])[1]
    up, field, down = (
        equations.solve_nonlinear(scale * loads, 0 * loads)[0] for scale in (1.001, 1, 0.999)
    )
    tangent = equations.solve_linearised(field, loads, 1e-8, False)[0]
    adjoint = equations.solve_linearised(field, probe, 1e-8, True)[0]
    assert_gradient(np.vdot(loads, tangent), np.vdot(loads, up - down) / 2e-3, 1e-5)
    assert_gradient(np.vdot(probe, tangent), np.vdot(adjoint, loads), 1e-5)


def test_modes_match_scipy_and_drop_a_repeated_field():
    fields = np.random.default_rng(1).normal(size=(4, 9))
    pencil = fields @ fields.T, fields * np.geomspace(1e-9, 1, 9) @ fields.T
    twice = np.ix_(*[[0, 1, 2, 3, 1]] * 2)
    tau, mix = reduction.modes(pencil[0][twice], pencil[1][twice])
    np.testing.assert_allclose(np.sort(tau), eigh(pencil[1], pencil[0])[0], rtol=1e-8)
    np.testing.assert_allclose(mix @ pencil[0][twice] @ mix.T, np.eye(4), atol=1e-9)


def test_a_structure_is_the_same_on_jax(monkeypatch):
    study = known.structure().with_values({"analysis.times": ["1 us"]})
    plain = explorer.solve_study(study, dynamic=False)
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    compiled = explorer.solve_study(study, dynamic=False)
    for key in ("r_th", "peak_rise"):
        np.testing.assert_allclose(getattr(compiled, key), getattr(plain, key), rtol=1e-5)
