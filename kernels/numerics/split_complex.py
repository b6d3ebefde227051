"""Complex arrays as two real ones.

XLA's CPU back end runs complex square roots, exponentials and divisions one number at a time.
Written out in real arithmetic, they are vectorised, which is about ten times as fast.
"""

from dataclasses import dataclass
from math import factorial, pi
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_TERMS = 11  # of the sine's and the cosine's series, good to 1e-16 up to pi/2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Split:
    """A complex array. It mixes with real ones, as long as it stands on the left of an array."""

    real: Array
    imag: Array

    def __add__(self, other: Any) -> "Split":
        if isinstance(other, Split):
            return Split(self.real + other.real, self.imag + other.imag)
        return Split(self.real + other, self.imag)

    def __mul__(self, other: Any) -> "Split":
        a, b = self.real, self.imag
        if isinstance(other, Split):
            return Split(a * other.real - b * other.imag, a * other.imag + b * other.real)
        return Split(a * other, b * other)

    def __truediv__(self, other: "Split") -> "Split":
        size = 1 / (other.real**2 + other.imag**2)
        return self * Split(other.real * size, -other.imag * size)

    def sqrt(self) -> "Split":
        """Return the root of a non-zero number in the right half plane."""
        real = jnp.sqrt((jnp.sqrt(self.real**2 + self.imag**2) + self.real) / 2)
        return Split(real, self.imag / (2 * real))

    def decay(self) -> "Split":
        """Return exp(-self), for a real part that is at least as large as the imaginary one."""
        half = (self.imag - 2 * pi * jnp.round(self.imag / (2 * pi))) / 2
        square, sine, cosine = half**2, jnp.zeros(()), jnp.zeros(())
        for n in reversed(range(_TERMS)):
            sine = sine * square + (-1) ** n / factorial(2 * n + 1)
            cosine = cosine * square + (-1) ** n / factorial(2 * n)
        size, sine = jnp.exp(-self.real), sine * half
        return Split(size * (1 - 2 * sine**2), -2 * size * sine * cosine)


def where(condition: Array, first: Split, second: Split) -> Split:
    """Choose between two arrays."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
