"""A study's values with some of them varied.

Varied values are arrays whose leading axes index designs, or JAX tracers. Everything built from
them broadcasts, so an array keeps length 1 along each sweep axis that does not affect it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from jaxtyping import Float, Shaped

from explorer.study.model import Study
from kernels.numerics.backend import Array


@dataclass(frozen=True)
class Values:
    """Look values up by path. `rank` is the number of leading design axes."""

    study: Study
    varied: Mapping[str, Shaped[Array, "*#design"]]
    rank: int = 0
    xp: ModuleType = np

    def given(self, *rivals: str) -> str | None:
        """Return which of some alternative keys applies: a varied one wins."""
        for keys in ({path.split("[")[0] for path in self.varied}, self.study.values):
            for key in rivals:
                if key in keys:
                    return key
        return None

    def constant(self, value: object) -> Float[np.ndarray, " ..."]:
        """Give a value, or a list of them, the leading design axes."""
        array = np.asarray(value, float)
        return array.reshape((1,) * self.rank + array.shape)

    def number(self, key: str, default: float | None = None) -> Float[Array, " ..."]:
        """Return one value after the design axes, or the list that the study gives for it."""
        if key in self.varied:
            return self.varied[key]
        value = self.study.values[key] if default is None else self.study.values.get(key, default)
        return self.constant(value)

    def numbers(
        self, key: str, length: int, default: Float[Array, "*#design"] | None = None
    ) -> Float[Array, "*#design length"]:
        """Return a pair or a per-finger list, along a last axis."""
        whole = self.number(key) if key in self.varied or key in self.study.values else default
        assert whole is not None
        if whole.ndim == self.rank:
            whole = whole[..., None] + self.constant(np.zeros(length))
        paths = [f"{key}[{n}]" for n in range(length)]
        if not any(path in self.varied for path in paths):
            return whole
        return self.stack([self.varied.get(path, whole[..., n]) for n, path in enumerate(paths)])

    def element(self, key: str, index: int) -> Float[Array, "*#design"]:
        """Return one value of a pair, free of the axes that vary only the other."""
        path = f"{key}[{index}]"
        return self.varied.get(path, self.constant(self.study.values[key][index]))

    def choose(
        self, key: str, default: str, lookup: Callable[[str], Float[Array, " ..."]]
    ) -> Float[Array, " ..."]:
        """Return what `lookup` gives for the name under a key, which may vary between designs."""
        names = np.asarray(self.varied.get(key, self.study.values.get(key, default)))
        first, *others = np.unique(names).tolist()
        result = lookup(first)
        for name in others:
            match = (names == name).reshape(names.shape + (1,) * (result.ndim - self.rank))
            result = self.xp.where(match, lookup(name), result)
        return result

    def stack(self, arrays: Sequence[Float[Array, " ..."]], axis: int = -1) -> Float[Array, " ..."]:
        """Stack arrays along a new axis, broadcasting the design axes."""
        return self.xp.stack(self.xp.broadcast_arrays(*arrays), axis)

    def join(
        self, arrays: Sequence[Shaped[Array, "*#design _"]]
    ) -> Shaped[Array, "*#design joined"]:
        """Concatenate along the last axis, broadcasting the design axes."""
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        return self.xp.concatenate(
            [self.xp.broadcast_to(array, shape + array.shape[-1:]) for array in arrays], -1
        )
