"""The results that have names, and *figures*: expressions of results and of a study's values.

A figure can be an objective or a limit of [optimize], or an entry of [figures], which solves report
and sweeps store. `explorer.solve.figures` evaluates them. A *study* is the user's input file, a
*path* such as "fingers.pitch" names one of its values, and a *rise* is a temperature above ambient.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from explorer import units
from explorer.errors import InputError, shown, suggest
from explorer.study import expressions, limits, links
from explorer.study.expressions import Kind, kind_of
from explorer.study.fields import Number, Text
from explorer.study.model import RESULT, Figure, Study

_PULSE, _LIMIT = "power.pulse.period", "reliability.max_temperature"


class NamedResult(NamedTuple):
    """A result that an expression can use."""

    quantity: units.Quantity
    basis: str = ""  # what a solver must give for it; nothing if it follows from the layout
    needs: str = "ambient"  # the path without which it has no meaning
    better: str = "min"  # which of its values a designer prefers, and so "max" is its worst entry


RESULTS = {
    "peak_rise": NamedResult(units.RISE, "peak_rise"),
    "max_rise": NamedResult(units.RISE, "max_rise"),
    "spread": NamedResult(units.RISE, "spread"),
    "pulse_peak_rise": NamedResult(units.RISE, "pulse_peak_rise", _PULSE),
    "pulse_rise": NamedResult(units.RISE, "pulse_rise", _PULSE),
    "droop": NamedResult(units.RISE, "droop", _PULSE),
    "temperature": NamedResult(units.TEMPERATURE, "operating_rise"),
    "margin": NamedResult(units.RISE, "operating_rise", _LIMIT, "max"),
    "mttf": NamedResult(units.TIME, "operating_rise", "reliability.mttf", "max"),
    "max_power": NamedResult(units.POWER, "power_scale", _LIMIT, "max"),
    "device_r_th": NamedResult(units.IMPEDANCE, "peak_rise"),
    "z_th": NamedResult(units.IMPEDANCE, "z_th"),
    "z_magnitude": NamedResult(units.IMPEDANCE, "z_magnitude"),
    "loop_gain": NamedResult(units.NUMBER, "loop_gain", "device.model"),
    "total_power": NamedResult(units.POWER, better="max"),
    "span": NamedResult(units.LENGTH, needs="fingers.count"),
    "area": NamedResult(units.AREA),
    "die_area": NamedResult(units.AREA, needs="die.size"),
    "total_width": NamedResult(units.LENGTH, needs="fingers.count", better="max"),
    "spacing": NamedResult(units.LENGTH, better="max"),
}
# These may be taken of one transistor or source, as in "transistors.out.temperature".
_OF_ONE_SOURCE = (
    "peak_rise",
    "max_rise",
    "pulse_peak_rise",
    "pulse_rise",
    "droop",
    "temperature",
    "margin",
    "mttf",
)
ONLY_OPTIMISED = (
    "z_th",
    "z_magnitude",
    "loop_gain",
)  # they need [optimize]'s time, or a device's solve
_FIGURE = "figures."


def split_result(name: str) -> tuple[str, str]:
    """Return the transistor or the source that a result is taken of, if any, and the result.

    >>> split_result("results.transistors.out.mttf"), split_result("results.span")
    (('transistors.out', 'mttf'), ('', 'span'))
    """
    table, _, result = name.removeprefix(RESULT).rpartition(".")
    return table, result


def bases_of(*figures: Figure) -> set[str]:
    """Return what a solver must give for some figures."""
    names = (name for figure in figures for name in figure.results)
    return {RESULTS[split_result(name)[1]].basis for name in names} - {""}


def limit_keys(study: Study) -> list[str]:
    """Return the path of every `max_temperature` that a study sets."""
    keys = (key for key in study.values if not key.startswith(links.PARAMETERS))
    return [key for key in keys if key.endswith(".max_temperature")]


def is_defined(study: Study, result: str) -> bool:
    """Tell whether a study has what a named result needs."""
    needs = RESULTS[result].needs
    special = {_LIMIT: bool(limit_keys(study)), "device.model": bool(study.devices)}
    return special.get(needs, needs in study.values)


def _result_names(study: Study) -> list[str]:
    tables = [f"transistors.{name}" for name in study.transistors]
    tables += [f"sources.{name}" for name in study.sources]
    return [*RESULTS, *(f"{table}.{result}" for table in tables for result in _OF_ONE_SOURCE)]


def _value_path(study: Study, name: str) -> str | None:
    """Return the one spelling of a number that the study has."""
    try:
        parameter = study.parameter(name)
    except InputError:
        return None
    is_set = isinstance(parameter.field, Number) and study.value(name) not in (None, ())
    return parameter.path if is_set else None


def _inlined(tree: expressions.Tree, figures: Mapping[str, Figure]) -> expressions.Tree:
    if isinstance(tree, expressions.Operation):
        return tree._replace(operands=tuple(_inlined(node, figures) for node in tree.operands))
    if isinstance(tree, str) and tree.startswith(_FIGURE):
        return figures[tree.removeprefix(_FIGURE)].expression.tree
    return tree


def read_figure(study: Study, raw: object, key: str) -> Figure:
    """Read the name of a result or of a figure, or an expression. Errors name `key`."""
    text, results = Text(longest=limits.EXPRESSION).read(raw, key), _result_names(study)
    parameters = [path.removeprefix(links.PARAMETERS) for path in study.links.parameters]

    def spelling(name: str) -> str | None:
        if name in results and name in parameters and name != text:
            raise LookupError(name)
        if name.removeprefix(RESULT) in results:
            return RESULT + name.removeprefix(RESULT)
        if name in study.figures:
            return _FIGURE + name
        return _value_path(study, links.PARAMETERS + name) or _value_path(study, name)

    def advice(name: str) -> str:
        if name in results:
            return f"It could mean either: write {RESULT}{name} or {links.PARAMETERS}{name}."
        paths = [path for path in study.entries() if "." in name and path in study.values]
        return suggest(name, [*results, *study.figures, *parameters, *paths])

    def kind(name: str) -> Kind:
        if name.startswith(RESULT):
            return kind_of(RESULTS[split_result(name)[1]].quantity)
        field = study.parameter(name).field
        assert isinstance(field, Number)
        return study.links.kinds.get(name, kind_of(field.quantity))

    # A path alone needs no quotes, whatever its names hold.
    quoted = f"'{text}'" if text in results and not text.replace(".", "_").isidentifier() else text
    tree = _inlined(expressions.parse(quoted, key, spelling, advice).tree, study.figures)
    expression = expressions.Expression(text.removeprefix("=").strip(), tree)
    figure = Figure(expression, expression.kind(kind, key))
    for _, result in map(split_result, figure.results):
        if not is_defined(study, result):
            table = "[optimize]" if key.startswith("optimize.") else key
            raise InputError(
                f"{table} uses {result}, which needs {RESULTS[result].needs} in the study."
            )
    return figure


def read_figures(study: Study, table: Mapping[str, Any]) -> dict[str, Figure]:
    """Read [figures]. An entry that has the name of a result can only be that result."""
    if len(table) > limits.PARAMETERS:
        raise InputError(f"[figures] has {len(table)} entries. The limit is {limits.PARAMETERS}.")
    figures = {}
    for name, raw in table.items():
        links.check_name(name, "figures")
        figures[name] = figure = read_figure(study, raw, key := _FIGURE + name)
        is_taken = name in RESULTS and figure.expression.tree != RESULT + name
        if is_taken or links.PARAMETERS + name in study.links.parameters:
            raise InputError(f"{key}: a result or a parameter is named {shown(name)}. Rename it.")
        for result in bases_of(figure).intersection(ONLY_OPTIMISED):
            raise InputError(f"{key} uses {result}, which only [optimize] can.")
    return figures
