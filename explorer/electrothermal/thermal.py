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
from explorer.solve import accuracy
from explorer.solve.analysis import defaults_for
from explorer.solve.api import Ranges, traced_choices
from explorer.solve.drives import Drive
from explorer.solve.family import families
from explorer.solve.protocol import Heated, Request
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
        exposure: float = np.inf,
    ) -> None:
        """Prepare a design. A `guide` steers an optimiser by its steady state alone.

        `exposure` is as in `Request`.
        """
        varied = resolve(study, values)
        self.traced = is_traced(varied)
        self.study, self.values = study, Values(study, varied, 0, namespace(varied))
        self._request = Request(
            dynamic=False,
            free_power=True,
            poles=not guide,
            margin=1 + self.traced,
            rough=guide and self.traced,
            exposure=exposure,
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
        self.ports, self._r_th, self._error = self.layout.ports, steady.r_th, steady.error
        self.scope = family
        self.nonlinear, self.nonlinear_in_time = poles.shares is not None, family.nonlinear_in_time
        self.loop = thermal_model.unmatched(poles, design.laws)

    def analysis(self) -> Grid:
        """Return the study's times and frequencies, or their defaults."""
        return defaults_for(self.study, self.layout, self.scope.solver.slowest)

    def exact(self, power: Float[Array, " port"]) -> SteadyState:
        """Return the full steady solution."""
        return self._exact(power)

    def rises(self, power: Float[Array, " port"]) -> Float[Array, " port"]:
        """Return the ports' mean rises in it, K."""
        return self.exact(power).mean[: len(self.ports)]

    def matched(
        self, power: Float[Array, " port"], loop: ThermalModel | None = None
    ) -> ThermalModel:
        """Return the port model, or a later one, made exact at a steady power."""
        if not self.nonlinear:
            return self.loop
        return thermal_model.matched(loop or self.loop, power, self.rises(power))

    def heated(self, drive: Drive, linear: Float[np.ndarray, "instant port"]) -> Heated:
        """Correct the linear rises at a drive's wanted instants."""
        design = self.layout.design
        if not self.nonlinear_in_time:
            return Heated(np.maximum(linear, 0.0), 0 * design.laws.limit, np.zeros(()))
        return self.scope.heating.under(design, drive, linear, self._r_th, self.exact)

    def check_laws(self, overrun: Float[Array, " region"], steady: bool = True) -> None:
        """Raise if a layer has left the range of its k(T) law."""
        if not (np.asarray(overrun) <= 1).all():
            limit = np.asarray(self.layout.design.laws.limit)
            raise SolveError(why_unsettled(self.study, limit, np.asarray(overrun), steady))

    def notes(self, overrun: Float[Array, " region"], error: float = 0.0) -> tuple[str, ...]:
        """Return the warnings for some temperatures, with the error that k(T) adds in time."""
        return accuracy.warnings_for(self.study, self.layout.design, np.asarray(overrun), error)

    def verdict(self, heated: Heated) -> dict[str, Any]:
        """Return `rise_error` and `notes` for a run in time. Raises if it left a law's limit."""
        self.check_laws(heated.overrun, steady=False)
        error = float(self._error + accuracy.POLES + heated.error)
        return {"rise_error": error, "notes": self.notes(heated.overrun, float(heated.error))}

    def require_plain(self, job: str) -> None:
        """Refuse traced values for a job that steers by its own results."""
        if self.traced:
            raise InputError(f"{job} cannot run under jit, vmap or grad. Pass plain numbers.")
