"""The [optimize] and [tolerances] tables."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from explorer import units
from explorer.errors import InputError, shown
from explorer.study import schema
from explorer.study.axes import by_path
from explorer.study.fields import Flag, Named, Number, Table, Text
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
_SIDES = {"span": ("min", "max"), "total_width": ("min", "max"), "spacing": ("min",)}
_NEEDS = {
    "pulse_peak_rise": "power.pulse.period",
    "pulse_rise": "power.pulse.period",
    "loop_gain": "device.model",
    "span": "fingers.count",
    "total_width": "fingers.count",
}


class _Minimize:
    def read(self, raw: object, key: str) -> dict[str, float]:
        if not isinstance(raw, dict):
            return {Text(tuple(OBJECTIVES)).read(raw, key): 1.0}
        weights = Table(dict.fromkeys(OBJECTIVES, Number(units.NUMBER, 1e-15, 1e15))).read(raw, key)
        if not weights:
            raise InputError(f"{key} is empty. Name an objective, such as peak_rise.")
        return weights


_OPTIMIZE = Table(
    {
        "minimize": _Minimize(),
        "vary": Named(),
        "limits": Table(
            {
                name: Table(dict.fromkeys(_SIDES.get(name, ("max",)), f))
                for name, f in LIMITS.items()
            }
        ),
        "time": schema.TIME,
        "frequency": schema.FREQUENCY,
        "symmetric": Flag(),
        "grid": schema.SIZE,
        "starts": Number(units.NUMBER, 1, 64, whole=True),
        "seed": Number(units.NUMBER, 0, 2**32, whole=True),
    }
)


@dataclass(frozen=True)
class Variable:
    """A value that the optimiser may move."""

    name: str
    parameter: Parameter
    low: float
    high: float
    each: bool

    @property
    def whole(self) -> bool:
        """Whether it is a count, whose values are compared one by one."""
        return isinstance(self.parameter.field, Number) and self.parameter.field.whole


@dataclass(frozen=True)
class Limit:
    """One side of a limit, in SI units."""

    name: str
    side: str  # "min" or "max"
    value: float

    def __str__(self) -> str:
        amount = units.with_unit(self.value, LIMITS[self.name].quantity.unit, 6)
        return f"{self.name} {'>=' if self.side == 'min' else '<='} {amount}"


@dataclass(frozen=True)
class Goal:
    """What to minimise, by moving what, within which limits."""

    weights: Mapping[str, float]
    variables: tuple[Variable, ...]
    limits: tuple[Limit, ...]
    time: float | None = None
    frequency: float | None = None
    symmetric: bool = False
    grid: float | None = None
    starts: int = 3
    seed: int = 0


def _variable(study: Study, path: str, raw: object) -> Variable:
    key = f'optimize.vary."{path}"'
    parameter = study.parameter(path)
    field = parameter.field
    if not isinstance(field, Number) or parameter.key == "fingers.segments":
        raise InputError(f"{key} is not a continuous value. Compare its choices with a sweep.")
    spec = Table({"min": field, "max": field, "each": Flag()}, ("min", "max")).read(raw, key)
    low, high = spec["min"], spec["max"]
    if isinstance(raw, dict) and all(
        units.is_inverse(raw[end], field.quantity) for end in ("min", "max")
    ):
        low, high = high, low
    if low > high:
        raise InputError(f"{key} = {shown(raw)} has its min above its max. Swap them.")
    each = spec.get("each", False)
    if each and (parameter.index is not None or path.strip() not in study.lists()):
        raise InputError(f"{key}: each applies only to a per-finger or per-gap value.")
    return Variable(path, parameter, low, high, each)


def read_goal(study: Study, raw: object) -> Goal:
    """Read an [optimize] table."""
    table = _OPTIMIZE.read(raw, "optimize")
    specs = by_path(table.pop("vary", {}), {"min", "max", "each"})
    variables = tuple(_variable(study, path, spec) for path, spec in specs.items())
    sides = table.pop("limits", {})
    limits = tuple(Limit(name, *side) for name, own in sides.items() for side in own.items())
    weights = table.pop("minimize", {"peak_rise": 1.0})
    for name in (*weights, *sides):
        if name in _NEEDS and _NEEDS[name] not in study.values:
            raise InputError(f"[optimize] uses {name}, which needs {_NEEDS[name]} in the study.")
    for name, key in {"z_th": "time", "z_magnitude": "frequency"}.items():
        if (name in weights) != (key in table):
            raise InputError(f"optimize.{key} and the objective {name} go together. Give both.")
    whole: dict[str, Any] = {key: int(table.pop(key)) for key in ("starts", "seed") if key in table}
    return Goal(weights, variables, limits, **table, **whole)


def goal_of(study: Study) -> Goal:
    """Return a study's [optimize] table."""
    return read_goal(study, tomllib.loads(study.text).get("optimize", {}))


def read_tolerances(study: Study, table: Mapping[str, Any]) -> dict[str, float]:
    """Read [tolerances] as standard deviations in SI units, by path."""
    found = {}
    for path, raw in by_path(table, set()).items():
        key, parameter = f'tolerances."{path}"', study.parameter(path)
        field, value = parameter.field, study.value(path)
        if not isinstance(field, Number) or field.whole or not isinstance(value, float):
            raise InputError(f"{key} must name one continuous value that the study sets.")
        if str(raw).strip().endswith("%"):
            found[path] = abs(value) * Number(units.NUMBER, 0, 1).read(raw, key)
        elif units.is_inverse(raw, field.quantity):
            raise InputError(f"{key} = {shown(raw)}: give it as a resistance, or in percent.")
        else:
            quantity = units.RISE if field.quantity is units.TEMPERATURE else field.quantity
            found[path] = Number(quantity, 0, field.high).read(raw, key)
    return found
