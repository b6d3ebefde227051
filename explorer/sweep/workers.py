"""Where blocks are solved: on this machine's threads or JAX devices, or on a Dask cluster."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import numpy as np

from explorer.errors import InputError, SolveError
from explorer.solve import cache
from explorer.threads import WORKERS

T = TypeVar("T")

BUDGET = 96 * 2**20  # bytes for a block's work on a CPU, where small blocks stay in the cache
_DEVICE_SHARE = 1 / 8  # of an accelerator's memory: the estimates are rough, and results wait
_HEAP_BLOCK = 31 * 2**20  # bytes, just under the most that glibc adapts its thresholds to
_PER_ACCELERATOR = 2  # threads: one lays out and records its block while the other's is solved
_WORKER_SHARE = 1 / 8  # of the memory that Dask allows a thread; it pauses a worker at 80%
_TIMEOUT = 10  # s


class Workers(NamedTuple):
    """Something that runs functions."""

    submit: Callable[..., Future[Any]]
    lanes: Callable[[], int]  # how many it can run at once
    budget: int  # bytes for one block's work
    name: str
    cached: bool = True  # they run on CPUs, where a block should stay in the cache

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


def _keep_freed_memory() -> None:
    """Free a large block, after which glibc keeps smaller ones for reuse.

    Until then it hands each temporary array back to the system, which takes a third of the time.
    """
    np.empty(_HEAP_BLOCK, np.uint8)


@contextlib.contextmanager
def on_threads(alone: bool) -> Iterator[Workers]:
    """Give NumPy a few threads, or one for work that has threads of its own."""
    count = 1 if alone else WORKERS
    _keep_freed_memory()
    with ThreadPoolExecutor(count, "zth-sweep") as pool:
        yield Workers(pool.submit, lambda: count, BUDGET, f"{count} threads")


@contextlib.contextmanager
def on_devices() -> Iterator[Workers]:
    """Give every local device its threads. A lone CPU gets a few, since XLA leaves cores idle."""
    import jax

    _keep_freed_memory()
    devices = jax.local_devices()
    name = f"{len(devices)} x {devices[0].device_kind}"
    if not (on_cpu := devices[0].platform == "cpu"):
        devices = devices * _PER_ACCELERATOR
    elif len(devices) == 1:
        devices = devices * WORKERS
    free: SimpleQueue[Any] = SimpleQueue()
    for device in devices:
        free.put(device)

    def claim() -> None:
        jax.default_device(free.get()).__enter__()  # for the life of the thread

    with ThreadPoolExecutor(len(devices), "zth-sweep", claim) as pool:
        budget = min(map(device_budget, devices))
        yield Workers(pool.submit, lambda: len(devices), budget, name, on_cpu)


def _offer(dask_worker: Any) -> tuple[int, bool]:
    """Return a worker's budget, within what Dask allows it, and whether its device is a CPU."""
    import jax

    device, allowed = jax.local_devices()[0], dask_worker.memory_manager.memory_limit or math.inf
    budget = min(device_budget(device), _WORKER_SHARE * allowed / dask_worker.state.nthreads)
    return int(budget), device.platform == "cpu"


def _on_worker(function: Callable[..., T], *arguments: object) -> T:
    """Run a task with the worker's own folder of compiled kernels."""
    cache.keep_by_default()
    return function(*arguments)


@contextlib.contextmanager
def on_cluster(address: str, warn: Callable[[str], object]) -> Iterator[Workers]:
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
        executor = client.get_executor(pure=False)
        try:
            if not client.nthreads():  # the blocks are cut once, to suit the workers' devices
                warn(f"The scheduler at {address} has no workers yet. Waiting for the first.")
                client.wait_for_workers(1)
            offers = [
                own
                for own in client.run(_offer, on_error="ignore").values()
                if isinstance(own, tuple)
            ]
            budgets, on_cpu = zip(*offers or [(BUDGET, True)], strict=True)

            def lanes() -> int:  # two for each thread, so that none waits for the network
                return 2 * max(sum(client.nthreads().values()), 1)

            submit, name = (
                partial(executor.submit, _on_worker),
                f"{lanes() // 2} threads of a cluster",
            )
            yield Workers(submit, lanes, min(budgets), name, any(on_cpu))
        except (KilledWorker, FutureCancelledError, OSError, ImportError) as error:
            raise SolveError(f"The cluster failed: {error}. Go on with --resume.") from None
        finally:
            executor.shutdown(wait=False)
