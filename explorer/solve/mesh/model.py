"""One structure on one mesh: its linear response, and its steady field at any power."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from explorer.geometry.cells import VOID, Boxes, boxes
from explorer.geometry.walls import rounded
from explorer.solve import progress
from explorer.solve.mesh import projection
from explorer.solve.mesh import sector as sectors
from explorer.solve.mesh.discretisation import EVEN, PAIRED, Mesh, twins
from explorer.solve.mesh.projection import Projection
from explorer.solve.mesh.sector import Factors, Sector
from explorer.threads import side_by_side
from kernels.mesh import conduction, operator
from kernels.numerics.backend import Array, to_numpy

_SAMPLES, _ZOOMS = 17, 3  # find a peak's place to 1e-3 of its port, and so its value to 1e-6
_TOLERANCE = 1e-4  # of a level's error, for a steady field, so that results differ smoothly
_ROUGH = 1e-2  # of the energy, for an impedance that only sets a scale

Field = list[tuple[Sector, Float[np.ndarray, "x y z"]]]  # a sum over sectors
Power = Float[np.ndarray, " port"]


class SteadyField(NamedTuple):
    """A solution with k(T). It couples the parities, so one sector holds it."""

    sector: Sector
    field: Float[np.ndarray, "x y z"]
    converged: bool
    overrun: Float[np.ndarray, " region"]  # the hottest temperature over the limit of each law


class Model:
    """A mesh, with the fields that have been solved on it."""

    def __init__(self, mesh: Mesh, shares: Float[np.ndarray, "port part"], rate: float) -> None:
        self.mesh, self.shares, self.rate = mesh, shares, rate
        self.boxes = boxes(mesh.design)
        self.holders = mesh.holders(self.boxes)
        probes = len(self.boxes) - shares.shape[1]
        # From the means over all boxes to those over the ports, and then the probes.
        self.merge = np.block(
            [
                [shares, np.zeros((len(shares), probes))],
                [np.zeros((probes, shares.shape[1])), np.eye(probes)],
            ]
        )
        self._sectors: dict[tuple[int, int], tuple[Sector, Factors]] = {}

    def sector(self, parities: tuple[int, int]) -> Sector:
        """Return the equations for one parity."""
        if parities not in self._sectors:
            new = Sector(self.mesh, parities)
            self._sectors[parities] = new, new.factors(self.boxes, self.holders)
        return self._sectors[parities][0]

    def factors(self, sector: Sector) -> Factors:
        """Return the factors of the means over every box."""
        return self._sectors[sector.parities][1]

    def loads(self, sector: Sector, powers: Float[np.ndarray, "n port"]) -> sectors.Fields:
        """Return the loads of some patterns of power."""
        return sectors.spread(self.factors(sector), powers @ self.merge[: len(self.shares)])

    def spanning(
        self, weights: Float[np.ndarray, "n box"], factors: Callable[[Sector], Factors]
    ) -> Iterator[tuple[Sector, list[int], sectors.Fields]]:
        """Yield, for each sector, the fewest of some loads that span them: which, and themselves.

        Mirror twins share one load of each parity, and an even pattern has no odd one.
        """
        sizes = np.zeros(len(weights))
        for sector in map(self.sector, self.mesh.parities):
            loads = sectors.spread(factors(sector), weights)
            gram = sector.reference_gram(loads)
            sizes = np.maximum(sizes, gram.diagonal())
            if kept := projection.distinct(gram, sizes):
                yield sector, kept, loads[kept]

    @cached_property
    def leaders(self) -> dict[tuple[int, int], list[int]]:
        """For each parity, the ports whose loads span those of all."""
        found = self.spanning(self.merge[: len(self.shares)], self.factors)
        return {sector.parities: kept for sector, kept, _ in found}

    def port_loads(self, sector: Sector) -> sectors.Fields:
        """Return the loads of a sector's `leaders`."""
        return self.loads(sector, np.eye(len(self.shares))[self.leaders[sector.parities]])

    @cached_property
    def steady(self) -> list[Projection[Sector]]:
        """Each sector's steady fields."""
        progress.report(f"R_TH on {self.mesh_size} nodes")
        found = map(self.sector, self.leaders)
        return side_by_side(
            [partial(projection.at_rest, own, self.port_loads(own)) for own in found]
        )

    @cached_property
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""
        return float(rounded(self.sector(self.mesh.parities[0]).slowest_time(), up=True))

    @property
    def band(self) -> tuple[float, float]:
        """The rates between which the response has detail, 1/s."""
        return 1 / self.slowest, self.rate

    def widened(
        self, steady: Projection[Sector], loads: sectors.Fields, closer: float = 1.0
    ) -> Projection[Sector]:
        """Add the fields for all times and frequencies to the steady ones of some loads."""
        return projection.over_band(
            steady.sector,
            loads,
            self.mesh.level,
            self.band,
            self.reached,
            steady.blocks[0],
            closer,
        )

    @cached_property
    def dynamic(self) -> list[Projection[Sector]]:
        """Each sector's fields for all times and frequencies."""
        return side_by_side(
            [partial(self.widened, p, self.port_loads(p.sector)) for p in self.steady]
        )

    @cached_property
    def resistance(self) -> float:
        """The largest R_ii, K/W."""
        return float((self.modes(self.steady)[1] ** 2).sum(0).max())

    @cached_property
    def reached(self) -> float:
        """About the impedance that the design's power meets within the mesh's exposure, K/W."""
        if self.mesh.exposure >= self.slowest:
            return self.resistance
        sector, pattern = self.sector(self.mesh.parities[0]), self.pattern
        _, energy = sector.solve(self.loads(sector, pattern[None]), _ROUGH, 1 / self.mesh.exposure)
        return float(energy[0] / (pattern @ pattern))

    @property
    def pattern(self) -> Power:
        """The design's power in each port, or a watt in each if it has none."""
        power = (self.shares > 0) @ np.asarray(self.mesh.design.power)
        return power if power.any() else power + 1

    @property
    def bytes(self) -> int:
        """About how much memory its fields and equations hold."""
        fields = (p.blocks for name in ("steady", "dynamic") for p in vars(self).get(name, ()))
        equations = (4 * sector.conductance.nbytes for sector, _ in self._sectors.values())
        return sum(block.nbytes for own in fields for block in own) + sum(equations)

    @property
    def mesh_size(self) -> str:
        """The nodes along each axis, for messages."""
        return " x ".join(str(sum(map(len, own)) - len(own) + 1) for own in self.mesh.elements)

    def amplitudes(
        self, own: Projection[Sector], factors: Factors | None = None
    ) -> Float[np.ndarray, "mode box"]:
        """Return each mode's mean over the model's boxes, or over others."""
        factors = factors or self.factors(own.sector)
        return own.modes[1] @ np.vstack([sectors.observe(factors, block) for block in own.blocks])

    def modes(
        self, projections: list[Projection[Sector]]
    ) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode port"]]:
        """Return tau and v of Z(s) = sum v v^T/(1 + s tau)."""
        means = np.vstack([self.amplitudes(own) for own in projections])
        tau = np.concatenate([own.modes[0] for own in projections])
        return tau, means @ self.merge[: len(self.shares)].T

    def linear_field(
        self,
        projections: list[Projection[Sector]],
        power: Power,
        reached: Callable[[Float[np.ndarray, " mode"]], Float[Array, " mode"]] = np.ones_like,
    ) -> Field:
        """Return the field when each mode has reached some share of its steady amplitude."""
        found = []
        for own in projections:
            tau, mix = own.modes
            drive = self.amplitudes(own) @ (power @ self.merge[: len(power)])
            found.append(
                (own.sector, own.combined((np.asarray(reached(tau)) * drive @ mix)[None])[0])
            )
        return found

    def parities_of(
        self, powers: Float[np.ndarray, "n port"], slack: float = 0.0
    ) -> tuple[int, int]:
        """Return along which axes some powers are even, within a share of the largest."""
        parts, found = powers @ self.shares, []
        for axis, kind in enumerate(self.mesh.symmetry):
            twin = twins(self.boxes[: parts.shape[1]], axis) if kind == PAIRED else None
            paired = twin is not None and np.allclose(
                parts, parts[:, twin], 1e-11, slack * parts.max()
            )
            found.append(int(kind == EVEN or paired))
        return found[0], found[1]

    def steady_field(
        self, power: Power, parities: tuple[int, int], near: SteadyField | None = None
    ) -> SteadyField:
        """Solve with k(T), starting from the linear field or from one that is `near`."""
        sector, laws = self.sector(parities), self.mesh.design.laws
        progress.report("the steady state")
        loads = self.loads(sector, power[None])[0]
        if near and near.converged and near.sector is sector:
            guess = near.field
        else:
            linear = [f for own, f in self.linear_field(self.steady, power) if own is sector]
            guess = sector.with_radiation(linear[0], loads) if linear else 0 * loads
        equation, level = sector.conduction(laws, guess), self.mesh.level
        tolerance = _TOLERANCE * level.error * level.slack
        field, converged = to_numpy(conduction.steady_field(tolerance, equation, loads, guess))
        hottest = np.zeros(len(laws.limit) + 1)
        if equation.laws and converged:
            rises = np.asarray(conduction.node_rises(equation, field))
            np.maximum.at(
                hottest, sector.of_cells(self.mesh.region).ravel(), (laws.ambient + rises).ravel()
            )
        return SteadyField(
            sector, np.asarray(field), bool(converged), hottest[:-1] / np.asarray(laws.limit)
        )

    def means(self, field: Field) -> Float[np.ndarray, " box"]:
        """Return a field's mean over each port, and then each probe."""
        return self.merge @ sum(sectors.observe(self.factors(s), own[None])[0] for s, own in field)

    def _sample(
        self,
        field: Field,
        points: Sequence[Float[np.ndarray, " _point"]],
        cells: Sequence[Int[np.ndarray, " _point"]],
    ) -> Float[np.ndarray, "x y depth"]:
        total = np.zeros([len(own) for own in points])
        for sector, own in field:
            parts = zip(sector.axes, points, cells, sector.basis, strict=True)
            total += operator.expand(tuple(a.at(p, c) @ b for a, p, c, b in parts), own[None])[0]
        return total

    def hottest_points(self, field: Field) -> tuple[Power, Int[np.ndarray, " port"], Boxes]:
        """Return each port's maximum, the rectangle that holds it, and its place there as a box."""
        axes, values, places = field[0][0].axes, [], []
        for box, holder in zip(self.boxes[: self.shares.shape[1]], self.holders, strict=False):
            box, flat = box + np.diff(box) * [1e-4, -1e-4], box[:, 0] == box[:, 1]
            for _ in range(_ZOOMS):
                points = [np.linspace(a, b, _SAMPLES if b > a else 1) for a, b in box]
                cells = [
                    holder[n : n + 1] if flat[n] else axes[n].locate(points[n], np.zeros(1, int))
                    for n in range(3)
                ]
                found = self._sample(field, points, cells)
                best = np.unravel_index(found.argmax(), found.shape)
                box = np.array(
                    [
                        p[np.clip([n - 1, n + 1], 0, len(p) - 1)]
                        for p, n in zip(points, best, strict=True)
                    ]
                )
            values.append(found.max())
            places.append([[p[n]] * 2 for p, n in zip(points, best, strict=True)])
        part = np.where(self.shares > 0, values, -np.inf).argmax(1)
        return np.array(values)[part], part, np.array(places)[part]

    def on_grid(
        self, field: Field, points: Sequence[Float[np.ndarray, " _point"]]
    ) -> Float[np.ndarray, "x y depth"]:
        """Return a field on a tensor grid, with NaN in empty space."""
        axes, found = field[0][0].axes, np.full([len(own) for own in points], np.nan)
        # A point on a face belongs to the deeper cell, or else to any that holds material.
        for sides in product((1, -1), repeat=3):
            cells = [
                a.locate(p, np.array(s)) for a, p, s in zip(axes, points, sides[::-1], strict=True)
            ]
            new = np.isnan(found) & (self.mesh.cells.owner[np.ix_(*cells)] != VOID)
            if new.any():
                lines = [new.any(others) for others in ((1, 2), (0, 2), (0, 1))]
                picked = (
                    [a[n] for a, n in zip(own, lines, strict=True)] for own in (points, cells)
                )
                found[new] = self._sample(field, *picked)[new[np.ix_(*lines)]]
        return found
