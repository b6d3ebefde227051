"""The loop in which temperature sets power and power sets temperature [Magnani, 1.2].

    rise = Z * P(T0 + rise, bias),   K

Its solvers take derivatives of the device's model, which may be a user's JAX function, so they run
on JAX alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from kernels.dynamics import chain, convolution
from kernels.electrothermal.devices import Dissipation
from kernels.electrothermal.thermal_model import PerPort, ThermalModel, steady_rise
from kernels.numerics import linalg, loops
from kernels.numerics.backend import Array, Flag, Scalar

TOLERANCE = 1e-10  # of the rise: Newton's method gains the last digits in one step
_STRIDE = (
    25.0  # K, the most that one Newton step may move a temperature, as currents are exponential
)
_SQUARINGS = 40  # the power 2^40 parts eigenvalues that differ by 1e-11
_MISMATCH = 1e-7  # spread of the ports' powers in time, without which symmetry could never break
_NUDGE = 1e-4  # K along an unstable mode, for the same at steady state
_STEP_TOLERANCE = 1e-6  # of the power in one time step, whose own error is a thousand times that
_MOST_NEWTON = 30  # iterations in one time step; a step that needs more is too long

Bias = Any  # a pytree of the device's values
Device = Callable[[PerPort, Bias], Dissipation]  # from the ports' rises
Matrix = Float[Array, "port port"]
Iterate = tuple[Float[Array, "..."], ...]
Carry = tuple[convolution.States, PerPort]


class State(NamedTuple):
    """A steady state of the loop."""

    rise: PerPort  # K
    output: Dissipation
    gain: Scalar  # the largest eigenvalue of d rise/d rise around the loop; stable below 1
    converged: Flag


def dominant(matrix: Matrix) -> tuple[Scalar, Matrix]:
    """Return the largest eigenvalue of a matrix with a real spectrum, and its projector.

    Repeated squaring does this on any device, and differentiates it at double eigenvalues too.
    """

    def square(_: int, power: Matrix) -> Matrix:
        power = power / jnp.abs(power).max()
        return power @ power

    fixed = jax.lax.stop_gradient(matrix)
    shifted = fixed + (jnp.abs(fixed).sum(1).max() + 1e-12) * jnp.eye(len(fixed))
    projector = jax.lax.fori_loop(0, _SQUARINGS, square, shifted)
    projector = projector / jnp.trace(projector)
    return jnp.trace(projector @ matrix), projector


def _around(loop: ThermalModel, device: Device, bias: Bias) -> Callable[[PerPort], PerPort]:
    return lambda rise: steady_rise(loop, device(rise, bias).power)


def loop_gain(loop: ThermalModel, device: Device, bias: Bias, rise: PerPort) -> Scalar:
    """Return the loop's gain at some rises, differentiably."""
    return dominant(jax.jacfwd(_around(loop, device, bias))(rise))[0]


@jax.jit
def amplification(loop: ThermalModel, device: Device, bias: Bias, rise: PerPort) -> Scalar:
    """Return what the loop makes of a relative error in all rises: |(1 - J)^-1 rise|/|rise|."""
    matrix = jax.jacfwd(_around(loop, device, bias))(rise)
    moved = jnp.abs(linalg.solve(jnp.eye(len(rise)) - matrix, rise)).max()
    return jnp.maximum(moved / (rise.max() + 1e-30), 1.0)


@jax.jit
def slopes(loop: ThermalModel, device: Device, bias: Bias, rise: PerPort) -> Matrix:
    """Return the loop's Jacobian for a change of power: (dP/d rise) (d rise/dP)."""
    thermal = jax.jacfwd(steady_rise, 1)(loop, device(rise, bias).power)
    return jax.jacfwd(lambda own: device(own, bias).power)(rise) @ thermal


@jax.jit
def settle(
    loop: ThermalModel,
    device: Device,
    bias: Bias,
    guess: PerPort,
    steps: Int[Array, ""],
    stable: Flag | bool = True,
) -> State:
    """Find a stable state by Newton's method.

    Where the gain is above 1, the step is shifted so that it leaves an unstable state as the device
    would, and a nudge along the unstable mode breaks any symmetry. Unless the state must be
    `stable`, the nearest one is found instead.
    """
    around, size = _around(loop, device, bias), len(guess)

    def step(state: Iterate) -> Iterate:
        count, rise, *_ = state
        matrix, residual = jax.jacfwd(around)(rise), around(rise) - rise
        gain, projector = dominant(matrix)
        leaving = stable & (gain >= 1)
        move = linalg.solve((1 + 2 * leaving * (gain - 1)) * jnp.eye(size) - matrix, residual)
        mode = projector @ jnp.sqrt(1.0 + jnp.arange(size))
        move = move + jnp.where(leaving, _NUDGE * mode / jnp.abs(mode).max(), 0)
        done = (jnp.abs(residual).max() <= TOLERANCE * (1 + rise.max())) & ~leaving
        move = move * _STRIDE / jnp.maximum(jnp.abs(move).max(), _STRIDE)
        return count + 1, jnp.where(done, rise, jnp.maximum(rise + move, 0)), gain, done

    def going(state: Iterate) -> Flag:
        return (
            (state[0] < steps)
            & ~state[3]
            & (loop.laws.ambient + state[1].max() < loop.laws.limit.max())
        )

    start: Iterate = (jnp.zeros((), int), guess, jnp.zeros(()), jnp.array(False))
    _, rise, gain, done = jax.lax.while_loop(going, step, start)
    return State(rise, device(rise, bias), gain, done)


@jax.jit
def sensitivity(
    loop: ThermalModel, device: Device, bias: Bias, change: Bias, rise: PerPort
) -> tuple[PerPort, PerPort]:
    """Return how a steady state's rises and currents follow a change of bias.

    d rise = (1 - J)^-1 (d around/d bias) change, where J is the loop's Jacobian.
    """
    _, push = jax.jvp(lambda b: _around(loop, device, b)(rise), (bias,), (change,))
    matrix = jax.jacfwd(_around(loop, device, bias))(rise)
    warming = linalg.solve(jnp.eye(len(rise)) - matrix, push)
    return warming, jax.jvp(lambda r, b: device(r, b).current, (rise, bias), (warming, change))[1]


class Trajectory(NamedTuple):
    """The loop at a series of instants."""

    rise: Float[Array, "n port"]  # K
    output: Dissipation  # each with a leading axis of n
    linear: Float[Array, "n port"]  # K, the rise that this power would give with constant k
    resolved: Flag  # every step converged, and was short enough not to hide an instability


@jax.jit
def march(
    loop: ThermalModel,
    device: Device,
    states: convolution.States,
    dt: Float[Array, " n"],
    gate: Float[Array, " n"],
    bias: Bias,
    defect: Float[Array, "n port"],
) -> tuple[convolution.States, Trajectory]:
    """Step implicitly through time. `gate`, `bias` and `defect` hold values at each step's end.

    The defect, as in `chain.with_defect`, stands for what k(T) adds to the linear response.
    The first step must have dt = 0; so does each at which the drive jumps.
    """
    size = states.shape[1]
    skew = 1 + _MISMATCH * jnp.linspace(-1, 1, size)

    def step(
        carry: Carry, row: tuple[Scalar, Scalar, Bias, PerPort]
    ) -> tuple[Carry, tuple[Any, ...]]:
        (states, before), (dt, gate, bias, defect) = carry, row
        weights = convolution.step_weights(loop.tau, dt)

        def react(power: PerPort) -> tuple[PerPort, tuple[Any, ...]]:
            after = convolution.advance(states, weights, before, power)
            linear = convolution.rises(loop.ports.poles, after[None])[0]
            power, current, valid = device(rise := chain.with_defect(linear, defect), bias)
            output = Dissipation(gate * power * skew, gate * current, valid | (gate == 0))
            return output.power, (after, rise, output, linear)

        def newton(state: Iterate) -> Iterate:
            count, power, *_ = state
            answer, slope = jax.linearize(lambda p: react(p)[0], power)
            matrix = jax.vmap(slope, 0, 1)(jnp.eye(size))
            move = linalg.solve(jnp.eye(size) - matrix, answer - power)
            return (
                count + 1,
                power + move,
                jnp.abs(move).max() <= _STEP_TOLERANCE * jnp.abs(answer).max() + 1e-18,
                matrix,
            )

        start: Iterate = (jnp.zeros((), int), before, jnp.array(False), jnp.eye(size))
        _, power, done, matrix = jax.lax.while_loop(
            lambda s: (s[0] < _MOST_NEWTON) & ~s[2], newton, start
        )
        after, *seen = react(power)[1]
        return (after, power), (*seen, done & (dominant(matrix)[0] < 1))

    cold: Carry = states, jnp.zeros(size)
    (states, _), (rise, output, linear, fine) = loops.scan(step, cold, (dt, gate, bias, defect))
    return states, Trajectory(rise, output, linear, fine.all())


@jax.jit
def balance(
    loop: ThermalModel,
    device: Device,
    omega: Float[Array, "*phase"],
    bias: Bias,
    power: Float[Array, "*phase port"],
    defect: Float[Array, "n port"],
) -> Trajectory:
    """Go once around the loop for periodic power, by harmonic balance [Batty, VI].

    There is one axis for each free phase. `omega` holds the mixing frequencies in FFT order, and
    `bias` and `defect` a flat axis of phases.
    """
    axes, size = tuple(range(omega.ndim)), power.shape[-1]
    lowpass = 1 / (1 + 1j * jnp.tensordot(omega, loop.tau, 0))
    spectrum = lowpass[..., None] * jnp.fft.fftn(power, axes=axes)[..., None, :]
    states = jnp.fft.ifftn(spectrum, axes=axes).real.reshape(omega.size, -1, size)
    rise = chain.with_defect(linear := convolution.rises(loop.ports.poles, states), defect)
    return Trajectory(rise, jax.vmap(device)(rise, bias), linear, jnp.array(True))
