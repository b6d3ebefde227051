"""A study's transistor, or a user's function, as the power side of the loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from explorer.electrothermal.thermal import Thermal
from explorer.errors import InputError
from explorer.study.device import DRIVES
from kernels.electrothermal import devices
from kernels.electrothermal.devices import Dissipation
from kernels.numerics.backend import Array, Scalar

PowerFunction = Callable[[Float[Array, " port"], Any], Float[Array, " port"]]


class Biased(NamedTuple):
    """A device and its bias. Both are pytrees."""

    device: Partial
    bias: Any


def _on_fingers(
    model: Partial,
    ambient: Scalar,
    others: Float[Array, " source"],
    rise: Float[Array, " port"],
    bias: Any,
) -> Dissipation:
    """Run a model on the fingers. The other sources keep their own power."""
    sizes = model.args[0]
    power, current, valid = model(ambient + rise[: sizes.size].reshape(sizes.shape), bias)
    return Dissipation(jnp.append(power, others), jnp.append(current, 0 * others), valid)


def _of_function(
    function: Partial, ambient: Scalar, rise: Float[Array, " port"], bias: Any
) -> Dissipation:
    power = jnp.asarray(function(ambient + rise, bias), float)
    if power.shape != rise.shape:
        raise InputError(f"The power function must return {len(rise)} powers, not {power.shape}.")
    return Dissipation(power, jnp.zeros_like(power), power.min() >= 0)


def drive_of(thermal: Thermal) -> str:
    """Return the key of [device] that drives the transistor."""
    values = thermal.study.values
    if "device.model" not in values:
        raise InputError(
            "The study has no [device] table. 'zth new --example hbt-collapse' shows one."
        )
    return next(key for key in DRIVES[values["device.model"]] if f"device.{key}" in values)


def biased(thermal: Thermal, power: PowerFunction | None = None, bias: Any = None) -> Biased:
    """Return a user's P(T, bias) if there is one, or else the study's [device]."""
    study, layout, values = thermal.study, thermal.layout, thermal.values
    design, fingers = layout.design, layout.fingers
    if power is not None:
        return Biased(Partial(_of_function, Partial(power), design.laws.ambient), bias)
    if bias is not None:
        raise InputError("`bias` is for a power function. Give device values by their paths.")
    drive_of(thermal)
    shape = (fingers // layout.segments, layout.segments)
    numbers = {}
    for key in study.entries():
        if key.startswith("device.") and key in study.values:
            value = values.numbers(key, shape[0]) if key.endswith("ballast") else values.number(key)
            numbers[key.removeprefix("device.")] = value
    if study.values["device.model"] == "hemt":
        model = Partial(devices.hemt, design.y.size[:fingers].reshape(shape))
    else:
        model = Partial(devices.hbt, (design.x.size * design.y.size)[:fingers].reshape(shape))
    return Biased(Partial(_on_fingers, model, design.laws.ambient, design.power[fingers:]), numbers)


def with_value(source: Biased, key: str, value: float) -> Biased:
    """Change one value of a built-in model's bias."""
    return source._replace(bias=source.bias | {key: np.zeros(np.shape(source.bias[key])) + value})


OUT_OF_RANGE = (
    "the device leaves the range of its model: an HBT's ballast drops more than vce, a HEMT's "
    "temperature coefficient turns a factor negative, or a power is negative"
)
