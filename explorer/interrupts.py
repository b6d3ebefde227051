"""End the command on SIGINT or SIGTERM, whatever its threads are doing.

Python runs a signal's handler in the main thread and between bytecodes, so never while that thread
compiles or waits in C. But the signal's number goes to a socket at once, where two watchers see it:

- A thread runs the actions of `on_interrupt`, deletes the scratch files and ends the process.
  Nothing is unwound, so no worker is waited for.
- A thread needs the interpreter's lock, which a C call may hold for good. So where there is `fork`,
  a sentinel process kills a command that is still there a little later. It also deletes the scratch
  files of a command that has crashed.

Only the command calls `watch`. In any other program, Ctrl-C raises KeyboardInterrupt as usual.
"""

import atexit
import gc
import mmap
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from explorer.forks import Lock

_GRACE = 3.0  # s, for a command that polls to end by itself
_KILL_AFTER = 5.0  # s
_LEDGER_BYTES = 2**24  # reserved, and used only as far as it is filled
_HEAD = 8  # bytes that open the ledger, and say where it ends

_lock = Lock()
_actions: list[Callable[[], object]] = []
_ledger: mmap.mmap | None = None  # the scratch paths, in memory that the sentinel shares
_watcher: threading.Thread | None = None
_received = _polling = _succeeds = False


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold KeyboardInterrupt back until the end. In a call from C to Python, it can be a crash."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt


@contextmanager
def atomic() -> Iterator[None]:
    """Let a short block run wholly before a signal takes effect, or not at all."""
    with _lock if _watcher else uninterrupted():
        yield


@contextmanager
def on_interrupt(action: Callable[[], object]) -> Iterator[None]:
    """Call a function, from another thread, if a signal ends the command within the block."""
    with atomic():
        _actions.append(action)
    try:
        yield
    finally:
        with atomic():
            _actions.remove(action)


def delete_on_interrupt(path: Path) -> None:
    """Note a scratch file or folder. Its name must be one that nothing else will ever have."""
    if _ledger is not None:
        with _lock, suppress(ValueError):  # full, after some 100,000 paths
            _ledger.write(os.fsencode(path.absolute()) + b"\0")
            _ledger[:_HEAD] = _ledger.tell().to_bytes(_HEAD)  # last, so no path is read in part


def poll() -> None:
    """Raise KeyboardInterrupt after a signal. A command that polls gets time to end by itself."""
    global _polling
    if threading.current_thread() is threading.main_thread():
        _polling = True
        if _received:
            raise KeyboardInterrupt


def succeed_on_interrupt() -> None:
    """Exit with status 0 on a signal, which is how a server normally ends."""
    global _succeeds
    _succeeds = True


def run_child(
    command: Sequence[str | Path], data: bytes = b"", timeout: float | None = None, **options: Any
) -> subprocess.CompletedProcess[str]:
    """Run a program on some input, and capture its output. It does not outlive the command."""

    def stop() -> None:
        child.terminate()
        with suppress(subprocess.TimeoutExpired):
            child.wait(1)
        child.kill()

    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with ExitStack() as stack:
        with atomic():
            child = stack.enter_context(subprocess.Popen(command, **pipes | options))
            stack.callback(stop)
            stack.enter_context(on_interrupt(stop))
        streams = child.communicate(data, timeout)
    texts = ((stream or b"").decode(errors="replace").replace("\r\n", "\n") for stream in streams)
    return subprocess.CompletedProcess(command, child.returncode, *texts)


def _delete_scratch() -> None:
    assert _ledger is not None
    for path in _ledger[_HEAD : int.from_bytes(_ledger[:_HEAD])].split(b"\0")[:-1]:
        shutil.rmtree(os.fsdecode(path), ignore_errors=True)
        with suppress(OSError):
            os.unlink(path)


def _end_on_signal(signals: socket.socket) -> None:
    number = signals.recv(1, socket.MSG_PEEK)[0]
    time.sleep(_GRACE * _polling)
    sys.setswitchinterval(1e-5)  # or busy threads would delay each call to the system by 5 ms
    with _lock:
        try:
            with suppress(OSError):
                os.write(2, b"\r\x1b[K" * os.isatty(2))  # the line of progress
            for action in reversed(_actions.copy()):
                try:
                    action()
                except Exception as error:
                    with suppress(OSError):
                        print(f"error: {error}", file=sys.stderr)
        finally:
            os._exit(0 if _succeeds else 128 + number)


def _start_sentinel(signals: socket.socket, wakeup: socket.socket) -> None:
    if sys.platform == "win32":
        return
    command = os.getpid()
    gc.freeze()  # the collector then skips what is loaded, which saves as much as the fork costs
    if sentinel := os.fork():

        @cache
        def dismiss() -> None:
            with suppress(OSError):
                os.kill(sentinel, signal.SIGKILL)
                os.waitpid(sentinel, 0)

        # Actions run last to first. Without the sentinel, the alarm ends a command that sticks.
        _actions.extend([dismiss, partial(signal.alarm, 1)])
        atexit.register(dismiss)
        return
    try:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.set_wakeup_fd(-1)
        wakeup.close()
        signals.recv(1, socket.MSG_PEEK)  # a signal, or the end of the command
        deadline = time.monotonic() + _KILL_AFTER
        while os.getppid() == command and time.monotonic() < deadline:
            time.sleep(0.01)
        _delete_scratch()
        if os.getppid() == command:
            os.kill(command, signal.SIGKILL)
    finally:
        os._exit(0)


@contextmanager
def watch() -> Iterator[None]:
    """Take over the process's signals for good, before it has any threads, and run the command."""
    global _ledger, _watcher

    def note(*_: object) -> None:
        global _received
        _received = True

    signals, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    signal.set_wakeup_fd(wakeup.fileno(), warn_on_full_buffer=False)
    for number in signal.SIGINT, signal.SIGTERM:
        if signal.getsignal(number) is not signal.SIG_IGN:  # as for a script's background job
            signal.signal(number, note)
    _ledger = mmap.mmap(-1, _LEDGER_BYTES)
    _ledger.seek(_HEAD)
    with suppress(OSError):  # no more processes are allowed
        _start_sentinel(signals, wakeup)
    wakeup.detach()
    _actions.append(_delete_scratch)
    _watcher = threading.Thread(target=_end_on_signal, args=[signals], daemon=True)
    _watcher.start()
    try:
        yield
    except Exception:
        if _received and not _polling:  # such as a child's failure from the same Ctrl-C
            _watcher.join()
        raise
