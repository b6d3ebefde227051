"""Elementary functions, each in the form that its back end runs quickly.

XLA fuses a series and a choice into one vectorised loop, but runs expm1, log1p and erf one number
at a time. NumPy is the other way round, and needs no derivatives.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from jaxtyping import Float

from kernels.numerics.backend import Array, namespace, with_derivative

_SERIES = 1e-3  # below this, four terms are good to 1e-13, and the closed forms start to cancel
_TINY = 1e-25  # moves a rate off zero, in float32 too, and changes no other
_GONE, _PIVOT = 6.5, 3.5  # erfc is below 1e-19 past the first, and the second maps to t = 0
_DEGREE = 15  # gives erfc to 1e-14

Reals = Float[Array, "*#shape"]


def growth(rate: Reals, x: Reals) -> Reals:
    """Return (exp(rate x) - 1)/rate, which is x at a rate of zero."""
    if (xp := namespace(rate, x)) is np:
        return np.expm1((rate := rate + _TINY) * x) * (1 / rate)
    u = rate * x
    small, series = xp.abs(u) < _SERIES, 1 + u * (1 / 2 + u * (1 / 6 + u / 24))
    return x * xp.where(small, series, (xp.exp(u) - 1) / xp.where(small, 1.0, u))


def inverse_growth(rate: Reals, x: Reals) -> Reals:
    """Return ln(1 + rate x)/rate, which undoes `growth`."""
    if (xp := namespace(rate, x)) is np:
        return np.log1p((rate := rate + _TINY) * x) * (1 / rate)
    u = rate * x
    small, series = xp.abs(u) < _SERIES, 1 - u * (1 / 2 - u * (1 / 3 - u / 4))
    return x * xp.where(small, series, xp.log(1 + u) / xp.where(small, 1.0, u))


def clip_from_zero(x: Reals, last: Reals | float) -> Reals:
    """Clip to [0, last]. The derivative is 1 at both ends, where `clip` would give a half."""
    if (xp := namespace(x, last)) is np:
        return np.minimum(np.maximum(x, 0.0), last)
    return xp.where(x < 0, 0.0, xp.where(x > last, last, x))


@cache
def _scaled_erfc() -> list[float]:
    """Fit exp(x^2) erfc(x) by powers of t = (x - c)/(x + c), at Chebyshev's nodes."""

    def scaled(t: Reals) -> list[float]:
        return [math.exp(x * x) * math.erfc(x) for x in _PIVOT * (1 + t) / (1 - t)]

    ends = -1, (_GONE - _PIVOT) / (_GONE + _PIVOT)
    fitted = np.polynomial.Chebyshev.interpolate(lambda t: np.array(scaled(t)), _DEGREE, ends)
    return np.real(fitted.convert(kind=np.polynomial.Polynomial).coef).tolist()


def erfc_parts(x: Reals) -> tuple[Reals, Reals]:
    """Return exp(-x^2) and erfc(x), for x >= 0."""
    if (xp := namespace(x)) is np:
        from scipy.special import erfc

        return np.exp(-(x**2)), erfc(x)
    near, (*lower, series) = xp.minimum(x, _GONE), _scaled_erfc()
    t, gaussian = (near - _PIVOT) / (near + _PIVOT), xp.exp(-(x**2))
    for coefficient in reversed(lower):
        series = series * t + coefficient
    return gaussian, gaussian * series


def _erf_tangent(x: Reals, change: Reals) -> tuple[Reals, Reals]:
    return erf(x), 2 / math.sqrt(math.pi) * namespace(x).exp(-(x**2)) * change


@with_derivative(_erf_tangent)
def erf(x: Reals) -> Reals:
    """Return the error function."""
    if (xp := namespace(x)) is np:
        from scipy import special

        return special.erf(x)
    below_one = 1 - erfc_parts(xp.abs(x))[1]
    return xp.where(x < 0, -below_one, below_one)
