"""The direct double cosine series in NumPy. It shares no code with the kernels."""

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline


def green(stack, depth, height, k2, s=0.0):
    """Return G (k, box, box) from the exact stiffness matrices of the slabs between all cuts."""
    bottoms = np.cumsum(stack.thickness)
    cuts = np.unique(np.round(np.concatenate([[0], bottoms, depth, depth + height]), 18))
    elements, nodes = [], 0  # top node, top depth, thickness, layer; a contact has layer None
    for top, low in pairwise(cuts):
        layer = int(np.searchsorted(bottoms, (top + low) / 2))
        elements.append((nodes, top, low - top, layer))
        nodes += 1
        if abs(low - bottoms[layer]) < 1e-17 and stack.contact[layer] > 0:
            elements.append((nodes, low, stack.contact[layer], None))
            nodes += 1
    matrix = np.zeros((len(k2), nodes + 1, nodes + 1), complex)
    load = np.zeros((len(k2), nodes + 1, len(depth)), complex)
    inner = np.zeros((len(k2), len(depth), len(depth)), complex)
    for node, top, d, layer in elements:
        pair = slice(node, node + 2)
        if layer is None:
            matrix[:, pair, pair] += np.array([[1, -1], [-1, 1]]) / d
            continue
        k = stack.k_vertical[layer]
        x = d * np.sqrt((stack.k_lateral[layer] * k2 + stack.capacity[layer] * s + 0j) / k) + 1e-9
        coth, csch = 1 / np.tanh(x), 2 * np.exp(-x) / -np.expm1(-2 * x)
        matrix[:, pair, pair] += np.moveaxis(
            k * x / d * np.array([[coth, -csch], [-csch, coth]]), 2, 0
        )
        middle = top + d / 2
        share = np.where((depth < middle) & (middle < depth + height), d / (height + 1e-300), 0)
        load[:, pair] += (np.tanh(x / 2) / x)[:, None, None] * share
        load[:, node] += (height == 0) & (np.abs(depth - top) < 1e-17)
        bulge = np.where(np.abs(x) < 1e-3, 1 / 12, (1 - 2 * np.tanh(x / 2) / x) / x**2)
        inner += (d / k * bulge)[:, None, None] * np.outer(share, share)
    matrix[:, 0, 0] += stack.h_top
    matrix[:, -1, -1] += 1 / max(stack.r_bottom, 1e-30)
    return load.swapaxes(1, 2) @ np.linalg.solve(matrix, load) + inner


def _modes(spans, terms):
    m = np.arange(terms)[:, None]
    phase = np.pi * m * (spans.center / spans.extent + 0.5)
    weight = np.sqrt(np.where(m, 2, 1) / spans.extent)
    modes = weight * np.cos(phase) * np.sinc(m * spans.size / spans.extent / 2)
    return modes, (np.pi * m[:, 0] / spans.extent) ** 2


def summed(design, terms, s=0.0):
    """Return Z (box, box) from `terms` cosines in each direction, for a finite die."""
    (fx, kx2), (fy, ky2) = _modes(design.x, terms), _modes(design.y, terms)
    k2 = kx2[:, None] + ky2[None, :]
    k2[0, 0] = lowest = min(kx2[1], ky2[1])
    knots = np.linspace(np.log(lowest), np.log(k2.max()), 600)
    table = green(design.stack, *design.levels, np.append(np.exp(knots), 0), s)
    z = np.zeros(table.shape[1:], complex)
    for i, j in zip(*np.triu_indices(len(z)), strict=True):
        g = CubicSpline(knots, table[:-1, i, j])(np.log(k2))
        g[0, 0] = table[-1, i, j]
        z[i, j] = z[j, i] = (fx[:, i] * fx[:, j]) @ g @ (fy[:, i] * fy[:, j])
    return z


def extrapolated(design, terms, s=0.0):
    """Remove the 1/M and 1/M^2 tails. Edges must lie on a grid that divides `terms`/4."""
    coarse, medium, fine = (summed(design, terms // n, s) for n in (4, 2, 1))
    return (coarse - 6 * medium + 8 * fine) / 3
