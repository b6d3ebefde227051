"""The one pole-residue type."""

from dataclasses import dataclass, field, replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from explorer.errors import InputError, shown, suggest
from explorer.geometry.values import Numbers


def namespace(*arrays: Numbers) -> ModuleType:
    """Return NumPy, which needs no compilation, unless some array belongs to JAX."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def port_index(ports: tuple[str, ...], port: str) -> int:
    """Find a port by its name."""
    if port not in ports:
        raise InputError(f"There is no port {shown(port)}. {suggest(port, ports)}")
    return ports.index(port)


def matrix_power(matrix: Numbers, power: float) -> Numbers:
    """Raise symmetric positive definite matrices to a power."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-15 * values[..., -1:])
    return (vectors * values[..., None, :] ** power) @ vectors.swapaxes(-1, -2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """A thermal impedance as a sum of modes, in SI units. It is a JAX pytree.

        Z(s) = sum_m weight_m v_m v_m^T / (1 + s tau_m)

    With tau > 0 and weight >= 0, the poles are real and stable and every residue is symmetric
    positive semidefinite, so the network is passive whatever its numbers are.
    """

    ports: tuple[str, ...] = field(metadata={"static": True})
    tau: Numbers  # (mode,) s; modes may share one
    weight: Numbers  # (mode,) K/W
    vectors: Numbers  # (mode, port)
    error: Numbers = 0.0  # against its source, as a share of the largest R_ii

    def combine(self, factors: Numbers) -> Numbers:
        """Sum the residues with factors (..., mode) into matrices (..., port, port)."""
        xp, ports = namespace(self.vectors, factors), len(self.ports)
        scaled = self.weight[:, None] * self.vectors
        if ports > 16:  # every residue at once would take too much memory
            return (
                factors[..., None, :] * xp.expand_dims(scaled.T, tuple(range(factors.ndim - 1)))
            ) @ self.vectors
        residues = (scaled[:, :, None] * self.vectors[:, None, :]).reshape(-1, ports**2)
        return (factors @ residues).reshape(*factors.shape[:-1], ports, ports)

    @property
    def r_th(self) -> Numbers:
        """The steady matrix (port, port), K/W."""
        return (self.weight[:, None] * self.vectors).T @ self.vectors

    def step(self, times: Numbers) -> Numbers:
        """Return the step response (time, port, port), K/W."""
        xp = namespace(self.tau, times)
        return self.combine(-xp.expm1(-xp.asarray(times)[:, None] / self.tau[None, :]))

    def at(self, s: Numbers) -> Numbers:
        """Return the impedance (s, port, port) at Laplace variables, K/W."""
        xp = namespace(self.tau, s)
        return self.combine(1 / (1 + xp.asarray(s)[:, None] * self.tau[None, :]))

    def impedance(self, frequencies: Numbers) -> Numbers:
        """Return the complex impedance (frequency, port, port), K/W."""
        return self.at(2j * np.pi * namespace(frequencies).asarray(frequencies))

    def foster(self) -> tuple[Numbers, Numbers]:
        """Return the distinct time constants, increasing, and their residues in K/W."""
        tau = np.unique(self.tau)
        return tau, self.combine((tau[:, None] == np.asarray(self.tau)).astype(float))

    def with_steady_state(self, r_th: Numbers) -> "Network":
        """Make Z(0) equal to `r_th` by a congruence, which keeps passivity."""
        transform = matrix_power(r_th, 0.5) @ matrix_power(self.r_th, -0.5)
        return replace(self, vectors=self.vectors @ transform.T)
