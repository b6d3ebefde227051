"""The wires' self-heating, and its feedback on their resistance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from explorer.errors import SolveError
from explorer.graphs import components
from explorer.powergrid.circuit import Circuit, PerBranch, PerNode
from explorer.powergrid.electrical import Electrical, conductances
from explorer.powergrid.nodal import IllConditionedError, Nodal, gathered
from explorer.powergrid.topology import Topology
from explorer.solve import progress

HOTTEST = 1000.0  # K of rise, at which copper is about to melt
_TOLERANCE = 1e-7  # of the peak rise
_PASSES = 300
_GAIN = 0.01  # by which each pass cuts the error of the voltages


@dataclass(frozen=True)
class Heating:
    """The thermal values of a grid."""

    r_hs: float  # K/W, from each node to the sink
    per_ohm: float  # K/W along a wire, for each ohm of its cold resistance
    alpha: float  # 1/K
    heat: str  # "wires" or "loads"


class Thermal:
    """A thermal network with the circuit's nodes (thesis, figure 3.35b).

    Each wire conducts heat, each node has R_HS to the sink, and shorts join their nodes. Node 0 is
    no place on the chip, so a wire to it has both its thermal ends at its other node.
    """

    def __init__(self, circuit: Circuit, topology: Topology, heating: Heating) -> None:
        self._circuit, self._topology, self._heating = circuit, topology, heating
        resistors, sources = circuit.resistors, circuit.sources
        self._wire = topology.conductor.copy()
        self._wire[len(self._wire) - circuit.external :] = False
        shorts = resistors.ends[self._wire & (resistors.values == 0)]
        joins = np.concatenate([shorts, sources.ends[sources.values == 0]])
        self._site = components(joins[joins.all(1)], circuit.size)
        self._wire &= resistors.values > 0
        ends = self._site[resistors.ends[self._wire]]
        self._ends = np.where(ends == 0, ends[:, ::-1], ends)
        self._size = self._site.max() + 1
        sinks = np.arange(1, self._size, dtype=ends.dtype)[:, None] * np.array([[1, 0]], ends.dtype)
        along = 1 / (heating.per_ohm * resistors.values[self._wire])
        self._conductance = np.concatenate([along, np.bincount(self._site)[1:] / heating.r_hs])
        try:
            self._nodal = Nodal(np.concatenate([self._ends, sinks]), self._conductance, self._size)
        except IllConditionedError:
            raise SolveError(
                f"r_hs is {heating.r_hs * along.max(initial=0):.0e} times the least thermal "
                "resistance of a wire. Rounding would spoil the answer. Write a short as 0."
            ) from None
        self._rise = np.zeros(self._size)

    def _power(self, shift: PerNode, resistance: PerBranch) -> Float[np.ndarray, " site"]:
        """Return the heat (W) at each site.

        For "wires", each end of a wire gets V^2 / 2R. For "loads", each end of a load gets
        P = J0 V_IR, where V_IR (V) is what the load loses of its nominal voltage (thesis, 3.44).
        """
        resistors, loads = self._circuit.resistors, self._circuit.loads
        if self._heating.heat == "loads":
            lost = -loads.values * loads.across(shift)
            return gathered(self._site[loads.ends], lost, lost, self._size)
        volts = resistors.across(shift) + resistors.across(self._topology.nominal)
        half = (volts**2 * conductances(resistance))[self._wire] / 2
        return gathered(self._ends, half, half, self._size)

    def heated(self, shift: PerNode, resistance: PerBranch) -> tuple[PerNode, PerBranch]:
        """Return the rises (K) that these voltages cause, and the resistances (ohm) at them.

        R = R0 (1 + alpha (dT1 + dT2) / 2)    (thesis, 3.46)
        """
        power = self._power(shift, resistance)
        self._rise = self._nodal.solve(self._conductance, power, self._rise)
        first, second = (self._rise[own] for own in self._ends.T)
        factor = 1 + self._heating.alpha * (first + second) / 2
        if factor.min(initial=1) <= 0:
            raise SolveError(
                f"At a rise of {self._rise.max():.4g} K, alpha = {self._heating.alpha:g} /K leaves "
                "a wire no resistance. The linear law does not reach that far."
            )
        hot = self._circuit.resistors.values.copy()
        hot[self._wire] *= factor
        return self._rise[self._site], hot


def settle(electrical: Electrical, thermal: Thermal, cold: PerBranch) -> tuple[PerNode, PerBranch]:
    """Alternate the two solves from the cold grid. Return the settled rises and resistances.

    If the changes shrink by q in each pass, the error that is left is q / (1 - q) of the last.
    """
    rise, resistance = thermal.heated(electrical.shift(cold), cold)
    last = np.abs(rise).max()
    for count in range(2, _PASSES):
        progress.report(f"self-heating, pass {count}, peak rise {rise.max():.5g} K")
        before = rise
        rise, resistance = thermal.heated(electrical.shift(resistance, _GAIN), resistance)
        change, peak = np.abs(rise - before).max(), np.abs(rise).max()
        settled = change <= _TOLERANCE * peak * (1 - change / last) if change else True
        if peak > HOTTEST and (
            settled or (count > 3 and before.max() < peak and change > 0.9 * last)
        ):
            raise SolveError(
                f"Thermal runaway: the wires have no steady state below a rise of {HOTTEST:g} K. "
                "Lower the load or r_hs."
            )
        if settled:
            return rise, resistance
        last = change
    raise SolveError(
        f"The self-heating did not settle in {_PASSES} passes, at a rise of {rise.max():.4g} K. "
        "The grid is close to thermal runaway. Lower the load or r_hs."
    )
