"""The thermal side of the feedback loop: the ports' rises at any power."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kernels.design import ConductivityLaws
from kernels.dynamics import rise_map
from kernels.dynamics.port_model import PortModel
from kernels.numerics.backend import Array, kernel

PerPort = Float[Array, " port"]


class ThermalModel(NamedTuple):
    """A port model, and with k(T) its match to the full solution at one power."""

    ports: PortModel
    laws: ConductivityLaws
    defect: PerPort  # 1/K, of the steady chain
    rise_map: rise_map.RiseMap | None

    @property
    def tau(self) -> Float[Array, " pole"]:
        """The time constants from slow to fast, s."""
        return self.ports.poles.tau


@kernel()
def steady_rise(model: ThermalModel, power: PerPort) -> PerPort:
    """Return the ports' rises in K at a constant power: R_TH P, or with k(T) `rise_map.chain`."""
    if model.ports.shares is None:
        return model.ports.poles.residues.sum(0) @ power
    rise, _ = rise_map.chain(model.laws, model.ports.order, model.ports.shares @ power)
    return rise + model.defect * rise**2


@kernel()
def matched(model: ThermalModel, power: PerPort, exact: PerPort) -> ThermalModel:
    """Make both the steady chain and the dynamic map exact at one power."""
    estimate = steady_rise(model._replace(defect=0 * power), power)
    found = rise_map.match(model.ports, model.laws, power, exact, np.ones(len(power)))
    return model._replace(defect=rise_map.defect_against(estimate, exact), rise_map=found)
