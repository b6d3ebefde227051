import gc
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import jax
import pytest
from jax._src import compiler

from explorer.cli.app import main
from explorer.cli.common import prepare_process
from explorer.solve import differences
from explorer.solve.spectral import refinement as layered
from tests.chromium import NAMES, chromium
from tests.lapack import refusing_batches

os.environ.setdefault("ZTH_CACHE_DIR", str(Path(__file__).parent.parent / ".kernel_cache"))
# Compilation dominates the tests. test_installed.py runs with XLA's own settings.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer has
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, whose idle threads would spin
jax.config.update("jax_numpy_rank_promotion", "raise")
compiler.compile_or_get_cached = refusing_batches(compiler.compile_or_get_cached)
prepare_process()
gc.set_threshold(50_000, 20)  # tracing makes millions of objects, and JAX's caches keep them
_START = Path.cwd()


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def zth(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def optimised(monkeypatch):
    """Compile as the product does, for a test in which running outweighs compiling."""
    monkeypatch.setenv("XLA_FLAGS", "")


@pytest.fixture
def always_meshed(monkeypatch):
    """Give sized layers to the mesh solver, although the kernel could solve them."""
    solvers = layered.solvers
    monkeypatch.setattr(
        layered,
        "solvers",
        lambda s, *rest: iter(()) if s.study.has_structure else solvers(s, *rest),
    )


@pytest.fixture(scope="session")
def program():
    """Find a system program."""

    def find(*names):
        for name in names:
            if path := shutil.which(name):
                return path
        return pytest.skip(f"{names[0]} is not installed")

    return find


@pytest.fixture(scope="session")
def field_data():
    """The folder of other people's files, which are not part of the project."""
    return _START / os.environ["ZTH_FIELD_DATA"]


@pytest.fixture(scope="module")
def browser(program):
    program(*NAMES)
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """A browser tab that fails the test on a console error or an outside request."""
    tab = browser.new_context(viewport={"width": 1366, "height": 768}).new_page()
    problems = []
    local = ("file:", "data:", "blob:", "http://127.0.0.1:")
    tab.on("console", lambda note: note.type == "error" and problems.append(note.text))
    tab.on("pageerror", lambda error: problems.append(str(error)))
    tab.on("request", lambda call: call.url.startswith(local) or problems.append(call.url))
    yield tab
    tab.context.close()
    assert not problems


@pytest.fixture(autouse=True)
def traced_gradients(request, monkeypatch):
    """Have jax.grad trace the kernels, since most tests hold it against finite differences."""
    if not request.node.get_closest_marker("differenced"):
        monkeypatch.setattr(differences, "_ONE_GRADIENT", 0.0)
