"""Steady temperatures at the design's power, with k(T): port means, probes and peaks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kernels import parts
from kernels.design import ConductivityLaws, Plan, Scales
from kernels.lateral.factors import LayoutSide, in_batches
from kernels.nonlinear import interface_jump as mismatch
from kernels.nonlinear import kirchhoff
from kernels.stack.weights import SteadySide
from kernels.steady import peaks as sampling
from kernels.steady.impedance import fit_error, footprints, matrices


class SteadyState(NamedTuple):
    """The steady state of one design."""

    r_th: Array  # (port, port) K/W, with k at the ambient temperature
    mean: Array  # (box,) K
    peak: Array  # (port,) K, the hottest point of each port
    overrun: Array  # (layer,) hottest temperature over the limit of the layer's k(T) law
    converged: Array  # ()
    error: Array  # () of r_th, as a share of its largest entry


def superpose(plan: Plan, weights: Array, fx: Array, fy: Array, power: Array) -> Array:
    """Return the sources' linear field (..., x, y) on a tensor grid, K.

    `weights` is (..., heated level, gaussian); `fx` and `fy` are (point, gaussian, row).
    """
    rows, power = np.array(plan.row_ports), parts.split_power(plan.parts, power)
    per_row = weights[..., np.array(plan.z.of_box)[rows], :]
    scaled = jnp.einsum("...rq,yqr->...yqr", per_row, fy * power[rows][None, None, :])
    return jnp.einsum("xqr,...yqr->...xy", fx, scaled)


def _of_boxes(plan: Plan, values: Array) -> Array:
    """Give each box the values (level * sample, ...) at its own level's sample depths."""
    return values.reshape(len(plan.z.boxes), -1, *values.shape[1:])[np.array(plan.z.of_box)]


def sample_boxes(plan: Plan, weights: Array, x: LayoutSide, y: LayoutSide, power: Array) -> Array:
    """Return the linear field (box, depth, x, y) inside each box, from weights at sample depths."""
    levels = weights.reshape(len(plan.z.boxes), -1, *weights.shape[1:])
    tables = levels, x.samples.factor, y.samples.factor
    places = [np.array(axis.of_box) for axis in (plan.z, plan.x, plan.y)]
    work = (levels.shape[1] + 1) * max(own[0].size for own in tables[1:])

    def inside(own: list[Array]) -> Array:
        return superpose(plan, tables[0][own[0]], tables[1][own[1]], tables[2][own[2]], power)

    return in_batches(inside, places, work)


def peaks(plan: Plan, samples: Array) -> Array:
    """Return the maximum of each port's samples. A probe holds no heat, and so no peak."""
    nodes = plan.z.nodes, plan.x.nodes, plan.y.nodes
    highest = jax.vmap(lambda box: sampling.maximum(box, nodes))(samples[: plan.ports])
    return parts.merge_peaks(plan.parts, highest)


def boundary_correction(
    plan: Plan,
    scales: Scales,
    laws: ConductivityLaws,
    z: SteadySide,
    x: LayoutSide,
    y: LayoutSide,
    power: Array,
) -> mismatch.Correction | None:
    """Solve for the mismatch between the layers' laws, if they have any."""
    if z.boundaries is None:
        return None
    assert x.mesh and y.mesh and x.mesh_factor is not None and y.mesh_factor is not None
    direct = superpose(plan, z.boundaries.weights, x.mesh_factor, y.mesh_factor, power)
    return mismatch.correct(plan, scales, laws, z.boundaries, x.mesh, y.mesh, direct)


def steady_state(
    plan: Plan,
    scales: Scales,
    laws: ConductivityLaws,
    z: SteadySide,
    x: LayoutSide,
    y: LayoutSide,
    power: Array,
) -> SteadyState:
    """Combine the sides. `z` was cut at the sample depths of its levels.

    Means are exact for the linear field; only what k(T) adds is averaged by quadrature.
    """
    level, column, row = (np.array(axis.of_box) for axis in (plan.z, plan.x, plan.y))
    r_th = matrices(plan, z.means[: plan.z.heated, :, None], x.pairs, y.pairs)[0]
    mean = r_th @ power
    if len(level) > plan.ports:
        probes, ports = np.arange(plan.ports, len(level))[:, None], np.arange(plan.ports)[None, :]
        spots = footprints(plan, x.pairs, y.pairs, probes, ports)
        weights = z.means[level[probes], level[ports]]
        heat = parts.split_power(plan.parts, power)
        mean = jnp.append(mean, jnp.einsum("pjq,qpj->pj", weights, spots) @ heat)

    linear = sample_boxes(plan, z.at_depths, x, y, power)
    rise, overrun, converged = linear, jnp.zeros_like(laws.limit), jnp.array(True)
    if plan.nonlinear:
        correction = boundary_correction(plan, scales, laws, z, x, y, power)
        if correction is not None:
            assert x.samples.modes is not None and y.samples.modes is not None
            overrun, converged = correction.overrun, correction.converged
            # Reduce the few y samples first, and only then give each box its own copy.
            partial = jnp.einsum("dmn,ryn->drmy", correction.amplitudes, y.samples.modes)
            partial = partial.reshape(*z.averaging.shape, *partial.shape[1:])[level, :, row]
            rise = rise + jnp.einsum("bxm,bdmy->bdxy", x.samples.modes[column], partial)
        layer = _of_boxes(plan, z.layer)
        rise = kirchhoff.to_rise(laws, layer, rise)
        overrun = jnp.maximum(overrun, kirchhoff.overrun(laws, layer, rise))
        averaging = z.averaging[level], x.weights[column], y.weights[row]
        added = jnp.einsum("bdxy,bd,bx,by->b", rise - linear, *averaging)
        mean = mean + parts.merge_means(plan.parts, added)
    error = fit_error(plan, z.misfit, x.pairs, y.pairs) / r_th.max()
    return SteadyState(r_th, mean, peaks(plan, rise), overrun, converged, error)
