"""Limits on the geometry, stated or implied, as functions that are at most zero where they hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from explorer.errors import InputError
from explorer.geometry.layout import Layout, build_layout
from explorer.geometry.values import Values
from explorer.optimize.space import Space
from explorer.study.goal import Limit
from explorer.study.model import Study
from explorer.units import with_unit
from kernels.numerics.backend import Array, take_last

GEOMETRIC = ("span", "area", "total_width", "spacing")
SLACK = 1e-11  # relative; a limit that is broken by no more than rounding holds


def _extent(
    center: Float[Array, "*#design box"], size: Float[Array, "*#design box"]
) -> Float[Array, "*#design 1"]:
    return (center + size / 2).max(-1, keepdims=True) - (center - size / 2).min(-1, keepdims=True)


def _gaps(
    values: Values, layout: Layout
) -> tuple[Float[Array, "*#design pair"], Bool[Array, "*#design pair"]]:
    """Return the clear distances between neighbouring fingers and around the other sources.

    The second array tells which pairs lie at different depths, and so never collide.
    """
    design, xp, ports = layout.design, values.xp, len(layout.ports)
    grid = np.arange(layout.fingers).reshape(layout.counts.rows, -1, layout.segments)
    i, j = np.triu_indices(ports, 1)
    pairs = [
        (grid[:, :-1, 0], grid[:, 1:, 0]),  # along each row
        (grid[:-1, :, -1], grid[1:, :, 0]),  # from row to row
        (i[j >= layout.fingers], j[j >= layout.fingers]),
    ]
    i, j = (np.concatenate([pair[n].ravel() for pair in pairs]) for n in (0, 1))

    def apart(
        center: Float[Array, "*#design box"], size: Float[Array, "*#design box"]
    ) -> Float[Array, "*#design pair"]:
        return xp.abs(center[..., i] - center[..., j]) - (size[..., i] + size[..., j]) / 2

    depth, height = design.levels
    x, side_by_side = design.x, values.constant(np.arange(len(i)) < pairs[0][0].size) > 0
    # Neighbours in a row count with their sign, so that two cells cannot pass through each other.
    ahead = x.center[..., j] - x.center[..., i] - (x.size[..., i] + x.size[..., j]) / 2
    lateral = xp.where(side_by_side, ahead, xp.maximum(apart(*x[:2]), apart(*design.y[:2])))
    vertical = apart(depth + height / 2, height)
    return lateral, (vertical > 0) | ((vertical == 0) & (height[..., i] + height[..., j] > 0))


def measure(name: str, values: Values, layout: Layout) -> Float[Array, "*#design entry"]:
    """Return a geometric quantity along a last axis. Its largest entry is the quantity.

    For "spacing", it is the smallest.
    """
    x, y, fingers, ports = layout.design.x, layout.design.y, layout.fingers, len(layout.ports)
    if name == "span":
        return x.center[..., fingers - 1 : fingers] - x.center[..., :1]
    if name == "total_width":
        return y.size[..., :fingers].sum(-1, keepdims=True)
    if name == "spacing":
        lateral, stacked = _gaps(values, layout)
        return values.xp.where(stacked, 1.0, lateral)
    across = _extent(x.center[..., :ports], x.size[..., :ports])
    if fingers == ports and layout.counts.rows == 1:
        return across * y.size[..., : fingers : layout.segments] * layout.segments
    return across * _extent(y.center[..., :ports], y.size[..., :ports])


def _holding_extents(values: Values, layout: Layout) -> list[Float[Array, "*#design #box"]]:
    """Return the size of the layer at each box's depth; with blocks, that of the widest."""
    design = layout.design
    assert design.structure is not None
    extent, bottoms = design.structure.extent, values.xp.cumsum(design.stack.thickness, -1)
    if values.study.blocks:
        return [extent[..., n].max(-1, keepdims=True) for n in (0, 1)]
    layer = (bottoms[..., None, :-1] <= design.levels.depth[..., None] * (1 + 1e-9)).sum(-1)
    return [take_last(extent[..., n], layer) for n in (0, 1)]


def _implied(values: Values, layout: Layout) -> dict[str, Float[Array, "*#design _entry"]]:
    design, total = layout.design, layout.design.stack.thickness.sum(-1)[..., None]
    found = {"sources must not overlap": -measure("spacing", values, layout) / 1e-5}
    if (structure := design.structure) is not None:
        # Whatever else makes a structure impossible leaves the solver without an answer.
        half = structure.extent.max(-2)[..., None, :] / 2
        ends = [own[..., :2] / half for own in (-structure.low, structure.high)]
        reach = [own.reshape(*own.shape[:-2], -1) - 1 for own in ends]
        reach.append(structure.high[..., 2] / total - 1)
        found["blocks must lie within the layers' outline"] = values.join([*reach, -total / total])
    else:
        found["everything must lie in the stack"] = values.join(
            [sum(design.levels) / total - 1, -design.levels.depth / total]
        )
    if "die.size" in values.study.values:
        extents = [spans.extent[..., None] for spans in (design.x, design.y)]
        if structure is not None:
            extents = _holding_extents(values, layout)
        reach = [
            (sign * spans.center + spans.size / 2) / (extent / 2) - 1
            for spans, extent in zip((design.x, design.y), extents, strict=True)
            for sign in (1, -1)
        ]
        found["everything must lie on the die"] = values.join(reach)
    return found


def excess(limit: Limit, quantity: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return by what share a quantity breaks a limit."""
    return (quantity - limit.value) / (limit.value or 1e-5) * (1 if limit.side == "max" else -1)


@dataclass(frozen=True)
class Rules:
    """The geometric limits of one problem."""

    study: Study
    space: Space
    limits: Sequence[Limit]

    def of_layout(
        self, values: Values, layout: Layout
    ) -> dict[str, Float[Array, "*#design _entry"]]:
        """Return each rule's excesses, by its description."""
        stated = [limit for limit in self.limits if limit.name in GEOMETRIC]
        found = {str(limit): excess(limit, measure(limit.name, values, layout)) for limit in stated}
        return found | _implied(values, layout)

    def at(
        self, x: Float[np.ndarray, "point variable"]
    ) -> dict[str, Float[np.ndarray, "point _entry"]]:
        """Return the excesses at some points, without the kernel."""
        values = Values(self.study, self.space.values(x), rank=1)
        found = self.of_layout(values, build_layout(values))
        return {name: np.broadcast_to(own, (len(x), own.shape[-1])) for name, own in found.items()}

    def hold(self, x: Float[np.ndarray, " variable"]) -> bool:
        """Tell whether a point meets every rule."""
        return bool(np.hstack(list(self.at(x[None]).values())).max() <= SLACK)

    def nearest(
        self, x: Float[np.ndarray, " variable"], names: Sequence[str] | None = None
    ) -> Float[np.ndarray, " variable"] | None:
        """Move a point a short way until it meets the rules, or some of them. None if it cannot."""
        low, high = self.space.low, self.space.high
        steps = np.diag(1e-7 * (high - low))
        for _ in range(100):
            found = self.at(np.vstack([x, x + steps]))
            table = np.hstack([found[name] for name in (found if names is None else names)])
            if not (broken := table[0] > SLACK / 10).any():
                return x
            slopes = (table[1:, broken] - table[0, broken]).T / 1e-7
            move = feasibility_step(slopes, table[0, broken], x, low, high)
            if not move.any():
                return None
            x = np.clip(x + move, low, high)
        return None

    def feasible_starts(self, count: int, seed: int) -> Float[np.ndarray, "start variable"]:
        """Return the study's design and seeded others, each moved until it meets the rules.

        Raises InputError naming a smallest set of rules that cannot hold together.
        """
        space, rng = self.space, np.random.default_rng(seed)
        draws = rng.uniform(space.low, space.high, (count + 8, len(space.low)))
        points = [space.start, *((space.start + draws[: count - 1]) / 2), *draws[count - 1 :]]
        starts = []
        for point in points:
            if (moved := self.nearest(point)) is not None:
                starts.append(moved)
            if len(starts) == count:
                break
        if starts:
            return np.array([starts[n % len(starts)] for n in range(count)])
        names = list(self.at(space.start[None]))
        for name in reversed(names.copy()):
            rest = [other for other in names if other != name]
            if rest and all(self.nearest(point, rest) is None for point in points[:2]):
                names = rest
        ranges = {
            f"{p.key} from {with_unit(space.low[n], p.unit)} to {with_unit(space.high[n], p.unit)}"
            for p, n in zip(space.parameters, space.source, strict=True)
        }
        raise InputError(
            f"These limits contradict each other: {'; '.join([*names, *sorted(ranges)])}. "
            "Relax one in [optimize.limits] or [optimize.vary]."
        )


def feasibility_step(
    slopes: Float[np.ndarray, "rule variable"],
    broken: Float[np.ndarray, " rule"],
    x: Float[np.ndarray, " variable"],
    low: Float[np.ndarray, " variable"],
    high: Float[np.ndarray, " variable"],
) -> Float[np.ndarray, " variable"]:
    """Return the shortest step that mends linearised rules, leaving variables on their bounds.

    It solves slopes @ step = -broken. The slopes are per unit of each variable's range.
    """
    free = high > low
    for _ in range(len(x) + 1):
        step = -np.linalg.lstsq(slopes * free, broken, rcond=1e-6)[0] * free
        blocked = ((x <= low) & (step < 0)) | ((x >= high) & (step > 0))
        if not blocked.any():
            break
        free = free & ~blocked
    return np.where(np.abs(step) > 1e-17, step, 0) * (high - low)
