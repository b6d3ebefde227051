"""The kernel's impedance at any s, for scattered designs of one family."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

import jax
import numpy as np

from explorer.errors import InputError, SolveError
from explorer.geometry import checks
from explorer.geometry.layout import Layout
from explorer.geometry.values import Numbers
from explorer.macromodel.target import Band, Target
from explorer.solve import programs
from explorer.solve.families import families
from explorer.solve.layered.solver import FlatFamily
from explorer.solve.mesh.solver import StructureFamily
from explorer.structure.reduction import Modes
from explorer.study.model import Study
from explorer.units import with_unit
from kernels.steady import impedance

_BLOCK = 32  # values of s in one call, so that one compiled program serves any number
_BATCH_BYTES = 2**24
_ROOM = 2**27


Points = Mapping[str, Numbers]  # each varied value, for every design


def _count(points: Points) -> int:
    return len(next(iter(points.values()), [0]))


class Sampler(ABC):
    """Evaluates designs within each path's choices."""

    def __init__(
        self, study: Study, choices: Mapping[str, Sequence[object]], bandwidth: float
    ) -> None:
        self.study, self._plans = study, families(study, choices, dynamic=False)
        self._refine()
        self.ports, self.band = self._family.ports, Band(self._family.slowest, bandwidth)

    def _refine(self) -> None:
        self._family = next(self._plans)

    @abstractmethod
    def __call__(self, points: Points, s: Numbers) -> Numbers:
        """Return Z (design, s, port, port)."""

    def error_at(self, points: Points) -> float:
        """Return how far Z can be trusted there, as a share of the largest R_ii."""
        return self.study.tolerance

    def _lay_out(self, points: Points) -> Layout:
        varied = {self.study.parameter(path).path: values for path, values in points.items()}
        layout, found = self._family.lay_out(varied, rank=1)
        if (broken := checks.any_fault(found)).any():
            n = int(broken.argmax())
            values = (
                f"{p} = {with_unit(v[n], self.study.parameter(p).unit)}" for p, v in points.items()
            )
            raise InputError(f"At {', '.join(values)}: {checks.first_reason(found, (n,))}")
        return layout

    def targets(self, points: Mapping[str, Numbers]) -> list[Target]:
        """Return a target for each design. Sampling one of them samples them all."""
        kept: dict[bytes, Numbers] = {}

        def at(design: int, s: Numbers) -> Numbers:
            if s.tobytes() not in kept:
                kept[s.tobytes()] = self(points, s)
            return kept[s.tobytes()][design]

        return [Target(self.ports, self.band, partial(at, n)) for n in range(_count(points))]


class _OnMesh(Sampler):
    """Solves each structure once, and keeps its modes."""

    @cached_property
    def _known(self) -> dict[tuple[float, ...], tuple[Modes, float]]:
        return {}

    def _modes(self, points: Points, dynamic: bool) -> Iterator[tuple[Modes, float]]:
        assert isinstance(self._family, StructureFamily)
        design, rate = self._lay_out(points).design, 2 * np.pi * self.band.bandwidth
        for n in range(_count(points)):
            place = tuple(own[n] for own in points.values())
            found = self._known.get((True, *place)) or self._known.get((dynamic, *place))
            if found is None:
                model = self._family.model(checks.one_design(design, (n,)), dynamic, rate)
                found = self._known[dynamic, *place] = model.modes._replace(mix=None), model.error
            yield found

    def __call__(self, points: Points, s: Numbers) -> Numbers:
        return np.stack([modes.at(s) for modes, _ in self._modes(points, bool(s.any()))])

    def error_at(self, points: Points) -> float:
        return max(error for _, error in self._modes(points, True))


class _OnKernel(Sampler):
    """Computes each distinct stack and layout factor only once."""

    def _refine(self) -> None:
        super()._refine()
        assert isinstance(self._family, FlatFamily)
        self._plan, scales, _ = self._family.setup
        plan = self._plan

        def stage(function: object, *static: object) -> programs.Reused:
            run = partial(programs.run, function, (plan, *static), scales)
            return programs.Reused(lambda *inputs: jax.device_get(run(*inputs)), _ROOM)

        self._weights = stage(impedance.weights_at)
        self._factors = stage(impedance.factor_along, "x"), stage(impedance.factor_along, "y")

    def __call__(self, points: Points, s: Numbers) -> Numbers:
        count, layout = _count(points), self._lay_out(points)
        blocks = np.resize(
            s, (-(-len(s) // _BLOCK), _BLOCK if np.iscomplexobj(s) or len(s) > 1 else 1)
        )
        parts, errors = zip(
            *(self._block(layout.design, count, block) for block in blocks), strict=True
        )
        z = np.concatenate(parts, 1)[:, : len(s)]
        if not np.isfinite(z).all():
            raise SolveError("The kernel overflowed for this design. Check its dimensions.")
        if (
            s[0] == 0
            and (np.max(errors, 0) > self.study.tolerance * z[:, 0].real.max((1, 2))).any()
        ):
            self._refine()
            return self(points, s)
        return z

    def _block(self, design: Numbers, count: int, s: Numbers) -> tuple[Numbers, Numbers]:
        def distinct(
            stage: programs.Reused, parts: Numbers, *more: Numbers
        ) -> tuple[Numbers, Numbers]:
            """Run a stage once per distinct input. Return the results, and each design's."""
            rows = [np.broadcast_to(a, (count, *a.shape[1:])) for a in jax.tree.leaves(parts)]
            table = np.hstack([row.reshape(count, -1) for row in rows])
            _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
            inputs = (
                jax.tree.map(lambda a, n=n: np.asarray(checks.pick(a, (n,))), parts) for n in first
            )
            results = [stage(*one, *more) for one in inputs]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *results), which

        plan = self._plan
        sides = [distinct(self._weights, (design.stack, design.levels), s)]
        sides += map(distinct, self._factors, [(design.x,), (design.y,)])
        batch = 1 if count == 1 else int(np.clip(_BATCH_BYTES // (4096 * plan.ports**2), 1, 64))
        results = []
        for start in range(0, count, batch):
            picks = np.minimum(start + np.arange(batch), count - 1)
            factors = [jax.tree.map(lambda a, n=which[picks]: a[n], side) for side, which in sides]
            results.append(programs.run(impedance.products, (plan,), *factors))
        z, error = (np.concatenate(part)[:count] for part in zip(*results, strict=True))
        return z, error


def make_sampler(
    study: Study,
    choices: Mapping[str, Sequence[object]],
    bandwidth: float,
    tolerance: float = 1e-5,
) -> Sampler:
    """Return the sampler that suits a study."""
    if study.has_structure:  # a mesh's impedance is passive as it is, however coarse
        return _OnMesh(study, choices, bandwidth)
    # Fitting amplifies the kernel's error, so a loose tolerance in the study does not apply.
    if study.tolerance > tolerance:
        study = study.with_values({"analysis.tolerance": tolerance})
    return _OnKernel(study, choices, bandwidth)
