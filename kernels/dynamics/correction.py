"""Carry what a nonlinearity does in a coarse model over to an exact linear response."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Float

from kernels.numerics.backend import Array, Scalar, namespace

_FAINT = 1e-2, 1e-30  # of the highest rise, and K: the ratio of two smaller rises is only noise

Rises = Float[Array, " instant *port"]


class Pair(NamedTuple):
    """One model's rises in K, with its nonlinearity and without."""

    true: Rises
    linear: Rises


def corrected(pair: Pair, exact: Rises) -> tuple[Rises, Scalar]:
    """Return the true rises that go with `exact` linear ones, and the doubt that this adds in K.

        rise = true + g^2 (exact - linear),   g = true/linear

    since a rise that grows as x + c x^2 has the slope 2 g - 1, which is g^2 to first order. The
    doubt is the difference from a slope of g. Heat only ever warms, so no rise is below zero.
    """
    xp, miss = namespace(pair, exact), exact - pair.linear
    true, linear = (xp.maximum(own, 0.0) for own in pair)
    faint = _FAINT[0] * xp.minimum(true.max(), linear.max()) + _FAINT[1]
    gain = (true + faint) / (linear + faint)
    return xp.maximum(pair.true + gain**2 * miss, 0.0), xp.abs(miss * gain * (gain - 1)).max()
