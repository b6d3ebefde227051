"""Periodic states of a self-heating device: tones by harmonic balance, pulses by shooting."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import NoConvergence, newton_krylov

from explorer.electrothermal import instants, transient
from explorer.electrothermal.device import Biased, PowerFunction, biased
from explorer.electrothermal.refinement import Attempt, Defects, refined
from explorer.electrothermal.results import Harmonics, Waveform
from explorer.electrothermal.steady import first_loop, on_port_model
from explorer.electrothermal.thermal import Thermal
from explorer.electrothermal.tones import mixing_of
from explorer.errors import InputError, SolveError
from explorer.solve import drives
from explorer.study.model import Study
from kernels.electrothermal import feedback
from kernels.electrothermal.devices import Dissipation
from kernels.numerics.backend import Array

_KRYLOV = 12  # vectors in a Krylov space; each costs a run through one period
_MOST_STATES = 2**25  # phases times poles times ports, which bounds the memory of a balance
_FAILED = "The periodic state {}. Lower the bias or add ballast; a transient shows what happens."

Map = Callable[[Float[np.ndarray, "*state"]], Float[np.ndarray, "*state"]]


def _largest_gain(around: Map, state: Float[np.ndarray, "*state"]) -> float:
    """Estimate the rightmost eigenvalue of a map's Jacobian, by Arnoldi's method."""
    size, here = 1e-5 * np.abs(state).max() + 1e-15, around(state)
    # Start from a steady, uneven disturbance: the slow modes are the ones that grow.
    start = np.broadcast_to(np.random.default_rng(0).normal(size=state.shape[-1]), state.shape)
    basis, images = [start.ravel() / np.linalg.norm(start)], list[Float[np.ndarray, " entry"]]()
    while len(images) < len(basis):
        images.append((around(state + size * basis[-1].reshape(state.shape)) - here).ravel() / size)
        new = images[-1]
        for _ in range(2):
            new = new - np.transpose(basis) @ (np.array(basis) @ new)
        if len(basis) < _KRYLOV and np.linalg.norm(new) > 1e-4:
            basis.append(new / np.linalg.norm(new))
    return float(np.linalg.eigvals(np.array(basis) @ np.transpose(images)).real.max())


def _fixed_point(around: Map, guess: Float[np.ndarray, "*state"]) -> Float[np.ndarray, "*state"]:
    """Solve x = around(x)."""
    scale, state = np.abs(guess).max() + 1e-15, None
    with contextlib.suppress(NoConvergence, ValueError), np.errstate(all="ignore"):
        state = scale * newton_krylov(
            lambda x: around(scale * x) / scale - x,
            guess / scale,
            f_tol=1e-6,
            maxiter=25,
            rdiff=1e-5,
            inner_maxiter=_KRYLOV,
        )
    if state is None:
        raise SolveError(_FAILED.format("was not found"))
    return state


def _require_stable(around: Map, state: Float[np.ndarray, "*state"]) -> None:
    if not _largest_gain(around, state) < 1:
        raise SolveError(_FAILED.format("is unstable"))


def _averaged(
    device: Callable[..., Dissipation],
    weights: Float[Array, " instant"],
    rise: Float[Array, " port"],
    series: Any,
) -> Dissipation:
    power, current, valid = jax.vmap(device, (None, 0))(rise, series)
    return Dissipation(weights @ power, weights @ current, jnp.all(valid))


def _mean_power(
    thermal: Thermal, source: Biased, weights: Float[Array, " instant"]
) -> Float[np.ndarray, " port"]:
    """Guess the mean power from a device too slow to follow its drive."""
    slow = Biased(jax.tree_util.Partial(_averaged, source.device, weights), source.bias)
    _, state = on_port_model(thermal, slow, first_loop(thermal, slow), np.zeros(len(thermal.ports)))
    if not state.converged:
        raise SolveError(_FAILED.format("does not exist: the device runs away"))
    return np.asarray(state.output.power)


def _pulsed(thermal: Thermal, source: Biased) -> Waveform:
    pulse = thermal.layout.design.pulse
    assert pulse is not None
    base = instants.pulse_train(pulse, float(pulse.period), 2)
    kept = np.exp(-pulse.period / np.asarray(thermal.loop.tau))[:, None]
    lost = -np.expm1(-pulse.period / np.asarray(thermal.loop.tau))[:, None]
    steady = source._replace(bias=transient.repeated(source.bias, 1))
    states = np.ones_like(kept) * _mean_power(thermal, steady, pulse.duty[None])

    def attempt(level: int, defects: Defects) -> Attempt:
        nonlocal states
        times, gate = transient.halved(*base, level)
        series = source._replace(bias=transient.repeated(source.bias, len(times)))
        run = partial(
            transient.run_steps, thermal.loop, series, times=times, gate=gate, defect=defects(times)
        )

        def around(start: Float[np.ndarray, "pole port"]) -> Float[np.ndarray, "pole port"]:
            """Return where this period would settle: (end - k start)/(1 - k), k = exp(-T/tau)."""
            end, track = run(start)
            return (np.asarray(end) - kept * start) / lost if track.resolved else np.nan * start

        states = _fixed_point(around, states)
        if level == 1:
            _require_stable(around, states)
        return Attempt(times, run(states)[1], lambda own: drives.waveform(times, own, times, True))

    (times, track, _), verdict = refined(thermal, attempt, 6)
    power, rise, current = map(np.asarray, (track.output.power, track.rise, track.output.current))
    return Waveform(thermal.ports, times, power, rise, current, **verdict)


def _lines(
    tones: Float[np.ndarray, " tone"],
    shape: tuple[int, ...],
    samples: Float[np.ndarray, "phase column"],
) -> tuple[Float[np.ndarray, " line"], Complex[np.ndarray, "line column"]]:
    """Return the distinct mixing frequencies, and the samples' amplitudes at them."""
    orders = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")
    mixed = np.tensordot(tones, orders, 1).ravel()
    grid = samples.reshape(*shape, -1)
    amplitudes = np.fft.fftn(grid, axes=range(len(shape))).reshape(len(mixed), -1) / len(mixed)
    _, first, line = np.unique(np.round(np.abs(mixed) / tones.max(), 12), True, True)
    merged = np.zeros((len(first), amplitudes.shape[1]), complex)
    np.add.at(merged, line, np.where(mixed[:, None] < 0, amplitudes.conj(), amplitudes))
    return np.append(0, np.abs(mixed[first[1:]])), merged


def _highest(
    shape: tuple[int, ...], rise: Float[Array, "phase port"]
) -> Float[np.ndarray, " port"]:
    """Return each port's maximum over all phases, on a finer grid than was solved."""
    from scipy.signal import resample  # slow to import, and pulses do not need it

    grid = np.reshape(rise, (*shape, -1))
    for axis, count in enumerate(shape):
        grid = resample(grid, max(count, 256) if len(shape) < 3 else 2 * count, axis=axis)
    return grid.max(tuple(range(len(shape))))


def _balanced(thermal: Thermal, source: Biased, tones: Float[np.ndarray, " tone"]) -> Harmonics:
    """Balance a source whose bias is a function from phases (phase, tone) to a bias for each.

        rise(omega) = Z(j omega) P(omega),   P(phase) = device(rise(phase), bias(phase))

    in K, K/W and W, at every mixing frequency of the tones. [Batty], section IV.
    """
    ports, mean, mixing = len(thermal.ports), None, mixing_of(tones)

    def attempt(level: int, defects: Defects) -> Attempt:
        nonlocal mean
        counts = np.reshape(shape := mixing.shape(level), (-1, *(1,) * len(shape)))
        phases = np.indices(shape) / counts
        orders = np.where(phases < 0.5, phases, phases - 1) * counts
        omega = 2 * np.pi * np.tensordot(mixing.rates, orders, 1)
        of_tones = 2 * np.pi * mixing.orders @ phases.reshape(len(shape), -1)
        series = source._replace(bias=source.bias(of_tones.T))
        if mean is None:
            mean = _mean_power(thermal, series, np.full(omega.size, 1 / omega.size))
        # One rising number for each phase lets successive grids be compared like times.
        labels = np.tensordot(4096.0 ** -np.arange(len(shape)), phases, 1).ravel()
        run = partial(
            feedback.balance,
            thermal.loop,
            series.device,
            omega,
            series.bias,
            defect=defects(labels),
        )

        def around(power: Float[np.ndarray, "*phases port"]) -> Float[np.ndarray, "*phases port"]:
            return np.asarray(run(power).output.power).reshape(power.shape)

        power = _fixed_point(around, around(np.ones((*omega.shape, 1)) * mean))
        _require_stable(around, power)
        track = run(power)
        return Attempt(labels, jax.device_get(track), partial(drives.Phases, omega))

    room = _MOST_STATES / (len(thermal.loop.tau) * ports * np.prod(mixing.shape(0)))
    levels = int(np.clip(np.log2(room) / len(mixing.rates) + 1, 2, 7))
    (labels, track, _), verdict = refined(thermal, attempt, levels)
    shape = next(own for own in map(mixing.shape, range(levels)) if np.prod(own) == len(labels))
    frequencies, lines = _lines(mixing.rates, shape, np.hstack([track.rise, *track.output[:2]]))
    rise, power, current = np.split(lines, 3, axis=1)
    return Harmonics(
        thermal.ports,
        tuple(tones),
        frequencies,
        rise,
        power,
        current,
        _highest(shape, track.rise),
        **verdict,
    )


def periodic_state(
    study: Study,
    values: Mapping[str, Any] | None = None,
    *,
    power: PowerFunction | None = None,
    bias: Any = None,
    tones: Sequence[float] = (),
) -> Waveform | Harmonics:
    """Find the stable state that the study's [device] settles to under its pulse or its tones.

    Pulses give one period as a Waveform, and tones give Harmonics. `power` and `bias` are as for
    `operating_point`. With them, `tones` lists frequencies in Hz, and `bias` is then a
    JAX function of the tones' phases in radians.
    """
    if len(tones) and not (
        power and callable(bias) and len(set(tones)) == len(tones) and min(tones) > 0
    ):
        raise InputError("`tones` needs `power`, a function `bias`, and different frequencies.")
    pulsed = "power.pulse.period" in study.values
    frequencies = np.array(tones if power else transient.tones_of(study), float)
    if pulsed == bool(len(frequencies)):
        raise InputError(
            "A periodic state needs either a pulse in [power] or [device.tones], and not both."
        )
    thermal = Thermal(study, values)
    thermal.require_plain("periodic_state")
    source = biased(thermal, power, bias)
    if pulsed:
        return _pulsed(thermal, source)

    def swung(phases: Float[np.ndarray, "phase tone"]) -> Any:
        return transient.bias_at(study, source.bias, transient.swing(study, phases))

    return _balanced(thermal, source._replace(bias=jax.vmap(bias) if power else swung), frequencies)
