"""Read a study's [parameters], and work out the expressions that stand for its numbers.

A *link* is a number of the study (the user's input file) that an expression sets. It may use the
parameters by their names, and any other number that the study gives by its *path*, such as
"fingers.count". Each link is evaluated here at the study's own values, and put in the parsed
document in its place, so that the schema checks it like any number. `explorer.geometry.linked`
evaluates it again for each design in which one of its inputs varies.
"""

from __future__ import annotations

import graphlib
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from explorer import units
from explorer.errors import InputError, shown, suggest
from explorer.study import expressions, limits, schema
from explorer.study.expressions import Expression, Kind, is_expression, kind_of
from explorer.study.fields import (
    Computed,
    FieldType,
    ListOf,
    MapOf,
    Number,
    NumberPair,
    OneOrList,
    QuarterTurn,
    Record,
    Text,
)

PARAMETERS = "parameters."
_RESERVED = *expressions.FUNCTIONS, "pi", "ambient", "material", "layer", "to_layer"
# Their expressions are of results, and `figures.py` reads them.
_OF_RESULTS = "figures", "optimize.minimize", "optimize.maximize"
_PLANS = "sweep.", "optimize.", "tolerances."  # their bounds are worked out once, and do not follow
_LARGEST = 1e40  # of a parameter, whose own range is otherwise that of the numbers which it sets


class _Site(NamedTuple):
    """A place in the parsed document where a number may stand."""

    holder: Any  # a table or a list
    key: str | int
    field: FieldType | None  # None: the table is read later

    @property
    def raw(self) -> Any:
        return self.holder[self.key]


def _members(raw: Any, field: FieldType | None, path: str) -> Iterator[tuple[Any, Any, str]]:
    """Yield the key, the type and the path of each member of a table or a list."""
    for key in raw if isinstance(raw, dict) else ():
        of_member = field.item if isinstance(field, MapOf) else None
        of_member = field.fields.get(key) if isinstance(field, Record) else of_member
        yield key, of_member, f"{path}.{key.lower() if path == 'materials' else key}".lstrip(".")
    for n, entry in enumerate(raw) if isinstance(raw, list) else ():
        of_member = field.item if isinstance(field, ListOf | OneOrList) else None
        if isinstance(field, NumberPair):
            of_member = field.second if n and field.second else field.first
        if path in schema.GROUPS and isinstance(entry, dict):
            yield n, of_member, f"{path}.{str(entry.get('name', f'{path[:-1]}{n + 1}')).strip()}"
        else:
            yield n, of_member, f"{path}[{n}]"


def _sites(raw: Any, field: FieldType | None, path: str = "") -> Iterator[tuple[str, _Site]]:
    """Yield every number of a document, and every expression, with its path."""
    for key, of_member, inner in _members(raw, field, path):
        is_text = isinstance(of_member, Text) and not isinstance(of_member, QuarterTurn)
        if inner in _OF_RESULTS or (is_text and key != "amplitude"):
            continue
        if isinstance(raw[key], dict | list):
            yield from _sites(raw[key], of_member, inner)
        elif isinstance(of_member, OneOrList):
            yield inner, _Site(raw, key, of_member.item)
        elif isinstance(of_member, Number) or path == "parameters" or is_expression(raw[key]):
            yield inner, _Site(raw, key, of_member)


def check_name(name: str, key: str) -> None:
    """Refuse a name for a parameter or a figure that an expression could not use."""
    if not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII) or name in _RESERVED:
        rule = "has a meaning already" if name in _RESERVED else "must be letters, digits and _"
        raise InputError(f"{key}: the name {shown(name)} {rule}. Rename it.")


def _plain_parameter(raw: object, path: str) -> expressions.Literal:
    """Read a parameter that is no expression. Its unit tells its quantity."""
    parts = None if isinstance(raw, bool) else units.split(raw)
    if not (parts and (value := expressions.literal(str(parts[0]), parts[1]))):
        raise InputError(
            f'{path} = {shown(raw)} must be a number with any unit, like "24 um" or 0.5, or an '
            'expression that starts with "=".'
        )
    return value


@dataclass(frozen=True)
class Links:
    """A study's parameters and links."""

    parameters: Mapping[str, Number]  # the type of each, by its path
    expressions: Mapping[str, Expression]  # by path; each comes after those that it uses
    kinds: Mapping[str, Kind]  # of the parameters, the links and their inputs
    nominal: Mapping[str, float]  # their values in the study, in SI units
    stepped: frozenset[str]  # the paths in which some link has a kink or a step
    used: frozenset[str]  # the paths that any expression uses, also within [sweep] and the like


def _in_order(parsed: Mapping[str, Expression]) -> list[str]:
    try:
        return [*graphlib.TopologicalSorter({p: e.names for p, e in parsed.items()}).static_order()]
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"{cycle[0]} = {shown(parsed[cycle[0]].text)} depends on itself: "
            f"{' needs '.join(cycle)}. Give one of them a plain value."
        ) from None


def _parse_all(sites: Mapping[str, _Site]) -> dict[str, Expression]:
    known = {"ambient", *(p for p, site in sites.items() if isinstance(site.field, Number))}
    known |= {path for path in sites if path.startswith(PARAMETERS)}

    def spelling(name: str) -> str | None:
        key, index = schema.split_index(name.lower() if name.startswith("materials.") else name)
        paths = PARAMETERS + name, name, key if index is None else f"{key}[{index}]"
        return next((path for path in paths if path in known), None)

    def advice(name: str) -> str:
        if f"{name}[0]" in known:
            return f"It is a list, so name one of its values, as in {name}[0]."
        names = sorted(
            path.removeprefix(PARAMETERS)
            for path in known
            if path.startswith(PARAMETERS) or "." in name
        )
        return f"Use [parameters], or numbers that the study gives. {suggest(name, names)}"

    linked = {path: site.raw for path, site in sites.items() if is_expression(site.raw)}
    return {path: expressions.parse(text, path, spelling, advice) for path, text in linked.items()}


def _inputs_of(paths: set[str], links: Mapping[str, Expression]) -> frozenset[str]:
    """Return some paths with all that they depend on, through any number of links."""
    for path in reversed([*links]):
        paths |= set(links[path].names) if path in paths else set()
    return frozenset(paths)


def work_out(document: dict[str, Any]) -> Links:
    """Replace each expression in a parsed study by its value, and return the links."""
    listed = MapOf().read(document.get("parameters", {}), "parameters")
    if len(listed) > limits.PARAMETERS:
        raise InputError(
            f"[parameters] has {len(listed)} entries. The limit is {limits.PARAMETERS}."
        )
    for name, raw in listed.items():
        check_name(name, "parameters")
        if not is_expression(raw):
            _plain_parameter(raw, PARAMETERS + name)
    sites = {"ambient": _Site([schema.DEFAULT_AMBIENT], 0, schema.TEMPERATURE)}
    sites |= _sites(document, schema.STUDY)
    parsed, kinds, nominal = _parse_all(sites), dict[str, Kind](), dict[str, float]()
    parameters = [PARAMETERS + name for name in listed]
    for path in dict.fromkeys(order := _in_order(parsed) + parameters):
        site = sites[path]
        if expression := parsed.get(path):
            kinds[path] = kind = expression.kind(kinds.__getitem__, path)
            nominal[path] = value = float(expression.evaluate(nominal.__getitem__))
            if not math.isfinite(value):
                raise InputError(f"{path} = {shown(site.raw)} has no finite value.")
            site.holder[site.key] = Computed(
                value, kind.quantity, expression.text, expression.names
            )
        elif path.startswith(PARAMETERS):
            nominal[path], kinds[path] = _plain_parameter(site.raw, path)
        if isinstance(site.field, Number):
            nominal[path], kinds[path] = (
                site.field.read(site.raw, path),
                kind_of(site.field.quantity),
            )

    links = {path: parsed[path] for path in order if path in parsed and not path.startswith(_PLANS)}
    counts = {path for path in links if getattr(sites[path].field, "whole", False)}
    kinked = {name for p, e in links.items() if p in counts or not e.is_smooth for name in e.names}
    # An integer that sets a count through sums and products is a count itself.
    whole = _inputs_of(counts, {path: link for path, link in links.items() if link.is_smooth})

    def field_of(path: str) -> Number:
        field = Number(kinds[path].quantity, -_LARGEST, _LARGEST)
        is_count = path in whole and not field.quantity.unit and nominal[path].is_integer()
        return replace(field, whole=is_count)

    used = frozenset(name for expression in parsed.values() for name in expression.names)
    fields = {path: field_of(path) for path in parameters}
    return Links(fields, links, kinds, nominal, _inputs_of(kinked, links), used)
