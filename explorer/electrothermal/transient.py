"""A self-heating device in time, from cold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from explorer.electrothermal import instants
from explorer.electrothermal.device import OUT_OF_RANGE, Biased, PowerFunction, biased
from explorer.electrothermal.results import Waveform
from explorer.electrothermal.thermal import Thermal
from explorer.electrothermal.waveform import PERIODS, default_duration
from explorer.errors import SolveError
from explorer.study import limits
from explorer.study.model import Study
from kernels.electrothermal import feedback, thermal_model
from kernels.electrothermal.feedback import Trajectory
from kernels.electrothermal.thermal_model import ThermalModel
from kernels.numerics.backend import Array

MOST_STEPS = 200_000  # each solves the device anew, so far fewer are allowed than for a given power
ACCURACY = 1e-3  # between one time grid and the next, twice as fine, of the highest rise
_BLOCK = 128  # instants in a compiled call: the last block is padded, so short runs waste little


def tones_of(study: Study) -> tuple[float, ...]:
    """Return the frequencies of [device.tones], if any."""
    return tuple(study.values.get("device.tones.frequencies", ()))


def repeated(bias: Any, count: int) -> Any:
    """Give every value of a bias a leading axis."""
    return jax.tree.map(lambda a: np.broadcast_to(a, (count, *np.shape(a))), bias)


def bias_at(study: Study, bias: Any, swing: Float[np.ndarray, " time"]) -> Any:
    """Repeat the bias of a [device], and add the tones' amplitude times `swing`."""
    series = repeated(bias, len(swing))
    if tones_of(study):
        key = study.values["device.tones.on"]
        series[key] = series[key] + study.values["device.tones.amplitude"] * swing
    return series


def run_steps(
    loop: ThermalModel,
    source: Biased,
    states: Float[Array, "pole port"],
    times: Float[np.ndarray, " time"],
    gate: Float[np.ndarray, " time"],
) -> tuple[Float[Array, "pole port"], Trajectory]:
    """March in blocks of one size, so that one compiled program serves every grid."""
    tracks, block = [], _BLOCK - 1
    for start in range(0, len(times), block):
        # Each block restates its predecessor's last instant, to learn the power there.
        picks = np.clip(start - 1 + np.arange(_BLOCK), 0, len(times) - 1)
        dt, bias = (
            np.diff(times[picks], prepend=times[picks[0]]),
            jax.tree.map(lambda a, n=picks: a[n], source.bias),
        )
        states, track = feedback.march(loop, source.device, states, dt, gate[picks], bias)
        tracks.append(jax.device_get(track))
        if not tracks[-1].resolved:
            break
    rise, output = jax.tree.map(
        lambda *parts: np.concatenate([part[1:] for part in parts])[: len(times)],
        *(t[:2] for t in tracks),
    )
    return states, Trajectory(
        rise, output, np.max([t.overrun for t in tracks], 0), tracks[-1].resolved
    )


def check_track(thermal: Thermal, track: Trajectory) -> None:
    """Raise if a run left the range of a k(T) law or of the device model."""
    thermal.check_laws(track.overrun)
    if not track.rise.max() < limits.HOTTEST:
        raise SolveError("The device runs away. Lower the bias, or add ballast.")
    if not np.all(track.output.valid):
        raise SolveError(f"In this run {OUT_OF_RANGE}. Lower the bias.")


def rematched(thermal: Thermal, track: Trajectory) -> ThermalModel:
    """Match the port model to a steady state as hot as a run's hottest instant."""
    if not thermal.nonlinear or not track.resolved:
        return thermal.loop
    hottest = int(track.rise.argmax()) // track.rise.shape[1]
    power = np.maximum(track.output.power[hottest], 0)
    for _ in range(4):
        steady = float(np.asarray(thermal_model.steady_rise(thermal.loop, power)).max())
        power = power * (track.rise.max() / steady) ** 0.7 if steady > 0 else power
    return thermal.matched(power)


def refined(
    thermal: Thermal,
    attempt: Callable[[ThermalModel, int], tuple[Float[np.ndarray, " time"], Trajectory]],
    levels: int,
) -> tuple[Float[np.ndarray, " time"], Trajectory]:
    """Double a grid until two successive runs agree. `attempt` returns times and a track."""
    loop, last = thermal.matched(np.zeros(len(thermal.ports))), None
    for level in range(levels):
        times, track = attempt(loop, level)
        if not track.resolved:
            last = None
            continue
        if last is not None:
            nearest = np.searchsorted(times, last[0]).clip(max=len(times) - 1)
            shared = np.isclose(times[nearest], last[0], rtol=1e-12, atol=0)
            # Mirror twins may swap roles once symmetry breaks, so the ports are compared sorted.
            change = np.abs(np.sort(track.rise[nearest]) - np.sort(last[1]))[shared].max()
            if change <= ACCURACY * track.rise.max() + 1e-9:
                check_track(thermal, track)
                return times, track
        loop, last = rematched(thermal, track), (times, track.rise)
    raise SolveError(
        "The time steps did not converge, as happens when the device runs away. "
        "Lower the bias, add ballast, or shorten the run."
    )


def halved(
    times: Float[np.ndarray, " time"], gate: Float[np.ndarray, " time"], level: int
) -> tuple[Float[np.ndarray, " finer"], Float[np.ndarray, " finer"]]:
    """Split every step of a grid into 2**level."""
    step, part = np.nonzero((np.diff(times) > 0)[:, None] | (np.arange(2**level) == 0))
    inner = times[step] + np.diff(times)[step] * part / 2**level
    return np.append(inner, times[-1]), np.append(gate[step], gate[-1])


def simulate_device(
    study: Study,
    values: Mapping[str, Any] | None = None,
    *,
    duration: float | None = None,
    power: PowerFunction | None = None,
    bias: Any = None,
) -> Waveform:
    """Switch the device on from cold. The study's pulse gates it, and its tones add to its bias.

    `power` and `bias` are as for `operating_point`; `bias` may also be a JAX function of time.
    The steps are halved until the rises change by less than 0.1%.
    """
    thermal = Thermal(study, values)
    thermal.require_plain("simulate_device")
    source, pulse = biased(thermal, power, bias), thermal.layout.design.pulse
    tones = () if power else tones_of(study)
    if tones and duration is None and pulse is None:
        duration = PERIODS / max(tones)
    duration = default_duration(thermal, duration)
    if pulse is None:
        base = instants.after_edge(duration, 6, 8)
        gates = np.ones(len(base))
    else:
        base, gates = instants.pulse_train(pulse, duration, 2, MOST_STEPS // 2)
    if tones or callable(bias):
        count = 12 * max(tones) * duration if tones else 256
        instants.check_steps(2 * count, MOST_STEPS)
        extra = np.linspace(0, base[-1], int(count) + 2)[1:-1]
        place = np.searchsorted(base, extra)
        base, gates = np.insert(base, place, extra), np.insert(gates, place, gates[place])

    def attempt(loop: ThermalModel, level: int) -> tuple[Float[np.ndarray, " time"], Trajectory]:
        times, gate = halved(base, gates, level)
        if callable(bias):
            series = jax.device_get(jax.vmap(bias)(times))
        elif power:
            series = repeated(bias, len(times))
        else:
            series = bias_at(study, source.bias, np.cos(2 * np.pi * np.outer(times, tones)).sum(1))
        cold = np.zeros((len(loop.tau), len(thermal.ports)))
        return times, run_steps(loop, source._replace(bias=series), cold, times, gate)[1]

    times, track = refined(
        thermal, attempt, min(9, max(2, int(np.log2(MOST_STEPS / len(base))) + 1))
    )
    watts, rise, current = map(np.asarray, (track.output.power, track.rise, track.output.current))
    return Waveform(thermal.ports, times, watts, rise, None if power else current)
