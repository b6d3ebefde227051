import numpy as np
from numpy.testing import assert_allclose
from scipy import signal

from kernels.design import Pulse
from kernels.dynamics import poles

TAU = np.array([2.0, 0.5])
MODEL = poles.PoleResidue(TAU, np.array([3.0, 1.0]).reshape(2, 1, 1))
SYSTEM = signal.lti([3.5, 4], [1, 2.5, 1])  # 3/(1 + 2 s) + 1/(1 + s/2)


def test_step_and_frequency_responses_match_the_rational_function():
    times, omega = np.linspace(0, 8, 17), np.geomspace(0.01, 100, 9)
    step = MODEL.combine(poles.after_step(TAU, times))
    assert_allclose(step[:, 0, 0], SYSTEM.step(T=times)[1], 1e-14)
    impedance = MODEL.combine(poles.at_laplace(TAU, 1j * omega))
    assert_allclose(impedance[:, 0, 0], SYSTEM.freqresp(omega)[1], 1e-14)


def test_the_end_of_a_pulse_sums_all_earlier_pulses():
    since = 0.7 * np.arange(200)[:, None]
    expected = (np.exp(-since / TAU) - np.exp(-(since + 0.21) / TAU)).sum(0)
    assert_allclose(poles.end_of_pulse(Pulse(0.7, 0.3), TAU), expected, 1e-14)


def test_very_slow_poles_lose_no_digits():
    slow = np.array([1e18])
    assert_allclose(poles.after_step(slow, np.ones(1)), 1e-18, 1e-15)
    assert_allclose(poles.end_of_pulse(Pulse(1.0, 0.3), slow), 0.3, 1e-15)
