"""Run a numerical kernel: at once on NumPy, or as a compiled JAX program that is cached."""

from __future__ import annotations

import hashlib
import importlib.util
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from cachetools import LRUCache

from explorer.forks import ForkSafeLock, jax_is_disabled
from explorer.solve.cache import load_or_trace
from explorer.study.fields import Text
from explorer.threads import one_blas_thread
from kernels.numerics.backend import Kernel, is_traced, to_numpy

T = TypeVar("T")

_BACKENDS = "auto", "numpy", "jax"
# What shortens a compilation, on each kind of device.
_QUICK_ON_CPU = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_QUICK_ON_GPU = {"xla_gpu_autotune_level": 0}
# The size is by judgement: a sweep uses six programs, and each holds megabytes of code.
_loaded: LRUCache[str, Callable[..., Any]] = LRUCache(64)
_loading = ForkSafeLock()
_in_callback = ContextVar("in_callback", default=False)


def chosen_backend() -> str:
    """Return where ZTH_BACKEND sends bulk work: "numpy", "jax", or "auto" for the quicker."""
    backend = Text(_BACKENDS).read(os.getenv("ZTH_BACKEND", "").strip() or "auto", "ZTH_BACKEND")
    return "numpy" if _in_callback.get() else backend


@cache
def has_accelerator() -> bool:
    """Tell whether JAX computes on a GPU. Without a plug-in for one, it is not even imported."""
    if importlib.util.find_spec("jax_plugins") is None:
        return False
    import jax

    return jax.default_backend() != "cpu"


def prefers_jax(on_numpy: float, on_accelerator: float, on_cpu: float = math.inf) -> bool:
    """Tell whether some bulk work goes to JAX, given its seconds on each, with any compilation.

    Starting a GPU takes seconds, so JAX is not asked for one unless the answer matters.
    """
    if (backend := chosen_backend()) != "auto":
        return backend == "jax"
    if jax_is_disabled() or on_numpy <= min(on_accelerator, on_cpu):
        return False
    return on_numpy > (on_accelerator if has_accelerator() else on_cpu)


@contextmanager
def within_callback() -> Iterator[None]:
    """Keep all bulk work on NumPy. A program that calls back and waits for JAX again can hang."""
    token = _in_callback.set(True)
    try:
        yield
    finally:
        _in_callback.reset(token)


@cache
def _xla_accepts(option: str, value: int) -> bool:
    """Tell whether this release of XLA has a compiler option. They come and go without notice."""
    import jax

    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compiler_options(on_cpu: Mapping[str, int]) -> dict[str, int]:
    """Return the device's options, without those that XLA lacks or that XLA_FLAGS sets."""
    import jax

    options = {"cpu": on_cpu, "gpu": _QUICK_ON_GPU}.get(jax.default_backend(), {})
    flags = os.getenv("XLA_FLAGS", "")
    return {n: value for n, value in options.items() if n not in flags and _xla_accepts(n, value)}


def quick_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Jit an outermost function for a short compilation rather than for the last bit of speed.

    Nothing is compiled before the first call.
    """

    @cache
    def jitted() -> Callable[..., T]:
        import jax

        return jax.jit(function, compiler_options=_compiler_options(_QUICK_ON_CPU))

    return lambda *arguments: jitted()(*arguments)


def _run_compiled(stage: Kernel[..., T], static: tuple[object, ...], *arguments: object) -> T:
    import jax

    leaves, structure = jax.tree.flatten(arguments)
    shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
    key = hashlib.sha256(repr((stage.__name__, static, structure, shapes)).encode()).hexdigest()
    with jax.core.eval_context():  # the caller may be tracing something else
        with _loading:  # a sweep's threads all ask at once, and only one should trace
            if key not in _loaded:
                traced = load_or_trace(stage, key, static, arguments)
                _loaded[key] = jax.jit(traced, compiler_options=_compiler_options({}))
            program = _loaded[key]
        return program(*arguments)


def run(
    stage: Kernel[..., T], static: tuple[object, ...], *arguments: object, compiled: bool = False
) -> T:
    """Call a kernel whose first arguments are static. JAX tracers always take it to JAX."""
    if is_traced(arguments):
        return stage(*static, *arguments)
    if compiled:
        return _run_compiled(stage, static, *arguments)
    with one_blas_thread():
        return stage(*static, *to_numpy(arguments))
