"""Z-parameters in Touchstone 1.1."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from kernels.numerics.backend import Array


def touchstone(
    frequencies: Float[np.ndarray, " frequency"],
    z: Complex[Array, "frequency port port"],
    header: Sequence[str],
) -> str:
    """Return the file's text. A reference of 1 makes the normalised values the values in K/W."""
    lines = [f"! {line}" for line in (*header, "One ohm is one K/W.")] + ["# HZ Z RI R 1"]
    for n in np.unique(frequencies, return_index=True)[1]:
        rows = [z[n].T.ravel()] if len(z[n]) <= 2 else z[n]
        parts = [row[start : start + 4] for row in rows for start in range(0, len(row), 4)]
        for place, part in enumerate(parts):
            start = "" if place else f"{frequencies[n]:.12e}"
            lines.append(start + "".join(f" {v.real:.10e} {v.imag:.10e}" for v in part))
    return "\n".join([*lines, ""])
