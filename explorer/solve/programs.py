"""Avoid repeating work: keep traced kernels on disk, and stage results in memory.

JAX's own cache saves the compilation, but finding an entry in it takes a full trace and lowering,
which costs seconds. An exported program skips both.
"""

import contextlib
import hashlib
import os
import threading
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import kernels
from explorer.errors import InputError
from explorer.io.files import replacing
from kernels import design, pipeline
from kernels.dynamics import transient
from kernels.dynamics.port_model import PortModel
from kernels.dynamics.pulses import Pulsed
from kernels.dynamics.rise_map import Calibration
from kernels.lateral import factors
from kernels.nonlinear import graded_mesh
from kernels.stack import weights
from kernels.steady import impedance
from kernels.steady.temperature import SteadyState

_folder: Path | None = None
_announce: Callable[[], object] = object
_loaded: dict[str, Callable[..., Any]] = {}
_loading = threading.Lock()

for _kind in (
    *(
        design.Stack,
        design.ConductivityLaws,
        design.Intervals,
        design.Levels,
        design.Design,
        design.Scales,
    ),
    *(design.Pulse, PortModel, Pulsed, transient.TransientSide, transient.Transient, Calibration),
    *(pipeline.Grid, pipeline.StackStage, pipeline.Outcome, SteadyState, impedance.Response),
    *(weights.SteadySide, weights.DynamicSide, weights.Boundaries, graded_mesh.Mesh),
    *(factors.LayoutSide, factors.Sites, transient.Hot),
):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"zth.{_kind.__name__}")


def keep_in(folder: Path, announce: Callable[[], None]) -> None:
    """Keep traced and compiled programs in a folder. `announce` is told when one is missing."""
    global _folder, _announce
    _folder, _announce = folder, announce
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@cache
def _fingerprint() -> bytes:
    """Identify everything that a traced program depends on, other than its arguments."""
    sources = sorted(Path(kernels.__file__).parent.rglob("*.py"))
    versions = f"{jax.__version__} {np.__version__} {jax.default_backend()}".encode()
    return hashlib.sha256(versions + b"".join(path.read_bytes() for path in sources)).digest()


def _load(path: Path) -> jax.export.Exported | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    intact = hashlib.sha256(data[32:]).digest() == data[:32]
    return jax.export.deserialize(bytearray(data[32:])) if intact else None


def _export(path: Path, function: Any, *arguments: Any) -> jax.export.Exported:
    _announce()
    data = bytes(jax.export.export(function)(*arguments).serialize())
    with contextlib.suppress(InputError), replacing(path) as scratch:
        scratch.write_bytes(hashlib.sha256(data).digest() + data)
    return jax.export.deserialize(bytearray(data))


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Jit an outermost function for a short compilation rather than for the last bit of speed.

    What XLA_FLAGS sets is left alone.
    """
    quick = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    options = {key: own for key, own in quick.items() if key not in os.getenv("XLA_FLAGS", "")}
    return jax.jit(function, compiler_options=options if jax.default_backend() == "cpu" else None)


def run(function: Any, static: tuple[object, ...], *arguments: Any, bulk: bool = False) -> Any:
    """Call a jitted kernel whose first arguments are static. `bulk` work is compiled thoroughly."""
    leaves, structure = jax.tree.flatten(arguments)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return function(*static, *arguments)
    shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
    call = repr((function.__name__, static, structure, shapes)).encode()
    key = hashlib.sha256(_fingerprint() + call).hexdigest()
    with jax.core.eval_context():  # the caller may be tracing something else
        with _loading:  # a sweep's threads all ask at once
            if key not in _loaded:
                traced = partial(function, *static)
                if _folder is not None:
                    path = _folder / f"{function.__name__}-{key}.traced"
                    found = _load(path) or _export(path, function, *static, *arguments)
                    traced = partial(found.call)
                _loaded[key] = (jax.jit if bulk else quick_jit)(traced)
        return _loaded[key](*arguments)


class Reused:
    """A stage that remembers results by their inputs: the first that fit, and the latest."""

    def __init__(self, stage: Callable[..., Any], room: int) -> None:
        self._stage, self._room = stage, room
        self._kept: dict[bytes, Any] = {}
        self._latest: dict[bytes, Any] = {}

    def __call__(self, *inputs: Any) -> Any:
        """Run the stage, unless its result is known."""
        key = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(inputs))
        if key in self._kept:
            return self._kept[key]
        if key not in self._latest:
            self._latest = {key: self._stage(*inputs)}
            self._room -= sum(leaf.nbytes for leaf in jax.tree.leaves(self._latest))
            if self._room >= 0:
                self._kept |= self._latest
        return self._latest[key]
