"""Time grids that crowd after each edge of the drive, where temperature moves as sqrt(t)."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError
from explorer.units import with_unit
from kernels.design import Pulse

# A run keeps every port's power and rise at each, so this bounds its memory.
MOST_STEPS = 20_000_000


def after_edge(length: float, per_decade: float, decades: float) -> Float[np.ndarray, " time"]:
    """Return instants from 0 to `length`: geometric at first, then evenly spaced."""
    geometric = np.geomspace(10.0**-decades, 0.25, math.ceil(per_decade * decades), endpoint=False)
    even = np.linspace(0.25, 1, math.ceil(1.3 * per_decade) + 1)
    return length * np.concatenate([[0], geometric, even])


def check_steps(steps: float, most: int) -> None:
    """Refuse a run that would take too many steps."""
    if steps > most:
        raise InputError(
            f"This run needs {steps:,.0f} time steps, and the limit is {most:,}. "
            "Shorten it, or ask for the periodic state."
        )


def pulse_train(
    pulse: Pulse, duration: float, per_decade: float, most: int = MOST_STEPS
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]:
    """Return times that appear twice at each edge, and whether the power is on at each."""
    period = float(pulse.period)
    on = period * float(pulse.duty)
    heating = after_edge(on, per_decade, 4)
    cooling = after_edge(period - on, per_decade, 4 + math.log10(max(period / on - 1, 1)))
    cooling = cooling[: len(cooling) * (on < period)]
    periods = max(1, math.ceil(duration / period - 1e-9))
    check_steps(periods * (len(heating) + len(cooling)), most)
    if duration < on * (1 - 1e-9):
        raise InputError(f"The duration must cover one pulse, {with_unit(on, 's')}.")
    times = (period * np.arange(periods)[:, None] + np.append(heating, on + cooling)).ravel()
    gate = np.tile(np.append(np.ones(len(heating)), np.zeros(len(cooling))), periods)
    keep = times <= duration * (1 + 1e-12)
    return np.maximum.accumulate(times)[keep], gate[keep]
