"""The geometry and the lateral bases for mode matching in a package (see `kernels.package`).

A *tier* is a run of layers of one lateral size, the first of which is the die. It touches the next
tier at a *step*, through an *aperture*. Its *flat stack* is the tier with all layers below it, cut
to its size. Along each axis there are three bases of orthonormal functions, in 1/sqrt(m):

- the *matched* cosines: the tier's lowest Neumann eigenfunctions, whose amplitudes are corrected;
- the *series*: a longer run of the same cosines, over which Green's functions are summed;
- the *aperture functions*, which expand the flux through an aperture: its own lowest cosines, and
  one *edge function* for the singularity at its rim.

The overlap integrals O_jm = integral over the aperture of (cosine j)(aperture function m) couple
them. Source: docs/theory.md, "Packages".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, wraps
from math import isqrt
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
from jaxtyping import Float, Inexact

from kernels.design import DepthIntervals, Stack
from kernels.lateral import cosines, heat_kernel
from kernels.lateral.cosines import CosineBasis, LateralIntervals
from kernels.nonlinear import graded_mesh
from kernels.numerics import trees
from kernels.numerics.backend import Array, Scalar, namespace, on_jax
from kernels.plan import AxisPlan, Package, Plan, Scales
from kernels.stack import gaussian_sum, transfer_matrix, weights
from kernels.stack.transfer_matrix import Depths, Profile
from kernels.stack.weights import Laplace

P = ParamSpec("P")
T = TypeVar("T")

# At a distance d from the rim, the flux grows as d^(-1/3) for one material, and up to d^(-1/2) for
# two. So its cosine coefficients fall as n^(-2/3) to n^(-1/2), and this is chosen in between.
_EDGE_DECAY = 0.55
# The other three are chosen by judgement, and trade size against accuracy. `matching` estimates the
# error of every result, and test_conduction.py checks k(T) against a closed form.
TAIL = 4  # the edge function holds cosines up to this many times the matched ones
_CLUSTER_POINTS = np.linspace(-0.5, 0.5, 5)  # across the upper aperture, where a mesh is finest
_FINEST_SPACING = 1 / 8  # of the smaller aperture: the die's heat has spread before it gets there

_MAX_SHARED_MODES = 8  # with more, what `memoize_lateral` holds is too large to keep
MIN_APERTURE = 1e-3  # of the narrower tier; a smaller one is left to finite elements
ABOVE, BELOW = -1, 1  # a neighbouring tier, by its offset

Modal = Inexact[Array, "*batch parity _mode"]  # amplitudes of a tier's modes, or an aperture's
ModalMatrix = Inexact[Array, "*batch parity _mode _mode"]


class Outlines(NamedTuple):
    """Where the layers lie along x and y, m. The die is centred."""

    center: Float[Array, "*#batch layer 2"]
    size: Float[Array, "*#batch layer 2"]


def aperture_between(tier: LateralIntervals, other: LateralIntervals) -> LateralIntervals:
    """Return the intersection of two intervals, from the centre of the first."""
    xp, offset = namespace(tier, other), other.center - tier.center
    low = xp.maximum(-tier.size / 2, offset - other.size / 2)
    high = xp.minimum(tier.size / 2, offset + other.size / 2)
    least = MIN_APERTURE * xp.minimum(tier.size, other.size)
    return LateralIntervals((low + high) / 2, xp.maximum(high - low, least))


def package_of(plan: Plan) -> Package:
    """Return the plan's package, which it must have."""
    assert plan.package is not None
    return plan.package


def matched_basis(package: Package, axis: int) -> CosineBasis:
    """Return the matched cosines along x (0) or y (1)."""
    return CosineBasis(package.parities[axis], package.modes, package.mixed)


def by_parity(package: Package, amplitudes: Inexact[Array, "*batch x y"]) -> Modal:
    """Regroup amplitudes from the axes (x cosine, y cosine) to (parity, mode)."""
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
    """Return the Kronecker product of a matrix along x and one along y, for each parity."""
    outer = x[..., :, None, :, None, :, None] * y[..., None, :, None, :, None, :]
    return outer.reshape(*x.shape[:-3], -1, x.shape[-2] ** 2, x.shape[-1] ** 2)


def _aperture_functions(basis: CosineBasis) -> Float[np.ndarray, "parity cosine function"]:
    """Return the aperture functions' coefficients in the aperture's cosines, as columns.

    The last is the edge function; a mixed basis has one of each parity. It sums the cosines beyond
    `basis` with the alternating, algebraically decaying coefficients of the singular flux, and so
    does the work of most of them.
    """
    count, longer = basis.modes, basis._replace(modes=TAIL * basis.modes)
    orders = longer.orders[:, count:, None]
    edges = (-1.0) ** (orders // 2) * orders**-_EDGE_DECAY
    if basis.mixed:
        edges = np.where(orders % 2 == np.arange(2), edges, 0.0)
    coefficients = np.tile(np.eye(longer.modes, count + edges.shape[2]), (basis.parities, 1, 1))
    coefficients[:, count:, count:] = edges / np.linalg.norm(edges, axis=1, keepdims=True)
    return coefficients


def flat_plan(plan: Plan, tier: int) -> Plan:
    """Return the plan of a tier's flat stack. Below the die, it is heated on its top face."""
    if tier == 0:
        return plan
    first = package_of(plan).tiers[tier].first
    faces = tuple(face - first for face in plan.faces if face > first)
    return replace(plan, z=AxisPlan((0,), (0,), 1, cuts=((),)), faces=faces, top_sheets=True)


def grading(extent: Scalar, top: LateralIntervals, bottom: LateralIntervals) -> graded_mesh.Grading:
    """Grade a tier's mesh for k(T) towards its two apertures."""
    xp, ends = namespace(extent, top, bottom), _CLUSTER_POINTS[[0, -1]]
    edges = [top.center + top.size * _CLUSTER_POINTS, bottom.center + bottom.size * ends]
    finest = _FINEST_SPACING * xp.minimum(top.size, bottom.size)
    return graded_mesh.Grading(xp.concatenate(edges), extent, finest)


def memoize_lateral(function: Callable[P, T]) -> Callable[P, T]:
    """Memoise a function of a `TierStack` that depends on lateral sizes, and not on materials."""

    @wraps(function)
    def memoized(*arguments: P.args, **options: P.kwargs) -> T:
        tier: Any = arguments[0]
        if (key := (function, tier.package.modes, *arguments[1:])) not in tier.cache:
            tier.cache[key] = function(*arguments, **options)
        return tier.cache[key]

    return memoized


@dataclass(frozen=True)
class TierStack:
    """One tier of one design, and its flat stack. An `axis` is 0 for x and 1 for y."""

    whole_plan: Plan  # this and the next four describe the whole package
    scales: Scales
    layers: Stack
    ports: DepthIntervals  # the depth intervals of the sources and probes
    outlines: Outlines
    index: int  # 0 for the die
    cache: dict[object, Any]  # of `memoize_lateral`; copies share it

    @property
    def package(self) -> Package:
        """The sizes of the mode matching."""
        return package_of(self.whole_plan)

    @property
    def plan(self) -> Plan:
        """The plan of its flat stack."""
        return flat_plan(self.whole_plan, self.index)

    def _first_layer(self, offset: int = 0) -> int:
        """Return its top layer, or that of the tier above (-1) or below (1) if there is one."""
        tiers = self.package.tiers
        return tiers[np.clip(self.index + offset, 0, len(tiers) - 1)].first

    @cached_property
    def stack(self) -> Stack:
        """Its flat stack. Only the die has a cooled top."""
        *per_layer, h_top, r_bottom = self.layers
        per_layer = [values[self._first_layer() :] for values in per_layer]
        return Stack._make([*per_layer, h_top if self.index == 0 else 0 * h_top, r_bottom])

    @property
    def levels(self) -> DepthIntervals:
        """The sources and probes of its flat stack. Below the die, that is one sheet on top."""
        return self.ports if self.index == 0 else DepthIntervals(np.zeros(1), np.zeros(1))

    @property
    def top(self) -> Scalar:
        """The depth of its top in the whole package, m."""
        return self.layers.thickness[: self._first_layer()].sum()

    @property
    def height(self) -> Scalar:
        """The distance from its top to its step, m. It is 0 for the last tier."""
        return self.layers.thickness[self._first_layer() : self._first_layer(1)].sum()

    def mirrored(self, axis: int) -> bool:
        """Tell whether the heating is symmetric about 0, so that a mesh covers only one half."""
        return (self.whole_plan.x, self.whole_plan.y)[axis].mirrored

    def _span(self, axis: int, offset: int = 0) -> LateralIntervals:
        return LateralIntervals(
            *(array[self._first_layer(offset), axis] for array in self.outlines)
        )

    def extent(self, axis: int) -> Scalar:
        """Return its size, m."""
        return self._span(axis).size

    def local(self, axis: int, spans: LateralIntervals) -> LateralIntervals:
        """Measure some intervals from its own centre, in place of the die's."""
        return spans._replace(center=spans.center - self._span(axis).center)

    def aperture(self, axis: int, side: int) -> LateralIntervals:
        """Return its aperture to the tier `ABOVE` or `BELOW`, from its own centre."""
        return aperture_between(self._span(axis), self._span(axis, side))

    def series(self, axis: int) -> CosineBasis:
        """Return the cosines over which its Green's functions are summed."""
        terms = self.package.tiers[self.index].series[axis]
        return matched_basis(self.package, axis)._replace(modes=terms)

    @memoize_lateral
    def overlaps(self, axis: int, side: int) -> Float[Array, "parity series function"]:
        """Return O along one axis, between its `series` and the functions of an `aperture`."""
        coefficients = _aperture_functions(basis := matched_basis(self.package, axis))
        inner = basis._replace(modes=coefficients.shape[1]), self.aperture(axis, side)
        return cosines.overlaps(self.series(axis), self.extent(axis), *inner) @ coefficients

    @memoize_lateral
    def matched_overlaps(self, side: int) -> ModalMatrix:
        """Return O in two dimensions, which maps an aperture's functions to its matched modes."""
        return kronecker(*(self.overlaps(axis, side)[:, : self.package.modes] for axis in (0, 1)))

    def widths(self) -> Float[Array, " gaussian"]:
        """Return sqrt(sigma) of the Gaussians that fit G, with one for the uniform mode, m."""
        finite = gaussian_sum.widths(self.whole_plan, self.scales.length)
        return heat_kernel.with_uniform(finite, self.outlines.size.max())

    @memoize_lateral
    def damping(self, axis: int) -> Float[Array, "gaussian parity series"]:
        """Return exp(-sigma k^2) at the wavenumbers k of its `series`."""
        k = cosines.wavenumbers(self.series(axis), self.extent(axis))
        return namespace(k, self.scales).exp(-((self.widths()[:, None, None] * k[None]) ** 2))

    @cached_property
    def k2(self) -> Float[Array, "parity mode"]:
        """The squared wavenumbers of its matched modes, 1/m^2."""
        kx, ky = (
            cosines.wavenumbers(matched_basis(self.package, axis), self.extent(axis)).ravel()
            for axis in (0, 1)
        )
        return by_parity(self.package, kx[:, None] ** 2 + ky[None, :] ** 2)

    def green(self, k2: Float[Array, " k"], s: Laplace, depths: Depths) -> Profile:
        """Return the flat stack's Green's function G, K m^2/W, with the mode axes (s, k).

        The sources are each heated level and last a sheet at the step, below any contact there.
        """
        xp, heated = namespace(self.layers, k2, s), self.plan.z.n_heated
        depth, height = weights.distinct_levels(self.plan, self.levels, heated)
        levels = DepthIntervals(xp.append(depth, self.height), xp.append(height, 0.0))
        modes = k2[None], s[:, None]
        return transfer_matrix.heat_levels(self.stack, levels, heated + 1, depths, *modes)

    def matched_green(
        self, s: Laplace, depths: Depths
    ) -> Inexact[Array, "s depth heated+1 parity mode"]:
        """Return `green` for the matched modes, at some depths below the tier's top."""
        green = self.green(self.k2.ravel(), s, depths).at_depths().transpose(2, 0, 1, 3)
        return green.reshape(*green.shape[:-1], *self.k2.shape)


@lru_cache(2)
def _lateral_caches(plan: Plan, sizes: bytes) -> list[dict[object, Any]]:
    """Return a cache for each tier, which successive designs of the same lateral sizes share."""
    return [{} for _ in package_of(plan).tiers]


def tiers_of(
    plan: Plan, scales: Scales, stack: Stack, levels: DepthIntervals, outlines: Outlines
) -> list[TierStack]:
    """List a design's tiers, from the die down."""
    package, geometry = package_of(plan), (plan, scales, stack, levels, outlines)
    caches: list[dict[object, Any]] = [{} for _ in package.tiers]
    if package.modes <= _MAX_SHARED_MODES and not on_jax(geometry[1:]):
        caches = _lateral_caches(plan, trees.as_bytes((scales, outlines)))
    return [TierStack(*geometry, n, cache) for n, cache in enumerate(caches)]
