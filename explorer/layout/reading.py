"""Open a layout safely.

gdstk trusts its input: a damaged file can crash it, hang it, or be read in part with only a
printed remark. So it runs in a process of its own, and its remarks are checked.
"""

import gzip
import os
import pickle
import re
import subprocess
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from explorer.errors import InputError
from explorer.interrupts import run_child
from explorer.io.files import PathLike, read_bytes, scratch_folder
from explorer.layout.catalogue import find_cell, layer_name
from explorer.layout.hierarchy import Contents

_SECONDS = 120  # after which the reader counts as hung
_UNPACKED = 2 * 2**30  # bytes, so that a small packed file cannot fill the disk
_GDSII, _OASIS, _GZIP = b"\x00\x06\x00\x02", b"%SEMI-OASIS\r\n", b"\x1f\x8b"
_OASIS_END = 256  # bytes in the last record, whose type is 2
# Remarks that leave the geometry whole. Missing cells are found later, where they matter.
_HARMLESS = re.compile(
    r"Missing referenced cell|Empty path|Record type X(NAME|ELEMENT)|Record type (LIB\w+|REFLIBS"
    r"|FONTS|GENERATIONS|ATTRTABLE|STRCLASS|ELFLAGS|PLEX|NODE|NODETYPE|FORMAT|MASK|ENDMASKS"
    r"|SRFNAME|TAPE\w+) ",
    re.IGNORECASE,
)


def _damaged(path: PathLike, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged, cut short or not supported: {cause.rstrip('.')}. "
        "Write it out again from the layout editor."
    )


def _unpack(path: PathLike, target: Path) -> Path:
    try:
        with gzip.open(path) as packed, target.open("wb") as plain:
            while piece := packed.read(2**24):
                plain.write(piece)
                if plain.tell() > _UNPACKED:
                    raise InputError(f"{path} unpacks to over {_UNPACKED >> 30} GiB. Unpack it.")
    except (OSError, EOFError, zlib.error) as error:
        raise _damaged(path, str(error)) from None
    return target


def _is_oasis(source: Path, path: PathLike) -> bool:
    start = read_bytes(source, len(_OASIS))
    if not start:
        raise InputError(f"{path} is empty.")
    if not start.startswith((_GDSII, _OASIS)):
        raise InputError(f"{path} is neither a GDSII nor an OASIS file.")
    if start.startswith(_OASIS):
        with source.open("rb") as file:
            file.seek(max(source.stat().st_size - _OASIS_END, 0))
            if file.read(1) != b"\x02":
                raise _damaged(path, "It has no end record")
    return start.startswith(_OASIS)


def read_layout(path: PathLike, cell: str | None, layers: Sequence[str | int]) -> Contents:
    """Read a GDSII or OASIS file, gzipped or not, and flatten some layers of a cell."""
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"Cannot read {path}: it is not a regular file.")
    with scratch_folder() as folder:
        source, result = Path(os.path.realpath(path)), folder / "result"
        if read_bytes(path, 1) == _GZIP:
            source = _unpack(path, folder / "layout")
        search = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        try:
            run = run_child(
                [sys.executable, "-P", "-W", "ignore", "-m", "explorer.layout.worker", result],
                pickle.dumps((str(source), _is_oasis(source, path), cell, list(layers))),
                stderr=subprocess.STDOUT,
                env=os.environ | search | {"OPENBLAS_NUM_THREADS": "1"},
                timeout=_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{path} was not read in {_SECONDS} s: it is damaged or too large. "
                "Write out only the cell that is needed."
            ) from None
        for remark in re.findall(r"\[GDSTK\] (.*)", run.stdout):
            if not _HARMLESS.search(remark):
                raise _damaged(path, ascii(remark)[1:-1][:200])
        if run.returncode:
            raised = re.findall(r"^\w*Error: (.+)", run.stdout, re.MULTILINE)
            raise _damaged(path, raised[-1] if raised else "The reader failed on it")
        answer = pickle.loads(result.read_bytes())
    if isinstance(answer, InputError):
        raise answer
    if not answer.cells:
        raise InputError(f"{path} holds no cells.")
    return answer


def list_layout(path: PathLike, cell: str | None = None) -> dict[str, Any]:
    """Return the cells of a GDSII or OASIS file, or one of them, with the shapes on each layer.

    The result is what `zth import-gds --json` prints when it is given no layer.
    """
    cells = read_layout(path, None, ()).cells
    if cell is not None:
        cells = {cell: cells[find_cell(cells, cell)]}
    layers = sorted({layer for own in cells.values() for layer in own.layers})
    return {
        "cells": [
            {
                "name": name,
                "top": own.top,
                "layers": {layer_name(layer): count for layer, count in own.layers.items()},
                "fault": own.fault,
            }
            for name, own in sorted(cells.items(), key=lambda item: (not item[1].top, item[0]))
        ],
        "layers": [layer_name(layer) for layer in layers],
    }
