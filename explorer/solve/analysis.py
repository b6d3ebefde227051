"""The times and frequencies at which a study is solved, and the memory that takes."""

import math
from typing import NamedTuple

import numpy as np

from explorer.errors import InputError
from explorer.geometry.layout import Layout
from explorer.geometry.values import Numbers
from explorer.solve.layered.planning import slowest_time
from explorer.study import limits
from explorer.study.model import Study
from kernels.design import AxisPlan, Plan
from kernels.lateral import lattice
from kernels.lateral.factors import BATCH

_POINTS = 64
_BANDWIDTH = 1e10  # Hz


def times_and_frequencies(
    study: Study, slowest: float, bandwidth: float = 1e9
) -> tuple[Numbers, Numbers]:
    """Return the study's own, or defaults that are stretched until the slowest design settles."""
    decades = max(0, math.ceil(math.log10(5 * slowest / 1e-2)))
    fastest = min(bandwidth, 1e9)
    times = np.geomspace(1 / fastest, 1e-2 * 10**decades, _POINTS)
    frequencies = np.geomspace(10.0**-decades, fastest, _POINTS)
    return (
        np.array(study.values.get("analysis.times", times)),
        np.array(study.values.get("analysis.frequencies", frequencies)),
    )


def defaults_for(
    study: Study, layout: Layout, bound: float, bandwidth: float = 1e9
) -> tuple[Numbers, Numbers]:
    """Do the same for one design. Only a structure needs its family's `bound` on the slowest."""
    slowest = bound if study.has_structure else slowest_time(layout.design.stack)
    return times_and_frequencies(study, slowest, bandwidth)


def fastest_rate(study: Study) -> float:
    """Return the default bandwidth, widened to the study's times and frequencies, in rad/s."""
    values = study.values
    rates = [1 / time for time in values.get("analysis.times", ())]
    return 2 * math.pi * max([_BANDWIDTH, *rates, *values.get("analysis.frequencies", ())])


class Memory(NamedTuple):
    """Estimated working bytes of each stage, for one distinct input."""

    combine: int
    stack: int
    x: int
    y: int


def _samples(axis: AxisPlan) -> int:
    return axis.nodes * (1 + len(axis.cuts[0]))


def _layout_numbers(plan: Plan, axis: AxisPlan) -> int:
    per_point = plan.gaussians * axis.heated
    points = min(per_point * (len(axis.boxes) * _samples(axis) + axis.mesh), BATCH)
    pairs = per_point * len(axis.boxes) - plan.gaussians * lattice.size(axis) ** 2
    if lattice.size(axis) and not axis.cuts[0]:
        points = min(points, 4 * plan.gaussians * lattice.entries(axis) * axis.nodes)
    sums = (
        len(axis.rows) * len(axis.boxes) * (plan.gaussians * _samples(axis) + lattice.entries(axis))
    )
    return 4 * (points + pairs) + sums + 30 * axis.mesh**2


def working_memory(plan: Plan, layers: int, curves: int, pulsed: bool) -> Memory:
    """Estimate what a design with `curves` matrices takes. Raises InputError past the limit."""
    x, y, z = map(_samples, (plan.x, plan.y, plan.z))
    boxes, rows = len(plan.x.of_box), len(plan.row_ports)
    depths, slices = z * len(plan.z.boxes), layers + 2 * len(plan.z.boxes)
    numbers = plan.ports**2 * (2 * curves * plan.matrices + 3) + min(
        plan.ports**2 * plan.gaussians, 8 * BATCH
    )
    numbers += 8 * plan.ports * plan.rates
    numbers += (
        min(boxes * plan.gaussians * rows * (x + y * (1 + z)), 4 * BATCH) + 4 * boxes * x * y * z
    )
    numbers += plan.x.mesh * plan.y.mesh * len(plan.faces) * (depths + 2 * len(plan.faces) + 60)
    samples = 2 * plan.gaussians * (plan.rates + curves)
    stack = samples * plan.z.heated * (24 * slices + 8 * plan.z.heated)
    if plan.surface and not pulsed:
        stack = 12 * samples
    if pulsed:
        numbers, stack = 3 * numbers + 500 * plan.ports * plan.rates, stack * (2 + depths // slices)
    sides = _layout_numbers(plan, plan.x), _layout_numbers(plan, plan.y)
    memory = Memory(*(8 * count for count in (numbers, stack, *sides)))
    if max(memory) > limits.DESIGN_BYTES:
        raise InputError(
            f"One design needs about {max(memory) / 2**30:.0f} GiB, and the limit is "
            f"{limits.DESIGN_BYTES >> 30} GiB. Use fewer ports, depths, times or frequencies."
        )
    return memory
