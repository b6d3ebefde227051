import os
import re
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest
from distributed import Client, LocalCluster

import explorer
from explorer.cli.common import prepare_process
from explorer.sweep import workers
from explorer.sweep.choice import make_job
from explorer.sweep.designs import designs_of
from tests.cases import ROOT
from tests.explorer.sweep.grids import SMALL, STUDY, assert_same

CHILD = """
import sys, explorer, jax
from explorer.cli.common import prepare_process
from explorer.solve import programs
from tests.explorer.sweep.grids import SMALL, STUDY
prepare_process()
run, used = programs.run, set()
def watched(*arguments, **options):
    result = run(*arguments, **options)
    used.update(jax.tree.leaves(result)[0].devices())
    return result
programs.run = watched
explorer.run_sweep(STUDY, sys.argv[1], **SMALL)
print(len(used))
"""


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return explorer.run_sweep(STUDY, tmp_path_factory.mktemp("local") / "a.h5", **SMALL).path


@pytest.mark.slow
def test_every_device_takes_a_share(tmp_path, monkeypatch):
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    local = explorer.run_sweep(STUDY, tmp_path / "local.h5", **SMALL).path
    flags = {"XLA_FLAGS": f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=3"}
    command = [sys.executable, "-c", CHILD, tmp_path / "a.h5"]
    assert subprocess.check_output(command, cwd=ROOT, env=os.environ | flags, text=True) == "3\n"
    assert_same(tmp_path / "a.h5", local)


def test_chunks_are_sized_from_the_devices_memory():
    assert (
        workers.device_memory(SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**34})) == 2**31
    )
    assert workers.device_memory(SimpleNamespace(memory_stats=lambda: None)) == workers.CPU_MEMORY


def test_a_cluster_survives_a_killed_worker(local, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_port=0, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(prepare_process)
        victims = [min(client.run(os.getpid).values())]

        def progress(done, _):
            if done >= 5 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        address = cluster.scheduler_address
        explorer.run_sweep(STUDY, tmp_path / "a.h5", scheduler=address, progress=progress, **SMALL)
        assert not victims
    assert_same(tmp_path / "a.h5", local)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_missing_scheduler_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_TIMEOUT", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(explorer.InputError, match="Cannot reach a Dask scheduler"):
            explorer.run_sweep(STUDY, tmp_path / "a.h5", scheduler=address)
    assert not list(tmp_path.iterdir())


def test_no_stage_hands_lapack_a_batch():
    """Two such calls at once can deadlock JAX's CPU thread pool, and chunks do run at once."""
    pulse = {"power.pulse": {"period": "5 us", "duty": 0.2}}
    study = explorer.parse_study(explorer.examples()["gan-on-sic"], pulse)
    designs = designs_of(study)
    family = make_job(study, designs, "curves", False).family
    design = family.lay_out(designs.values((slice(2),) * 3, (2,) * 3), 3)[0].design
    program = jax.jit(family.solver.inner.for_batches(3, True).evaluate).lower(design).as_text()
    calls = re.findall(r"custom_call @lapack.*?: \(tensor<(\w+)>", program)
    assert calls
    assert all(shape.count("x") == 2 for shape in calls)
