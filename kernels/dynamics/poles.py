"""The pole-residue (Foster) form, dense or factored, and one term's response to each drive.

    Z(s) = sum_n R_n/(1 + s tau_n),   K/W

Every impedance of a heat conductor has this form, with real tau > 0 [Magnani, 2.1]. Each term is
called a relaxation.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Float, Inexact

from kernels.design import Pulse
from kernels.numerics.backend import Array, namespace

Taus = Float[Array, " pole"]
Residues = Float[Array, "*batch pole port column"]  # K/W; one column is their product with a power
Weights = Float[Array, "*batch heated heated pole gaussian"]  # the same, before a layout is applied


def after_step(tau: Taus, times: Float[Array, " time"]) -> Float[Array, "time pole"]:
    """Return 1 - exp(-t/tau).

    >>> import numpy as np
    >>> after_step(np.array([2.0]), np.array([0.0, 2.0])).round(3).tolist()
    [[0.0], [0.632]]
    """
    return -namespace(tau, times).expm1(-times[:, None] / tau[None, :])


def at_laplace(tau: Taus, s: Inexact[Array, " s"]) -> Inexact[Array, "s pole"]:
    """Return 1/(1 + s tau)."""
    return 1 / (1 + s[:, None] * tau[None, :])


def end_of_pulse(pulse: Pulse, tau: Taus) -> Float[Array, "... pole"]:
    """Return (1 - exp(-D T/tau))/(1 - exp(-T/tau)): the end of each pulse, once it has settled."""
    xp = namespace(pulse, tau)
    return xp.expm1(-pulse.duty * pulse.period / tau) / xp.expm1(-pulse.period / tau)


class PoleResidue(NamedTuple):
    """An impedance by its time constants and residues."""

    tau: Float[Array, "*batch pole"]  # s
    residues: Residues | Weights

    def combine(self, factors: Inexact[Array, "*n pole"]) -> Inexact[Array, "*n port column"]:
        """Sum the residues with the factors that a function of this module gives."""
        flat = factors @ self.residues.reshape(len(self.residues), -1)
        return flat.reshape(*factors.shape[:-1], *self.residues.shape[1:])


class FactoredPoleResidue(NamedTuple):
    """An impedance with residues of rank one: Z(s) = sum_m v_m v_m^T/(1 + s tau_m).

    With real vectors, it is passive. An imaginary one gives a negative residue.
    """

    tau: Float[Array, " mode"]  # s
    vectors: Inexact[Array, "mode port"]  # v, sqrt(K/W)

    def combine(self, factors: Inexact[Array, "*n mode"]) -> Inexact[Array, "*n port port"]:
        """Sum the residues with the factors that a function of this module gives."""
        transposed = self.vectors.T.reshape((1,) * (factors.ndim - 1) + self.vectors.T.shape)
        total = (transposed * factors[..., None, :]) @ self.vectors
        return total if factors.dtype.kind == "c" else total.real

    def at(self, s: Inexact[Array, " s"]) -> Inexact[Array, "s port port"]:
        """Return Z at Laplace variables in 1/s, K/W."""
        return self.combine(at_laplace(self.tau, s))
