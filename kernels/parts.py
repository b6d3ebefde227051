"""Ports that consist of several rectangles, heated evenly.

The kernels see every rectangle as a box. Power is split among them on the way in, and results are
merged on the way out, both by area.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Inexact, Int

from kernels.numerics.backend import Array, matmul, namespace


@dataclass(frozen=True)
class Parts:
    """The heated rectangles of all ports, in the order of the ports."""

    owner: tuple[int, ...]
    frames: tuple[tuple[float, ...], ...]  # x from, y from, x to, y to, as shares of the port's box

    @cached_property
    def shares(self) -> Float[np.ndarray, "port part"]:
        """Each rectangle's share of its port's area."""
        frames, owner = np.array(self.frames), np.array(self.owner)
        area = (frames[:, 2:] - frames[:, :2]).prod(1) * (owner == np.unique(owner)[:, None])
        return area / area.sum(1, keepdims=True)

    def boxes(self, count: int) -> Int[np.ndarray, " part_or_probe"]:
        """Return the box behind each rectangle and each probe, out of `count` boxes."""
        return np.append(self.owner, np.arange(self.owner[-1] + 1, count))

    def placement(
        self, axis: int, count: int
    ) -> tuple[Float[np.ndarray, " part_or_probe"], Float[np.ndarray, " part_or_probe"]]:
        """Return their offsets and sizes along x (0) or y (1), as shares of their boxes' sizes."""
        probes = [(0, 0, 1, 1)] * (count - self.owner[-1] - 1)
        low, high = np.array([*self.frames, *probes])[:, axis::2].T
        return (low + high - 1) / 2, high - low


def split_power(
    parts: Parts | None, power: Float[Array, "*batch port"]
) -> Float[Array, "*batch part"]:
    """Share each port's power among its rectangles."""
    return power if parts is None else power @ parts.shares


def merge_means(
    parts: Parts | None, means: Float[Array, "*batch part_or_probe"]
) -> Float[Array, "*batch box"]:
    """Average the rectangles' values into ports. Probes' values follow them unchanged."""
    if parts is None:
        return means
    count = len(parts.owner)
    merged = means[..., :count] @ parts.shares.T
    return namespace(means).concatenate([merged, means[..., count:]], -1)


def to_rectangles(
    parts: Parts | None, means: Float[Array, "*batch box"]
) -> Float[Array, "*batch part_or_probe"]:
    """Give each rectangle its port's value, which `merge_means` undoes."""
    return means if parts is None else means[..., parts.boxes(means.shape[-1])]


def merge_peaks(
    parts: Parts | None, peaks: Float[Array, "*batch part"]
) -> Float[Array, "*batch port"]:
    """Return the largest of each port's rectangles."""
    if parts is None:
        return peaks
    return namespace(peaks).where(parts.shares > 0, peaks[..., None, :], -np.inf).max(-1)


def merge_matrices(
    parts: Parts | None, z: Inexact[Array, "*batch part part"]
) -> Inexact[Array, "*batch port port"]:
    """Return S Z S^T, made exactly symmetric, where S holds the shares."""
    if parts is None:
        return z
    shares = parts.shares.astype(z.dtype)
    merged = matmul(matmul(shares, z), shares.T)
    return (merged + merged.swapaxes(-1, -2)) / 2
