"""The step response and the periodic pulse response at the design's power, in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels.design import Pulse
from kernels.dynamics import rise_map as port_model
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.rise_map import Calibration

_ON, _OFF = 24, 64  # instants at which a period is sampled


class Pulsed(NamedTuple):
    """A settled train of pulses."""

    rise: Array  # (port,) K, the highest mean rise in a period
    mean: Array  # (port,) K, averaged over a period
    peak: Array  # (port,) K, at each port's hottest point
    instants: Array  # (instant,) s, through one period
    curves: Array  # (instant, port) K
    overrun: Array  # (layer,)
    converged: Array  # ()


def end_of_pulse(pulse: Pulse, tau: Array) -> Array:
    """Return the settled response of a unit relaxation at the end of each pulse."""
    return jnp.expm1(-pulse.duty * pulse.period / tau) / jnp.expm1(-pulse.period / tau)


def one_period(pulse: Pulse, tau: Array) -> tuple[Array, Array]:
    """Return instants of a period, and the settled response (instant, pole) of unit relaxations.

    They crowd after each edge. A port that is heated by its neighbours peaks after the pulse ends.
    """
    on, off = pulse.duty * pulse.period, jnp.maximum(1 - pulse.duty, 1e-12) * pulse.period
    heating = on * np.linspace(0, 1, _ON) ** 2
    cooling = off * (0.01 * jnp.minimum(on, off) / off) ** np.linspace(1, 0, _OFF)
    top = end_of_pulse(pulse, tau)[None]
    start = top * jnp.exp(-off / tau)[None]
    rising = start - (1 - start) * jnp.expm1(-heating[:, None] / tau[None])
    falling = top * jnp.exp(-cooling[:, None] / tau[None])
    return jnp.append(heating, on + cooling), jnp.concatenate([rising, falling])


def rises(
    spectrum: PortModel, calibration: Calibration | None, power: Array, response: Array
) -> tuple[Array, Array]:
    """Return rises (n, port) and overruns, when all ports share one response (n, pole)."""
    amplitudes = spectrum.residues @ power
    if calibration is None:
        return response @ amplitudes, jnp.zeros(len(spectrum.order))
    shared = response[:, :, None]
    parts = (amplitudes[None] * x for x in (shared, port_model.lagging(shared)))
    return port_model.from_amplitudes(calibration, *parts)


def highest(curves: Array) -> Array:
    """Return each port's maximum over a period (instant, port), between the samples if need be."""
    best = curves.argmax(0)
    around = jnp.clip(best[None] + np.array([[-1], [0], [1]]), 0, len(curves) - 1)
    before, top, after = jnp.take_along_axis(curves, around, 0)
    bend = 2 * top - before - after
    corner = (best == 0) | (best == _ON - 1) | (best == _ON) | (best == len(curves) - 1)
    smooth = ~corner & (bend > 1e-12 * jnp.abs(top))
    return top + jnp.where(smooth, (after - before) ** 2 / (8 * jnp.where(smooth, bend, 1.0)), 0)


def at_end_of_pulse(response: Array) -> Array:
    """Pick that instant from a period, keeping its axis."""
    return response[_ON - 1 : _ON]
