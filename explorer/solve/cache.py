"""The folder that keeps traced and compiled programs, within a size limit.

JAX's own cache saves the compilation, but finding an entry in it takes a full trace and lowering,
which costs seconds. An exported program skips both.
"""

from __future__ import annotations

import atexit
import contextlib
import hashlib
import importlib
import os
import pkgutil
import warnings
from collections.abc import Callable
from contextvars import Context
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

import kernels
from explorer.errors import InputError, shown
from explorer.io.files import replacing
from kernels.numerics import backend
from kernels.numerics.backend import Kernel

T = TypeVar("T")

_OURS = "*.traced", "*-cache"  # the second is JAX's name for a compiled program
_CACHE_MB = 500  # room for the programs of some hundreds of sweeps
_DIGEST = 32  # bytes of the checksum that opens a traced program

_folder: Path | None = None
_announce: Callable[[], object] = object


def trim(folder: Path, limit: int) -> None:
    """Delete the programs that were used longest ago, until the rest fit in `limit` bytes."""
    entries = []
    for path in (path for pattern in _OURS for path in folder.glob(pattern)):
        with contextlib.suppress(OSError):  # another process may be trimming too
            facts = path.stat()
            entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


@cache
def _trim_now_and_at_exit(folder: Path, limit: int) -> None:
    trim(folder, limit)
    atexit.register(trim, folder, limit)


def _store(path: Path, data: bytes) -> None:
    """Keep a program whole or not at all, and apart from any outputs that are being written."""

    def write() -> None:
        with contextlib.suppress(InputError), replacing(path) as scratch:
            scratch.write_bytes(data)

    Context().run(write)


def _store_compiled(jax_cache: Any, key: str, data: bytes) -> None:
    """Stand in for JAX's own writer, which leaves a torn entry and then never replaces it."""
    _store(Path(jax_cache.path, f"{key}-cache"), data)


def keep_in(folder: Path, limit: int, announce: Callable[[], object]) -> None:
    """Keep programs in a folder, if any are made. `announce` is told when one is missing."""
    global _folder, _announce
    _folder, _announce = folder, announce

    def configure(jax: ModuleType) -> None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        with contextlib.suppress(AttributeError):  # it is no public part of JAX
            if jax.config.jax_compilation_cache_max_size == -1:  # or JAX keeps its own records
                jax._src.lru_cache.LRUCache.put = _store_compiled
        _trim_now_and_at_exit(folder, limit)

    backend.when_jax_loads(configure)


def cache_folder() -> Path | None:
    """Return where compiled kernels are kept. An empty ZTH_CACHE_DIR turns that off."""
    if (chosen := os.environ.get("ZTH_CACHE_DIR")) is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "zth-explorer"


def _cache_limit() -> int:
    given = os.environ.get("ZTH_CACHE_MB", "").strip() or str(_CACHE_MB)
    if not given.isdecimal():
        raise InputError(f"ZTH_CACHE_MB = {shown(given)} must be a whole number of megabytes.")
    return int(given) * 10**6


def keep_by_default(
    announce: Callable[[], object] | None = None, warn: Callable[[str], object] = warnings.warn
) -> None:
    """Keep programs where the environment says. Without `announce`, only if no folder is set."""
    if (_folder and not announce) or (folder := cache_folder()) is None:
        return
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        warn(f"Compiled kernels will not be kept in {folder}: {error.strerror}.")
        return
    # A damaged entry is simply compiled again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    keep_in(folder, _cache_limit(), announce or object)


@cache
def _prepare() -> bytes:
    """Teach JAX to store the kernels' records. Return a digest of all that a program depends on."""
    import jax

    for found in pkgutil.walk_packages(kernels.__path__, "kernels."):
        for kind in vars(importlib.import_module(found.name)).values():
            if (
                isinstance(kind, type)
                and hasattr(kind, "_fields")
                and kind.__module__ == found.name
            ):
                name = f"{found.name}.{kind.__name__}"
                jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    sources = sorted(Path(kernels.__file__).parent.rglob("*.py"))
    versions = f"{jax.__version__} {np.__version__} {jax.default_backend()}".encode()
    return hashlib.sha256(versions + b"".join(path.read_bytes() for path in sources)).digest()


def _read(path: Path) -> bytes | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return data[_DIGEST:] if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST] else None


def traced(
    stage: Kernel[..., T], key: str, static: tuple[object, ...], arguments: tuple[object, ...]
) -> Callable[..., T]:
    """Return a kernel as a function of its arrays, from the folder if it is there."""
    if _folder is None:
        return partial(stage.jitted, *static)
    import jax

    digest = hashlib.sha256(_prepare() + key.encode()).hexdigest()
    if (data := _read(path := _folder / f"{stage.__name__}-{digest}.traced")) is None:
        _announce()
        data = bytes(jax.export.export(stage.jitted)(*static, *arguments).serialize())
        _store(path, hashlib.sha256(data).digest() + data)
    return partial(jax.export.deserialize(bytearray(data)).call)
