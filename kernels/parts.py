"""Ports that consist of several rectangles, heated evenly.

The kernels see every rectangle as a box. Power is split among them on the way in, and results are
merged on the way out, both by area.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray


@dataclass(frozen=True)
class Parts:
    """The heated rectangles of all ports, in the order of the ports."""

    owner: tuple[int, ...]
    frames: tuple[tuple[float, ...], ...]  # x from, y from, x to, y to, as shares of the port's box

    @cached_property
    def shares(self) -> NDArray[np.float64]:
        """Each rectangle's share (port, part) of its port's area."""
        frames, owner = np.array(self.frames), np.array(self.owner)
        area = (frames[:, 2:] - frames[:, :2]).prod(1) * (owner == np.unique(owner)[:, None])
        return area / area.sum(1, keepdims=True)

    def boxes(self, count: int) -> NDArray[np.intp]:
        """Return the box behind each rectangle and each probe, out of `count` boxes."""
        return np.append(self.owner, np.arange(self.owner[-1] + 1, count))

    def placement(self, axis: int, count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return their offsets and sizes along x (0) or y (1), as shares of their boxes' sizes."""
        probes = [(0, 0, 1, 1)] * (count - self.owner[-1] - 1)
        low, high = np.array([*self.frames, *probes])[:, axis::2].T
        return (low + high - 1) / 2, high - low


def split_power(parts: Parts | None, power: Any) -> Any:
    """Share each port's power (..., port) among its rectangles."""
    return power if parts is None else power @ parts.shares


def merge_means(parts: Parts | None, means: Array) -> Array:
    """Average the rectangles' values into ports. Probes' values follow them unchanged."""
    if parts is None:
        return means
    return jnp.append(parts.shares @ means[: len(parts.owner)], means[len(parts.owner) :])


def merge_peaks(parts: Parts | None, peaks: Array) -> Array:
    """Return the largest of each port's rectangles."""
    return peaks if parts is None else jnp.where(parts.shares > 0, peaks[None], -jnp.inf).max(1)


def merge_matrices(parts: Parts | None, z: Array) -> Array:
    """Turn matrices (n, part, part) into exactly symmetric ones (n, port, port)."""
    if parts is None:
        return z
    shares = parts.shares.astype(z.dtype)
    merged = jnp.einsum("ia,nab,jb->nij", shares, z, shares, precision="highest")
    return (merged + merged.swapaxes(1, 2)) / 2
