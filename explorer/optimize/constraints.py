"""The geometric constraints c(x) <= 0 of a layout, and feasibility restoration.

Some are the study's limits, such as on the span, and the others are implied: sources must not
overlap, and must lie within the device. Each c is relative, and is a *violation* where positive.
Restoration is the Gauss-Newton method on the violated constraints, with the step of least norm,

    minimise |d|  subject to  A d = -c,   A = the Jacobian of c

in which a variable that would leave its bounds is fixed.

A *box* is a heat source (a *port*) or a probe. The first ports are the transistor's fingers, which
lie in rows along x and may be split into segments along y.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError
from explorer.geometry.layout import Layout, build_layout
from explorer.geometry.linked import number_field
from explorer.geometry.measures import Entries, clearances
from explorer.geometry.values import Values
from explorer.optimize.space import DesignSpace, Point, Points
from explorer.solve.figures import Results
from explorer.study.goal import Limit
from explorer.study.model import Study
from explorer.units import with_unit
from kernels.numerics.backend import Array, take_last

# All are chosen by judgement.
FEASIBILITY_TOLERANCE = 1e-11  # above the rounding of a sum of lengths, and too small to draw
_LENGTH_SCALE = 1e-5  # m, a typical pitch; it makes an overlap relative
_DIFFERENCE_STEP = 1e-7  # of a variable's range; near the square root of the machine precision
_RESTORATION_STEPS = 100  # they are cheap, since they need no thermal solve
_SPARE_STARTS = 8  # random points, for starts that cannot be made feasible

Violations = dict[str, Entries]  # by each constraint's description
Linearised = tuple[Float[Array, " constraint"], Float[Array, "constraint variable"]]  # c and A


def _enclosing_extents(values: Values, layout: Layout) -> list[Float[Array, "*#design #box"]]:
    """Return the size along x and y of the layer at each box's depth; with blocks, the widest."""
    design = layout.design
    if design.structure is None:
        return [spans.extent[..., None] for spans in (design.x, design.y)]
    extent, bottoms = design.structure.extent, values.xp.cumsum(design.stack.thickness, -1)
    if (center := design.structure.center) is not None:  # the solver refuses what this lets pass
        extent = extent + 2 * values.xp.abs(center)
    if values.study.blocks:
        return [extent[..., n].max(-1, keepdims=True) for n in (0, 1)]
    layer = (bottoms[..., None, :-1] <= design.levels.depth[..., None] * (1 + 1e-9)).sum(-1)
    return [take_last(extent[..., n], layer) for n in (0, 1)]


def _implied_violations(values: Values, layout: Layout) -> Violations:
    design, total = layout.design, layout.design.stack.thickness.sum(-1)[..., None]
    violations = {"sources must not overlap": -clearances(values, layout) / _LENGTH_SCALE}
    if (structure := design.structure) is not None:
        # Whatever else makes a structure impossible leaves the solver without an answer.
        shift = 0.0 if structure.center is None else structure.center
        ends = ((structure.extent / 2 + sign * shift).max(-2, keepdims=True) for sign in (-1, 1))
        corners = [
            c[..., :2] / end for c, end in zip((-structure.low, structure.high), ends, strict=True)
        ]
        overhangs = [corner.reshape(*corner.shape[:-2], -1) - 1 for corner in corners]
        overhangs += [structure.high[..., 2] / total - 1, -total / total]  # -1: it is never empty
        violations["blocks must lie within the layers' outline"] = values.join(overhangs)
    else:
        overhangs = [sum(design.levels) / total - 1, -design.levels.depth / total]
        violations["everything must lie in the stack"] = values.join(overhangs)
    if "die.size" in values.study.values:
        axes = zip((design.x, design.y), _enclosing_extents(values, layout), strict=True)
        overhangs = [
            (sign * spans.center + spans.size / 2) / (extent / 2) - 1
            for spans, extent in axes
            for sign in (1, -1)
        ]
        violations["everything must lie on the die"] = values.join(overhangs)
    for path, value in values.links.items():
        if path not in values.study.links.parameters:
            field, scale = number_field(values.study, path), abs(values.study.value(path))
            beyond = values.stack([field.low - value, value - field.high]) / (
                scale or _LENGTH_SCALE
            )
            violations[f"{path} must stay in its range"] = values.xp.maximum(beyond, -1.0)
    return violations


def _gauss_newton_step(space: DesignSpace, x: Point, linearised: Linearised) -> Point:
    """Return the shortest step that meets linearised constraints, and leaves no active bound."""
    (violations, jacobian), free = linearised, space.high > space.low
    for _ in range(len(x) + 1):
        step = -np.linalg.lstsq(jacobian * free, violations, rcond=1e-6)[0] * free
        blocked = ((x <= space.low) & (step < 0)) | ((x >= space.high) & (step > 0))
        if not blocked.any():
            break
        free = free & ~blocked
    return np.where(np.abs(step) > 1e-17, step, 0) * space.scale


def restore_feasibility(
    linearise: Callable[[Point], Linearised], space: DesignSpace, x: Point, steps: int
) -> Point | None:
    """Move x until it is feasible, or return None if that stalls or takes too many `steps`.

    `linearise` gives the constraints to include. One that already holds is kept at its value.
    """
    for _ in range(steps):
        violations, jacobian = linearise(x)
        if not (violations > FEASIBILITY_TOLERANCE / 10).any():
            return x
        step = _gauss_newton_step(space, x, (np.maximum(violations, 0), jacobian))
        x, previous = np.clip(x + step, space.low, space.high), x
        if (x == previous).all():
            break
    return None


@dataclass(frozen=True)
class GeometricConstraints:
    """The constraints that need no thermal solve. Any thermal `limits` are ignored."""

    study: Study
    space: DesignSpace
    limits: Sequence[Limit]

    def of_layout(self, values: Values, layout: Layout) -> Violations:
        """Return c for some designs, which may be JAX tracers."""
        results = Results(values, layout, {})
        stated = {str(lim): results.violation(lim) for lim in self.limits if lim.is_geometric}
        return stated | _implied_violations(values, layout)

    def at(self, x: Points) -> dict[str, Float[np.ndarray, "point _entry"]]:
        """Return c at some points."""
        values = Values(self.study, self.space.values(x), rank=1)
        violations = self.of_layout(values, build_layout(values))
        return {name: np.broadcast_to(c, (len(x), c.shape[-1])) for name, c in violations.items()}

    def stacked(self, x: Points, names: Sequence[str] = ()) -> Float[np.ndarray, "point entry"]:
        """Return a row for each point, of the named constraints or by default of all."""
        violations = self.at(x)
        return np.hstack([violations[name] for name in names or violations])

    def project(self, x: Point, names: Sequence[str] = ()) -> Point | None:
        """Return a nearby point that meets the constraints, or the named ones. None: it failed."""

        def linearise(x: Point) -> Linearised:
            shifted = x + np.diag(_DIFFERENCE_STEP * (self.space.high - self.space.low))
            table = self.stacked(np.vstack([x, shifted]), names)
            violated = table[:, table[0] > FEASIBILITY_TOLERANCE / 10]
            return violated[0], (violated[1:] - violated[0]).T / _DIFFERENCE_STEP

        return restore_feasibility(linearise, self.space, x, _RESTORATION_STEPS)

    def feasible_starts(self, count: int, seed: int) -> Points:
        """Return the study's design and seeded random ones, each made feasible.

        If none can be, raise InputError with an irreducible infeasible set of constraints, which a
        deletion filter finds.
        """
        space, rng = self.space, np.random.default_rng(seed)
        draws = rng.uniform(space.low, space.high, (count + _SPARE_STARTS, len(space.low)))
        points = [space.start, *((space.start + draws[: count - 1]) / 2), *draws[count - 1 :]]
        feasible = (x for x in map(self.project, points) if x is not None)
        if starts := list(islice(feasible, count)):
            return np.array([starts[n % len(starts)] for n in range(count)])
        names = list(self.at(space.start[None]))
        for name in names[::-1]:
            rest = [other for other in names if other != name]
            if rest and all(self.project(point, rest) is None for point in points[:2]):
                names = rest
        ranges = {
            f"{p.key} from {with_unit(space.low[n], p.unit)} to {with_unit(space.high[n], p.unit)}"
            for p, n in zip(space.parameters, space.variable_of, strict=True)
        }
        raise InputError(
            f"These limits contradict each other: {'; '.join([*names, *sorted(ranges)])}. "
            "Relax one in [optimize.limits] or [optimize.vary]."
        )
