"""The result of an optimisation, and its history file."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from jaxtyping import Float

from explorer.errors import InputError
from explorer.io import hdf5
from explorer.io.files import PathLike
from explorer.study.model import Study
from explorer.study.reader import parse_study
from explorer.units import with_unit

_HISTORY = ("history_values", "history_objective", "history_excess")
# These have an attribute of their own, which a release that does not know them skips.
_REMARKS = "maximized", "set_by", "notes", "yield_share", "yield_error", "samples"


def yield_text(share: float, error: float, samples: int) -> str:
    """Describe the yield of a sample."""
    return f"{share:.2%} +/- {error:.2%}, of {samples:,} samples"


@dataclass(frozen=True)
class Optimum:
    """The best design found, in SI units. The objectives are from accurate solves."""

    # The fields that `repr` shows are in `to_dict`, and so in the stored format.
    before: Study = field(repr=False)
    after: Study = field(repr=False)
    objective: str
    unit: str
    initial: float | None  # None: the study as given has no result
    final: float
    values: Mapping[str, float | list[float]]
    reason: str  # why the search stopped
    binding: tuple[str, ...]  # the limits and bounds that are active
    evaluations: int
    seconds: float
    paths: tuple[str, ...] = field(repr=False)
    history_values: Float[np.ndarray, "step start path"] = field(repr=False)
    history_objective: Float[np.ndarray, "step start"] = field(repr=False)
    # The largest relative violation of a constraint.
    history_excess: Float[np.ndarray, "step start"] = field(repr=False)
    maximized: bool = False
    set_by: str | None = None  # the port that sets the objective, or else an active limit
    notes: tuple[str, ...] = ()  # warnings, in sentences
    # With limits that have `sigmas`: the share of a fresh sample that meets all, and its size.
    yield_share: float | None = None
    yield_error: float | None = None
    samples: int = 0

    def to_dict(self) -> dict[str, Any]:
        """Return what `zth optimize --json` prints."""
        shown = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.repr}
        return shown | {"moved": self.moved()}

    def moved(self) -> dict[str, tuple[Any, Any]]:
        """Return every value that differs, varied or not: before and after, or None if unset."""
        old, new = self.before.values, self.after.values
        pairs: dict[str, Any] = {
            path: (old.get(path), new.get(path)) for path in (*self.values, *old, *new)
        }
        return {
            path: (a, b)
            for path, (a, b) in pairs.items()
            if a != b
            and not (np.shape(a) == np.shape(b) and a and b and np.allclose(a, b, 1e-12, 0))
        }

    def moves(self) -> dict[str, list[str]]:
        """Return a row of text for each value that moved, by column."""

        def text(path: str, value: Any) -> str:
            try:
                unit = self.after.parameter(f"{path}[0]" if isinstance(value, tuple) else path).unit
            except InputError:  # it follows a parameter, and cannot be varied itself
                unit = ""
            return (
                "none"
                if value is None
                else ", ".join(with_unit(v, unit, 5) for v in np.ravel(value))
            )

        moved = self.moved()
        before, after = ([text(path, pair[n]) for path, pair in moved.items()] for n in (0, 1))
        return {"Value": list(moved), "Before": before, "After": after}

    def headline(self) -> dict[str, str]:
        """Return the main figures as text."""
        before = "no result" if self.initial is None else with_unit(self.initial, self.unit, 6)
        facts = {
            "Maximised" if self.maximized else "Objective": self.objective,
            "Before": before,
            "After": with_unit(self.final, self.unit, 6),
        }
        if self.set_by:
            facts["Set by"] = self.set_by
        if self.yield_share is not None and self.yield_error is not None:
            facts["Yield"] = yield_text(self.yield_share, self.yield_error, self.samples)
        return facts | {"Evaluations": f"{self.evaluations:,} in {self.seconds:.1f} s"}

    def changes(self) -> dict[str, str]:
        """Return each new value as text."""
        texts = {}
        for path, value in self.values.items():
            unit = self.after.parameter(path).unit
            texts[path] = ", ".join(with_unit(number, unit, 5) for number in np.ravel(value))
        return texts


def save_optimum(optimum: Optimum, path: PathLike) -> None:
    """Write both studies and every step of every start to an HDF5 file."""
    with hdf5.create(path, "optimization") as file:
        file.attrs.update(study=optimum.before.text, best_study=optimum.after.text)
        summary = optimum.to_dict()
        remarks = {name: summary.pop(name) for name in _REMARKS}
        del summary["moved"]
        file.attrs.update(result=json.dumps(summary), remarks=json.dumps(remarks))
        file.attrs["paths"] = json.dumps(optimum.paths)
        for name in _HISTORY:
            file[name] = getattr(optimum, name)


def load_optimum(path: PathLike) -> Optimum:
    """Read a file that `save_optimum` wrote."""
    with hdf5.read(path, "optimization") as file:
        summary = json.loads(file.attrs["result"]) | json.loads(file.attrs.get("remarks", "{}"))
        return Optimum(
            before=parse_study(file.attrs["study"]),
            after=parse_study(file.attrs["best_study"]),
            paths=tuple(json.loads(file.attrs["paths"])),
            **summary | {key: tuple(summary.get(key, ())) for key in ("binding", "notes")},
            **{name: file[name][()] for name in _HISTORY},
        )
