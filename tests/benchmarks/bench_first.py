"""Sweeps and gradients of a packaged HEMT as first runs, beside a process that only starts JAX."""

import os
import statistics

import explorer
from tests.benchmarks.bench_devices import CONSTANT_K
from tests.benchmarks.bench_wait import BASELINE, PACKAGED
from tests.benchmarks.timing import process, show

GRADIENT = """
import sys, jax, explorer
study = explorer.load_study(sys.argv[1])
def peak(pitch, width):
    return explorer.solve_study(study, {"fingers.pitch": pitch, "fingers.width": width}).peak_rise
jax.block_until_ready(jax.grad(peak, (0, 1))(30e-6, 100e-6))
"""
GAPS = {
    "optimize.vary.fingers.pitch": {"min": "10 um", "max": "60 um", "each": True},
    "optimize.limits.span.max": "210 um",
}
PULSES = {
    "sweep": None,
    "fingers.count": 2,
    "power.pulse": {"period": "10 us", "duty": 0.1},
    "sweep.power.pulse.duty": {"from": 0.001, "to": 0.999, "points": 12, "scale": "log"},
    "sweep.power.pulse.period": {"from": "10 ns", "to": "10 ms", "points": 10, "scale": "log"},
}


def axes(*points):
    ends = {"fingers.width": (75, 150), "fingers.pitch": (15, 45)}
    ends["layers.substrate.thickness"] = 50, 200
    return {"sweep": None} | {
        f"sweep.{path}": {"from": f"{low} um", "to": f"{high} um", "points": count}
        for (path, (low, high)), count in zip(ends.items(), points, strict=True)
    }


def run(folder):
    def saved(name, example, changes):
        study = explorer.parse_study(explorer.examples()[example], changes)
        (path := folder / f"{name}.toml").write_text(study.text)
        return path

    def sweep(path, *options):
        return "-m", "explorer", "sweep", path, "-o", folder / "a.h5", *options

    metrics, pulses = ("--store", "metrics"), saved("pulses", "gan-on-sic", PULSES)
    flat = saved("flat", "gan-on-sic", axes(32, 32, 16))
    linear = saved("linear", "gan-on-sic", axes(32, 32, 16) | CONSTANT_K)
    million = saved("million", "gan-packaged", axes(100, 100, 100))
    gaps = saved("gaps", "gan-packaged", GAPS), "-o", folder / "best.toml"
    commands = {
        "16,384 packaged designs": (4, *sweep(PACKAGED, *metrics)),
        "  as a Sobol sample": (4, *sweep(PACKAGED, *metrics, "--sobol", 16384)),
        "  with their curves, as in the demo": (0, *sweep(PACKAGED)),
        "a million packaged designs": (25, *sweep(million, *metrics)),
        "16,384 flat designs with constant k": (2.5, *sweep(linear, *metrics)),
        "  with k(T)": (0, *sweep(flat, *metrics)),
        "120 pulses that defy interpolation": (0, *sweep(pulses)),
        "  with --direct": (0, *sweep(pulses, "--direct")),
        "zth optimize": (8, "-m", "explorer", "optimize", *gaps),
        "zth sensitivity": (5, "-m", "explorer", "sensitivity", PACKAGED),
        "jax.grad by pitch and width": (12, "-c", GRADIENT, PACKAGED),
    }
    rounds = []
    for n in range(3):
        os.environ["ZTH_CACHE_DIR"] = str(folder / f"empty{n}")
        start = statistics.median(process("-c", BASELINE)[0] for _ in range(3))
        rounds.append([start, *(process(*command[1:])[0] for command in commands.values())])
    start, *times = map(statistics.median, zip(*rounds, strict=True))
    show("import JAX and run one operation", f"{start:.2f} s")
    for (label, (target, *_)), seconds in zip(commands.items(), times, strict=True):
        show(label, f"{seconds:.2f} s, {seconds / start:.1f}x", f"target {target}x" * bool(target))
