"""The real command, stopped by a signal. The timeouts only guard against a hang."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest

import explorer
from tests.cases import CUBE

EXAMPLES = explorer.examples()
both_signals = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=str)

# Runs the command after a test's own lines, which hold it at some point and say so.
SCRIPT = """
import ctypes, signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it

def ready():
    print("ready", flush=True)

def stick(library=ctypes.CDLL):
    '''Wait in C for good. PyDLL also holds the interpreter's lock.'''
    libc, mutex = library(None), ctypes.create_string_buffer(128)
    libc.pthread_mutex_init(mutex, None)
    libc.pthread_mutex_lock(mutex)
    libc.write(1, b"ready\\n", 6)
    libc.pthread_mutex_lock(mutex)

def before(owner, name, call, action):
    original, calls = getattr(owner, name), iter(range(1, 10**9))
    def replacement(*arguments, **options):
        if next(calls) == call:
            action()
        return original(*arguments, **options)
    setattr(owner, name, replacement)

import explorer
from explorer import interrupts
from explorer.cli import common
from explorer.cli.app import main

interrupts._KILL_AFTER = {patience}

def prepare():
{lines}

before(common, "prepare_process", 1, prepare)
main()
"""


@pytest.fixture
def start(tmp_path, tmp_path_factory, monkeypatch):
    """Start a command, and afterwards check that it left no process and no temporary file."""
    temporary = tmp_path_factory.mktemp("temporary")
    monkeypatch.chdir(tmp_path)

    @contextmanager
    def running(command, *lines, patience=60):
        script = SCRIPT.format(
            lines="".join(f"    {line}\n" for line in lines or ["pass"]), patience=patience
        )
        pipes = dict.fromkeys(["stdout", "stderr"], subprocess.PIPE)
        with subprocess.Popen(
            [sys.executable, "-c", script, *command.split()],
            env=os.environ | {"TMPDIR": str(temporary)},
            text=True,
            start_new_session=True,
            **pipes,
        ) as process:
            try:
                yield process
                if process.returncode >= 0:  # otherwise the sentinel waits for init to reap it
                    with pytest.raises(ProcessLookupError):
                        os.killpg(process.pid, 0)
                assert not list(temporary.iterdir())
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    return running


def stop(process, number):
    """Send a signal once the command has printed a line, and return its standard error."""
    assert process.stdout.readline(), process.stderr.read()
    process.send_signal(number)
    errors = process.communicate(timeout=60)[1]
    assert "Traceback" not in errors
    return errors


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_command_ends_while_it_compiles(start, tmp_path, monkeypatch):
    (tmp_path / "a.toml").write_text(EXAMPLES["uneven-pitch"])
    monkeypatch.setenv("ZTH_CACHE_DIR", "")
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    listen = "lambda event, *_, **__: 'backend_compile' in event and stick()"
    with start(
        "sensitivity a.toml --report a.html",
        f"import jax; jax.monitoring.register_scalar_listener({listen})",
    ) as process:
        stop(process, signal.SIGTERM)
    assert process.returncode == 143
    assert list(contents(tmp_path)) == ["a.toml"]


@pytest.mark.parametrize(
    ("number", "library", "status"),
    [
        (signal.SIGINT, "CDLL", 130),
        (signal.SIGKILL, "CDLL", -signal.SIGKILL),
        (signal.SIGTERM, "PyDLL", -signal.SIGKILL),
    ],
)
def test_a_stopped_series_leaves_the_earlier_one(start, tmp_path, number, library, status):
    shutil.copy(CUBE, tmp_path / "a.toml")
    for name in "a.pvd", "a_0000.vtu", "a_0001.vtu":
        (tmp_path / name).write_text("earlier")
    earlier = contents(tmp_path)
    with start(
        "field a.toml -o a.pvd --time 1us,2us",
        "from explorer.volume import cells, vtk; cells._MAX_POINTS = 50_000",
        f"before(vtk, 'write_grid', 2, lambda: stick(ctypes.{library}))",
        patience=1 if library == "PyDLL" else 60,
    ) as process:
        stop(process, number)
    assert process.returncode == status
    assert contents(tmp_path) == earlier


SWEEP = "sweep a.toml -o a.h5 --sobol 40 --direct --store metrics"


@both_signals
def test_a_sweep_with_a_stuck_worker_keeps_its_checkpoint(start, zth, tmp_path, number):
    (tmp_path / "a.toml").write_text(EXAMPLES["gan-on-sic"])
    with start(
        SWEEP,
        "from explorer.sweep import choice, schedule, workers",
        "choice.block_shape, workers.WORKERS = lambda *_: (8,), 1",
        "before(schedule, 'solve_block', 4, stick)",
    ) as process:
        assert "--resume" in stop(process, number)
    assert process.returncode == 128 + number
    assert set(contents(tmp_path)) == {"a.toml", "a.h5.partial", "a.h5.journal"}
    assert zth(*SWEEP.split(), "--resume", "--json").json["reused"] in (16, 24)
    assert set(contents(tmp_path)) == {"a.toml", "a.h5"}


def test_a_sweep_that_has_not_begun_leaves_nothing(start, tmp_path):
    (tmp_path / "a.toml").write_text(EXAMPLES["gan-on-sic"])
    lines = "from explorer.sweep import choice", "before(choice, 'block_shape', 1, stick)"
    with start(SWEEP, *lines) as process:
        stop(process, signal.SIGTERM)
    assert list(contents(tmp_path)) == ["a.toml"]


@pytest.mark.slow
@pytest.mark.parametrize(("number", "stuck"), [(signal.SIGTERM, False), (signal.SIGINT, True)])
def test_a_search_keeps_its_best_design(start, tmp_path, number, stuck):
    (tmp_path / "a.toml").write_text(EXAMPLES["uneven-pitch"])
    wait = "lambda: [ready(), *iter(lambda: time.sleep(0.01) or interrupts._received, True)]"
    with start(
        "optimize a.toml -o best.toml --history steps.h5",
        "from explorer.optimize import problem",
        f"interrupts._GRACE = {0 if stuck else 60}",
        f"before(problem, 'poll', 3, {'stick' if stuck else wait})",
    ) as process:
        errors = stop(process, number)
    assert "best design so far" in errors
    assert (
        ("not checked" in errors)
        == stuck
        == ("not checked" in (tmp_path / "best.toml").read_text())
    )
    assert process.returncode == (128 + number if stuck else 0)
    assert set(contents(tmp_path)) == {"a.toml", "best.toml", *["steps.h5"] * (not stuck)}
    first, best = (explorer.load_study(tmp_path / name) for name in ("a.toml", "best.toml"))
    assert sum(best.values["fingers.pitch"]) <= 100e-6 * (1 + 1e-6)
    assert explorer.solve_study(best).peak_rise < explorer.solve_study(first).peak_rise - 0.1


@pytest.mark.slow
def test_a_stuck_trade_off_keeps_an_unchecked_front(start, tmp_path):
    (tmp_path / "a.toml").write_text(EXAMPLES["uneven-pitch"])
    with start(
        "pareto a.toml --points 3 -o front.csv",
        "from explorer.optimize import problem",
        "interrupts._GRACE = 0; before(problem, 'poll', 3, stick)",
    ) as process:
        assert "Only front.csv" in stop(process, signal.SIGTERM)
    header, *rows = (line.split(",") for line in (tmp_path / "front.csv").read_text().splitlines())
    assert header[:2] == ["span (m)", "unchecked peak_rise (K)"]
    assert len(rows) == 3
    assert float(rows[0][1]) > float(rows[1][1]) > float(rows[2][1])


@both_signals
def test_a_circuit_takes_its_simulator_with_it(start, program, tmp_path, number):
    program("ngspice")
    os.mkfifo(started := tmp_path / "started")
    (tmp_path / "a.cir").write_text(
        f"Endless\n* zth plot a.txt\nR1 1 0 1\n.control\necho yes > {started}\n"
        "while 1\nlet n = 1\nend\n.endc\n.end\n"
    )
    with start("circuit a.cir") as process:
        started.read_text()
        process.send_signal(number)
        assert process.wait(60) == 128 + number
    assert {path.name for path in tmp_path.iterdir()} == {"a.cir", "started"}


def test_the_dashboard_ends_normally(start):
    with start("dashboard --port 0") as process:
        stop(process, signal.SIGINT)
    assert process.returncode == 0


def test_a_command_that_ends_by_itself_leaves_no_process(start):
    with start("materials gan") as process:
        assert process.wait(60) == 0
