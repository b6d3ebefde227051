"""`zth optimize`, `zth pareto` and `zth sensitivity`: commands that improve a design.

The [optimize] table of a study, the solver's TOML input, gives the variables, the objective and
the constraints. The methods are in `explorer.optimize`. Here are the options, the printing, and
the saving of the best design so far when a search is interrupted.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import explorer
from explorer.cli import common, display
from explorer.cli.common import AsJson, File, Output, Settings, StudyFile, output_option, warn
from explorer.cli.display import jsonable_fields, print_columns, print_facts, print_json
from explorer.errors import InputError
from explorer.interrupts import on_interrupt
from explorer.io.files import transaction, write_text

if TYPE_CHECKING:
    from explorer.optimize.problem import Progress
    from explorer.optimize.run import Search

Report = Annotated[File, Option(help="Also write an HTML report.")]
_UNCHECKED = "This design was not checked by a full solve, nor put on any grid."

_LOG_STEPS = 50  # between lines of progress in a log file; by judgement


@contextmanager
def _search_progress() -> Iterator["Progress"]:
    """Show the search's progress on one line of a terminal, or now and then in a log."""
    on_terminal = sys.stderr.isatty()

    def show(step: int, best: float) -> None:
        if on_terminal or step % _LOG_STEPS == 1:
            line = f"Step {step}: {best:.7g}. Ctrl-C keeps the best so far."
            print(f"\r{line}  " if on_terminal else f"{line}\n", end="", file=sys.stderr)

    try:
        yield show
    finally:
        print(f"\r{display.ERASE_LINE}" if on_terminal else "", end="", file=sys.stderr)


def _check_outputs(source: Path, *outputs: File) -> None:
    """Refuse bad output names before the work, and not after it."""
    named = [output for output in outputs if output]
    if len({output.resolve() for output in named}) < len(named):
        raise InputError("Two outputs have the same name. Give each its own.")
    common.check_outputs(named, source)


def _write_best_so_far(search: "Search", output: Path) -> None:
    """Save the best feasible design of a search that a signal is about to end."""
    design, checked = search.best_so_far()
    if design is None:
        warn("The search was interrupted before any design met the limits.")
        return
    write_text(output, design.text if checked else f"# {_UNCHECKED}\n{design.text}")
    warn(f"The search was interrupted. Only {output} is written: the best design so far.")
    if not checked:
        warn(_UNCHECKED)


def optimize(
    path: Annotated[Path, Argument(metavar="FILE", help="A study or a macromodel.")],
    output: Output,
    history: Annotated[File, Option(help="Also write every step, as HDF5.")] = None,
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
    from explorer.study.goal import changes_of_kind

    study = subject if isinstance(subject, explorer.Study) else subject.study
    early = list(changes_of_kind(study))
    warn(*early)
    search = Search(subject)
    with on_interrupt(partial(_write_best_so_far, search, output)):
        with _search_progress() as progress:
            optimum = search.run(progress)
        with transaction():
            write_text(output, optimum.after.text)
            if history:
                explorer.save_optimum(optimum, history)
            if report:
                explorer.write_report(optimum.after, report, optimum)
    if not optimum.reason.startswith(("converged", "compared")):
        warn(f"The search {optimum.reason}.")
    warn(*optimum.notes[len(early) :])
    initial, sign = optimum.initial, -1 if optimum.maximized else 1
    if initial is not None and sign * (optimum.final - initial) > 1e-9 * abs(initial):
        warn("The study as given is better, but it breaks a limit, a bound or the grid.")
    if as_json:
        print_json(optimum.to_dict() | {"output": str(output)})
        return
    facts = optimum.headline() | {"Search": optimum.reason}
    facts["Rests on"] = "; ".join(optimum.binding) or "no limit"
    print_facts(facts | {"Written to": output}, optimum.before.name)
    print_columns("What moved", optimum.moves())


def pareto(
    path: StudyFile,
    against: Annotated[str, Option(help="A result, such as die_area, or an expression.")] = "span",
    points: Annotated[int, Option(help="How many sizes to try.")] = 8,
    output: Annotated[File, output_option("A CSV file.")] = None,
    report: Report = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Trade the objective of [optimize] against another result."""
    _check_outputs(path, output, report)
    study = common.open_study(path, settings)
    from explorer.optimize.front import search_front
    from explorer.study.goal import changes_of_kind

    warn(*changes_of_kind(study))

    def write_table(front: "explorer.Front") -> None:
        if output:
            common.write_columns(output, front.columns())

    def save_partial(front: "explorer.Front") -> None:
        write_table(front)
        warn(f"The search was interrupted. {f'Only {output}' if output else 'Nothing'} is written.")

    with _search_progress() as progress:
        front = search_front(study, against, points, progress, save_partial)
    if not front.reason.startswith("converged"):
        warn(f"The search {front.reason}.")
    with on_interrupt(partial(save_partial, front)), transaction():
        write_table(front)
        if report:
            explorer.write_report(study, report, front)
    if as_json:
        fields = jsonable_fields(front).items()
        print_json({key: value for key, value in fields if key != "designs"})
    else:
        print_columns(study.name, front.table())


def sensitivity(
    path: StudyFile,
    samples: Annotated[int, Option(help="Designs in the Monte Carlo check.")] = 500,
    report: Report = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Rank every value by its effect on the peak rise, and give the spread and the yield."""
    _check_outputs(path, report)
    study = common.open_study(path, settings)
    with display.progress_bar("Samples") as progress:
        ranking = explorer.sensitivities(study, samples=samples, progress=progress)
    if ranking.failed:
        warn(f"{ranking.failed} samples cannot be built or have no steady state.")
    if report:
        explorer.write_report(study, report, ranking)
    if as_json:
        print_json(jsonable_fields(ranking))
        return
    print_facts(ranking.headline(), study.name)
    print_columns("Change of the peak rise", ranking.table())
