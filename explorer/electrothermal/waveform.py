"""Temperatures under a given power waveform."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from explorer.electrothermal import instants
from explorer.electrothermal.results import Waveform
from explorer.electrothermal.thermal import Thermal
from explorer.errors import InputError
from explorer.solve import drives
from explorer.study import schema
from explorer.study.model import Study
from explorer.threads import one_thread
from explorer.units import with_unit
from kernels.dynamics.convolution import convolve
from kernels.numerics.backend import Array, to_jax, to_numpy

PERIODS = 20
_BLOCK_NUMBERS = 2**18  # states per block of steps, few enough to stay in the cache
_BULK = 200  # blocks from which compiling, which takes a second or two, is quicker than NumPy
_SETTLED = 10.0  # times the slowest pole
_SHORT = 1e-3  # of the settled rise: a run that lacks more has not settled
_SHOWN_STEPS = 20_000  # short waveforms are subdivided up to about this many steps

Times = Float[np.ndarray, " _time"]
Powers = Float[np.ndarray, "_time port"]


def _blocks(times: Times, power: Powers, poles: int) -> list[tuple[Times, Powers]]:
    """Cut a waveform into (steps, powers) of one shape, filling the last with empty steps."""
    size = max(64, _BLOCK_NUMBERS // (poles * power.shape[1]))
    spare = -len(times) % size
    dt = np.pad(np.diff(times, prepend=times[0]), (0, spare))
    padded = np.pad(power, ((1, spare), (0, 0)), "edge")
    return [(dt[at : at + size], padded[at : at + size + 1]) for at in range(0, len(dt), size)]


@one_thread()
def _linear(thermal: Thermal, times: Times, power: Powers) -> Float[np.ndarray, "time port"]:
    blocks = _blocks(times, power, len(thermal.loop.tau))
    model, rises = (to_jax if len(blocks) > _BULK else to_numpy)(thermal.loop.ports.poles), []
    states: Float[Array, "pole port"] = np.zeros((len(model.tau), power.shape[1]))
    for block in blocks:
        states, part = convolve(model, states, *block)
        rises.append(part)
    return np.concatenate(rises)[: len(times)]


def respond(
    thermal: Thermal, rows: tuple[Times, Powers], times: Times, power: Powers, cut: bool = False
) -> Waveform:
    """Find the rises at some instants of a waveform, which runs straight between fewer `rows`.

    One that is `cut` goes on in truth, and is told of what it still lacks.
    """
    heated = thermal.heated(drives.waveform(*rows, times), linear := _linear(thermal, times, power))
    wave = Waveform(thermal.ports, times, power, np.asarray(heated.rise), **thermal.verdict(heated))
    return with_shortfall(thermal, wave, linear) if cut else wave


def with_shortfall(thermal: Thermal, wave: Waveform, linear: Float[Array, "time port"]) -> Waveform:
    """Warn if a run from cold ends short of its settled state.

        shortfall = g^2 sum_poles R exp(-t/tau) P,   K

    for the mean power P. k(T) raises the rise by g, and so its slope by about g^2.
    """
    tau, residues = map(np.asarray, thermal.loop.ports.poles)
    highest, times = wave.rise.max(), wave.times
    mean = np.trapezoid(wave.power, times, axis=0) / times[-1]
    last = times[wave.power.sum(1) >= mean.sum() / 2][-1]
    gain = highest / (np.max(linear) or 1.0)
    later = np.append(last, np.geomspace(times[-1], times[-1] + _SETTLED * tau[0], 64))
    short = gain**2 * (np.exp(-later[:, None] / tau) @ (residues @ mean)).max(1)
    if not (unsettled := short > _SHORT * (highest + short[0]))[0]:
        return wave
    takes = with_unit(later[1:][unsettled[:-1]][-1], "s", 2)
    note = (
        f"The run ends after {with_unit(times[-1], 's')}, about {short[0]:.2g} K short of "
        f"settling, which takes about {takes}. Give a longer duration, or ask for the settled "
        "state: 'zth solve', or --run periodic for a [device]."
    )
    return replace(wave, notes=(*wave.notes, note))


def after_switching(
    thermal: Thermal, power: Float[np.ndarray, " port"], times: Times, off: bool
) -> Float[np.ndarray, "2 time port"]:
    """Return the true and the linear change in K after switching on, or `off` once steady."""
    linear = _linear(thermal, np.append(0, times), np.tile(power, (len(times) + 1, 1)))[1:]
    drive, exact = drives.step(power, times), linear
    if off:
        lengths = np.array([_SETTLED * thermal.loop.tau[0].item(), 0, times[-1]])
        wanted = drives.Places(np.append(0, np.full(len(times), 2)), np.append(lengths[0], times))
        drive = drives.Segments(lengths, np.outer([1, 1, 0, 0], power), wanted)
        steady = np.asarray(thermal.exact(power).r_th) @ power
        exact = np.vstack([steady, steady - linear])
    rise, overrun, _ = thermal.heated(drive, exact)
    thermal.check_laws(overrun, steady=False)
    return np.array([rise[:1] - rise[1:] if off else rise, linear])


def _corners(
    times: Times, gate: Times, power: Float[Array, " port"]
) -> tuple[tuple[Times, Powers], Times, Powers]:
    """Return the arguments of `respond` for a power that is switched on and off."""
    edges, powers = np.diff(gate) != 0, np.outer(gate, power)
    rows = np.append(True, edges) | np.append(edges, True)
    return (times[rows], powers[rows]), times, powers


def _checked(times: ArrayLike | None, power: ArrayLike | None) -> tuple[Times, Powers]:
    times, power = np.asarray(times, float), np.asarray(power, float)
    if times.ndim != 1 or len(times) < 2 or power.ndim != 2 or len(power) != len(times):
        raise InputError("A waveform needs two or more times, each with a row of powers.")
    instants.check_steps(len(times), instants.MOST_STEPS)
    if not (np.isfinite(times).all() and (np.diff(times) >= 0).all() and times[-1] > times[0]):
        raise InputError("A waveform's times must be finite and must rise.")
    if not (np.isfinite(power).all() and power.min() >= 0):
        raise InputError("A waveform's powers must be finite and not negative.")
    return times, power


def _subdivided(times: Times, power: Powers) -> tuple[Times, Powers]:
    """Add instants within long steps, where the hottest moment may lie. The power is unchanged."""
    per_decade = min(_SHOWN_STEPS / len(times) / 5.3, 16)
    if per_decade < 1:
        return times, power
    share = instants.after_edge(1.0, per_decade, 4)[:-1]
    step, part = np.nonzero((np.diff(times) > 0)[:, None] | (share == 0))

    def spread(values: Float[np.ndarray, "time ..."]) -> Float[np.ndarray, "finer ..."]:
        weight = share[part].reshape(-1, *(1,) * (values.ndim - 1))
        return np.concatenate([values[step] + weight * np.diff(values, axis=0)[step], values[-1:]])

    return spread(times), spread(power)


def exposure_for(duration: float | None) -> float:
    """Check a duration, and return the exposure of a run that takes so long."""
    return np.inf if duration is None else schema.TIME.check(duration, "duration")


def default_duration(thermal: Thermal, duration: float | None) -> float:
    """Keep a duration, or choose some periods of the pulse, or long enough to settle."""
    pulse = thermal.layout.design.pulse
    if duration is not None:
        return duration
    if pulse is not None:
        return PERIODS * float(pulse.period)
    return 10.0 ** math.ceil(math.log10(thermal.loop.tau[0].item()))


def simulate_power(
    study: Study,
    times: ArrayLike | None = None,
    power: ArrayLike | None = None,
    values: Mapping[str, Any] | None = None,
    *,
    hold: bool = False,
    duration: float | None = None,
) -> Waveform:
    """Find the rises, with k(T), of a design that starts at the ambient temperature.

    Args:
        study: the design.
        times: rising, in s. Without them, the study's own power is switched on, in its pulses if
            it has any.
        power: (time, port) in W, joined by straight lines. Repeat a time to make a jump.
        values: replacements by path.
        hold: keep each power until the next time instead.
        duration: of the study's own power. Without it, a note says if the run has not settled.
    """
    if times is None and power is None:
        thermal = Thermal(study, values, exposure=exposure_for(duration))
        thermal.require_plain("simulate_power")
        design, length = thermal.layout.design, default_duration(thermal, duration)
        if design.pulse is None:
            gate = np.ones(len(times := instants.after_edge(length, 16, 8)))
        else:
            times, gate = instants.pulse_train(design.pulse, length, 6)
        return respond(thermal, *_corners(times, gate, design.power), cut=duration is None)
    if duration is not None:
        raise InputError("A waveform has its own duration. Leave that option out.")
    times, power = _checked(times, power)
    if hold:
        times, power = np.repeat(times, 2)[1:], np.repeat(power, 2, axis=0)[:-1]
    thermal = Thermal(study, values, exposure=drives.exposure_in(times, power))
    thermal.require_plain("simulate_power")
    if power.shape[1] != len(thermal.ports):
        raise InputError(
            f"A waveform needs two or more times, each with {len(thermal.ports)} powers."
        )
    return respond(thermal, (times, power), *_subdivided(times, power))
