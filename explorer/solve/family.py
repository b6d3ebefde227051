"""A study prepared for solving over ranges of some of its values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from explorer.geometry import checks
from explorer.geometry.fingers import Counts
from explorer.geometry.layout import Layout, build_layout
from explorer.geometry.values import Numbers, Values
from explorer.solve.analysis import Memory
from explorer.solve.layered import planning
from explorer.solve.reliability import lifetime_ratio
from explorer.solve.solution import Solution
from explorer.solve.status import operating_state, pulses_of, settled
from explorer.study.model import Study
from kernels import pipeline
from kernels.design import Design
from kernels.dynamics.port_model import PortModel
from kernels.numerics.backend import nan_unless
from kernels.steady.impedance import Response, unit_power
from kernels.steady.temperature import SteadyState

Points = tuple[Numbers, Numbers, Numbers]  # depths, x and y of a tensor grid


class Solver(Protocol):
    """Solves the designs of a family."""

    def evaluate(self, design: Design) -> pipeline.Outcome:
        """Return the results of a design, or of a grid of them."""

    def remembering(self, room: int) -> "Solver":
        """Return a solver that keeps about `room` bytes of work that designs may share."""

    def without_steps(self) -> "Solver":
        """Return a solver that leaves out the steps with k(T), and any pulses."""

    def fields(self, design: Design, grids: Sequence[Points], time: Numbers) -> list[Numbers]:
        """Return the rise (depth, x, y) on each grid, steady or at a time."""

    def under_any_power(self, design: Design) -> tuple[Callable[[Numbers], SteadyState], PortModel]:
        """Return the steady state as a function of the ports' power, and the poles."""


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """Designs that are solved alike."""

    study: Study
    walls: Numbers  # (2,) m, the extents that stand in for an unbounded stack
    ports: tuple[str, ...]
    most: Counts
    grid: pipeline.Grid | None  # None: the steady state only

    def lay_out(
        self, varied: Mapping[str, Numbers], rank: int = 0, xp: ModuleType = np
    ) -> tuple[Layout, list[checks.Fault]]:
        """Build designs of the family for the kernels, and check them."""
        values = Values(self.study, varied, rank, xp)
        layout = build_layout(values, self.most)
        design = planning.within_walls(layout.design, self.walls)
        return layout._replace(design=design), checks.find_faults(values, layout)

    @abstractmethod
    def solver(self, rank: int = 0) -> Solver:
        """Return the solver for designs with `rank` leading axes."""

    @abstractmethod
    def memory(self) -> Memory:
        """Estimate the bytes that each stage takes."""

    @property
    @abstractmethod
    def slowest(self) -> float:
        """A bound on the slowest time constant, s."""

    def traced(self, varied: Mapping[str, Numbers], layout: Layout) -> pipeline.Outcome:
        """Solve one design inside a JAX transformation. `layout` was built from `varied`."""
        return self.solver().evaluate(layout.design)

    def has_transient(self, nonlinear: bool, rank: int) -> bool:
        """Tell whether the linear results leave something to say. A sweep stores no k(T) step."""
        pulsed = "power.pulse.period" in self.study.values
        return self.grid is not None and (pulsed or (nonlinear and not rank))

    def solution(
        self, values: Values, layout: Layout, outcome: pipeline.Outcome, matrices: bool = True
    ) -> Solution:
        """Name the results of one design."""
        steady, design, ports = outcome.steady, layout.design, len(layout.ports)
        exists = values.xp.where(settled(steady), 1.0, np.nan)
        results: dict[str, Any] = {"error": steady.error}
        if self.grid is not None and outcome.response is not None:
            results |= self.grid._asdict() | outcome.response._asdict()
            results |= _under_power(outcome.response, design.power, matrices)
            step = results["z_all"] * design.power.sum()
            step = outcome.transient.step if outcome.transient else step
            results["rise_step"] = step * exists
        if pulsed := pulses_of(outcome):
            results |= {"pulse_rise": pulsed.rise, "pulse_mean_rise": pulsed.mean}
            results |= {"pulse_times": pulsed.instants, "pulse_curve": pulsed.curves}
            results["pulse_peak_rise"] = pulsed.peak.max()
        return Solution(
            ports=layout.ports,
            probes=self.study.probes,
            ambient=design.laws.ambient,
            power=design.power,
            r_th=steady.r_th,
            coupling=steady.r_th / steady.r_th.diagonal()[None, :],
            rise=steady.mean[:ports] * exists,
            port_peak_rise=steady.peak * exists,
            peak_rise=steady.peak.max() * exists,
            probe_rise=steady.mean[ports:] * exists,
            lifetime_ratio=lifetime_ratio(values, operating_state(outcome).peak.max()),
            **results,
        )

    def trace(self, varied: Mapping[str, Numbers], matrices: bool = True) -> Solution:
        """Solve one design inside a JAX transformation. Results are NaN where it has no answer."""
        layout, found = self.lay_out(varied, xp=jnp)
        outcome = self.traced(varied, layout)
        solution = self.solution(Values(self.study, varied, 0, jnp), layout, outcome, matrices)
        sound = ~checks.any_fault(found) & settled(operating_state(outcome))
        return nan_unless(solution, sound & (solution.error <= self.study.tolerance))


def _under_power(response: Response, power: Numbers, matrices: bool) -> dict[str, Numbers]:
    """Return the responses to one watt in all. They may be all that a response holds."""
    names = {"z_th": "z_all", "z_real": "z_all_real", "z_imag": "z_all_imag"}
    shares = unit_power(power) if response.z_th.shape[-1] > 1 else np.ones(1)
    found = {own: getattr(response, name) @ shares for name, own in names.items()}
    return found if matrices else found | dict.fromkeys(names)
