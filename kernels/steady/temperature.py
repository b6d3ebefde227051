"""Steady temperatures at the design's power, with k(T): port means, probes and peaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kernels import parts
from kernels.design import ConductivityLaws
from kernels.lateral.factors import LateralFactors
from kernels.nonlinear import interface_jump, kirchhoff
from kernels.numerics import loops
from kernels.numerics.backend import Array, namespace
from kernels.plan import Plan, Scales
from kernels.stack.weights import SteadyWeights
from kernels.steady import impedance, peaks

Power = Float[Array, "*#batch port"]
Samples = Float[Array, "*batch box depth x y"]


class SteadyState(NamedTuple):
    """The steady state of one design."""

    r_th: Float[Array, "*batch port port"]  # K/W, with k at the ambient temperature
    mean: Float[Array, "*batch box"]  # K
    peak: Float[Array, "*batch port"]  # K, the hottest point of each port
    overrun: Float[Array, "*batch region"]  # hottest temperature over the limit of its k(T) law
    converged: Bool[Array, "*batch"]
    error: Float[Array, "*batch"]  # of r_th, as a share of its largest entry


def superpose(
    plan: Plan,
    weights: Float[Array, "*#batch depth heated gaussian"],
    fx: Float[Array, "*#batch x gaussian row"],
    fy: Float[Array, "*#batch y gaussian row"],
    power: Power,
) -> Float[Array, "*batch depth x y"]:
    """Return the sources' linear field on a tensor grid.

    theta(z, x, y) = sum_row P_row sum_q w_q(z, level of row) Fx_q,row(x) Fy_q,row(y),   K
    """
    rows, power = np.array(plan.row_ports), parts.split_power(plan.parts, power)
    per_row = weights[..., np.array(plan.z.of_box)[rows], :] * power[..., rows][..., None, :, None]
    scaled = per_row.swapaxes(-1, -2)[..., None, :, :] * fy[..., None, :, :, :]
    across, along = (own.reshape(*own.shape[:-2], -1) for own in (fx[..., None, :, :, :], scaled))
    return across @ along.swapaxes(-1, -2)


def sample_boxes(
    plan: Plan,
    weights: Float[Array, "*#batch level*sample heated gaussian"],
    x: LateralFactors,
    y: LateralFactors,
    power: Power,
) -> Samples:
    """Return the linear field inside each box, from weights at the levels' sample depths."""
    xp, fx, fy = namespace(weights, x, y), x.samples.factor, y.samples.factor
    levels = weights.reshape(*weights.shape[:-3], len(plan.z.boxes), -1, *weights.shape[-2:])
    places = [xp.asarray(axis.of_box) for axis in (plan.z, plan.x, plan.y)]
    work = (levels.shape[-3] + 1) * max(int(np.prod(own.shape[-3:])) for own in (fx, fy))

    def inside(own: list[Int[Array, " box"]]) -> Samples:
        z, across, along = (a[..., n, :, :, :] for a, n in zip((levels, fx, fy), own, strict=True))
        return superpose(plan, z, across, along, power[..., None, :])

    return loops.in_batches(inside, places, work, -4)


def port_peaks(plan: Plan, samples: Samples) -> Float[Array, "*batch port"]:
    """Return the maximum of each port's samples. A probe holds no heat, and so no peak."""
    nodes = plan.z.nodes, plan.x.nodes, plan.y.nodes
    return parts.merge_peaks(plan.parts, peaks.maximum(samples[..., : plan.ports, :, :, :], nodes))


def jump_correction(
    plan: Plan,
    scales: Scales,
    laws: ConductivityLaws,
    z: SteadyWeights,
    x: LateralFactors,
    y: LateralFactors,
    power: Power,
) -> interface_jump.Correction | None:
    """Solve for the jumps of theta between the layers, if they have any."""
    if z.jumps is None:
        return None
    assert x.mesh and y.mesh and x.mesh_factor is not None and y.mesh_factor is not None
    direct = superpose(plan, z.jumps.weights, x.mesh_factor, y.mesh_factor, power)
    return interface_jump.correct(plan, scales, laws, z.jumps, x.mesh, y.mesh, direct)


def _sample_modes(
    plan: Plan,
    amplitudes: Float[Array, "*batch level*sample m n"],
    x: LateralFactors,
    y: LateralFactors,
) -> Samples:
    """Evaluate the k(T) mesh's modes inside each box."""
    assert x.samples.modes is not None and y.samples.modes is not None
    level, column, row = (np.array(axis.of_box) for axis in (plan.z, plan.x, plan.y))
    levels = len(plan.z.boxes)
    # Reduce the few y samples first, and only then give each box its own copy.
    split = amplitudes.reshape(*amplitudes.shape[:-3], levels, 1, -1, *amplitudes.shape[-2:])
    along = split @ y.samples.modes.swapaxes(-1, -2)[..., None, :, None, :, :]
    return x.samples.modes[..., column, :, :][..., None, :, :] @ along[..., level, row, :, :, :]


def _probe_means(
    plan: Plan, z: SteadyWeights, x: LateralFactors, y: LateralFactors, power: Power
) -> Float[Array, "*batch probe"]:
    level = np.array(plan.z.of_box)
    probes, ports = np.arange(plan.ports, len(level))[:, None], np.arange(plan.ports)[None, :]
    spots = impedance.footprints(plan, x.pairs, y.pairs, probes, ports)
    mutual = (z.means[..., level[probes], level[ports], :] * spots).sum(-1)
    return (mutual @ parts.split_power(plan.parts, power)[..., None])[..., 0]


def steady_state(
    plan: Plan,
    scales: Scales,
    laws: ConductivityLaws,
    z: SteadyWeights,
    x: LateralFactors,
    y: LateralFactors,
    power: Power,
) -> SteadyState:
    """Solve div(k(T) grad T) + q = 0. `z` was cut at the sample depths of its levels.

    Means are exact for the linear field; only what k(T) adds is averaged by quadrature. By the
    maximum principle, the hottest point lies in a source.
    """
    xp = namespace(z, x, y, power)
    level, column, row = (np.array(axis.of_box) for axis in (plan.z, plan.x, plan.y))
    heated = z.means[..., : plan.z.heated, :, None, :]
    r_th = impedance.matrices(plan, heated, x.pairs, y.pairs)[..., 0, :, :]
    mean = (r_th @ power[..., None])[..., 0]
    if len(level) > plan.ports:
        mean = xp.concatenate([mean, _probe_means(plan, z, x, y, power)], -1)

    rise = linear = sample_boxes(plan, z.at_depths, x, y, power)
    overrun, converged = xp.zeros_like(laws.limit), xp.ones(laws.limit.shape[:-1], bool)
    if plan.nonlinear:
        if correction := jump_correction(plan, scales, laws, z, x, y, power):
            overrun, converged = correction.overrun, correction.converged
            rise = rise + _sample_modes(plan, correction.amplitudes, x, y)
        layer = z.layer.reshape(z.averaging.shape)[..., level, :]
        layer = layer.reshape(*layer.shape[:-2], -1)
        theta = rise.reshape(*rise.shape[:-4], layer.shape[-1], -1)
        rise = kirchhoff.to_rise(kirchhoff.select(laws, layer), theta)
        overrun = xp.maximum(overrun, kirchhoff.overrun(laws, layer, rise))
        rise = rise.reshape(*rise.shape[:-2], *linear.shape[-4:])
        added = ((rise - linear) @ y.weights[..., row, :][..., None, :, None])[..., 0]
        added = (added @ x.weights[..., column, :][..., None])[..., 0]
        mean = mean + parts.merge_means(plan.parts, (added * z.averaging[..., level, :]).sum(-1))
    error = impedance.fit_error(z.misfit, impedance.own_footprints(plan, x.pairs, y.pairs))
    peak = port_peaks(plan, rise)
    return SteadyState(r_th, mean, peak, overrun, converged, error / r_th.max((-2, -1)))
