import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import e, k
from scipy.optimize import brentq
from scipy.special import expit, wrightomega

from kernels.electrothermal import devices
from tests.gradients import assert_gradient

TEMPERATURE = np.array([[300.0, 340], [390, 360]])
SIZES = np.array([[1.0, 2], [3, 1]])
HEMT = {"vds": 20.0, "vgs": -1.0, "vpk": -1.5, "ipk": 600.0, "alpha": 0.1, "lambda": 0.01}
HEMT |= {"p1": 0.8, "p2": 0.1, "p3": 0.05, "tc_vpk": 1e-3, "tc_p1": -1e-3, "tc_ipk": -2e-3}
HBT = {"vce": 3.0, "j0": 1e8, "vbe0": 1.3, "phi": 1.1e-3, "ideality": 1.1, "beta": 80.0}
HBT |= {
    "beta_exponent": -1.0,
    "emitter_ballast": np.array([4.0, 2]),
    "base_ballast": np.full(2, 50.0),
}

hemt, hbt = jax.jit(devices.hemt), jax.jit(devices.hbt)


def test_a_hemt_follows_angelovs_formula():
    warming = TEMPERATURE - 300
    v = 0.5 - 1e-3 * warming
    psi = 0.8 * (1 - 1e-3 * warming) * v + 0.1 * v**2 + 0.05 * v**3
    expected = 1e-4 * SIZES * 600 * (1 - 2e-3 * warming) * 2 * expit(2 * psi) * 1.2 * np.tanh(2)
    found = hemt(1e-4 * SIZES, TEMPERATURE, HEMT)
    assert_allclose(found.current, expected, 1e-14)
    assert_allclose(found.power, 20 * expected, 1e-14)
    assert found.valid
    assert not hemt(1e-4 * SIZES, TEMPERATURE + 450, HEMT).valid


BETA = 80 * 300 / TEMPERATURE
THERMAL, TURN_ON = 1.1 * k / e * TEMPERATURE, 1.3 - 1.1e-3 * (TEMPERATURE - 300)
BALLAST = HBT["emitter_ballast"][:, None] * (1 + 1 / BETA) + 50 / BETA


def collector(vbe):
    """Solve each finger's loop of junction and ballast by bracketing."""

    def currents(v, n):
        return 2e-3 * SIZES[n] * np.exp((v - TURN_ON[n]) / THERMAL[n])

    def loop(v, n):
        return v + BALLAST[n] @ currents(v, n) - vbe

    return np.array([currents(brentq(loop, 0, 3, (n,), xtol=1e-15), n) for n in (0, 1)])


@pytest.mark.parametrize("drive", ["vbe", "ic", "ib"])
@pytest.mark.parametrize("vbe", [0.8, 1.35, 2.5])
def test_an_hbt_solves_its_ballast_under_each_drive(drive, vbe):
    current = collector(vbe)
    level = {"vbe": vbe, "ic": current.sum(), "ib": (current / BETA).sum()}[drive]
    found = hbt(2e-11 * SIZES, TEMPERATURE, HBT | {drive: np.array(level)})
    across = 3 - HBT["emitter_ballast"] * (current + current / BETA).sum(1)
    assert_allclose(found.current, current, 1e-9)  # k/q is given to ten digits
    assert_allclose(found.power, current * across[:, None], 1e-9)
    assert found.valid


def test_an_hbt_is_invalid_once_its_ballast_drops_more_than_vce():
    assert not hbt(2e-11 * SIZES, TEMPERATURE, HBT | {"vbe": np.array(2.5), "vce": 0.5}).valid


def test_one_segment_follows_wrights_function_with_two_derivatives():
    def current(vbe):
        return devices.hbt(2e-11 * SIZES[:, :1], TEMPERATURE[:, :1], HBT | {"vbe": vbe}).current[
            0, 0
        ]

    thermal, ballast = THERMAL[0, 0], BALLAST[0, 0]
    w = wrightomega(np.log(2e-3 * ballast / thermal) + 0.05 / thermal)
    found = jax.jit(jax.value_and_grad(jax.grad(current)))(1.35)
    assert_gradient(found, [w / (1 + w) / ballast, w / (1 + w) ** 3 / (ballast * thermal)], 1e-9)
