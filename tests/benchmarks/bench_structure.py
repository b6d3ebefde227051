"""Time and error of structures: the references, and others against a finer mesh and volumes."""

import resource
import time
from unittest.mock import patch

import numpy as np

import explorer
from explorer.study import limits
from tests.benchmarks.timing import show
from tests.benchmarks.volumes import extrapolated
from tests.cases import REFERENCE, reference
from tests.structure.proportions import cases


def measure(name, study, expected=None):
    start = time.perf_counter()
    solution = explorer.solve_study(study)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if expected is None:
        finer = study.with_values({"analysis.tolerance": 0.9 * float(solution.error)})
        with patch.object(limits, "DESIGN_BYTES", 2**35):
            expected = vars(explorer.solve_study(finer))
        peak = None
    matrices = max(
        np.abs(getattr(solution, key) - expected[key]).max() / expected["r_th"].max()
        for key in ("r_th", "z_th", "z_real", "z_imag")
    )
    rises = max(np.abs(getattr(solution, k) / expected[k] - 1).max() for k in ("rise", "peak_rise"))
    memory = f", {peak / 1e6:.2f} GB so far" if peak else ""
    errors = f"matrices {matrices:.2%}, rises {rises:.2%}, estimate {solution.error:.2%}"
    show(name, f"{errors}; {seconds:.1f} s{memory}")


def run(folder):
    for path in sorted(REFERENCE.glob("structure-*.json")):
        measure(path.stem, *reference(path.stem))
    for name, study in cases().items():
        measure(name, study)
    for name, study in cases().items():
        (theirs, step), ours = extrapolated(study), explorer.solve_study(study, dynamic=False).r_th
        difference = np.abs(ours - theirs).max() / theirs.max()
        show(
            f"{name}: R_TH", f"{difference:.2%} from finite volumes, whose meshes differ {step:.1%}"
        )
