"""Look up a study's values by path, for one design or for a grid of designs.

A *study* is the user's input file, a *path* such as "fingers.pitch" names one of its values, and a
*design* is the study with some values *varied*, that is, overridden. Varied values are arrays whose
leading axes index designs, or JAX tracers. Everything built from them broadcasts, so an array keeps
length 1 along each design axis that does not affect it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np
from jaxtyping import Float, Shaped

from explorer.geometry.linked import propagate
from explorer.study.model import Study
from kernels.numerics.backend import Array

PerDesign = Float[Array, "*#design"]
PerLayer = Float[Array, "*#design layer"]
AnyShape = Float[Array, " ..."]  # the design axes, and then any others


@dataclass(frozen=True)
class Values:
    """A study's values in SI units, with the varied ones taking precedence."""

    study: Study
    varied: Mapping[str, Shaped[Array, "*#design"]]  # by path
    rank: int = 0  # the number of leading design axes
    xp: ModuleType = np  # NumPy or jax.numpy
    # The numbers whose expressions follow the varied ones, before they are clipped to their ranges.
    links: Mapping[str, PerDesign] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name, value in zip(
            ("varied", "links"), propagate(self.study, self.varied), strict=True
        ):
            object.__setattr__(self, name, value)

    def given(self, *alternatives: str) -> str | None:
        """Return the first of some keys that is varied, or else the first that the study sets."""
        for keys in ({path.split("[")[0] for path in self.varied}, self.study.values):
            for key in alternatives:
                if key in keys:
                    return key
        return None

    def constant(self, value: object) -> Float[np.ndarray, " ..."]:
        """Give a number, or an array of numbers, leading design axes of length 1."""
        array = np.asarray(value, float)
        return array.reshape((1,) * self.rank + array.shape)

    def number(self, key: str, default: float | None = None) -> AnyShape:
        """Return a key's value. A list in the study adds a last axis."""
        if key in self.varied:
            return self.varied[key]
        value = self.study.values[key] if default is None else self.study.values.get(key, default)
        return self.constant(value)

    def numbers(
        self, key: str, length: int, default: AnyShape | None = None
    ) -> Float[Array, "*#design length"]:
        """Return a list, such as one width for each finger. A single value is repeated."""
        base = self.number(key) if key in self.varied or key in self.study.values else default
        assert base is not None
        if base.ndim == self.rank:
            base = base[..., None] + self.constant(np.zeros(length))
        paths = [f"{key}[{n}]" for n in range(length)]
        if not any(path in self.varied for path in paths):
            return base
        return self.stack([self.varied.get(path, base[..., n]) for n, path in enumerate(paths)])

    def pair(self, key: str) -> list[PerDesign]:
        """Return the x and y of a pair separately, so that each has only the axes that vary it."""
        base = enumerate(self.study.values[key])
        return [self.varied.get(f"{key}[{n}]", self.constant(value)) for n, value in base]

    def scalar(self, path: str) -> PerDesign:
        """Return the number at a path, such as "die.size[0]". A whole list gives its mean."""
        parameter = self.study.parameter(path)
        key, index, length = parameter.key, parameter.index, parameter.length
        if not length:
            return self.varied.get(key, self.constant(self.study.value(path)))
        numbers = self.numbers(key, length)
        return numbers.mean(-1) if index is None else numbers[..., index]

    def choose(self, key: str, default: str, lookup: Callable[[str], AnyShape]) -> AnyShape:
        """Return lookup(name) for the name under a key, which may differ between designs."""
        names = np.asarray(self.varied.get(key, self.study.values.get(key, default)))
        first, *others = np.unique(names).tolist()
        selected = lookup(first)
        for name in others:
            mask = (names == name).reshape(names.shape + (1,) * (selected.ndim - self.rank))
            selected = self.xp.where(mask, lookup(name), selected)
        return selected

    def stack(self, arrays: Sequence[AnyShape], axis: int = -1) -> AnyShape:
        """Stack arrays along a new axis, broadcasting the design axes."""
        return self.xp.stack(self.xp.broadcast_arrays(*arrays), axis)

    def join(self, arrays: Sequence[Shaped[Array, "*#design _"]]) -> Shaped[Array, "*#design _"]:
        """Concatenate along the last axis, broadcasting the design axes."""
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        broadcast = [self.xp.broadcast_to(array, shape + array.shape[-1:]) for array in arrays]
        return self.xp.concatenate(broadcast, -1)
