"""Find the few fields of a sector that hold its response to some loads, and their modes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from explorer.solve import progress
from explorer.solve.mesh.grading import Level
from explorer.solve.mesh.sector import Sector
from kernels.mesh import reduction

_STEADY_SHARE = 1e-4  # of a level's error that the steady fields' iteration may leave
_LEAST_SHARE = 1e-8  # what float32 can reach
# What a shift adds is small on the real axis, but a hundred times as large at a frequency.
_DYNAMIC_SHARE = 1e-4  # of a level's error: less than that is not added
_FIRST_SHARE, _NEW_SHARE = 1e-4, 3e-3  # of the energy that the first shift, or a later one, adds
_ROUGH_LEVEL = 3e-3  # finer levels shrink both as the square of their error, or they would stall
_NEW_LOAD = 1e-8  # of a load's own resistance; below it, the load is a mix of the others
_GRID_DECADE = 10.0  # shifts lie on one grid from 10^10/s, so that they do not follow a design


Fields = Float[np.ndarray, "n *unknown"]


class Equations(Protocol):
    """The heat equation K u + C u' = f on some mesh: a `Sector`, or that of a mesh file."""

    def solve(
        self, loads: Fields, share: float, s: float = 0.0, floor: float = 0.0
    ) -> tuple[Fields, Float[np.ndarray, " n"]]:
        """Solve (K + s C) u = f to a share of u's energy, or to a floor. Return u and that."""

    def flows(self, fields: Fields, s: float) -> Fields:
        """Return (K + s C) u."""

    def both_flows(self, fields: Fields) -> Float[np.ndarray, " 2*n *unknown"]:
        """Return K u for each field, and then C u."""

    def reference_gram(self, loads: Fields) -> Float[np.ndarray, "n n"]:
        """Return roughly the resistances between some loads."""


On = TypeVar("On", bound=Equations)


@dataclass(frozen=True, eq=False)
class Projection(Generic[On]):
    """Some fields, and the heat equation within their span."""

    sector: On
    blocks: tuple[Fields, ...] = ()
    conductance: Float[np.ndarray, "field field"] = field(default_factory=lambda: np.zeros((0, 0)))
    capacity: Float[np.ndarray, "field field"] = field(default_factory=lambda: np.zeros((0, 0)))

    def combined(self, weights: Float[np.ndarray, "n field"]) -> Fields:
        """Return V y."""
        parts = np.split(weights, np.cumsum([len(block) for block in self.blocks])[:-1], 1)
        total = np.tensordot(parts[0], self.blocks[0], 1)
        for part, block in zip(parts[1:], self.blocks[1:], strict=True):
            total += np.tensordot(part, block, 1)
        return total

    def extended(self, fields: Fields) -> Projection[On]:
        """Add some fields."""
        if not (count := len(fields)):
            return self
        wider = replace(self, blocks=(*self.blocks, fields))
        loads = self.sector.both_flows(fields).reshape(2 * count, -1)
        # Unlike `@`, `dot` lets other threads run even though its result is small.
        overlaps = [np.dot(loads, block.reshape(len(block), -1).T) for block in wider.blocks]
        columns = np.hsplit(np.hstack(overlaps).T, 2)
        conductance, capacity = (
            np.block([[old, new[:-count]], [new[:-count].T, (new[-count:] + new[-count:].T) / 2]])
            for old, new in zip((self.conductance, self.capacity), columns, strict=True)
        )
        return replace(wider, conductance=conductance, capacity=capacity)

    @cached_property
    def modes(self) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode field"]]:
        """The time constants in s, and each mode's mix of the fields."""
        return reduction.modes(self.conductance, self.capacity)


def distinct(gram: Float[np.ndarray, "n n"], sizes: Float[np.ndarray, " n"]) -> list[int]:
    """Pick the fewest loads that span some, from their resistances. `sizes` say what is large."""
    kept = []
    for n, size in enumerate(sizes):
        if gram[n, n] > _NEW_LOAD * size:
            kept.append(n)
            gram = gram - np.outer(gram[n], gram[n]) / gram[n, n]
    return kept


def at_rest(sector: Sector, loads: Fields) -> Projection[Sector]:
    """Project on the steady fields."""
    level = sector.mesh.level
    share = max(_STEADY_SHARE * level.error * level.slack, _LEAST_SHARE)
    return Projection(sector).extended(sector.solve(loads, share)[0])


def over_band(
    sector: On,
    loads: Fields,
    level: Level,
    band: tuple[float, float],
    resistance: float,
    steady: Fields | None = None,
    closer: float = 1.0,
) -> Projection[On]:
    """Project on the fields at real shifts across a band of rates in 1/s, and at s = 0.

    Each solve starts from the projection so far, and so finds only what is new. What is negligible
    beside `resistance` is left out. The `steady` fields may be known already, and the shifts
    may lie `closer` together than the `level` asks.
    """
    spacing, strict = level.spacing / closer, min(1.0, level.error / _ROUGH_LEVEL) ** 2
    floor, found = _DYNAMIC_SHARE * level.error * resistance / closer**6, Projection(sector)
    low, high = (round((math.log10(rate) - _GRID_DECADE) / spacing) for rate in band)
    shifts = [10 ** (_GRID_DECADE + step * spacing) for step in range(high, low - 1, -1)]
    drive, left = np.zeros((0, len(loads))), loads
    for s in shifts + [0.0] * (steady is None):
        progress.report(f"the response at {s / (2 * np.pi):.0e} Hz")
        if found.blocks:
            mix = reduction.independent(found.conductance + s * found.capacity)
            left = loads - sector.flows(found.combined((mix @ (mix.T @ drive)).T), s)
        share = max(strict * (_NEW_SHARE if found.blocks else _FIRST_SHARE), _LEAST_SHARE)
        fields, energy = sector.solve(left, share, s, floor)
        found = found.extended(fields := fields[energy > floor])
        drive = np.vstack([drive, np.tensordot(fields, loads, (range(1, loads.ndim),) * 2)])
    return found if steady is None else found.extended(steady)
