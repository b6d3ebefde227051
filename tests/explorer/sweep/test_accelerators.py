"""What a sweep does differently on a GPU, with a mocked one. No test here runs on a real one."""

import contextlib
import os
import re
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import pytest
from distributed import Client, LocalCluster

import explorer
from explorer.solve import cache
from explorer.sweep import choice, workers
from explorer.sweep.designs import designs_of
from tests.explorer.sweep.grids import STUDY

GPU = SimpleNamespace(
    platform="gpu", device_kind="Mock", memory_stats=lambda: {"bytes_limit": 80 * 10**9}
)
WHERE = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
HOT = explorer.parse_study(explorer.examples()["gan-on-sic"])


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda: [GPU])
    monkeypatch.setattr(jax, "default_device", lambda _: contextlib.nullcontext())


def block_of(pool):
    designs = designs_of(HOT)
    return choice.block_shape(choice.make_job(HOT, designs, "curves", False, True), designs, pool)


def test_blocks_with_k_of_t_follow_the_devices_memory_and_not_a_cpus_cache(gpu):
    with workers.on_devices() as pool:
        assert pool.memory == 10**10
        assert block_of(pool) == (8, 13, 7)  # half of the sweep, for each of its two threads
        assert block_of(pool._replace(on_cpu=True))[0] == 1


def test_the_host_prepares_one_block_while_the_device_solves_another(gpu):
    together = threading.Barrier(2, timeout=30)
    with workers.on_devices() as pool:
        assert sorted(own for _, own in pool.map(together.wait, [(0,), (1,)])) == [0, 1]


def test_svds_are_batched_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    designs = designs_of(HOT)
    family = choice.make_job(HOT, designs, "curves", False, True).family
    design = family.lay_out(designs.values((slice(5),) * 3, (1, 5, 1)), 3)[0].design
    program = jax.make_jaxpr(family.solver.for_batches(3, False).lateral_factors)(design)
    assert re.search(r":f64\[5,(\d+),\1\][^=]*= zth_svd", str(program))


def test_a_sweep_waits_for_a_worker_and_keeps_within_its_memory(gpu):
    options = {"n_workers": 0, "threads_per_worker": 1, "processes": False, "memory_limit": "8GB"}
    with LocalCluster(scheduler_port=0, protocol="tcp", **options, **WHERE) as cluster:
        warnings = []

        def start_one(message):
            warnings.append(message)
            cluster.scale(1)

        with workers.on_cluster(cluster.scheduler_address, start_one) as pool:
            assert ["no workers yet" in own for own in warnings] == [True]
            assert (pool.memory, pool.on_cpu) == (10**9, False)


def test_a_worker_keeps_its_compiled_kernels(tmp_path):
    def folder():
        return cache._folder

    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "env": {"ZTH_CACHE_DIR": str(tmp_path / "kept")},
    }
    with (
        LocalCluster(scheduler_port=0, **options, **WHERE) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        explorer.run_sweep(STUDY, tmp_path / "a.h5", scheduler=cluster.scheduler_address)
        assert list(client.run(folder).values()) == [tmp_path / "kept"]


def test_a_worker_reuses_freed_memory_although_dask_has_it_returned():
    def page_faults():
        import resource

        import numpy as np

        np.ones(2**20)
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(50):
            np.ones(2**15), np.ones(2**18)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, scheduler_port=0, **WHERE) as cluster,
        Client(cluster, set_as_default=False) as client,
        workers.on_cluster(cluster.scheduler_address, pytest.fail) as pool,
    ):
        plain = client.submit(page_faults).result()
        assert pool.submit(page_faults).result() < plain / 10


@pytest.mark.parametrize(("given", "used"), [(None, "false"), ("true", "true")])
def test_a_gpus_memory_is_not_taken_in_advance_unless_asked(given, used):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    settings = {key: value for key, value in (os.environ | {name: given}).items() if value}
    command = sys.executable, "-c", f"import os, explorer; print(os.environ['{name}'])"
    assert subprocess.check_output(command, env=settings, text=True) == f"{used}\n"
