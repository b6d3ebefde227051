"""Memoise the stages of a computation by the bytes of their input arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

from cachetools import Cache, LRUCache

from explorer.forks import ForkSafeLock
from kernels.numerics import backend, trees

T = TypeVar("T")
CachePerStage = defaultdict[Hashable, Cache[bytes, Any]]

_lock = ForkSafeLock()  # a sweep's threads share one Memo, and a Cache is not thread-safe


def _nbytes(arrays: object) -> int:
    return sum(leaf.nbytes for leaf in trees.leaves(arrays))


class Memo:
    """Holds, for each stage, the first results that fit in `capacity` bytes, and the latest too.

    A sweep scans its inputs cyclically. If they do not all fit, evicting the least recently used
    result would never give a hit, so the first results are never evicted. The latest serve the
    neighbouring blocks of a sweep, which share their slowest inputs. At least one is kept.
    """

    def __init__(self, capacity: int) -> None:
        self._first: CachePerStage = defaultdict(partial(Cache, capacity, _nbytes))
        room = max(capacity, 1)
        latest = partial(LRUCache, room, lambda arrays: min(max(_nbytes(arrays), 1), room))
        self._latest: CachePerStage = defaultdict(latest)

    def __call__(self, stage: Hashable, run: Callable[..., T], *inputs: object) -> T:
        """Return `run(*inputs)`, from the cache if possible. JAX's arrays bypass the cache."""
        if backend.on_jax(inputs):
            return run(*inputs)
        key = b"".join(leaf.dtype.char.encode() + leaf.tobytes() for leaf in trees.leaves(inputs))
        with _lock:
            first, latest = self._first[stage], self._latest[stage]
            if key in first or key in latest:
                return first[key] if key in first else latest[key]
        output = run(*inputs)
        with _lock:
            (first if first.currsize + _nbytes(output) <= first.maxsize else latest)[key] = output
        return output
