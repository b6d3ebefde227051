"""The sweep command."""

import math
import sys
import time
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import explorer
from explorer.cli import common
from explorer.cli.common import AsJson, Output, Settings, StudyFile
from explorer.cli.display import duration, print_facts, print_json, progress_bar
from explorer.errors import InputError
from explorer.interrupts import on_interrupt

Count = Annotated[
    int | None, typer.Option(metavar="N", help="Sample N designs in place of the grid.")
]


def _chosen(
    study: "explorer.Study", table: Path | None, samples: dict[str, int | None], seed: int | None
) -> dict[str, Any] | None:
    asked = {method: count for method, count in samples.items() if count is not None}
    if len(asked) + bool(table) > 1:
        raise InputError("--designs, --sobol and --latin-hypercube conflict. Keep only one.")
    for method, count in asked.items():
        return explorer.sample_designs(study, count, method, seed or 0)
    if seed is not None:
        raise InputError("--seed applies only to --sobol and --latin-hypercube.")
    return explorer.read_designs(table, study) if table else None


def _summarise(result: "explorer.Sweep", seconds: float, output: Path, as_json: bool) -> None:
    import numpy as np

    from explorer.solve.accuracy import error_text

    def place(flat: "np.integer") -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(flat, result.shape)))

    error, designs = float(np.nanmax(result.read("error"))), math.prod(result.shape)
    peak = result.read(result.peak)
    if invalid := int(np.isnan(peak).sum()):
        reason = result.read("reason", place(np.isnan(peak).argmax()))
        common.warn(f"{invalid:,} of {designs:,} designs have no result. The first: {reason}")
    for note in result.cautions():
        common.warn(note)
    errors = {"error": error, "rise_error": float(np.nanmax(result.read("rise_error")))}
    if as_json:
        counts = {
            "designs": designs,
            "reused": result.reused,
            "solved": result.solved,
            "invalid": invalid,
        }
        print_json(counts | errors | {"seconds": seconds, "output": str(output)})
        return
    coolest = result.labels(place(np.nanargmin(peak)))
    print(result.study.name)
    facts = {"Designs": f"{designs:,} in {seconds:.1f} s"}
    facts |= {"Reused": f"{result.reused:,}"} if result.reused else {}
    scale = "R_ii or rise" if result.interpolates else "R_ii"
    if result.interpolates:
        count = int(result.read("interpolated").sum())
        facts["Interpolated"] = f"{count:,}, after {result.solved:,} direct solves"
    print_facts(
        facts
        | {
            result.variables[result.peak][2]: f"{np.nanmin(peak):.2f} K to {np.nanmax(peak):.2f} K",
            "Error of the rises": f"{error_text(errors['rise_error'], np.nanmax(peak))}, at worst",
            "Coolest": ", ".join(f"{path} = {value}" for path, value in coolest.items()),
            "Estimated error": f"{error:.0e} of the largest {scale}, at worst",
            "Written to": f"{output}. Next: zth report {output} -o report.html",
        }
    )


def sweep(
    path: StudyFile,
    output: Output,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with an interrupted run.")
    ] = False,
    store: Annotated[str, typer.Option(help="curves, r_th or metrics.")] = "curves",
    sobol: Count = None,
    latin_hypercube: Count = None,
    seed: Annotated[int | None, typer.Option(help="Of the sample.  [default: 0]")] = None,
    designs: Annotated[
        Path | None, typer.Option(help="A table with a row for each design.")
    ] = None,
    float32: Annotated[
        bool, typer.Option("--float32", help="For the curves' last product.")
    ] = False,
    direct: Annotated[
        bool, typer.Option("--direct", help="Solve every design, and interpolate none.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Of a Dask cluster.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only print size and time.")] = False,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Solve every design of [sweep] into an HDF5 file."""
    common.keep_input(output, path, designs)
    study, start = common.open_study(path, settings), time.perf_counter()
    chosen = _chosen(study, designs, {"sobol": sobol, "latin-hypercube": latin_hypercube}, seed)
    options: dict[str, Any] = {"designs": chosen, "store": store, "float32": float32}
    options["direct"] = direct
    estimate = explorer.estimate_sweep(study, **options)
    size = (
        f"{estimate.bytes / 1e9:,.1f} GB"
        if estimate.bytes > 1e9
        else f"{estimate.bytes / 1e6:.3g} MB"
    )
    print(
        f"{estimate.designs:,} designs: {size}, and roughly {duration(estimate.seconds)} on two "
        "CPU cores, besides any compiling.",
        file=sys.stderr,
    )
    if dry_run:
        if as_json:
            print_json(vars(estimate))
        return
    if not resume and Path(f"{output}.partial").exists():
        common.warn(f"{output} has an unfinished run, which only --resume goes on with.")
    stopped = partial(common.warn, f"{output} is unfinished. Go on later with --resume.")
    with on_interrupt(stopped), progress_bar("Designs") as progress:
        result = explorer.run_sweep(
            study,
            output,
            progress=progress,
            resume=resume,
            scheduler=scheduler,
            warn=common.warn,
            **options,
        )
    _summarise(result, time.perf_counter() - start, output, as_json)
