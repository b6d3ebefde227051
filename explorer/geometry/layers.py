"""Build the kernels' stack and k(T) laws from a study's layers and materials."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from explorer.geometry import films, properties
from explorer.geometry.values import Values
from explorer.study import limits
from explorer.study.materials import REFERENCE
from kernels.design import ConductivityLaws, Radiation, Stack
from kernels.nonlinear.radiation import STEFAN_BOLTZMANN
from kernels.numerics.backend import Array

NOMINAL = 1e-6  # m, stands for each length in the design of a mesh file
_FLOOR = 0.02  # a linear law ends where k has fallen to this share of its value at 300 K
_ADIABATIC = 1e-20  # W/(m^2 K), stands for h = 0 at the bottom


def _padded(
    values: Values, table: Sequence[tuple[float, float]], length: int
) -> Float[Array, "*#design 2 knot"]:
    """Return a table's knots and values, with further rows on its first line up to `length`."""
    rows = np.array(table or ((0, 1), (limits.HOTTEST, 1)))
    extra = np.linspace(rows[0, 0], rows[1, 0], length - len(rows) + 2)[1:-1]
    knots = np.sort(np.append(rows[:, 0], extra))
    return values.constant([knots, np.interp(knots, rows[:, 0], rows[:, 1])])


def _table(values: Values, name: str, length: int) -> Float[Array, "*#design 2 knot"]:
    """Return a law's knots in K and its values, padded to `length`.

    A linear law is k(T)/k(300 K) = 1 + k_slope (T - 300 K)/k(300 K).
    """
    xp, key = values.xp, f"materials.{name}"
    if f"{key}.k_slope" in values.study.values:
        slope = values.number(f"{key}.k_slope") / properties.given_k(values, name, "vertical")
        end = REFERENCE - (1 - _FLOOR) / xp.where(slope == 0, 1.0, slope)
        low = xp.where(slope > 0, xp.maximum(end, 0.0), 0.0)
        high = xp.where(slope < 0, xp.minimum(end, limits.HOTTEST), limits.HOTTEST)
        knots = low[..., None] + (high - low)[..., None] * values.constant(
            np.linspace(0, 1, length)
        )
        return values.stack([knots, 1 + slope[..., None] * (knots - REFERENCE)], -2)
    return _padded(values, values.study.values.get(f"{key}.k_table", ()), length)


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


def _by_region(
    values: Values, lookup: Callable[[str], Float[Array, " ..."]], axis: int = -1
) -> Float[Array, " ..."]:
    """Look something up for the material of each layer and block."""
    keys = (f"{region}.material" for region in values.study.regions)
    return values.stack([values.choose(k, "", lambda n: lookup(n.lower())) for k in keys], axis)


def _used(values: Values) -> set[str]:
    keys = (f"{region}.material" for region in values.study.regions)
    given = (values.varied.get(key, values.study.values[key]) for key in keys)
    return {str(name).lower() for names in given for name in np.ravel(names)}


def storage_laws(values: Values) -> ConductivityLaws | None:
    """Return each region's c(T), if some has a table. Past its ends, a table stays constant."""

    def rows(name: str) -> list[tuple[float, float]]:
        own = values.study.values.get(f"materials.{name}.specific_heat_table")
        return [(0, own[0][1]), *own, (2 * limits.HOTTEST, own[-1][1])] if own else []

    if not (length := max(len(rows(name)) for name in _used(values))):
        return None
    tables = _by_region(values, lambda name: _padded(values, rows(name), length), -3)
    tabulated = _by_region(values, lambda name: values.constant(bool(rows(name))))
    knots, heights, ambient = tables[..., 0, :], tables[..., 1, :], values.number("ambient")
    return ConductivityLaws(ambient, 0 * tabulated, tabulated, knots, heights, knots[..., -1])


def _faces(
    values: Values, contact: Float[Array, "*#design"]
) -> tuple[Float[Array, "*#design"], Float[Array, "*#design"], Radiation | None]:
    """Return h of the top and 1/h of the bottom, with radiation's slope 4 eps sigma T0^3 in h.

    A bottom that has an emissivity is no longer isothermal. `contact` lies before it.
    """
    xp, ambient = values.xp, values.number("ambient")
    keys = "top.emissivity", "bottom.emissivity"
    slopes = [
        4 * STEFAN_BOLTZMANN * ambient**3 * values.number(key)
        if values.given(key)
        else values.constant(0)
        for key in keys
    ]
    top = values.number("top.h", 0.0) + slopes[0]
    bottom = values.number("bottom.h", 0.0 if values.given(keys[1]) else np.inf) + slopes[1]
    resistance = 1 / xp.maximum(bottom, _ADIABATIC)
    if not any(key in values.varied or values.study.values.get(key) for key in keys):
        return top, resistance, None
    shares = [slopes[0] / xp.maximum(top, _ADIABATIC), slopes[1] * resistance]
    before = contact / (contact + resistance) if values.given(keys[1]) else 0 * contact
    return top, resistance, Radiation(ambient, *map(values.stack, (shares, [0 * before, before])))


def build_stack(values: Values) -> tuple[Stack, ConductivityLaws]:
    """Return the layers with k at the ambient temperature, and the shape of their k(T).

        k(T) = k(300 K) (T/300 K)^exponent table(T)   in W/(m K)

    A material without a table has table(T) = 1. The materials' values and the laws go on past the
    layers, with an entry for each block.
    """
    study, count, per_layer = values.study, len(values.study.regions), partial(_by_region, values)

    def own(key: str) -> Float[Array, "*#design layer"]:
        if study.has_mesh:
            return values.constant(np.full(count, NOMINAL * (key == "thickness")))
        return values.stack([values.number(f"layers.{name}.{key}") for name in study.layers])

    def rows(name: str) -> int:
        linear = f"materials.{name}.k_slope" in study.values
        return 2 if linear else len(study.values.get(f"materials.{name}.k_table", ()))

    length = max(map(rows, _used(values)))
    ambient = values.number("ambient")
    exponent = per_layer(partial(properties.exponent, values))
    factor = (ambient[..., None] / REFERENCE) ** exponent
    knots: Float[Array, "*#design region knot"] = values.constant(np.zeros((count, 0)))
    heights = knots
    limit: Float[Array, "*#design region"] = values.constant(np.full(count, limits.HOTTEST))
    if length:
        tables = per_layer(lambda name: _table(values, name, length), -3)
        knots, heights = tables[..., 0, :], tables[..., 1, :]
        factor = factor * _interpolate(values, ambient[..., None, None], knots, heights)
        limit = knots[..., -1]

    stored = per_layer(partial(properties.capacity, values))
    if storage := storage_laws(values):
        stored = stored * _interpolate(values, ambient[..., None, None], *storage[3:5])
    thickness, contact = own("thickness"), own("interface")
    h_top, r_bottom, radiation = _faces(values, contact[..., -1])
    lateral, vertical = (
        factor * thin * per_layer(partial(properties.conductivity, values, direction))
        for direction, thin in films.factors(values, thickness).items()
    )
    stack = Stack(
        thickness=thickness,
        k_lateral=lateral,
        k_vertical=vertical,
        capacity=stored,
        contact=contact,
        h_top=h_top,
        r_bottom=r_bottom,
    )
    tabulated = per_layer(lambda name: values.constant(rows(name) > 0))
    return stack, ConductivityLaws(ambient, exponent, tabulated, knots, heights, limit, radiation)
