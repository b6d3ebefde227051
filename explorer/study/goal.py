"""Read a study's optimisation problem, [optimize], and its uncertain inputs, [tolerances].

The problem is to minimise a weighted sum of objectives, over variables with bounds, subject to
inequality constraints (*limits*). A *study* is the user's input file, a *path* such as
"fingers.pitch" names one of its values, and a *rise* is a temperature above the ambient.
"""

import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from explorer import units
from explorer.errors import InputError, shown
from explorer.study import schema
from explorer.study.axes import flatten_paths
from explorer.study.fields import Flag, MapOf, Number, Record, Text
from explorer.study.model import Parameter, Study

# The unit of everything that can be minimised or limited.
OBJECTIVES = {
    "peak_rise": "K",
    "max_rise": "K",
    "spread": "K",
    "pulse_peak_rise": "K",
    "pulse_rise": "K",
    "z_th": "K/W",
    "z_magnitude": "K/W",
    "span": "m",
    "area": "m2",
    "loop_gain": "",
}
_RISE = Number(units.RISE, 1e-9, 5000)
LIMITS = {
    "span": schema.EXTENT,
    "area": Number(units.AREA, 1e-20, 100),
    "total_width": schema.SIZE,
    "spacing": schema.EXTENT,
    "temperature": schema.TEMPERATURE,
    "peak_rise": _RISE,
    "max_rise": _RISE,
    "pulse_peak_rise": _RISE,
    "loop_gain": Number(units.NUMBER, 1e-6, 1e3),
}
# The sides that a limit may have, where that is not only "max".
_SIDES = {"span": ("min", "max"), "total_width": ("min", "max"), "spacing": ("min",)}
# What the study must set for an objective or a limit to have a meaning.
_REQUIRED_PATH = {
    "pulse_peak_rise": "power.pulse.period",
    "pulse_rise": "power.pulse.period",
    "span": "fingers.count",
    "total_width": "fingers.count",
}


class _ObjectiveField:
    """The name of one objective, or a table of objectives with their weights."""

    def read(self, raw: object, key: str) -> dict[str, float]:
        if not isinstance(raw, dict):
            return {Text(tuple(OBJECTIVES)).read(raw, key): 1.0}
        by_objective = Record(dict.fromkeys(OBJECTIVES, Number(units.NUMBER, 1e-15, 1e15)))
        weights = by_objective.read(raw, key)
        if not weights:
            raise InputError(f"{key} is empty. Name an objective, such as peak_rise.")
        return weights


_LIMIT_FIELDS = {n: Record(dict.fromkeys(_SIDES.get(n, ["max"]), f)) for n, f in LIMITS.items()}
_OPTIMIZE = Record(
    {
        "minimize": _ObjectiveField(),
        "vary": MapOf(),
        "limits": Record(_LIMIT_FIELDS),
        "time": schema.TIME,
        "frequency": schema.FREQUENCY,
        "symmetric": Flag(),
        "grid": schema.SIZE,
        "starts": Number(units.NUMBER, 1, 64, whole=True),
        "seed": Number(units.NUMBER, 0, 2**32, whole=True),
    }
)


@dataclass(frozen=True)
class DesignVariable:
    """A value that the optimiser may move between two bounds, in SI units."""

    name: str
    parameter: Parameter
    low: float
    high: float
    each: bool  # every finger or gap moves separately

    @property
    def whole(self) -> bool:
        """Whether it is an integer, whose values are enumerated."""
        return isinstance(self.parameter.field, Number) and self.parameter.field.whole


@dataclass(frozen=True)
class Limit:
    """One inequality constraint, in SI units."""

    name: str
    side: str  # "min" or "max"
    value: float

    def __str__(self) -> str:
        amount = units.with_unit(self.value, LIMITS[self.name].quantity.unit, 6)
        return f"{self.name} {'>=' if self.side == 'min' else '<='} {amount}"


@dataclass(frozen=True)
class Goal:
    """What to minimise, by moving what, within which limits."""

    weights: Mapping[str, float]  # of the objectives
    variables: tuple[DesignVariable, ...]
    limits: tuple[Limit, ...]
    time: float | None = None  # s, at which the objective z_th is taken
    frequency: float | None = None  # Hz, at which the objective z_magnitude is taken
    symmetric: bool = False  # the row of fingers keeps its mirror symmetry
    grid: float | None = None  # m, to which the optimal lengths are rounded
    starts: int = 3  # initial guesses of the multi-start search
    seed: int = 0


def _read_variable(study: Study, path: str, raw: Any) -> DesignVariable:
    key = f'optimize.vary."{path}"'
    parameter = study.parameter(path)
    field = parameter.field
    if not isinstance(field, Number) or parameter.key.endswith(".segments"):
        raise InputError(f"{key} is not a continuous value. Compare its choices with a sweep.")
    spec = Record({"min": field, "max": field, "each": Flag()}, ("min", "max")).read(raw, key)
    low, high = spec["min"], spec["max"]
    if all(units.is_inverse(raw[end], field.quantity) for end in ("min", "max")):
        low, high = high, low  # bounds on a resistance, typed as conductances
    if low > high:
        raise InputError(f"{key} = {shown(raw)} has its min above its max. Swap them.")
    per_element = spec.get("each", False)
    if per_element and (parameter.index is not None or path.strip() not in study.lists()):
        raise InputError(f"{key}: each applies only to a per-finger or per-gap value.")
    return DesignVariable(path, parameter, low, high, per_element)


def read_goal(study: Study, raw: object) -> Goal:
    """Read an [optimize] table."""
    table = _OPTIMIZE.read(raw, "optimize")
    specs = flatten_paths(table.pop("vary", {}), {"min", "max", "each"})
    variables = tuple(_read_variable(study, path, spec) for path, spec in specs.items())
    bounds = table.pop("limits", {})
    limits = tuple(Limit(name, *side) for name, sides in bounds.items() for side in sides.items())
    weights = table.pop("minimize", {"peak_rise": 1.0})
    for name in (*weights, *bounds):
        if name in _REQUIRED_PATH and _REQUIRED_PATH[name] not in study.values:
            raise InputError(
                f"[optimize] uses {name}, which needs {_REQUIRED_PATH[name]} in the study."
            )
        if name == "loop_gain" and not study.devices:
            raise InputError("[optimize] uses loop_gain, which needs device.model in the study.")
    for name, key in {"z_th": "time", "z_magnitude": "frequency"}.items():
        if (name in weights) != (key in table):
            raise InputError(f"optimize.{key} and the objective {name} go together. Give both.")
    table |= {key: int(table[key]) for key in ("starts", "seed") if key in table}
    return Goal(weights, variables, limits, **table)


def goal_of(study: Study) -> Goal:
    """Return a study's [optimize] table."""
    return read_goal(study, tomllib.loads(study.text).get("optimize", {}))


def read_tolerances(study: Study, table: Mapping[str, Any]) -> dict[str, float]:
    """Read [tolerances] as standard deviations in SI units, by path."""
    sigmas = {}
    for path, raw in flatten_paths(table).items():
        key, parameter = f'tolerances."{path}"', study.parameter(path)
        field, value = parameter.field, study.value(path)
        if not isinstance(field, Number) or field.whole or not isinstance(value, float):
            raise InputError(f"{key} must name one continuous value that the study sets.")
        if str(raw).strip().endswith("%"):
            sigmas[path] = abs(value) * Number(units.NUMBER, 0, 1).read(raw, key)
        elif units.is_inverse(raw, field.quantity):
            raise InputError(f"{key} = {shown(raw)}: give it as a resistance, or in percent.")
        else:
            quantity = units.RISE if field.quantity is units.TEMPERATURE else field.quantity
            sigmas[path] = Number(quantity, 0, field.high).read(raw, key)
    return sigmas


def lost_patterns(study: Study) -> Iterator[str]:
    """Warn of each variable that puts one value in the place of several unequal ones."""
    for variable in goal_of(study).variables:
        key = variable.parameter.key
        if variable.each or variable.parameter.path != key:
            continue
        listed = study.values.get(f"{key}_pattern", study.values.get(key))
        if isinstance(listed, list | tuple) and len(set(listed)) > 1:
            yield (
                f"Varying {variable.name} makes all its values equal. To keep them apart, set "
                "each = true, or vary single ones, such as those of a pitch_pattern."
            )
