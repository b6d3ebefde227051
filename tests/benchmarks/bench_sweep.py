import statistics

import jax
import jax.numpy as jnp

import explorer
from explorer.sweep import chunks
from explorer.sweep.run import sweep_families
from tests.benchmarks.timing import process, show, warm, zth
from tests.cases import HEMT

GRID = {
    "analysis.times": {"from": "1 ns", "to": "10 ms", "points": 64},
    "analysis.frequencies": None,
    "sweep.fingers.width": {"from": "75 um", "to": "150 um", "points": 32},
    "sweep.fingers.pitch": {"from": "15 um", "to": "45 um", "points": 32},
    "sweep.layers.buffer.thickness": {"from": "0.5 um", "to": "4 um", "points": 16},
}
DESIGNS = 32 * 32 * 16
BASELINE = """
import sys, jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
np.asarray(jnp.ones((16 * 64, {0})) @ jnp.ones(({0}, 32 * 32 * 64))).tofile(sys.argv[1])
"""


class OnlyStepResponse:
    """A family whose last stage keeps Z_TH and lets the compiler drop the metrics."""

    def __init__(self, family):
        self.family, stages = family, family.solver(3)
        self.last = jax.jit(lambda *sides: stages.combine(*sides).response.z_th)

    def __getattr__(self, name):
        return getattr(self.family, name)

    def stages(self, rank):
        return self.family.solver(rank)._replace(combine=self.last)


def drain(family):
    for chunk in chunks.compute(family):
        jax.block_until_ready(chunk.outcome)


def run(folder):
    study = explorer.load_study(HEMT, GRID)
    family = next(sweep_families(study))
    inner, only = family.setup.plan.gaussians + 1, OnlyStepResponse(family)
    left, right = jnp.ones((16 * 64, inner)), jnp.ones((inner, 32 * 32 * 64))
    bare, grid, full = warm(lambda: left @ right, lambda: drain(only), lambda: drain(family))
    show("bare matrix product", f"{DESIGNS / bare:,.0f}/s")
    show("Z_TH grid", f"{DESIGNS / grid:,.0f}/s")
    show("Z_TH grid over the bare product", f"{grid / bare:.2f}x", "target 2x")
    show("Z_TH grid with every metric", f"{DESIGNS / full:,.0f}/s")

    (folder / "grid.toml").write_text(study.text)
    command = "sweep", folder / "grid.toml", "-o", folder / "grid.h5"
    show("zth sweep, first run", f"{zth(*command)[0]:.1f} s")
    rounds = []
    for _ in range(5):
        for output in ("grid.h5", "bare"):
            (folder / output).unlink(missing_ok=True)
        rounds.append((*zth(*command), process("-c", BASELINE.format(inner), folder / "bare")[0]))
    ours, memory, theirs = map(statistics.median, zip(*rounds, strict=True))
    show("zth sweep, repeated", f"{ours:.2f} s")
    show("over import, multiply and write", f"{ours / theirs:.2f}x", "target 3x")
    show("peak memory", f"{memory:.2f} GB", "target 2 GB")
    first, *later = (zth("solve", HEMT)[0] for _ in range(6))
    show("zth solve, first run", f"{first:.1f} s")
    show("zth solve, repeated", f"{statistics.median(later):.2f} s", "target 3 s")
