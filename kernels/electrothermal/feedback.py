"""The loop in which temperature sets power and power sets temperature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kernels.design import ConductivityLaws
from kernels.dynamics import convolution
from kernels.dynamics import rise_map as port_model
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.rise_map import Calibration
from kernels.electrothermal.devices import Dissipation

TOLERANCE = 1e-10
_STRIDE = 25.0  # K, the most that one Newton step may move a temperature
_SQUARINGS = 40
_MISMATCH = 1e-7  # spread of the ports' powers in time, without which symmetry could never break

Device = Callable[[Array, Any], Dissipation]  # from the ports' rises and a bias


class Loop(NamedTuple):
    """The thermal side of the loop."""

    spectrum: PortModel
    laws: ConductivityLaws
    defect: Array  # (port,) of the steady chain, against the full solution
    calibration: Calibration | None


class State(NamedTuple):
    """A steady state of the loop."""

    rise: Array  # (port,) K
    output: Dissipation
    gain: Array  # () the largest eigenvalue of d rise/d rise around the loop; stable below 1
    converged: Array  # ()


@jax.jit
def steady_rise(loop: Loop, power: Array) -> Array:
    """Return the ports' rises at a constant power."""
    spectrum = loop.spectrum
    if spectrum.shares is None:
        return spectrum.residues.sum(0) @ power
    rise, _ = port_model.chain(loop.laws, spectrum.order, spectrum.shares @ power)
    return rise + loop.defect * rise**2


@jax.jit
def matched(loop: Loop, power: Array, exact: Array) -> Loop:
    """Make both the steady chain and the dynamic map exact at one power."""
    estimate = steady_rise(loop._replace(defect=0 * power), power)
    calibration = port_model.calibrate(loop.spectrum, loop.laws, power, exact, jnp.ones_like(power))
    return loop._replace(defect=port_model.defect_against(estimate, exact), calibration=calibration)


def dominant(matrix: Array) -> tuple[Array, Array]:
    """Return the largest eigenvalue of a matrix with a real spectrum, and its projector.

    Repeated squaring does this on any device, and differentiates it at double eigenvalues too.
    """

    def square(_: Array, power: Array) -> Array:
        power = power / jnp.abs(power).max()
        return power @ power

    fixed = jax.lax.stop_gradient(matrix)
    shifted = fixed + (jnp.abs(fixed).sum(1).max() + 1e-12) * jnp.eye(len(fixed))
    projector = jax.lax.fori_loop(0, _SQUARINGS, square, shifted)
    projector = projector / jnp.trace(projector)
    return jnp.trace(projector @ matrix), projector


def _around(loop: Loop, device: Device, bias: Any) -> Callable[[Array], Array]:
    return lambda rise: steady_rise(loop, device(rise, bias).power)


def loop_gain(loop: Loop, device: Device, bias: Any, rise: Array) -> Array:
    """Return the loop's gain at some rises, differentiably."""
    return dominant(jax.jacfwd(_around(loop, device, bias))(rise))[0]


@jax.jit
def settle(loop: Loop, device: Device, bias: Any, guess: Array, steps: Array) -> State:
    """Find a stable state by Newton's method.

    Where the gain is above 1, the step is shifted so that it leaves an unstable state as the device
    would, and a nudge along the unstable mode breaks any symmetry.
    """
    around, size = _around(loop, device, bias), len(guess)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, rise, *_ = state
        matrix, residual = jax.jacfwd(around)(rise), around(rise) - rise
        gain, projector = dominant(matrix)
        move = jnp.linalg.solve(
            (1 + 2 * jnp.maximum(gain - 1, 0)) * jnp.eye(size) - matrix, residual
        )
        mode = projector @ jnp.sqrt(1.0 + jnp.arange(size))
        move = move + jnp.where(gain >= 1, 1e-4 * mode / jnp.abs(mode).max(), 0)
        done = (jnp.abs(residual).max() <= TOLERANCE * (1 + rise.max())) & (gain < 1)
        move = move * _STRIDE / jnp.maximum(jnp.abs(move).max(), _STRIDE)
        return count + 1, jnp.where(done, rise, jnp.maximum(rise + move, 0)), gain, done

    def going(state: tuple[Array, ...]) -> Array:
        return (
            (state[0] < steps)
            & ~state[3]
            & (loop.laws.ambient + state[1].max() < loop.laws.limit.max())
        )

    start: tuple[Array, ...] = (jnp.zeros((), int), guess, jnp.zeros(()), jnp.array(False))
    _, rise, gain, done = jax.lax.while_loop(going, step, start)
    return State(rise, device(rise, bias), gain, done)


@jax.jit
def sensitivity(
    loop: Loop, device: Device, bias: Any, change: Any, rise: Array
) -> tuple[Array, Array]:
    """Return how a steady state's rises and currents follow a change of bias."""
    _, push = jax.jvp(lambda b: _around(loop, device, b)(rise), (bias,), (change,))
    matrix = jax.jacfwd(_around(loop, device, bias))(rise)
    warming = jnp.linalg.solve(jnp.eye(len(rise)) - matrix, push)
    return warming, jax.jvp(lambda r, b: device(r, b).current, (rise, bias), (warming, change))[1]


class Trajectory(NamedTuple):
    """The loop at a series of instants."""

    rise: Array  # (n, port) K
    output: Dissipation  # each with a leading axis of n
    overrun: Array  # (layer,)
    resolved: Array  # () every step converged, and was short enough not to hide an instability


@jax.jit
def march(
    loop: Loop, device: Device, states: Array, dt: Array, gate: Array, bias: Any
) -> tuple[Array, Trajectory]:
    """Step implicitly through time. `gate` and `bias` hold values at the end of each step.

    The first step must have dt = 0; so does each at which the drive jumps.
    """
    size = states.shape[1]
    skew = 1 + _MISMATCH * jnp.linspace(-1, 1, size)

    def step(carry: tuple[Array, Array], row: tuple[Array, Array, Any]) -> tuple[Any, Any]:
        (states, before), (dt, gate, bias) = carry, row
        weights = convolution.step_weights(loop.spectrum.tau, dt)

        def react(power: Array) -> tuple[Array, Any]:
            after = convolution.advance(states, weights, before, power)
            rise, overrun = port_model.from_states(loop.spectrum, loop.calibration, after[None])
            power, current, valid = device(rise[0], bias)
            output = Dissipation(gate * power * skew, gate * current, valid | (gate == 0))
            return output.power, (after, rise[0], output, overrun)

        def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, power, *_ = state
            answer, slope = jax.linearize(lambda p: react(p)[0], power)
            matrix = jax.vmap(slope, 0, 1)(jnp.eye(size))
            move = jnp.linalg.solve(jnp.eye(size) - matrix, answer - power)
            return (
                count + 1,
                power + move,
                jnp.abs(move).max() <= 1e-6 * jnp.abs(answer).max() + 1e-18,
                matrix,
            )

        start: tuple[Array, ...] = (jnp.zeros((), int), before, jnp.array(False), jnp.eye(size))
        _, power, done, matrix = jax.lax.while_loop(lambda s: (s[0] < 30) & ~s[2], newton, start)
        after, *seen = react(power)[1]
        return (after, power), (*seen, done & (dominant(matrix)[0] < 1))

    (states, _), (rise, output, overrun, fine) = jax.lax.scan(
        step, (states, jnp.zeros(size)), (dt, gate, bias)
    )
    return states, Trajectory(rise, output, overrun.max(0), fine.all())


@jax.jit
def balance(loop: Loop, device: Device, omega: Array, bias: Any, power: Array) -> Trajectory:
    """Go once around the loop for periodic power (*phase, port): one phase axis for each tone.

    `omega` (*phase) holds the mixing frequencies in FFT order, and `bias` a flat axis of phases.
    """
    axes, size = tuple(range(omega.ndim)), power.shape[-1]
    lowpass = 1 / (1 + 1j * jnp.tensordot(omega, loop.spectrum.tau, 0))
    spectrum = lowpass[..., None] * jnp.fft.fftn(power, axes=axes)[..., None, :]
    states = jnp.fft.ifftn(spectrum, axes=axes).real.reshape(omega.size, -1, size)
    rise, overrun = port_model.from_states(loop.spectrum, loop.calibration, states)
    return Trajectory(rise, jax.vmap(device)(rise, bias), overrun, jnp.array(True))
