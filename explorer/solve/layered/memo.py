"""Remember the results of stages by their inputs."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from kernels.numerics import backend, trees

T = TypeVar("T")


class Memo:
    """Keeps, for each stage, the first results that fit in `room` bytes, and the latest."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._used: dict[Hashable, int] = {}
        self._kept: dict[tuple[Hashable, bytes], Any] = {}
        self._latest: dict[Hashable, tuple[bytes, Any]] = {}

    def __call__(self, stage: Hashable, run: Callable[..., T], *inputs: object) -> T:
        """Run a stage, unless its result is known."""
        if backend.on_jax(inputs):
            return run(*inputs)
        key = b"".join(leaf.dtype.char.encode() + leaf.tobytes() for leaf in trees.leaves(inputs))
        if (stage, key) in self._kept:
            return self._kept[stage, key]
        nothing: tuple[None, Any] = None, None
        known, result = self._latest.get(stage, nothing)
        if known != key:
            self._latest[stage] = key, (result := run(*inputs))
            size = sum(leaf.nbytes for leaf in trees.leaves(result))
            self._used[stage] = self._used.get(stage, 0) + size
            if self._used[stage] <= self._room:
                self._kept[stage, key] = result
        return result
