"""Port temperatures with k(T) under changing power: linear dynamics, then an algebraic map.

Heat reaches the sink through a chain of layers and contacts. Each holds a share of a port's linear
rise, and undoing the layers' Kirchhoff transforms link by link gives the true rise. That is exact
in one dimension. In time, slow poles are placed near the sink and fast ones near the source, and
each is slowed by the lower diffusivity at its own temperature: the time-variable transform of
[Batty, II, equation 4], pole by pole, to first order. What is left at steady state is matched to
the full solution by a term in the square of the rise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kernels.design import ConductivityLaws
from kernels.dynamics.port_model import GROUP, POLE_STEP, PortModel
from kernels.nonlinear import kirchhoff
from kernels.numerics import loops
from kernels.numerics.backend import Array, Scalar, namespace

_COLD = 1e-4, 1e-6  # a share of the hottest port's rise, and K: a defect below them is only noise
_EMPTY = 1e-9  # of the largest group's rise; a group below this lies at one point of the chain

PerPort = Float[Array, " port"]
Rises = tuple[Float[Array, "n port"], Float[Array, " region"]]  # K, and each law's overrun


class RiseMap(NamedTuple):
    """The map from linear amplitudes to rises, made for one pattern of power."""

    laws: ConductivityLaws
    order: Int[Array, " region"]  # from the sink inwards
    fraction: Float[Array, "link group port"]  # of each group of poles that lies in each link
    exponent: Float[Array, "group port"]  # ln(k/k0) per theta/T0, where the group lies
    defect: PerPort  # 1/K, times the squared rise


def chain(
    laws: ConductivityLaws, order: Int[Array, " region"], drops: Float[Array, "link ..."]
) -> tuple[Float[Array, "*shape"], Float[Array, " region"]]:
    """Climb the linear drops. Return the rise, and each layer's overrun of its law.

    Across a layer, rise <- K^-1(K(rise) + drop), where K is its Kirchhoff transform. Across a
    contact, rise <- rise + drop.
    """

    def climb(
        rise: Float[Array, "1 n"],
        link: tuple[Int[Array, ""], Float[Array, "1 n"], Float[Array, "1 n"]],
    ) -> tuple[Float[Array, "1 n"], Scalar]:
        layer, inside, after = link
        law = kirchhoff.select(laws, layer[None])
        rise = kirchhoff.to_rise(law, kirchhoff.to_theta(law, rise) + inside)
        return rise + after, (laws.ambient + rise.max()) / law.limit[0]

    flat = drops.reshape(len(drops), 1, -1)
    rise, overrun = loops.scan(climb, flat[0], (order, flat[1::2], flat[2::2]))
    return rise.reshape(drops.shape[1:]), overrun[order.argsort()]


def _grouped(amplitudes: Float[Array, "*n pole port"]) -> Float[Array, "*n group port"]:
    return amplitudes.reshape(*amplitudes.shape[:-2], -1, GROUP, amplitudes.shape[-1]).sum(-2)


def lagging(states: Float[Array, "*n pole port"]) -> Float[Array, "*n pole port"]:
    """Return how much each pole's state would fall per unit of ln(tau)."""
    xp = namespace(states)
    faster = xp.concatenate([states[..., 1:, :], states[..., -1:, :]], -2)
    slower = xp.concatenate([states[..., :1, :], states[..., :-1, :]], -2)
    return (faster - slower) / (2 * POLE_STEP)


def from_amplitudes(
    rise_map: RiseMap, amplitudes: Float[Array, "n pole port"], lags: Float[Array, "n pole port"]
) -> Rises:
    """Map each pole's linear rise and its lag to the ports' rises."""
    return _from_groups(rise_map, _grouped(amplitudes), _grouped(lags))


def _from_groups(
    rise_map: RiseMap, parts: Float[Array, "n group port"], lags: Float[Array, "n group port"]
) -> Rises:
    xp, laws = namespace(rise_map, parts), rise_map.laws
    # A group sits at the rise of itself and all slower ones. In a half-space under constant flux
    # that puts the stored heat at pi/8 of the surface's rise, as in the exact solution.
    level = xp.maximum(np.tri(parts.shape[1]) @ parts, 0)
    root = xp.exp(rise_map.exponent[None] / (2 * laws.ambient) * level)  # sqrt(k/k0)
    slowed = parts + 2 * lags * (root - 1)
    drops = xp.einsum("sgp,ngp->snp", rise_map.fraction, slowed, optimize=True)
    rise, overrun = chain(laws, rise_map.order, drops)
    return rise + rise_map.defect[None] * rise**2, overrun


def from_states(
    model: PortModel, rise_map: RiseMap | None, states: Float[Array, "n pole port"]
) -> Rises:
    """Map each pole's filtered power, in W, to the ports' rises."""
    xp, residues = namespace(model, states), model.poles.residues
    if rise_map is None:
        return xp.einsum("kij,nkj->ni", residues, states, optimize=True), xp.zeros(len(model.order))
    residues = residues.reshape(-1, GROUP, *residues.shape[1:])
    grouped = (x.reshape(len(x), len(residues), GROUP, -1) for x in (states, lagging(states)))
    parts = (xp.einsum("gkij,ngkj->ngi", residues, x, optimize=True) for x in grouped)
    return _from_groups(rise_map, *parts)


def defect_against(estimate: PerPort, exact: PerPort) -> PerPort:
    """Return d with estimate + d estimate^2 = exact, or 0 where a port is as good as cold."""
    xp, warm = namespace(estimate, exact), estimate > _COLD[0] * estimate.max() + _COLD[1]
    return xp.where(warm, (exact - estimate) / xp.where(warm, estimate, 1.0) ** 2, 0.0)


def match(
    model: PortModel,
    laws: ConductivityLaws,
    power: Float[Array, " column"],
    exact: PerPort,
    gain: PerPort,
) -> RiseMap:
    """Make the map give `exact` at a steady `power`, with each port's amplitudes times `gain`."""
    assert model.shares is not None
    xp, amplitudes = namespace(model, power, exact), model.poles.residues @ power * gain[None]
    parts = _grouped(amplitudes)
    edges = xp.maximum.accumulate(xp.cumsum(model.shares @ power * gain[None], 0)[:-1])[:, None]
    upper = xp.cumsum(parts, 0)[None]
    wide = xp.abs(parts[None]) > _EMPTY * xp.abs(parts).max()
    crossed = xp.minimum(upper, edges) - xp.minimum(upper - parts[None], edges)
    below = xp.where(wide, crossed / xp.where(wide, parts[None], 1.0), upper < edges)
    fraction = xp.diff(below, axis=0, prepend=0 * below[:1], append=1 + 0 * below[:1])

    exponents = kirchhoff.mean_decay(laws, xp.maximum(exact.max(), 1.0))[model.order]
    exponent = xp.tensordot(exponents, fraction[1::2], 1)
    plain = RiseMap(laws, model.order, fraction, exponent, xp.zeros_like(exact))
    estimate = from_amplitudes(plain, amplitudes[None], 0 * amplitudes[None])[0][0]
    return plain._replace(defect=defect_against(estimate, exact))
