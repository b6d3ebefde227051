"""Commands that improve a design: optimize, pareto and sensitivity."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import explorer
from explorer.cli import common
from explorer.cli.common import AsJson, Output, Settings, StudyFile
from explorer.cli.display import plain, print_columns, print_facts, print_json, progress_bar
from explorer.errors import InputError
from explorer.interrupts import on_interrupt
from explorer.io.files import check_writable, together, write_text

if TYPE_CHECKING:
    from explorer.optimize.problem import Progress
    from explorer.optimize.run import Search

Report = Annotated[Path | None, typer.Option(help="Also write an HTML report.")]
_UNCHECKED = "This design was not checked by a full solve, nor put on any grid."


@contextmanager
def _steps() -> Iterator["Progress"]:
    """Show the search's progress on one line of a terminal, or now and then in a log."""
    live = sys.stderr.isatty()

    def show(step: int, best: float) -> None:
        if live or step % 50 == 1:
            line = f"Step {step}: {best:.7g}. Ctrl-C keeps the best so far."
            print(f"\r{line}  " if live else line, end="" if live else "\n", file=sys.stderr)

    try:
        yield show
    finally:
        print("\r\x1b[K" if live else "", end="", file=sys.stderr)


def _check_outputs(source: Path, *outputs: Path | None) -> None:
    """Refuse bad output names before the work, and not after it."""
    named = [output for output in outputs if output]
    if len({output.resolve() for output in named}) < len(named):
        raise InputError("Two outputs have the same name. Give each its own.")
    for output in named:
        common.keep_input(output, source)
        check_writable(output)


def _write_best_so_far(search: "Search", output: Path) -> None:
    """Keep what there is of a search that has not ended in the time that a signal leaves it."""
    design, checked = search.best_so_far()
    if design is None:
        common.warn("The search was interrupted before any design met the limits.")
        return
    write_text(output, design.text if checked else f"# {_UNCHECKED}\n{design.text}")
    common.warn(f"The search was interrupted. Only {output} is written: the best design so far.")
    if not checked:
        common.warn(_UNCHECKED)


def optimize(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A study or a macromodel.")],
    output: Output,
    history: Annotated[Path | None, typer.Option(help="Also write every step, as HDF5.")] = None,
    report: Report = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Find the best design that [optimize] allows, and write it as a study."""
    _check_outputs(path, output, history, report)
    subject, values = common.open_design(path, settings)
    if not isinstance(subject, explorer.Study):
        subject = subject.at(values)
    from explorer.optimize.run import Search

    search = Search(subject)
    with on_interrupt(partial(_write_best_so_far, search, output)):
        with _steps() as progress:
            optimum = search.run(progress)
        with together():
            write_text(output, optimum.after.text)
            if history:
                explorer.save_optimum(optimum, history)
            if report:
                explorer.write_report(optimum.after, report, optimum)
    if not optimum.reason.startswith(("converged", "compared")):
        common.warn(f"The search {optimum.reason}.")
    if optimum.initial is not None and optimum.final > optimum.initial * (1 + 1e-9):
        common.warn("The study as given is better, but it breaks a limit, a bound or the grid.")
    if as_json:
        print_json(optimum.to_dict() | {"output": str(output)})
        return
    print(optimum.before.name)
    limits = {"Search": optimum.reason, "Rests on": "; ".join(optimum.binding) or "no limit"}
    print_facts(optimum.headline() | optimum.changes() | limits | {"Written to": output})


def pareto(
    path: StudyFile,
    against: Annotated[str, typer.Option(help="span or area.")] = "span",
    points: Annotated[int, typer.Option(help="How many sizes to try.")] = 8,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A CSV file.")] = None,
    report: Report = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Trade the objective of [optimize] against span or area."""
    from explorer.io.tables import write_csv

    _check_outputs(path, output, report)
    study = common.open_study(path, settings)
    from explorer.optimize.front import search_front

    def write_table(front: "explorer.Front") -> None:
        if output:
            columns = front.columns()
            write_csv(output, list(columns), zip(*columns.values(), strict=True))

    def keep(front: "explorer.Front") -> None:
        write_table(front)
        common.warn(
            f"The search was interrupted. {f'Only {output}' if output else 'Nothing'} is written."
        )

    with _steps() as progress:
        front = search_front(study, against, points, progress, keep)
    if not front.reason.startswith("converged"):
        common.warn(f"The search {front.reason}.")
    with on_interrupt(partial(keep, front)), together():
        write_table(front)
        if report:
            explorer.write_report(study, report, front)
    if as_json:
        print_json({key: plain(value) for key, value in vars(front).items() if key != "designs"})
    else:
        print_columns(study.name, front.table())


def sensitivity(
    path: StudyFile,
    samples: Annotated[int, typer.Option(help="Designs in the Monte Carlo check.")] = 500,
    report: Report = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Rank every value by its effect on the peak rise, and apply [tolerances]."""
    _check_outputs(path, report)
    study = common.open_study(path, settings)
    with progress_bar("Samples") as progress:
        result = explorer.sensitivities(study, samples=samples, progress=progress)
    if result.failed:
        common.warn(f"{result.failed} samples cannot be built or have no steady state.")
    if report:
        explorer.write_report(study, report, result)
    if as_json:
        print_json({key: plain(value) for key, value in vars(result).items()})
        return
    print(study.name)
    print_facts(result.headline())
    print_columns("Change of the peak rise", result.table())
