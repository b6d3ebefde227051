"""One design's thermal side, ready for any pattern of power."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError, SolveError
from explorer.geometry import checks
from explorer.geometry.values import Values
from explorer.geometry.varied import resolve
from explorer.solve.analysis import defaults_for
from explorer.solve.api import Ranges, traced_choices
from explorer.solve.family import families
from explorer.solve.protocol import Request
from explorer.solve.status import why_unsettled
from explorer.study.model import Study
from kernels.dynamics.response import Grid
from kernels.electrothermal import thermal_model
from kernels.electrothermal.thermal_model import ThermalModel
from kernels.numerics.backend import Array, Flag, is_traced, namespace
from kernels.steady.temperature import SteadyState


class Thermal:
    """The full steady solution at any power, and the quick port model that is matched to it."""

    def __init__(
        self,
        study: Study,
        values: Mapping[str, Any] | None = None,
        ranges: Ranges | None = None,
        guide: bool = False,
    ) -> None:
        """Prepare a design. A `guide` steers an optimiser by its steady state alone."""
        varied = resolve(study, values)
        self.traced = is_traced(varied)
        self.study, self.values = study, Values(study, varied, 0, namespace(varied))
        self._request = Request(
            dynamic=False,
            free_power=True,
            poles=not guide,
            margin=1 + self.traced,
            rough=guide and self.traced,
        )
        if self.traced:
            self._prepare(*traced_choices(study, varied, ranges)[1:])
        else:
            self._prepare({path: [value.item()] for path, value in varied.items()}, True)

    def _prepare(self, choices: Mapping[str, list[Any]], inside: Flag | bool) -> None:
        study, varied = self.study, self.values.varied
        for family in families(study, choices, self._request):
            self.layout, found = family.lay_out(varied, xp=self.values.xp)
            design = self.layout.design
            self._exact, poles = family.solver.under_any_power(varied, design)
            steady = self.exact(design.power)
            if self.traced or steady.error <= study.tolerance:
                break
        self.sound = inside & ~checks.any_fault(found) & (steady.error <= study.tolerance)
        self.r_th, self.ports = steady.r_th, self.layout.ports
        self._family = family
        self.nonlinear = poles.shares is not None
        self.loop = ThermalModel(poles, design.laws, 0 * design.power, None)

    def analysis(self) -> Grid:
        """Return the study's times and frequencies, or their defaults."""
        return defaults_for(self.study, self.layout, self._family.solver.slowest)

    def exact(self, power: Float[Array, " port"]) -> SteadyState:
        """Return the full steady solution."""
        return self._exact(power)

    def matched(self, power: Float[Array, " port"]) -> ThermalModel:
        """Return the port model, made exact at a steady power."""
        if not self.nonlinear:
            return self.loop
        return thermal_model.matched(self.loop, power, self.exact(power).mean[: len(self.ports)])

    def matched_to_swing(self, pattern: Float[Array, " port"], linear_rise: float) -> ThermalModel:
        """Match at a power of this pattern, scaled until its linear rise is the given one."""
        pattern = np.maximum(pattern, 0)
        steady = float((np.asarray(self.r_th) @ pattern).max())
        return self.matched(pattern * linear_rise / steady if steady > 0 else pattern)

    def check_laws(self, overrun: Float[Array, " region"]) -> None:
        """Raise if a layer has left the range of its k(T) law."""
        if not (np.asarray(overrun) <= 1).all():
            limit = np.asarray(self.layout.design.laws.limit)
            raise SolveError(why_unsettled(self.study, limit, np.asarray(overrun)))

    def require_plain(self, job: str) -> None:
        """Refuse traced values for a job that steers by its own results."""
        if self.traced:
            raise InputError(f"{job} cannot run under jit, vmap or grad. Pass plain numbers.")
