"""Which designs a sweep holds: a grid, or scattered ones that are sampled or listed."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from explorer import units
from explorer.errors import InputError, shown
from explorer.geometry.varied import Varied
from explorer.interpolation.region import Region, thinned
from explorer.io.files import PathLike
from explorer.io.tables import read_table
from explorer.study import limits
from explorer.study.axes import check_name, check_together, sweepable
from explorer.study.fields import Number, Text
from explorer.study.model import Axis, Study
from kernels.numerics.backend import Array

METHODS = ("sobol", "latin-hypercube")
_COUNT = Number(units.NUMBER, 1, limits.DESIGNS, whole=True)
_SEED = Number(units.NUMBER, 0, 2**32, whole=True)
_SAMPLED, _MOST_CHOICES = 128, 9  # about so many designs make a plan, with so many along an axis

Block = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Designs:
    """The axes of a grid; or, if scattered, each varied value for every design."""

    axes: tuple[Axis, ...]
    scattered: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each dimension."""
        return tuple(len(axis.values) for axis in self.axes[: 1 if self.scattered else None])

    @property
    def count(self) -> int:
        """The number of designs."""
        return math.prod(self.shape)

    def matches(self, other: Designs) -> bool:
        """Tell whether two sets are the same, but for rounding: a file may be of any release."""

        def same(first: Axis, second: Axis) -> bool:
            a, b = np.asarray(first.values), np.asarray(second.values)
            if (first.name, a.shape) != (second.name, b.shape):
                return False
            return np.allclose(a, b, 1e-13, 0) if a.dtype.kind == "f" else np.array_equal(a, b)

        alike = (self.scattered, len(self.axes)) == (other.scattered, len(other.axes))
        return alike and all(map(same, self.axes, other.axes))

    def choices(self) -> dict[str, Sequence[object]]:
        """Return the values that a plan must see: every name or count, and a few of the others."""
        continuous = self.continuous()
        most = int(np.clip(_SAMPLED ** (1 / max(len(continuous), 1)), 3, _MOST_CHOICES))
        found = {axis.parameter.path: np.unique(axis.values) for axis in self.axes}
        return {
            p: (thinned(own, most) if p in continuous else own).tolist() for p, own in found.items()
        }

    def continuous(self) -> dict[str, Float[np.ndarray, " _value"]]:
        """Return the values of each path that varies, and may be interpolated over."""
        kinds = ((axis, axis.parameter.field) for axis in self.axes)
        numbers = (axis for axis, kind in kinds if isinstance(kind, Number) and not kind.whole)
        found = {axis.parameter.path: np.asarray(axis.values) for axis in numbers}
        return {path: own for path, own in found.items() if np.isfinite(own).all() and np.ptp(own)}

    def _others(self) -> dict[str, Shaped[np.ndarray, " _value"]]:
        continuous = self.continuous()
        found = {axis.parameter.path: np.asarray(axis.values) for axis in self.axes}
        return {path: own for path, own in found.items() if path not in continuous}

    def _kinds(self) -> Int[np.ndarray, " design"]:
        """Number scattered designs by their values on the other paths."""
        kind = np.zeros(self.count, int)
        for own in self._others().values():
            index = np.unique(own, return_inverse=True)[1]
            kind = np.unique(kind * (index.max() + 1) + index, return_inverse=True)[1]
        return kind

    def group_count(self) -> int:
        """Count the `groups`."""
        if self.scattered:
            return int(self._kinds().max()) + 1
        return math.prod(len(np.unique(own)) for own in self._others().values())

    def groups(self) -> Iterator[tuple[dict[str, Any], Region]]:
        """Yield the designs that differ only in `continuous` values, with their other values."""
        continuous, others = self.continuous().values(), self._others()
        if not self.scattered:
            region = Region(tuple(map(np.unique, continuous)))
            for fixed in itertools.product(*(np.unique(own).tolist() for own in others.values())):
                yield dict(zip(others, fixed, strict=True)), region
            return
        order = np.argsort(kind := self._kinds(), kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1):
            values = {path: own[members[0]].item() for path, own in others.items()}
            yield values, Region(tuple(own[members] for own in continuous), True)

    def blocks(self, size: tuple[int, ...], order: Sequence[int] = ()) -> Iterator[Block]:
        """Cut the designs into blocks of at most a size. The first of `order` changes slowest."""
        pairs, order = zip(self.shape, size, strict=True), order or range(len(size))
        cuts = [[slice(n, min(n + step, end)) for n in range(0, end, step)] for end, step in pairs]
        back = np.argsort(order).tolist()
        return (tuple(own[n] for n in back) for own in itertools.product(*(cuts[n] for n in order)))

    def values(
        self, where: Block, size: tuple[int, ...]
    ) -> dict[str, Shaped[np.ndarray, "*#design"]]:
        """Return a block's values, shaped to broadcast against each other.

        Its last point is repeated up to `size`, which keeps one shape and one compiled program.
        """
        found = {}
        for n, axis in enumerate(self.axes):
            along = 0 if self.scattered else n
            own = np.asarray(axis.values[where[along]])
            own = own[np.minimum(np.arange(size[along]), len(own) - 1)]
            found[axis.parameter.path] = own.reshape(np.where(np.arange(len(size)) == along, -1, 1))
        return found


def part_of(values: Varied, where: Block) -> Varied:
    """Return a part of a block's values. Where that reaches past them, the last is repeated."""

    def cut(own: Shaped[Array, "*#design"]) -> Shaped[Array, "*#design"]:
        picks = (
            np.arange(part.start, part.stop).clip(max=size - 1) if size > 1 else [0]
            for part, size in zip(where, own.shape, strict=True)
        )
        return own[np.ix_(*picks)]

    return {path: cut(own) for path, own in values.items()}


def flat_values(values: Varied, shape: tuple[int, ...]) -> dict[str, Shaped[np.ndarray, " design"]]:
    """List the values of a block's first `shape` designs."""
    where = tuple(map(slice, shape))
    return {path: np.broadcast_to(own[where], shape).ravel() for path, own in values.items()}


def _checked(study: Study, path: str, given: Any) -> Axis:
    parameter, values = sweepable(study, path, path), np.asarray(given)
    kind = parameter.field
    if values.ndim != 1 or not len(values):
        raise InputError(f"{path} needs a list with one value for each design.")
    if isinstance(kind, Text):
        for name in np.unique(values := values.astype(str)).tolist():
            check_name(study, parameter, kind.read(name, path), path)
    else:
        text = values.dtype.kind not in "fiu"
        values = np.array([kind.read(v, path) for v in values.tolist()] if text else values, float)
        fractions = values[values % 1 != 0][:1] if kind.whole else ()
        for value in (values.min(), values.max(), *fractions):
            kind.check(float(value), path)
    return Axis(path, parameter, values)


def designs_of(study: Study, listed: Mapping[str, Any] | None = None) -> Designs:
    """Return the grid of a study's [sweep], or check a list of designs."""
    if listed is None:
        if not study.axes:
            raise InputError(
                "The study has nothing to sweep. Add a [sweep] table with a line such as "
                '"fingers.pitch" = ["15 um", "30 um"].'
            )
        return Designs(study.axes, False)
    axes = tuple(_checked(study, path, values) for path, values in listed.items())
    if len({len(axis.values) for axis in axes}) != 1:
        raise InputError("The designs need at least one path, and equally many values for each.")
    names = [np.unique(a.values).tolist() for a in axes if a.parameter.key.endswith(".material")]
    check_together(study, [axis.parameter for axis in axes], [*itertools.chain(*names)])
    return Designs(axes, True)


def sample_designs(
    study: Study, count: int, method: str = "sobol", seed: int = 0
) -> dict[str, Shaped[np.ndarray, " design"]]:
    """Spread designs over the axes of a study's [sweep], for `run_sweep`.

    A range is sampled throughout, on its own scale. A list, or a count, gives one of its values.
    """
    from scipy.stats import qmc

    axes, count = designs_of(study).axes, int(_COUNT.check(count, "The number of designs"))
    rng = np.random.default_rng(int(_SEED.check(seed, "--seed")))
    engine = qmc.Sobol if Text(METHODS).read(method, "method") == "sobol" else qmc.LatinHypercube
    with warnings.catch_warnings(action="ignore"):  # any count will do, though 2^n is best
        shares = engine(len(axes), seed=rng).random(count).T
    found = {}
    for axis, share in zip(axes, shares, strict=True):
        values = np.asarray(axis.values)
        if axis.scale is None:
            found[axis.name] = values[(share * len(values)).astype(int)]
        else:
            first, last = values[0], values[-1]
            logarithmic = axis.scale == "log"
            found[axis.name] = (
                first * (last / first) ** share if logarithmic else first + (last - first) * share
            )
    return found


def read_designs(
    path: PathLike, study: Study, sheet: str | None = None
) -> dict[str, Shaped[np.ndarray, " design"]]:
    """Read a table of designs for `run_sweep`. Its header holds paths and units."""
    table = read_table(path, (units.LENGTH, units.POWER), sheet=sheet, least=1)
    found: dict[str, Shaped[np.ndarray, " design"]] = {}
    for name in (*table.names, *table.texts):
        if not name or name in found:
            raise InputError(
                f"{path} needs a different path above each column, like fingers.pitch (um)."
            )
        kind = sweepable(study, name, f"{path}: {name}").field
        if name in table.texts:
            found[name] = np.array(table.texts[name])
            continue
        column = table.names.index(name)
        unit, values = table.units[column], table.values[:, column]
        if not isinstance(kind, Number):
            raise InputError(f"{path}: the column {shown(name)} holds numbers, and needs names.")
        if not unit and kind.quantity.unit:
            raise InputError(f"{path}: {name} has no unit. Add one to its header, like (um).")
        to_si = units.converter(unit, kind.quantity, f"{path}: {name}")
        distinct, rows = np.unique(values, return_inverse=True)
        found[name] = np.array([to_si(Decimal(repr(value))) for value in distinct.tolist()])[rows]
    return found
