"""The functions that stand for the temperature across one cell, along one axis.

Away from an edge, each lateral wavelength of the field decays exponentially. So low polynomials
and a few exponentials from each end resolve three decades of length with about five functions,
where a mesh of graded polynomials needs fifteen.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

_GAUSS = legendre.leggauss(10)  # on panels that halve towards each end: exact to rounding


def _raw(
    degree: int, rates: Float[np.ndarray, " rate"], t: Float[np.ndarray, " point"], order: int
) -> Float[np.ndarray, "point function"]:
    """Return the functions on [0, 1], their slopes (order 1) or their integrals (order -1).

    A positive rate decays from the left end, and a negative one from the right.
    """
    change = legendre.legder if order >= 0 else legendre.legint
    series = change(np.eye(degree + 1), abs(order), scl=2.0 ** np.sign(order))
    exponentials = np.exp(-rates * (t[:, None] - (rates < 0))) * (-rates) ** float(order)
    return np.hstack([legendre.legvander(2 * t - 1, len(series) - 1) @ series, exponentials])


@dataclass(frozen=True, eq=False)
class Element:
    """Modes f_m on [0, 1] with int f_m f_n = delta_mn and int f_m' f_n' = stiffness_m delta_mn."""

    degree: int
    rates: Float[np.ndarray, " rate"]
    modes: Float[np.ndarray, "function mode"]  # the first is constant
    stiffness: Float[np.ndarray, " mode"]
    from_nodes: Float[np.ndarray, "mode node"]  # from values at rising points, both ends included

    def __len__(self) -> int:
        return len(self.stiffness)

    def at(self, t: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point mode"]:
        """Return the modes' values."""
        return _raw(self.degree, self.rates, t, 0) @ self.modes

    def integrals(self, t: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point mode"]:
        """Return the modes' integrals from 0 on."""
        found = _raw(self.degree, self.rates, np.append(0, t), -1)
        return (found[1:] - found[0]) @ self.modes


@lru_cache(maxsize=4096)
def make_element(degree: int, rates: tuple[float, ...] = ()) -> Element:
    """Span the polynomials up to a degree, and exponentials of the given rates."""
    decay = np.array(rates, float)
    octaves = int(np.log2(np.abs(decay).max(initial=1))) + 2
    half = np.append(0, 0.5 ** np.arange(octaves, 0, -1))
    panels = np.append(half, 1 - half[-2::-1])
    t = (panels[:-1, None] + np.diff(panels)[:, None] * (_GAUSS[0] + 1) / 2).ravel()
    root = np.sqrt(np.diff(panels)[:, None] * _GAUSS[1] / 2).reshape(-1, 1)

    modes = np.linalg.inv(np.linalg.qr(root * _raw(degree, decay, t, 0), mode="r"))
    _, singular, turn = np.linalg.svd(root * _raw(degree, decay, t, 1) @ modes[:, 1:], False)
    modes = np.column_stack([np.eye(len(modes))[0], modes[:, 1:] @ turn.T])

    # Each further node goes where the functions that vanish at the nodes so far are largest. The
    # slight tilt settles the ties of a symmetric element, which rounding would settle otherwise.
    t = np.append([0.0, 1.0], t)
    values = _raw(degree, decay, t, 0) @ modes
    left, nodes = values / np.linalg.norm(values, axis=1, keepdims=True) ** 0.5, []
    for n in range(len(modes)):
        sizes = np.einsum("pm,pm->p", left, left) * (1 + 1e-4 * t)
        nodes.append(n if n < 2 else int(sizes.argmax()))
        pivot = left[nodes[-1]]
        left = left - np.outer(left @ pivot, pivot) / (pivot @ pivot)
    ordered = sorted(nodes, key=t.__getitem__)
    return Element(degree, decay, modes, np.append(0, singular**2), np.linalg.inv(values[ordered]))
