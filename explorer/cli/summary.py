"""A solved design as readable tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from explorer.cli.common import warn
from explorer.cli.display import print_columns, print_facts, print_table
from explorer.units import with_unit

if TYPE_CHECKING:
    from jaxtyping import Float

    from explorer.solve.solution import Solution
    from kernels.numerics.backend import Array

_WIDEST = 12  # ports whose matrix still fits a terminal
_ROWS = 8  # of the step response, enough to show its course at a glance
MANY = 64  # ports beyond which only the extremes are printed
_IMPLAUSIBLE = 1000.0  # K; few devices survive it, so a unit has probably slipped


def warn_if_implausible(solution: Solution) -> None:
    """Flag missing results, and a temperature so high that it suggests a slip in the units."""
    for note in solution.notes:
        warn(note)
    if np.isnan(solution.peak_rise):
        warn("The pulses' on-level has no steady state, so only the pulsed rises are given.")
    if solution.max_power is not None and np.isnan(solution.max_power):
        warn("No power was found that just reaches max_temperature. Is there power to scale?")
    if (hottest := solution.ambient + solution.operating_peaks.max()) > _IMPLAUSIBLE:
        warn(f"The peak temperature is {hottest:.0f} K. Check the power and the dimensions.")


def print_impedances(
    ports: tuple[str, ...],
    r_th: Float[Array, "port port"],
    times: Float[Array, " time"],
    z_th: Float[Array, "time port port"],
) -> None:
    """Print R_TH, and a few rows of the step response of the port with the largest R_ii."""
    digits = max(0, 4 - int(np.floor(np.log10(r_th.max()))))

    def cells(values: Float[Array, " port"]) -> list[str]:
        return [f"{value:z.{digits}f}" for value in values]

    if len(ports) <= _WIDEST:
        rows = [[name, *cells(row)] for name, row in zip(ports, r_th, strict=True)]
        print_table("R_TH (K/W)", ["", *ports], rows)
    port = int(r_th.diagonal().round(9).argmax())
    near = np.sort(np.argsort(-r_th[port], kind="stable")[:_WIDEST])
    picks = np.unique(np.linspace(0, len(times) - 1, _ROWS).round().astype(int))
    print_table(
        f"Z_TH (K/W) after a step of power in {ports[port]}",
        ["time", *(ports[n] for n in near)],
        [[with_unit(times[t], "s", 3), *cells(z_th[t, near, port])] for t in picks],
    )
    print("\nAdd --json for every port, time and frequency.")


def print_solution(name: str, solution: Solution) -> None:
    """Print the headline figures, each port, each probe and the impedances."""
    print(name)
    print_facts(solution.headline())
    table, title = solution.port_table(), "Ports"
    if len(solution.ports) > MANY:
        rises = solution.operating_peaks
        picks = np.argsort(-rises, kind="stable")[[0, 1, 2, 3, -4, -3, -2, -1]]
        table = {key: [column[n] for n in picks] for key, column in table.items()}
        title = f"The hottest and the coolest of {len(rises):,} ports"
    print_columns(title, table)
    print_columns("Probes", solution.probe_table())
    if solution.times is None or solution.z_th is None:
        print("\nAdd --json for every port and time.")
    else:
        print_impedances(solution.ports, solution.r_th, solution.times, solution.z_th)
