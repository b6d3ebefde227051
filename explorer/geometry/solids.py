"""Structures that cannot be built or solved, and why."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from explorer.geometry.cells import VOID, Cells, bodies, boxes, cooled_planes, cooling, cut, slack
from explorer.units import with_unit
from kernels.design import Design


class Names(NamedTuple):
    """The study's paths for what a design holds."""

    regions: Sequence[str]
    boxes: Sequence[str]  # of the ports, then the probes


def _um(value: float) -> str:
    return with_unit(round(float(value), 15), "m", 6)


def _misplaced(design: Design, names: Names) -> Iterator[str]:
    (solids, region), layers = bodies(design), len(design.stack.thickness)
    close, limit = slack(solids), solids[:layers, :, 1].max(0)
    for box, name in zip(solids[layers:], (names.regions[n] for n in region[layers:]), strict=True):
        if (np.diff(box) <= close).any():
            yield f"{name} has no volume. Change its margin, depth or to_layer."
        for axis in np.flatnonzero(np.abs(box[:2]).max(1) > limit[:2] + close):
            yield (
                f"{name} is off the die: it reaches {_um(np.abs(box[axis]).max())} from the centre "
                f"in {'xy'[axis]}, and the widest layer ends at {_um(limit[axis])}. "
                "Change its center or size."
            )
        if box[2, 1] > limit[2] + close:
            yield (
                f"{name} reaches a depth of {_um(box[2, 1])}, but the stack is {_um(limit[2])} "
                "thick. Reduce its height, or let it follow the stack with to_layer."
            )


def _unsupported(design: Design, cells: Cells, names: Names) -> Iterator[str]:
    """Find ports and probes that material does not hold everywhere."""
    stack, layers = design.stack, len(design.stack.thickness)
    solid = np.pad(cells.owner != VOID, 1)
    resistive = cells.bodies[: layers - 1, 2, 1][stack.contact[:-1] > 0]
    ideal = stack.r_bottom + stack.contact[-1] == 0
    for n, (box, name) in enumerate(zip(cells.sources, names.boxes, strict=True)):
        # What has no extent along an axis may be held from either side.
        sides = [
            [slice(a + 1, b + 1)] if b > a else [slice(a + 1, a + 2), slice(a, a + 1)]
            for a, b in box
        ]
        if box[2, 0] in resistive:
            sides[2] = sides[2][:1]
        if not np.any([solid[where] for where in product(*sides)], 0).all():
            x, y, depth = cells.place(box[None])[0].mean(1)
            yield (
                f"{name}, at x = {_um(x)}, y = {_um(y)} and a depth of {_um(depth)}, lies wholly "
                "or partly in empty space, off the die or outside the stack. Move it into a layer "
                "or a block."
            )
        if ideal and n < len(design.power) and box[2, 0] == cells.bodies[layers - 1, 2, 1]:
            yield f"{name}.depth puts it on the isothermal bottom. Reduce its depth."


def _loose(design: Design, cells: Cells, names: Names) -> Iterator[str]:
    """Find bodies without a path to the layers, and contacts without area."""
    owner, layers = cells.owner, len(design.stack.thickness)
    if len(cells.bodies) == layers:  # they are centred, so each stands on the next
        return
    from scipy.ndimage import label

    solid = owner != VOID
    pieces = label(solid)[0]
    anchor = pieces[tuple(cells.bodies[layers - 1, :, 0])]
    for body in np.unique(owner[solid & (pieces != anchor)]):
        yield (
            f"{names.regions[cells.region[body]]} is floating: no face of it leads to the stack. "
            "Change its depth or height, or add a block that holds it."
        )
    for axes in combinations(range(3), 2):
        turned = np.moveaxis(owner, axes, (0, 1))
        for own in (turned, turned[::-1]):
            first, second = own[:-1, :-1], own[1:, 1:]
            pinched = (np.minimum(first, second) > VOID) & (
                np.maximum(own[:-1, 1:], own[1:, :-1]) == VOID
            )
            if pinched.any():
                a, b = (names.regions[cells.region[side[pinched][0]]] for side in (first, second))
                yield (
                    f"{a} and {b} touch only along an edge, which is not supported. "
                    "Let them overlap, or part them."
                )


def _uncooled(design: Design, cells: Cells) -> Iterator[str]:
    tops = (cooling(design, cells, plane).max() for plane in cooled_planes(design, cells))
    if design.stack.r_bottom > 1e6 and max(tops, default=0) < 1e-6:
        yield "The bottom is adiabatic and no bare top is cooled: no heat leaves. Raise bottom.h."


def why_impossible(design: Design, names: Names) -> str:
    """Return the first reason why a design cannot be solved, or an empty string."""
    if reason := next(_misplaced(design, names), ""):
        return reason
    cells = cut(design, boxes(design))
    found = (
        _loose(design, cells, names),
        _unsupported(design, cells, names),
        _uncooled(design, cells),
    )
    return next((reason for reasons in found for reason in reasons), "")
