"""What a user waits for: whole processes with an empty cache, beside one that only starts JAX."""

import os
import statistics

from tests.benchmarks.timing import process, show, zth
from tests.cases import ROOT

BASELINE = "import jax.numpy as jnp; jnp.ones(3).sum().block_until_ready()"
HEMT, PULSED, PACKAGED = (
    ROOT / "studies" / f"gan-{name}.toml" for name in ("on-sic", "pulsed", "packaged")
)


def run(folder):
    commands = {
        "zth solve": (2, "solve", HEMT),
        "  with pulses and the largest power": (2, "solve", PULSED),
        "  with 12 fingers": (2, "solve", HEMT, "--set", "fingers.count=12"),
        "  with a 0.15 um gate": (2, "solve", HEMT, "--set", "fingers.length=0.15um"),
        "  on 300 um": (2, "solve", HEMT, "--set", "layers.substrate.thickness=300um"),
        "  on a flange": (2, "solve", PACKAGED),
        "zth field": (2, "field", HEMT),
        "zth export": (3, "export", HEMT, "-o", folder / "a.lib"),
        "zth sweep": (8, "sweep", HEMT, "-o", folder / "a.h5"),
    }
    rounds = []
    for n in range(5):
        os.environ["ZTH_CACHE_DIR"] = str(folder / f"empty{n}")
        rounds.append(
            [process("-c", BASELINE)[0], *(zth(*own[1:])[0] for own in commands.values())]
        )
    baseline, *times = map(statistics.median, zip(*rounds, strict=True))
    show("import JAX and run one operation", f"{baseline:.2f} s")
    for (label, (target, *_)), seconds in zip(commands.items(), times, strict=True):
        show(label, f"{seconds:.2f} s, {seconds / baseline:.1f}x", f"target {target}x")
