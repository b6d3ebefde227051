"""A design on a coarse mesh, and its heat equation within the span of some fields."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from explorer.geometry.cells import VOID, boxes
from explorer.solve.mesh import projection
from explorer.solve.mesh.discretisation import Mesh
from explorer.solve.mesh.model import Model
from explorer.solve.mesh.projection import Projection
from explorer.solve.mesh.sector import Factors, Fields, Nodes, OnModes, Sector, observe, spread
from explorer.solve.reduced.body import ROUGH, Body, OnNodes, Span
from explorer.study import limits
from kernels.design import Design
from kernels.mesh import operator
from kernels.nonlinear.laws import Law
from kernels.reduced import model as reduced
from kernels.reduced.model import Amplitudes, Curve, Reduced, Term

_SAMPLES = np.linspace(1e-4, 1 - 1e-4, 9)  # across a port, among which its hottest point is sought
# Shifts lie closer than the level asks. New fields mend the true response alone, and the linear
# one's error would then enter the correction.
_CLOSER = 1.7
_INSTANT = 1e-5  # over the mesh's rate: the least tau, since a film's mode has none to divide by
_SOME = 500  # nodes of each region, which tell about how large a mode is
_BRIEFEST = 1e3  # over the mesh's rate: the heating beside whose rise a field is negligible


class _Coefficients(NamedTuple):
    diagonals: tuple[OnModes, OnModes]  # of K and C
    curves: list[list[tuple[Curve, Nodes]]]
    factors: Factors


def _flat(fields: Float[np.ndarray, "n ..."] | operator.Fields) -> OnNodes:
    return np.asarray(fields).reshape(len(fields), -1)


class BoxBody(Body):
    """The fields of one parity on one mesh, for some patterns of power."""

    sector: Sector

    def __init__(
        self,
        model: Model,
        parities: tuple[int, int],
        patterns: Float[np.ndarray, "pattern port"],
        lowest: float,
    ) -> None:
        self.model, self.sector, self.patterns = model, model.sector(parities), patterns
        self.shares, self.limits = model.shares, np.asarray(model.mesh.design.laws.limit)
        self._lowest = lowest  # 1/s, the slowest change that is followed
        self._spacing = reduced.knot_spacing(float(model.mesh.design.laws.ambient), limits.HOTTEST)
        self._from_nodes = tuple(axis.from_nodes for axis in self.sector.axes)

    def _curves(self, mesh: Mesh) -> list[list[tuple[Curve, Nodes]]]:
        """Return the laws of conduction, and then those of storage, with their nodes."""
        groups: list[list[tuple[Law, Nodes]]] = [
            self.sector.conducting(mesh.design.laws),
            self.sector.storing(mesh.design.storage),
        ]
        return [
            [(reduced.tabulate(law, self._spacing, limits.HOTTEST), nodes) for law, nodes in own]
            for own in groups
        ]

    @cached_property
    def _own_curves(self) -> list[list[tuple[Curve, Nodes]]]:
        return self._curves(self.model.mesh)

    def _on(self, mesh: Mesh) -> _Coefficients:
        """Return what the equation takes from this mesh, or from a stretched copy."""
        model, sector = self.model, self.sector
        if mesh is model.mesh:
            diagonals = sector.conductance, sector.capacity
            return _Coefficients(diagonals, self._own_curves, model.factors(sector))
        factors = sector.factors(boxes(mesh.design), model.holders, mesh)
        return _Coefficients(sector.diagonals(mesh.coefficients), self._curves(mesh), factors)

    @cached_property
    def regions(self) -> dict[int, Nodes]:
        """The nodes of each region that has any."""
        region = self.sector.of_cells(self.model.mesh.region).ravel()
        return {int(n): np.flatnonzero(region == n) for n in np.unique(region[region != VOID])}

    @cached_property
    def _some_nodes(self) -> Nodes:
        return np.concatenate([own[:: 1 + len(own) // _SOME] for own in self.regions.values()])

    @cached_property
    def first(self) -> Span:
        """The span that holds the linear response, at all rates up to the mesh's."""
        model, sector = self.model, self.sector
        loads = model.loads(sector, self.patterns)
        brief = sector.solve(loads[:1], ROUGH, model.rate / _BRIEFEST)[1][0]
        lowest = max(self._lowest, 1 / model.slowest)
        band = lowest, max(model.rate, lowest)
        level = model.mesh.level._replace(spacing=model.mesh.level.spacing / _CLOSER)
        return self.span(projection.over_band(sector, loads, level, band, brief))

    @cached_property
    def _shared(self) -> Int[np.ndarray, " node"]:
        """For each of the cells' own nodes, a number that those at one place have in common."""
        rows = (np.unique(axis.gather, axis=0, return_inverse=True)[1] for axis in self.sector.axes)
        return np.ravel_multi_index(np.ix_(*rows), self.sector.conductance.shape).ravel()

    @cached_property
    def _places(self) -> list[list[list[Nodes]]]:
        """For each law, the first node at each of its places, any second ones, and so on.

        Places with more nodes come first, so that each list lines up with the first.
        """
        found: list[list[list[Nodes]]] = [[], []]
        for laws, places in zip(self._own_curves, found, strict=True):
            for _, nodes in laws:
                nodes = nodes[np.argsort(self._shared[nodes], kind="stable")]
                firsts = np.flatnonzero(np.diff(self._shared[nodes], prepend=-1))
                order = np.argsort(-(counts := np.diff(firsts, append=len(nodes))), kind="stable")
                firsts, counts = firsts[order], counts[order]
                places.append([nodes[firsts[counts > n] + n] for n in range(counts.max(initial=1))])
        return found

    def _terms(
        self, modal: operator.Fields, nodes: OnNodes, tau: Float[np.ndarray, " mode"], mesh: Mesh
    ) -> list[tuple[Term, ...]]:
        (diagonals, curves, _), found = self._on(mesh), []
        for n, (diagonal, per) in enumerate(zip(diagonals, (np.ones(1), tau), strict=True)):
            flows = (
                _flat(operator.collect(self._from_nodes, diagonal * modal)) if curves[n] else nodes
            )
            terms = []
            for (curve, _), (at, *twins) in zip(curves[n], self._places[n], strict=True):
                values, weights = nodes.take(at, 1), flows.take(at, 1)
                for twin in twins:
                    weights[:, : len(twin)] += flows.take(twin, 1)
                values /= self._spacing
                weights *= self._spacing / per[:, None]
                terms.append(Term(curve, values, weights.T))
            found.append(tuple(terms))
        return found

    def _loads(self, modes: Fields, mesh: Mesh) -> Float[np.ndarray, "port mode"]:
        return self.model.shares @ observe(self._on(mesh).factors, modes).T

    def span(self, fields: Projection[Sector]) -> Span:
        """Project the equation on some fields."""
        (tau, mix), mesh = fields.modes, self.model.mesh
        tau, modes = np.maximum(tau, _INSTANT / self.model.rate), fields.combined(mix)
        rises = operator.expand(self.sector.nodes, modes)
        nodes, modal = _flat(rises), operator.expand(self._from_nodes, rises)
        size = np.abs(nodes.take(self._some_nodes, 1)).max(1)
        conduction, storage = self._terms(modal, nodes, tau, mesh)
        return Span(
            fields, modes, nodes, Reduced(tau, self._loads(modes, mesh), size, conduction, storage)
        )

    def on_stretched(self, span: Span, mesh: Mesh) -> Reduced:
        """Return the equation of a slightly different design, on the same modes.

        They no longer make K and C diagonal. What is left joins n and m as a last, linear term.
        """
        (tau, _, size, *_), sector = span.equation, self.sector
        modal, same = operator.expand(sector.basis, span.modes), np.eye(len(tau))
        changes = sector.diagonals(mesh.coefficients - self.model.mesh.coefficients)
        terms = self._terms(modal, span.nodes, tau, mesh)
        conduction, storage = (
            (*own, Term(None, same, _flat(change * modal) @ _flat(modal).T / per))
            for own, change, per in zip(terms, changes, (1.0, tau), strict=True)
        )
        return Reduced(tau, self._loads(span.modes, mesh), size, conduction, storage)

    def _at_samples(self, mesh: Mesh) -> list[Float[np.ndarray, "part _sample _unknown"]]:
        held, sector, along = boxes(mesh.design), self.sector, []
        for n, parity in enumerate((*sector.parities, 0)):
            axis, (low, high) = mesh.axis(n, parity), held[:, n].T
            shares = (
                _SAMPLES if (self.model.boxes[:, n, 1] > self.model.boxes[:, n, 0]).any() else [0]
            )
            points = low[:, None] + np.outer(high - low, shares)
            inside = axis.locate(points.ravel(), np.zeros(1, int)).reshape(points.shape)
            cells = np.where((high > low)[:, None], inside, self.model.holders[:, n : n + 1])
            values = axis.at(points.ravel(), cells.ravel()) @ sector.basis[n]
            along.append(values.reshape(*points.shape, -1))
        return along

    @cached_property
    def _own_samples(self) -> list[Float[np.ndarray, "part _sample _unknown"]]:
        return self._at_samples(self.model.mesh)

    def samples(
        self, modes: Fields, mesh: Mesh | None = None
    ) -> Float[np.ndarray, "part mode sample"]:
        """Return the modes at a grid of points in each heated rectangle."""
        x, y, z = (
            self._own_samples if mesh is None or mesh is self.model.mesh else self._at_samples(mesh)
        )
        rows: dict[bytes, Fields] = {}  # most ports share their y and their depth
        for along, down in zip(y, z, strict=True):
            if (key := along.tobytes() + down.tobytes()) not in rows:
                rows[key] = (along @ (modes @ down.T)).reshape(*modes.shape[:2], -1)
        keys = (along.tobytes() + down.tobytes() for along, down in zip(y, z, strict=True))
        return np.array([_flat(across @ rows[key]) for across, key in zip(x, keys, strict=True)])

    def probed(self, modes: Fields, design: Design) -> Float[np.ndarray, "mode probe"]:
        """Return the modes' means over a design's probes."""
        held = boxes(design)[len(design.power) :]
        return observe(self.sector.factors(held, self.model.mesh.holders(held)), modes)

    def residuals(
        self,
        span: Span,
        a: Amplitudes,
        power: Float[np.ndarray, "n port"],
        mesh: Mesh | None = None,
    ) -> Fields:
        """Return f P - K theta(u) - C e'(u) du/dt in W, on this mesh or on a stretched copy."""
        sector, (rises, warming) = self.sector, self.state(span, a, power)
        theta = rises.copy()
        diagonals, curves, factors = self._on(mesh or self.model.mesh)
        if not any(
            term.curve for terms in span.equation[3:] for term in terms
        ):  # the linear equation
            curves = [[], []]
        for curve, at in curves[0]:
            theta[:, at] += self._spacing * reduced.excess_at(curve, rises[:, at] / self._spacing)
        for curve, at in curves[1]:
            warming[:, at] *= 1 + reduced.slope_at(curve, rises[:, at] / self._spacing)
        flows = sum(
            diagonal * operator.expand(self._from_nodes, own.reshape(-1, *diagonal.shape))
            for diagonal, own in zip(diagonals, (theta, warming), strict=True)
        )
        heat = spread(factors, power @ self.model.shares)
        return heat - operator.collect(sector.basis, np.asarray(flows))

    def on_grid(
        self, fields: Fields, points: Sequence[Float[np.ndarray, " _point"]]
    ) -> list[Float[np.ndarray, "depth x y"]]:
        """Return some fields on a grid along x, y and depth, with NaN in empty space."""
        return [np.moveaxis(self.model.on_grid([(self.sector, f)], points), 2, 0) for f in fields]
