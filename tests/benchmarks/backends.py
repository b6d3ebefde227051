"""`make gpu-check`: each kind of bulk work on NumPy and on JAX, compared and timed.

Every run is a process of its own with an empty kernel cache. JAX runs the work twice, and the
second time is the warm one. It needs only the product, and no network.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import explorer
from explorer.solve import cache, programs
from explorer.threads import WORKERS

LIMIT = 460  # s, for everything
RESULTS = "rise", "peak_rise", "r_th", "pulse_rise", "rise_time"


def example(name, *points):
    """Return an example, with so many points on each axis of its sweep."""
    study = explorer.parse_study(explorer.examples()[name])
    spans = {
        f"sweep.{axis.name}": {"from": axis.label(0), "to": axis.label(-1), "points": count}
        for axis, count in zip(study.axes, points, strict=False)
    }
    return study.with_values({"sweep": None}).with_values(spans) if points else study


def swept(study, direct=True):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sweep.h5")
        sweep = explorer.run_sweep(study, path, store="r_th", direct=direct)
        return {name: sweep.read(name) for name in RESULTS if name in sweep.variables}


def solved(name, **options):
    solution = explorer.solve_study(example(name), **options)
    return {"rise": solution.rise, "peak_rise": solution.peak_rise}


def slope():
    """Return the slope of a peak: from a compiled gradient, or on NumPy from differences."""
    study, pitch = example("gan-on-sic"), 30e-6

    def peak(pitch):
        ranges = {"fingers.pitch": (20e-6, 40e-6)}
        solution = explorer.solve_study(
            study, {"fingers.pitch": pitch}, dynamic=False, ranges=ranges
        )
        return solution.peak_rise

    if programs.chosen_backend() == "numpy":
        return {"slope": (peak(1.01 * pitch) - peak(0.99 * pitch)) / (0.02 * pitch)}
    import jax

    slope.compiled = getattr(slope, "compiled", None) or programs.quick_jit(jax.grad(peak))
    return {"slope": np.asarray(slope.compiled(pitch))}


# Each kind of work, and how far the back ends may differ. A mesh is solved in float32, a model in
# time stops refining at its tolerance, and a difference quotient is no exact slope.
WORK = {
    "16,384 packaged designs with k(T), direct": (
        lambda: swept(example("gan-packaged", 32, 32, 16)),
        1e-6,
    ),
    "The same, interpolated": (
        lambda: swept(example("gan-packaged", 32, 32, 16), direct=False),
        1e-6,
    ),
    "4,096 flat designs with k(T), direct": (
        lambda: swept(example("gan-on-sic", 16, 16, 16)),
        1e-6,
    ),
    "28 pulsed designs with k(T), direct": (lambda: swept(example("gan-pulsed")), 1e-3),
    "4 designs with blocks, direct": (lambda: swept(example("hbt-mesa-shunt", 4)), 1e-4),
    "The steady state of `gan-mmic`": (lambda: solved("gan-mmic", steady=True), 1e-4),
    "A compiled gradient": (slope, 1e-3),
}


def watch_programs(spans, shapes):
    """Record when compiled programs run, and which."""
    import jax

    run = programs._run_compiled

    def watched(stage, static, *arguments):
        start = time.perf_counter()
        result = jax.block_until_ready(run(stage, static, *arguments))
        spans.append((start, time.perf_counter()))
        shapes.add((stage, static, *map(np.shape, jax.tree.leaves(arguments))))
        return result

    programs._run_compiled = watched


def covered(spans):
    """Return the length of the union of some intervals."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def measure(label, path):
    """Do one kind of work in this process, and store its results and its times."""
    spans, shapes, seconds, start = [], set(), [], time.perf_counter()
    cache.keep_by_default()
    if on_jax := programs.chosen_backend() == "jax":
        watch_programs(spans, shapes)
    for _ in range(1 + on_jax):
        spans.clear()
        results = WORK[label][0]()
        seconds.append(time.perf_counter() - start)
        start = time.perf_counter()
    outside = 1 - covered(spans) / seconds[-1]
    Path(path).write_bytes(pickle.dumps((results, seconds, len(shapes), outside)))


def in_a_process(label, backend, deadline):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "results")
        command = [sys.executable, "-m", __spec__.name, label, path]
        settings = {"ZTH_BACKEND": backend, "ZTH_CACHE_DIR": folder}
        left = max(deadline - time.monotonic(), 0)
        subprocess.run(command, check=True, env=os.environ | settings, timeout=left)
        return pickle.loads(path.read_bytes())


def row(label, deadline):
    """Return a row of the table, and whether the back ends agree."""
    try:
        (plain, (seconds,), *_), (compiled, times, count, outside) = (
            in_a_process(label, backend, deadline) for backend in ("numpy", "jax")
        )
    except subprocess.SubprocessError as error:
        late = isinstance(error, subprocess.TimeoutExpired)
        return [label, *[""] * 5, "OUT OF TIME" if late else "FAILED"], False
    misses = [np.abs(compiled[k] - plain[k]).max() / np.abs(plain[k]).max() for k in plain]
    agree = np.max(misses) <= WORK[label][1]
    watched = [str(count), f"{outside:.0%}"] if count else ["", ""]
    verdict = f"{np.max(misses):.0e}{'' if agree else ', TOO LARGE'}"
    return [label, *(f"{t:.3g} s" for t in (seconds, *times)), *watched, verdict], agree


def main():
    deadline, passed = time.monotonic() + LIMIT, True
    ask = "import explorer, jax; print('JAX', jax.__version__, 'on', jax.devices()[0].device_kind)"
    device = subprocess.check_output([sys.executable, "-c", ask], text=True).strip()
    print(f"{device}, with {WORKERS} cores\n")
    head = "Work | NumPy | JAX, first run | JAX, warm | Programs | Warm, on the host | Difference"
    print(f"| {head} |\n{'| --- ' * 7}|", flush=True)
    for label in WORK:
        cells, agree = row(label, deadline)
        print(f"| {' | '.join(cells)} |", flush=True)
        passed &= agree
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(measure(*sys.argv[1:]) if sys.argv[1:] else main())
