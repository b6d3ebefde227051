"""Where blocks are solved: on local threads, processes or JAX devices, or on a Dask cluster."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from explorer.errors import InputError, SolveError
from explorer.processes import Child
from explorer.solve import cache
from explorer.threads import WORKERS, keep_freed_memory

T = TypeVar("T")

# These are chosen. `make bench ONLY=sweep` times the CPU's, and `make gpu-check` a GPU's.
CPU_MEMORY = 96 * 2**20  # bytes for a block's work on a CPU, where small blocks stay in the cache
_DEVICE_SHARE = 1 / 8  # of an accelerator's memory: the estimates are rough, and results wait
_PER_ACCELERATOR = 2  # threads: one lays out and records its block while the other's is solved
_WORKER_SHARE = 1 / 8  # of the memory that Dask allows a thread; it pauses a worker at 80%
_BATCH_THREADS = 2  # on NumPy; a batch's arrays are small, so more threads only contend for the GIL
_SECONDS_PER_PROCESS = 2.0  # of work, to repay its imports and the preparation of its solvers
_PROCESS_BYTES = 2 * 2**30  # of the machine's memory for each
_TIMEOUT = 10  # s, to reach a scheduler


class Workers(NamedTuple):
    """An executor, and what it can take."""

    submit: Callable[..., Future[Any]]
    lanes: Callable[[], int]  # how many it can run at once
    memory: int  # bytes for one block's work
    on_cpu: bool  # where a block should stay in the cache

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
                if future := next((oldest for oldest in running if oldest in done), None):
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()


def device_memory(device: Any) -> int:
    """Return the bytes that one block may use on a device."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return int(limit * _DEVICE_SHARE) if limit else CPU_MEMORY


@contextlib.contextmanager
def _pool(
    threads: int, memory: int, on_cpu: bool, initializer: Callable[[], object] | None = None
) -> Iterator[Workers]:
    keep_freed_memory()
    with ThreadPoolExecutor(threads, "zth-sweep", initializer) as pool:
        yield Workers(pool.submit, lambda: threads, memory, on_cpu)


def on_threads(several: bool) -> contextlib.AbstractContextManager[Workers]:
    """Give NumPy `several` threads, or one for work that has threads of its own."""
    return _pool(min(WORKERS, _BATCH_THREADS) if several else 1, CPU_MEMORY, on_cpu=True)


def process_count(seconds: float) -> int:
    """Return how many processes repay their start, for work of so many seconds on two cores."""
    most = min(WORKERS, seconds / _SECONDS_PER_PROCESS)
    with contextlib.suppress(AttributeError, ValueError):  # only Unix tells
        most = min(most, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / _PROCESS_BYTES)
    return int(most)


@contextlib.contextmanager
def on_processes(count: int) -> Iterator[Workers]:
    """Give NumPy some processes, each fed by a thread."""
    with contextlib.ExitStack() as stack:
        children = [stack.enter_context(contextlib.closing(Child())) for _ in range(count)]
        free, thread = list(children), threading.local()

        def claim_child() -> None:
            thread.child = free.pop()

        def in_child(*call: object) -> object:
            return thread.child.call(_on_worker, *call)

        workers = stack.enter_context(_pool(count, CPU_MEMORY, True, claim_child))
        for child in children:
            stack.callback(child.kill)  # first, or the pool would wait for abandoned tasks
        yield workers._replace(submit=partial(workers.submit, in_child))


@contextlib.contextmanager
def on_devices() -> Iterator[Workers]:
    """Give every local device its threads. A lone CPU gets a few, since XLA leaves cores idle."""
    import jax

    devices = jax.local_devices()
    if not (on_cpu := devices[0].platform == "cpu"):
        devices = devices * _PER_ACCELERATOR
    elif len(devices) == 1:
        devices = devices * WORKERS
    free = list(devices)

    def claim_device() -> None:
        jax.default_device(free.pop(0)).__enter__()  # for the life of the thread

    with _pool(len(devices), min(map(device_memory, devices)), on_cpu, claim_device) as workers:
        yield workers


def _capacity(dask_worker: Any) -> tuple[int, bool]:
    """Return the bytes that a worker may use for one block, and whether its device is a CPU."""
    import jax

    device, allowed = jax.local_devices()[0], dask_worker.memory_manager.memory_limit or math.inf
    memory = min(device_memory(device), _WORKER_SHARE * allowed / dask_worker.state.nthreads)
    return int(memory), device.platform == "cpu"


def _on_worker(function: Callable[..., T], *arguments: object) -> T:
    """Run a task with the worker's own folder of compiled kernels."""
    cache.keep_by_default()
    keep_freed_memory()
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
            replies = client.run(_capacity, on_error="ignore").values()
            capacities = [reply for reply in replies if isinstance(reply, tuple)]
            memories, on_cpu = zip(*capacities or [(CPU_MEMORY, True)], strict=True)

            def lanes() -> int:  # two for each thread, so that none waits for the network
                return 2 * max(sum(client.nthreads().values()), 1)

            yield Workers(partial(executor.submit, _on_worker), lanes, min(memories), any(on_cpu))
        except (KilledWorker, FutureCancelledError, OSError, ImportError) as error:
            raise SolveError(f"The cluster failed: {error}. Go on with --resume.") from None
        finally:
            executor.shutdown(wait=False)
