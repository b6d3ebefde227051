"""A study's transistor, or a user's function, as the power side of the loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Int

from explorer.electrothermal.thermal import ThermalModel
from explorer.errors import InputError
from explorer.geometry.fingers import lay_out_fingers
from explorer.study.device import CELL_BALLASTS, DRIVES
from explorer.study.model import Study
from kernels.electrothermal import devices, feedback
from kernels.electrothermal.devices import Dissipation
from kernels.electrothermal.surrogate import PerPort, PortSurrogate
from kernels.numerics.backend import Array, Scalar, is_traced

VOLTS_PER_E_FOLD = 0.026  # kT/q at 300 K: the change of vbe that multiplies a current by e
_NEWTON_STEPS = 600  # chosen generously: steps of at most 25 K then reach 15,000 K
OUT_OF_RANGE = (
    "the device leaves the range of its model: an HBT's ballast drops more than vce, a HEMT's "
    "temperature coefficient turns a factor negative, or a power is negative"
)

PowerFunction = Callable[[PerPort, Any], PerPort]


class BiasedDevice(NamedTuple):
    """A device and its bias. Both are pytrees.

    Results that are not traced come back as NumPy arrays, so that they start no compilation.
    """

    device: Partial
    bias: Any

    def power(self, rise: PerPort) -> PerPort:
        """Return the ports' power at some rises, W."""
        power = self.device(rise, self.bias).power
        return power if is_traced(power) else np.asarray(power)

    def equilibrium(
        self, model: PortSurrogate, guess: PerPort, steps: int = _NEWTON_STEPS, stable: bool = True
    ) -> feedback.Equilibrium:
        """Find a steady state on a surrogate, by `feedback.find_equilibrium`."""
        state = feedback.find_equilibrium(model, *self, guess, np.asarray(steps), stable)
        return state if is_traced(state) else jax.device_get(state)

    def with_value(self, key: str, value: float) -> BiasedDevice:
        """Change one value of a built-in model's bias."""
        return self._replace(bias=self.bias | {key: np.zeros(np.shape(self.bias[key])) + value})


class _Placed(NamedTuple):
    """One transistor's model, and its ports."""

    model: Partial
    ports: Int[Array, "finger segment"]


def _on_fingers(
    models: tuple[_Placed, ...], ambient: Scalar, fixed: PerPort, rise: PerPort, bias: Any
) -> Dissipation:
    """Run each model on its fingers. Other ports keep their `fixed` power.

    In the bias, the keys of the second model start with "1.", and so on.
    """
    power, current, valid = jnp.asarray(fixed), jnp.zeros(len(fixed)), jnp.array(True)
    for n, (model, ports) in enumerate(models):
        prefix = f"{n}." if n else ""
        values = {key.removeprefix(prefix): v for key, v in bias.items() if key.startswith(prefix)}
        watts, amperes, holds = model(ambient + jnp.asarray(rise)[ports], values)
        power, current = power.at[ports].set(watts), current.at[ports].set(amperes)
        valid &= holds
    return Dissipation(power, current, valid)


def _of_function(function: Partial, ambient: Scalar, rise: PerPort, bias: Any) -> Dissipation:
    power = jnp.asarray(function(ambient + rise, bias), float)
    if power.shape != rise.shape:
        raise InputError(f"The power function must return {len(rise)} powers, not {power.shape}.")
    return Dissipation(power, jnp.zeros_like(power), power.min() >= 0)


def drive_key(study: Study) -> str:
    """Return the key that drives the first device model."""
    if not study.devices:
        raise InputError(
            "The study has no [device] table. 'zth new --example hbt-collapse' shows one."
        )
    drives = DRIVES[study.device_value("model")]
    return next(key for key in drives if study.device_value(key) is not None)


def driven_ports(thermal: ThermalModel) -> Bool[np.ndarray, " port"]:
    """Tell which ports belong to the first device model."""
    return np.array(thermal.layout.tables) == next(iter(thermal.study.devices.values()))


def biased_device(
    thermal: ThermalModel, power: PowerFunction | None = None, bias: Any = None
) -> BiasedDevice:
    """Return a user's P(T, bias) if there is one, or else the study's device models."""
    study, layout, values = thermal.study, thermal.layout, thermal.values
    design = layout.design
    if power is not None:
        return BiasedDevice(Partial(_of_function, Partial(power), design.laws.ambient), bias)
    if bias is not None:
        raise InputError("`bias` is for a power function. Give device values by their paths.")
    drive_key(study)  # raises if there is no device
    if study.pins != "finger":
        raise InputError("[device] needs the temperature of every finger. Remove analysis.pins.")
    models, numbers = [], {}
    for n, (path, table) in enumerate(study.devices.items()):
        counts = layout.counts[table]
        ports = np.flatnonzero(np.array(layout.tables) == table).reshape(-1, counts.segments)
        for key in study.entries():
            if key.startswith(f"{path}.") and key in study.values:
                length = counts.rows * counts.columns if key.endswith(CELL_BALLASTS) else len(ports)
                value = (
                    values.numbers(key, length) if key.endswith("ballast") else values.number(key)
                )
                numbers[key.replace(f"{path}.", f"{n}." if n else "", 1)] = value
        if study.values[f"{path}.model"] == "hemt":
            widths = lay_out_fingers(values, table, counts).in_cell.width
            model = Partial(devices.hemt, widths.reshape(ports.shape))
        else:
            model = Partial(devices.hbt, (design.x.size * design.y.size)[ports])
        models.append(_Placed(model, ports))
    device = Partial(_on_fingers, tuple(models), design.laws.ambient, design.power)
    return BiasedDevice(device, numbers)
