"""Run work on Python threads, and limit the BLAS library to one thread meanwhile.

BLAS's idle threads spin. With the small matrices of this package they gain little, and on a busy
machine they make a solve many times slower. NumPy releases the GIL, so Python threads do scale.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache, cached_property
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from explorer.errors import InputError, shown
from explorer.forks import ForkSafeLock, after_fork

T = TypeVar("T")


def _cores() -> int:
    """Count the cores that this process may use, or return ZTH_CORES if that is fewer."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    allowed = os.getenv("ZTH_CORES", "").strip() or str(cores)
    if not allowed.isdecimal() or not int(allowed):
        raise InputError(f"ZTH_CORES = {shown(allowed)} must be a whole number, and at least 1.")
    return min(cores, int(allowed))


WORKERS = _cores()
# The settings of glibc's mallopt, by their numbers: the most that it would adapt them to itself.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_HEAP_THRESHOLDS = {_M_MMAP_THRESHOLD: 2**25, _M_TRIM_THRESHOLD: 2**26}  # bytes
_NAME = "zth-worker"  # the prefix of the pool threads' names
_pool = ThreadPoolExecutor(WORKERS, _NAME)
_in_pool = ContextVar("in_pool", default=False)  # also on the threads that a pool's task starts
_lock, _blas_limit = ForkSafeLock(), ExitStack()
_holders: list[int] = []  # the threads within `one_blas_thread`, once for each entry


def _reset_in_child() -> None:
    global _pool
    _pool = ThreadPoolExecutor(WORKERS, _NAME)
    _holders[:] = [holder for holder in _holders if holder == threading.get_ident()]
    if not _holders:
        _blas_limit.close()


after_fork(_reset_in_child)


class unlocked_property(cached_property[T]):
    """A cached property that may wait for other threads, which read it on other instances.

    Before Python 3.12, all the instances of a class share one lock, and they would deadlock.
    """

    def __init__(self, function: Callable[[Any], T]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


@cache
def keep_freed_memory() -> None:
    """Have glibc reuse temporary arrays, as handing each back to the system takes most of the time.

    This also overrides the very low threshold with which Dask starts its workers.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for setting in _HEAP_THRESHOLDS.items():
            mallopt(*setting)


def parallel_map(function: Callable[[Any], T], arguments: Sequence[Any]) -> list[T]:
    """Map a function on the thread pool. A nested call runs serially, or it could deadlock."""
    if len(arguments) < 2 or _in_pool.get():
        return list(map(function, arguments))
    (context := copy_context()).run(_in_pool.set, True)
    return list(_pool.map(lambda argument: context.copy().run(function, argument), arguments))


def run_concurrently(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run a few long jobs at once, outside the pool, so that each may still use `parallel_map`."""
    if len(jobs) < 2:
        return [job() for job in jobs]
    futures = [Future[T]() for _ in jobs]

    def run(job: Callable[[], T], future: Future[T]) -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    # They are daemons, so that Ctrl-C does not wait for them.
    for job, future in zip(jobs, futures, strict=True):
        threading.Thread(target=copy_context().run, args=(run, job, future), daemon=True).start()
    wait(futures)
    return [future.result() for future in futures]


@cache
def _controller(*scipy_loaded: bool) -> ThreadpoolController:
    """Find the BLAS libraries. SciPy brings another, so the arguments key the cache."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, for as long as any Python thread is within this context."""
    with _lock:
        if not _holders:
            controller = _controller("scipy.linalg" in sys.modules, "scipy.special" in sys.modules)
            _blas_limit.enter_context(controller.limit(limits=1, user_api="blas"))
        _holders.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _holders.remove(threading.get_ident())
            if not _holders:
                _blas_limit.close()
