"""Write a design's fingers and sources as GDSII or OASIS."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import gdstk
import numpy as np
from jaxtyping import Float, Int

from explorer.errors import InputError
from explorer.geometry.drawing import draw
from explorer.io.files import check_not_cut_short, replacing
from explorer.layout.catalogue import layer_name, parse_layer
from explorer.layout.regions import bounds, groups, shared
from explorer.study.model import Study

_GRIDS = (1e-9, 1e-10, 1e-11, 1e-12)  # m, database units from the customary nanometre down
_LAYERS = 32767  # GDSII holds layers and datatypes in two signed bytes
_STAMP = datetime(2000, 1, 1)  # so that the same design gives the same file


def _shapes(
    study: Study, values: Mapping[str, Any] | None
) -> dict[str, Float[np.ndarray, "_box 4"]]:
    """Return the rectangles of each source and whole finger."""
    drawing = draw(study, values)
    shapes: dict[str, Float[np.ndarray, "_box 4"]] = {}
    for port, outline in zip(drawing.ports, drawing.outlines, strict=True):
        name = port if port in study.sources else port.partition("_")[0]
        boxes = np.asarray(outline, float)
        shapes[name] = bounds(np.vstack([shapes[name], boxes]))[None] if name in shapes else boxes
    return shapes


def _grid(boxes: Float[np.ndarray, "box 4"]) -> float:
    """Return the coarsest database unit that holds every corner, or else the finest that fits."""
    fitting = [grid for grid in _GRIDS if np.abs(boxes).max() / grid < 2**30]
    if not fitting:
        raise InputError("The design reaches over 1 m from the origin, too far for a layout.")
    exact = (g for g in fitting if np.abs(boxes - np.rint(boxes / g) * g).max() < 1e-15)
    return next(exact, fitting[-1])


def _notes(
    names: list[str], owner: Int[np.ndarray, " box"], whole: Float[np.ndarray, "box 4"]
) -> list[str]:
    """Say where the file's connected shapes are not the design's ports."""
    common = shared(whole)
    joined = groups(np.argwhere((common.min(-1) >= 0) & (common.max(-1) > 0)), len(whole))
    owners = [np.unique(owner[group]) for group in joined]
    merged = [names[n] for own in owners if len(own) > 1 for n in own]
    split = [names[n] for n in np.flatnonzero(np.bincount(np.concatenate(owners)) > 1)]
    cases = (
        (merged, "These touch or overlap seen from above, so an import would join them"),
        (split, "These are in separate pieces, so an import would give each piece a port"),
    )
    return [
        f"{text}: {', '.join(found[:10])}{', ...' * (len(found) > 10)}."
        for found, text in cases
        if found
    ]


def write_layout(
    study: Study, values: Mapping[str, Any] | None, path: Path, layer: str | None, cell: str
) -> dict[str, Any]:
    """Write one cell of rectangles, labelled by port. Return what `zth export --json` prints."""
    number, datatype = parse_layer("1/0" if layer is None else layer)
    datatype = datatype or 0
    if max(number, datatype) > _LAYERS:
        raise InputError(f"--layer {layer} is past the limit. Use numbers up to {_LAYERS}.")
    shapes = _shapes(study, values)
    boxes = np.concatenate(list(shapes.values()))
    owner = np.repeat(np.arange(len(shapes)), [len(own) for own in shapes.values()])
    grid = _grid(boxes)
    whole = np.rint((boxes / grid).round(4))  # edges that meet must round the same way
    if (whole[:, 2:] <= whole[:, :2]).any():
        raise InputError(f"A rectangle is thinner than the layout's grid of {grid:g} m. Widen it.")
    library = gdstk.Library(cell, unit=1e-6, precision=grid)
    top, microns = library.new_cell(cell), whole * (grid / 1e-6)
    for x0, y0, x1, y1 in microns:
        top.add(gdstk.rectangle((x0, y0), (x1, y1), number, datatype))
    for n, name in enumerate(shapes):
        x0, y0, x1, y1 = microns[owner == n][0]
        text = name.encode("ascii", "replace").decode()
        top.add(gdstk.Label(text, ((x0 + x1) / 2, (y0 + y1) / 2), layer=number, texttype=datatype))
    with replacing(path) as scratch:
        if path.suffix.lower() in (".oas", ".oasis"):
            library.write_oas(scratch, validation="crc32")
        else:
            library.write_gds(scratch, timestamp=_STAMP)
        check_not_cut_short(scratch)
    return {
        "ports": list(shapes),
        "cell": cell,
        "layer": layer_name((number, datatype)),
        "rectangles": len(boxes),
        "grid": grid,
        "rounding": round(float(np.abs(whole * grid - boxes).max()), 15),
        "notes": _notes(list(shapes), owner, whole),
    }
