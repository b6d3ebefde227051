"""Which designs a sweep holds: a grid, or scattered ones that are sampled or listed."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Shaped

from explorer import units
from explorer.errors import InputError, shown
from explorer.io.files import PathLike
from explorer.io.tables import read_table
from explorer.study import limits
from explorer.study.axes import check_name, check_together, sweepable
from explorer.study.fields import Number, Text
from explorer.study.model import Axis, Study

METHODS = ("sobol", "latin-hypercube")
_COUNT = Number(units.NUMBER, 1, limits.DESIGNS, whole=True)
_SEED = Number(units.NUMBER, 0, 2**32, whole=True)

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

    def choices(self) -> dict[str, Sequence[object]]:
        """Return the values that a plan must see: every name or count, or the ends and middle."""
        found = {}
        for axis in self.axes:
            kind, own = axis.parameter.field, np.unique(axis.values)
            if isinstance(kind, Number) and not kind.whole and len(own) > 3:
                own = own[[0, len(own) // 2, -1]]
            found[axis.parameter.path] = own.tolist()
        return found

    def blocks(self, size: tuple[int, ...]) -> Iterator[Block]:
        """Cut the designs into blocks of at most a size."""
        pairs = zip(self.shape, size, strict=True)
        return itertools.product(
            *([slice(n, min(n + step, end)) for n in range(0, end, step)] for end, step in pairs)
        )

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
        one, two = (units.parse(f"{n} {unit}", kind.quantity, f"{path}: {name}") for n in (1, 2))
        with np.errstate(divide="ignore"):
            inverse = units.is_inverse(f"1 {unit}", kind.quantity)
            found[name] = one / values if inverse else (two - one) * values + (2 * one - two)
    return found
