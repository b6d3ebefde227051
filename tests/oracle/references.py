"""Write NAME.json beside each NAME.toml that is given. The name says what the file holds:

hot-*               the rises under the power of NAME.csv
device-*, vias-*    steady rises alone, as these are too large for more
chip-*              the same, and the step response of a chip without blocks
any other           matrices and rises, and with k(T) the step response
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np

from tests.oracle import drives, slab, stepping
from tests.oracle.body import Body
from tests.oracle.layered import Layered
from tests.oracle.mesh import Level, meshes, unknowns
from tests.oracle.projection import Projected, shifts_between
from tests.oracle.study import Study

# Each pair is coarse and fine. The order, the grading and the smallest element all change.
LAYERED = Level(6, 3.0, 1 / 100), Level(8, 2.7, 1 / 300)
NONLINEAR = Level(5, 3.5, 1 / 25), Level(6, 3.0, 1 / 60)
STEP = Level(3, 4.0, 1 / 6), Level(4, 3.5, 1 / 12)
STRUCTURE = Level(3, 4.0, 1 / 5, 1 / 30), Level(4, 4.0, 1 / 10, 1 / 100)
SMALL_STRUCTURE = STRUCTURE[1], Level(5, 3.7, 1 / 25, 1 / 300)
DEVICE = Level(3, 6.0, 1 / 2, 1 / 2), Level(4, 5.0, 1 / 3, 1 / 4)
CHIP = DEVICE[0], Level(4, 6.5, 1 / 2, 1 / 2)
SMALL = 2.5e6  # unknowns
MATRICES = "r_th", "z_th", "z_real", "z_imag"
ELEMENTS = "Gauss-Lobatto hexahedral elements on a geometrically graded tensor mesh"


def linear(study, level, projected=False):
    """Return the matrices at the study's times and frequencies, and the linear steady rises."""
    if study.layered and not projected:
        model = Layered(study, level)
    else:
        rates = np.append(1 / study.times, 2 * np.pi * study.frequencies)
        model = Projected(study, level, shifts_between(rates.min(), 5 * rates.max(), level))
    z = model.matrices(drives.harmonic(study.frequencies))
    return model.field(drives.steady()).readings(study) | {
        "r_th": model.matrices(drives.steady())[0],
        "z_th": model.matrices(drives.step(study.times)),
        "z_real": z.real,
        "z_imag": z.imag,
    }


def steady(study, level, tolerance=1e-7):
    """Return the steady rises with k(T)."""
    body = Body(study, meshes(study, level)[0])
    if min(layer.material.k_vertical for layer in study.layers) < 2:
        body.use_multigrid()
    return body.field(body.steady_state(tolerance)).readings(study)


def step(study, level):
    """Return the ports' rises after switching on, with k(T)."""
    times = np.append(0, stepping.geometric(study.times[0] / 100, study.times, 2 * level.order))
    rises, _ = stepping.follow(Body(study, meshes(study, level)[0]), times, np.ones(len(times)))
    return {"rise_step": rises[np.isin(times, study.times)]}


def _passes(name, study):
    """Yield each solver that a reference needs, with its levels and its description."""
    in_time = "rise_step by implicit time stepping of third order"
    if name.startswith(("device-", "chip-", "vias-")):
        levels = CHIP if study.cells or len(study.blocks) > 100 else DEVICE
        yield partial(steady, tolerance=1e-4), levels, "steady rises with k(T)"
        if name.startswith("chip-") and not study.blocks:
            yield step, CHIP[:1], in_time
        return
    if study.layered:
        yield linear, LAYERED, "matrices by diagonalising the element matrices"
    else:
        small = unknowns(meshes(study, SMALL_STRUCTURE[1])[0]) < SMALL
        levels = SMALL_STRUCTURE if small else STRUCTURE
        yield linear, levels, "matrices by a Galerkin projection on solutions at real shifts"
    if study.nonlinear:
        yield steady, NONLINEAR, "steady rises with k(T)"
        yield step, STEP, in_time


def _by_elements(name, study):
    values, changes, methods = {}, {}, []
    for solver, levels, method in _passes(name, study):
        *coarser, fine = (solver(study, level) for level in levels)
        size = f"order {levels[-1].order}, {unknowns(meshes(study, levels[-1])[0]):.1e} unknowns"
        check = f"checked against order {levels[0].order}" if coarser else "unchecked"
        values, methods = values | fine, [*methods, f"{method} ({size}, {check})"]
        for key, value in fine.items() if coarser else ():
            scale = fine["r_th"].max() if key in MATRICES else value
            changes[key] = _rounded(np.max(abs(value - coarser[0][key]) / scale), 2)
    head = {"ports": [port.name for port in study.ports]}
    if study.probes:
        head["probes"] = [probe.name for probe in study.probes]
    if {"z_th", "rise_step"} & values.keys():
        values = {"times": study.times, "frequencies": study.frequencies} | values
    values = {key: _rounded(value, 9) for key, value in values.items()}
    return head | values | {"uncertainty": changes, "method": f"{ELEMENTS}: {'; '.join(methods)}."}


def _by_volumes(study, table):
    times, power = np.loadtxt(table, delimiter=",", skiprows=1).T
    ends = np.diff(times, prepend=0) > 0
    coarse, fine = (slab.rises(study, times, power, cells)[ends] for cells in (150, 300))
    return {
        "times": times[ends].tolist(),
        "rise": _rounded(fine, 6),
        "uncertainty": _rounded(abs(coarse / fine - 1).max(), 1),
        "method": "One-dimensional finite volumes, 300 graded cells a layer checked against 150, "
        "with an adaptive implicit integrator.",
    }


def _rounded(value, digits):
    return np.vectorize(lambda number: float(f"{number:.{digits}g}"), [float])(value).tolist()


def write(path):
    study = Study(path.read_text("utf-8"))
    if path.stem.startswith("hot-"):
        reference = _by_volumes(study, path.with_suffix(".csv"))
    else:
        reference = _by_elements(path.stem, study)
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(v)}" for key, v in reference.items())
    path.with_suffix(".json").write_text(f"{{\n{lines}\n}}\n", "utf-8")
    return reference


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        print(f"{path.with_suffix('.json')}: uncertain by {write(path)['uncertainty']}", flush=True)
