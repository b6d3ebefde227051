"""Make the package safe to use in a child of os.fork(), as multiprocessing starts them.

A child has only the thread that forked. It would wait for ever on a lock that another thread held,
or on JAX's thread pool. So locks are renewed in the child, and a JAX that had started is disabled.
"""

import os
import sys
import threading
from collections.abc import Callable
from functools import cached_property

_jax_disabled = False


class ForkSafeLock:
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


def jax_is_disabled() -> bool:
    """Tell whether this process was forked from one that had started JAX."""
    return _jax_disabled


def _refuse_tracing(*_: object, **__: object) -> None:
    # Not a ZthError, which a sweep would record as the failure of a single design.
    raise RuntimeError(
        "This work needs JAX, which cannot run in a process that was forked after JAX had started. "
        'Start the workers with multiprocessing.get_context("spawn").'
    )


def _disable_jax() -> None:
    """Forget every compiled program, and refuse the tracing that any new one starts with."""
    global _jax_disabled
    if getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _jax_disabled = True
        sys.modules["jax"].monitoring.register_scalar_listener(_refuse_tracing)
        sys.modules["jax"].clear_caches()


def _renew_cached_property_locks() -> None:
    """Before Python 3.12, each cached property has one lock for all the instances of its class."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("explorer.", "kernels.")):
            for cls in (value for value in vars(module).values() if isinstance(value, type)):
                for member in vars(cls).values():
                    if type(member) is cached_property:
                        vars(member)["lock"] = threading.RLock()


after_fork(_disable_jax)
if sys.version_info < (3, 12):
    after_fork(_renew_cached_property_locks)
