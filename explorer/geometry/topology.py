"""Tell which designs have their faces in the same order, and which solids and boxes touch.

Whether a structure can be built depends on that order alone. Its results are smooth in its
dimensions until two faces that touch pass each other.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from explorer.geometry.cells import COINCIDENT
from kernels.design import Design
from kernels.numerics.backend import Array

Ends = Float[np.ndarray, "*#design box 2"]


def _joined(parts: Sequence[Float[Array, "*#design _box 2"]]) -> Ends:
    shape = np.broadcast_shapes(*(own.shape[:-2] for own in parts))
    return np.concatenate([np.broadcast_to(own, shape + own.shape[-2:]) for own in parts], -2)


def _ends(design: Design) -> list[Ends]:
    """Return the layers, any blocks, the ports and the probes, along x, y and depth."""
    structure, thickness, (depth, height) = design.structure, design.stack.thickness, design.levels
    bottoms, half, found = np.cumsum(thickness, -1), np.array([-0.5, 0.5]), []
    for n, spans in enumerate((design.x, design.y)):
        outline = spans.extent[..., None] + np.zeros(thickness.shape[-1])
        outline = outline if structure is None else structure.extent[..., n]
        found.append(
            [outline[..., None] * half, spans.center[..., None] + spans.size[..., None] * half]
        )
    levels = np.stack(np.broadcast_arrays(depth, depth + height), -1)
    found.append([np.stack([bottoms - thickness, bottoms], -1), levels])
    if structure is not None:
        for n, own in enumerate(found):
            own.insert(1, np.stack([structure.low[..., n], structure.high[..., n]], -1))
    return [_joined(own) for own in found]


def _ranks(ends: Ends) -> Int[np.ndarray, "*#design box 2"]:
    """Number the distinct planes along one axis."""
    sizes, flat = np.diff(ends)[..., 0], ends.reshape(*ends.shape[:-2], -1)
    close = COINCIDENT * np.where(sizes > 0, sizes, np.inf).min(-1, keepdims=True)
    order = np.argsort(flat, -1)
    with np.errstate(invalid="ignore"):  # an unbounded stack has planes at infinity
        apart = (
            np.diff(np.take_along_axis(flat, order, -1), prepend=flat.min(-1)[..., None]) > close
        )
    ranks = np.empty(flat.shape, int)
    np.put_along_axis(ranks, order, np.cumsum(apart, -1), -1)
    return ranks.reshape(ends.shape)


class Arrangements:
    """Sorts a grid of designs by the order of their faces, and by any further `flags`."""

    def __init__(self, design: Design, *flags: Bool[Array, "*#design _flag"]) -> None:
        self._ranks, rng = [_ranks(own) for own in _ends(design)], np.random.default_rng(0)
        tables = [*(own.reshape(*own.shape[:-2], -1) for own in self._ranks), *flags]
        digest = np.asarray(sum(own @ rng.integers(2**36, size=own.shape[-1]) for own in tables))
        _, first, kind = np.unique(digest, return_index=True, return_inverse=True)
        self.kind: Int[np.ndarray, "*#design"] = kind.reshape(digest.shape)
        self.examples = [tuple(map(int, np.unravel_index(n, digest.shape))) for n in first]

    def _contacts(self, index: tuple[int, ...]) -> int:
        ranks = np.stack(
            [np.broadcast_to(r, self.kind.shape + r.shape[-2:])[index] for r in self._ranks]
        )
        i, j = np.nonzero((ranks[:, :, None, 0] <= ranks[:, None, :, 1]).all(0))
        touching = (ranks[:, j, 0] <= ranks[:, i, 1]).all(0)
        i, j = i[touching], j[touching]
        sides = np.sign(ranks[:, i, :, None] - ranks[:, j, None, :])
        return 1 + zlib.crc32(b"".join(own.tobytes() for own in (i, j, sides)))

    def contacts(self) -> Int[np.ndarray, "*#design"]:
        """Return a positive label, which is equal where the same things touch in the same way."""
        return np.array([self._contacts(index) for index in self.examples])[self.kind]
