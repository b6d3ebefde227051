"""Call functions in a child Python process, which has a global interpreter lock (GIL) of its own.

`multiprocessing` would run the user's script again in each child, or fork a process that has
threads. This child starts from the present module. Pickled calls arrive on its standard input, and
it ends as soon as that closes, so it never outlives its parent.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from explorer.errors import SolveError

T = TypeVar("T")


def python_child(module: str, **variables: str) -> tuple[list[str], dict[str, str]]:
    """Return the command and the environment that run a module with this process's packages."""
    path = os.pathsep.join(filter(None, sys.path))
    environment = os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"} | variables
    return [sys.executable, "-P", "-W", "ignore", "-m", module], environment


class Child:
    """A process that works on one core, with NumPy. It serves one thread at a time."""

    def __init__(self) -> None:
        command, environment = python_child(__name__, ZTH_CORES="1", ZTH_BACKEND="numpy")
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        # In a session of its own, Ctrl-C reaches only the parent.
        self._process = subprocess.Popen(command, env=environment, start_new_session=True, **pipes)

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        """Return what a function returns in the child, or raise what it raises."""
        calls, replies = self._process.stdin, self._process.stdout
        assert calls is not None and replies is not None
        try:
            pickle.dump(pickle.dumps((function, arguments)), calls)
            calls.flush()
            result, error = pickle.load(replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise SolveError(
                "A worker process was ended, perhaps for lack of memory. Set ZTH_CORES to fewer "
                "cores, and go on with --resume."
            ) from None
        if error:
            raise error
        return result

    def kill(self) -> None:
        """End the process, and with it any call that is running."""
        self._process.kill()

    def close(self) -> None:
        """End the process and release its pipes, once no thread uses them."""
        with suppress(OSError), self._process:
            self.kill()


def _serve() -> None:
    replies, calls = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[bytes]()
    os.dup2(2, 1)  # whatever is printed must not mix with the replies

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            function, arguments = pickle.loads(calls.get())
            reply = pickle.dumps((function(*arguments), None), pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            error.add_note(traceback.format_exc())
            reply = pickle.dumps((None, error))
        try:
            replies.write(reply)
            replies.flush()
        except OSError:
            os._exit(0)


if __name__ == "__main__":
    _serve()
