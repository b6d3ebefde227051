"""The smooth function that the optimiser descends, with its exact gradient.

Each maximum in the objective becomes a log-sum-exp with multipliers, and each limit an augmented
Lagrangian term. As the multipliers settle, the minimum of this function becomes that of the true
problem, with no need for the smoothing to vanish.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from explorer.geometry.layout import Layout
from explorer.geometry.values import Values
from explorer.optimize.quantities import Backend, Quantities
from explorer.optimize.rules import GEOMETRIC, Rules, excess, measure
from explorer.solve.programs import quick_jit
from explorer.solve.progress import uninterrupted
from explorer.study.goal import Limit
from kernels.numerics.backend import Array, Scalar


class Multipliers(NamedTuple):
    """The state of the smoothing. Batched, every leaf has a leading axis of starts."""

    shares: list[Float[np.ndarray, "*start _entry"]]  # for each maximum, a weight on each entry
    prices: Float[np.ndarray, "*start rule"]
    sharpness: Float[np.ndarray, "*start"]
    shift: Float[np.ndarray, "*start rule"]  # added to each excess
    scale: Float[np.ndarray, "*start"]  # of the objective
    gains: dict[
        str, Float[np.ndarray, "*start _entry"]
    ]  # by which each thermal quantity is corrected
    probe: Float[
        np.ndarray, "*start rule"
    ]  # if not all zero, the function is just this mix of the excesses


class Reading(NamedTuple):
    """What one evaluation tells."""

    merit: Float[Array, "*start"]
    objective: Float[Array, "*start"]  # the true one, in SI units
    entries: list[Float[Array, "*start _entry"]]  # of each weighted maximum
    excess: Float[Array, "*start rule"]
    quantities: Quantities


def weighted_entries(
    weights: Mapping[str, float], found: Quantities
) -> list[Float[Array, " _entry"]]:
    """Return vectors whose maxima add up to the objective."""
    entries = [weight * found[name] for name, weight in weights.items()]
    return entries + ([-weights["spread"] * found["spread"]] if "spread" in weights else [])


def with_geometry(
    found: Quantities, names: Sequence[str], values: Values, layout: Layout
) -> Quantities:
    """Add the geometric quantities among some names."""
    return found | {name: measure(name, values, layout) for name in names if name in GEOMETRIC}


class Merit:
    """Evaluates a batch of points, with gradients, in one compiled program."""

    def __init__(self, backend: Backend, rules: Rules, weights: Mapping[str, float]) -> None:
        self._backend, self.rules, self.weights = backend, rules, weights
        self.thermal_limits = [limit for limit in rules.limits if limit.name not in GEOMETRIC]
        self.evaluations = 0
        self._run = quick_jit(jax.vmap(jax.grad(self._merit, has_aux=True)))

    def _excesses(self, limits: Sequence[Limit], found: Quantities, ambient: Scalar) -> Quantities:
        # A limit on the temperature is measured against the rise that it leaves.
        def share(limit: Limit) -> Float[Array, " entry"]:
            rescale = (
                limit.value / jnp.abs(limit.value - ambient) if limit.name == "temperature" else 1
            )
            return excess(limit, found[limit.name]) * rescale

        return {str(limit): share(limit) for limit in limits}

    def _merit(self, x: Float[Array, " variable"], state: Multipliers) -> tuple[Scalar, Reading]:
        """Return the merit, which has no unit, and what was found on the way.

            sum over maxima of ln(sum_i share_i exp(rho f_i/scale))/rho
            + sum over rules of (max(price + rho g, 0)^2 - price^2)/(2 rho)

        f are the entries of a maximum, g is a rule's excess, and rho is the sharpness.
        """
        varied = self.rules.space.values(x)
        values, (layout, raw) = Values(self.rules.study, varied, 0, jnp), self._backend(varied)
        ambient = layout.design.laws.ambient
        found = raw | {name: raw[name] * gain for name, gain in state.gains.items()}
        if "temperature" in state.gains:
            found["temperature"] = (
                ambient + (raw["temperature"] - ambient) * state.gains["temperature"]
            )
        found = with_geometry(found, list(self.weights), values, layout)
        rules = self.rules.of_layout(values, layout) | self._excesses(
            self.thermal_limits, found, ambient
        )
        broken = jnp.concatenate(list(rules.values())) + state.shift
        entries, rho = weighted_entries(self.weights, found), state.sharpness
        smooth = sum(
            jax.nn.logsumexp(rho * own / state.scale + jnp.log(share)) / rho
            for own, share in zip(entries, state.shares, strict=True)
        )
        barrier = (jnp.maximum(state.prices + rho * broken, 0) ** 2 - state.prices**2).sum() / (
            2 * rho
        )
        merit = jnp.where(state.probe.any(), state.probe @ broken, smooth + barrier)
        kept = {name: raw[name] - ambient * (name == "temperature") for name in state.gains}
        kept |= {"error": raw["error"]} if "error" in raw else {}
        objective = jnp.asarray(sum(own.max() for own in entries))
        return merit, Reading(merit, objective, entries, broken, kept)

    def __call__(
        self, x: Float[np.ndarray, "start variable"], state: Multipliers
    ) -> tuple[Reading, Float[np.ndarray, "start variable"]]:
        """Return the readings and the gradients at a batch of points."""
        self.evaluations += len(x)
        with uninterrupted():
            gradient, reading = jax.device_get(self._run(x, state))
        return reading, gradient

    def sizes(self, ports: int, fingers: int) -> dict[str, int]:
        """Return the length of each thermal quantity that the problem uses."""
        names = {*self.weights, *(limit.name for limit in self.thermal_limits)} - set(GEOMETRIC)
        special = {"spread": fingers or ports, "loop_gain": 1, "custom": 1}
        return {name: special.get(name, ports) for name in sorted(names)}

    def labels(self, sizes: Mapping[str, int]) -> list[str]:
        """Describe each entry of `Reading.excess`."""
        counts = {
            name: own.shape[-1] for name, own in self.rules.at(self.rules.space.start[None]).items()
        }
        counts |= {str(limit): sizes[limit.name] for limit in self.thermal_limits}
        return [name for name, count in counts.items() for _ in range(count)]


def first_multipliers(
    entries: Sequence[int], rules: int, sizes: Mapping[str, int], starts: int
) -> Multipliers:
    """Return even shares and no prices, for maxima of the given lengths."""
    one = Multipliers(
        shares=[np.full(count, 1 / count) for count in entries],
        prices=np.zeros(rules),
        sharpness=np.array(30.0),
        shift=np.zeros(rules),
        scale=np.array(1.0),
        gains={name: np.ones(size) for name, size in sizes.items()},
        probe=np.zeros(rules),
    )
    return jax.tree.map(lambda leaf: np.repeat(leaf[None], starts, 0), one)


def updated(state: Multipliers, reading: Reading) -> Multipliers:
    """Take one step of the method of multipliers, and sharpen the smoothing.

    share_i <- share_i exp(rho f_i/scale), normalised;   price <- max(price + rho g, 0)
    """
    rho, shares = state.sharpness[:, None], []
    for share, own in zip(state.shares, reading.entries, strict=True):
        weight = share * np.exp(rho * (own - own.max(1, keepdims=True)) / state.scale[:, None])
        shares.append(
            np.nan_to_num(np.maximum(weight / weight.sum(1, keepdims=True), 1e-6), nan=1.0)
        )
    prices = np.nan_to_num(np.maximum(state.prices + rho * reading.excess, 0))
    return state._replace(
        shares=shares, prices=prices, sharpness=np.minimum(4 * state.sharpness, 3e4)
    )
