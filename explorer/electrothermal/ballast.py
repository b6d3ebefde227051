"""Graded ballast: the resistors that make an HBT's cells equally hot, with a margin of stability.

A *group* is a cell, or a finger if there is only one cell. At the study's bias, the ports' rises
and the groups' resistances R solve

    rise = S(P(rise, R)),   mean rise of each group = that of the next,   min(R) = r

by Newton's method, where S is the surrogate of the steady solution. The floor r is the least at
which the loop gain is at most 1 - margin, and comes from bisection. The surrogate is then matched
to the full solution, until the resistances stop moving.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from explorer.electrothermal import broyden
from explorer.electrothermal.device import BiasedDevice, biased_device, driven_ports
from explorer.electrothermal.results import GradedBallast
from explorer.electrothermal.steady import initial_surrogate, stable_state
from explorer.electrothermal.thermal import ThermalModel
from explorer.errors import InputError, SolveError
from explorer.study.fields import Number, Text
from explorer.study.model import Study
from explorer.units import NUMBER
from kernels.electrothermal.surrogate import PerPort, PortSurrogate, steady_rise
from kernels.numerics.backend import Array

# All are chosen. Tests hold the result to the margin, and check that smaller resistors miss it.
_TOLERANCE = 1e-3  # relative, of the resistances
_EVEN, _MAX_MOVE, _NEWTON_STEPS = 1e-7, 10.0, 60  # K of residual; K in one step; and their number
_MIN_OHMS, _MAX_OHMS = 0.25, 1e6  # between which a bracket for the floor is sought
_LEAST_SHARE = 0.5  # of Vce, that the ballast must leave to the junctions
_MAX_MATCHES = 8
_SPARE_GAIN = 2e-3  # by which a matched surrogate may underrate the loop gain

PerGroup = Float[Array, " group"]
Means = Float[np.ndarray, "group port"]  # from the ports' rises to each group's mean


class _EvenState(NamedTuple):
    rise: PerPort  # K
    ohms: PerGroup
    gain: float


@partial(jax.jit, static_argnums=0)
def _linearised(
    key: str, model: PortSurrogate, source: BiasedDevice, rise: PerPort, ohms: PerGroup
) -> tuple[PerPort, tuple[Float[Array, "port port"], Float[Array, "port group"]]]:
    """Return S(P(rise, R)), and its Jacobians by the rises and by the resistances."""

    def loop(rise: PerPort, ohms: PerGroup) -> PerPort:
        return steady_rise(model, source.device(rise, source.bias | {key: ohms}).power)

    return loop(rise, ohms), jax.jacfwd(loop, (0, 1))(rise, ohms)


class _Grading(NamedTuple):
    """The equations for one kind of resistor."""

    source: BiasedDevice
    key: str  # of the bias
    means: Means

    def even_state(self, model: PortSurrogate, floor: float, near: _EvenState) -> _EvenState | None:
        """Solve for the resistances above a floor, or return None if Newton's method fails."""
        rise, ohms, steps = (
            near.rise,
            near.ohms - near.ohms.min() + floor,
            np.diff(self.means, axis=0),
        )
        for _ in range(_NEWTON_STEPS):
            loop, (by_rise, by_ohms) = jax.device_get(
                _linearised(self.key, model, self.source, rise, ohms)
            )
            residual = np.concatenate([loop - rise, steps @ rise, [0.0]])
            if not np.isfinite(residual).all() or not np.isfinite(by_ohms).all():
                return None
            if np.abs(residual).max() <= _EVEN:
                return _EvenState(rise, ohms, float(np.linalg.eigvals(by_rise).real.max()))
            least = np.eye(len(ohms))[None, ohms.argmin()]
            rows = [
                [by_rise - np.eye(len(rise)), by_ohms],
                [steps, np.zeros((len(steps), len(ohms)))],
                [np.zeros((1, len(rise))), least],
            ]
            move = np.linalg.lstsq(np.block(rows), -residual)[0]
            move *= _MAX_MOVE / max(np.abs(move[: len(rise)]).max(), _MAX_MOVE)
            rise, ohms = rise + move[: len(rise)], ohms + move[len(rise) :]
            ohms = ohms - ohms.min() + floor
        return None

    def starves(self, state: _EvenState) -> bool:
        """Tell whether the ballast takes most of Vce. The model would not show the saturation."""
        output = self.source.device(state.rise, self.source.bias | {self.key: state.ohms})
        supplied = self.source.bias["vce"] * np.sum(output.current)
        return bool(np.sum(output.power) < _LEAST_SHARE * supplied)

    def least(self, model: PortSurrogate, gain: float, near: _EvenState) -> _EvenState | None:
        """Return the even state with the lowest floor at which the loop gain is at most `gain`."""

        def passing(floor: float) -> _EvenState | None:
            nonlocal near
            near = (state := self.even_state(model, floor, near)) or near
            return state if state and state.gain <= gain else None

        low, high = 0.0, 0.0
        while not (best := passing(high)):
            if high >= _MAX_OHMS:
                return None
            low, high = high, max(4 * high, _MIN_OHMS)
        while high - low > _TOLERANCE * max(high, _MIN_OHMS):
            if state := passing(middle := (low + high) / 2):
                high, best = middle, state
            else:
                low = middle
        return best


def grade_ballast(
    study: Study,
    values: Mapping[str, Any] | None = None,
    *,
    margin: float = 0.2,
    terminal: str | None = None,
) -> GradedBallast:
    """Find the least resistors that make an HBT's cells, or one cell's fingers, equally hot.

    Args:
        study: the design, whose first device model is an HBT.
        values: replacements by path, as for `solve_study`.
        margin: by how much the loop gain must stay below 1 at the study's bias.
        terminal: "emitter" or "base". By default it is the base if only that has ballast now.

    The resistors that are found replace those of their key. All others stay in place.
    """
    Number(NUMBER, 0.01, 0.99).check(margin, "margin")
    thermal = ThermalModel(study, values, steady_only=True, eager_caller="grade_ballast")
    source = biased_device(thermal)
    if study.device_value("model") != "hbt":
        raise InputError('Graded ballast needs an HBT: set model = "hbt" in [device].')
    in_place = {key.removeprefix("cell_") for key, ohms in source.bias.items() if np.any(ohms)}
    only_base = "base_ballast" in in_place and "emitter_ballast" not in in_place
    terminal = Text(("emitter", "base")).read(
        terminal or ("base" if only_base else "emitter"), "terminal"
    )
    path, table = next(iter(study.devices.items()))
    rows, columns, count, _ = thermal.layout.counts[table]
    by_cell = rows * columns > 1
    ports = np.flatnonzero(driven_ports(thermal)).reshape(rows * columns if by_cell else count, -1)
    means = np.eye(len(thermal.ports))[ports].mean(1)
    key, model = f"{'cell_' * by_cell}{terminal}_ballast", initial_surrogate(thermal, source)
    before = None
    with suppress(SolveError):
        before = means @ stable_state(thermal, source, model, thermal.cold, gain=False).state.rise

    grading = _Grading(source, key, means)
    state = _EvenState(thermal.cold, np.zeros(len(ports)), np.inf)
    for _ in range(_MAX_MATCHES):
        previous, spare = state, _SPARE_GAIN if thermal.nonlinear else 1e-9
        least = grading.least(model, 1 - margin - spare, previous)
        if not least or grading.starves(least):
            advice = (
                f"Raise {path}.{terminal}_ballast, as cells' resistors cannot hold their fingers"
            )
            raise SolveError(
                f"No {key} gives even temperatures with a margin of {margin:.0%}, "
                "and leaves half of vce to the transistor. "
                f"{advice if by_cell else 'Lower the bias or the margin'}."
            )
        state, ballasted = least, source._replace(bias=source.bias | {key: least.ohms})
        settled = np.abs(state.ohms - previous.ohms).max() <= 2 * _TOLERANCE * state.ohms.max()
        if not thermal.nonlinear or (settled and np.isfinite(previous.gain)):
            break
        model = thermal.matched(ballasted.power(state.rise), model)
        model = broyden.match_jacobian(thermal, model, ballasted, state.rise)
    solution = stable_state(thermal, ballasted, model, state.rise)
    names = (
        thermal.ports[n].rpartition("f")[0].rstrip("_") if by_cell else thermal.ports[n]
        for n in ports[:, 0]
    )
    return GradedBallast(
        path=f"{path}.{key}",
        groups=tuple(names),
        ohms=np.round(state.ohms, 6),
        rise=means @ solution.state.rise,
        current=np.asarray(solution.state.output.current)[ports].sum(1),
        rise_before=before,
        margin=1 - float(solution.state.gain),
        peak_rise=float(solution.steady.peak.max()),
        rise_error=float(solution.rise_error(ballasted)),
        notes=thermal.notes(solution.steady.peak_over_limit),
    )
