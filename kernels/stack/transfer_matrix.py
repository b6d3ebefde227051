"""One lateral Fourier mode of a layered stack, by transfer matrices [Batty, III-C].

For the mode of wavenumber k, the heat equation in a layer is

    k_v T'' = (k_l k^2 + C s) T - q,   W/m^3

So a slice of thickness d is a transmission line, with a series resistance r = d/k_v and a shunt
admittance y = d (k_l k^2 + C s). With x^2 = r y, its temperature and downward flux f obey

    [T, f]_top = [[cosh x, r sinh(x)/x], [y sinh(x)/x, cosh x]] [T, f]_bottom

Those entries overflow for thick slices, so the matrices are never multiplied out. A Norton
equivalent is carried down and a Thevenin equivalent up, in bounded functions of x^2. For real s
every term is positive, so nothing cancels. The stack is cut into slices at every layer boundary and
every depth of interest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from kernels.design import Levels, Stack
from kernels.numerics import backend, loops, split_complex
from kernels.numerics.backend import Array, Scalar, namespace
from kernels.numerics.split_complex import SplitComplex

SNAP = 1e-12  # depths closer than this share of the stack count as equal
_SERIES = 0.04  # |x^2| below which `_slab_functions` cancel, and five terms are good to 1e-12
_PADE = 1e-3  # |x^2| below which a fraction of second order gives tanh(x)/x to rounding

Equivalent = tuple[Inexact[Array, "1 ..."], Inexact[Array, "excitation ..."]]
Section = tuple[Inexact[Array, "#excitation *#mode"], ...]


class Slices(NamedTuple):
    """A stack cut at the faces of some levels and at some further depths."""

    thickness: Float[Array, " slice"]  # m
    layer: Int[Array, " slice"]
    closes: Bool[Array, " slice"]  # whether the slice is the last of its layer
    share: Float[Array, "level slice"]  # part of each level's volume
    at_depth: Int[Array, " depth"]  # the slice that starts at each further depth
    first: Int[Array, " layer"]  # the first slice of each layer
    last: Int[Array, " layer"]


class Profile(NamedTuple):
    """The temperatures of each slice, in K for a flux in W/m^2."""

    top: Inexact[Array, "slice excitation *mode"]
    bottom: Inexact[Array, "slice excitation *mode"]
    mean: Inexact[Array, "slice excitation *mode"]


def cut_stack(stack: Stack, levels: Levels, depths: Float[Array, " depth"]) -> Slices:
    """Cut the stack. A depth on a layer boundary falls to the deeper layer."""
    xp, layers, count = namespace(stack, levels, depths), len(stack.thickness), len(levels.depth)
    bottoms = xp.cumsum(stack.thickness)
    tops, total = bottoms - stack.thickness, bottoms[-1]
    faces = xp.stack([levels.depth, levels.depth + levels.height], -1).ravel()
    starts = xp.concatenate([tops, faces, depths])
    order = xp.argsort(starts - SNAP * total * (np.arange(len(starts)) < layers), stable=True)
    rank = xp.argsort(order)
    thickness = xp.diff(starts[order], append=total[None])
    opens = order < layers

    index = np.arange(len(starts))[None, :]
    upper, lower = rank[layers : layers + 2 * count].reshape(count, 2).T[:, :, None]
    inside = xp.where((index >= upper) & (index < lower), thickness[None, :], 0.0)
    height = inside.sum(1, keepdims=True)
    solid = height > SNAP * total
    return Slices(
        thickness=thickness,
        layer=xp.cumsum(opens) - 1,
        closes=xp.roll(opens, -1),
        share=xp.where(solid, inside / xp.where(solid, height, 1.0), index == upper),
        at_depth=rank[layers + 2 * count :],
        first=rank[:layers],
        last=xp.append(rank[1:layers], len(starts)) - 1,
    )


def _slab_functions(
    x2: Inexact[Array, "*shape"],
) -> tuple[Inexact[Array, "*shape"], Inexact[Array, "*shape"]]:
    """Return phi = tanh(x/2)/x and psi = (1 - 2 phi)/x^2, both even in x and finite at 0."""
    xp = namespace(x2)
    small = xp.abs(x2.real) + xp.abs(x2.imag) < _SERIES
    u = xp.where(small, x2, 0.0) / 4
    series = (1 / 3 - u * (2 / 15 - u * (17 / 315 - u * (62 / 2835 - u * 1382 / 155925)))) / 4
    large = xp.where(small, 1.0, x2)
    x = xp.sqrt(large)
    decay = xp.exp(-x)
    phi = (1 - decay) / ((1 + decay) * x)
    return xp.where(small, 0.5 - 2 * u * series, phi), xp.where(
        small, series, (1 - 2 * phi) / large
    )


def respond(
    stack: Stack,
    slices: Slices,
    k2: Float[Array, "*#mode"],
    s: Inexact[Array, "*#mode"],
    heat: Float[Array, "excitation slice"],
    jump: Float[Array, "excitation boundary"],
) -> Profile:
    """Solve for several excitations at once. A slice's mean is phi (top + bottom) + r psi heat.

    Args:
        stack: the layers.
        slices: their cuts.
        k2: squared lateral wavenumbers, 1/m^2.
        s: Laplace variables, 1/s.
        heat: flux released evenly in each slice, W/m^2.
        jump: temperature steps, upper minus lower side, imposed at the layer boundaries from the
            top face to the bottom one, K.
    """
    xp = namespace(stack, slices, k2, s)

    def each(values: Inexact[Array, " slice"]) -> Inexact[Array, "slice 1 *#mode"]:
        return values.reshape(-1, 1, *(1,) * k2.ndim)

    def excitations(
        values: Float[Array, "excitation slice"],
    ) -> Float[Array, "slice excitation *#mode"]:
        return values.T.reshape(*values.T.shape, *(1,) * k2.ndim)

    d, layer, jump = slices.thickness, slices.layer, xp.asarray(jump)
    r = each(d / stack.k_vertical[layer])
    y = each(d * stack.k_lateral[layer]) * k2[None, None]
    y = y + each(d * stack.capacity[layer]) * s[None, None]
    phi, psi = _slab_functions(r * y)
    half = r * y * phi**2  # tanh^2(x/2)
    inverse = 1 / (1 + half)
    ratio, sech = 2 * phi * inverse, (1 - half) * inverse  # tanh(x)/x and 1/cosh(x)
    load = phi * excitations(heat)
    contact = each(xp.where(slices.closes, stack.contact[layer], 0.0))
    step = excitations(xp.where(slices.closes[None, :], jump[:, layer + 1], 0.0))
    sections = (r * ratio, y * ratio, sech, load, contact, step)

    def down(state: Equivalent, section: Section) -> tuple[Equivalent, Section]:
        """Flux arriving from above is current - admittance * temperature."""
        admittance, current = state
        series, shunt, through, source, resistance, offset = section
        gain = 1 / (1 + admittance * series)
        below = (admittance + shunt) * gain, (current + source) * through * gain + source
        gain = 1 / (1 + below[0] * resistance)
        return (below[0] * gain, (below[1] - below[0] * offset) * gain), (*state, *below)

    def up(state: Equivalent, section: Section) -> tuple[Equivalent, Section]:
        """Temperature is voltage + impedance * the flux sent downwards."""
        series, shunt, through, source, resistance, offset = section
        below = state[0] + resistance, state[1] + offset
        gain = 1 / (1 + below[0] * shunt)
        impedance = (below[0] + series) * gain
        voltage = (below[1] + below[0] * source) * through * gain + impedance * source
        return (impedance, voltage), (impedance, voltage, *below)

    one, zero = xp.ones_like(phi[0]), xp.zeros_like(load[0])
    above = stack.h_top * one, zero - stack.h_top * excitations(jump[:, :1])[0]
    beneath = stack.r_bottom * one, zero
    y_top, i_top, y_low, i_low = loops.scan(down, above, sections)[1]
    z_top, v_top, z_low, v_low = loops.scan(up, beneath, sections, reverse=True)[1]
    top = (v_top + z_top * i_top) / (1 + y_top * z_top)
    bottom = (v_low + z_low * i_low) / (1 + y_low * z_low)
    return Profile(top, bottom, phi * (top + bottom) + r * psi * excitations(heat))


def at_surface(
    stack: Stack, k2: Float[Array, "*#mode"], s: Complex[Array, "*#mode"]
) -> Complex[Array, "*mode"]:
    """Return what `heat_levels` gives for a sheet on the top face, for s in the right half plane.

    That is the impedance looking down, which each layer changes to

        Z <- (Z + r t)/(1 + Z y t),   t = tanh(x)/x,   K m^2/W
    """
    xp = namespace(stack, k2, s)

    def up(below: SplitComplex, layer: tuple[Scalar, ...]) -> tuple[SplitComplex, None]:
        d, k_lateral, k_vertical, capacity, contact = layer
        r, stored = d / k_vertical, d * capacity
        y = SplitComplex(
            *xp.broadcast_arrays(d * k_lateral * k2 + stored * s.real, stored * s.imag)
        )
        x2, below = y * r, below + contact
        # t as a fraction, so that each layer takes one division.
        small = x2.real + xp.abs(x2.imag) < _PADE
        x = split_complex.where(small, x2 * 0 + 1, x2).sqrt()
        decay = (x * 2).decay()
        upper = split_complex.where(small, x2 * (x2 * (1 / 945) + 1 / 9) + 1, decay * -1 + 1)
        lower = split_complex.where(small, x2 * (x2 * (1 / 63) + 4 / 9) + 1, (decay + 1) * x)
        return (below * lower + upper * r) / (lower + below * y * upper), None

    zero = xp.zeros(np.broadcast_shapes(k2.shape, s.shape))
    z = loops.scan(up, SplitComplex(zero + stack.r_bottom, zero), stack[:5], reverse=True)[0]
    z = z / (z * stack.h_top + 1)
    return backend.to_complex(z.real, z.imag)


def heat_levels(
    stack: Stack,
    slices: Slices,
    heated: int,
    k2: Float[Array, "*#mode"],
    s: Inexact[Array, "*#mode"],
) -> Profile:
    """Respond to a unit flux spread over each of the first `heated` levels in turn."""
    no_jump = np.zeros((heated, len(stack.thickness) + 1))
    return respond(stack, slices, k2, s, slices.share[:heated], no_jump)


def level_means(slices: Slices, profile: Profile) -> Inexact[Array, "level excitation *mode"]:
    """Average a profile over each level."""
    share = slices.share.reshape(*slices.share.shape, *(1,) * (profile.mean.ndim - 1))
    return (share * profile.mean[None]).sum(1)


def face_layers(faces: tuple[int, ...], layers: int) -> Int[np.ndarray, "2 face"]:
    """Return the layer above and below each boundary, repeating the outermost ones."""
    return np.clip([np.array(faces) - 1, faces], 0, layers - 1)


def face_sides(
    slices: Slices, profile: Profile, faces: tuple[int, ...]
) -> Inexact[Array, "2*face excitation *mode"]:
    """Read a profile just above some layer boundaries, and then just below them.

    The outer side of the top or bottom face repeats an inner value; callers ignore it.
    """
    above, below = face_layers(faces, len(slices.first))
    sides = [profile.bottom[slices.last[above]], profile.top[slices.first[below]]]
    return namespace(profile).concatenate(sides)
