"""Sweeps of real devices: k(T), a package and a mesa, beside the flat linear sweep."""

import statistics
import time

import numpy as np

import explorer
from tests.benchmarks.bench_sweep import GRID
from tests.benchmarks.timing import show, zth

AXES = {key: own for key, own in GRID.items() if key.startswith("sweep")}
CONSTANT_K = {"materials.gan.k_exponent": 0, "materials.4h-sic.k_exponent": 0}
SHUNT = {
    "sweep.fingers.width": {"from": "10 um", "to": "40 um", "points": 32},
    "sweep.fingers.pitch": {"from": "8 um", "to": "30 um", "points": 32},
    "sweep.layers.substrate.thickness": {"from": "50 um", "to": "200 um", "points": 16},
}


def example(name, changes):
    return explorer.parse_study(explorer.examples()[name], {"sweep": None}).with_values(changes)


def worst_miss(sweep, count):
    """Compare some interpolated designs with single solves. Return that, and a solve's time."""
    marked, misses, times = np.argwhere(sweep.read("interpolated")), [], []
    for index in map(tuple, np.random.default_rng(1).choice(marked, count)):
        start = time.perf_counter()
        alone = explorer.solve_study(sweep.design(index))
        times.append(time.perf_counter() - start)
        for name in {"rise", "peak_rise", "r_th"} & set(sweep.variables):
            expected = getattr(alone, name)
            misses.append(np.abs(sweep.read(name, index) - expected).max() / expected.max())
    return max(misses), statistics.mean(times)


def on_the_kernel(folder):
    studies = {
        "flat, constant k": (example("gan-on-sic", AXES | CONSTANT_K), ""),
        "flat, with k(T)": (example("gan-on-sic", AXES), "target 2x"),
        "packaged, with k(T)": (example("gan-packaged", AXES), "target 5x"),
    }
    commands = []
    for n, (study, _) in enumerate(studies.values()):
        (path := folder / f"{n}.toml").write_text(study.text)
        commands.append(("sweep", path, "-o", path.with_suffix(".h5"), "--store", "metrics"))
    first, *rounds = ([zth(*own)[0] for own in commands] for _ in range(4))
    times = [statistics.median(own) for own in zip(*rounds, strict=True)]
    for n, (label, (_, target)) in enumerate(studies.items()):
        show(label, f"{times[n]:.1f} s, {times[n] / times[0]:.1f}x; first {first[n]:.1f} s", target)
        if (sweep := explorer.open_sweep(commands[n][3])).interpolates:
            figure = f"{worst_miss(sweep, 20)[0]:.1e}, {sweep.read('error').max():.1e}"
            show("  worst miss of 20 designs, and the stored error", figure)
    seconds = zth(*commands[1], "--direct")[0]
    show("flat, with k(T), --direct, first run", f"{seconds:.1f} s, {seconds / times[0]:.1f}x")


def on_the_mesh(folder):
    start = time.perf_counter()
    sweep = explorer.run_sweep(example("hbt-mesa-shunt", SHUNT), folder / "a.h5", store="r_th")
    seconds, (miss, single) = time.perf_counter() - start, worst_miss(sweep, 12)
    figure = f"{seconds:.0f} s, {sweep.solved} solves, {seconds / single:.0f} single ones' time"
    show("hbt-mesa-shunt", figure, "target 160")
    figure = f"{miss:.2%}, {sweep.read('error').max():.2%}"
    show("  worst miss of 12 designs, and the stored error", figure, "target 0.5%")


def run(folder):
    on_the_kernel(folder)
    on_the_mesh(folder)
