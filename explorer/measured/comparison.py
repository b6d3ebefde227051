"""A curve beside the entries of a study's impedance that it stands for."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from explorer.electrothermal.thermal import Thermal
from explorer.electrothermal.waveform import after_switching
from explorer.errors import InputError, SolveError, ZthError
from explorer.geometry.layout import Layout, build_layout, power_shares
from explorer.geometry.values import Values
from explorer.macromodel.network import port_index
from explorer.macromodel.vector_fit import real_rows
from explorer.measured import foster
from explorer.measured.curve import Curve, binned
from explorer.solve.analysis import LATE
from explorer.solve.api import between
from explorer.solve.family import families
from explorer.solve.programs import quick_jit
from explorer.study.model import Study
from explorer.units import with_unit
from kernels.numerics.backend import Array, Scalar

_PER_DECADE = 16  # samples that are compared; denser ones are averaged, as each costs solving
_DEVICE = "device"
_RISES = 3e-3  # the tolerance of the nonlinear response
_STEP = 0.05  # in a value's logarithm: the response's own error must not show in its slope
_FAINT = 1e-3  # of the highest rise: the ratio of two smaller ones is only noise


def _weights(
    layout: Layout, curve: Curve, port: str | None
) -> tuple[Float[np.ndarray, "curve_port port"], Float[np.ndarray, "curve_port port"]]:
    """Return how the curve's ports observe the study's, and how they heat them."""
    each = np.eye(len(layout.ports))

    def one(name: str) -> Float[np.ndarray, " port"]:
        whole = name == _DEVICE and name not in layout.ports
        return power_shares(layout) if whole else each[port_index(layout.ports, name)]

    if len(curve.ports) == 1:
        own = curve.ports[0] if curve.ports[0] in layout.ports else _DEVICE
        observed, _, heated = (port or own).partition(":")
        return one(observed)[None], one(heated or observed)[None]
    if port:
        names = [name.strip() for name in port.split(",")]
    elif set(curve.ports) <= set(layout.ports):
        names = list(curve.ports)
    else:
        names = list(layout.ports)
    if len(names) != len(curve.ports):
        raise InputError(
            f"{curve.name} has {len(curve.ports)} ports, against {len(names)} of the study. "
            "Name them in order, as in --port f1,f2."
        )
    return (np.array([one(name) for name in names]),) * 2


def _noise(
    x: Float[np.ndarray, " sample"],
    values: Inexact[np.ndarray, "sample curve_port curve_port"],
    counts: Int[np.ndarray, " sample"],
    passive: bool,
) -> Float[np.ndarray, " row"]:
    """Estimate the noise from the self impedances, or else from the samples' scatter."""
    own = np.diagonal(values, axis1=1, axis2=2)
    own = own[:, np.isfinite(own).all(0)]
    if own.size and passive:
        return foster.estimate_noise(x, np.iscomplexobj(own), real_rows(own), counts)
    scatter = np.sqrt(np.nanmean(np.abs(np.diff(values, 4, axis=0)) ** 2) / 70)
    return np.full(len(real_rows(values)), max(scatter, 1e-4 * np.nanmax(np.abs(values))))


@dataclass(frozen=True)
class Residuals:
    """A curve's misfit at some values, in units of its noise."""

    left: Float[np.ndarray, " entry"]  # model minus data
    slopes: Float[np.ndarray, "entry value"]
    model: Curve  # the study's own curve at the averaged samples
    rms: float  # of the misfit, as a share of the largest value
    accurate: bool  # whether the solver met its tolerance


class Comparison:
    """One curve, and a study prepared to give its counterpart over ranges of some values."""

    def __init__(
        self,
        study: Study,
        curve: Curve,
        port: str | None,
        ranges: Mapping[str, tuple[float, float]],
    ) -> None:
        x, self._values, counts = binned(curve.x, curve.z, _PER_DECADE)
        self._curve, self._known = replace(curve, x=x), np.isfinite(real_rows(self._values))
        self._weights = _weights(build_layout(Values(study, {})), curve, port)
        self._noise = _noise(x, self._values, counts, np.array_equal(*self._weights))
        key, unit = ("frequencies", "Hz") if curve.harmonic else ("times", "s")
        grids = {"analysis.times": [f"{LATE} s"], "analysis.frequencies": ["0 Hz"]}
        grids[f"analysis.{key}"] = [with_unit(value, unit, 17) for value in x]
        self._study, self._paths = study.with_values(grids), list(ranges)
        self._plans = families(self._study, {p: between(*span) for p, span in ranges.items()})
        self._log, self._near = np.zeros(self._known.shape), np.ones(len(ranges))
        self._powers = np.zeros((*self._known.shape, len(ranges)))
        self.is_hot = bool(study.has_laws and curve.power and not curve.harmonic)
        self.refine()

    def _log_gain(
        self, values: Float[np.ndarray, " value"]
    ) -> Float[np.ndarray, "row curve_port curve_port"]:
        """Return the logarithm of the factor by which k(T) changes the curve at its power."""
        curve, (observed, heated) = self._curve, self._weights
        tolerance = {"analysis.rise_tolerance": min(self._study.rise_tolerance, _RISES)}
        varied = dict(zip(self._paths, values.tolist(), strict=True))
        thermal, power = Thermal(self._study.with_values(tolerance), varied), curve.power or 0.0
        rises = [after_switching(thermal, power * own, curve.x, curve.cooling) for own in heated]
        true, linear = np.einsum("ai,bkti->ktab", observed, rises).clip(0)
        return np.log((true + _FAINT * linear.max()) / (linear + _FAINT * linear.max()))

    def _gain(
        self, values: Float[np.ndarray, " value"]
    ) -> Float[np.ndarray, "row curve_port curve_port"]:
        return np.exp(self._log + self._powers @ np.log(values / self._near))

    def heat(self, values: Float[np.ndarray, " value"]) -> float:
        """Take k(T)'s factor as a product of powers of the values near some. Return its change."""
        if not self.is_hot:
            return 0.0
        before, self._log, self._near = np.log(self._gain(values)), self._log_gain(values), values
        for n, own in enumerate(np.eye(len(values))):
            for step in (_STEP, -_STEP):
                with contextlib.suppress(ZthError):  # one side may be impossible, or too hot
                    moved = self._log_gain(values * np.exp(step * own))
                    self._powers[..., n] = (moved - self._log) / step
                    break
        return float(np.nanmax(np.abs((self._log - before) * self._values)) / self._curve.size)

    def refine(self) -> None:
        """Move on to a finer plan."""
        family, (observed, heated) = next(self._plans), self._weights

        def model(
            values: Float[Array, " value"],
        ) -> tuple[
            Float[Array, "row curve_port curve_port"],
            tuple[Float[Array, "row curve_port curve_port"], Scalar],
        ]:
            varied = dict(zip(self._paths, values, strict=True))
            response = family.solver.traced(varied, family.lay_out(varied, xp=jnp)[0]).response
            assert response is not None
            z = response.z_th
            if self._curve.harmonic:
                z = jnp.concatenate([response.z_real, response.z_imag])
            seen = jnp.einsum("ai,nij,bj->nab", observed, z, heated)
            return seen, (seen, response.error)

        self._evaluate = quick_jit(jax.jacfwd(model, has_aux=True))

    def at(self, values: Float[np.ndarray, " value"]) -> Residuals:
        """Compare at SI values."""
        slopes, (seen, error) = self._evaluate(values)
        seen = np.asarray(seen) * (gain := self._gain(values))
        slopes = np.asarray(slopes) * gain[..., None] + seen[..., None] * self._powers / values
        if not np.isfinite(seen).all() or not np.isfinite(slopes).all():
            raise SolveError("The study has no answer within the ranges. Narrow those of --vary.")
        weights = self._known / self._noise[:, None, None]
        table = np.concatenate([(seen - real_rows(self._values))[..., None], slopes], -1)
        table = np.where(self._known[..., None], table, 0)
        if self._curve.cut:  # the start was only extrapolated, so each entry's offset is free
            total = (weights**2).sum(0).clip(1e-300)[..., None]
            table = table - np.einsum("nab,nabc->abc", weights**2, table) / total
        rms = np.sqrt((table[self._known][:, 0] ** 2).mean()) / self._curve.size
        scaled = np.moveaxis(table * weights[..., None], 0, 2)[np.moveaxis(self._known, 0, 2)]
        z = seen[: len(seen) // 2] + 1j * seen[len(seen) // 2 :] if self._curve.harmonic else seen
        accurate = bool(error <= self._study.tolerance)
        return Residuals(scaled[:, 0], scaled[:, 1:], replace(self._curve, z=z), rms, accurate)
