"""A self-heating device in time, from cold.

    rise(t) = (Z * P)(t),   P(t) = gate(t) device(T0 + rise(t), bias(t)),   K and W

`feedback.integrate` takes the implicit steps, on a grid that is graded after each switching edge.
`refinement` halves them until the rises stop changing, and adds the effect of k(T).
"""

from __future__ import annotations

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from explorer.electrothermal import waveform
from explorer.electrothermal.device import BiasedDevice, PowerFunction, biased_device
from explorer.electrothermal.refinement import Defects, LoopRun, refine
from explorer.electrothermal.results import Waveform
from explorer.electrothermal.thermal import ThermalModel
from explorer.solve import drives
from explorer.study.model import Study
from kernels.dynamics.convolution import States
from kernels.electrothermal import feedback
from kernels.electrothermal.feedback import Trajectory
from kernels.electrothermal.surrogate import PortSurrogate

# The first grid is chosen coarse. It sets only the cost, since the steps are halved as needed.
PER_DECADE = 6, 2  # instants in a decade of time: after a single step, and after a pulse's edges
_PER_CYCLE = 12  # of the highest tone
_BIAS_STEPS = 256  # for a bias that is a function of time
_MAX_STEPS = 200_000  # each solves the device anew, so far fewer are allowed than for a given power
_MAX_LEVELS = 9  # of halving, after which the device counts as running away
_BLOCK = 128  # instants in a compiled call: the last block is padded, so short runs waste little

Times = Float[np.ndarray, " time"]


def tones_of(study: Study) -> tuple[float, ...]:
    """Return the frequencies of [device.tones], if any."""
    return tuple(study.device_value("tones.frequencies", ()))


def bias_series(study: Study, bias: Any, phases: Float[np.ndarray, "time tone"]) -> Any:
    """Repeat a bias along a leading axis, and add the study's tones at some phases, if any."""
    series = jax.tree.map(lambda a: np.broadcast_to(a, (len(phases), *np.shape(a))), bias)
    if phases.size:
        key = study.device_value("tones.on")
        cosines = np.cos(phases + study.device_value("tones.phases", 0.0)).sum(1)
        series[key] = series[key] + study.device_value("tones.amplitude") * cosines
    return series


def integrate(
    model: PortSurrogate,
    source: BiasedDevice,
    states: States,
    times: Times,
    gate: Times,
    defect: Float[np.ndarray, "time port"],
) -> tuple[States, Trajectory]:
    """Integrate in blocks of one size, so that one compiled program serves every grid."""
    blocks = []
    for start in range(0, len(times), _BLOCK - 1):
        # Each block repeats its predecessor's last instant, to recover the power there.
        rows = np.clip(start - 1 + np.arange(_BLOCK), 0, len(times) - 1)
        dt = np.diff(times[rows], prepend=times[rows[0]])
        inputs = jax.tree.map(itemgetter(rows), (gate, source.bias, defect))
        states, block = feedback.integrate(model, source.device, states, dt, *inputs)
        rise, output, linear, resolved = jax.device_get(block)
        blocks.append(jax.tree.map(lambda a: a[1:], (rise, output, linear)))
        if not resolved:
            break
    rise, output, linear = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(times)], *blocks)
    return states, Trajectory(rise, output, linear, resolved)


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
    heating_time = waveform.heating_time_for(duration) / (_BIAS_STEPS if callable(bias) else 1)
    thermal = ThermalModel(study, values, heating_time=heating_time, eager_caller="simulate_device")
    source, pulse = biased_device(thermal, power, bias), thermal.layout.design.pulse
    tones, should_settle = () if power else tones_of(study), duration is None and not callable(bias)
    if duration is None:
        duration = waveform.default_duration(thermal, tones)
    coarse, gates = drives.switching_grid(pulse, duration, PER_DECADE, _MAX_STEPS // 2)
    if tones or callable(bias):
        count = _PER_CYCLE * max(tones) * duration if tones else _BIAS_STEPS
        drives.check_steps(2 * count, _MAX_STEPS)
        extra = np.linspace(0, coarse[-1], int(count) + 2)[1:-1]
        rows = np.searchsorted(coarse, extra)
        coarse, gates = np.insert(coarse, rows, extra), np.insert(gates, rows, gates[rows])
    cold = np.zeros((len(thermal.surrogate.tau), len(thermal.ports)))

    def simulate(level: int, defects: Defects) -> LoopRun:
        grid = drives.subdivide(coarse, np.arange(2**level) / 2**level)
        times, gate = grid.sample(coarse), gates[grid.row]
        if callable(bias):
            series = jax.device_get(jax.vmap(bias)(times))
        else:
            series = bias_series(study, source.bias, 2 * np.pi * np.outer(times, tones))
        driven = source._replace(bias=series)
        _, trajectory = integrate(thermal.surrogate, driven, cold, times, gate, defects(times))
        return LoopRun(times, trajectory, lambda watts: drives.waveform(times, watts, times))

    levels = min(_MAX_LEVELS, max(2, int(np.log2(_MAX_STEPS / len(coarse))) + 1))
    (times, (rise, output, linear, _), _), error, notes = refine(thermal, simulate, levels)
    watts, rise, current = map(np.asarray, (output.power, rise, output.current))
    wave = Waveform(thermal.ports, times, watts, rise, None if power else current, error, notes)
    return waveform.warn_if_unsettled(thermal, wave, linear) if should_settle else wave
