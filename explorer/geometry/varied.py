"""Check the values that a caller gives by path, as numbers, text or JAX tracers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Shaped

from explorer.errors import InputError
from explorer.study.axes import check_name, check_together
from explorer.study.fields import Number
from explorer.study.model import Parameter, Study
from kernels.numerics.backend import Array, Scalar, is_traced, stop_gradient

Varied = Mapping[str, Shaped[Array, "*#design"]]


def resolve(study: Study, values: Mapping[str, Any] | None) -> Varied:
    """Check values given by path, and split lists into their elements."""
    given: list[tuple[Parameter, Any]] = []
    for path, value in (values or {}).items():
        if isinstance(value, list | tuple) or np.ndim(value) == 1:
            first = study.parameter(f"{path}[0]")
            if len(value) != first.length:
                raise InputError(f"{path} needs {first.length} values, not {len(value)}.")
            given += [
                (Parameter(first.key, n, first.field, first.length), value[n])
                for n in range(first.length)
            ]
        else:
            given.append((study.parameter(path), value))
    varied = {parameter.path: checked_value(study, parameter, value) for parameter, value in given}
    chosen = [str(value) for path, value in varied.items() if path.endswith(".material")]
    check_together(study, [parameter for parameter, _ in given], chosen)
    return varied


def checked_value(study: Study, parameter: Parameter, value: Any) -> Shaped[Array, ""]:
    """Return one value as an array or a tracer, refusing what its key does not allow."""
    field, path = parameter.field, parameter.path
    if not isinstance(field, Number):
        name = field.read(value, path)
        check_name(study, parameter, name, path)
        return np.asarray(name)
    return checked_number(field, path, value)


def checked_number(field: Number, path: str, value: Any) -> Scalar:
    """Return a number, or text with a unit, as an array or a tracer."""
    if isinstance(value, str):
        return np.asarray(field.read(value, path))
    if np.ndim(value):
        raise InputError(f"{path} must be one number. Use jax.vmap or a sweep for many designs.")
    if not is_traced(value):
        return np.asarray(field.check(float(value), path))
    if field.whole:
        raise InputError(f"{path} sets the number of ports, so JAX cannot trace it.")
    return value.astype(float)


def known_value(value: Shaped[Array, "*shape"]) -> Shaped[np.ndarray, "*shape"] | None:
    """Return a value's number, which a tracer has under grad but not under jit or vmap."""
    plain = stop_gradient(value) if is_traced(value) else value
    return None if is_traced(plain) else np.asarray(plain)
