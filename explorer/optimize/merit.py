"""What the optimiser sees of a design: the objective's entries and the rules, with exact slopes.

The objective is a sum of maxima, each over the entries of one quantity, such as the ports' peaks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from explorer.geometry.layout import Layout
from explorer.geometry.values import Values
from explorer.interrupts import uninterrupted
from explorer.optimize.quantities import Backend, Quantities
from explorer.optimize.rules import GEOMETRIC, Rules, excess, measure
from explorer.solve.programs import quick_jit
from explorer.study.goal import Limit
from kernels.numerics.backend import Array, Scalar

_AT_ONCE = 16  # derivatives that share one pass, which bounds their memory
_SPARE_RULES = 64  # get slopes, besides four for each variable: pairs of sources are too many

Point = Float[np.ndarray, " variable"]
Gains = dict[str, Float[np.ndarray, " _entry"]]  # by which each thermal quantity is corrected
Unread = Float[Array, " 0"]  # slopes that were not taken


class Reading(NamedTuple):
    """What one evaluation tells. Slopes are per unit of each variable's range."""

    objective: Scalar  # in SI units
    entries: Float[Array, " entry"]  # of all weighted maxima
    excess: Float[Array, " rule"]
    near: Int[Array, " near"]  # the thermal rules, and the tightest of the others
    quantities: Quantities
    entry_slopes: Float[Array, "entry variable"] | Unread
    rule_slopes: Float[Array, "near variable"] | Unread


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


def _with_jacobian(
    function: Callable[[Float[Array, " n"]], tuple[Float[Array, " m"], Reading]],
    x: Float[Array, " n"],
) -> tuple[Float[Array, "m n"], Reading]:
    """Differentiate forwards, or backwards if a user's objective allows only that."""
    try:
        _, push, found = jax.linearize(function, x, has_aux=True)
        return jax.lax.map(push, jnp.eye(len(x)), batch_size=_AT_ONCE).T, found
    except TypeError:
        values, pull, found = jax.vjp(function, x, has_aux=True)
        return jax.lax.map(pull, jnp.eye(len(values)), batch_size=_AT_ONCE)[0], found


class Merit:
    """Evaluates a point, with the slopes of every entry, in one compiled program."""

    def __init__(self, backend: Backend, rules: Rules, weights: Mapping[str, float]) -> None:
        self._backend, self.rules, self.weights = backend, rules, weights
        self.thermal_limits = [limit for limit in rules.limits if limit.name not in GEOMETRIC]
        self.evaluations = 0
        self._run = quick_jit(self._linearised)

    def _excess(self, limit: Limit, found: Quantities, ambient: Scalar) -> Float[Array, " entry"]:
        # A limit on the temperature is measured against the rise that it leaves.
        rescale = limit.value / jnp.abs(limit.value - ambient) if limit.name == "temperature" else 1
        return excess(limit, found[limit.name]) * rescale

    def _read(
        self, x: Float[Array, " variable"], gains: Gains, shift: Float[Array, " rule"]
    ) -> tuple[Float[Array, " entry_or_near"], Reading]:
        varied = self.rules.space.values(x)
        values, (layout, raw) = Values(self.rules.study, varied, 0, jnp), self._backend(varied)
        ambient = layout.design.laws.ambient
        kept = {name: raw[name] - ambient * (name == "temperature") for name in gains}
        found = {
            name: kept[name] * gains[name] + ambient * (name == "temperature") for name in gains
        }
        found = with_geometry(found, list(self.weights), values, layout)
        geometric = jnp.concatenate(list(self.rules.of_layout(values, layout).values()))
        thermal = (self._excess(limit, found, ambient) for limit in self.thermal_limits)
        broken, count = jnp.concatenate([geometric, *thermal]) + shift, len(geometric)
        _, tightest = jax.lax.top_k(broken[:count], min(count, 4 * len(x) + _SPARE_RULES))
        near = jnp.concatenate([tightest, jnp.arange(count, len(broken))])
        maxima = weighted_entries(self.weights, found)
        objective, entries = jnp.asarray(sum(own.max() for own in maxima)), jnp.concatenate(maxima)
        kept |= {"error": raw["error"]} if "error" in raw else {}
        reading = Reading(objective, entries, broken, near, kept, x[:0], x[:0])
        return jnp.append(entries, broken[near]), reading

    def _linearised(
        self, x: Float[Array, " variable"], gains: Gains, shift: Float[Array, " rule"]
    ) -> Reading:
        space = self.rules.space
        slopes, reading = _with_jacobian(lambda own: self._read(own, gains, shift), x)
        entry, rule = jnp.split(slopes * (space.high - space.low)[None], [len(reading.entries)])
        return reading._replace(entry_slopes=entry, rule_slopes=rule)

    def __call__(self, x: Point, gains: Gains, shift: Float[np.ndarray, " rule"]) -> Reading:
        """Evaluate a point, with `shift` added to each rule's excess."""
        self.evaluations += 1
        with uninterrupted():
            return jax.device_get(self._run(x, gains, shift))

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
