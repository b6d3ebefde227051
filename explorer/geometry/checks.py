"""Designs that cannot be built, and why."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from explorer.errors import InputError
from explorer.geometry.layout import Layout, build_layout
from explorer.geometry.solids import Names, why_impossible
from explorer.geometry.topology import Arrangements
from explorer.geometry.values import Values
from explorer.study.model import Study
from explorer.units import with_unit
from kernels.design import ConductivityLaws, Design
from kernels.dynamics.two_phonon import source_capacity
from kernels.numerics import trees
from kernels.numerics.backend import Array, Scalar

_SLACK = 1e-9  # relative; boxes that touch, up to rounding, do not overlap
_SAME_CAPACITY = 1e-6  # relative
_MOST_KINKS = 2**20  # more than all tables of a design can have

Index = tuple[int, ...]


class Fault(NamedTuple):
    """One rule: where it is broken, and a sentence for a design and a case."""

    broken: Bool[Array, "*#design case"]
    explain: Callable[[Index, int], str]


def pick(array: Shaped[Array, " ..."], design: Index) -> Shaped[Array, " ..."]:
    """Index the leading design axes of an array that may be broadcast along some of them."""
    return array[tuple(min(i, n - 1) for i, n in zip(design, array.shape, strict=False))]


def _um(value: float | Scalar) -> str:
    return with_unit(value, "m", 6)


def names_of(study: Study, layout: Layout) -> Names:
    """Return the tables that place each region and each box."""
    sources = [f"sources.{name}" for name in layout.ports[layout.fingers :]]
    probes = [f"probes.{name}" for name in study.probes]
    return Names(study.regions, ["fingers"] * layout.fingers + sources + probes)


def _off_die(values: Values, layout: Layout, axis: str) -> Fault:
    spans, owners = getattr(layout.design, axis), names_of(values.study, layout).boxes
    reach = values.xp.abs(spans.center) + spans.size / 2

    def explain(design: Index, box: int) -> str:
        owner, keys = owners[box], "center or size"
        if owner == "fingers":
            keys = "center, count or pitch" if axis == "x" else "center or width"
            owner = f"fingers: {layout.ports[box]}"
        return (
            f"{owner} is off the die: it reaches {_um(pick(reach, design)[box])} from the centre "
            f"in {axis}, and the edge is at {_um(pick(spans.extent, design) / 2)}. "
            f"Change its {keys}, or enlarge die.size."
        )

    return Fault(reach > spans.extent[..., None] / 2 * (1 + _SLACK), explain)


def _outside_stack(values: Values, layout: Layout) -> Iterator[Fault]:
    stack, levels, owners = (
        layout.design.stack,
        layout.design.levels,
        names_of(values.study, layout).boxes,
    )
    total = stack.thickness.sum(-1)[..., None]
    low = levels.depth + levels.height

    def above(design: Index, box: int) -> str:
        height = _um(-pick(levels.depth, design)[box])
        return f"{owners[box]}.depth puts it {height} above the stack. Use a depth of 0 or more."

    def below(design: Index, box: int) -> str:
        return (
            f"{owners[box]} reaches a depth of {_um(pick(low, design)[box])}, but the stack is "
            f"{_um(pick(total, design)[0])} thick. Reduce its depth or height."
        )

    def on_sink(_: Index, box: int) -> str:
        return f"{owners[box]}.depth puts it on the isothermal bottom. Reduce its depth."

    yield Fault(levels.depth < -1e-13 * total, above)
    yield Fault(low > total * (1 + _SLACK), below)
    ideal = (stack.r_bottom + stack.contact[..., -1] == 0)[..., None]
    yield Fault(ideal & (levels.depth[..., : len(layout.ports)] >= total * (1 - _SLACK)), on_sink)


def one_design(design: Design, index: Index) -> Design:
    """Pick a design from a grid of them."""
    return trees.map_leaves(lambda leaf: np.asarray(pick(leaf, index)), design)


def _misshapen(values: Values, layout: Layout) -> Fault:
    """Check one structure of each arrangement."""
    split = layout.in_parts()
    design, names, stack = split.design, names_of(values.study, split), split.design.stack
    assert design.structure is not None
    cooling = design.structure.cooling
    sinks = stack.r_bottom == 0, stack.r_bottom > 1e6, stack.h_top < 1e-6
    flags = stack.contact > 0, cooling < 0, cooling < 1e-6, *(own[..., None] for own in sinks)
    found = Arrangements(design, *flags)

    def reason(index: Index, _: int = 0) -> str:
        try:
            return why_impossible(one_design(design, index), names)
        except InputError as error:  # it has too many cells to check, or to solve
            return str(error)

    return Fault(np.array([bool(reason(own)) for own in found.examples])[found.kind, None], reason)


def _overlaps(values: Values, layout: Layout) -> Fault:
    design, xp, owners = layout.design, values.xp, names_of(values.study, layout).boxes
    i, j = np.triu_indices(len(layout.ports), 1)

    def meet(
        center: Float[Array, "*#design box"], size: Float[Array, "*#design box"]
    ) -> Bool[Array, "*#design pair"]:
        distance = xp.abs(center[..., i] - center[..., j])
        return distance < (size[..., i] + size[..., j]) / 2 * (1 - _SLACK)

    depth, height = design.levels
    same = xp.abs(depth[..., i] - depth[..., j]) <= _SLACK * xp.abs(depth[..., i])
    sheets = same & (height[..., i] + height[..., j] == 0)
    broken = meet(*design.x[:2]) & meet(*design.y[:2]) & (meet(depth + height / 2, height) | sheets)

    def explain(index: Index, pair: int) -> str:
        a, b = i[pair], j[pair]
        names = f"{layout.ports[a]} and {layout.ports[b]} overlap"
        if b >= layout.fingers:
            return f"{names}. Change the center or size of {owners[b]}: sources may only touch."
        cell = layout.counts.count * layout.segments
        if a // cell != b // cell:
            row = cell * layout.counts.columns
            key = "column" if a // row == b // row else "row"
            return f"Fingers {names}. Increase fingers.{key}_pitch."
        x, size = pick(design.x.center, index), pick(design.x.size, index)
        return (
            f"Fingers {names}: fingers.pitch = {_um(abs(x[b] - x[a]))} is less than "
            f"fingers.length = {_um(size[a])}. Increase the pitch."
        )

    return Fault(broken & layout.present[..., i] & layout.present[..., j], explain)


def _no_sink(layout: Layout) -> Fault:
    stack = layout.design.stack
    return Fault(
        ((stack.r_bottom > 1e6) & (stack.h_top < 1e-6))[..., None],
        lambda *_: "Top and bottom are both adiabatic, so no heat leaves. Raise bottom.h or top.h.",
    )


def _outside_law(values: Values, layout: Layout) -> Iterator[Fault]:
    laws = layout.design.laws
    if not laws.knots.shape[-1]:
        return

    def explain(design: Index, layer: int) -> str:
        knots = pick(laws.knots, design)[layer]
        return (
            f"ambient = {pick(laws.ambient, design):g} K is outside the range of the k(T) law of "
            f"{values.study.regions[layer]}, {knots[0]:g} K to {knots[-1]:g} K. Extend it."
        )

    ambient = laws.ambient[..., None]
    yield Fault((ambient < laws.knots[..., 0]) | (ambient > laws.knots[..., -1]), explain)


def _unfit_for_phonons(values: Values, layout: Layout) -> Iterator[Fault]:
    """The optical phonons' own rise needs one density of heat in one material."""
    design, owners = layout.design, names_of(values.study, layout).boxes
    if design.phonons is None:
        return
    yield Fault(
        design.levels.height[..., : len(layout.ports)] <= 0,
        lambda _, box: (
            f"{owners[box]} is a sheet, which [two_phonon] would make infinitely hot. Set "
            f"{owners[box]}.height to that of the heated volume."
        ),
    )
    with np.errstate(all="ignore"):
        uneven = source_capacity(design)[1]
    yield Fault(
        uneven > _SAME_CAPACITY,
        lambda _, box: (
            f"{owners[box]} spans materials of different heat capacity, and [two_phonon] needs "
            "each source within one. Change its depth or height, or split it into sources."
        ),
    )


def _unbroken(values: Values) -> Fault:
    """A rule that every design keeps. It gives `any_fault` the design axes."""
    return Fault(values.constant([0]) > 0, lambda *_: "")


def checked_layout(values: Values) -> Layout:
    """Lay one design out. Raises InputError if it cannot be built."""
    layout = build_layout(values)
    if reason := first_reason(find_faults(values, layout)):
        raise InputError(reason)
    return layout


def check_design(study: Study) -> None:
    """Raise InputError if a study's own design cannot be built."""
    checked_layout(Values(study, {}))


def find_faults(values: Values, layout: Layout) -> list[Fault]:
    """Apply every rule to a design or a grid of designs."""
    if values.study.has_mesh:  # its solver checks the rest
        return [_unbroken(values), *_outside_law(values, layout)]
    if layout.design.structure is None:
        placed = [
            *(_off_die(values, layout, axis) for axis in "xy"),
            *_outside_stack(values, layout),
            _no_sink(layout),
        ]
    else:
        placed = [_misshapen(values, layout)] if values.xp is np else []  # else the solver's job
    split = layout.in_parts()
    others = *_outside_law(values, layout), *_unfit_for_phonons(values, split)
    return [_overlaps(values, split), *placed, *others]


def any_fault(faults: list[Fault]) -> Bool[Array, "*#design"] | np.bool_:
    """Return whether each design breaks some rule."""
    broken: Bool[Array, "*#design"] | np.bool_ = np.False_
    for fault in faults:
        broken = fault.broken.any(-1) | broken
    return broken


def _kinks_passed(laws: ConductivityLaws | None) -> Int[np.ndarray, "*#design"] | int:
    """Count the rows up to the ambient temperature at which some table changes its slope."""
    if laws is None or laws.knots.shape[-1] < 3:
        return 0
    slopes, inner = np.diff(laws.values) / np.diff(laws.knots), laws.knots[..., 1:-1]
    kinked = np.abs(np.diff(slopes)) * inner > _SLACK * laws.values[..., 1:-1]
    return (kinked & (inner <= laws.ambient[..., None, None])).sum((-2, -1))


def smooth_sets(
    layout: Layout, faults: list[Fault], dynamic: bool = True
) -> Int[np.ndarray, "*#design"]:
    """Label designs alike if their results have no kink between them, and 0 if they are impossible.

    There is one where a face passes another, and where the ambient passes a row of a k(T) table.
    For `dynamic` results, the same goes for c(T).
    """
    design = layout.in_parts().design
    kinks = _kinks_passed(design.laws) + _kinks_passed(design.storage if dynamic else None)
    labels = 2 * (Arrangements(design).contacts() * _MOST_KINKS + kinks) + design.power.any(-1)
    return np.where(any_fault(faults), 0, labels)


def first_reason(faults: list[Fault], design: Index = ()) -> str | None:
    """Explain the first rule that a design breaks, if any."""
    for fault in faults:
        broken = pick(fault.broken, design)
        if broken.any():
            return fault.explain(design, int(broken.argmax()))
    return None
