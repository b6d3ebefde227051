"""Arithmetic on values with units, as in "= 12 * (drain + source) + 500 um".

Numbers with their units and names are cut out first. Python's parser then gives the structure of
what is left, of which only arithmetic and `FUNCTIONS` are accepted. Nothing is ever compiled or
executed: the result is a tree, which is walked once for its dimension and again for each value.
"""

from __future__ import annotations

import ast
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from explorer import units
from explorer.errors import InputError, shown, suggest
from explorer.study import dimensions, limits
from explorer.study.dimensions import NONE, Dimension, described, dimension_of

Real = Any  # a float, an array with one for each design, or a JAX tracer

_OPERATORS: Mapping[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^",
}  # fmt: skip
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_EXTREMES = {"min": "minimum", "max": "maximum"}
_STEPS = "round", "floor", "ceil"
_TRIGONOMETRIC = "sin", "cos", "tan"
FUNCTIONS = (*_EXTREMES, "abs", "sqrt", "exp", "log", "log10", *_STEPS, *_TRIGONOMETRIC)
_ROUNDING = 1e-9  # a number so near to a whole one is that one: 0.3 um/0.1 um is 3

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_UNIT = r"(?:(?:[^\W\d]|[°%])[\w°]*(?:\^-?\d(?![\d.]))?|\([^()]*\))"
_PATH = r"[^\W\d]\w*(?:\.\w+|\[\d+\])*"
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})\s*(?P<unit>{_UNIT}?(?:/{_UNIT})*)|(?P<name>{_PATH})|'(?P<path>[^']+)'"
)


class Kind(NamedTuple):
    """What dimensional analysis knows of a value."""

    dimension: Dimension
    absolute: bool = False  # it is a temperature, and surely no difference of two

    @property
    def quantity(self) -> units.Quantity:
        """The quantity, whose units read a limit on the value."""
        return dimensions.quantity_with(self.dimension)


def kind_of(quantity: units.Quantity) -> Kind:
    """Return the kind of a quantity's values."""
    return Kind(dimension_of(quantity.unit), quantity is units.TEMPERATURE)


class Literal(NamedTuple):
    """A number that is written out."""

    value: float  # in SI units
    kind: Kind


class Operation(NamedTuple):
    """An operator or a function, with its operands."""

    symbol: str
    operands: tuple[Tree, ...]


Tree = Literal | Operation | str  # the last is a name


def literal(number: str, typed: str) -> Literal | None:
    """Return a number with a unit as typed, or None if that is no unit."""
    if not (measured := dimensions.measure(typed)):
        return None
    if not (quantity := dimensions.listed_quantity(typed)):
        return Literal(float(number) * measured[0], Kind(measured[1]))
    value, zero = (units.parse(f"{n} {typed}", quantity, "A number") for n in (number, 0))
    return Literal(value, Kind(measured[1], absolute=zero != 0))


def _nodes(tree: Tree) -> Iterator[Tree]:
    yield tree
    for operand in tree.operands if isinstance(tree, Operation) else ():
        yield from _nodes(operand)


def _evaluate(tree: Tree, value_of: Callable[[str], Real], xp: ModuleType) -> Real:
    if isinstance(tree, str):
        return xp.asarray(value_of(tree), float)
    if isinstance(tree, Literal):
        return np.float64(tree.value)
    symbol, operands = tree.symbol, [_evaluate(node, value_of, xp) for node in tree.operands]
    if symbol in _ARITHMETIC:
        return _ARITHMETIC[symbol](*operands)
    if symbol == "^":
        return operands[0] ** operands[1]
    if symbol in _EXTREMES:
        return reduce(getattr(xp, _EXTREMES[symbol]), operands)
    if symbol in _STEPS:
        offset = {"round": 0.5 + _ROUNDING, "floor": _ROUNDING, "ceil": -_ROUNDING}[symbol]
        return (xp.ceil if symbol == "ceil" else xp.floor)(operands[0] + offset)
    return getattr(xp, symbol)(*operands)


def _kind(tree: Tree, kind_of_name: Callable[[str], Kind]) -> Kind:
    """Return the kind of a tree's value. Raises ValueError, whose message ends a sentence."""
    if not isinstance(tree, Operation):
        return kind_of_name(tree) if isinstance(tree, str) else tree.kind
    symbol, kinds = tree.symbol, [_kind(operand, kind_of_name) for operand in tree.operands]
    first, last = kinds[0], kinds[-1]
    if symbol in ("+", "-", *_EXTREMES):
        for other in (kind.dimension for kind in kinds if kind.dimension != first.dimension):
            verb = {"+": "adds", "-": "subtracts"}.get(symbol, "compares")
            raise ValueError(f"{verb} {described(first.dimension)} and {described(other)}")
        if symbol == "+" and first.absolute and last.absolute:
            raise ValueError("adds two temperatures. Write a difference in K, and not in degC")
        either = any(kind.absolute for kind in kinds)
        return first._replace(absolute=either and not (symbol == "-" and last.absolute))
    if symbol in ("*", "/"):
        return Kind(dimensions.product(first.dimension, last.dimension, 1 if symbol == "*" else -1))
    if symbol in ("negative", "abs", "sqrt"):
        return Kind(dimensions.product(NONE, first.dimension, 0.5 if symbol == "sqrt" else 1))
    if last.dimension not in (NONE, dimension_of("rad" * (symbol in _TRIGONOMETRIC))):
        raise ValueError(
            f"gives {described(last.dimension)} to {symbol}, which needs a plain number. Divide "
            f"it by a value such as {last.quantity.example}"
        )
    if symbol != "^" or first.dimension == NONE:
        return Kind(NONE)
    if (exponent := Expression("", tree.operands[1])).names:
        raise ValueError(f"raises {described(first.dimension)} to a power that is not constant")
    return Kind(dimensions.product(NONE, first.dimension, float(exponent.evaluate(float))))


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Its names have the one spelling that `parse` was given for each."""

    text: str
    tree: Tree

    @cached_property
    def names(self) -> tuple[str, ...]:
        """What it depends on, from left to right."""
        return tuple(dict.fromkeys(node for node in _nodes(self.tree) if isinstance(node, str)))

    @cached_property
    def is_smooth(self) -> bool:
        """Whether it has no function with a kink or a step."""
        symbols = {node.symbol for node in _nodes(self.tree) if isinstance(node, Operation)}
        return symbols.isdisjoint(("abs", *_EXTREMES, *_STEPS))

    def kind(self, kind_of_name: Callable[[str], Kind], key: str) -> Kind:
        """Check the dimensions, and return the kind of the result. Errors name `key`."""
        try:
            return _kind(self.tree, kind_of_name)
        except ValueError as error:
            raise InputError(f"{key} = {shown(self.text)} {error}.") from None

    def evaluate(self, value_of: Callable[[str], Real], xp: ModuleType = np) -> Real:
        """Return the value in SI units. Where it has none, it is NaN or infinite."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, value_of, xp)


def is_expression(raw: object) -> bool:
    """Tell whether a value, as it is typed in a study, is an expression."""
    return isinstance(raw, str) and raw.lstrip().startswith("=")


def _with_unit(number: str, typed: str, is_name: Callable[[str], bool]) -> tuple[Literal, str]:
    """Take as much of what follows a number as is a unit. A name after a slash is never one."""
    pieces = re.findall(rf"^{_UNIT}|/{_UNIT}", typed)
    for count, piece in enumerate(pieces):
        if piece[0] in "/(" and any(map(is_name, re.findall(_PATH, piece))):
            del pieces[count:]
    while not (value := literal(number, unit := "".join(pieces))):
        if (last := pieces.pop())[0] != "/":
            raise SyntaxError(f"'{last}' is no unit. To multiply, write a *")
    return value, unit


def _tokenised(text: str, spelling: Callable[[str], str | None]) -> tuple[str, dict[str, Tree]]:
    """Replace each number and each name by an identifier. Return the text, and their meanings."""
    source, leaves, position = "", dict[str, Tree](), 0
    while token := _TOKEN.search(text, position):
        source, position = source + text[position : token.start()], token.end()
        leaf: Tree | None
        if token["number"]:
            leaf, unit = _with_unit(token["number"], token["unit"], lambda n: bool(spelling(n)))
            position = token.start("unit") + len(unit)
        elif text[position:].lstrip().startswith("("):
            if token[0] not in FUNCTIONS:
                raise SyntaxError(f"{token[0]} is no function. {suggest(token[0], FUNCTIONS)[:-1]}")
            source += token[0]
            continue
        elif token[0] == "pi":
            leaf = Literal(math.pi, Kind(NONE))
        elif (leaf := spelling(name := token["name"] or token["path"])) is None:
            raise LookupError(name)
        leaves[identifier := f"_{len(leaves)}"] = leaf
        source += f" {identifier} "
    return source + text[position:], leaves


def _tree(node: ast.expr, leaves: Mapping[str, Tree]) -> Tree:
    match node:
        case ast.Name(name) if name in leaves:
            return leaves[name]
        case ast.UnaryOp(ast.UAdd(), operand):
            return _tree(operand, leaves)
        case ast.UnaryOp(ast.USub(), operand):
            inner = _tree(operand, leaves)
            if isinstance(inner, Literal) and inner.kind.absolute:  # such as -40 degC
                return inner._replace(value=2 * units.ZERO_CELSIUS - inner.value)
            return Operation("negative", (inner,))
        case ast.BinOp(left, symbol, right) if type(symbol) in _OPERATORS:
            return Operation(_OPERATORS[type(symbol)], (_tree(left, leaves), _tree(right, leaves)))
        case ast.Call(ast.Name(name), operands, []) if name in FUNCTIONS:
            if not operands or (len(operands) > 1) != (name in _EXTREMES):
                count = "two or more values" if name in _EXTREMES else "one value"
                raise SyntaxError(f"{name} takes {count}")
            return Operation(name, tuple(_tree(operand, leaves) for operand in operands))
    raise SyntaxError


def parse(
    text: str, key: str, spelling: Callable[[str], str | None], advice: Callable[[str], str]
) -> Expression:
    """Parse an expression, with or without its "=". Errors name `key`.

    `spelling` gives the one spelling of a name, or None if it is unknown. `advice` then helps.

    >>> parse("= 2 * (gap + 1 mm)", "size", str, str).evaluate({"gap": 0.002}.get).item()
    0.006
    """
    where = f"{key} = {shown(text)}"
    if len(text) > limits.EXPRESSION:
        raise InputError(f"{where} is longer than {limits.EXPRESSION} characters. Split it up.")
    plain = unicodedata.normalize("NFKC", text).translate(str.maketrans("−×·", "-**"))
    try:
        source, leaves = _tokenised(" ".join(plain.split()).removeprefix("="), spelling)
        if not re.fullmatch(r"[\w +\-*/^(),]*", source, re.ASCII):
            raise SyntaxError
        body = ast.parse(source.replace("^", "**").strip(), mode="eval").body
        return Expression(text.strip(), _tree(body, leaves))
    except LookupError as error:
        raise InputError(
            f"{where}: {shown(name := error.args[0])} is unknown. {advice(name)}"
        ) from None
    except (SyntaxError, RecursionError, MemoryError, InputError) as error:
        is_ours = isinstance(error, SyntaxError) and error.msg and error.lineno is None
        usual = "Use numbers with a decimal point, names, + - * / ^ and matching brackets"
        cause = str(error) if is_ours else usual
        raise InputError(
            f"{where} cannot be read. {cause}{'?' * ('you mean' in cause) or '.'}"
        ) from None
