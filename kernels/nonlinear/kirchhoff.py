"""The Kirchhoff transform of each layer's k(T).

    theta = integral from T0 to T0 + rise of k(T)/k(T0) dT

In a layer at steady state, theta obeys the linear equation with k(T0). Past the end of a law k is
held constant, so that iterations always have somewhere to go; callers compare with `laws.limit`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kernels.design import ConductivityLaws


def _growth(x: Array) -> Array:
    """Return (exp(x) - 1)/x. This and `_decay` avoid expm1 and log1p, which XLA runs slowly."""
    small = jnp.abs(x) < 1e-3
    series = 1 + x * (1 / 2 + x * (1 / 6 + x / 24))
    return jnp.where(small, series, (jnp.exp(x) - 1) / jnp.where(small, 1.0, x))


def _decay(x: Array) -> Array:
    """Return ln(1 + x)/x."""
    small = jnp.abs(x) < 1e-3
    series = 1 - x * (1 / 2 - x * (1 / 3 - x / 4))
    return jnp.where(small, series, jnp.log(1 + x) / jnp.where(small, 1.0, x))


def _power_law(theta: Array, ambient: Array, exponent: Array, limit: Array) -> Array:
    span = jnp.log(limit / ambient)
    last = ambient * span * _growth((exponent + 1) * span)
    inside = jnp.where(theta < 0, 0.0, jnp.where(theta > last, last, theta))
    scaled = inside * _decay(inside * ((exponent + 1) / ambient))  # T0 ln(T/T0)
    beyond = (theta - inside) * jnp.where(theta < 0, 1.0, jnp.exp(-exponent * span))
    return scaled * _growth(scaled * (1 / ambient)) + beyond


def _power_law_theta(rise: Array, ambient: Array, exponent: Array, limit: Array) -> Array:
    inside = jnp.where(rise < 0, 0.0, jnp.where(rise > limit - ambient, limit - ambient, rise))
    scaled = inside * _decay(inside / ambient)
    beyond = (rise - inside) * jnp.where(rise < 0, 1.0, (limit / ambient) ** exponent)
    return scaled * _growth(scaled * ((exponent + 1) / ambient)) + beyond


def _segments(ambient: Array, knots: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return k/k(T0) at a table's knots from T0 on, and each segment's width and slope."""
    start = jnp.where(knots < ambient, ambient, knots)
    k = jnp.interp(start, knots, values) / jnp.interp(ambient, knots, values)
    width = jnp.diff(start)
    return k, width, jnp.diff(k) / jnp.where(width > 0, width, 1.0)


def _share_out(total: Array, sizes: Array) -> Array:
    left = total - (jnp.cumsum(sizes) - sizes)
    return jnp.where(left < 0, 0.0, jnp.where(left >= sizes, sizes, left))


def _table(theta: Array, *law: Array) -> Array:
    k, width, slope = _segments(*law)
    area = width * (k[1:] + k[:-1]) / 2
    used = _share_out(theta, area)
    rise = (2 * used / (k[:-1] + jnp.sqrt(k[:-1] ** 2 + 2 * slope * used))).sum()
    return rise + jnp.where(theta < 0, theta, jnp.maximum(theta - area.sum(), 0) / k[-1])


def _table_theta(rise: Array, *law: Array) -> Array:
    k, width, slope = _segments(*law)
    used = _share_out(rise, width)
    theta = (used * (k[:-1] + slope * used / 2)).sum()
    return theta + jnp.where(rise < 0, rise, jnp.maximum(rise - width.sum(), 0) * k[-1])


def _apply(
    power_law: Callable[..., Array],
    table: Callable[..., Array],
    laws: ConductivityLaws,
    layer: ArrayLike,
    values: Array,
) -> Array:
    layer = jnp.asarray(layer)

    def in_layer(index: Array, values: Array) -> Array:
        result = power_law(values, laws.ambient, laws.exponent[index], laws.limit[index])
        if laws.knots.shape[-1] == 0:
            return result
        law = laws.ambient, laws.knots[index], laws.values[index]
        tabulated = jax.vmap(lambda value: table(value, *law))(values)
        return jnp.where(laws.tabulated[index] > 0, tabulated, result)

    return jax.vmap(in_layer)(layer.ravel(), values.reshape(layer.size, -1)).reshape(values.shape)


def to_rise(laws: ConductivityLaws, layer: ArrayLike, theta: Array) -> Array:
    """Undo the transform. `layer` names the law for each entry of theta's leading axes."""
    return _apply(_power_law, _table, laws, layer, theta)


def to_theta(laws: ConductivityLaws, layer: ArrayLike, rise: Array) -> Array:
    """Apply the transform. `layer` is as in `to_rise`."""
    return _apply(_power_law_theta, _table_theta, laws, layer, rise)


def mean_decay(laws: ConductivityLaws, rise: Array) -> Array:
    """Return, per layer, the n for which exp(n theta/T0) is k(T)/k(T0) at one rise."""
    rises = jnp.full(len(laws.limit), rise)
    transform = partial(to_theta, laws, jnp.arange(len(rises)))
    theta, ratio = jax.jvp(transform, (rises,), (jnp.ones_like(rises),))
    return jnp.log(ratio) * laws.ambient / theta


def overrun(laws: ConductivityLaws, layer: Array, rise: Array) -> Array:
    """Return, per layer, the highest of these temperatures over the limit of the layer's law."""
    layer = jnp.asarray(layer)
    hottest = laws.ambient + rise.reshape(layer.size, -1).max(1)
    own = layer.ravel()[None, :] == jnp.arange(len(laws.limit))[:, None]
    return jnp.where(own, hottest[None, :], 0.0).max(1) / laws.limit
