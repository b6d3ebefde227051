"""A design on some mesh, and its heat equation within the span of some fields."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from explorer.solve.mesh.discretisation import Mesh
from explorer.solve.mesh.projection import Equations, Fields, Projection
from kernels.design import Design
from kernels.reduced import model as reduced
from kernels.reduced.model import Amplitudes, Reduced

ROUGH = 1e-2  # of a new field's energy: the projection makes up for the rest
_NEW = 1e-3  # of the largest residual; a smaller one gets no field
_BAND = 1.5  # decades of rates whose residuals share a solve

OnNodes = Float[np.ndarray, "n node"]


class Span(NamedTuple):
    """The modes of some fields, and the equation on them."""

    fields: Projection[Any]
    modes: Fields
    nodes: OnNodes  # each mode's rise at the cells' own nodes
    equation: Reduced


class Body(ABC):
    """What a course needs of a mesh, whether that is built from boxes or read from a file."""

    sector: Equations
    patterns: Float[np.ndarray, "pattern port"]  # of power, which its first fields hold
    shares: Float[np.ndarray, "port part"]
    limits: Float[np.ndarray, " region"]  # K, of the laws

    @property
    @abstractmethod
    def regions(self) -> dict[int, Int[np.ndarray, " _node"]]:
        """The nodes of each region that has any."""

    @property
    @abstractmethod
    def first(self) -> Span:
        """The span that holds the linear response."""

    @abstractmethod
    def span(self, fields: Projection[Any]) -> Span:
        """Project the equation on some fields."""

    @abstractmethod
    def samples(
        self, modes: Fields, mesh: Mesh | None = None
    ) -> Float[np.ndarray, "part mode sample"]:
        """Return the modes at some points of each heated part, perhaps on a stretched mesh."""

    @abstractmethod
    def probed(self, modes: Fields, design: Design) -> Float[np.ndarray, "mode probe"]:
        """Return the modes' means over a design's probes."""

    @abstractmethod
    def residuals(
        self,
        span: Span,
        a: Amplitudes,
        power: Float[np.ndarray, "n port"],
        mesh: Mesh | None = None,
    ) -> Fields:
        """Return f P - K theta(u) - C e'(u) du/dt in W, perhaps on a stretched mesh."""

    def state(
        self, span: Span, a: Amplitudes, power: Float[np.ndarray, "n port"]
    ) -> tuple[OnNodes, OnNodes]:
        """Return the nodes' rises in K, and how fast they change in K/s."""
        tau, loads, _, conduction, storage = span.equation
        rises, driving = a @ span.nodes, power @ loads - a - reduced.excess(conduction, a)
        if storage:
            stiffness = np.eye(len(tau)) + reduced.jacobians(storage, a)
            driving = np.linalg.solve(stiffness, driving[..., None])[..., 0]
        return rises, driving / tau @ span.nodes

    def hottest_nodes(self, span: Span, snapshots: Amplitudes) -> dict[int, Int[np.ndarray, " _"]]:
        """Return the nodes of each region that are its hottest in some of these states."""
        rises = snapshots @ span.nodes
        return {n: np.unique(own[rises[:, own].argmax(1)]) for n, own in self.regions.items()}

    def _driven(self, residuals: Fields, s: float) -> Float[np.ndarray, " mix *unknown"]:
        """Return the fields that the largest mixes of some residuals drive at a rate."""
        sizes, mixes = np.linalg.eigh(self.sector.reference_gram(residuals))
        kept = mixes[:, sizes >= _NEW**2 * sizes[-1]][:, -1 - len(self.patterns) :]
        fields, energy = self.sector.solve(np.tensordot(kept.T, residuals, 1), ROUGH, s)
        return fields[energy > 0]

    def enriched(
        self, span: Span, sets: list[Fields], rates: Float[np.ndarray, " n"]
    ) -> tuple[Span, Float[np.ndarray, "mode wider"]]:
        """Add the fields that sets of residuals drive, each at about its own rate in 1/s.

        Returns the wider span, and the map from the old amplitudes to its own.
        """
        with np.errstate(divide="ignore"):
            shifts = 10 ** (_BAND * np.round(np.log10(rates) / _BAND))
        fields = [self._driven(own[shifts == s], s) for own in sets for s in np.unique(shifts)]
        wider = self.span(span.fields.extended(np.concatenate(fields)))
        old, new = span.fields.modes[1], wider.fields.modes[1]
        return wider, old @ wider.fields.conductance[: old.shape[1]] @ new.T
