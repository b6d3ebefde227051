"""Run a kernel: at once on NumPy, or as a compiled program that is kept for later."""

from __future__ import annotations

import hashlib
import importlib.util
import os
from collections import OrderedDict
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from explorer.forks import Lock, jax_is_lost
from explorer.solve import cache as disk
from explorer.threads import one_thread
from kernels.numerics.backend import Kernel, is_traced, to_jax, to_numpy

T = TypeVar("T")

_MOST_LOADED = 64  # programs in memory; a sweep uses six, and each holds megabytes of code
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_loaded: OrderedDict[str, Callable[..., Any]] = OrderedDict()
_loading = Lock()


@cache
def has_accelerator() -> bool:
    """Tell whether JAX computes on a GPU. Without a plug-in for one, it is not even imported."""
    if importlib.util.find_spec("jax_plugins") is None:
        return False
    import jax

    return jax.default_backend() != "cpu"


def for_heavy_work(arrays: T) -> T:
    """Put arrays on a GPU if there is one. On a CPU, compiling for each mesh would gain nothing."""
    return to_jax(arrays) if not jax_is_lost() and has_accelerator() else arrays


@cache
def _is_known(option: str, value: bool | int) -> bool:
    """Tell whether this release of XLA has a compiler option. They come and go without notice."""
    import jax

    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Jit an outermost function for a short compilation rather than for the last bit of speed.

    What XLA_FLAGS sets is left alone.
    """
    import jax

    if jax.default_backend() != "cpu":
        return jax.jit(function)
    options = {
        option: value
        for option, value in _QUICK.items()
        if option not in os.getenv("XLA_FLAGS", "") and _is_known(option, value)
    }
    return jax.jit(function, compiler_options=options)


def _compiled(stage: Kernel[..., T], static: tuple[object, ...], *arguments: object) -> T:
    import jax

    leaves, structure = jax.tree.flatten(arguments)
    shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
    key = hashlib.sha256(repr((stage.__name__, static, structure, shapes)).encode()).hexdigest()
    with jax.core.eval_context():  # the caller may be tracing something else
        with _loading:  # a sweep's threads all ask at once
            if key not in _loaded:
                _loaded[key] = jax.jit(disk.traced(stage, key, static, arguments))
            _loaded.move_to_end(key)
            program = _loaded[key]
            if len(_loaded) > _MOST_LOADED:
                _loaded.popitem(last=False)
        return program(*arguments)


def run(
    stage: Kernel[..., T], static: tuple[object, ...], *arguments: object, compiled: bool = False
) -> T:
    """Call a kernel whose first arguments are static. Tracers always take it to JAX."""
    if is_traced(arguments):
        return stage(*static, *arguments)
    if compiled:
        return _compiled(stage, static, *arguments)
    with one_thread():
        return stage(*static, *to_numpy(arguments))
