"""Tell the user what a long solve is doing, and let its caller abandon it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from explorer.errors import SolveError

_listeners: list[Callable[[str], None]] = []
_wanted: ContextVar[Callable[[], bool] | None] = ContextVar("wanted", default=None)


def stop_if_unwanted() -> None:
    """Raise SolveError if the caller no longer waits for this solve."""
    if (wanted := _wanted.get()) and not wanted():
        raise SolveError("The solve was abandoned.")


@contextmanager
def only_while(wanted: Callable[[], bool] | None) -> Iterator[None]:
    """Let the solves within end at their next step, once `wanted` returns False."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def report(step: str) -> None:
    """Say what a solver is about to do."""
    stop_if_unwanted()
    for listener in _listeners:
        listener(step)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Pass every report to a function, from whichever thread it comes."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
