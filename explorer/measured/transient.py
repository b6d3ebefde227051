"""Find where a recorded heating or cooling curve starts.

Switching the power disturbs a sense voltage for some microseconds, and hides the first part of the
thermal response. Heat that spreads from a surface raises it with the square root of time, so that
part is extrapolated in sqrt(t).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError
from explorer.measured.curve import binned
from explorer.units import with_unit

_WINDOW = 5.0  # the extrapolation uses the samples up to this many times the cut
_AFTER = 3.0  # the first cut that is tried, over the last time that is plainly disturbed
_AGREED = 0.005  # of the swing, between the starts that two cuts give
_FEWEST = 4  # samples in an extrapolation: twice the two unknowns of its line


class Start(NamedTuple):
    """A curve as a change from its start, rising whichever way it was recorded."""

    times: Float[np.ndarray, " time"]
    change: Float[np.ndarray, "time column"]
    cut: float | None  # None if the file itself holds the start
    notes: tuple[str, ...]


def _last_disturbed(
    times: Float[np.ndarray, " time"], rising: Float[np.ndarray, " time"], swing: float
) -> float:
    """Return the last early time at which the curve does what heat cannot, or 0."""
    early = times <= np.sqrt(times[0] * times[-1])
    noise = 1.5 * np.median(np.abs(np.diff(rising, 2))) / np.sqrt(6)
    limit = 7 * noise + 1e-3 * swing
    centres, means, _ = binned(times, rising, 20)
    lowest_later = np.minimum.accumulate(means[::-1])[::-1]
    ahead = lowest_later[np.searchsorted(centres, times).clip(max=len(means) - 1)]
    wrong = early & (rising > ahead + limit)
    stuck = int((rising != rising[0]).argmax())  # the converter is saturated
    wrong[:stuck] |= stuck > 2 and abs(rising[stuck] - rising[0]) > 3 * limit
    return float(times[wrong].max(initial=0))


def _extrapolated(
    times: Float[np.ndarray, " time"],
    values: Float[np.ndarray, "time ..."],
    cut: float,
    power: float,
) -> tuple[Float[np.ndarray, ...], float]:
    """Fit values = start + slope (t/cut)^power. Return the start, and the squared residual."""
    first = int(np.searchsorted(times, cut * (1 - 1e-9)))
    window = slice(first, max(int(np.searchsorted(times, _WINDOW * cut)), first + _FEWEST))
    basis = (times[window, None] / cut) ** [0, power]
    line = np.linalg.lstsq(basis, values[window], rcond=None)[0]
    return line[0], float(((basis @ line - values[window]) ** 2).sum())


def _find_cut(
    times: Float[np.ndarray, " time"],
    rising: Float[np.ndarray, " time"],
    disturbed: float,
    swing: float,
) -> float:
    """Move the cut on until a later one would give the same start."""
    cuts = _AFTER * disturbed * 2 ** (np.arange(13) / 3)
    cuts = cuts[cuts < times[-2 * _FEWEST]]
    starts = np.array([_extrapolated(times, rising, cut, 0.5)[0] for cut in cuts])
    if len(starts) <= 3:
        return _AFTER * disturbed
    change = np.abs(starts[3:] - starts[:-3])
    return float(cuts[(change <= max(_AGREED * swing, change.min())).argmax()])


def from_start(
    name: str,
    times: Float[np.ndarray, " time"],
    values: Float[np.ndarray, "time column"],
    cut: float | None,
    sensed: bool,
) -> Start:
    """Refer sorted temperatures to their start. `sensed`: they were voltages."""
    before, values, times = values[times <= 0], values[times > 0], times[times > 0]
    if len(times) < 2 * _FEWEST:
        raise InputError(f"{name} has {len(times)} samples after t = 0, and needs {2 * _FEWEST}.")
    means = binned(times, values, 5)[1]
    moves = means[-1] - np.median(means[: max(len(means) // 2, 1)], 0)
    main = int(np.abs(moves).argmax())
    if abs(moves[main]) <= 1e-9 * np.abs(values).max():
        moves = means[-1] - means[0]
    if not moves[main]:
        raise InputError(f"{name}: the temperature does not change.")
    sign, swing, notes = np.sign(moves[main]), abs(moves[main]), []
    rising = sign * values[:, main]
    disturbed = _last_disturbed(times, rising, swing) if cut is None else 0.0
    if cut is None and not disturbed:
        if len(before) and sign * before[-1, main] <= rising[0] + 0.01 * swing and not sensed:
            return Start(times, sign * (values - before.mean(0)), None, ())
        cut = float(times[0])
        (start, root), (straight, line) = (_extrapolated(times, values, cut, p) for p in (0.5, 1))
        start = straight if 2 * line < root else start  # the start of a lumped capacity
    else:
        cut = cut or _find_cut(times, rising, disturbed, swing)
        if (times >= cut).sum() < 2 * _FEWEST:
            raise InputError(
                f"{name}: too few samples are left after {with_unit(cut, 's')}. Lower --cut."
            )
        start = _extrapolated(times, values, cut, 0.5)[0]
        if disturbed:
            notes.append(
                f"The first {with_unit(cut, 's', 2)} look electrical, and are cut. See --cut."
            )
    keep = times >= cut * (1 - 1e-9)
    change = sign * (values[keep] - start)
    if (share := change[0, main] / change[-1, main]) > 0.1:
        notes.append(
            f"{share:.0%} of the change lies before {with_unit(cut, 's', 2)}, and is only "
            "extrapolated. If that part is electrical, raise --cut."
        )
    return Start(times[keep], change, cut, tuple(notes))
