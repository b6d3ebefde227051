"""Rules for blocks, layers' sizes and sources' parts that hold whatever the dimensions are."""

import numpy as np

from explorer.errors import InputError, shown
from explorer.study.model import Study

_SLACK = 1e-9  # of the source's size; parts that touch, up to rounding, do not overlap


def _check_block(study: Study, block: str) -> None:
    def given(key: str) -> bool:
        return f"{block}.{key}" in study.values

    if not given("size") and not given("margin"):
        raise InputError(f"{block}.size is missing. Add it, or a margin around the fingers.")
    if not given("height") and not given("to_layer"):
        raise InputError(f"{block}.height is missing. Add it, or to_layer.")
    if given("margin") and not given("repeat"):
        raise InputError(
            f'{block}.margin counts from the fingers. Add repeat = "fingers", "gaps", "ends" or '
            '"row", or give a size.'
        )
    if given("repeat") and not study.has_fingers:
        raise InputError(f"{block}.repeat follows the fingers, but the study has no [fingers].")


def _check_parts(key: str, parts: list[list[float]]) -> None:
    if not parts:
        raise InputError(f"{key} is empty. List its rectangles, or remove it.")
    for part in parts:
        if len(part) != 4 or min(part[2] - part[0], part[3] - part[1]) < _SLACK:
            raise InputError(
                f"{key} holds {shown(part)}. Each part is [x from, y from, x to, y to], as rising "
                "shares of the size."
            )
    low, high = np.array(parts)[:, :2], np.array(parts)[:, 2:]
    shared = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    for i, j in np.argwhere(np.triu((shared > _SLACK).all(2), 1))[:1]:
        raise InputError(f"{key}: {parts[i]} and {parts[j]} overlap. Parts may only touch.")


def check_shapes(study: Study) -> None:
    """Raise InputError for a shape that is incomplete or cannot be solved."""
    for name in study.blocks:
        _check_block(study, f"blocks.{name}")
    for name in study.sources:
        if (key := f"sources.{name}.parts") in study.values:
            _check_parts(key, study.values[key])
    unbounded = [name for name in study.layers if f"layers.{name}.size" not in study.values]
    if "die.size" not in study.values and unbounded and unbounded[-1] != study.layers[-1]:
        raise InputError(
            f"layers.{unbounded[-1]} is unbounded, and the narrower layers.{study.layers[-1]} "
            "below it is not supported. Add a [die] with its size."
        )
