"""One lateral Fourier mode of a layered stack, as a ladder of transfer-matrix sections.

The stack is cut into slices at every layer boundary and every depth of interest. A slice of
thickness d has a series resistance r = d/k_v and a shunt admittance y = d (k_l k^2 + C s), and
enters only through bounded functions of x^2 = r y. A Norton equivalent is carried down and a
Thevenin equivalent up. For real s every term is positive, so nothing overflows or cancels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from kernels.design import Levels, Stack
from kernels.numerics import split_complex as split
from kernels.numerics.split_complex import Split

SNAP = 1e-12  # depths closer than this share of the stack count as equal

Pair = tuple[Array, Array]


class Slices(NamedTuple):
    """A stack cut at the faces of some levels and at some further depths."""

    thickness: Array  # (slice,) m
    layer: Array  # (slice,)
    closes: Array  # (slice,) whether the slice is the last of its layer
    share: Array  # (level, slice) part of each level's volume
    at_depth: Array  # (depth,) the slice that starts at each further depth
    first: Array  # (layer,) the first slice of each layer
    last: Array  # (layer,) the last one


class Profile(NamedTuple):
    """Temperatures down the ladder, each of shape (slice, excitation, *mode)."""

    top: Array
    bottom: Array
    mean: Array


def cut_stack(stack: Stack, levels: Levels, depths: Array) -> Slices:
    """Cut the stack. A depth on a layer boundary falls to the deeper layer."""
    layers, count = len(stack.thickness), len(levels.depth)
    bottoms = jnp.cumsum(stack.thickness)
    tops, total = bottoms - stack.thickness, bottoms[-1]
    faces = jnp.stack([levels.depth, levels.depth + levels.height], -1).ravel()
    starts = jnp.concatenate([tops, faces, depths])
    order = jnp.argsort(starts.at[:layers].add(-SNAP * total), stable=True)
    rank = jnp.argsort(order)
    thickness = jnp.diff(starts[order], append=total[None])
    opens = order < layers

    index = jnp.arange(len(starts))[None, :]
    upper, lower = rank[layers : layers + 2 * count].reshape(count, 2).T[:, :, None]
    inside = jnp.where((index >= upper) & (index < lower), thickness[None, :], 0.0)
    height = inside.sum(1, keepdims=True)
    solid = height > SNAP * total
    return Slices(
        thickness=thickness,
        layer=jnp.cumsum(opens) - 1,
        closes=jnp.roll(opens, -1),
        share=jnp.where(solid, inside / jnp.where(solid, height, 1.0), index == upper),
        at_depth=rank[layers + 2 * count :],
        first=rank[:layers],
        last=jnp.append(rank[1:layers], len(starts)) - 1,
    )


def _slab_functions(x2: Array) -> Pair:
    """Return phi = tanh(x/2)/x and psi = (1 - 2 phi)/x^2, both even in x and finite at 0."""
    small = jnp.abs(x2.real) + jnp.abs(x2.imag) < 0.04
    u = jnp.where(small, x2, 0.0) / 4
    series = (1 / 3 - u * (2 / 15 - u * (17 / 315 - u * (62 / 2835 - u * 1382 / 155925)))) / 4
    large = jnp.where(small, 1.0, x2)
    x = jnp.sqrt(large)
    decay = jnp.exp(-x)
    phi = (1 - decay) / ((1 + decay) * x)
    return (
        jnp.where(small, 0.5 - 2 * u * series, phi),
        jnp.where(small, series, (1 - 2 * phi) / large),
    )


def respond(stack: Stack, slices: Slices, k2: Array, s: Array, heat: Array, jump: Array) -> Profile:
    """Solve the ladder for several excitations at once.

    Args:
        stack: the layers.
        slices: their cuts.
        k2: squared lateral wavenumbers, 1/m^2.
        s: Laplace variables, 1/s, of the same rank as k2. Together they broadcast to `mode`.
        heat: (excitation, slice) flux released evenly in each slice, W/m^2.
        jump: (excitation, layer + 1) temperature steps, upper minus lower side, imposed at the
            layer boundaries, K.
    """

    def each(values: Array) -> Array:
        return values.reshape(-1, 1, *(1,) * k2.ndim)

    def excitations(values: Array) -> Array:
        return values.T.reshape(*values.T.shape, *(1,) * k2.ndim)

    d, layer = slices.thickness, slices.layer
    r = each(d / stack.k_vertical[layer])
    y = each(d * stack.k_lateral[layer]) * k2[None, None]
    y = y + each(d * stack.capacity[layer]) * s[None, None]
    phi, psi = _slab_functions(r * y)
    half = r * y * phi**2  # tanh^2(x/2)
    inverse = 1 / (1 + half)
    ratio, sech = 2 * phi * inverse, (1 - half) * inverse  # tanh(x)/x and 1/cosh(x)
    load = phi * excitations(heat)
    contact = each(jnp.where(slices.closes, stack.contact[layer], 0.0))
    step = excitations(jnp.where(slices.closes[None, :], jump[:, layer + 1], 0.0))
    sections: tuple[Array, ...] = (r * ratio, y * ratio, sech, load, contact, step)

    def down(state: Pair, section: Any) -> tuple[Pair, Any]:
        """Flux arriving from above is current - admittance * temperature."""
        admittance, current = state
        series, shunt, through, source, resistance, offset = section
        gain = 1 / (1 + admittance * series)
        below = (admittance + shunt) * gain, (current + source) * through * gain + source
        gain = 1 / (1 + below[0] * resistance)
        return (below[0] * gain, (below[1] - below[0] * offset) * gain), (*state, *below)

    def up(state: Pair, section: Any) -> tuple[Pair, Any]:
        """Temperature is voltage + impedance * the flux sent downwards."""
        series, shunt, through, source, resistance, offset = section
        below = state[0] + resistance, state[1] + offset
        gain = 1 / (1 + below[0] * shunt)
        impedance = (below[0] + series) * gain
        voltage = (below[1] + below[0] * source) * through * gain + impedance * source
        return (impedance, voltage), (impedance, voltage, *below)

    one, zero = jnp.ones_like(phi[0]), jnp.zeros_like(load[0])
    lid = zero - stack.h_top * excitations(jump[:, :1])[0]
    above: Pair = stack.h_top * one, lid
    beneath: Pair = stack.r_bottom * one, zero
    y_top, i_top, y_low, i_low = jax.lax.scan(down, above, sections)[1]
    z_top, v_top, z_low, v_low = jax.lax.scan(up, beneath, sections, reverse=True)[1]
    top = (v_top + z_top * i_top) / (1 + y_top * z_top)
    bottom = (v_low + z_low * i_low) / (1 + y_low * z_low)
    return Profile(top, bottom, phi * (top + bottom) + r * psi * excitations(heat))


def at_surface(stack: Stack, k2: Array, s: Array) -> Array:
    """Return what `heat_levels` gives for a sheet on the top face, for s in the right half plane.

    That is the impedance looking down, so it needs no cuts and no pass down the ladder.
    """

    def up(below: Split, layer: tuple[Array, ...]) -> tuple[Split, None]:
        d, k_lateral, k_vertical, capacity, contact = layer
        r, stored = d / k_vertical, d * capacity
        y = Split(*jnp.broadcast_arrays(d * k_lateral * k2 + stored * s.real, stored * s.imag))
        x2, below = y * r, below + contact
        # tanh(x)/x as a fraction, so that each layer takes one division.
        small = x2.real + jnp.abs(x2.imag) < 1e-3
        x = split.where(small, x2 * 0 + 1, x2).sqrt()
        decay = (x * 2).decay()
        upper = split.where(small, x2 * (x2 * (1 / 945) + 1 / 9) + 1, decay * -1 + 1)
        lower = split.where(small, x2 * (x2 * (1 / 63) + 4 / 9) + 1, (decay + 1) * x)
        return (below * lower + upper * r) / (lower + below * y * upper), None

    zero = jnp.zeros(jnp.broadcast_shapes(k2.shape, s.shape))
    sink = Split(zero + stack.r_bottom, zero)
    z = jax.lax.scan(up, sink, tuple(stack[:5]), reverse=True)[0]
    z = z / (z * stack.h_top + 1)
    return jax.lax.complex(z.real, z.imag)


def heat_levels(stack: Stack, slices: Slices, heated: int, k2: Array, s: Array) -> Profile:
    """Respond to a unit flux spread over each of the first `heated` levels in turn."""
    no_jump = jnp.zeros((heated, len(stack.thickness) + 1))
    return respond(stack, slices, k2, s, slices.share[:heated], no_jump)


def level_means(slices: Slices, profile: Profile) -> Array:
    """Average a profile over each level: (level, excitation, *mode)."""
    share = slices.share.reshape(*slices.share.shape, *(1,) * (profile.mean.ndim - 1))
    return (share * profile.mean[None]).sum(1)


def face_layers(faces: tuple[int, ...], layers: int) -> NDArray[np.intp]:
    """Return the layer above and below each boundary (2, face), repeating the outermost ones."""
    return np.clip([np.array(faces) - 1, faces], 0, layers - 1)


def face_sides(slices: Slices, profile: Profile, faces: tuple[int, ...]) -> Array:
    """Read a profile just above and below layer boundaries: (2, face, excitation, *mode).

    The outer side of the top or bottom face repeats an inner value; callers ignore it.
    """
    above, below = face_layers(faces, len(slices.first))
    return jnp.stack([profile.bottom[slices.last[above]], profile.top[slices.first[below]]])
