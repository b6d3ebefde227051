"""A long sweep on NumPy runs in processes, since threads would contend for the GIL."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest

import explorer
from explorer.errors import InputError, SolveError
from explorer.solve import programs
from explorer.sweep import choice, workers
from explorer.sweep.designs import designs_of
from kernels import pipeline


def example(name, **points):
    study = explorer.parse_study(explorer.examples()[name])
    axes = {
        f"sweep.{axis.name}": {"from": axis.label(0), "to": axis.label(-1), "points": count}
        for axis, count in zip(study.axes, points.values(), strict=False)
    }
    return study.with_values({"sweep": None}).with_values(axes)


@pytest.mark.parametrize(
    ("name", "points", "direct"),
    [
        ("gan-packaged", {"width": 3, "pitch": 2}, True),
        ("gan-on-sic", {"width": 20, "pitch": 20}, False),
        ("gan-pulsed", {"first": 3}, True),
        pytest.param("hbt-mesa-shunt", {"first": 2}, True, marks=pytest.mark.slow),
    ],
)
def test_processes_give_the_results_of_threads(tmp_path, monkeypatch, name, points, direct):
    study, rises = example(name, **points), []
    for count in 1, 2:
        monkeypatch.setattr(choice, "process_count", lambda _, count=count: count)
        sweep = explorer.run_sweep(study, tmp_path / f"{count}.h5", direct=direct)
        rises.append(np.append(sweep.read("rise"), sweep.read("z_th")))
    assert np.isfinite(rises).all()
    np.testing.assert_allclose(*rises, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("direct", "elsewhere"), [(True, True), (False, False)])
def test_only_long_work_leaves_the_process(monkeypatch, direct, elsewhere):
    monkeypatch.setattr(workers, "WORKERS", 2)
    monkeypatch.setattr(workers, "_PROCESS_BYTES", 1)
    monkeypatch.setattr(programs, "has_accelerator", lambda: False)
    study = example("gan-packaged", width=32, pitch=32, thickness=16)
    job = choice.make_job(study, designs := designs_of(study), "metrics", False, direct)
    with choice.local_workers(job, designs) as pool:
        assert (pool.submit(os.getpid).result() != os.getpid()) == elsewhere


def test_many_stacks_are_not_matched_again_for_each_block(tmp_path, monkeypatch):
    run, stages = programs.run, []

    def counted(stage, *arguments, **options):
        stages.append(stage)
        return run(stage, *arguments, **options)

    monkeypatch.setattr(programs, "run", counted)
    monkeypatch.setattr(workers, "WORKERS", 1)
    study = example("gan-packaged", width=3, pitch=2, thickness=16)
    explorer.run_sweep(study, tmp_path / "a.h5", store="metrics", direct=True, memory=2**25)
    assert 16 <= stages.count(pipeline.package_stage) <= 20  # the last block is padded


def test_errors_and_printed_text_do_not_disturb_a_worker():
    with workers.on_processes(1) as pool:
        assert pool.submit(print, "text").result() is None
        with pytest.raises(InputError, match="layers"):
            pool.submit(explorer.parse_study, "format = 1").result()
        assert pool.submit(abs, -2).result() == 2


def test_a_worker_that_dies_is_reported():
    with workers.on_processes(1) as pool, pytest.raises(SolveError, match="ZTH_CORES"):
        pool.submit(os._exit, 9).result()


def test_leaving_abandons_a_running_task():
    with workers.on_processes(1) as pool:
        task = pool.submit(time.sleep, 3600)
    assert isinstance(task.exception(), SolveError)


def test_a_busy_worker_ends_with_its_parent_and_never_runs_the_users_script(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import os, time\n"
        "from explorer.sweep import workers\n"
        "print('once', flush=True)\n"
        "with workers.on_processes(1) as pool:\n"
        "    pool.submit(abs, 1).result(), pool.submit(time.sleep, 3600), time.sleep(0.2)\n"
        "    os._exit(0)\n"
    )
    # The worker shares the standard error, so this returns only once it has ended too.
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run([sys.executable, script], capture_output=True, timeout=60, env=settings)
    assert (run.stdout.split(), run.stderr) == ([b"once"], b"")


@pytest.mark.parametrize(("given", "said"), [("1", "1\n"), ("0", "ZTH_CORES"), ("a", "ZTH_CORES")])
def test_the_cores_can_be_limited(given, said):
    command = sys.executable, "-c", "from explorer.threads import WORKERS; print(WORKERS)"
    run = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"ZTH_CORES": given}
    )
    assert said in run.stdout + run.stderr
