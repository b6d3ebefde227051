import numpy as np

import explorer
from tests.cases import REFERENCE, reference


def run(_):
    print(
        "| Case | Matrices | Estimate | Rises and probes | Peak | Step with k(T) |\n"
        + "| --- " * 6
        + "|"
    )
    for name in sorted(path.stem for path in REFERENCE.glob("[ln]*.json")):
        study, expected = reference(name)
        found = explorer.solve_study(study)
        keys = "r_th", "z_th", "z_real", "z_imag"
        matrices = max(np.abs(getattr(found, key) - expected[key]).max() for key in keys)
        rises = np.append(expected["rise"], expected.get("probe_rise", []))
        errors = (
            matrices / expected["r_th"].max(),
            found.error,
            np.abs(np.append(found.rise, found.probe_rise) / rises - 1).max(),
            abs(found.peak_rise / expected["peak_rise"] - 1),
        )
        cells = [f"{error:.0e}" for error in errors] + [""]
        if "rise_step" in expected:
            step = np.abs(found.rise_step - expected["rise_step"]).max() / expected["rise"].max()
            cells[-1] = f"{step:.0e}"
        print(f"| `{name}` | {' | '.join(cells)} |")
