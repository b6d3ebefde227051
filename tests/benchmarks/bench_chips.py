"""Whole chips, as whole processes, in multiples of a process that only starts JAX."""

import statistics
from itertools import pairwise

from tests.benchmarks.bench_wait import BASELINE
from tests.benchmarks.timing import process, show, zth
from tests.cases import REFERENCE, ROOT


def run(folder):
    start = statistics.median(process("-c", BASELINE)[0] for _ in range(3))
    show("import JAX and run one operation", f"{start:.2f} s")

    def timed(path, options, target=""):
        seconds, gigabytes = zth("solve", path, *options.split())
        figure = f"{seconds:.1f} s, {gigabytes:.2f} GB"
        show(f"{path.stem} {options}"[:58], figure, f"{seconds / start:.0f} starts; {target}")
        return seconds

    for path in sorted(REFERENCE.glob("chip-*.toml")):
        timed(path, "--steady", "target 15")
    timed(REFERENCE / "chip-mmic-bare.toml", "--pins cell")
    timed(REFERENCE / "device-hemt10.toml", "--pins transistor", "target 12")
    chip, pulse = REFERENCE / "chip-mmic.toml", "--set=power.pulse={period='1ms',duty=0.1}"
    one = timed(chip, "--pins cell")
    timed(chip, f"--pins cell {pulse}", "target 60, 3 GB")
    spans = {"column_pitch": (250, 320), "pitch_pattern[0]": (18, 30)}
    axes = [
        f"--set=sweep.transistors.out.{key}={{from='{low}um',to='{high}um',points=32}}"
        for key, (low, high) in spans.items()
    ]
    options = "--set=analysis.pins=cell", "--store=r_th", "-o", folder / "a.h5"
    mmic = ROOT / "studies" / "gan-mmic.toml"
    timed(mmic, "--pins cell")

    def with_cells(side):
        cells = {"columns": side, "rows": side, "row_pitch": "300um", "center.y": "1300um"}
        cells |= {"per_width": "0.5W/mm"}
        changes = {f"transistors.out.{key}": value for key, value in cells.items()}
        changes |= {"die.size.x": "2.5mm", "die.size.y": "5.4mm", "layers.carrier.size.y": "8mm"}
        settings = (f"--set={path}={value}" for path, value in changes.items())
        return zth("solve", mmic, "--steady", *settings)[0]

    for (n, few), (m, more) in pairwise((side**2, with_cells(side)) for side in (2, 4, 8)):
        figure = f"{more:.1f} s, {more / few:.1f}x"
        show(f"gan-mmic --steady: {m} cells over {n}", figure, "target 2x")
    seconds = zth("sweep", chip, *axes, *options)[0]
    show(
        "32 x 32 designs of chip-mmic", f"{seconds:.0f} s, {seconds / one:.0f} solves", "target 40"
    )
