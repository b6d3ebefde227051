"""The ports' places, which a sparse network follows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Row(NamedTuple):
    """Where the ports lie along the layout's longer axis."""

    places: Float[np.ndarray, " port"]  # m
    wall: float  # m from the centre, or inf
