"""Follow a design through a drive, refining the fields, the steps and the mesh in turn.

Each of the three leaves a share of the tolerance, and their sum is the estimated error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from explorer.errors import SolveError
from explorer.solve import progress
from explorer.solve.analysis import fastest_rate
from explorer.solve.drives import Drive, Powers, Segments
from explorer.solve.mesh.discretisation import Mesh
from explorer.solve.mesh.grading import LEVELS
from explorer.solve.mesh.projection import Fields
from explorer.solve.phonons import local_term
from explorer.solve.protocol import Scope
from explorer.solve.reduced.body import Body, Span
from explorer.solve.reduced.meshing import EXPOSURE, Demand, body_for, patterns_of
from explorer.threads import one_thread
from kernels.design import Design
from kernels.dynamics.correction import Pair, Rises, corrected
from kernels.numerics.backend import Scalar
from kernels.reduced import relaxation, sampling
from kernels.reduced.clocks import Steps
from kernels.reduced.model import Amplitudes, Reduced, in_float32

# Shares of the tolerance.
_BY_FIELDS, _BY_STEPS, _BY_MESH, _BY_SWEEPS = 0.18, 0.16, 0.64, 0.02
_MOST_ROUNDS, _MOST_HALVINGS, _FINEST_MESH = 8, 6, 3
_ROUNDS_OF_A_MAP, _BY_POINTS = 3, 0.5  # between two looks at a map, and the change that is allowed
_MOST_NUMBERS = 2**28  # amplitudes of one run, beyond which its steps are not halved again
_MOST_NODES = 2**26  # in all fields, beyond which no more are added
_SNAPSHOTS, _NEW_STATE = 10, 3e-3  # states whose residuals give new fields, and how new each is
_REGULAR = 200  # further states, at even intervals, to which the sampled points are fitted
_REACH = 2.0, 1.25  # how much hotter or colder they are fitted too: at first, and later
_EARLY = 0.2  # of the highest rise: lower ones on the way there are held to that share of the error
# The survey (`make validate ONLY=survey`) holds these two safety factors against other solvers.
_MESH_ERROR = 2.0  # the correction's error, over the correction and the mesh level's own error
_EARLIER = 0.25, 0.08  # of the last round but one: from cold, and in a period with its fewer states
_AT_FIRST = 10.0  # times the sweeps' tolerance, for the solution that is only a start
_SMALL = 1000  # nodes: a finer mesh then costs next to nothing

Samples = Float[np.ndarray, "part mode sample"]


class NotConvergedError(SolveError):
    """The sweeps found no solution."""


@dataclass(frozen=True, eq=False)
class Course:
    """A response on one span of fields and one grid of instants."""

    body: Body
    drive: Drive
    span: Span
    level: int  # of the grid
    true: Amplitudes
    linear: Amplitudes
    peaks: bool  # whether the hottest points at the end of the first segment are read too

    def read(
        self, equation: Reduced, samples: Samples | None, a: Amplitudes, drive: Drive
    ) -> Float[np.ndarray, "wanted port"]:
        """Return the ports' rises, and last any peaks. The arguments may differ slightly."""
        like = self.drive if isinstance(self.drive, Segments) else None
        rises = drive.read(a @ equation.loads.T, self.level, like)
        if samples is None or like is None:
            return rises
        peaks = (a[like.counts(self.level)[0]] @ samples).max(1)
        return np.vstack([rises, np.where(self.body.shares > 0, peaks, -np.inf).max(1)])

    @cached_property
    def samples(self) -> Samples | None:
        """The modes within the ports, if the peaks are read."""
        return self.body.samples(self.span.modes) if self.peaks else None

    @cached_property
    def pair(self) -> Pair:
        """What `read` gives of the true and the linear amplitudes."""
        given = self.span.equation, self.samples
        return Pair(*(self.read(*given, own, self.drive) for own in (self.true, self.linear)))

    def _scale(self, rises: Float[np.ndarray, "n _"]) -> Float[np.ndarray, "#n 1"]:
        """Return against what an error at each instant counts."""
        highest = np.abs(rises).max(1, keepdims=True)
        if self.drive.periodic:
            return np.full_like(highest, highest.max())
        return np.maximum(np.maximum.accumulate(highest), _EARLY * highest.max())

    def change_from(self, other: Course) -> tuple[Float[np.ndarray, "wanted port"], float]:
        """Return by how much the corrected rises have changed, in K and as the largest share."""
        change = np.asarray(self.pair.true - corrected(other.pair, self.pair.linear)[0])
        change = np.where(self.pair.true > 0, change, 0.0)
        return change, float(np.abs(change / self._scale(np.asarray(self.pair.true))).max())

    @cached_property
    def share(self) -> float:
        """The largest correction, as a share of the highest rise with it or without."""
        return float(np.abs(self.pair.true - self.pair.linear).max() / np.max(self.pair))

    @cached_property
    def _snapshots(self) -> tuple[list[int], Float[np.ndarray, " snapshot"]]:
        """The hottest instant and some that stand for all, none at a jump, and their weights."""
        clock, states = self.drive.grid(self.level, 0)[0], self.true * self.span.equation.size
        weights = 1 / self._scale(means := self.true @ self.span.equation.loads.T)[:, 0]
        if isinstance(clock, Steps):
            weights = weights * np.append(False, clock.dt > 0)
        picked = sampling.pivots(states * weights[:, None], _SNAPSHOTS - 1, _NEW_STATE)
        picked = list(dict.fromkeys([int((means.max(1) * (weights > 0)).argmax()), *picked]))
        return picked, weights[picked]

    @cached_property
    def hottest(self) -> Float[np.ndarray, " region"]:
        """The highest rise in each region at any instant, K."""
        found, means = (
            np.zeros(len(self.body.limits)),
            self.span.equation.loads,
        )
        instants = [*self._snapshots[0], *np.unique((self.true @ means.T).argmax(0))[:_SNAPSHOTS]]
        for region, nodes in self.body.hottest_nodes(self.span, self.true[instants]).items():
            found[region] = max((self.true @ self.span.nodes[:, n]).max() for n in nodes)
        return found

    def residuals(
        self, span: Span, a: Amplitudes, power: Powers, mesh: Mesh | None = None
    ) -> Fields:
        """Return the whole mesh's residuals at the snapshots. The arguments may differ slightly."""
        picked = self._snapshots[0]
        return self.body.residuals(span, a[picked], power[picked], mesh)

    def widened(self, *sets: Fields) -> Course:
        """Add the fields that some sets of `residuals` drive, and carry the amplitudes over."""
        (picked, weights), (rates, slowest) = self._snapshots, self.drive.rates(self.level)
        # What the hottest instant lacks also builds up over the whole run.
        residuals = [(own.T * weights).T[[*range(len(picked)), 0]] for own in sets]
        span, carried = self.body.enriched(self.span, residuals, np.append(rates[picked], slowest))
        return replace(self, span=span, true=self.true @ carried, linear=self.linear @ carried)

    def enriched(self, tolerance: float) -> Course:
        """Solve again with more fields."""
        power = self.drive.grid(self.level, 0)[1]
        wider = self.widened(self.residuals(self.span, self.true, power))
        return wider.solved(wider.true, tolerance)

    def halved(self, tolerance: float) -> Course:
        """Solve again with twice as many steps."""
        assert isinstance(self.drive, Segments)
        guess = self.drive.halved(self.true, self.level)
        return replace(self, level=self.level + 1).solved(guess, tolerance)

    def solved(self, guess: Amplitudes | None, tolerance: float) -> Course:
        """Solve from some amplitudes, or from the linear ones."""
        equation, reach = self.span.equation, _REACH[guess is not None]
        clock, power = self.drive.grid(self.level, len(equation.tau))
        linear = relaxation.linear(equation, clock, power)
        guess = linear if guess is None else guess
        progress.report(f"{len(power):,} instants on {len(equation.tau)} fields")
        if len(power) > sampling.training_size(len(equation.tau)):
            picked = sampling.pivots(guess * equation.size, 4 * _SNAPSHOTS, _NEW_STATE / 10)
            regular = np.linspace(0, len(guess) - 1, _REGULAR).astype(int)
            equation = sampling.sampled(equation, guess[[*picked * 4, *regular]], reach)
        true = relaxation.solve(in_float32(equation), clock, power, guess, _BY_SWEEPS * tolerance)
        if true is None:
            raise NotConvergedError(
                "The temperatures in time did not converge, as happens near thermal runaway. "
                "Lower the power, or check the materials' laws."
            )
        return replace(self, true=true, linear=linear)


@dataclass(frozen=True, eq=False)
class Followed:
    """The last course of a refinement, and what all of them tell."""

    course: Course
    pair: Pair  # extrapolated to steps of no length
    error: float  # as a share of the highest rise


def _mesh_error(course: Course, level: int) -> float:
    return _MESH_ERROR * course.share * LEVELS[level].error


def _first_course(
    scope: Scope, design: Design, drive: Drive, demand: Demand, peaks: bool
) -> tuple[Course, float] | None:
    """Solve on the coarsest mesh that the correction's size allows. Return its error too."""
    tolerance, found, levels = scope.study.rise_tolerance, None, [demand.level]

    def on(body: Body) -> Course:
        none = np.zeros((0, 0))
        return Course(body, drive, body.first, 0, none, none, peaks).solved(
            None, _AT_FIRST * tolerance
        )

    if scope.study.has_mesh:
        from explorer.solve.reduced.imported_body import ImportedBody

        return on(ImportedBody(scope.study, design, patterns_of(demand))), 0.0
    while levels and (body := body_for(scope, design, demand._replace(level=levels[0]))):
        course = on(body)
        found, finer = (course, _mesh_error(course, levels[0])), range(levels[0], _FINEST_MESH)
        coarse = [n for n in finer if _mesh_error(course, n) > _BY_MESH * tolerance]
        coarse = coarse or [*finer[: body.sector.conductance.size < _SMALL]]
        levels = [coarse[-1] + 1] if coarse else []
    return found


def _local_rises(scope: Scope, design: Design, course: Course) -> Float[np.ndarray, "wanted port"]:
    """Return the two-phonon model's local term. In both rises of a pair, it escapes their gain."""
    assert design.phonons is not None
    tau = np.full(count := len(design.power), design.phonons.relaxation_time)
    following = Reduced(tau, np.diag(local_term(scope, design)), np.ones(count), (), ())
    rises = relaxation.linear(following, *course.drive.grid(course.level, count))
    return course.drive.read(rises, course.level)


@one_thread()
@np.errstate(over="ignore", invalid="ignore")
def follow(
    scope: Scope, design: Design, drive: Drive, peaks: bool = False, demand: Demand | None = None
) -> Followed | None:
    """Refine to the study's `rise_tolerance`, or as far as fits. None: no mesh fits at all."""
    tolerance, demand = scope.study.rise_tolerance, demand or Demand(drive.power, drive.rate)
    fastest = max(fastest_rate(scope.study), EXPOSURE / drive.exposure)
    demand = demand._replace(rate=min(demand.rate, fastest), lowest=drive.lowest)
    if (first := _first_course(scope, design, drive, demand, peaks)) is None:
        return None
    (course, by_mesh), by_steps, moved = first, 0.0, 0.0
    allowed = max(_BY_FIELDS * tolerance, (_BY_FIELDS + _BY_MESH) * tolerance - by_mesh)
    for _ in range(_MOST_ROUNDS):
        course, before, earlier = course.enriched(tolerance), course, moved
        moved = course.change_from(before)[1]
        # One round may gain little by chance, so the one before counts too.
        by_fields = moved + _EARLIER[drive.periodic] * earlier
        if by_fields <= allowed or course.span.nodes.size > _MOST_NODES:
            break
    pair = course.pair
    for _ in range(_MOST_HALVINGS * drive.refinable):
        course, before = course.halved(tolerance), course
        # The scheme is of second order, so a third of the change is still to come (Richardson).
        change, by_steps = (own / 3 for own in course.change_from(before))
        pair = course.pair._replace(true=course.pair.true + change)
        if by_steps <= _BY_STEPS * tolerance or course.true.size > _MOST_NUMBERS:
            break
    error = by_fields + by_steps + by_mesh + _BY_SWEEPS * tolerance
    if design.phonons and not peaks:  # pulses get theirs afterwards, with the peaks'
        pair = Pair(*np.add(pair, _local_rises(scope, design, course)[None]))
    return Followed(course, pair, float(error))


@np.errstate(over="ignore", invalid="ignore")
def resolved(
    course: Course, read: Callable[[Course], tuple[Rises, Scalar]], tolerance: float
) -> tuple[Course, Rises, Scalar, float]:
    """Add fields until a map settles. `read` gives the map and its doubt, as `corrected` does.

    Return the course with those two, and the map's last change as a share of the highest rise.
    `follow` watches the ports' means, in which the edge of a wide source hardly counts.
    """
    rises, doubt = read(course)
    for _ in range(_MOST_ROUNDS):
        for _ in range(_ROUNDS_OF_A_MAP):
            course = course.enriched(tolerance)
            if full := course.span.nodes.size > _MOST_NODES:
                break
        before = rises
        rises, doubt = read(course)
        change = np.abs(rises - before).max() / course.hottest.max()
        if change <= _BY_POINTS * tolerance or full:
            break
    return course, rises, doubt, float(change)
