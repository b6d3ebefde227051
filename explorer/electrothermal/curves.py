"""I-V curves with self-heating, by continuation in the supply voltage."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from explorer.electrothermal.device import VOLTS_PER_E_FOLD, biased_device, drive_key, driven_ports
from explorer.electrothermal.results import Curves
from explorer.electrothermal.steady import initial_surrogate, stable_state
from explorer.electrothermal.thermal import ThermalModel
from explorer.errors import SolveError
from explorer.study.device import SUPPLIES
from explorer.study.model import Study

_POINTS = 25  # along the supply: enough to draw the knee, where each costs a steady solve


def iv_curves(
    study: Study,
    values: Mapping[str, Any] | None = None,
    *,
    drives: ArrayLike | None = None,
    supplies: ArrayLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Curves:
    """Raise the supply voltage at each drive, following the stable state.

    By default there are four drives up to the study's, and the supply runs up to the study's.
    """
    thermal = ThermalModel(study, values, steady_only=True, eager_caller="iv_curves")
    source, drive = biased_device(thermal), drive_key(study)
    supply, bias = SUPPLIES[study.device_value("model")], source.bias
    ports = driven_ports(thermal)
    quarters, steps = np.arange(1, 5) / 4, np.linspace(0, 1, _POINTS)
    if drives is None and drive == "vgs":
        drives = bias[drive] - 1.5 / bias["p1"] * (1 - quarters)
    elif drives is None and drive == "vbe":
        drives = bias[drive] + VOLTS_PER_E_FOLD * np.log(quarters)
    elif drives is None:
        drives = bias[drive] * quarters
    if supplies is None:
        # Spacings chosen by eye: a FET's points crowd into its knee, and an HBT's start past its
        # own.
        supplies = bias[supply] * (steps**1.5 if drive == "vgs" else 0.1 + 0.9 * steps)
    drives, supplies = np.asarray(drives, float), np.asarray(supplies, float)
    current, cold_current, rise = np.full((3, len(drives), len(supplies)), np.nan)
    at_ambient = jax.jit(lambda device, bias: device(thermal.cold, bias))
    model, guess = initial_surrogate(thermal, source), thermal.cold
    error, peak_over_limit = 0.0, 0 * model.laws.limit  # K, and each region's highest
    for done, (curve, point) in enumerate(np.ndindex(rise.shape), 1):
        driven = source.with_value(drive, drives[curve]).with_value(supply, supplies[point])
        if (isothermal := jax.device_get(at_ambient(*driven))).valid:
            cold_current[curve, point] = isothermal.current[ports].sum()
        try:
            solution = stable_state(thermal, driven, model, guess if point else thermal.cold, False)
        except SolveError:
            guess = thermal.cold
        else:
            model, guess = solution.model, solution.state.rise
            current[curve, point] = solution.state.output.current[ports].sum()
            rise[curve, point] = guess.max()
            error = max(error, float(solution.rise_error(driven)) * rise[curve, point])
            peak_over_limit = np.maximum(peak_over_limit, solution.steady.peak_over_limit)
        if progress:
            progress(done, rise.size)
    error, notes = float(error / (np.nan_to_num(rise).max() or 1.0)), thermal.notes(peak_over_limit)
    return Curves(drive, drives, supply, supplies, current, cold_current, rise, error, notes)
