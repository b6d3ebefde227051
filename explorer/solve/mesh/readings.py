"""Read a solved structure into the results that the layered kernel gives too."""

from typing import NamedTuple

import numpy as np

from explorer.structure.cells import Numbers
from explorer.structure.conduction import State, varies
from explorer.structure.model import Model
from explorer.structure.reduction import Modes
from kernels.design import Design
from kernels.dynamics import port_model
from kernels.dynamics import response as linear
from kernels.dynamics.poles import PoleResidue
from kernels.dynamics.response import Grid
from kernels.dynamics.transient import PulsePeaks
from kernels.steady.temperature import SteadyState

_PER_DECADE = 100  # samples from which the rise time and the cutoff are read


class Wanted(NamedTuple):
    """What to read. It fixes the shapes of the results."""

    grid: Grid | None
    nonlinear: bool
    band: tuple[float, float] | None  # for poles: the slowest time constant and the fastest rate


class Readings(NamedTuple):
    """The results of one design, all as floats."""

    steady: SteadyState
    response: linear.Response | None
    poles: port_model.PortModel | None
    hot: PulsePeaks | None


class Reader:
    """Reads one model. Given the reader of a design a tiny step away, it follows that one."""

    def __init__(self, model: Model, near: "Reader | None" = None) -> None:
        self._model, self._near = model, near
        self._states: dict[str, State] = {}

    def field(self, power: Numbers, name: str = "") -> tuple[Numbers, State]:
        """Return the steady modal field with k(T). `name` pairs it with the nearby design's."""
        state = self._model.steady(power, self._near._states[name] if self._near else None)
        self._states[name] = state
        return self._model.modal(state), state

    def steady(self, power: Numbers, name: str = "") -> SteadyState:
        """Return the steady state at some power."""
        model, (field, state) = self._model, self.field(power, name)
        found = model.means(field), model.peaks(field), state.overrun, state.converged, model.error
        return SteadyState(model.r_th, *(np.asarray(own, float) for own in found))

    def poles(self, band: tuple[float, float], nonlinear: bool) -> port_model.PortModel:
        """Move the modes onto the fixed grid of poles."""
        model, (slowest, rate) = self._model, band
        tau, weights = port_model.on_pole_grid(30 * rate * slowest, model.modes.tau / slowest)
        shares, order = None, np.arange(len(model.mesh.design.laws.limit))
        if nonlinear:
            shares, order = model.resistance_shares()
        found: Numbers = PoleResidue(slowest * tau, model.modes.combine(weights)), shares, order
        return port_model.PortModel(*found)

    def _hot(self, design: Design, nonlinear: bool) -> PulsePeaks:
        model, power, tau = self._model, design.power, self._model.modes.tau
        period, duty = np.array(design.pulse)
        at_end = np.expm1(-duty * period / tau) / np.expm1(-period / tau)
        pulsed, held = (model.linear_field(power, own) for own in (at_end, np.ones(1)))
        rises = [model.means(own)[: len(power)].max() for own in (pulsed, held)]
        level: Numbers = np.array([rises[0] / rises[1] if rises[1] > 0 else 1.0])
        alike = self.steady(level * power, "alike") if nonlinear else None
        return PulsePeaks(model.peaks(pulsed), model.peaks(held), level, alike)

    def read(self, design: Design, wanted: Wanted) -> Readings:
        """Return everything that is wanted."""
        model, (grid, nonlinear, band) = self._model, wanted
        return Readings(
            self.steady(design.power),
            None if grid is None else _response(model.modes, grid, model.error),
            None if band is None else self.poles(band, nonlinear),
            None if band is None or design.pulse is None else self._hot(design, nonlinear),
        )


def is_nonlinear(design: Design) -> bool:
    """Tell whether some k depends on temperature, in a design or in any of a sample."""
    return bool(varies(design.laws).any())


def _response(modes: Modes, grid: Grid, error: float) -> linear.Response:
    decades = np.log10(modes.tau[[0, -1]]) + np.array([-2, 1])
    times = 10 ** (np.arange(*np.round(_PER_DECADE * decades)) / _PER_DECADE)
    own, rates = modes.vectors**2 / (modes.vectors**2).sum(0), 1 / times[::-1]

    def crossing(curves: Numbers, level: float, along: Numbers) -> Numbers:
        return np.exp([np.interp(level, curve, np.log(along)) for curve in curves.T])

    steps = -np.expm1(-times[:, None] / modes.tau) @ own
    lost = 1 - np.abs(1 / (1 + 1j * rates[:, None] * modes.tau) @ own) ** 2
    z = modes.at(2j * np.pi * np.asarray(grid.frequencies))
    found: Numbers = (
        *(modes.step(np.asarray(grid.times)), z.real, z.imag),
        crossing(steps, 0.9, times) - crossing(steps, 0.1, times),
        crossing(lost, 0.5, rates) / (2 * np.pi),
        np.asarray(error),
    )
    return linear.Response(*found)


def blank(design: Design, wanted: Wanted) -> Readings:
    """Return the readings of a design that has no answer: NaN, in the right shapes."""
    (grid, nonlinear, band), ports = wanted, design.power.shape[-1]
    regions, matrix = design.laws.limit.shape[-1], (ports, ports)

    def of(*shapes: tuple[int, ...]) -> list[Numbers]:
        return [np.full(shape, np.nan) for shape in shapes]

    steady = SteadyState(*of(matrix, design.x.center.shape[-1:], (ports,), (regions,), (), ()))
    response = poles = hot = None
    if grid is not None:
        curves = [(len(own), *matrix) for own in (grid.times, grid.frequencies, grid.frequencies)]
        response = linear.Response(*of(*curves, (ports,), (ports,), ()))
    if band is not None:
        count = len(port_model.on_pole_grid(30 * band[0] * band[1], np.ones(1))[0])
        tau, residues, shares, order = of(
            (count,), (count, *matrix), (2 * regions + 1, *matrix), (regions,)
        )
        poles = port_model.PortModel(
            PoleResidue(tau, residues), shares if nonlinear else None, order
        )
        if design.pulse is not None:
            hot = PulsePeaks(*of((ports,), (ports,), (1,)), steady if nonlinear else None)  # type: ignore[call-arg]
    return Readings(steady, response, poles, hot)
