"""The derivatives of a structure's readings, from the fields that gave them.

A value p changes K u = f only through the cells' coefficients and the loads, on a mesh that
stretches with it. The linear problem is its own adjoint, so with no further solve

    dZ_ij/dp = -u_i^T (dK/dp + s dC/dp) u_j + u_i^T df_j/dp + u_j^T df_i/dp

With k(T), a result y = c^T u takes one solve for all values: J^T v = c, and dy/dp = -v^T dF/dp.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from explorer.geometry.cells import Boxes, boxes
from explorer.solve.mesh import projection
from explorer.solve.mesh.discretisation import Mesh
from explorer.solve.mesh.model import Field, Power
from explorer.solve.mesh.projection import Projection
from explorer.solve.mesh.readings import Name, Reading, Readings, Taus
from explorer.solve.mesh.sector import Factors, Fields, OnModes, Sector, observe, spread
from explorer.threads import side_by_side
from kernels.design import Design
from kernels.dynamics import poles
from kernels.mesh import conduction, operator, reduction
from kernels.numerics import trees
from kernels.numerics.backend import nan_unless

_TOLERANCE = 1e-5  # of an adjoint field, which errs a gradient by about as much
_SHARE = 1e-8  # the same, as a share of its energy
_REDUCED_STEP = 1e-4  # relative, for central differences of what follows from the reduced matrices
_CLOSER = 1.25  # shifts, since a slope errs like the fields, and not like their square as Z does
_AT_ONCE = 2**15  # modes in one product of all fields

Vector = Float[np.ndarray, " _n"]
Amplitudes = Float[np.ndarray, "mode box"]


class Change(NamedTuple):
    """A design after a tiny step of one value."""

    step: float
    design: Design  # with its ports whole
    mesh: Mesh


class Slopes(NamedTuple):
    """A Jacobian, from the values and then the ports' power to a flattened reading."""

    push: Callable[[Vector], Vector]
    pull: Callable[[Vector], Vector]


def flat(reading: Reading) -> Vector:
    """Join a reading's arrays."""
    return np.concatenate([np.ravel(own) for own in reading])


def by_columns(
    column: Callable[[int], Vector], moving: Collection[int], shape: tuple[int, int]
) -> Slopes:
    """Return a Jacobian of some shape, whose columns are worked out once, when they are needed."""
    column = cache(column)

    def push(change: Vector) -> Vector:
        return sum((change[n] * column(n) for n in moving if change[n]), np.zeros(shape[0]))

    def pull(weights: Vector) -> Vector:
        return np.array([weights @ column(n) if n in moving else 0.0 for n in range(shape[1])])

    return Slopes(push, pull)


class _Points(NamedTuple):
    """Points that keep their places within some rectangles."""

    part: Int[np.ndarray, " point"]
    place: Boxes


class Adjoint:
    """Differentiates one design's readings by the values that its mesh can follow."""

    def __init__(self, readings: Readings, changes: Mapping[int, Change], count: int) -> None:
        self._readings, self._model, self._changes = readings, readings.model, changes
        self._count, self._ports = count, len(readings.design.power)

    def slopes(self, name: Name, power: Power) -> Slopes:
        """Return the Jacobian of a reading."""
        if name == "steady":
            return self._steady(power)
        if name == "shares":
            return self._shares()
        column = self._pulse_peaks() if name == "pulse_peaks" else self._linear(name)
        shape = len(flat(self._readings(name, power))), self._count + self._ports
        return by_columns(column, self._changes, shape)

    def _gathered(self, slope: Callable[[int], float], by_power: Power | None = None) -> Vector:
        by_value = [slope(n) if n in self._changes else 0.0 for n in range(self._count)]
        return np.append(by_value, np.zeros(self._ports) if by_power is None else by_power)

    def _diagonals(self, sector: Sector, n: int) -> tuple[OnModes, OnModes]:
        """Return the slopes of the diagonals of K and C."""
        step, _, mesh = self._changes[n]
        return sector.diagonals((mesh.coefficients - self._model.mesh.coefficients) / step)

    def _factors(
        self, sector: Sector, points: _Points | None = None, n: int | None = None
    ) -> Factors:
        """Return the factors of every box and then of some points, as they are or after a step."""
        model, mesh = self._model, None if n is None else self._changes[n].mesh
        held, holders = model.boxes if mesh is None else boxes(mesh.design), model.holders
        if points is not None:
            before, after = model.boxes[points.part], held[points.part]
            size = np.diff(before)
            share = (points.place - before[..., :1]) / np.where(size > 0, size, 1.0)
            moved = points.place + (after - before)[..., :1] + share * (np.diff(after) - size)
            held, holders = (
                np.concatenate([held, moved]),
                np.vstack([holders, model.mesh.holders(points.place)]),
            )
        return sector.factors(held, holders, mesh)

    def _hottest(self, field: Field) -> _Points:
        return _Points(*self._model.hottest_points(field)[1:])

    def _reduced(
        self,
        projections: list[Projection[Sector]],
        points: _Points | None,
        read: Callable[[Taus, Amplitudes, Design], Reading],
    ) -> Callable[[int], Vector]:
        """Differentiate what follows from the modes, whose fields stay as they are."""
        model, design = self._model, self._readings.design
        modal = []
        for own in projections:
            basis = tuple(b.astype(np.float32) for b in own.sector.basis)
            shapes = (own.combined(row[None]).astype(np.float32) for row in own.modes[1])
            modal.append(np.array([operator.expand(basis, shape).ravel() for shape in shapes]))
        bases = [model.amplitudes(own, self._factors(own.sector, points)) for own in projections]

        def column(n: int) -> Vector:
            step, moved, _ = self._changes[n]
            parts, speed = [], 1e-5 / abs(step)
            for own, fields, base in zip(projections, modal, bases, strict=True):
                tau, slopes = (
                    own.modes[0],
                    [_gram(fields, d) for d in self._diagonals(own.sector, n)],
                )
                shift = (model.amplitudes(own, self._factors(own.sector, points, n)) - base) / step
                speed = max(
                    speed, np.abs(slopes[0]).max(), np.abs(slopes[1].diagonal() / tau).max()
                )
                parts.append((tau, *slopes, base, shift))

            def at(h: float) -> Vector:
                taus, amplitudes = [], []
                for tau, conductance, capacity, base, shift in parts:
                    new, mix = reduction.modes(
                        np.eye(len(tau)) + h * conductance, np.diag(tau) + h * capacity
                    )
                    taus.append(new)
                    amplitudes.append(mix @ (base + h * shift))
                drives = ((own.power, own.pulse) for own in (design, moved))
                power, pulse = trees.map_leaves(lambda a, b: a + h * (b - a) / step, *drives)
                there = design._replace(power=power, pulse=pulse)
                return flat(read(np.concatenate(taus), np.vstack(amplitudes), there))

            h = _REDUCED_STEP / speed
            return (at(h) - at(-h)) / (2 * h)

        return column

    @cached_property
    def _dynamic(self) -> list[Projection[Sector]]:
        model = self._model
        return side_by_side(
            [
                partial(model.widened, own, model.port_loads(own.sector), _CLOSER)
                for own in model.steady
            ]
        )

    def _linear(self, name: Name) -> Callable[[int], Vector]:
        readings, merge = self._readings, self._model.merge[: self._ports]
        projections = self._model.steady if name == "resistance" else self._dynamic
        return self._reduced(
            projections, None, lambda tau, a, _: readings.of_modes(name, tau, a @ merge.T)
        )

    def _pulse_peaks(self) -> Callable[[int], Vector]:
        """Differentiate the peaks, with the fields of loads at their places as their adjoints."""
        model, ports = self._model, self._ports
        points = self._hottest(self._readings.pulse_field())
        merge = np.pad(model.merge[:ports], ((0, 0), (0, ports)))
        weights = np.vstack([merge, np.eye(merge.shape[1])[-ports:]])
        found = model.spanning(weights, partial(self._factors, points=points))
        projections = [
            model.widened(projection.at_rest(own, loads), loads, _CLOSER) for own, _, loads in found
        ]

        def read(tau: Taus, amplitudes: Amplitudes, design: Design) -> Reading:
            assert design.pulse is not None
            seen, reached = amplitudes @ weights.T, poles.end_of_pulse(design.pulse, tau)
            drive = seen[:, :ports] @ design.power
            return (drive * reached @ seen[:, ports:],)

        return self._reduced(projections, points, read)

    def _steady(self, power: Power) -> Slopes:
        model, (sector, field, *_) = self._model, self._readings.steady_field(power)
        points, equation = (
            self._hottest([(sector, field)]),
            sector.conduction(model.mesh.design.laws, field),
        )
        factors, theta = self._factors(sector, points), conduction.theta_modes(equation, field)
        # From the means over boxes and points to the reading. The laws' overruns have no slope.
        means = np.pad(model.merge, ((0, 0), (0, self._ports)))
        peaks = np.eye(means.shape[1])[-self._ports :]
        read = np.vstack(
            [means, peaks, np.zeros((len(model.mesh.design.laws.limit) + 1, len(means.T)))]
        )
        heat = means[: self._ports]

        def forcing(n: int) -> tuple[OnModes, Factors, float]:
            """Return the slope of D theta at a fixed field, and the factors after the step."""
            step, _, mesh = self._changes[n]
            flows, laws = self._diagonals(sector, n)[0] * theta, mesh.design.laws
            if not all(map(np.array_equal, *map(trees.leaves, (laws, model.mesh.design.laws)))):
                moved = conduction.theta_modes(sector.conduction(laws, field), field)
                flows = flows + sector.conductance * (moved - theta) / step
            return np.asarray(flows), self._factors(sector, points, n), step

        def solve(adjoint: bool, loads: Fields) -> Fields:
            found, converged = conduction.linearised(_TOLERANCE, adjoint, equation, field, loads[0])
            return np.asarray(nan_unless(found, converged))[None]

        def slid(moved: Factors, fields: Fields) -> Vector:
            return (observe(moved, fields) - observe(factors, fields))[0]

        def push(change: Vector) -> Vector:
            loads, pattern = (
                spread(factors, (change[self._count :] @ heat)[None]),
                (power @ heat)[None],
            )
            flows, direct = np.zeros_like(theta), np.zeros(len(means.T))
            for n in (n for n in self._changes if change[n]):
                own, moved, step = forcing(n)
                loads += change[n] / step * (spread(moved, pattern) - spread(factors, pattern))
                flows, direct = (
                    flows + change[n] * own,
                    direct + change[n] / step * slid(moved, field[None]),
                )
            loads -= operator.collect(sector.basis, flows[None])
            return read @ (direct + observe(factors, solve(False, loads))[0])

        def pull(weights: Vector) -> Vector:
            adjoint = solve(True, spread(factors, (weights @ read)[None]))
            modal = operator.expand(sector.basis, adjoint).ravel()

            def slope(n: int) -> float:
                flows, moved, step = forcing(n)
                sliding = weights @ read @ slid(moved, field[None]) + power @ heat @ slid(
                    moved, adjoint
                )
                return float(sliding / step - modal @ flows.ravel())

            return self._gathered(slope, heat @ observe(factors, adjoint)[0])

        return Slopes(push, pull)

    def _shares(self) -> Slopes:
        """Differentiate u_i^T K_link u_j. It is not stationary, so each port takes one solve."""
        model, readings, ports = self._model, self._readings, self._ports
        chain, heat = readings.chain, model.merge[:ports]

        def solved(
            sector: Sector, flows: Float[np.ndarray, "port mode"], loads: Fields | float
        ) -> Fields:
            shaped = flows.reshape(ports, *sector.conductance.shape)
            return sector.solve(loads + np.asarray(operator.collect(sector.basis, shaped)), _SHARE)[
                0
            ]

        def in_modes(sector: Sector, fields: Fields) -> Float[np.ndarray, "port mode"]:
            return np.asarray(operator.expand(sector.basis, fields)).reshape(ports, -1)

        def loads_slope(sector: Sector, n: int) -> Fields:
            moved = spread(self._factors(sector, None, n), heat)
            return (moved - spread(model.factors(sector), heat)) / self._changes[n].step

        def push(change: Vector) -> Vector:
            found, moving = (
                np.zeros((len(chain), ports, ports)),
                [n for n in self._changes if change[n]],
            )
            for own in model.steady if moving else ():
                sector, u = own.sector, readings.port_modes(own).reshape(ports, -1)
                slope = np.ravel(sum(change[n] * self._diagonals(sector, n)[0] for n in moving))
                loads = sum(change[n] * loads_slope(sector, n) for n in moving)
                flows = slope * u / 2 + sector.conductance.ravel() * in_modes(
                    sector, solved(sector, -slope * u, loads)
                )
                for link, members in readings.links(own):
                    half = flows[:, members] @ u[:, members].T
                    found[link] += half + half.T
            return np.append(found[chain], np.zeros(len(chain) // 2))

        def pull(weights: Vector) -> Vector:
            each = weights[: len(chain) * ports**2].reshape(-1, ports, ports)[np.argsort(chain)]
            parts = []
            for own in model.steady:
                sector, u = own.sector, readings.port_modes(own).reshape(ports, -1)
                mixed = np.zeros_like(u)
                for link, members in readings.links(own):
                    mixed[:, members] = (each[link] + each[link].T) @ u[:, members]
                adjoint = solved(sector, sector.conductance.ravel() * mixed, 0.0)
                parts.append(
                    (sector, adjoint, (u * (mixed / 2 - in_modes(sector, adjoint))).sum(0))
                )

            def slope(n: int) -> float:
                return sum(
                    float(
                        self._diagonals(sector, n)[0].ravel() @ density
                        + np.vdot(adjoint, loads_slope(sector, n))
                    )
                    for sector, adjoint, density in parts
                )

            return self._gathered(slope)

        return Slopes(push, pull)


def _gram(fields: Float[np.ndarray, "n mode"], diagonal: OnModes) -> Float[np.ndarray, "n n"]:
    """Return the fields' inner products under some weights, most of which may be zero."""
    weights, found = diagonal.ravel(), np.zeros((len(fields),) * 2)
    for start in range(0, len(weights), _AT_ONCE):
        if (own := weights[start : start + _AT_ONCE]).any():
            some, size = fields[:, start : start + _AT_ONCE], np.abs(own).max()
            found += size * ((some * (own / size).astype(np.float32)) @ some.T).astype(float)
    return (found + found.T) / 2
