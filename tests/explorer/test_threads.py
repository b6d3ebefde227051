import threading
from concurrent.futures import ThreadPoolExecutor

from explorer import threads


def test_threads_that_a_task_of_the_pool_starts_never_wait_for_the_pool(monkeypatch):
    def inner():
        return threads.parallel_map(lambda _: threading.get_ident(), [0, 1]), threading.get_ident()

    with ThreadPoolExecutor(8) as roomy:
        monkeypatch.setattr(threads, "_pool", roomy)
        tasks = threads.parallel_map(lambda _: threads.run_concurrently([inner, inner]), [0, 1])
    assert all(used == [caller] * 2 for task in tasks for used, caller in task)


def test_two_instances_compute_an_unlocked_property_at_once():
    together = threading.Barrier(2, timeout=30)

    class Model:
        @threads.unlocked_property
        def arrival(self):
            return together.wait()

    assert sorted(threads.run_concurrently([lambda: Model().arrival] * 2)) == [0, 1]
