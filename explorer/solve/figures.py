"""Evaluate named results, and the *figures* and limits that a study builds from them.

`explorer.study.figures` lists the names. Most results are the highest or the lowest of some
*entries*, such as the ports' peak rises. An optimiser needs all the entries, to balance them.
Leading axes index designs, and every array may be a JAX tracer. A *rise* is above ambient.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from explorer.geometry.layout import Layout
from explorer.geometry.measures import Entries, measure
from explorer.geometry.values import PerDesign, Values
from explorer.solve.reliability import allowed_rises, lifetime_ratio
from explorer.solve.status import is_converged, operating_state
from explorer.study.figures import RESULTS, bases_of, split_result
from explorer.study.goal import Limit
from explorer.study.limits import HOTTEST
from explorer.study.model import Figure
from kernels.numerics.backend import Array, namespace, nan_unless
from kernels.pipeline import Outcome

# What solvers give, by each result's `basis`. Most have an entry for each port.
Thermal = Mapping[str, Float[Array, "*#design _entry"]]

# A violation is relative to its limit, or to one of these if that is zero. Chosen as typical sizes.
_TYPICAL = {"m": 1e-5, "m2": 1e-8, "K": 100.0}
_LEAST_RATIO = 0.05  # of a result to its limit, below which its logarithm goes on as a line


def thermal_results(layout: Layout, outcome: Outcome) -> dict[str, Entries]:
    """Name the rises of a solve. Steady ones are NaN if there is no steady state."""
    steady, pulsed = outcome.steady, outcome.pulsed
    rises = steady.mean[..., : len(layout.ports)], steady.peak
    mean, peak = nan_unless(rises, is_converged(steady)[..., None])
    thermal = {"max_rise": mean, "spread": mean, "peak_rise": peak}
    thermal["operating_rise"] = operating_state(outcome).peak
    if pulsed:
        thermal |= {"pulse_rise": pulsed.rise, "pulse_peak_rise": pulsed.peak}
        thermal |= {"droop": pulsed.droop} if pulsed.curves.shape[-2] else {}
    return thermal | ({} if outcome.power_scale is None else {"power_scale": outcome.power_scale})


def violation_of(
    limit: Limit,
    value: Float[Array, "*#shape"],
    scale: Float[Array, "*#shape"] | float | None = None,
) -> Float[Array, "*#shape"]:
    """Return by what share some values break a limit. For a lifetime, it is a logarithm."""
    if limit.figure.plain_result == "mttf":
        return limit.sign * namespace(value).log(value / limit.value)
    scale = abs(limit.value) or _TYPICAL.get(limit.figure.unit, 1.0) if scale is None else scale
    return limit.sign * (value - limit.value) / scale


def log_violation(
    limit: Limit, violation: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """Turn violations into ln(value/limit), with their sign. Tolerances nearly add in that."""
    if (result := limit.figure.plain_result) == "mttf" or not (limit.value or result == "margin"):
        return violation
    sign = limit.sign * np.sign(limit.value) or 1
    ratio = 1 + sign * violation
    floored = np.maximum(ratio, _LEAST_RATIO)
    return sign * (np.log(floored) + (ratio - floored) / _LEAST_RATIO)


class Results(NamedTuple):
    """Some designs, and what a solver has given for them."""

    values: Values
    layout: Layout
    thermal: Thermal

    def has(self, figure: Figure) -> bool:
        """Tell whether the solver has given all that a figure needs."""
        return bases_of(figure) <= self.thermal.keys()

    def _ports(self, name: str) -> list[int] | slice:
        table = split_result(name)[0]
        return [n for n, t in enumerate(self.layout.tables) if t == table] if table else slice(None)

    def _allowed(self) -> Entries:
        allowed = allowed_rises(self.values, self.layout.tables)
        assert allowed is not None
        return self.values.xp.minimum(allowed, HOTTEST)

    def finger_means(self) -> Entries:
        """Return the mean rise of each finger, or of each pin that groups some."""
        mean, layout = self.thermal["spread"], self.layout
        if self.values.study.pins == "finger":
            return mean @ layout.finger_weights.T
        return mean[..., : layout.fingers or None]

    def named(self, name: str) -> Entries:
        """Return a result's entries, in SI units."""
        (values, layout, thermal), result = self, split_result(name)[1]
        if not (basis := RESULTS[result].basis):
            return measure(result, values, layout)
        entries, total = thermal[basis], layout.design.power.sum(-1, keepdims=True)
        if result == "spread":
            entries = (means := self.finger_means()) - means.min(-1, keepdims=True)
        elif result == "temperature":
            entries = entries + values.number("ambient")[..., None]
        elif result == "margin":
            entries = self._allowed() - entries
        elif result == "mttf":
            ratio = lifetime_ratio(values, entries)
            assert ratio is not None
            entries = values.number("reliability.mttf")[..., None] * ratio
        elif result in ("max_power", "device_r_th"):
            entries = entries * total if result == "max_power" else entries / total
        return entries[..., self._ports(name)]

    def _operands(self, figure: Figure) -> tuple[dict[str, Entries], dict[str, Entries]]:
        """Return each name's entries, and its one value on a last axis of length 1."""
        entries = {name: self.named(name) for name in figure.results}
        worst = {
            name: (each.max if RESULTS[split_result(name)[1]].better == "min" else each.min)(-1)
            for name, each in entries.items()
        }
        paths = (name for name in figure.expression.names if name not in entries)
        worst |= {path: self.values.scalar(path) for path in paths}
        return entries, {name: value[..., None] for name, value in worst.items()}

    def _evaluate(self, figure: Figure, operands: Mapping[str, Entries]) -> Entries:
        value = figure.expression.evaluate(operands.__getitem__, self.values.xp)
        return value + self.values.constant([0.0])

    def value(self, figure: Figure) -> PerDesign:
        """Return a figure's value."""
        return self._evaluate(figure, self._operands(figure)[1])[..., 0]

    def entries(self, figure: Figure, sign: int) -> Entries:
        """Return entries whose maximum is a figure's value times a sign.

        They are the figure at the first entry of every result, at the second, and so on. Where the
        worst of those is not the figure itself, they are all shifted so that it is.
        """
        entries, worst = self._operands(figure)
        count = max((each.shape[-1] for each in entries.values()), default=1)
        aligned = {n: each[..., np.arange(count) % each.shape[-1]] for n, each in entries.items()}
        of_entries, value = (sign * self._evaluate(figure, x) for x in (worst | aligned, worst))
        return of_entries + (value - of_entries.max(-1, keepdims=True))

    def violation(self, limit: Limit) -> Entries:
        """Return by what share each entry breaks a limit; a temperature, by one of its rise."""
        scale, result = None, limit.figure.plain_result
        if result == "temperature":
            scale = (
                self.values.xp.abs(limit.value - self.values.number("ambient")[..., None]) + 1e-9
            )
        elif result == "margin" and not limit.value:
            scale = (
                self.values.xp.abs(self._allowed()[..., self._ports(limit.figure.results[0])])
                + 1e-9
            )
        return violation_of(limit, limit.sign * self.entries(limit.figure, limit.sign), scale)

    def source_of(self, figure: Figure) -> str | None:
        """Name the port that sets the first of a figure's results which some port does."""
        for name in figure.results:
            spec = RESULTS[result := split_result(name)[1]]
            if spec.basis and result not in ("spread", "loop_gain"):
                entries = np.asarray(self.named(name)) * (1 if spec.better == "min" else -1)
                tied = entries >= entries.max() - 1e-6 * abs(entries.max())  # mirror images
                return str(np.array(self.layout.ports)[self._ports(name)][tied.argmax()])
        return None
