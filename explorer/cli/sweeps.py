"""`zth sweep`: solve many designs of one study into an HDF5 file.

A *study* is the solver's TOML input, and a *design* the study at one set of values. The designs are
the grid of its [sweep] table, a Sobol or Latin-hypercube sample, or the rows of a file. A *rise* is
a temperature above ambient. The work is done in `explorer.sweep`.
"""

import math
import sys
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import explorer
from explorer.cli import common
from explorer.cli.common import AsJson, File, Output, Settings, StudyFile, Text, warn
from explorer.cli.display import format_duration, print_facts, print_json, progress_bar
from explorer.errors import InputError
from explorer.interrupts import on_interrupt

if TYPE_CHECKING:
    from explorer.sweep.run import Estimate

Count = Annotated[int | None, Option(metavar="N", help="Sample N designs in place of the grid.")]


def _listed_designs(
    study: "explorer.Study", table: File, samples: dict[str, int], seed: int | None
) -> dict[str, Any] | None:
    """Return the designs of a table or of a sample, or None for the study's own grid."""
    if len(samples) > (0 if table else 1):
        raise InputError("--designs, --sobol and --latin-hypercube conflict. Keep only one.")
    for method, count in samples.items():
        return explorer.sample_designs(study, count, method.replace("_", "-"), seed or 0)
    if seed is not None:
        raise InputError("--seed applies only to --sobol and --latin-hypercube.")
    return explorer.read_designs(table, study) if table else None


def _announce(estimate: "Estimate") -> None:
    size = estimate.bytes
    storage = f"{size / 1e9:,.1f} GB" if size > 1e9 else f"{size / 1e6:.3g} MB"
    runtime = f"roughly {format_duration(estimate.seconds)} on two CPU cores, besides any compiling"
    print(f"{estimate.designs:,} designs: {storage}, and {runtime}.", file=sys.stderr)


def _summarise(stored: "explorer.Sweep", seconds: float, output: Path, as_json: bool) -> None:
    import numpy as np

    from explorer.solve.accuracy import error_text

    def unravel(flat: "np.integer") -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(flat, stored.shape)))

    designs, peak = math.prod(stored.shape), stored.read(stored.peak)
    if invalid := int(np.isnan(peak).sum()):
        reason = stored.read("reason", unravel(np.isnan(peak).argmax()))
        warn(f"{invalid:,} of {designs:,} designs have no result. The first: {reason}")
    warn(*stored.cautions())
    errors = {key: float(np.nanmax(stored.read(key))) for key in ("error", "rise_error")}
    if as_json:
        counts = {"designs": designs, "reused": stored.reused, "solved": stored.solved}
        run = {"seconds": seconds, "output": str(output)}
        print_json(counts | {"invalid": invalid} | errors | run)
        return
    facts = {"Designs": f"{designs:,} in {seconds:.1f} s"}
    if stored.reused:
        facts["Reused"] = f"{stored.reused:,}"
    if stored.interpolates:
        count = int(stored.read("interpolated").sum())
        facts["Interpolated"] = f"{count:,}, after {stored.solved:,} direct solves"
    coolest = stored.labels(unravel(np.nanargmin(peak)))
    scale = "R_ii or rise" if stored.interpolates else "R_ii"
    _, _, peak_label = stored.variables[stored.peak]
    facts[peak_label] = f"{np.nanmin(peak):.2f} K to {np.nanmax(peak):.2f} K"
    facts["Error of the rises"] = f"{error_text(errors['rise_error'], np.nanmax(peak))}, at worst"
    facts["Coolest"] = ", ".join(f"{path} = {value}" for path, value in coolest.items())
    for name in (name for name in (*stored.study.figures, "yield") if name in stored.variables):
        if np.isfinite(values := stored.read(name)).any():
            ends, unit = (np.nanmin(values), np.nanmax(values)), stored.variables[name][1]
            texts = (
                f"{end:.2%}" if name == "yield" else explorer.with_unit(end, unit) for end in ends
            )
            facts[stored.variables[name][2]] = " to ".join(texts)
    facts["Estimated error"] = f"{errors['error']:.0e} of the largest {scale}, at worst"
    facts["Written to"] = f"{output}. Next: zth report {output} -o report.html"
    print_facts(facts, stored.study.name)


def sweep(
    path: StudyFile,
    output: Output,
    resume: Annotated[bool, Option("--resume", help="Go on with an interrupted run.")] = False,
    store: Annotated[str, Option(help="curves, r_th or metrics.")] = "curves",
    sobol: Count = None,
    latin_hypercube: Count = None,
    seed: Annotated[int | None, Option(help="Of the sample.  [default: 0]")] = None,
    designs: Annotated[File, Option(help="A table with a row for each design.")] = None,
    float32: Annotated[bool, Option("--float32", help="For the curves' last product.")] = False,
    direct: Annotated[
        bool, Option("--direct", help="Solve every design, and interpolate none.")
    ] = False,
    scheduler: Annotated[Text, Option(metavar="ADDRESS", help="Of a Dask cluster.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only print size and time.")] = False,
    figure: Annotated[
        list[str] | None, Option(metavar="NAME[=EXPRESSION]", help="Also store this figure.")
    ] = None,
    pins: common.Pins = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Solve every design of [sweep] into an HDF5 file."""
    common.protect_inputs(output, path, designs)
    for name, _, expression in (text.partition("=") for text in figure or ()):
        settings = [
            *(settings or ()),
            f"figures.{name.strip()}== {expression.lstrip('= ') or name}",
        ]
    study = common.open_study(path, common.with_pins(settings, pins, path))
    start = time.perf_counter()
    samples = common.specified(sobol=sobol, latin_hypercube=latin_hypercube)
    options: dict[str, Any] = {"store": store, "float32": float32, "direct": direct}
    options["designs"] = _listed_designs(study, designs, samples, seed)
    if dry_run:
        _announce(estimate := explorer.estimate_sweep(study, **options))
        if as_json:
            print_json(vars(estimate))
        return
    if not resume and Path(f"{output}.partial").exists():
        warn(f"{output} has an unfinished run, which only --resume goes on with.")
    warn_unfinished = partial(warn, f"{output} is unfinished. Go on later with --resume.")
    with on_interrupt(warn_unfinished), progress_bar("Designs") as progress:
        options |= {"resume": resume, "scheduler": scheduler, "announce": _announce}
        stored = explorer.run_sweep(study, output, progress=progress, warn=warn, **options)
    _summarise(stored, time.perf_counter() - start, output, as_json)
