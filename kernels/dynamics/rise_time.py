"""How fast a port responds: its 10-90% rise time and its 3 dB cutoff frequency."""

from math import log

import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.design import Plan
from kernels.dynamics import step_response as relaxation

_SETTLED = 8.0  # last time over the slowest time constant
_STENCIL = 6


def times(plan: Plan, slowest: Array) -> Array:
    """Return the log-spaced times at which `figures` wants the step response, increasing."""
    step = plan.resolution.step
    count = plan.rates + int(log(_SETTLED * relaxation.LOWEST / relaxation.MARGIN) / step)
    return _SETTLED * slowest * jnp.exp(-step * jnp.arange(count)[::-1])


def _crossing(curve: Array, level: float) -> Array:
    """Return the fractional index at which a rising curve reaches a level."""
    cell = jnp.clip((curve < level).sum() - 1, 0, len(curve) - 2)
    start = jnp.clip(cell - _STENCIL // 2 + 1, 0, len(curve) - _STENCIL)
    to_powers = np.linalg.inv(np.vander(np.arange(_STENCIL)))
    quintic = (to_powers * curve[start + jnp.arange(_STENCIL)][None, :]).sum(1)
    t = cell - start + (level - curve[cell]) / (curve[cell + 1] - curve[cell])
    for _ in range(2):
        value, slope = quintic[0], jnp.zeros(())
        for coefficient in quintic[1:]:
            value, slope = value * t + coefficient, slope * t + value
        t = t - (value - level) / slope
    return start + t


def figures(plan: Plan, slowest: Array, curves: Array) -> tuple[Array, Array]:
    """Return the rise time (s) and the cutoff (Hz) of one impedance.

    `curves` holds its step response at `times`, then its real and its imaginary part at
    `relaxation.angular_frequencies`.
    """
    step, t = plan.resolution.step, times(plan, slowest)
    response, real, imag = jnp.split(curves / curves[len(t)], [len(t), len(t) + plan.rates + 1])
    early, late = (t[0] * jnp.exp(step * _crossing(response, level)) for level in (0.1, 0.9))
    index = _crossing(1 - real[1:] ** 2 - imag[1:] ** 2, 0.5)
    return late - early, relaxation.LOWEST / slowest * jnp.exp(step * index) / (2 * jnp.pi)
