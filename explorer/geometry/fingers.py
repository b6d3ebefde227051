"""Lay out the fingers: rows and columns of cells, each with `count` fingers in segments."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from explorer.errors import InputError
from explorer.geometry.values import Values
from kernels.numerics.backend import Array


class Counts(NamedTuple):
    """How many there are at each level. Ports run through the last level fastest."""

    rows: int
    columns: int
    count: int  # type: ignore[assignment]
    segments: int


class Fingers(NamedTuple):
    """The fingers' segments along a last axis. Missing ones are copies of the last real one."""

    x: Float[Array, "*#design port"]
    length: Float[Array, "*#design port"]
    y: Float[Array, "*#design port"]
    width: Float[Array, "*#design port"]
    power: Float[Array, "*#design port"]
    present: Bool[Array, "*#design port"]
    middle: Float[Array, "*#design port"]  # y of the whole finger


def most_fingers(values: Values) -> Counts:
    """Return the largest counts among the designs."""
    if not values.study.has_fingers:
        return Counts(1, 1, 0, 1)
    return Counts(*(int(values.number(f"fingers.{key}").max()) for key in Counts._fields))


def port_names(most: Counts) -> list[str]:
    """Name the fingers f1, or r1c1f1 where there are several cells, and their segments f1_1."""
    return [
        f"r{row + 1}c{column + 1}" * (most.rows * most.columns > 1)
        + f"f{finger + 1}"
        + f"_{segment + 1}" * (most.segments > 1)
        for row, column, finger, segment in np.ndindex(most)
    ]


def _along(
    values: Values, key: str, most: int, count: Float[Array, "*#design 1"]
) -> Float[Array, "*#design most"]:
    """Return the places of things that a pitch parts, about their midpoint."""
    if most == 1:
        return values.constant([0.0])
    if not values.given(key):
        raise InputError(f"{key} is missing. Add it to [fingers].")
    gap, place = (
        values.constant(np.arange(most - 1))[..., None, :],
        values.constant(np.arange(most)),
    )
    side = (gap < count[..., None] - 1) * np.where(gap < place[..., None], 0.5, -0.5)
    return (side * values.numbers(key, most - 1)[..., None, :]).sum(-1)


def lay_out_fingers(values: Values, most: Counts) -> Fingers:
    """Place every segment, with room for `most`. The counts are never traced."""
    xp, (row, column, finger, segment) = values.xp, np.indices(most).reshape(4, -1)
    rows, columns, count, segments = counts = [
        values.number(f"fingers.{key}")[..., None] for key in Counts._fields
    ]
    present = np.array(True)
    for index, own in zip((row, column, finger, segment), counts, strict=True):
        present = present & (index < own)
    spread = values.constant(np.zeros(len(row)))

    x = values.element("fingers.center", 0)[..., None]
    x = x + _along(values, "fingers.pitch", most.count, count)[..., finger]
    x = x + _along(values, "fingers.column_pitch", most.columns, columns)[..., column]
    middle = values.element("fingers.center", 1)[..., None]
    middle = middle + _along(values, "fingers.row_pitch", most.rows, rows)[..., row]

    if values.given("fingers.width", "fingers.total_width") == "fingers.total_width":
        width = values.number("fingers.total_width")[..., None] / (rows * columns * count) + spread
    elif "fingers.width" in values.study.values:
        width = values.numbers("fingers.width", most.count)[..., finger]
    else:
        even = values.number("fingers.total_width") / (rows * columns * count)[..., 0]
        width = values.numbers("fingers.width", most.count, even)[..., finger]
    piece, y = width / segments, middle
    if most.segments > 1:
        y = y + (np.minimum(segment, segments - 1) - (segments - 1) / 2) * piece

    heated = piece * present
    if "power.profile" in values.study.values:
        profile = values.numbers("power.profile", most.segments)
        heated = heated * (profile / profile.mean(-1)[..., None])[..., segment]
    if values.given("power.total", "power.per_width") == "power.per_width":
        power = values.number("power.per_width")[..., None] * heated
    else:
        total = values.number("power.total", 0.0)[..., None]
        power = total * heated / xp.sum(heated, -1, keepdims=True)
    length = values.number("fingers.length")[..., None] + spread
    return Fingers(x, length, y, piece, power, present, middle)
