import numpy as np
from numpy.testing import assert_allclose

from kernels.dynamics import rise_map
from kernels.dynamics.port_model import POLE_STEP
from tests.kernels.known import AMBIENT, climb, network, power_laws

RNG = np.random.default_rng(0)
TAU = np.exp(-POLE_STEP * np.arange(12))
RESIDUES, POWER = RNG.uniform(1, 4, (12, 2, 2)), np.array([2.0, 1.0])
# A fifth of the resistance lies in the sink's cooling, and the rest in one layer.
MODEL = network(TAU, RESIDUES, np.multiply.outer([0.2, 0.8, 0], RESIDUES.sum(0)))
LINEAR = RESIDUES.sum(0) @ POWER


def test_the_chain_climbs_layers_and_contacts_from_the_sink():
    drops = np.outer([10, 40, 5, 70, 3], [1, 0.5, 0])
    rise, overrun = rise_map.chain(power_laws(-1.4, -1), np.array([1, 0]), drops)
    lower = climb(drops[0], drops[1], -1)
    upper = climb(lower + drops[2], drops[3], -1.4)
    assert_allclose(rise, upper + drops[4], 1e-14)
    assert_allclose(overrun, (AMBIENT + np.array([upper[0], lower[0]])) / 1500, 1e-14)


def test_the_lag_is_the_slope_against_ln_tau():
    states = 1 - np.log(TAU)[:, None] * np.array([0.1, 0.3])
    assert_allclose(rise_map.lagging(states)[1:-1] / np.array([0.1, 0.3]), 1, 1e-14)


def test_a_constant_conductivity_leaves_the_sum_of_the_poles():
    states = np.random.default_rng(1).random((5, 12, 2))
    expected = (RESIDUES @ states[..., None]).sum(1)[..., 0]
    for mapping in (None, rise_map.match(MODEL, power_laws(0), POWER, LINEAR, np.ones(2))):
        assert_allclose(rise_map.from_states(MODEL, mapping, states)[0], expected, 1e-14)


def test_a_map_matched_in_one_dimension_is_exact_at_every_steady_power():
    def exact(level):
        return climb(0.2 * level * LINEAR, 0.8 * level * LINEAR, -1.3)

    mapping = rise_map.match(MODEL, power_laws(-1.3), POWER, exact(1), np.ones(2))
    levels = np.array([[0.1], [1], [2]])
    found, _ = rise_map.from_states(MODEL, mapping, np.tile((levels * POWER)[:, None], (12, 1)))
    assert_allclose(found, exact(levels), 1e-14)


def test_the_defect_meets_any_steady_state_and_spares_cold_ports():
    mapping = rise_map.match(MODEL, power_laws(-1.3), POWER, 1.5 * LINEAR, np.ones(2))
    found, _ = rise_map.from_states(MODEL, mapping, np.tile(POWER, (1, 12, 1)))
    assert_allclose(found[0], 1.5 * LINEAR, 1e-14)
    defect = rise_map.defect_against(np.array([10, 1e-5, 0]), np.array([12.0, 1, 1]))
    assert_allclose(defect, [0.02, 0, 0], 1e-15)
