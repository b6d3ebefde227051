"""Tables, JSON and progress bars on the terminal."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from explorer.interrupts import on_interrupt
from explorer.solve import progress

_PATIENCE = 3.0  # s, before a command says what it is doing
_LOG_EVERY = 10.0  # s


def print_json(result: Mapping[str, object]) -> None:
    """Print one JSON object. NaN is never a result, so it is an error here."""
    print(json.dumps(result, allow_nan=False))


def plain(value: Any) -> Any:
    """Turn arrays into lists for JSON: NaN into None, and complex numbers into their parts."""
    if hasattr(value, "dtype"):
        if value.dtype.kind == "c":
            return {"real": plain(value.real), "imag": plain(value.imag)}
        if value.dtype.kind != "f" or (value == value).all():
            return value.tolist()
        return [plain(item) for item in value] if value.ndim else None
    return None if isinstance(value, float) and math.isnan(value) else value


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print aligned columns: names to the left, the rest to the right. Nothing is cut short."""
    lines = [list(header), *map(list, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}")
    for first, *rest in lines:
        print("  ".join(["", first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip())


def print_columns(title: str, columns: Mapping[str, Sequence[str]]) -> None:
    """Print a table that is given by columns, unless it has no rows."""
    if rows := list(zip(*columns.values(), strict=True)):
        print_table(title, list(columns), rows)


def print_facts(facts: Mapping[str, object]) -> None:
    """Print labelled values, one to a line."""
    width = max(map(len, facts))
    for label, value in facts.items():
        print(f"  {label:{width}}  {value}")


def duration(seconds: float) -> str:
    """Round a time for reading."""
    for limit, size, unit in (90, 1, "s"), (5400, 60, "min"), (172_800, 3600, "h"):
        if seconds < limit:
            return f"{math.ceil(seconds / size)} {unit}"
    return f"{seconds / 86_400:,.0f} days"


@contextmanager
def solver_progress() -> Iterator[None]:
    """Say what the solver is doing on standard error, once a command has taken a while.

    A terminal gets one line that changes, and a log file a line now and then.
    """
    live, due = sys.stderr.isatty(), time.monotonic() + _PATIENCE

    def show(step: str) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            line, due = f"Solving: {step}", now + (0 if live else _LOG_EVERY)
            print(
                f"{line}\x1b[K\r" if live else line,
                end="" if live else "\n",
                file=sys.stderr,
                flush=True,
            )
            shown.append(step)

    shown: list[str] = []
    try:
        with progress.listening(show):
            yield
    finally:
        print("\x1b[K" * bool(live and shown), end="", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (done, total) that draws a bar on standard error.

    In a log file the bar becomes a line for each tenth of the work.
    """
    if not sys.stderr.isatty():
        tenths = {0}

        def log(done: int, total: int) -> None:
            if (tenth := 10 * done // total) not in tenths:
                tenths.add(tenth)
                print(f"{label}: {done:,} of {total:,}", file=sys.stderr)

        yield log
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True)
    with on_interrupt(bar.stop), bar:  # it hides the cursor
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
