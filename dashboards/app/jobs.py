"""Long work in the background, and the files that it leaves. Both are known by random tokens."""

import base64
import contextlib
import os
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

import explorer
from dashboards.app.words import words

MOST_RUNNING = 2  # jobs share the cores with the live view
MOST_KEPT = 16  # ended jobs, whose results take up memory or disk
_PATIENCE = 0.4  # s, for which a poll waits for its job to end
_ABANDONED = 10.0  # s without a poll, after which a job gives way to another: its tab has gone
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
    keeps_best: bool = False  # whether it has a result even when cancelled, which is worth a wait
    polled: float = field(default_factory=time.monotonic)
    ended: threading.Event = field(default_factory=threading.Event)

    @property
    def running(self) -> bool:
        """Whether it has yet to end."""
        return self.result is None and self.error is None

    def cancel(self, at_once: bool = False) -> None:
        """Stop the work at its next step. Unless it keeps its best, the job counts as ended now."""
        self.cancelled = True
        if self.running and (at_once or not self.keeps_best):
            self.error = "Cancelled."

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
            job.cancel()
        self._folder.cleanup()

    def _add(self, work: bool) -> tuple[str, Job]:
        token = secrets.token_hex(16)
        with self._lock:
            running = [job for job in self._jobs.values() if job.running and work]
            for job in running if len(running) >= MOST_RUNNING else ():
                if time.monotonic() - job.polled > _ABANDONED:
                    job.cancel(at_once=True)
            if sum(job.running for job in running) >= MOST_RUNNING:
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
        """Return the result that a page holds a token of, if it holds one."""
        if not token:
            return None
        with self._lock:
            if not (job := self._jobs.pop(token, None)):
                raise explorer.InputError(
                    f"The server keeps its latest {MOST_KEPT} results, and no longer has this "
                    "one. Run it or open it again."
                )
            self._jobs[token] = job  # what is in use is forgotten last
        return job.result

    def poll(self, token: str, cancel: bool) -> dict[str, Any]:
        """Wait a little for a job to end, and say how it stands."""
        if not (job := self.get(token)):
            return {"error": "The server has forgotten this job. Run it again."}
        if cancel:
            job.cancel()
        job.polled = time.monotonic()
        job.ended.wait(_PATIENCE * job.running)
        status = "Cancelling..." if job.cancelled else job.status
        progress = {"status": status, "share": job.share, "reports": job.reports}
        return progress | {"running": job.running, "error": job.error}

    def reserve(self) -> tuple[str, Job]:
        """Return a job for the caller to fill in itself."""
        return self._add(work=False)

    def keep(self, result: object) -> str:
        """Hold a ready result for as long as the server runs."""
        token, job = self.reserve()
        job.result = result
        self._kept.add(token)
        return token

    def start(self, work: Callable[[Job], object], keeps_best: bool = False) -> str:
        """Run work in a thread of its own."""
        token, job = self._add(work=True)
        job.keeps_best = keeps_best

        def run() -> None:
            try:
                with explorer.cancellable(lambda: job.error is None):
                    job.result = work(job)
            except KeyboardInterrupt:
                job.error = "Cancelled."
            except explorer.ZthError as error:
                job.error = job.error or words(str(error).replace(str(job.path), "the file"))
            except Exception:
                job.error = "The job failed unexpectedly. The terminal shows why."
                raise
            finally:
                job.ended.set()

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
