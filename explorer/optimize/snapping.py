"""Put a design's lengths on a manufacturing grid without breaking a limit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError, SolveError
from explorer.optimize.rules import SLACK, Rules
from explorer.units import with_unit

Thermal = Callable[[Float[np.ndarray, " variable"]], tuple[float, Float[np.ndarray, " variable"]]]


def grid_bounds(
    rules: Rules, grid: float
) -> tuple[Float[np.ndarray, " variable"], Float[np.ndarray, " variable"]]:
    """Return the variables' bounds, drawn in to the grid."""
    space = rules.space
    low = np.where(space.lengths(), np.ceil(space.low / grid - 1e-9) * grid, space.low)
    high = np.where(space.lengths(), np.floor(space.high / grid + 1e-9) * grid, space.high)
    if (low > high).any():
        raise InputError(
            f"optimize.grid = {with_unit(grid, 'm')} has no point within the bounds of "
            f"{space.parameters[int((low > high)[space.source].argmax())].key}. Use a finer grid."
        )
    return low, high


def snap(
    rules: Rules, x: Float[np.ndarray, " variable"], grid: float, thermal: Thermal
) -> Float[np.ndarray, " variable"]:
    """Round, then take single grid steps until every limit holds again.

    `thermal` gives the worst excess of the thermal limits at a point, and its gradient.
    """
    lengths, (low, high) = rules.space.lengths(), grid_bounds(rules, grid)
    wanted, x = x, np.clip(np.where(lengths, np.round(x / grid) * grid, x), low, high)
    single = grid * np.vstack([np.eye(len(x))[lengths], -np.eye(len(x))[lengths]])
    seen = set()
    for _ in range(20 + 4 * len(x)):
        hot, slope = thermal(x)
        if hot <= SLACK and rules.hold(x):
            return x
        seen.add(np.round(x / grid).tobytes())
        near = np.clip(x + single, low, high)
        near = near[[np.round(point / grid).tobytes() not in seen for point in near]]
        if not len(near):
            break
        broken = np.maximum(np.hstack(list(rules.at(near).values())) - SLACK, 0).sum(1)
        broken += np.maximum(hot + (near - x) @ slope, 0)
        drift = (((near - wanted) / grid)[:, lengths] ** 2).sum(1)
        x = near[np.lexsort((drift, broken.round(10)))[0]]
    raise SolveError(
        f"No design on a grid of {with_unit(grid, 'm')} was found that meets the limits. "
        "Use a finer optimize.grid, or relax a limit."
    )
