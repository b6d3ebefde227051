"""Time and error of structures: whole devices, the references, and other proportions."""

import time

import numpy as np

import explorer
from tests.benchmarks.bench_wait import BASELINE
from tests.benchmarks.timing import process, show, zth
from tests.benchmarks.volumes import extrapolated
from tests.cases import REFERENCE, ROOT, reference
from tests.structure.proportions import cases

STEADY = """
import sys, explorer
explorer.solve_study(explorer.load_study(sys.argv[1], eval(sys.argv[2])), dynamic=False)
"""


def devices():
    baseline = process("-c", BASELINE)[0]
    show("import JAX and run one operation", f"{baseline:.1f} s")
    hemt, hbt = (REFERENCE / f"device-{name}.toml" for name in ("hemt10", "hbt6"))
    runs = {
        "device-hemt10, zth solve": (lambda: zth("solve", hemt), "45 s, 2 GB"),
        "device-hemt10, steady state": (lambda: process("-c", STEADY, hemt, {}), "8 s"),
        "device-hbt6, zth solve": (lambda: zth("solve", hbt), "10 s"),
    }
    for label, (run, target) in runs.items():
        seconds, gigabytes = run()
        show(label, f"{seconds:.1f} s, {gigabytes:.2f} GB", f"target {target}")
    for name, count, die in ("hbt-full-cell", 6, "1 mm"), ("gan-full-device", 4, "1.2 mm"):
        path = ROOT / "studies" / f"{name}.toml"
        few, many = (
            process("-c", STEADY, path, {"fingers.count": n, "die.size.x": die})[0]
            for n in (count, 4 * count)
        )
        label = f"{name}, steady: {4 * count} fingers over {count}"
        show(label, f"{many:.1f} s, {many / few:.1f}x", "target 6x")


def measure(name, study, expected=None):
    start = time.perf_counter()
    solution = explorer.solve_study(study, dynamic=expected is None or "z_th" in expected)
    seconds = time.perf_counter() - start
    if expected is None:
        finer = study.with_values({"analysis.tolerance": 0.5 * float(solution.error)})
        try:
            expected = vars(explorer.solve_study(finer))
        except explorer.SolveError:
            show(name, f"no finer mesh fits; estimate {solution.error:.2%}; {seconds:.1f} s")
            return
    keys = {"r_th", "z_th", "z_real", "z_imag"} & set(expected)
    errors = [np.abs(getattr(solution, key) - expected[key]).max() for key in keys]
    matrices = f"matrices {max(errors) / expected['r_th'].max():.2%}, " if keys else ""
    rises = max(np.abs(getattr(solution, k) / expected[k] - 1).max() for k in ("rise", "peak_rise"))
    show(name, f"{matrices}rises {rises:.2%}, estimate {solution.error:.2%}; {seconds:.1f} s")


def run(folder):
    devices()
    for path in sorted(REFERENCE.glob("[ds]*.json")):
        measure(path.stem, *reference(path.stem))
    for name, study in cases().items():
        measure(name, study)
    for name, study in cases().items():
        (theirs, step), ours = extrapolated(study), explorer.solve_study(study, dynamic=False).r_th
        difference = np.abs(ours - theirs).max() / theirs.max()
        show(
            f"{name}: R_TH", f"{difference:.2%} from finite volumes, whose meshes differ {step:.1%}"
        )
