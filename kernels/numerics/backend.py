"""Run one source on NumPy or on JAX, whichever its arrays belong to.

Tracing and compiling a kernel takes seconds, and one design takes milliseconds. So plain arrays are
worked on by NumPy at once, and JAX is not even imported. A kernel takes its array functions from
`namespace`, its loops from `kernels.numerics.loops`, and the rest of what differs from here.

NumPy has no `vmap`. Functions whose shapes start with `*batch` take leading axes instead, which
broadcast, so that a small sweep pays Python's overhead once for many designs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from functools import cached_property, update_wrapper
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Complex, Float, Int, Shaped
from wrapt import register_post_import_hook

from kernels.numerics import trees

if TYPE_CHECKING:
    import jax

    Array: TypeAlias = np.ndarray | jax.Array
else:
    Array = np.ndarray  # annotations are not enforced, and naming JAX's type would import it

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]

P = ParamSpec("P")
T = TypeVar("T")

_jax: Any = None  # the module, once something has imported it


def when_jax_loads(action: Callable[[ModuleType], object]) -> None:
    """Call `action(jax)` as soon as anything has imported JAX, which may be now."""
    register_post_import_hook(action, "jax")


def pytree(kind: type[T]) -> type[T]:
    """Mark a dataclass as a container of arrays, for `trees` and for JAX."""
    entries = fields(kind)  # type: ignore[arg-type]
    trees.DATA_FIELDS[kind] = tuple(own.name for own in entries if not own.metadata.get("static"))
    when_jax_loads(lambda jax: jax.tree_util.register_dataclass(kind))
    return kind


def _remember(module: ModuleType) -> None:
    global _jax
    _jax = module


when_jax_loads(_remember)


def on_jax(*arrays: object) -> bool:
    """Tell whether some array, in any of these trees, belongs to JAX."""
    return bool(_jax) and any(isinstance(own, _jax.Array) for own in _jax.tree.leaves(arrays))


def is_traced(*arrays: object) -> bool:
    """Tell whether some array, in any of these trees, is inside jit, vmap or grad."""
    return bool(_jax) and any(isinstance(own, _jax.core.Tracer) for own in _jax.tree.leaves(arrays))


def namespace(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if some array belongs to JAX, and else `numpy`."""
    return _jax.numpy if on_jax(*arrays) else np


def to_numpy(tree: T) -> T:
    """Fetch a tree's arrays from JAX, if it holds any."""
    return _jax.device_get(tree) if on_jax(tree) else tree


def to_jax(tree: T) -> T:
    """Hand a tree's arrays to JAX, so that the kernels which get them are compiled."""
    import jax

    return jax.device_put(tree)


def stop_gradient(tree: T) -> T:
    """Treat some arrays as constants in any derivative."""
    return _jax.lax.stop_gradient(tree) if on_jax(tree) else tree


def nan_unless(results: T, sound: Bool[Array, "*#shape"] | bool) -> T:
    """Turn every number, and every gradient, into NaN unless `sound`."""
    factor = namespace(sound).where(sound, 1.0, np.nan)
    return trees.map_leaves(lambda leaf: leaf * factor, results)


def indices(count: int, like: object) -> Int[Array, " count"]:
    """Return 0, 1, ... on the back end of `like`.

    XLA works out whatever follows from constants while it compiles, and slowly. These are hidden
    from that.
    """
    found = namespace(like).arange(count)
    return _jax.lax.optimization_barrier(found) if on_jax(like) else found


def add_at(
    array: Float[Array, "*shape"], index: object, values: Float[Array, " ..."]
) -> Float[Array, "*shape"]:
    """Return `array` with `values` added at `index`. Repeated places add up."""
    if on_jax(array, index, values):
        return _jax.numpy.asarray(array).at[index].add(values)
    found = np.array(array)
    np.add.at(found, index, values)  # type: ignore[arg-type]
    return found


def with_row(
    history: Float[Array, "*batch row n"], slot: Int[Array, "*batch"], row: Float[Array, "*batch n"]
) -> Float[Array, "*batch row n"]:
    """Put a row into a ring of rows. NumPy does so in place, in the latest slot of the batch."""
    if on_jax(history, slot, row):
        chosen = np.arange(history.shape[-2])[:, None] == slot % history.shape[-2]
        return _jax.numpy.where(chosen, row[None], history)
    history[..., slot.max() % history.shape[-2], :] = row
    return history


def take_last(
    table: Shaped[Array, "*batch entry"], index: Int[Array, "*#batch pick"]
) -> Shaped[Array, "*batch pick"]:
    """Pick along the last axis. The leading axes broadcast, and the indices must be in range."""
    if on_jax(table, index):
        table = _jax.numpy.asarray(table)
    if index.size == index.shape[-1] and index.ndim <= table.ndim:
        return table[..., index.ravel()]
    rank = max(table.ndim, index.ndim)
    table, index = (own[(None,) * (rank - own.ndim)] for own in (table, index))
    if on_jax(table):
        return namespace(table).take_along_axis(table, index, -1, mode="promise_in_bounds")
    # One flat index is several times as fast as take_along_axis.
    rows = np.arange(0, table.size, table.shape[-1]).reshape(*table.shape[:-1], 1)
    return np.take(table, rows + index)


def join_rows(parts: list[Float[Array, "_ column"]]) -> Float[Array, "row column"]:
    """Concatenate tables. XLA would fuse them into its concatenation, and not vectorise them."""
    if not on_jax(parts):
        return np.concatenate(parts)
    starts = np.cumsum([0, *map(len, parts)])
    joined = _jax.numpy.zeros((starts[-1], parts[0].shape[1]))
    for start, own in zip(starts, parts, strict=False):
        joined = _jax.lax.dynamic_update_slice_in_dim(joined, own, start, 0)
    return joined


def matmul(left: Shaped[Array, "... k"], right: Shaped[Array, " ..."]) -> Shaped[Array, " ..."]:
    """Multiply at the arrays' full precision, which a GPU does not do by itself in float32."""
    if on_jax(left, right):
        return namespace(left, right).matmul(left, right, precision="highest")
    return left @ right


def to_complex(
    real: Float[Array, "*shape"], imag: Float[Array, "*shape"]
) -> Complex[Array, "*shape"]:
    """Join two parts, without the multiplication that XLA would not drop."""
    return _jax.lax.complex(real, imag) if on_jax(real) else real + 1j * imag


def with_derivative(
    tangent: Callable[..., tuple[Array, Array]],
) -> Callable[[Callable[[Array], Array]], Callable[[Array], Array]]:
    """Give JAX a rule `tangent(x, dx) -> (y, dy)` for a function of one array."""

    def decorate(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def call(x: Shaped[Array, " ..."]) -> Shaped[Array, " ..."]:
            if not on_jax(x):
                return function(x)
            ruled = _jax.custom_jvp(function)
            ruled.defjvp(lambda primals, changes: tangent(*primals, *changes))
            return ruled(x)

        return update_wrapper(call, function)

    return decorate


class Kernel(Generic[P, T]):
    """An entry point: NumPy runs it on plain arrays, and JAX compiles it for its own."""

    __name__: str

    def __init__(self, function: Callable[P, T], static: int) -> None:
        self.function, self.static = function, static
        update_wrapper(self, function)

    @cached_property
    def jitted(self) -> Any:
        """The function under `jax.jit`."""
        import jax

        return jax.jit(self.function, static_argnums=tuple(range(self.static)))

    def __call__(self, *arguments: P.args, **options: P.kwargs) -> T:
        """Run on the back end of the arguments."""
        if on_jax(arguments[self.static :]):
            return self.jitted(*arguments, **options)
        # As in XLA, a branch that `where` discards may overflow, and NaN marks what has no answer.
        with np.errstate(all="ignore"):
            return self.function(*arguments, **options)


def kernel(static: int = 0) -> Callable[[Callable[P, T]], Kernel[P, T]]:
    """Make a function a `Kernel`, whose first `static` arguments are not arrays."""
    return lambda function: Kernel(function, static)
