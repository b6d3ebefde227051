"""The optimiser's free variables, and the study values that they set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from explorer import units
from explorer.errors import InputError
from explorer.solve.api import between
from explorer.study.axes import check_together
from explorer.study.goal import Goal, Variable
from explorer.study.model import Parameter, Study
from kernels.numerics.backend import Array


@dataclass(frozen=True, eq=False)
class Space:
    """A box of free variables in SI units. Mirror twins share one."""

    parameters: tuple[Parameter, ...]
    source: Int[np.ndarray, " parameter"]  # the free variable behind each
    low: Float[np.ndarray, " variable"]
    high: Float[np.ndarray, " variable"]
    start: Float[
        np.ndarray, " variable"
    ]  # the study's own values, as near as the box and the symmetry allow
    holds_study: bool  # whether `start` is exactly the study

    def values(self, x: Float[Array, "*point variable"]) -> dict[str, Float[Array, "*point"]]:
        """Return each path's value, for variables along the last axis of x."""
        return {p.path: x[..., n] for p, n in zip(self.parameters, self.source, strict=True)}

    def choices(self) -> dict[str, list[float]]:
        """Return what a plan for the whole box must cover."""
        ends = zip(self.low[self.source], self.high[self.source], strict=True)
        return {p.path: between(*pair) for p, pair in zip(self.parameters, ends, strict=True)}

    def grouped(self, x: Float[np.ndarray, " variable"]) -> dict[str, float | list[float]]:
        """Return one point by path, with every gap or finger of a value gathered in a list."""
        found: dict[str, float | list[float]] = {}
        for parameter, value in zip(self.parameters, x[self.source].tolist(), strict=True):
            siblings = x[self.source[[p.key == parameter.key for p in self.parameters]]].tolist()
            if parameter.index is None:
                found[parameter.key] = value
            elif parameter.key.endswith((".center", ".size")):
                found[f"{parameter.key}.{'xy'[parameter.index]}"] = value
            elif len(siblings) == parameter.length and self._in_order(parameter.key):
                found[parameter.key] = siblings
            else:
                found[parameter.path] = value
        return found

    def _in_order(self, key: str) -> bool:
        indices = [p.index for p in self.parameters if p.key == key]
        return indices == list(range(len(indices)))

    def lengths(self) -> Bool[np.ndarray, " variable"]:
        """Tell which variables are lengths."""
        found = np.zeros(len(self.low), bool)
        found[self.source] = [parameter.unit == units.LENGTH.unit for parameter in self.parameters]
        return found

    def at_bounds(self, x: Float[np.ndarray, " variable"]) -> list[str]:
        """Describe the bounds that a point sits on."""
        found = []
        for parameter, n in zip(self.parameters, self.source, strict=True):
            for sign, end in ((">=", self.low[n]), ("<=", self.high[n])):
                if abs(x[n] - end) < 1e-9 * (self.high[n] - self.low[n]):
                    found.append(
                        f"{parameter.path} {sign} {units.with_unit(end, parameter.unit, 6)}"
                    )
        return found


def _own_value(study: Study, parameter: Parameter) -> Float[np.ndarray, "*entry"] | float:
    """Return the study's value, or its list of them, even where it is given another way."""
    key, values = parameter.key, study.values
    if key == "fingers.width" and key not in values:
        return values["fingers.total_width"] / study.finger_count
    if key == "fingers.total_width" and key not in values:
        return np.mean(values["fingers.width"]) * study.finger_count
    value = study.value(key if parameter.index is None else parameter.path)
    return np.nan if value is None else np.array(value)


def _elements(study: Study, variable: Variable) -> list[Parameter]:
    whole = variable.parameter
    if not variable.each:
        return [whole]
    length = study.list_length(whole.key)
    return [Parameter(whole.key, n, whole.field, length) for n in range(length)]


def make_space(study: Study, goal: Goal) -> Space:
    """Lay out the continuous variables of a goal."""
    parameters, source, own = [], [], []
    bounds: list[tuple[float, float]] = []
    for variable in goal.variables:
        if variable.whole:
            continue
        elements, first = _elements(study, variable), len(bounds)
        for n, parameter in enumerate(elements):
            twin = min(n, len(elements) - 1 - n) if goal.symmetric else n
            if twin == n:
                bounds.append((variable.low, variable.high))
            parameters.append(parameter)
            source.append(first + twin)
            own.append(_own_value(study, parameter))
    if goal.symmetric and not any(variable.each for variable in goal.variables):
        raise InputError("optimize.symmetric needs a variable with each = true.")
    check_together(study, parameters, [])
    low, high = np.reshape(bounds, (-1, 2)).T
    index = np.array(source, int)
    means = np.bincount(index, [np.mean(value) for value in own], len(low)) / np.bincount(index)
    start = np.clip(np.where(np.isnan(means), (low + high) / 2, means), low, high)
    same = all(np.allclose(value, start[n], 1e-12, 0) for value, n in zip(own, index, strict=True))
    return Space(tuple(parameters), index, low, high, start, same)
