"""Correct the linear response of one design: to a step, to pulses, or to any power."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from explorer.errors import SolveError
from explorer.geometry.varied import Varied
from explorer.solve import drives
from explorer.solve.drives import Drive, Segments
from explorer.solve.mesh.adjoint import Change, Slopes, Vector, by_columns, flat
from explorer.solve.mesh.discretisation import Symmetry
from explorer.solve.mesh.readings import Name
from explorer.solve.protocol import AtPower, Heated, Scope
from explorer.solve.reduced import estimate, meshing
from explorer.solve.reduced.box_body import BoxBody
from explorer.solve.reduced.course import Course, Followed, NotConvergedError, follow, resolved
from explorer.solve.reduced.meshing import Demand, Powers
from explorer.solve.reduced.slopes import slope_of
from explorer.solve.status import settled
from explorer.threads import one_thread
from kernels.design import Design
from kernels.dynamics import pulses
from kernels.dynamics.correction import Pair, Rises, corrected
from kernels.dynamics.pulses import Pulsed
from kernels.numerics.backend import Array, Scalar, is_traced, namespace, stop_gradient, to_numpy
from kernels.pipeline import Step
from kernels.steady.field import Points
from kernels.steady.temperature import SteadyState

if TYPE_CHECKING:
    from explorer.solve.mesh.tracing import Answering

_SETTLED = 100.0  # times the bound on the slowest time constant, which k(T) may stretch
_AT_REST = 2e-6  # of a steady rise, within which the linear rise counts as having reached it
_COLD = 1e-30  # K
# The survey (`make validate ONLY=survey`) holds these safety factors against other solvers.
_DOUBT = 2.0  # times the doubt of `corrected`, which the error is never below
_AT_POINTS = 2.0  # a map's error over that of the ports' means
_TO_COME = 2.5  # what further fields would change in a map, over what the last ones did


class _Reading(NamedTuple):
    """What JAX may ask the host for. All is NaN if the sweeps did not converge."""

    true: Rises
    linear: Rises
    hottest: Float[Array, " region"]  # K
    error: Scalar


def _reading(found: Followed) -> _Reading:
    return _Reading(*found.pair, found.course.hottest, np.asarray(found.error))


def _overrun(design: Design, hottest: Float[Array, "*#region"]) -> Float[Array, " region"]:
    return stop_gradient((design.laws.ambient + hottest) / design.laws.limit)


def _powered(design: Design) -> Design:
    """Give a design without power next to none, whose slopes are the same."""
    return design._replace(power=design.power + 1e-12 * (not design.power.any()))


def _cold(design: Design, linear: Rises) -> Heated:
    return Heated(linear, _overrun(design, np.zeros(())), np.zeros(()))


def _applied(design: Design, reading: _Reading, exact: Rises) -> Heated:
    rise, doubt = corrected(Pair(*reading[:2]), exact)
    error = namespace(rise).maximum(reading.error, _DOUBT * doubt / (rise.max() + _COLD))
    return Heated(rise, _overrun(design, reading.hottest), stop_gradient(error))


def _at_rest(
    heated: Heated, linear: Rises, steady: SteadyState, power: Float[Array, " port"]
) -> Float[Array, "instant 1"]:
    """Return a weight that is 1 where a run has reached the steady state of its highest power.

    There the steady solution is the better one.
    """
    xp, cold = namespace(heated, linear, steady), steady.r_th @ power
    left = xp.abs(linear - cold[None]).max(1, keepdims=True) / (cold.max() + _COLD)
    off = xp.abs(heated.rise[: len(linear)] - steady.mean[None, : len(cold)]).max(1, keepdims=True)
    near = settled(steady) & (off <= heated.error * heated.rise.max())
    return stop_gradient(xp.where(near, xp.exp(-((left / _AT_REST) ** 2)), 0.0))


def _mixed(
    weight: Float[Array, "*#shape"], rise: Float[Array, "*#shape"], steady: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    xp = namespace(weight, rise, steady)
    return rise + weight * (xp.where(weight > 0, steady, 0.0) - rise)


def _estimated(
    design: Design, exact: Rises, steady: SteadyState, power: Float[Array, " port"]
) -> Heated:
    rise = estimate.scaled(exact, steady, power)
    rise = rise * namespace(rise).where(steady.converged, 1.0, np.nan)
    return Heated(rise, stop_gradient(steady.overrun), estimate.spread(design, rise.max()))


@dataclass(frozen=True, eq=False)
class Heating:
    """The designs of a scope, in which k(T), c(T) or radiation changes the response in time."""

    scope: Scope

    def _plain(self, design: Design, drive: Segments, blank: _Reading) -> _Reading | None:
        if not drive.power.any():
            return _Reading(*(np.zeros_like(own) for own in blank))
        try:
            found = follow(self.scope, design, drive, drive.periodic)
        except NotConvergedError:
            return blank
        return _reading(found) if found else None

    def _on_mesh_file(self, varied: Varied, drive_of: Callable[[Design], Segments]) -> Answering:
        from explorer.solve.imported.differences import Around, Differences
        from explorer.solve.reduced.imported_slopes import neighbour

        def around(name: Name, design: Design, power: Vector) -> Around:
            drive = drive_of(design := _powered(design))
            found = follow(self.scope, design, drive, drive.periodic)
            assert found is not None

            def nearby(other: Design, power: Vector) -> Vector:
                pair = neighbour(self.scope.study, found.course, other, drive_of(_powered(other)))
                return flat(_reading(found)._replace(true=pair[0], linear=pair[1]))

            return flat(_reading(found)), nearby

        return Differences(self.scope, varied, around)

    def _on_boxes(self, varied: Varied, drive_of: Callable[[Design], Segments]) -> Answering | None:
        from explorer.solve.mesh import tracing

        scope = self.scope
        for n in np.flatnonzero(scope.valid)[-1:]:
            drive = drive_of(sample := _powered(scope.lay_out_sample(n)))
            if meshing.body_for(scope, sample, Demand(drive.power, drive.rate)) is None:
                return None

        def source(design: Design, symmetry: Symmetry, powers: Powers) -> tracing.Solved:
            design = _powered(design)
            drive, changes = drive_of(design), powers[1:] - powers[0]
            sizes = np.abs(changes).max(1, keepdims=True) + _COLD
            moved = changes / sizes * (sizes > 1e-12 * design.power.max())
            patterns = np.vstack([design.power / design.power.max(), moved / 2])
            demand = Demand(patterns, drive.rate, symmetry=symmetry)
            if (found := follow(scope, design, drive, drive.periodic, demand)) is None:
                raise SolveError("This design is too large for a mesh.")
            reading = _reading(found)

            def differentiate(changes: Mapping[int, Change], count: int) -> tracing.Jacobians:
                def column(n: int) -> Vector:
                    step, moved, mesh = changes[n]
                    slope = slope_of(found.course, drive_of(moved), mesh, step)
                    return np.pad(slope, (0, reading.hottest.size + 1))

                shape = len(flat(reading)), count + len(design.power)
                slopes: Slopes = by_columns(column, changes, shape)
                return lambda *_: slopes

            assert isinstance(found.course.body, BoxBody)
            return tracing.Solved(found.course.body.model, lambda *_: reading, differentiate)

        return tracing.Host(scope, source, partial(meshing.as_structure, scope), varied)

    def _read(
        self, varied: Varied, design: Design, drive_of: Callable[[Design], Segments], like: Rises
    ) -> _Reading | None:
        """Follow the design's own power. The result is None if no mesh fits."""
        shapes = like.shape, like.shape, design.laws.limit.shape, ()
        blank = _Reading(*(np.full(shape, np.nan) for shape in shapes))
        if not is_traced(varied):
            return self._plain(design := to_numpy(design), drive_of(design), blank)
        from explorer.solve.mesh.tracing import reader

        host_of = self._on_mesh_file if self.scope.study.has_mesh else self._on_boxes
        if (host := host_of(varied, drive_of)) is None:
            return None
        return _Reading(*reader(host, varied, lambda _: blank)("response", design.power))

    def step(
        self,
        varied: Varied,
        design: Design,
        times: tuple[Float[np.ndarray, " time"], float],
        linear: Rises,
        steady: SteadyState,
    ) -> Step:
        """Correct the step at some times, given with a bound on the slowest time constant.

        It is followed until it has settled, and what it then lacks of the `steady` state is added
        in proportion to the square of the rise.
        """
        xp, power = namespace(linear), design.power
        wanted = np.append(times[0], max(times[0].max(), _SETTLED * times[1]))
        exact = xp.concatenate([linear, (steady.r_th @ power)[None]])
        reading = self._read(
            varied, design, lambda own: drives.step(np.asarray(own.power), wanted), exact
        )
        rise, _, error = (
            _applied(design, reading, exact)
            if reading
            else _estimated(design, exact, steady, power)
        )
        lacking = steady.mean[: len(power)] - rise[-1]
        reached = xp.clip(rise[:-1] / (rise[-1:] + _COLD), 0, 1)
        error = xp.maximum(error, stop_gradient(xp.abs(lacking).max() / (rise.max() + _COLD)))
        return Step(rise[:-1] + lacking[None] * reached**2, error)

    def pulses(
        self, varied: Varied, design: Design, linear: Pulsed, steady: SteadyState, at_power: AtPower
    ) -> Pulsed:
        """Correct settled pulses. `steady` is the state at their on-level."""
        xp, power = namespace(linear), design.power
        exact = xp.concatenate([linear.curves, linear.peak[None]])

        def drive_of(own: Design) -> Segments:
            assert own.pulse is not None
            return drives.pulse_train(np.asarray(own.power), own.pulse)

        if reading := self._read(varied, design, drive_of, exact):
            rise, overrun, error = heated = _applied(design, reading, exact)
            weight = _at_rest(heated, linear.curves, steady, power)
            curves = _mixed(weight, rise[:-1], steady.mean[None, : len(power)])
            peak = _mixed(weight.max(), rise[-1], steady.peak)
        else:
            power = power * linear.curves.max() / ((steady.r_th @ power).max() + _COLD)
            rise, overrun, error = _estimated(design, exact, at_power(power), power)
            curves, peak = rise[:-1], rise[-1]
        added = curves - linear.curves
        mean = linear.mean + xp.diff(linear.instants) @ (added[1:] + added[:-1]) / (
            2 * linear.instants[-1]
        )
        highest = pulses.highest(curves)
        peak = xp.maximum(peak, highest)
        return Pulsed(
            highest, mean, peak, linear.instants, curves, overrun, xp.isfinite(peak).all(), error
        )

    def under(
        self,
        design: Design,
        drive: Drive,
        linear: Rises,
        r_th: Float[Array, "port port"],
        at_power: AtPower,
    ) -> Heated:
        """Correct the linear rises at a drive's wanted instants."""
        if not drive.power.any():
            return _cold(design, linear)
        if (found := follow(self.scope, design, drive)) is None:
            power = drive.power[drive.power.sum(1).argmax()]
            power = power * linear.max() / (r_th @ power).max()
            return _estimated(design, linear, at_power(power), power)
        heated, power = _applied(design, _reading(found), linear), drive.power.max(0)
        if linear.max() < (1 - 10 * _AT_REST) * (r_th @ power).max():
            return heated
        weight = _at_rest(heated, linear, steady := at_power(power), power)
        return heated._replace(rise=_mixed(weight, heated.rise, steady.mean[None, : len(power)]))

    @one_thread()
    def map(
        self, design: Design, time: float, grid: Points, linear: Float[Array, "depth x y"]
    ) -> tuple[Float[Array, "depth x y"], Heated]:
        """Correct a linear map at a time after switching on. Return it, and the ports' state."""
        drive = drives.step(power := np.asarray(design.power), np.array([time]))
        if not power.any():
            return linear, _cold(design, 0 * power[None])
        found = follow(self.scope, design, drive, demand=Demand(drive.power, drive.rate, level=1))
        if found is None:
            raise SolveError(
                "This layout is too large for a map at a finite time with k(T). Leave out the "
                "time, or set k_exponent = 0 for its materials."
            )
        points = [np.asarray(grid[n]) for n in (1, 2, 0)]

        def on_grid(course: Course) -> tuple[Rises, Scalar]:
            fields = np.tensordot([course.true[-1], course.linear[-1]], course.span.modes, 1)
            assert isinstance(course.body, BoxBody)
            pair = Pair(*map(np.nan_to_num, course.body.on_grid(fields, points)))
            return corrected(pair, np.nan_to_num(linear))

        tolerance = self.scope.study.rise_tolerance
        course, rise, doubt, change = resolved(found.course, on_grid, tolerance)
        error = np.maximum(_AT_POINTS * found.error, _DOUBT * doubt / course.hottest.max())
        error = error + _TO_COME * change
        ports = Heated(found.pair.true, _overrun(design, course.hottest), error)
        return np.where(np.isnan(linear), np.nan, rise), ports
