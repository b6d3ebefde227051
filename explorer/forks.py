"""Keep a forked child from waiting for threads that exist only in its parent."""

import os
import sys
import threading
from collections.abc import Callable
from functools import cached_property

_jax_is_lost = False


class Lock:
    """A re-entrant lock that is free in a forked child, whichever thread held it in the parent."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.RLock] = {}

    def __enter__(self) -> None:
        self._by_process.setdefault(os.getpid(), threading.RLock()).acquire()

    def __exit__(self, *_: object) -> None:
        if lock := self._by_process.get(os.getpid()):
            lock.release()


def after_fork(action: Callable[[], object]) -> None:
    """Call a function in every forked child."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=action)


def jax_is_lost() -> bool:
    """Tell whether this process was forked from one that had started JAX."""
    return _jax_is_lost


def _refuse(*_: object, **__: object) -> None:
    # No ZthError, which a sweep would record as a fault of one design.
    raise RuntimeError(
        "This work needs JAX, which cannot run in a process that was forked after JAX had started. "
        'Start the workers with multiprocessing.get_context("spawn").'
    )


def _disable_jax() -> None:
    """Forget every compiled program, and refuse the tracing that any new one starts with."""
    global _jax_is_lost
    if getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _jax_is_lost = True
        sys.modules["jax"].monitoring.register_scalar_listener(_refuse)
        sys.modules["jax"].clear_caches()


def _free_cached_properties() -> None:
    """Before Python 3.12, each cached property has one lock for all the instances of its class."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("explorer.", "kernels.")):
            for kind in (value for value in vars(module).values() if isinstance(value, type)):
                for member in vars(kind).values():
                    if isinstance(member, cached_property):
                        vars(member)["lock"] = threading.RLock()


after_fork(_disable_jax)
if sys.version_info < (3, 12):
    after_fork(_free_cached_properties)
