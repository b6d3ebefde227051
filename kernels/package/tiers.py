"""A package's tiers, each as a flat stack with its own cosines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from math import isqrt
from typing import Any, ParamSpec, TypeVar

import numpy as np
from jaxtyping import Float, Inexact

from kernels.design import ConductivityLaws, Levels, Stack
from kernels.lateral import cosines, heat_kernel
from kernels.lateral.cosines import Basis
from kernels.nonlinear import graded_mesh, kirchhoff
from kernels.numerics.backend import Array, Scalar, namespace
from kernels.plan import AxisPlan, Package, Plan, Scales
from kernels.stack import gaussian_sum, transfer_matrix, weights

P = ParamSpec("P")
T = TypeVar("T")

TAIL = 4  # an aperture's edge function holds cosines up to this many times the matched ones
_EDGE = 0.55  # flux grows as d^(-1/3) to d^(-1/2) near a step's edge, so its cosines fall about so
_CROWDED = np.linspace(-0.5, 0.5, 5)  # places across an aperture, at which a k(T) mesh is finest
_FINEST = 1 / 8  # of the aperture: the package sees the die's heat only after it has spread

Extents = Float[Array, "*batch layer 2"]  # m, along x and y
Modal = Inexact[Array, "*batch parity _mode"]  # a tier's modes, or an aperture's
ModalMatrix = Inexact[Array, "*batch parity _mode _mode"]


def package_of(plan: Plan) -> Package:
    """Return the plan's package, which it must have."""
    assert plan.package is not None
    return plan.package


def basis_of(package: Package, axis: int) -> Basis:
    """Return the matched cosines along x (0) or y (1)."""
    return Basis(package.parities[axis], package.modes)


def by_parity(package: Package, amplitudes: Inexact[Array, "*batch x y"]) -> Modal:
    """Sort the amplitudes of pairs of cosines by their parities."""
    batch, (px, py) = amplitudes.shape[:-2], package.parities
    count = amplitudes.shape[-1] // py
    split = amplitudes.reshape(*batch, px, count, py, count).swapaxes(-2, -3)
    return split.reshape(*batch, px * py, count**2)


def by_axis(package: Package, modal: Modal) -> Inexact[Array, "*batch x y"]:
    """Undo `by_parity`."""
    batch, (px, py), count = modal.shape[:-2], package.parities, isqrt(modal.shape[-1])
    split = modal.reshape(*batch, px, py, count, count).swapaxes(-2, -3)
    return split.reshape(*batch, px * count, py * count)


def kronecker(x: Float[Array, "*batch px m n"], y: Float[Array, "*batch py m n"]) -> ModalMatrix:
    """Combine a matrix along x with one along y."""
    both = x[..., :, None, :, None, :, None] * y[..., None, :, None, :, None, :]
    return both.reshape(*x.shape[:-3], -1, x.shape[-2] ** 2, x.shape[-1] ** 2)


def _aperture_basis(basis: Basis) -> Float[np.ndarray, "parity cosine mode+1"]:
    """Return an aperture's orthonormal functions: the matched cosines, and one for its edges.

    That one sums the next cosines as the singular flux does, and is worth most of them.
    """
    longer = basis._replace(count=TAIL * basis.count)
    tail = (-1.0) ** np.arange(basis.count, longer.count) * longer.orders[
        :, basis.count :
    ] ** -_EDGE
    found = np.tile(np.eye(longer.count, basis.count + 1), (basis.parities, 1, 1))
    found[:, basis.count :, -1] = tail / np.linalg.norm(tail, axis=1, keepdims=True)
    return found


def flat_plan(plan: Plan, tier: int) -> Plan:
    """Return the plan of a tier's flat stack. Below the die, it is heated on its top face."""
    if not tier:
        return plan
    first = package_of(plan).tiers[tier].first
    faces = tuple(face - first for face in plan.faces if face > first)
    return replace(plan, z=AxisPlan((0,), (0,), 1, cuts=((),)), faces=faces, surface=True)


def flat_laws(plan: Plan, tier: int, laws: ConductivityLaws) -> ConductivityLaws:
    """Return the laws of the layers in a tier's flat stack."""
    layers = np.arange(package_of(plan).tiers[tier].first, laws.limit.shape[-1])
    return kirchhoff.select(laws, layers)


def grading(extent: Scalar, above: Scalar, below: Scalar) -> graded_mesh.Grading:
    """Grade a tier's k(T) mesh towards its apertures, from the sizes of its neighbours."""
    xp = namespace(extent, above, below)
    top, bottom = xp.minimum(extent, above), xp.minimum(extent, below)
    edges = xp.concatenate([top * _CROWDED, bottom * _CROWDED[[0, -1]]])
    return graded_mesh.Grading(edges, extent, _FINEST * xp.minimum(top, bottom))


def lateral(function: Callable[P, T]) -> Callable[P, T]:
    """Remember a function of a tier that sees only the sizes and the plan, and not the layers."""

    @wraps(function)
    def remembered(*arguments: P.args, **options: P.kwargs) -> T:
        tier: Any = arguments[0]
        if (key := (function, tier.package.modes, *arguments[1:])) not in tier.known:
            tier.known[key] = function(*arguments, **options)
        return tier.known[key]

    return remembered


@dataclass(frozen=True)
class TierStack:
    """One tier of one design, with all the layers below it cut to its size."""

    whole: Plan
    scales: Scales
    layers: Stack
    ports: Levels
    extents: Extents
    index: int
    known: dict[object, Any] = field(default_factory=dict)  # shared with its copies, for `lateral`

    @property
    def package(self) -> Package:
        """The plan of all tiers."""
        return package_of(self.whole)

    @property
    def is_last(self) -> bool:
        """Whether it has no step below it."""
        return self.index + 1 == len(self.package.tiers)

    @property
    def plan(self) -> Plan:
        """The plan of its flat stack."""
        return flat_plan(self.whole, self.index)

    def _first(self, offset: int = 0) -> int:
        return self.package.tiers[
            np.clip(self.index + offset, 0, len(self.package.tiers) - 1)
        ].first

    @cached_property
    def stack(self) -> Stack:
        """Its flat stack. Only the die has a cooled top."""
        per_layer = (own[self._first() :] for own in self.layers[:5])
        return Stack(*per_layer, self.layers.h_top * (self.index == 0), self.layers.r_bottom)  # type: ignore[call-arg]

    @property
    def levels(self) -> Levels:
        """The boxes in its flat stack."""
        return Levels(np.zeros(1), np.zeros(1)) if self.index else self.ports

    @property
    def top(self) -> Scalar:
        """The depth of its top in the whole stack, m."""
        return self.layers.thickness[: self._first()].sum()

    @property
    def height(self) -> Scalar:
        """From its top to its step, m."""
        return self.layers.thickness[self._first() : self._first(1)].sum()

    def extent(self, axis: int, offset: int = 0) -> Scalar:
        """Return its size, or that of the tier above (-1) or below (1), m."""
        return self.extents[self._first(offset), axis]

    def aperture(self, axis: int, side: int) -> Scalar:
        """Return the size of its contact with the tier above (-1) or below (1), m."""
        return namespace(self.extents).minimum(self.extent(axis), self.extent(axis, side))

    def series(self, axis: int) -> Basis:
        """Return the cosines that its sums take."""
        return Basis(self.package.parities[axis], self.package.tiers[self.index].series[axis])

    @lateral
    def overlaps(self, axis: int, side: int) -> Float[Array, "parity series mode+1"]:
        """Integrate its `series` against the functions of an aperture."""
        mix = _aperture_basis(basis_of(self.package, axis))
        inner = Basis(*mix.shape[:2]), self.aperture(axis, side)
        return cosines.overlaps(self.series(axis), self.extent(axis), *inner) @ mix

    @lateral
    def low_overlaps(self, side: int) -> ModalMatrix:
        """Return the map from an aperture's modes to its own matched ones."""
        return kronecker(*(self.overlaps(axis, side)[:, : self.package.modes] for axis in (0, 1)))

    def widths(self) -> Float[Array, " gaussian"]:
        """Return the Gaussians' widths, with one for the uniform mode, m."""
        finite = gaussian_sum.widths(self.whole, self.scales.length)
        return heat_kernel.with_uniform(finite, self.extents.max())

    @lateral
    def damping(self, axis: int) -> Float[Array, "gaussian parity series"]:
        """Return each Gaussian at the wavenumbers of its `series`."""
        k = cosines.wavenumbers(self.series(axis), self.extent(axis))
        return namespace(k, self.scales).exp(-((self.widths()[:, None, None] * k[None]) ** 2))

    @cached_property
    def k2(self) -> Float[Array, "parity mode"]:
        """The squared wavenumbers of its matched modes, 1/m^2."""
        x, y = (
            cosines.wavenumbers(basis_of(self.package, n), self.extent(n)).ravel() for n in (0, 1)
        )
        return by_parity(self.package, x[:, None] ** 2 + y[None, :] ** 2)

    def responses(
        self, k2: Float[Array, " k"], s: Inexact[Array, " s"], depths: Float[Array, " depth"]
    ) -> tuple[Inexact[Array, "s row heated+1 k"], transfer_matrix.Slices, transfer_matrix.Profile]:
        """Return G at some depths, from each heated level and last from the step, K m^2/W.

        The slices and the whole profile follow. The sheet at the step lies below the contact.
        """
        xp, heated = namespace(self.layers, k2, s), self.plan.z.heated
        own = weights.distinct_levels(self.plan, self.levels, heated)
        levels = Levels(xp.append(own.depth, self.height), xp.append(own.height, 0.0))
        slices = transfer_matrix.cut_stack(self.stack, levels, depths)
        profile = transfer_matrix.heat_levels(self.stack, slices, heated + 1, k2[None], s[:, None])
        return xp.moveaxis(profile.top[slices.at_depth], 2, 0), slices, profile


def tiers_of(
    plan: Plan, scales: Scales, stack: Stack, levels: Levels, extents: Extents
) -> list[TierStack]:
    """List a design's tiers, from the die down."""
    count = len(package_of(plan).tiers)
    return [TierStack(plan, scales, stack, levels, extents, n) for n in range(count)]
