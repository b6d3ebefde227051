"""The estimated error of the temperatures, and the warnings that go with them."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from explorer.solve.status import error_of, operating_state, region_temperatures, settled
from explorer.study.model import Study
from explorer.study.validity import too_hot
from kernels.design import Design
from kernels.numerics.backend import Array, Scalar, namespace, stop_gradient
from kernels.pipeline import Outcome
from kernels.steady.temperature import SteadyState

# The survey (`make validate ONLY=survey`) holds these three against independent solvers.
_PEAKS = 1.5e-4  # from the samples among which a peak is found, as a share of the highest rise
_JUMPS = 3e-4  # from the k(T) mesh and the quadrature, as a share of what k(T) adds
# Every response to pulses or a waveform rests on fixed poles, which match any relaxation to this.
POLES = 1.5e-3
_COLD = 1e-30  # K
_COARSE = 0.02  # of the largest R_ii
ON_THIS_MESH = "The stated error leaves out that of the mesh file, which 'zth solve' estimates."


def steady_error(
    steady: SteadyState,
    power: Float[Array, "*batch port"],
    linear: Float[Array, "*batch"] | None = None,
) -> Float[Array, "*batch"]:
    """Return the error of a steady state's rises, from that of the `linear` problem or of R_TH.

    k(T) multiplies the rise by some gain g, and any relative error of theta by about as much. That
    is counted as g^2, because the peak's gain is higher than the mean's.
    """
    xp, cold = namespace(steady, power), (steady.r_th @ power[..., None])[..., 0]
    gain = (steady.mean[..., : cold.shape[-1]].max(-1) + _COLD) / (cold.max(-1) + _COLD)
    linear = steady.error if linear is None else linear
    added = _JUMPS * xp.minimum(xp.abs(gain - 1), 1.0)
    return stop_gradient((linear + _PEAKS + added) * xp.maximum(gain, 1.0) ** 2)


def rise_error(outcome: Outcome, power: Float[Array, "*batch port"]) -> Float[Array, "*batch"]:
    """Return the largest error of the steady, pulsed and step rises, each over its highest."""
    xp, linear = namespace(outcome, power), stop_gradient(error_of(outcome))
    found = steady_error(outcome.steady, power, linear)
    found = xp.where(
        settled(outcome.steady), found + (outcome.step.error if outcome.step else 0), 0
    )
    if outcome.pulsed:
        found = xp.maximum(found, peak_error(outcome, power))
    return stop_gradient(found)


def peak_error(outcome: Outcome, power: Float[Array, "*batch port"]) -> Float[Array, "*batch"]:
    """Return the error of the pulsed rises alone, or without pulses of the steady ones."""
    if outcome.pulsed:
        return stop_gradient(error_of(outcome) + POLES + outcome.pulsed.error)
    return steady_error(outcome.steady, power)


def _rounded_up(value: float) -> str:
    unit = 10 ** np.floor(np.log10(abs(value) or 1.0))
    rounded = abs(np.ceil(value / unit - 1e-9)) * unit
    return np.format_float_positional(rounded, 1, False, False, "-")


def error_text(error: Scalar | float | None, highest: Scalar | float | None = None) -> str:
    """Write an error in percent, and in K if the highest rise is known, rounded up to one digit."""
    if error is None or not np.isfinite(error * (1.0 if highest is None else highest)):
        return "unknown"
    share = f"within {_rounded_up(100 * float(error))}%"
    if highest is None:
        return f"{share} of the peak"
    return f"{share} ({_rounded_up(float(error * highest))} K)"


def warnings_for(
    study: Study, design: Design, overrun: Float[Array, " region"], error: Scalar | float
) -> tuple[str, ...]:
    """Warn of each law whose range is left, and of an `error` in time past the tolerance."""
    hottest: dict[str, float] = {}
    for region, kelvin in zip(study.regions, overrun * design.laws.limit, strict=True):
        name = study.values[f"{region}.material"].lower()
        hottest[name] = max(hottest.get(name, 0.0), float(kelvin))
    notes = too_hot(study, hottest)
    if error > 2 * study.rise_tolerance:
        notes.append(
            f"The temperatures in time may be {error:.0%} off, since no finer model of this "
            "design fits. Model fewer ports, or a shorter run."
        )
    return (*notes, *[ON_THIS_MESH] * study.has_mesh)


def cautions(study: Study, design: Design, outcome: Outcome) -> tuple[str, ...]:
    """Return `warnings_for` the state that one design is really in, and for its step."""
    errors = [float(own.error) for own in (outcome.pulsed, outcome.step) if own]
    overrun = region_temperatures(study, design, operating_state(outcome)) / design.laws.limit
    notes = warnings_for(study, design, overrun, max(errors, default=0.0))
    if (coarse := outcome.mesh_error) is None:
        return notes
    advice = (
        f"The mesh is coarse: the results may be {float(coarse):.0%} off, or more, and usually too "
        "cold. Refine it at the sources' edges, and below them for short times and pulses."
    )
    return (*(own for own in notes if own != ON_THIS_MESH), *[advice] * bool(coarse > _COARSE))
