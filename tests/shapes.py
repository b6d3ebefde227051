"""A pytest plug-in: a test fails if it calls a function whose shape annotations do not hold.

jaxtyping judges the shapes. Its own import hook would take JAX's arrays for errors, since the
product must not name their type, and would neither look into records nor be quick enough. Here each
test checks the first few calls of every function and method, and each set of shapes is judged once.
"""

import ast
import dataclasses
import inspect
import re
import sys
from collections import Counter, abc
from contextlib import suppress
from functools import cache, wraps
from importlib.machinery import PathFinder, SourceFileLoader
from types import UnionType
from typing import ForwardRef, Union, get_args, get_origin

import numpy as np
import pytest
from jaxtyping import AbstractArray, AnnotationError, Shaped, jaxtyped

CHECKED = ("dashboards.", "explorer.", "kernels.")
CALLS = 3  # of each function in each test
_KINDS = {"Bool": "b", "Int": "biu", "Float": "biuf"}  # as in Python, an integer is a float too
_ADVICE = """An axis's name has one size throughout a signature or a record, also through an alias.
Write `_name` for an axis that may differ, and `#name` for one that may be 1."""

faults = set()
_calls = Counter()


@cache
def _annotations(owner):
    """Evaluate the annotations of a function or a record, except those that only mypy can."""
    hints, names = {}, vars(sys.modules[owner.__module__])
    for name, hint in inspect.get_annotations(owner).items():
        hint = hint.__forward_arg__ if isinstance(hint, ForwardRef) else hint
        with suppress(NameError):
            hints[name] = eval(hint, names) if isinstance(hint, str) else hint
    return hints


def _is_array(hint):
    return isinstance(hint, type) and issubclass(hint, AbstractArray)


def _is_record(hint):
    return isinstance(hint, type) and (hasattr(hint, "_fields") or dataclasses.is_dataclass(hint))


def _holds_arrays(hint, within=()):
    parts = _annotations(hint).values() if _is_record(hint) else get_args(hint)
    inner = (_holds_arrays(part, (*within, hint)) for part in parts if part not in within)
    return _is_array(hint) or any(inner)


@cache
def _hints(owner):
    """Leave out plans, studies and the like, which would take most of the time to walk."""
    return {name: hint for name, hint in _annotations(owner).items() if _holds_arrays(hint)}


def _arrays(owner, name, hint, value):
    """Yield each annotated array in a value: its name, its alternative hints, shape and type.

    A record, and each item of a collection, has sizes of its own, so it is judged by itself.
    """
    origin, parts = get_origin(hint), get_args(hint)
    options = parts if origin in (Union, UnionType) else (hint,)
    if isinstance(value, int | float | complex):
        value = None if {int, float, bool} & {*options} else np.asarray(value)
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        if (hints := tuple(filter(_is_array, options))) and (value.shape or float not in options):
            yield name, hints, value.shape, np.dtype(value.dtype)
    elif len(options) > 1:
        for option in options:
            yield from _arrays(owner, name, option, value)
    elif hint is type(value) and _is_record(hint):
        _check(hint, {field: getattr(value, field, None) for field in _hints(hint)})
    elif origin is tuple and ... not in parts:
        for part, item in zip(parts, value if isinstance(value, tuple) else (), strict=False):
            yield from _arrays(owner, name, part, item)
    elif origin in (tuple, list, abc.Sequence) and isinstance(value, tuple | list):
        for item in value[:CALLS]:
            _judge(owner, _arrays(owner, name, parts[0], item))
    elif origin in (dict, abc.Mapping) and isinstance(value, dict):
        for item in value.values():
            _judge(owner, _arrays(owner, name, parts[1], item))


def _fits(hint, shape, dtype):
    if dtype.kind not in _KINDS.get(hint.dtype.__name__, dtype.kind):
        return False
    array, axes = np.broadcast_to(0, shape), hint.dim_str.replace("*batch", "*#batch")
    try:
        return isinstance(array, Shaped[np.ndarray, axes])
    except AnnotationError:  # an axis such as "row*column" is free until its factors are known
        return isinstance(array, Shaped[np.ndarray, re.sub(r"\S*\w[-+*/]\S+", "_", axes)])


def _describe(name, hints, shape, dtype):
    stated = " | ".join(f"{hint.dtype.__name__}[{hint.dim_str.strip()}]" for hint in hints)
    return f"{name} is annotated {stated} and is {dtype} {shape}"


@cache
def _misfits(arrays):
    """Describe the arrays that contradict their hints, and then those that gave axes a size."""
    with jaxtyped("context"):
        wrong = [own for own in arrays if not any(_fits(hint, *own[2:]) for hint in own[1])]
    given = [f"\n    where {_describe(*own)}" for own in arrays if wrong and own not in wrong]
    return "\n    and ".join(_describe(*own) for own in wrong) + "".join(given)


def _judge(owner, arrays):
    if misfits := _misfits(tuple(arrays)):
        faults.add(f"{owner.__module__}.{owner.__qualname__}: {misfits}")


def _check(owner, values):
    hints = _hints(owner)
    named = (_arrays(owner, name, hints[name], values[name]) for name in hints if name in values)
    _judge(owner, (array for arrays in named for array in arrays))


def checked(function):
    """Note in `faults` where a call's arguments and result contradict their annotations."""
    code = function.__code__
    positional = code.co_varnames[: code.co_argcount]

    @wraps(function)
    def call(*arguments, **options):
        __tracebackhide__ = True
        result = function(*arguments, **options)
        if _calls[function] < CALLS:
            _calls[function] += 1
            given = dict(zip(positional, arguments, strict=False)) | options
            _check(function, given | {"return": result})
        return result

    return call


class _Loader(SourceFileLoader):
    """Puts `checked` on a module's functions and methods, below their own decorators."""

    def get_code(self, name):
        tree = ast.parse(self.get_data(self.path), self.path)
        for outer in tree.body:
            for node in outer.body if isinstance(outer, ast.ClassDef) else [outer]:
                if isinstance(node, ast.FunctionDef):
                    decorator = ast.Name("__checked__", ast.Load())
                    node.decorator_list.append(ast.copy_location(decorator, node))
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module.__checked__ = checked
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name, path, target=None):
        if spec := PathFinder.find_spec(name, path) if name.startswith(CHECKED) else None:
            spec.loader = _Loader(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Finder)


@pytest.fixture(autouse=True)
def _annotations_hold():
    yield
    _calls.clear()
    report = "\n".join(sorted(faults))
    faults.clear()
    if report:
        pytest.fail(f"tests/shapes.py found false annotations:\n{report}\n{_ADVICE}", pytrace=False)
