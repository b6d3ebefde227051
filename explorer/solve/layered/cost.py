"""The memory and the time that a plan's stages take."""

from __future__ import annotations

import math

import numpy as np

from explorer.errors import InputError
from explorer.solve.protocol import Cost, PerStage
from explorer.study import limits
from kernels.lateral import lattice
from kernels.numerics.loops import BATCH
from kernels.plan import AxisPlan, Plan

_MESH_POINTS = 2**17  # in one block; the k(T) iteration is fastest while it stays in the cache
# Seconds on two CPU cores, measured on the examples: per byte of each stage's working memory, and
# per point of the k(T) mesh. NumPy adds Python's own time for each call.
_PACE = np.array([1.2e-10, 2e-10, 4e-10, 4e-10])
_MESH_PACE = 1e-6
_PACKAGE_PACE = 3e-9
_PLAIN_PACE = np.array([2e-10, 1e-9, 1e-9, 1e-9])
_PLAIN_CALL = np.array([0, 2e-3, 2e-3, 2e-3])
_PLAIN_PULSE = 1e-2  # for each design, since pulses are not taken in batches


def _samples(axis: AxisPlan) -> int:
    return axis.nodes * (1 + len(axis.cuts[0]))


def _lateral_numbers(plan: Plan, axis: AxisPlan) -> int:
    per_point = plan.gaussians * axis.heated
    points = min(per_point * (len(axis.boxes) * _samples(axis) + axis.mesh), BATCH)
    pairs = per_point * len(axis.boxes) - plan.gaussians * lattice.size(axis) ** 2
    if lattice.size(axis) and not axis.cuts[0]:
        points = min(points, 4 * plan.gaussians * lattice.entries(axis) * axis.nodes)
    sums = (
        len(axis.rows) * len(axis.boxes) * (plan.gaussians * _samples(axis) + lattice.entries(axis))
    )
    return 4 * (points + pairs) + sums + 30 * axis.mesh**2


def matched(plan: Plan) -> int:
    """Count the numbers in one of a package's matrices, if there is a package."""
    if (package := plan.package) is None:
        return 0
    return math.prod(package.parities) * (plan.z.heated * package.modes**2) ** 2


def _package_numbers(plan: Plan) -> PerStage:
    if (package := plan.package) is None:
        return np.zeros(4)
    rows, size = 3 * package.rates, math.prod(package.parities) * plan.z.heated * package.modes**2
    # A single row of ports needs only the modes along x.
    each = rows * plan.ports * (3 * size // package.modes ** (plan.y.heated == 1) + 2 * plan.ports)
    sums = plan.gaussians * package.modes * max(max(tier.series) for tier in package.tiers)
    # Stacks take the package's stage in turn, so only its results add up.
    return np.array([each + package.probed * 4 * sums, 2 * rows * matched(plan), 0, 0], float)


def _memory(plan: Plan, layers: int, curves: int, pulsed: bool) -> PerStage:
    """Add up each stage's largest arrays, times the copies of them that are alive at once."""
    x, y, z = map(_samples, (plan.x, plan.y, plan.z))
    boxes, rows = len(plan.x.of_box), len(plan.row_ports)
    depths, slices = z * len(plan.z.boxes), layers + 2 * len(plan.z.boxes)
    numbers = plan.ports**2 * (2 * curves * plan.matrices + 3)
    numbers += min(plan.ports**2 * plan.gaussians, 8 * BATCH) + 8 * plan.ports * plan.rates
    numbers += min(boxes * plan.gaussians * rows * (x + y * (1 + z)), 4 * BATCH)
    numbers += 4 * boxes * x * y * z
    numbers += plan.x.mesh * plan.y.mesh * len(plan.faces) * (depths + 2 * len(plan.faces) + 60)
    samples = 2 * plan.gaussians * (plan.rates + curves)
    stack = samples * plan.z.heated * (24 * slices + 8 * plan.z.heated)
    if plan.surface and not pulsed:
        stack = 12 * samples
    if pulsed:
        numbers, stack = 3 * numbers + 500 * plan.ports * plan.rates, stack * (2 + depths // slices)
    lateral = _lateral_numbers(plan, plan.x), _lateral_numbers(plan, plan.y)
    return 8.0 * (np.array([numbers, stack, *lateral], float) + _package_numbers(plan))


def cost_of(plan: Plan, layers: int, curves: int, pulsed: bool) -> Cost:
    """Estimate what a design with `curves` matrices takes. Raises InputError past the limit."""
    memory, mesh = _memory(plan, layers, curves, pulsed), plan.x.mesh * plan.y.mesh
    passing = (
        8 * (18 * plan.package.rates + 8 * plan.gaussians) * matched(plan) if plan.package else 0
    )
    if (needed := max(memory.max(), passing)) > limits.DESIGN_BYTES:
        raise InputError(
            f"One design needs about {needed / 2**30:.0f} GiB, and the limit is "
            f"{limits.DESIGN_BYTES >> 30} GiB. Use fewer ports, depths, times or frequencies."
        )
    each_design = np.eye(4)[0]
    iteration = (
        each_design * _MESH_PACE * mesh * len(plan.faces) + np.eye(4)[1] * _PACKAGE_PACE * passing
    )
    plain = memory * _PLAIN_PACE + _PLAIN_CALL + iteration + each_design * _PLAIN_PULSE * pulsed
    most = max(1, _MESH_POINTS // mesh) if mesh else limits.DESIGNS
    return Cost(memory, memory * _PACE + iteration, plain, most)
