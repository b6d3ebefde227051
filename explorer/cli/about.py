"""Commands that need no study: new, materials and info."""

import platform
from pathlib import Path
from typing import Annotated

import typer

import explorer
from explorer.cli.common import AsJson
from explorer.cli.display import print_facts, print_json, print_table
from explorer.errors import InputError, shown, suggest
from explorer.io.files import write_text
from explorer.version import __version__


def _version(asked: bool) -> None:
    if asked:
        print(f"zth-explorer {__version__}")
        raise typer.Exit


def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Hold the options that come before a command."""


def new(
    path: Annotated[
        Path | None, typer.Argument(help="Where to write.  [default: study.toml]")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The same as PATH.")] = None,
    example: Annotated[str, typer.Option(help="Which example to start from.")] = "gan-on-sic",
    list_examples: Annotated[bool, typer.Option("--list", help="List the examples.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write a commented example study."""
    texts = explorer.examples()
    if list_examples:
        titles = {name: explorer.parse_study(text).name for name, text in texts.items()}
        (print_json if as_json else print_facts)(titles)
        return
    if example not in texts:
        raise InputError(f"There is no example {shown(example)}. {suggest(example, texts)}")
    if path and output:
        raise InputError("Name the file once: as PATH or with -o.")
    target = path or output or Path("study.toml")
    if target.exists() and not force:
        raise InputError(f"{target} exists. Choose another name, or pass --force to replace it.")
    write_text(target, texts[example])
    if as_json:
        print_json({"output": str(target)})
    else:
        print(f"Wrote {target}. Next: zth solve {target}")


def materials(
    name: Annotated[str | None, typer.Argument(help="Show one material.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the built-in materials, with the source of each value."""
    from explorer.study.materials import ALIASES, MATERIALS, TYPICAL, library_entry

    if name and library_entry(name) is None:
        raise InputError(f"There is no material {shown(name)}. {suggest(name, MATERIALS)}")
    chosen = {n: m for n, m in MATERIALS.items() if not name or m is library_entry(name)}
    if as_json:
        print_json(
            {
                n: {"description": m.description, **m.values, "sources": m.sources}
                for n, m in chosen.items()
            }
        )
        return
    cited = [s for m in chosen.values() for s in m.sources.values() if s != TYPICAL]
    marks = {TYPICAL: "t"} | {s: str(n + 1) for n, s in enumerate(dict.fromkeys(cited))}
    rows = []
    for key, material in chosen.items():
        cells = {k: f"{v:g} [{marks[material.sources[k]]}]" for k, v in material.values.items()}
        k = cells.get("k") or f"{material.values['k_lateral']:g} / {cells['k_vertical']}"
        names = ", ".join([key, *(alias for alias, own in ALIASES.items() if own == key)])
        others = [cells[entry] for entry in ("k_exponent", "density", "specific_heat")]
        rows.append([names, k, *others, material.description])
    header = ["name", "k (W/mK)", "k_exponent", "density (kg/m3)", "specific heat (J/kgK)", ""]
    print_table("At 300 K. Two values of k are lateral / vertical.", header, rows)
    print()
    legend = {f"[{mark}]": source for source, mark in marks.items()}
    print_facts(legend | {"[t]": "typical, with no source: check it against your process"})


def info(as_json: AsJson = False) -> None:
    """Show the version, the JAX back end and its devices."""
    import jax

    from explorer.solve.cache import cache_folder

    facts = {
        "version": __version__,
        "python": platform.python_version(),
        "jax": jax.__version__,
        "backend": jax.default_backend(),
        "devices": [f"{device.id}: {device.device_kind}" for device in jax.devices()],
        "cache": str(cache_folder() or "off"),
    }
    if as_json:
        print_json(facts)
    else:
        print_facts(facts | {"devices": ", ".join(facts["devices"])})
