"""Hand a sweep's work to its workers: first the nodes of any interpolant, and then the blocks."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from explorer.interpolation.polynomial import Vector
from explorer.sweep import choice, surrogate
from explorer.sweep.blocks import solve_block
from explorer.sweep.checkpoint import Checkpoint
from explorer.sweep.designs import Block, Designs, shape_of
from explorer.sweep.job import Job
from explorer.sweep.patches import Patch
from explorer.sweep.records import Records, Shape
from explorer.sweep.workers import Workers


class Schedule(NamedTuple):
    """A job on some designs, with the workers that solve it in blocks of one size."""

    job: Job
    designs: Designs
    workers: Workers
    size: Shape

    def _fit_interpolant(
        self, report: Callable[[], None], checkpoint: Checkpoint | None
    ) -> tuple[list[Patch], int]:
        """Return the patches, and how many nodes were solved that the journal did not hold."""
        workers, reused = self.workers, len(known := checkpoint.nodes() if checkpoint else {})

        def solve(job: Job, nodes: Sequence[surrogate.Node]) -> list[Vector | None]:
            new = [node for node in nodes if repr(node) not in known]
            size = surrogate.nodes_per_task(job, workers.memory)
            if not job.compiled_nodes:  # which are padded to the full size anyway
                size = min(size, math.ceil(len(new) / workers.lanes()) or 1)
            batches = (new[n : n + size] for n in range(0, len(new), size))
            tasks = ((batch, job, batch, workers.memory) for batch in batches)
            for batch, vectors in workers.map(surrogate.solve_nodes, tasks):
                for node, vector in zip(batch, vectors, strict=True):
                    if checkpoint:
                        checkpoint.write_node(node, vector)
                    known[repr(node)] = vector
                report()
            return [known[repr(node)] for node in nodes]

        return surrogate.fit(self.job, self.designs, solve), len(known) - reused

    def solve(
        self,
        blocks: Sequence[Block],
        report: Callable[[], None],
        checkpoint: Checkpoint | None = None,
    ) -> Iterator[tuple[Block, Records, int]]:
        """Yield each block with its records, and the number of direct solves since the last.

        `report` is called now and then before the first.
        """
        (job, designs, workers, size), interpolant, nodes = self, None, 0
        if job.interpolates and blocks:
            patches, nodes = self._fit_interpolant(report, checkpoint)
            interpolant = choice.with_direct_solves(job, designs, patches, size, workers)

        def task(block: Block) -> tuple[object, ...]:
            varied = designs.values(block, size)
            nearby = interpolant.restricted_to(varied) if interpolant else None
            return block, job, varied, shape_of(block), workers.memory, nearby

        for block, (records, count) in workers.map(solve_block, map(task, blocks)):
            yield block, records, nodes + count
            nodes = 0
