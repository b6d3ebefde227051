"""Port temperatures with k(T) under changing power: linear dynamics, then an algebraic map.

Heat reaches the sink through a chain of layers and contacts. Each holds a share of a port's linear
rise, and undoing the layers' Kirchhoff transforms link by link gives the true rise. That is exact
in one dimension. In time, slow poles are placed near the sink and fast ones near the source, and
each is slowed by the lower diffusivity at its own temperature: the time-variable transform, pole by
pole, to first order. What is left at steady state is calibrated away against the full solution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kernels.design import ConductivityLaws
from kernels.dynamics.port_model import GROUP, POLE_STEP, PortModel
from kernels.nonlinear import kirchhoff


class Calibration(NamedTuple):
    """The map from linear amplitudes to rises, made for one pattern of power."""

    laws: ConductivityLaws
    order: Array  # (layer,) from the sink inwards
    fraction: Array  # (link, group, port) of each group of poles that lies in each link
    exponent: Array  # (group, port) ln(k/k0) per theta/T0, where the group lies
    defect: Array  # (port,) 1/K, times the squared rise


def chain(laws: ConductivityLaws, order: Array, drops: Array) -> tuple[Array, Array]:
    """Climb the linear drops (link, ...). Return the rise, and each layer's overrun of its law."""

    def climb(rise: Array, link: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        layer, inside, after = link
        theta = kirchhoff.to_theta(laws, layer, rise) + inside
        rise = kirchhoff.to_rise(laws, layer, theta)
        return rise + after, (laws.ambient + rise.max()) / laws.limit[layer]

    rise, overrun = jax.lax.scan(climb, drops[0], (order, drops[1::2], drops[2::2]))
    return rise, overrun[jnp.argsort(order)]


def _grouped(amplitudes: Array) -> Array:
    return amplitudes.reshape(*amplitudes.shape[:-2], -1, GROUP, amplitudes.shape[-1]).sum(-2)


def lagging(states: Array) -> Array:
    """Return how much each pole's state (..., pole, port) would fall per unit of ln(tau)."""
    faster = jnp.concatenate([states[..., 1:, :], states[..., -1:, :]], -2)
    slower = jnp.concatenate([states[..., :1, :], states[..., :-1, :]], -2)
    return (faster - slower) / (2 * POLE_STEP)


def from_amplitudes(
    calibration: Calibration, amplitudes: Array, lags: Array
) -> tuple[Array, Array]:
    """Map each pole's linear rise (n, pole, port) and its lag to rises (n, port) and overruns."""
    return _from_groups(calibration, _grouped(amplitudes), _grouped(lags))


def _from_groups(calibration: Calibration, parts: Array, lags: Array) -> tuple[Array, Array]:
    laws = calibration.laws
    # A group sits at the rise of itself and all slower ones. In a half-space under constant flux
    # that puts the stored heat at pi/8 of the surface's rise, as in the exact solution.
    below = jnp.tril(jnp.ones((parts.shape[1],) * 2))
    level = jnp.maximum(jnp.einsum("gh,nhp->ngp", below, parts), 0)
    root = jnp.exp(calibration.exponent[None] / (2 * laws.ambient) * level)  # sqrt(k/k0)
    drops = jnp.einsum("sgp,ngp->snp", calibration.fraction, parts + 2 * lags * (root - 1))
    rise, overrun = chain(laws, calibration.order, drops)
    return rise + calibration.defect[None] * rise**2, overrun


def from_states(
    spectrum: PortModel, calibration: Calibration | None, states: Array
) -> tuple[Array, Array]:
    """Map the filtered powers (n, pole, port) to rises (n, port), and each layer's overrun."""
    if calibration is None:
        return jnp.einsum("kij,nkj->ni", spectrum.residues, states), jnp.zeros(len(spectrum.order))
    residues = spectrum.residues.reshape(-1, GROUP, *spectrum.residues.shape[1:])
    parts = (
        jnp.einsum("gkij,ngkj->ngi", residues, x.reshape(len(x), len(residues), GROUP, -1))
        for x in (states, lagging(states))
    )
    return _from_groups(calibration, *parts)


def defect_against(estimate: Array, exact: Array) -> Array:
    """Return d with estimate + d estimate^2 = exact, or 0 where a port is as good as cold."""
    warm = estimate > 1e-4 * estimate.max() + 1e-6
    return jnp.where(warm, (exact - estimate) / jnp.where(warm, estimate, 1.0) ** 2, 0.0)


def calibrate(
    spectrum: PortModel, laws: ConductivityLaws, power: Array, exact: Array, gain: Array
) -> Calibration:
    """Make the map give `exact` at a steady `power`, with each port's amplitudes times `gain`."""
    assert spectrum.shares is not None
    amplitudes = spectrum.residues @ power * gain[None]
    parts = _grouped(amplitudes)
    edges = jnp.cumsum(spectrum.shares @ power * gain[None], 0)[:-1]
    edges = jax.lax.associative_scan(jnp.maximum, edges)[:, None]
    upper = jnp.cumsum(parts, 0)[None]
    wide = jnp.abs(parts[None]) > 1e-9 * jnp.abs(parts).max()
    crossed = jnp.minimum(upper, edges) - jnp.minimum(upper - parts[None], edges)
    below = jnp.where(wide, crossed / jnp.where(wide, parts[None], 1.0), upper < edges)
    fraction = jnp.diff(below, axis=0, prepend=0 * below[:1], append=1 + 0 * below[:1])

    exponents = kirchhoff.mean_decay(laws, jnp.maximum(exact.max(), 1.0))[spectrum.order]
    exponent = jnp.tensordot(exponents, fraction[1::2], 1)
    plain = Calibration(laws, spectrum.order, fraction, exponent, jnp.zeros_like(exact))
    estimate = from_amplitudes(plain, amplitudes[None], 0 * amplitudes[None])[0][0]
    return plain._replace(defect=defect_against(estimate, exact))
