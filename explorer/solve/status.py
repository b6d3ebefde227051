"""Whether the kernels' results can be trusted, and if not, why."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from explorer.study import limits
from explorer.study.model import Study
from kernels import pipeline
from kernels.design import Design
from kernels.dynamics.pulses import Pulsed
from kernels.numerics.backend import Array
from kernels.steady.temperature import SteadyState


def operating_state(outcome: pipeline.Outcome) -> SteadyState | Pulsed:
    """Return the state that the device is really in: a pulsed one need not survive its on-level."""
    return outcome.pulsed or outcome.steady


def error_of(outcome: pipeline.Outcome) -> Float[Array, "*batch"]:
    """Return the estimated error of the matrices."""
    return outcome.steady.error if outcome.response is None else outcome.response.error


def settled(state: SteadyState | Pulsed) -> Bool[Array, "*batch"]:
    """Tell whether a state was found, with every k(T) law inside its range."""
    return state.converged & (state.overrun <= 1).all(-1) & (state.peak.max(-1) < np.inf)


def region_temperatures(
    study: Study, design: Design, state: SteadyState | Pulsed
) -> Float[np.ndarray, "*batch region"]:
    """Return the highest temperature that is known in each region, K.

    The solvers find them for k(T). Without that, a layer is known only by the ports within it.
    """
    laws, (depth, height), ports = design.laws, design.levels, state.peak.shape[-1]
    rises = np.zeros(1)
    if not (study.blocks or study.has_mesh or state.overrun.all()):
        bottoms = np.cumsum(design.stack.thickness, -1)[..., None, :-1]
        layer = ((depth + height / 2)[..., :ports, None] >= bottoms).sum(-1)
        inside = layer[..., None, :] == np.arange(len(study.layers))[:, None]
        rises = np.where(inside, state.peak[..., None, :], 0.0).max(-1)
    return np.where(state.overrun > 0, state.overrun * laws.limit, laws.ambient[..., None] + rises)


def why_unsettled(
    study: Study,
    limit: Float[Array, " region"],
    overrun: Float[Array, " region"],
    steady: bool = True,
) -> str:
    """Explain one design for which `settled` is false: at steady state, or else in time."""
    if not (overrun > 1).any():
        return (
            "The k(T) iteration did not converge, as can happen near thermal runaway. "
            "Lower the power, or check the k(T) laws."
        )
    layer = int(np.nanargmax(overrun))
    name = study.regions[layer]
    if limit[layer] < limits.HOTTEST:
        return (
            f"{name} gets hotter than {limit[layer]:.5g} K, where the range of its k(T) law ends. "
            "Extend the law, or lower the power."
        )
    if not steady:
        return f"{name} passes {limits.HOTTEST:g} K, in thermal runaway. Lower the power."
    return (
        f"No steady state exists below {limits.HOTTEST:g} K: {name} is in thermal runaway. "
        "Lower the power, or improve the cooling."
    )
