"""The amplitude and time scalings that map each root onto its neighbours."""

from __future__ import annotations

import itertools

import numpy as np
from jaxtyping import Float

_REACH = 12  # samples of log time by which a response may be shifted


def _fit(
    source: Float[np.ndarray, "root time entry"],
    target: Float[np.ndarray, "root time entry"],
    step: float,
) -> Float[np.ndarray, "root 2"]:
    """Minimise |a source(t/b) - target(t)| over log time, and return a and b.

    For each shift the best amplitude is known, which leaves a 1-D search: over whole samples,
    and then along a parabola.
    """
    count = source.shape[1]
    rows = np.clip(np.arange(count) - np.arange(-_REACH, _REACH + 1)[:, None], 0, count - 1)
    overlap = (source @ target.swapaxes(1, 2))[:, rows, np.arange(count)].sum(-1)
    energy = (source**2).sum(-1)[:, rows].sum(-1)
    gain = overlap**2 / energy
    best = np.clip(gain.argmax(1), 1, 2 * _REACH - 1)[:, None] + [-1, 0, 1]
    before, peak, after = np.take_along_axis(gain, best, 1).T
    shift = np.clip((after - before) / (2 * np.maximum(2 * peak - before - after, 1e-300)), -1, 1)
    low, middle, high = np.take_along_axis(overlap / energy, best, 1).T
    amplitude = middle + shift * (high - low) / 2 + shift**2 * (high + low - 2 * middle) / 2
    return np.stack([amplitude, np.exp(step * (best[:, 1] - _REACH + shift))], 1)


def neighbour_scalings(
    times: Float[np.ndarray, " time"], steps: Float[np.ndarray, "*grid time port port"]
) -> Float[np.ndarray, "... 2"]:
    """Return `Roots.scaling` from the step responses in K/W at log-spaced times in s.

        (a, b) = argmin |a Z_root(t/b) - Z_neighbour(t)|

    This is equations 3.2 and 3.3 of [Magnani], in the time domain. A scaling depends on its two
    roots alone, so cells that share a face agree on it.
    """
    grid = steps.shape[:-3]
    i, j = np.triu_indices(steps.shape[-1])
    curves = steps[..., i, j] * np.where(i == j, 1, np.sqrt(2))
    scaling = np.ones((*grid, *(3,) * len(grid), 2))
    parts = {-1: slice(1, None), 0: slice(None), 1: slice(-1)}
    for offset in itertools.product((-1, 0, 1), repeat=len(grid)):
        if any(offset):
            here, there = (tuple(parts[sign * n] for n in offset) for sign in (1, -1))
            source, target = (
                curves[part].reshape(-1, *curves.shape[-2:]) for part in (here, there)
            )
            found = _fit(source, target, np.log(times[1] / times[0]))
            scaling[(*here, *np.add(offset, 1))] = found.reshape(*curves[here].shape[:-2], 2)
    return scaling
