"""A self-heating device in time, from cold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from explorer.electrothermal import instants
from explorer.electrothermal.device import Biased, PowerFunction, biased
from explorer.electrothermal.refinement import Attempt, Defects, refined
from explorer.electrothermal.results import Waveform
from explorer.electrothermal.thermal import Thermal
from explorer.electrothermal.waveform import (
    PERIODS,
    default_duration,
    exposure_for,
    with_shortfall,
)
from explorer.solve import drives
from explorer.study.model import Study
from kernels.electrothermal import feedback
from kernels.electrothermal.feedback import Trajectory
from kernels.electrothermal.thermal_model import ThermalModel
from kernels.numerics.backend import Array

_BIAS_STEPS = 256  # of the first grid, for a bias that is a function of time
MOST_STEPS = 200_000  # each solves the device anew, so far fewer are allowed than for a given power
_BLOCK = 128  # instants in a compiled call: the last block is padded, so short runs waste little


def tones_of(study: Study) -> tuple[float, ...]:
    """Return the frequencies of [device.tones], if any."""
    return tuple(study.values.get("device.tones.frequencies", ()))


def swing(study: Study, phases: Float[np.ndarray, "time tone"]) -> Float[np.ndarray, " time"]:
    """Return the sum of the tones' cosines at some phases, each shifted by its own."""
    return np.cos(phases + study.values.get("device.tones.phases", 0.0)).sum(1)


def repeated(bias: Any, count: int) -> Any:
    """Give every value of a bias a leading axis."""
    return jax.tree.map(lambda a: np.broadcast_to(a, (count, *np.shape(a))), bias)


def bias_at(study: Study, bias: Any, summed: Float[np.ndarray, " time"]) -> Any:
    """Repeat the bias of a [device], and add the tones' amplitude times their `swing`."""
    series = repeated(bias, len(summed))
    if tones_of(study):
        key = study.values["device.tones.on"]
        series[key] = series[key] + study.values["device.tones.amplitude"] * summed
    return series


def run_steps(
    loop: ThermalModel,
    source: Biased,
    states: Float[Array, "pole port"],
    times: Float[np.ndarray, " time"],
    gate: Float[np.ndarray, " time"],
    defect: Float[np.ndarray, "time port"],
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
        states, track = feedback.march(
            loop, source.device, states, dt, gate[picks], bias, defect[picks]
        )
        tracks.append(jax.device_get(track))
        if not tracks[-1].resolved:
            break
    rise, output, linear = jax.tree.map(
        lambda *parts: np.concatenate([part[1:] for part in parts])[: len(times)],
        *(t[:3] for t in tracks),
    )
    return states, Trajectory(rise, output, linear, tracks[-1].resolved)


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
    exposure = exposure_for(duration) / (_BIAS_STEPS if callable(bias) else 1)
    thermal = Thermal(study, values, exposure=exposure)
    thermal.require_plain("simulate_device")
    source, pulse = biased(thermal, power, bias), thermal.layout.design.pulse
    tones, cut = () if power else tones_of(study), duration is None and not callable(bias)
    if tones and duration is None and pulse is None:
        duration = PERIODS / max(tones)
    duration = default_duration(thermal, duration)
    if pulse is None:
        base = instants.after_edge(duration, 6, 8)
        gates = np.ones(len(base))
    else:
        base, gates = instants.pulse_train(pulse, duration, 2, MOST_STEPS // 2)
    if tones or callable(bias):
        count = 12 * max(tones) * duration if tones else _BIAS_STEPS
        instants.check_steps(2 * count, MOST_STEPS)
        extra = np.linspace(0, base[-1], int(count) + 2)[1:-1]
        place = np.searchsorted(base, extra)
        base, gates = np.insert(base, place, extra), np.insert(gates, place, gates[place])

    def attempt(level: int, defect: Defects) -> Attempt:
        times, gate = halved(base, gates, level)
        if callable(bias):
            series = jax.device_get(jax.vmap(bias)(times))
        elif power:
            series = repeated(bias, len(times))
        else:
            series = bias_at(study, source.bias, swing(study, 2 * np.pi * np.outer(times, tones)))
        cold, here = (
            np.zeros((len(thermal.loop.tau), len(thermal.ports))),
            source._replace(bias=series),
        )
        track = run_steps(thermal.loop, here, cold, times, gate, defect(times))[1]
        return Attempt(times, track, lambda power: drives.waveform(times, power, times))

    (times, track, _), verdict = refined(
        thermal, attempt, min(9, max(2, int(np.log2(MOST_STEPS / len(base))) + 1))
    )
    watts, rise, current = map(np.asarray, (track.output.power, track.rise, track.output.current))
    wave = Waveform(thermal.ports, times, watts, rise, None if power else current, **verdict)
    return with_shortfall(thermal, wave, track.linear) if cut else wave
