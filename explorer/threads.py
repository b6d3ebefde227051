"""Share the work among threads of our own, and keep the linear algebra library to one.

Its idle threads spin. With matrices of this size they gain little, and on a busy machine they make
a solve many times slower.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from explorer.forks import Lock, after_fork

T = TypeVar("T")

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
WORKERS = min(_CORES or 1, 4)
_NAME = "zth-worker"
_pool = ThreadPoolExecutor(WORKERS, _NAME)
_lock, _limit = Lock(), ExitStack()
_users: list[int] = []  # the threads within `one_thread`, once for each time that they entered


def _forget_other_threads() -> None:
    global _pool
    _pool = ThreadPoolExecutor(WORKERS, _NAME)
    _users[:] = [user for user in _users if user == threading.get_ident()]
    if not _users:
        _limit.close()


after_fork(_forget_other_threads)


def in_parallel(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Apply a function to each item. A call from within runs in its own thread."""
    alone = len(items) < 2 or threading.current_thread().name.startswith(_NAME)
    return list(map(function, items) if alone else _pool.map(function, items))


def side_by_side(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run a few long jobs at once. Each may use `in_parallel`, which keeps every core busy."""
    if len(jobs) < 2:
        return [job() for job in jobs]
    futures = [Future[T]() for _ in jobs]

    def run(job: Callable[[], T], future: Future[T]) -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    # They are daemons, so that Ctrl-C does not wait for them.
    for pair in zip(jobs, futures, strict=True):
        threading.Thread(target=copy_context().run, args=(run, *pair), daemon=True).start()
    wait(futures)
    return [future.result() for future in futures]


@cache
def _controller(*loaded: bool) -> ThreadpoolController:
    """Find the libraries anew once SciPy, which brings its own, has been loaded."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold the limit for as long as any thread is inside."""
    with _lock:
        if not _users:
            _limit.enter_context(
                _controller("scipy.linalg" in sys.modules, "scipy.special" in sys.modules).limit(
                    limits=1, user_api="blas"
                )
            )
        _users.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _users.remove(threading.get_ident())
            if not _users:
                _limit.close()
