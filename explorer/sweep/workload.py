"""The cost model of a batch solver, which sizes a sweep's blocks and chooses its back end.

A batch passes through four *stages*: the factors of the stack, of the layout in x and in y, and
their combination for each design. On a grid, a stage runs once for each distinct input, so

    time = sum over stages of (product of the sizes of the axes that it depends on) * (its time)

and likewise for the memory of a block.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Bool, Float

from explorer.solve import programs
from explorer.solve.family import Family
from explorer.sweep.designs import Designs
from explorer.threads import WORKERS
from kernels.numerics import trees

# Round figures from `make gpu-check`, which shows a first run beside a repeated one.
_COMPILATION = 8.0  # s that compiling a sweep's stages takes, which NumPy may spend instead
_ACCELERATOR_COMPILATION = 25.0  # s, with the start of the device
_ACCELERATOR_GAIN = 50.0  # in speed, over compiled programs on two CPU cores
_COMBINATION, _STACK = 0, 1  # positions among the stages


def largest_block(
    shape: tuple[int, ...],
    capacity: Float[np.ndarray, " stage"],
    depends: Bool[np.ndarray, "dimension stage"],
) -> tuple[int, ...]:
    """Fill a block from the last axis, up to each stage's `capacity` for distinct inputs."""
    block, capacity = [], capacity.copy()
    for points, stages in zip(shape[::-1], depends[::-1], strict=True):
        block.append(even_size(points, capacity[stages].min()))
        capacity[stages] //= block[-1]
    return tuple(reversed(block))


def even_size(total: int, max_size: float) -> int:
    """Return the size of the fewest equal parts, of at most `max_size`, that cover a total.

    >>> even_size(10, 8)
    5
    """
    return math.ceil(total / math.ceil(total / max_size))


class Workload:
    """The work that a family's batch solver has with the designs of a sweep."""

    def __init__(self, family: Family, designs: Designs) -> None:
        self._designs, self._cost, rank = designs, family.batch.cost(), len(designs.shape)
        design = family.lay_out(designs.values((slice(1),) * rank, (2,) * rank), rank).layout.design
        sizes = (design.structure.extent, design.structure.center) if design.structure else None
        stack = design.stack, design.levels, design.pulse
        inputs = (trees.leaves((part, sizes)) for part in (stack, design.x, design.y))
        varies = [np.max([a.shape[:rank] for a in arrays], 0) > 1 for arrays in inputs]
        self._depends = np.column_stack([np.ones(rank, bool), *varies])  # dimension, stage
        self._runs = np.where(self._depends, np.array(designs.shape, float)[:, None], 1).prod(0)

    def seconds(self, compiled: bool) -> float:
        """Estimate the time on two CPU cores, to within a factor of about three."""
        return float(self._runs @ (self._cost.seconds if compiled else self._cost.numpy_seconds))

    def least_seconds(self) -> float:
        """Estimate the time of a first run on the quicker back end of a CPU."""
        return min(self.seconds(compiled=False), _COMPILATION + self.seconds(compiled=True))

    def sample_seconds(self, count: int) -> float:
        """Estimate NumPy's time for so many of the designs, which share as little as they can."""
        return float(np.minimum(self._runs, count) @ self._cost.numpy_seconds)

    def worth_compiling(self, share: float = 1.0) -> bool:
        """Tell whether a share of the work is done sooner on JAX than on NumPy."""
        on_numpy, compiled = (share * self.seconds(compiled) for compiled in (False, True))
        # Further cores speed up both of a CPU's back ends, which makes a GPU relatively slower.
        on_accelerator = (_ACCELERATOR_COMPILATION + compiled / _ACCELERATOR_GAIN) * WORKERS / 2
        return programs.prefers_jax(on_numpy, on_accelerator, _COMPILATION + compiled)

    def block_shape(self, memory: int, lanes: int = 1, on_cpu: bool = True) -> tuple[int, ...]:
        """Return the largest block within `memory` bytes that leaves work for all `lanes`."""
        sizes, designs = self._cost.memory.copy(), self._designs
        if designs.scattered:  # every design passes through all of its stages
            sizes[_COMBINATION] = sizes @ self._depends[0]
        capacity = np.maximum(memory // sizes, 1)
        most = min(math.ceil(designs.count / lanes), self._cost.max_designs if on_cpu else math.inf)
        capacity[_COMBINATION] = min(capacity[_COMBINATION], most)
        return largest_block(designs.shape, capacity, self._depends)

    def loop_order(self) -> list[int]:
        """Order the dimensions, outermost first, so that the largest factor changes least often."""
        largest = (self._depends * self._cost.memory)[:, _STACK:].max(1)
        return np.argsort(-largest, kind="stable").tolist()
