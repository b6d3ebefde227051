"""Elementary functions, each in the form that its back end runs quickly.

XLA fuses a series and a choice into one vectorised loop, but runs expm1 and log1p one number at a
time. NumPy is the other way round, and needs no derivatives.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from kernels.numerics.backend import Array, namespace

_SERIES = 1e-3  # below this, four terms are good to 1e-13, and the closed forms start to cancel
_TINY = 1e-100  # moves a rate off zero, and changes no other

Reals = Float[Array, "*shape"]


def growth(rate: Float[Array, "*#shape"], x: Reals) -> Reals:
    """Return (exp(rate x) - 1)/rate, which is x at a rate of zero."""
    if (xp := namespace(rate, x)) is np:
        return np.expm1((rate := rate + _TINY) * x) * (1 / rate)
    u = rate * x
    small, series = xp.abs(u) < _SERIES, 1 + u * (1 / 2 + u * (1 / 6 + u / 24))
    return x * xp.where(small, series, (xp.exp(u) - 1) / xp.where(small, 1.0, u))


def inverse_growth(rate: Float[Array, "*#shape"], x: Reals) -> Reals:
    """Return ln(1 + rate x)/rate, which undoes `growth`."""
    if (xp := namespace(rate, x)) is np:
        return np.log1p((rate := rate + _TINY) * x) * (1 / rate)
    u = rate * x
    small, series = xp.abs(u) < _SERIES, 1 - u * (1 / 2 - u * (1 / 3 - u / 4))
    return x * xp.where(small, series, xp.log(1 + u) / xp.where(small, 1.0, u))


def clip_from_zero(x: Reals, last: Float[Array, "*#shape"] | float) -> Reals:
    """Clip to [0, last]. The derivative is 1 at both ends, where `clip` would give a half."""
    if (xp := namespace(x, last)) is np:
        return np.minimum(np.maximum(x, 0.0), last)
    return xp.where(x < 0, 0.0, xp.where(x > last, last, x))
