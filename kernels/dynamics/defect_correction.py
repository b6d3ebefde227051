"""Correct a coarse model's nonlinear response, to first order, by the error of its linear one.

    rise = nonlinear + g^2 (exact - linear),   g = nonlinear/linear,   K

Here `exact` is the accurate linear response. A rise that grows as x + c x^2 with the linear rise x
has the derivative 2 g - 1, which is g^2 to first order.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Float

from kernels.numerics.backend import Array, Scalar, kernel, namespace

_FLOOR = 1e-2  # of the highest rise; chosen so that g tends to 1 where both rises are only noise

Rises = Float[Array, " instant *port"]


class RisePair(NamedTuple):
    """One model's rises in K, with its nonlinearity and without."""

    nonlinear: Rises
    linear: Rises


@kernel()
def corrected_rises(pair: RisePair, exact: Rises) -> tuple[Rises, Scalar]:
    """Return the nonlinear rises that go with `exact` linear ones, and an error estimate in K.

    The estimate is the difference from using g in place of g^2. No rise is below zero.
    """
    xp, linear_error = namespace(pair, exact), exact - pair.linear
    nonlinear, linear = (xp.maximum(rise, 0.0) for rise in pair)
    floor = _FLOOR * xp.minimum(nonlinear.max(), linear.max()) + 1e-30
    gain = (nonlinear + floor) / (linear + floor)
    rise = xp.maximum(pair.nonlinear + gain**2 * linear_error, 0.0)
    return rise, xp.abs(linear_error * gain * (gain - 1)).max()
