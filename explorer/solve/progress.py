"""Report the steps of a long solve, and let its caller cancel it between them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from explorer.errors import SolveError

Listener = Callable[[str, float], None]  # of a step, and of its forecast in seconds or 0
_listeners: list[Listener] = []
_silent = ContextVar("silent", default=False)
_keep_going: ContextVar[Callable[[], bool] | None] = ContextVar("keep_going", default=None)


def raise_if_cancelled() -> None:
    """Raise SolveError if the caller has cancelled this solve."""
    keep_going = _keep_going.get()
    if keep_going is not None and not keep_going():
        raise SolveError("The solve was abandoned.")


@contextmanager
def cancellable(keep_going: Callable[[], bool] | None) -> Iterator[None]:
    """End the solves within this context at their next step, once `keep_going` returns False.

    They raise SolveError. None leaves them to any such context further out.
    """
    token = _keep_going.set(keep_going or _keep_going.get())
    try:
        yield
    finally:
        _keep_going.reset(token)


def report(step: str, seconds: float = 0.0) -> None:
    """Tell every listener what a solver is about to do, unless the solve was cancelled."""
    raise_if_cancelled()
    for listener in () if _silent.get() else _listeners:
        listener(step, seconds)


@contextmanager
def silenced() -> Iterator[None]:
    """Report none of the steps within this context, which are small parts of a larger one."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Pass every report to a function, from whichever thread it comes."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
