"""Touchstone files, in which an ohm is a K/W."""

from __future__ import annotations

import io
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from explorer.errors import InputError
from explorer.io.files import read_text
from explorer.io.tables import FILE_BYTES


def read_touchstone(
    path: Path,
) -> tuple[Float[np.ndarray, " frequency"], Complex[np.ndarray, "frequency port port"]]:
    """Return the frequencies and the impedances, from S, Y or Z."""
    from skrf.io.touchstone import Touchstone  # unlike skrf.Network, it never unpickles
    from skrf.network import s2z

    stream = io.StringIO(read_text(path, FILE_BYTES))
    stream.name = path.name.lower()
    try:
        with warnings.catch_warnings(action="ignore"):
            file = Touchstone(stream)
            frequencies, scattering = file.get_sparameter_arrays()
            z = s2z(scattering, file.z0)
    except (ValueError, IndexError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a readable Touchstone file: {error}.") from None
    if not len(z) or not np.isfinite(z).all() or not np.isfinite(frequencies).all():
        raise InputError(f"{path} holds no samples, or some that are not finite.")
    if file.noise is not None:
        raise InputError(f"{path}: its frequencies do not rise, or it holds noise data. Sort it.")
    return frequencies, z
