"""Exact recursive convolution of piecewise linear power, linear in the number of steps."""

import jax
import jax.numpy as jnp
from jax import Array

from kernels.dynamics import rise_map as port_model
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.rise_map import Calibration


def step_weights(tau: Array, dt: Array) -> tuple[Array, Array]:
    """Return (decay, ramp) with x1 = p0 + decay (x0 - p0) + ramp (p1 - p0), for any dt >= 0."""
    x = dt / tau
    decay, small = jnp.exp(-x), x < 1e-3
    ramp = jnp.where(
        small, x * (1 / 2 - x * (1 / 6 - x / 24)), 1 - (1 - decay) / jnp.where(small, 1.0, x)
    )
    return decay, ramp


def advance(states: Array, weights: tuple[Array, Array], before: Array, after: Array) -> Array:
    """Take the filtered powers (pole, port) through one step."""
    decay, ramp = (weight[:, None] for weight in weights)
    return before[None] + decay * (states - before[None]) + ramp * (after - before)[None]


@jax.jit
def convolve(
    spectrum: PortModel, calibration: Calibration | None, states: Array, dt: Array, power: Array
) -> tuple[Array, Array, Array]:
    """Take steps (n,) through powers (n + 1, port). Return states, rises and overruns."""

    def step(states: Array, row: tuple[tuple[Array, Array], Array, Array]) -> tuple[Array, Array]:
        states = advance(states, *row)
        return states, states

    weights = step_weights(spectrum.tau[None], dt[:, None])
    states, history = jax.lax.scan(step, states, (weights, power[:-1], power[1:]))
    return states, *port_model.from_states(spectrum, calibration, history)
