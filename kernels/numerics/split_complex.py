"""Complex arrays as two real ones.

XLA's CPU back end and NumPy run complex square roots, exponentials and divisions one number at a
time. Written out in real arithmetic, they are vectorised, which is several times as fast.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from math import factorial, pi

from jaxtyping import Bool, Float

from kernels.numerics import backend, trees
from kernels.numerics.backend import Array, namespace

_TERMS = 11  # of the sine's and the cosine's series, good to 1e-16 up to pi/2


@backend.pytree
@dataclass(frozen=True)
class SplitComplex:
    """A complex array. It mixes with real ones, as long as it stands on the left of an array."""

    real: Float[Array, "*shape"]
    imag: Float[Array, "*shape"]

    def __add__(self, other: SplitComplex | Float[Array, " ..."] | float) -> SplitComplex:
        if isinstance(other, SplitComplex):
            return SplitComplex(self.real + other.real, self.imag + other.imag)
        return SplitComplex(self.real + other, self.imag)

    def __mul__(self, other: SplitComplex | Float[Array, " ..."] | float) -> SplitComplex:
        a, b = self.real, self.imag
        if isinstance(other, SplitComplex):
            return SplitComplex(a * other.real - b * other.imag, a * other.imag + b * other.real)
        return SplitComplex(a * other, b * other)

    def __truediv__(self, other: SplitComplex) -> SplitComplex:
        size = 1 / (other.real**2 + other.imag**2)
        return self * SplitComplex(other.real * size, -other.imag * size)

    def sqrt(self) -> SplitComplex:
        """Return the root of a non-zero number in the right half plane."""
        xp = namespace(self.real)
        real = xp.sqrt((xp.sqrt(self.real**2 + self.imag**2) + self.real) / 2)
        return SplitComplex(real, self.imag / (2 * real))

    def decay(self) -> SplitComplex:
        """Return exp(-self), for a real part that is at least as large as the imaginary one."""
        xp = namespace(self.real)
        half = (self.imag - 2 * pi * xp.round(self.imag / (2 * pi))) / 2
        square, sine, cosine = half**2, xp.zeros(()), xp.zeros(())
        for n in reversed(range(_TERMS)):
            sine = sine * square + (-1) ** n / factorial(2 * n + 1)
            cosine = cosine * square + (-1) ** n / factorial(2 * n)
        size, sine = xp.exp(-self.real), sine * half
        return SplitComplex(size * (1 - 2 * sine**2), -2 * size * sine * cosine)


def where(
    condition: Bool[Array, "*shape"], first: SplitComplex, second: SplitComplex
) -> SplitComplex:
    """Choose between two arrays."""
    return trees.map_leaves(partial(namespace(condition).where, condition), first, second)
