"""The command that runs a SPICE deck with its study's network: circuit.

Comments in the deck say what to export before the run, and what to plot after it:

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

import typer

from explorer.cli import common
from explorer.cli.common import AsJson
from explorer.cli.display import print_facts, print_json
from explorer.errors import InputError, SolveError, shown, suggest
from explorer.interrupts import run_child
from explorer.io.files import check_writable, read_text, scratch_folder, write_text

if TYPE_CHECKING:
    from dashboards.reports.circuit import Plot

_DECK_BYTES = 2**24
_DIRECTIVE = re.compile(r"(?m)^\*[ \t]*zth[ \t]+(export|plot)[ \t]+(.*)$")
_INCLUDED = re.compile(r"""(?im)^[ \t]*\.(?:include|inc|lib)[ \t]+("[^"]+"|'[^']+'|\S+)""")
_FAILED = re.compile(r"(?im)^.*(?:\berror\b|timestep too small|aborted).*$")
_NO_NGSPICE = (
    "This command needs ngspice, which is not on the PATH. Install it with 'sudo apt install "
    "ngspice', 'brew install ngspice' or 'conda install -c conda-forge ngspice', or on Windows "
    "from the ngspice project's download page."
)


def _decks() -> dict[str, Path]:
    from explorer.study.examples import examples_folder

    return {path.stem: path for path in sorted((examples_folder() / "circuits").glob("*.cir"))}


def _inside(folder: Path, name: str, deck: Path) -> Path:
    if Path(name).name != name:
        raise InputError(f"{deck.name}: {shown(name)} must be a file's name, without a folder.")
    return folder / name


def _export(words: str, deck: Path, folder: Path) -> tuple[str, list[str]]:
    """Run `zth export` on a study beside the deck. Return the network's name, and any warnings."""
    try:
        study, *options = shlex.split(words)
        at = options.index("-o") + 1
        name = options[at]
    except (ValueError, IndexError):
        raise InputError(f"{deck.name}: write {shown(words)} as STUDY -o FILE.lib ...") from None
    options[at] = str(_inside(folder, name, deck))
    command = [sys.executable, "-m", "explorer", "export", str(deck.parent / study), *options]
    done = run_child(command, env=os.environ | {"PYTHONIOENCODING": "utf-8"})
    if done.returncode:
        raise InputError(f"{deck.name}, export {words}: {done.stderr.split('error: ')[-1].strip()}")
    return name, [f"{name}: {own}" for own in re.findall(r"(?m)^warning: (.*)", done.stderr)]


def _simulate(program: str, text: str, deck: Path, folder: Path, exported: list[str]) -> None:
    def located(line: re.Match[str]) -> str:
        name = line[1].strip("\"'")
        beside = name not in exported and (deck.parent / name).is_file()
        return (
            line[0].replace(line[1], f'"{(deck.parent / name).resolve()}"') if beside else line[0]
        )

    (folder / "deck.cir").write_text(_INCLUDED.sub(located, text), "utf-8")
    done = run_child([program, "-b", "deck.cir"], cwd=folder)
    if problems := _FAILED.findall(done.stderr) or [done.stderr[-300:]] * bool(done.returncode):
        raise SolveError(
            f"ngspice failed on {deck.name}: {' '.join(own.strip() for own in problems[:3])}"
        )


def _plot(words: str, deck: Path, folder: Path) -> Plot:
    import numpy as np

    from dashboards.reports.circuit import Plot

    name, title, x, y, *scales = [*(own.strip() for own in words.split("|")), "", "", ""]
    if not (path := _inside(folder, name, deck)).is_file():
        raise InputError(f"{deck.name} plots {name}, but its .control block does not write that.")
    header, *rows = (line.split() for line in path.read_text("utf-8", "replace").split("\n"))
    with contextlib.suppress(ValueError, IndexError):
        table = np.array([row for row in rows if row], float).reshape(-1, len(header))
        if len(set(header)) == len(header) > 1 and not header[0][-1].isdigit() and len(table):
            curves = dict(zip(header[1:], table.T[1:], strict=True))
            return Plot(
                name, title or name, (x or header[0], y), table[:, 0], curves, " ".join(scales)
            )
    raise InputError(
        f"{name} must hold one scale and real vectors, under their names. Put 'set wr_singlescale' "
        f"and 'set wr_vecnames' before wrdata in {deck.name}."
    )


def circuit(
    path: Annotated[
        Path | None, typer.Argument(metavar="DECK", help="An ngspice deck, or an example's name.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="An HTML page.")] = None,
    as_json: AsJson = False,
) -> None:
    """Run a deck in ngspice with its study's network, and plot it. Or list the examples."""
    from dashboards.reports.circuit import circuit_page

    if path is None:
        titles = {
            name: read_text(own, _DECK_BYTES).split("\n")[0] for name, own in _decks().items()
        }
        (print_json if as_json else print_facts)(titles)
        return
    deck = path if path.is_file() or path.suffix else _decks().get(str(path))
    if deck is None:
        raise InputError(f"{path} is no file and no example. {suggest(str(path), _decks())}")
    text = read_text(deck, _DECK_BYTES)
    directives = _DIRECTIVE.findall(text)
    if not any(kind == "plot" for kind, _ in directives):
        raise InputError(f"{deck.name} has nothing to plot. Add a line '* zth plot FILE | Title'.")
    if (program := shutil.which("ngspice") or shutil.which("ngspice_con")) is None:
        raise InputError(_NO_NGSPICE)
    output = output or (None if as_json else Path(f"{deck.stem}.html"))
    if output:
        common.keep_input(output, deck)
        check_writable(output)
    with scratch_folder() as folder:
        exported = dict(_export(own, deck, folder) for kind, own in directives if kind == "export")
        for note in (notes := [note for own in exported.values() for note in own]):
            common.warn(note)
        _simulate(program, text, deck, folder, list(exported))
        plots = [_plot(words, deck, folder) for kind, words in directives if kind == "plot"]
    if output:
        write_text(output, circuit_page(text, plots, notes))
    if not as_json:
        print(f"Wrote {output}. Open it in a browser.")
        return
    tables: dict[str, Any] = {
        own.name: {"x": own.x.tolist()} | {name: y.tolist() for name, y in own.curves.items()}
        for own in plots
    }
    print_json({"tables": tables, "output": output and str(output)})
