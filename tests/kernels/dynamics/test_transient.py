import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from kernels import pipeline
from kernels.design import Pulse
from kernels.dynamics import transient
from tests.kernels import known
from tests.kernels.known import AMBIENT, AREA, RESISTANCE, SLAB_SHARE, SLAB_TAU, climb

TIMES = np.geomspace(1e-6, 1e-1, 16)


def respond(case, period=None, duty=None):
    (plan, scales, design), (x, y) = case, case.factors()
    pulse = period and Pulse(np.array(period), np.array(duty))
    z = pipeline.stack_stage(plan, 0, scales, None, design.stack, design.levels)
    steady = pipeline.combine(plan, 0, scales, (z, x, y), design.laws, design.power).steady
    factors = transient.transient_weights(*case.vertical, pulse), z.steady, x, y
    return transient.respond(
        plan, scales, factors, design.laws, (design.power, pulse), steady, None, TIMES
    )


def test_a_linear_slab_follows_its_modes():
    found = respond(known.slab(), 2e-5, 0.25)
    assert_allclose(found.step[:, 0], known.slab_step(TIMES), 0, 3e-4 * RESISTANCE)
    short = 1 - np.expm1(-5e-6 / SLAB_TAU) / np.expm1(-2e-5 / SLAB_TAU)
    top = RESISTANCE * (1 - SLAB_SHARE @ short)
    assert_allclose([found.pulsed.rise, found.pulsed.peak], top, 1e-4)
    assert_allclose(found.pulsed.mean, RESISTANCE / 4, 1e-10)


def test_a_step_with_k_of_t_follows_finite_volumes_and_settles_exactly():
    cells = 60
    d, flux = 50e-6 / cells, 2 / AREA

    def warming(_, rise):
        theta = AMBIENT * np.log1p(rise / AMBIENT)
        down = -100 / d * np.diff(theta, append=-theta[-1])
        return -np.diff(down, prepend=flux) / (2e6 * d)

    path = solve_ivp(warming, (0, TIMES[-1]), np.zeros(cells), "LSODA", TIMES, rtol=1e-7, atol=1e-7)
    expected = climb(path.y[0], flux * d / 200, -1)
    found = respond(known.slab(-1, power=2.0))
    assert found.pulsed is None
    assert_allclose(found.step[:, 0], expected, 0.05)  # the map is of first order in time
    assert_allclose(found.step[-1], climb(0, 2 * RESISTANCE, -1), 1e-11)


def test_long_pulses_with_k_of_t_reach_the_steady_state():
    case, hot = known.slab(-1, power=2.0), climb(0, 2 * RESISTANCE, -1)
    found = respond(case, 1.0, 0.5).pulsed
    assert_allclose([found.rise, found.peak], hot, 1e-11)
    assert_allclose(found.mean, hot / 2, 1e-3)
    assert_allclose(found.overrun, (AMBIENT + hot) / case.design.laws.limit, 1e-11)
    assert found.converged
