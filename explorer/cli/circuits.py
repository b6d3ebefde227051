"""`zth circuit`: run a SPICE deck in ngspice, with a thermal network that is exported for it.

Comments in the deck say which study (the solver's TOML input) to export as a subcircuit before the
run, and which of the deck's output tables to plot after it:

    * zth export pair.toml -o zth.lib --topology modal
    * zth plot sweep.txt | Title | x axis | y axis | log x
"""

from __future__ import annotations

import contextlib
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from explorer.cli import common
from explorer.cli.common import AsJson, File, output_option, warn
from explorer.cli.display import print_facts, print_json
from explorer.errors import InputError, SolveError, shown, suggest
from explorer.interrupts import run_child
from explorer.io.files import read_text, scratch_folder, write_text

if TYPE_CHECKING:
    from dashboards.reports.circuit import Plot

_MAX_BYTES = 2**24  # of a deck; by judgement, far above any that is written by hand
_DIRECTIVE = re.compile(r"(?m)^\*[ \t]*zth[ \t]+(export|plot)[ \t]+(.*)$")
_INCLUDE_CARD = re.compile(r"""(?im)^[ \t]*\.(?:include|inc|lib)[ \t]+("[^"]+"|'[^']+'|\S+)""")
_LAST_ENDC = re.compile(r"(?ims)\A(.*)^([ \t]*\.endc\b)")
_ERROR_LINE = re.compile(r"(?im)^.*(?:\berror\b|timestep too small|aborted).*$")
_NO_NGSPICE = (
    "This command needs ngspice, which is not on the PATH. Install it with 'sudo apt install "
    "ngspice', 'brew install ngspice' or 'conda install -c conda-forge ngspice', or on Windows "
    "from the ngspice project's download page."
)


def _example_decks() -> dict[str, Path]:
    from explorer.study.examples import examples_folder

    return {path.stem: path for path in sorted((examples_folder() / "circuits").glob("*.cir"))}


def _scratch_path(folder: Path, name: str, deck: Path) -> Path:
    if Path(name).name != name:
        raise InputError(f"{deck.name}: {shown(name)} must be a file's name, without a folder.")
    return folder / name


def _export(words: str, deck: Path, folder: Path) -> tuple[str, list[str]]:
    """Run `zth export` on a study beside the deck. Return the output's name, and any warnings."""
    try:
        study, *options = shlex.split(words)
        index = options.index("-o") + 1
        name = options[index]
    except (ValueError, IndexError):
        raise InputError(f"{deck.name}: write {shown(words)} as STUDY -o FILE.lib ...") from None
    options[index] = str(_scratch_path(folder, name, deck))
    command = [sys.executable, "-m", "explorer", "export", str(deck.parent / study), *options]
    run = run_child(command, env=os.environ | {"PYTHONIOENCODING": "utf-8"})
    if run.returncode:
        raise InputError(f"{deck.name}, export {words}: {run.stderr.split('error: ')[-1].strip()}")
    return name, [f"{name}: {note}" for note in re.findall(r"(?m)^warning: (.*)", run.stderr)]


def _simulate(program: str, text: str, deck: Path, folder: Path, exported: list[str]) -> None:
    """Run the deck in the scratch `folder`, where it finds the exported files."""

    def with_absolute_path(card: re.Match[str]) -> str:
        name = card[1].strip("\"'")
        if name in exported or not (deck.parent / name).is_file():
            return card[0]
        return card[0].replace(card[1], f'"{(deck.parent / name).resolve()}"')

    # Without `quit`, ngspice goes on to look for analysis cards, and fails if it finds none.
    text = _LAST_ENDC.sub(r"\1quit\n\2", text)
    (folder / "deck.cir").write_text(_INCLUDE_CARD.sub(with_absolute_path, text), "utf-8")
    run = run_child([program, "-b", "deck.cir"], cwd=folder)
    if (errors := _ERROR_LINE.findall(run.stderr)) or run.returncode:
        cause = " ".join(map(str.strip, errors[:3] or [run.stderr[-300:]]))
        raise SolveError(f"ngspice failed on {deck.name}: {cause}")


def _plot(words: str, deck: Path, folder: Path) -> Plot:
    """Read the table that a `zth plot` comment names."""
    import numpy as np

    from dashboards.reports.circuit import Plot

    name, title, x, y, *scales = [*(field.strip() for field in words.split("|")), "", "", ""]
    if not (path := _scratch_path(folder, name, deck)).is_file():
        raise InputError(f"{deck.name} plots {name}, but its .control block does not write that.")
    header, *rows = (line.split() for line in path.read_text("utf-8", "replace").split("\n"))
    with contextlib.suppress(ValueError, IndexError):
        table = np.array([row for row in rows if row], float).reshape(-1, len(header))
        if len(set(header)) == len(header) > 1 and not header[0][-1].isdigit() and len(table):
            curves = dict(zip(header[1:], table.T[1:], strict=True))
            axes = x or header[0], y
            return Plot(name, title or name, axes, table[:, 0], curves, " ".join(scales))
    raise InputError(
        f"{name} must hold one scale and real vectors, under their names. Put 'set wr_singlescale' "
        f"and 'set wr_vecnames' before wrdata in {deck.name}."
    )


def circuit(
    path: Annotated[
        File, Argument(metavar="DECK", help="An ngspice deck, or an example's name.")
    ] = None,
    output: Annotated[File, output_option("An HTML page.")] = None,
    as_json: AsJson = False,
) -> None:
    """Run a deck in ngspice with its study's network, and plot it. Or list the examples."""
    from dashboards.reports.circuit import circuit_page

    decks = _example_decks()
    if path is None:
        titles = {name: read_text(file, _MAX_BYTES).split("\n")[0] for name, file in decks.items()}
        (print_json if as_json else print_facts)(titles)
        return
    deck = path if path.is_file() or path.suffix else decks.get(str(path))
    if deck is None:
        raise InputError(f"{path} is no file and no example. {suggest(str(path), decks)}")
    text = read_text(deck, _MAX_BYTES)
    directives = _DIRECTIVE.findall(text)
    if not any(kind == "plot" for kind, _ in directives):
        raise InputError(f"{deck.name} has nothing to plot. Add a line '* zth plot FILE | Title'.")
    if (program := shutil.which("ngspice") or shutil.which("ngspice_con")) is None:
        raise InputError(_NO_NGSPICE)
    output = output or (None if as_json else Path(f"{deck.stem}.html"))
    common.check_outputs([output], deck)
    with scratch_folder() as folder:
        exports = [words for kind, words in directives if kind == "export"]
        warnings = dict(_export(words, deck, folder) for words in exports)  # by exported file
        notes = [note for file_notes in warnings.values() for note in file_notes]
        warn(*notes)
        _simulate(program, text, deck, folder, list(warnings))
        plots = [_plot(words, deck, folder) for kind, words in directives if kind == "plot"]
    if output:
        write_text(output, circuit_page(text, plots, notes))
    if not as_json:
        print(f"Wrote {output}. Open it in a browser.")
        return
    tables: dict[str, Any] = {
        plot.name: {"x": plot.x.tolist()} | {name: y.tolist() for name, y in plot.curves.items()}
        for plot in plots
    }
    print_json({"tables": tables, "output": output and str(output)})
