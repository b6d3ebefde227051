"""Turn a finite-element model into the results that every solver gives: its *readings*.

Each reading is a tree of float arrays whose shapes are known before the solve, so that JAX can ask
for it by a callback. `Readings` gives those shapes, and `ModelReadings` the numbers. A *port* is a
heat source with one power, and a *rise* is a temperature above the ambient.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from explorer.solve.fem.arrays import Nodes, Parities, Power, SplitField
from explorer.solve.fem.equations import HeatEquations, local_product
from explorer.solve.fem.model import FullOrderModel, SteadyField
from kernels.design import Design
from kernels.dynamics import poles, port_model, rise_time, step_response
from kernels.dynamics.poles import FactoredPoleResidue, PoleResidue
from kernels.dynamics.response import Response, ResponseGrid
from kernels.numerics.backend import Array, Scalar

# All three were chosen by judgement.
_WARM_START = 0.3  # of the largest power: after a smaller change, the last field is the best guess
_LOG_TIME_STEP = 0.3  # in ln(t), between the samples that give rise times and cutoffs to 1e-4
_POLE_GRID_MARGIN = 30.0  # the grid of poles reaches so far past the fastest rate, to hold there

PerPort = Float[Array, " port"]


class Resistance(NamedTuple):
    """The thermal resistance matrix, with k at the ambient temperature."""

    r_th: Float[Array, "port port"]  # K/W
    error: Scalar  # as a share of the largest entry


class SteadyRises(NamedTuple):
    """The steady state with k(T)."""

    mean: Float[Array, " output"]  # K, of the ports and then the probes
    peak: PerPort  # K
    peak_over_limit: Float[Array, " region"]  # the hottest temperature over the limit of each law
    converged: Scalar  # 1 or 0


class SeriesResistances(NamedTuple):
    """R_TH split by where the temperature drops: among the links of `PortModel`'s chain."""

    matrices: Float[Array, "link port port"]  # K/W
    region_order: Float[Array, " region"]  # whole numbers, from the coolest region to the hottest


class ReadingGrids(NamedTuple):
    """The times, frequencies and poles that all designs of a solver share."""

    grid: ResponseGrid | None  # None: the steady state only
    slowest: Callable[[], float]  # a bound on the time constants in s, which takes a solve to find
    rate: float  # the fastest that matters, 1/s
    pulsed: bool
    probes: int

    @property
    def pole_range(self) -> float:
        """The ratio between the ends of the grid of poles."""
        return _POLE_GRID_MARGIN * self.rate * self.first_pole()

    def first_pole(self, design_bound: float = 0.0) -> float:
        """Return the grid's slowest time constant, s. A design's own bound may move it later."""
        slowest = max(self.slowest(), design_bound)
        return port_model.round_to_pole_grid(slowest) if self.pulsed else slowest


def symmetric_sums(
    modes: FactoredPoleResidue, factors: Inexact[Array, "n mode"]
) -> Inexact[np.ndarray, "n port port"]:
    """Return `modes.combine(factors)` exactly symmetric, a row at a time to save memory."""
    z = np.reshape([modes.combine(row) for row in factors], (-1, *modes.vectors.shape[1:] * 2))
    return (z + z.swapaxes(1, 2)) / 2


def link_nodes(equations: HeatEquations) -> Iterator[tuple[int, Nodes]]:
    """Yield each link of `PortModel`'s chain with its local degrees of freedom."""
    return ((n, np.flatnonzero(equations.node_link == n)) for n in np.unique(equations.node_link))


def _nan(*shape: int) -> Float[np.ndarray, " ..."]:
    return np.full(shape, np.nan)


class Readings:
    """The readings of a design that has no answer: NaN, in the right shapes."""

    def __init__(self, design: Design, grids: ReadingGrids) -> None:
        self.design, self.grids = design, grids
        self._ports, self._regions = design.power.shape[-1], design.laws.limit.shape[-1]

    def resistance(self) -> Resistance:
        """Return R_TH."""
        return Resistance(_nan(self._ports, self._ports), _nan())

    def steady(self, power: PerPort) -> SteadyRises:
        """Return the steady state at any power. All other readings follow the design's power."""
        outputs = self._ports + self.grids.probes
        return SteadyRises(_nan(outputs), _nan(self._ports), _nan(self._regions), _nan())

    def response(self) -> Response:
        """Return the linear step and frequency responses."""
        assert self.grids.grid is not None
        step, z = (_nan(len(axis), self._ports, self._ports) for axis in self.grids.grid)
        return Response(step, z, z, _nan(self._ports), _nan(self._ports), _nan())

    def poles(self) -> PoleResidue:
        """Return the impedance on the fixed grid of poles."""
        tau, _ = port_model.on_pole_grid(self.grids.pole_range, np.ones(1))
        return PoleResidue(_nan(len(tau)), _nan(len(tau), self._ports, self._ports))

    def series_resistances(self) -> SeriesResistances:
        """Return each link's part of u_i^T K u_j, for the ports' steady fields u per watt."""
        matrices = _nan(2 * self._regions + 1, self._ports, self._ports)
        return SeriesResistances(matrices, _nan(self._regions))

    def pulse_peaks(self) -> PerPort:
        """Return each port's highest linear rise at the end of a settled pulse, K."""
        return _nan(self._ports)


class ModelReadings(Readings):
    """The readings of a solved model. A derivative passes perturbed `modes` to some of them."""

    def __init__(self, model: FullOrderModel, design: Design, grids: ReadingGrids) -> None:
        super().__init__(design, grids)
        self.model = model
        self.parities: Parities | None = None  # of steady fields; by default, those of the power
        self._latest: tuple[Power, SteadyField] | None = None

    def steady_field(self, power: Power) -> SteadyField:
        """Solve with k(T), unless the last solve was for the same power."""
        last_power, solution = self._latest or (np.inf, None)
        change = np.abs(power - last_power).max()
        if solution is None or change:
            start = solution if change <= _WARM_START * power.max() else None
            solution = self.model.steady_field(power, self.parities, start)
            self._latest = np.array(power), solution
        return solution

    def pulse_field(self) -> SplitField:
        """Return the linear field at the end of a settled pulse."""
        assert self.design.pulse is not None
        response = partial(poles.end_of_pulse, self.design.pulse)
        return self.model.linear_field(self.model.dynamic, np.asarray(self.design.power), response)

    @property
    def chain(self) -> Nodes:
        """The links in order: the cooled faces, then each region and the contact after it."""
        return np.append(0, 2 * self.model.region_order[:, None] + [1, 2])

    def resistance(self, modes: FactoredPoleResidue | None = None) -> Resistance:
        """Return Z(0)."""
        modes = modes or self.model.impedance(self.model.steady)
        r_th = symmetric_sums(modes, np.ones((1, len(modes.tau))))[0]
        return Resistance(r_th, np.asarray(self.model.error))

    def steady(self, power: PerPort) -> SteadyRises:
        """Read the means and the peaks off the steady field."""
        solution = self.steady_field(np.asarray(power))
        mean = self.model.means(solution.by_parities)
        peak = self.model.peaks(solution.by_parities).rise
        converged = np.asarray(float(solution.converged))
        return SteadyRises(mean, peak, solution.peak_over_limit, converged)

    def response(self, modes: FactoredPoleResidue | None = None) -> Response:
        """Sum the modes at the grid's times and frequencies."""
        assert self.grids.grid is not None
        modes, slowest = modes or self.model.impedance(self.model.dynamic), self.model.slowest
        times, frequencies = self.grids.grid
        z = symmetric_sums(modes, poles.at_laplace(modes.tau, 2j * np.pi * frequencies))
        # Heat only ever warms, but the modes' sum ripples about zero until heat reaches a far port.
        step = np.maximum(symmetric_sums(modes, poles.after_step(modes.tau, times)), 0.0)
        # The search starts two decades before the fastest resolved time, which is chosen by
        # judgement.
        rates = step_response.frequencies_needed(_LOG_TIME_STEP, 0.01 / self.grids.rate, slowest)
        with np.errstate(all="ignore"):
            times_to_rise, cutoffs = rise_time.of_foster_series(
                _LOG_TIME_STEP, rates, np.asarray(slowest), modes.tau, (modes.vectors**2).real
            )
        return Response(step, z.real, z.imag, times_to_rise, cutoffs, np.asarray(self.model.error))

    def poles(self, modes: FactoredPoleResidue | None = None) -> PoleResidue:
        """Interpolate the modes on to the fixed grid of poles."""
        modes = modes or self.model.impedance(self.model.dynamic)
        first = self.grids.first_pole(self.model.slowest)
        tau, weights = port_model.on_pole_grid(self.grids.pole_range, np.asarray(modes.tau) / first)
        return PoleResidue(first * tau, symmetric_sums(modes, weights))

    def series_resistances(self) -> SeriesResistances:
        """Sum the energy of the ports' fields over each link."""
        energy = np.zeros((len(self.chain), self._ports, self._ports))
        for rom in self.model.steady:
            fields = self.model.port_fields(rom)
            flows = local_product(rom.equations.conductance, fields)
            for link, nodes in link_nodes(rom.equations):
                energy[link] += flows[:, nodes] @ fields[:, nodes].T
        # What the windows of a model on two scales add, they add in the hottest region.
        energy[self.chain[-2]] += self.resistance().r_th - energy.sum(0)
        return SeriesResistances(energy[self.chain], self.model.region_order.astype(float))

    def pulse_peaks(self) -> PerPort:
        """Search the field at the end of a pulse."""
        return self.model.peaks(self.pulse_field()).rise
