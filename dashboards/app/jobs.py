"""Long work in the background, and the files that it leaves. Both are known by random tokens."""

import base64
import contextlib
import os
import secrets
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import explorer

MOST_RUNNING = 2  # jobs share the cores with the live view
MOST_KEPT = 16  # ended jobs, whose results take up memory or disk
UPLOAD_BYTES = 64 * 2**20  # an upload is held in memory whole


@dataclass
class Job:
    """One piece of work. `result` or `error` is set once it has ended."""

    path: Path  # the job's own file, should it need one
    status: str = "Compiling..."
    share: float | None = None  # of the work done, if that is known
    partial: Any = None  # what there is to show while it runs
    reports: int = 0  # counts them, so that nothing is drawn twice
    result: Any = None
    error: str | None = None
    cancelled: bool = False

    @property
    def running(self) -> bool:
        """Whether it has yet to end."""
        return self.result is None and self.error is None

    def report(self, status: str, share: float | None = None) -> None:
        """Note progress. After a cancellation this interrupts the work, like Ctrl-C."""
        self.status, self.share, self.reports = status, share, self.reports + 1
        if self.cancelled:
            raise KeyboardInterrupt


class Jobs:
    """The server's store. It keeps the latest few jobs, in a folder that ends with it."""

    def __init__(self, parent: Path | None = None) -> None:
        self._folder = tempfile.TemporaryDirectory(
            prefix="zth-dashboard-", dir=parent, ignore_cleanup_errors=True
        )
        self._jobs: dict[str, Job] = {}
        self._kept: set[str] = set()
        self._lock = threading.Lock()

    def close(self) -> None:
        """Cancel all work and delete the files."""
        for job in self._jobs.values():
            job.cancelled = True
        self._folder.cleanup()

    def _add(self, work: bool) -> tuple[str, Job]:
        token = secrets.token_hex(16)
        with self._lock:
            if work and sum(job.running for job in self._jobs.values()) >= MOST_RUNNING:
                raise explorer.InputError(
                    f"{MOST_RUNNING} jobs are running already. Wait, or cancel one."
                )
            ended = [
                key for key, job in self._jobs.items() if not job.running and key not in self._kept
            ]
            for key in ended[: max(0, len(ended) - MOST_KEPT + 1)]:
                self._jobs.pop(key).path.unlink(missing_ok=True)
            self._jobs[token] = Job(Path(self._folder.name) / token)
        return token, self._jobs[token]

    def get(self, token: str | None) -> Job | None:
        """Return a job, unless it has been forgotten."""
        return self._jobs.get(token or "")

    def result(self, token: str | None) -> Any:
        """Return a job's result, if it has one."""
        job = self.get(token)
        return job.result if job else None

    def reserve(self) -> tuple[str, Job]:
        """Return a job for the caller to fill in itself."""
        return self._add(work=False)

    def keep(self, result: object) -> str:
        """Hold a ready result for as long as the server runs."""
        token, job = self.reserve()
        job.result = result
        self._kept.add(token)
        return token

    def start(self, work: Callable[[Job], object]) -> str:
        """Run work in a thread of its own."""
        token, job = self._add(work=True)

        def run() -> None:
            try:
                job.result = work(job)
            except KeyboardInterrupt:
                job.error = "Cancelled."
            except explorer.ZthError as error:
                job.error = str(error).replace(str(job.path), "the file")
            except Exception:
                job.error = "The job failed unexpectedly. The terminal shows why."
                raise

        threading.Thread(target=run, daemon=True).start()
        return token

    @contextlib.contextmanager
    def scratch(self, name: str) -> Iterator[Path]:
        """Yield a path of our own choosing that is deleted afterwards."""
        with tempfile.TemporaryDirectory(dir=self._folder.name) as folder:
            try:
                yield Path(folder) / name
            except explorer.ZthError as error:
                raise type(error)(str(error).replace(folder + os.sep, "")) from None
            except OSError as error:
                raise explorer.InputError(f"Cannot write {name}: {error.strerror}.") from None

    @contextlib.contextmanager
    def scratch_copy(self, name: str, contents: bytes) -> Iterator[Path]:
        """Yield an upload as a file that is deleted afterwards."""
        with self.scratch(file_name(name)) as path:
            path.write_bytes(contents)
            yield path


def file_name(uploaded: str) -> str:
    """Keep only the last part of an upload's name, which tells its format."""
    own = "".join(c for c in PureWindowsPath(uploaded).name if c.isprintable())
    return own.lstrip(".")[-60:] or "upload"


def uploaded(contents: str) -> bytes:
    """Return the bytes of an upload, which arrives as a data URL."""
    data = base64.b64decode(contents.partition(",")[2])
    if len(data) > UPLOAD_BYTES:
        raise explorer.InputError(f"Uploads are limited to {UPLOAD_BYTES >> 20} MiB.")
    return data
