"""Describe a chip's floor plan for assets/plan.js, in micrometres."""

from typing import Any

import numpy as np
from jaxtyping import Float

import explorer
from dashboards.charts.style import MICRON


def _rectangles(spans: Float[np.ndarray, "box 2 2"]) -> list[list[float]]:
    """Turn ranges along x and y into x from, y from, x to and y to."""
    return list((spans.swapaxes(1, 2).reshape(-1, 4) * MICRON).round(4).tolist())


def describe(study: explorer.Study, drawing: explorer.Drawing) -> dict[str, Any] | None:
    """Return the die, its blocks, and the heat sources that can be moved. None if it is no chip."""
    if not study.transistors:
        return None
    # A port's name begins with its transistor's, so the longest such name is the owner's.
    tables = {name: f"transistors.{name}" for name in study.transistors}
    owners = sorted(tables, key=len, reverse=True)
    tables |= {name: f"sources.{name}" for name in study.sources}
    shapes: dict[str, list[list[float]]] = {name: [] for name in tables}
    for port, outline in zip(drawing.ports, drawing.outlines, strict=True):
        owner = port if port in tables else next(n for n in owners if port.startswith(f"{n}_"))
        shapes[owner] += (outline * MICRON).round(4).tolist()
    movable = [
        {"name": name, "table": table, "shapes": shapes[name]}
        | {"center": [end * MICRON for end in study.values.get(f"{table}.center", (0, 0))]}
        for name, table in tables.items()
    ]
    blocks = np.zeros((0, 3, 2)) if drawing.block_boxes is None else drawing.block_boxes
    return {
        "die": drawing.die and [side * MICRON for side in drawing.die],
        "blocks": _rectangles(blocks[:, :2]),
        "movable": movable,
    }
