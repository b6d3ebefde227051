"""Build the kernels' stack and k(T) laws from a study's layers and materials."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from explorer.geometry.values import Values
from explorer.study import limits
from kernels.design import ConductivityLaws, Stack
from kernels.numerics.backend import Array

REFERENCE = 300.0  # K, at which a material's k is given
_FLOOR = 0.02  # a linear law ends where k has fallen to this share of its value at 300 K
_ADIABATIC = 1e-20  # W/(m^2 K), stands for h = 0 at the bottom


def _conductivity(values: Values, name: str, direction: str) -> Float[Array, "*#design"]:
    """Return k at 300 K, or 1 for a material whose table holds k itself."""
    whole = values.varied.get(f"materials.{name}.k")
    return values.number(f"materials.{name}.k_{direction}", 1.0) if whole is None else whole


def _table(values: Values, name: str, length: int) -> Float[Array, "*#design 2 knot"]:
    """Return a law's knots in K and its values, padded to `length`.

    A linear law is k(T)/k(300 K) = 1 + k_slope (T - 300 K)/k(300 K).
    """
    xp, key = values.xp, f"materials.{name}"
    if f"{key}.k_slope" in values.study.values:
        slope = values.number(f"{key}.k_slope") / _conductivity(values, name, "vertical")
        end = REFERENCE - (1 - _FLOOR) / xp.where(slope == 0, 1.0, slope)
        low = xp.where(slope > 0, xp.maximum(end, 0.0), 0.0)
        high = xp.where(slope < 0, xp.minimum(end, limits.HOTTEST), limits.HOTTEST)
        knots = low[..., None] + (high - low)[..., None] * values.constant(
            np.linspace(0, 1, length)
        )
        return values.stack([knots, 1 + slope[..., None] * (knots - REFERENCE)], -2)
    rows = np.array(values.study.values.get(f"{key}.k_table", ((0, 1), (limits.HOTTEST, 1))))
    extra = np.linspace(rows[0, 0], rows[1, 0], length - len(rows) + 2)[1:-1]
    knots = np.sort(np.append(rows[:, 0], extra))
    return values.constant([knots, np.interp(knots, rows[:, 0], rows[:, 1])])


def _interpolate(
    values: Values,
    at: Float[Array, "*#design 1 1"],
    knots: Float[Array, "*#design region knot"],
    heights: Float[Array, "*#design region knot"],
) -> Float[Array, "*#design region"]:
    xp = values.xp
    left, right = knots[..., :-1], knots[..., 1:]
    inside = xp.where(at < left, 0.0, xp.where(at >= right, 1.0, (at - left) / (right - left)))
    return heights[..., 0] + (inside * xp.diff(heights, axis=-1)).sum(-1)


def build_stack(values: Values) -> tuple[Stack, ConductivityLaws]:
    """Return the layers with k at the ambient temperature, and the shape of their k(T).

        k(T) = k(300 K) (T/300 K)^exponent table(T)   in W/(m K)

    A material without a table has table(T) = 1. The materials' values and the laws go on past the
    layers, with an entry for each block.
    """
    study, xp = values.study, values.xp
    keys = [f"{region}.material" for region in study.regions]

    def per_layer(lookup: Callable[[str], Float[Array, ...]], axis: int = -1) -> Float[Array, ...]:
        chosen = [values.choose(key, "", lambda name: lookup(name.lower())) for key in keys]
        return values.stack(chosen, axis)

    def own(key: str) -> Float[Array, "*#design layer"]:
        return values.stack([values.number(f"layers.{name}.{key}") for name in study.layers])

    def rows(name: str) -> int:
        linear = f"materials.{name}.k_slope" in study.values
        return 2 if linear else len(study.values.get(f"materials.{name}.k_table", ()))

    used = {str(n).lower() for k in keys for n in np.ravel(values.varied.get(k, study.values[k]))}
    length = max(rows(name) for name in used)
    ambient = values.number("ambient")
    exponent = per_layer(lambda name: values.number(f"materials.{name}.k_exponent", 0.0))
    factor = (ambient[..., None] / REFERENCE) ** exponent
    knots: Float[Array, "*#design region knot"] = values.constant(np.zeros((len(keys), 0)))
    heights = knots
    limit: Float[Array, "*#design region"] = values.constant(np.full(len(keys), limits.HOTTEST))
    if length:
        tables = per_layer(lambda name: _table(values, name, length), -3)
        knots, heights = tables[..., 0, :], tables[..., 1, :]
        factor = factor * _interpolate(values, ambient[..., None, None], knots, heights)
        limit = knots[..., -1]

    def capacity(name: str) -> Float[Array, "*#design"]:
        key = f"materials.{name}"
        return values.number(f"{key}.density") * values.number(f"{key}.specific_heat")

    stack = Stack(
        thickness=own("thickness"),
        k_lateral=factor * per_layer(lambda name: _conductivity(values, name, "lateral")),
        k_vertical=factor * per_layer(lambda name: _conductivity(values, name, "vertical")),
        capacity=per_layer(capacity),
        contact=own("interface"),
        h_top=values.number("top.h", 0.0),
        r_bottom=1 / xp.maximum(values.number("bottom.h", np.inf), _ADIABATIC),
    )
    tabulated = per_layer(lambda name: values.constant(rows(name) > 0))
    return stack, ConductivityLaws(ambient, exponent, tabulated, knots, heights, limit)
