"""A cost model of the spectral solver: the memory and the time that one design takes.

Each estimate has four entries, one for each stage of `kernels.pipeline`: the combination of the
factors, which every design needs, then the layer stack, the x layout and the y layout, which
designs may share. Memory is the size of a stage's largest arrays, times the number of copies that
are alive at once; the integer factors below are rough counts of those copies. Time is taken to be
proportional to memory, plus terms for the k(T) iteration and for a package's mode matching.

The array sizes come from a `Plan`: `gaussians` is the length of the Gaussian sum that approximates
the stack's transfer function, `rates` the number of frequency samples, and `n_heated` the number of
distinct intervals that the sources occupy along an axis.
"""

from __future__ import annotations

import math

import numpy as np

from explorer.errors import InputError
from explorer.solve.protocol import Cost, PerStage
from explorer.study import limits
from kernels.lateral import lattice
from kernels.numerics.loops import BATCH
from kernels.plan import AxisPlan, Plan

# Nodes of the k(T) mesh in one block of designs. By judgement: the iteration is fastest while its
# arrays stay in the CPU's cache.
_BLOCK_MESH_NODES = 2**17
# Timings on two CPU cores, measured on the example studies.
_COMPILED_SECONDS_PER_BYTE = np.array([1.2e-10, 2e-10, 4e-10, 4e-10])
_NUMPY_SECONDS_PER_BYTE = np.array([2e-10, 1e-9, 1e-9, 1e-9])
_NUMPY_SECONDS_PER_CALL = np.array([0, 2e-3, 2e-3, 2e-3])  # Python's overhead
_NUMPY_SECONDS_FOR_PULSES = 1e-2  # for each design, since NumPy takes pulses one design at a time
_SECONDS_PER_MESH_NODE = 1e-6  # of the k(T) iteration, for each face
_COMPILED_PACKAGE_EXCESS = 0.7  # in a package, XLA takes so much longer for that than NumPy
_MATCHING_SECONDS_PER_BYTE = 3e-9


def _sample_count(axis: AxisPlan) -> int:
    """Count the points along an axis at which the temperature of one source is sampled."""
    return axis.nodes * (1 + len(axis.cuts[0]))


def _lateral_floats(plan: Plan, axis: AxisPlan) -> int:
    """Count the floats in the stage for one lateral axis."""
    per_point = plan.gaussians * axis.n_heated
    intervals, samples = len(axis.boxes), _sample_count(axis)
    points = min(per_point * (intervals * samples + axis.mesh), BATCH)
    pairs = per_point * intervals - plan.gaussians * lattice.size(axis) ** 2
    if lattice.size(axis) and not axis.cuts[0]:
        points = min(points, 4 * plan.gaussians * lattice.entries(axis) * axis.nodes)
    row_sums = len(axis.rows) * intervals * (plan.gaussians * samples + lattice.entries(axis))
    return 4 * (points + pairs) + row_sums + 30 * axis.mesh**2


def matching_matrix_size(plan: Plan) -> int:
    """Count the entries of a package's mode-matching matrix at one frequency; 0 without one."""
    if (package := plan.package) is None:
        return 0
    return math.prod(package.parities) * (plan.z.n_heated * package.modes**2) ** 2


def _package_floats(plan: Plan) -> list[int]:
    """Count the floats that a package adds to each stage."""
    if (package := plan.package) is None:
        return [0, 0, 0, 0]
    rows = 3 * package.rates
    unknowns = math.prod(package.parities) * plan.z.n_heated * package.modes**2
    # A single row of ports needs only the modes along x.
    per_port = 3 * unknowns // (package.modes if plan.y.n_heated == 1 else 1) + 2 * plan.ports
    per_design = rows * plan.ports * per_port
    if package.probed:
        per_design += 4 * plan.gaussians * package.modes * max(max(t.series) for t in package.tiers)
    # Stacks take the package's stage in turn, so only its results add up. They count fourfold,
    # since those of a block must all fit in the quarter of its memory that memoises a stage.
    return [per_design, 8 * rows * matching_matrix_size(plan), 0, 0]


def _stage_bytes(plan: Plan, layers: int, curves: int, pulsed: bool) -> PerStage:
    nx, ny, nz = map(_sample_count, (plan.x, plan.y, plan.z))
    boxes, rows, faces = len(plan.x.of_box), len(plan.row_ports), len(plan.faces)
    depths, sublayers = nz * len(plan.z.boxes), layers + 2 * len(plan.z.boxes)
    # The impedance matrices, their factors, the sampled temperatures, and the k(T) iteration.
    per_design = plan.ports**2 * (2 * curves + 3 if plan.matrices else 3)
    per_design += min(plan.ports**2 * plan.gaussians, 8 * BATCH) + 8 * plan.ports * plan.rates
    per_design += min(boxes * plan.gaussians * rows * (nx + ny * (1 + nz)), 4 * BATCH)
    per_design += 4 * boxes * nx * ny * nz
    per_design += plan.x.mesh * plan.y.mesh * faces * (depths + 2 * faces + 60)
    transfer_samples = 2 * plan.gaussians * (plan.rates + curves)
    stack = transfer_samples * plan.z.n_heated * (24 * sublayers + 8 * plan.z.n_heated)
    if pulsed:
        per_design = 3 * per_design + 500 * plan.ports * plan.rates
        stack *= 2 + depths // sublayers
    elif plan.top_sheets:
        stack = 12 * transfer_samples
    floats = [per_design, stack, _lateral_floats(plan, plan.x), _lateral_floats(plan, plan.y)]
    return 8 * (np.array(floats, float) + _package_floats(plan))


def estimate_cost(plan: Plan, layers: int, curves: int, pulsed: bool) -> Cost:
    """Estimate the cost of a design whose responses in time and frequency hold `curves` matrices.

    Raises InputError if one design is past the memory limit.
    """
    memory, mesh_nodes = _stage_bytes(plan, layers, curves, pulsed), plan.x.mesh * plan.y.mesh
    matching_bytes = 0
    if plan.package:
        matrices = 18 * plan.package.rates + 8 * plan.gaussians
        matching_bytes = 8 * matrices * matching_matrix_size(plan)
    if (peak_bytes := max(memory.max(), matching_bytes)) > limits.DESIGN_BYTES:
        raise InputError(
            f"One design needs about {peak_bytes / 2**30:.0f} GiB, and the limit is "
            f"{limits.DESIGN_BYTES >> 30} GiB. Use fewer ports, depths, times or frequencies."
        )
    iteration = _SECONDS_PER_MESH_NODE * mesh_nodes * len(plan.faces)
    either_backend = np.array([iteration, _MATCHING_SECONDS_PER_BYTE * matching_bytes, 0, 0])
    on_numpy = memory * _NUMPY_SECONDS_PER_BYTE + _NUMPY_SECONDS_PER_CALL + either_backend
    if pulsed:
        on_numpy[0] += _NUMPY_SECONDS_FOR_PULSES
    block_size = max(1, _BLOCK_MESH_NODES // mesh_nodes) if mesh_nodes else limits.DESIGNS
    compiled = memory * _COMPILED_SECONDS_PER_BYTE + either_backend
    if plan.package:
        compiled[0] += _COMPILED_PACKAGE_EXCESS * iteration
    return Cost(memory, compiled, on_numpy, block_size)
