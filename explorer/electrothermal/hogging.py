"""Current hogging in a multi-finger HBT: its onset, the branch past it, and the ballast it needs.

Hogging starts at the first drive where the state with evenly shared current loses stability (the
loop gain reaches 1), or where some finger's current starts to fall as the drive rises. A symmetric
pair meets both at once. In longer rows the inner fingers are hotter from the start, and only the
second may happen.

That state is followed by natural-parameter continuation with an adaptive step. The parameter is
x = ln(I/I_bias) for a current drive, and x = (vbe - vbe_bias)/(kT/q) for a voltage drive. The least
ballast comes from bisection. With k(T), both searches run on the surrogate, which is then matched
to the full solution at the result, until that stops moving.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from explorer.electrothermal import broyden
from explorer.electrothermal.device import (
    VOLTS_PER_E_FOLD,
    BiasedDevice,
    biased_device,
    drive_key,
    driven_ports,
)
from explorer.electrothermal.results import Hogging
from explorer.electrothermal.steady import stable_state
from explorer.electrothermal.thermal import ThermalModel
from explorer.errors import InputError, SolveError
from explorer.solve import accuracy
from explorer.study.model import Study
from kernels.electrothermal import feedback
from kernels.electrothermal.feedback import Equilibrium
from kernels.electrothermal.surrogate import PortSurrogate

# All are chosen. Tests hold the onset of a pair to its closed form, and check that the ballast
# suffices while 2% less does not.
_MAX_RISE = 1000.0  # K, beyond which no onset is looked for
_START = -22.0  # x at which the continuation starts: 3e-10 of the bias, where nothing heats
_MIN_STEP = 1e-6  # in x: the onset is located to this
_MAX_JUMP = 20.0  # K: a step that moves a rise further may have changed branch, and is refused
_NEWTON_STEPS = 10  # a drive that needs more is approached in smaller steps
_MAX_MATCHES, _TOLERANCE = 8, 1e-3  # until the onset or a ballast moves by less than this fraction
_MIN_OHMS, _MAX_OHMS = 0.25, 1e7  # between which a bracket for the ballast is sought
_POINTS = 61  # drives at which the branch is reported: enough for a smooth curve
_FEW_POINTS, _SLOW_DESIGN = 13, 8.0  # with k(T), where a design takes more than so many seconds


class _BranchEnd(NamedTuple):
    """Where a continuation stopped."""

    at_onset: bool
    x: float
    state: Equilibrium | None  # the last with evenly shared current


class _Continuation:
    """Follows the state with evenly shared current as the drive rises."""

    def __init__(self, thermal: ThermalModel) -> None:
        self.thermal, self.key = thermal, drive_key(thermal.study)

    def drive_at(self, source: BiasedDevice, x: float) -> float:
        """Return the drive in A or V."""
        bias = float(source.bias[self.key])
        return bias + VOLTS_PER_E_FOLD * x if self.key == "vbe" else bias * float(np.exp(x))

    def _currents_rise(self, model: PortSurrogate, source: BiasedDevice, at: Equilibrium) -> bool:
        """Tell whether every finger's current rises with the drive."""
        d_bias = {k: np.full(np.shape(v), float(k == self.key)) for k, v in source.bias.items()}
        d_current = np.asarray(feedback.sensitivity(model, *source, d_bias, at.rise)[1])
        study, of_ports = self.thermal.study, d_current[driven_ports(self.thermal)]
        segments = study.count_of(next(iter(study.devices.values())), "segments")
        return bool(of_ports.reshape(-1, segments).sum(1).min() > 0)

    def _follow(self, model: PortSurrogate, source: BiasedDevice, end: float) -> _BranchEnd:
        """Continue to the onset, or to x = `end`. A finite end that is not reached has no state."""
        x, step, last = _START, 1.0, None
        while x < end:
            trial = min(x + step, end)
            driven = source.with_value(self.key, self.drive_at(source, trial))
            if last is None:  # other sources may have heated it by any amount
                on_branch = (state := driven.equilibrium(model, self.thermal.cold)).converged
            else:
                state = driven.equilibrium(model, last.rise, _NEWTON_STEPS)
                on_branch = state.converged and np.abs(state.rise - last.rise).max() <= _MAX_JUMP
            if on_branch and self._currents_rise(model, driven, state):
                if state.rise.max() > _MAX_RISE or not state.output.valid:
                    return _BranchEnd(False, x, last if end == np.inf else None)
                x, step, last = trial, 1.5 * step, state
            elif step < _MIN_STEP:
                return _BranchEnd(True, x, last)
            else:
                step = (trial - x) / 4
        return _BranchEnd(False, x, last)

    def _match(self, model: PortSurrogate, source: BiasedDevice, at: Equilibrium) -> PortSurrogate:
        """Match the surrogate's value and Jacobian at a state."""
        model = self.thermal.matched(at.output.power, model)
        return broyden.match_jacobian(self.thermal, model, source, at.rise)

    def onset(self, source: BiasedDevice) -> _BranchEnd:
        """Find the onset, with the surrogate matched to the full solution there."""
        model = self.thermal.surrogate
        end = self._follow(model, source, np.inf)
        for _ in range(_MAX_MATCHES):
            if end.state is None or not self.thermal.nonlinear:
                break
            driven = source.with_value(self.key, self.drive_at(source, end.x))
            model, previous = self._match(model, driven, end.state), end
            end = self._follow(model, source, np.inf)
            if abs(end.x - previous.x) < _TOLERANCE:
                break
        return end

    def _bisect(
        self, model: PortSurrogate, source: BiasedDevice, key: str
    ) -> tuple[float, Equilibrium | None]:
        """Return the stable end of a narrow bracket on the ballast, and the state there if any."""

        def follow(ohms: float) -> _BranchEnd:
            return self._follow(model, source.with_value(key, ohms), 0.0)

        low, high = 0.0, 0.0
        while (at_high := follow(high)).at_onset:
            if high >= _MAX_OHMS:
                return high, None
            low, high = high, max(4 * high, _MIN_OHMS)
        while high - low > _TOLERANCE * high:
            if (trial := follow(middle := (low + high) / 2)).at_onset:
                low = middle
            else:
                high, at_high = middle, trial
        return high, at_high.state

    def least_ballast(self, source: BiasedDevice, key: str) -> float | None:
        """Return the least ballast that keeps the onset above the bias, or None if none does."""
        model, previous = self.thermal.surrogate, np.inf
        for _ in range(1 + _MAX_MATCHES):
            ohms, state = self._bisect(model, source, key)
            if state is None:
                return None
            if not self.thermal.nonlinear or abs(ohms - previous) <= 2 * _TOLERANCE * ohms:
                break
            model, previous = self._match(model, source.with_value(key, ohms), state), ohms
        return ohms


def _sharing(thermal: ThermalModel, state: Equilibrium) -> dict[str, Any]:
    """Return each finger's current, and by what share the highest density exceeds the lowest."""
    design, driven = thermal.layout.design, np.flatnonzero(driven_ports(thermal))
    ports = driven.reshape(-1, thermal.layout.counts[thermal.layout.tables[driven[0]]].segments)
    current = np.asarray(state.output.current)[ports].sum(1)
    density = current / (design.x.size * design.y.size)[ports].sum(1)
    spread = density.max() / max(density.min(), 1e-30 * density.max()) - 1
    return {"finger_current": current, "current_spread": float(spread)}


def find_hogging(study: Study, values: Mapping[str, Any] | None = None) -> Hogging:
    """Find where an HBT's fingers stop sharing current, and follow the stable branch past there."""
    thermal = ThermalModel(study, values, steady_only=True, eager_caller="find_hogging")
    source, branch = biased_device(thermal), _Continuation(thermal)
    if study.device_value("model") != "hbt":
        raise InputError('Current hogging needs an HBT: set model = "hbt" in [device].')
    has_onset, x, at_onset = branch.onset(source)
    onset_current = float(at_onset.output.current[driven_ports(thermal)].sum()) if at_onset else 0.0
    first, last = (min(x, 0) - 3, max(x + 0.5, 0)) if has_onset else (-3.0, 0.0)
    slow = thermal.nonlinear and thermal.scope.solver.traits.seconds > _SLOW_DESIGN
    points = _FEW_POINTS if slow else _POINTS
    drives = np.linspace(branch.drive_at(source, first), branch.drive_at(source, last), points)
    model, states = thermal.surrogate, list[Equilibrium]()
    error, peak_over_limit = 0.0, 0 * model.laws.limit
    for drive in drives:
        guess = states[-1].rise if states else thermal.cold
        driven = source.with_value(branch.key, drive)
        try:
            model, state, steady = stable_state(thermal, driven, model, guess)
        except SolveError:
            break
        states.append(state)
        error = max(error, float(accuracy.steady_error(steady, state.output.power)))
        peak_over_limit = np.maximum(peak_over_limit, steady.peak_over_limit)
    shape, at_bias = (len(states), len(thermal.ports)), None
    if below := [
        state
        for drive, state in zip(drives, states, strict=False)
        if drive <= branch.drive_at(source, 0)
    ]:
        with suppress(SolveError):
            at_bias = stable_state(thermal, source, model, below[-1].rise, gain=False).state
    ballasts = {k: v for k, v in source.bias.items() if k.endswith("ballast") and "." not in k}
    return Hogging(
        ports=thermal.ports,
        drive=branch.key,
        bias=branch.drive_at(source, 0),
        stable=x > 0 if has_onset else len(states) == len(drives),
        onset=branch.drive_at(source, x) if has_onset else None,
        onset_current=onset_current if has_onset else None,
        emitter_ballast=branch.least_ballast(source, "emitter_ballast"),
        base_ballast=branch.least_ballast(source, "base_ballast"),
        drives=drives[: len(states)],
        current=np.reshape([state.output.current for state in states], shape),
        rise=np.reshape([state.rise for state in states], shape),
        loop_gain=np.array([state.gain for state in states]),
        rise_error=error,
        notes=thermal.notes(peak_over_limit),
        in_place={key: np.asarray(ohms).tolist() for key, ohms in ballasts.items() if np.any(ohms)},
        **(_sharing(thermal, at_bias) if at_bias else {}),
    )
