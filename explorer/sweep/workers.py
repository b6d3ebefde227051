"""Where blocks are solved: on this machine's threads or JAX devices, or on a Dask cluster."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import numpy as np

from explorer.errors import InputError, SolveError
from explorer.threads import WORKERS

T = TypeVar("T")

BUDGET = 96 * 2**20  # bytes for a block's work on a CPU, where small blocks stay in the cache
_DEVICE_SHARE = 1 / 8  # of an accelerator's memory: the estimates are rough, and results wait
_HEAP_BLOCK = 31 * 2**20  # bytes, just under the most that glibc adapts its thresholds to
_TIMEOUT = 10  # s


class Workers(NamedTuple):
    """Something that runs functions."""

    submit: Callable[..., Future[Any]]
    lanes: Callable[[], int]  # how many it can run at once
    budget: int  # bytes for one block's work
    name: str

    def map(
        self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[Any, T]]:
        """Call a function on tasks (key, *arguments), and yield keys and results as they come.

        Few are in flight, so that memory does not grow with the sweep. They go on running while
        the caller handles a result.
        """
        waiting, running = iter(tasks), dict[Future[T], Any]()
        try:
            while True:
                for key, *arguments in islice(waiting, max(self.lanes() + 1 - len(running), 0)):
                    running[self.submit(function, *arguments)] = key
                if not running:
                    return
                done = wait(running, 1.0, FIRST_COMPLETED).done
                for future in [own for own in running if own in done][:1]:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()


def device_budget(device: Any) -> int:
    """Return the bytes that one block may use on a device."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return int(limit * _DEVICE_SHARE) if limit else BUDGET


@contextlib.contextmanager
def on_threads(alone: bool) -> Iterator[Workers]:
    """Give NumPy a few threads, or one for work that has threads of its own."""
    count = 1 if alone else WORKERS
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Until then it hands
    # each of NumPy's temporary arrays back to the system, which takes a third of the time.
    np.empty(_HEAP_BLOCK, np.uint8)
    with ThreadPoolExecutor(count, "zth-sweep") as pool:
        yield Workers(pool.submit, lambda: count, BUDGET, f"{count} threads")


@contextlib.contextmanager
def on_devices() -> Iterator[Workers]:
    """Give every local device a thread. A lone CPU gets a few, since XLA leaves cores idle."""
    import jax

    devices = jax.local_devices()
    name = f"{len(devices)} x {devices[0].device_kind}"
    if len(devices) == 1 and devices[0].platform == "cpu":
        devices = devices * WORKERS
    free: SimpleQueue[Any] = SimpleQueue()
    for device in devices:
        free.put(device)

    def claim() -> None:
        jax.default_device(free.get()).__enter__()  # for the life of the thread

    with ThreadPoolExecutor(len(devices), "zth-sweep", claim) as pool:
        yield Workers(pool.submit, lambda: len(devices), min(map(device_budget, devices)), name)


def _local_budget() -> int:
    import jax

    return device_budget(jax.local_devices()[0])


@contextlib.contextmanager
def on_cluster(address: str) -> Iterator[Workers]:
    """Connect to a Dask scheduler. It gives the blocks of a lost worker to the others."""
    try:
        from distributed import Client, KilledWorker
        from distributed.client import FutureCancelledError
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install '.[cluster]'"
        ) from None
    try:
        client = Client(address, timeout=_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        threads, executor = sum(client.nthreads().values()), client.get_executor(pure=False)
        try:
            budgets = client.run(_local_budget, on_error="ignore").values()
            budget = min((own for own in budgets if isinstance(own, int)), default=BUDGET)

            def lanes() -> int:  # two for each thread, so that none waits for the network
                return 2 * max(sum(client.nthreads().values()), 1)

            yield Workers(executor.submit, lanes, budget, f"{threads} threads of a cluster")
        except (KilledWorker, FutureCancelledError, OSError, ImportError) as error:
            raise SolveError(f"The cluster failed: {error}. Go on with --resume.") from None
        finally:
            executor.shutdown(wait=False)
