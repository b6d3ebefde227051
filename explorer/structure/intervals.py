"""The functions that stand for the temperature across one cell, along one axis.

Away from an edge, each lateral wavelength of the field decays exponentially. So low polynomials
and a few exponentials from each end resolve three decades of length with about five functions,
where a graded mesh needs fifteen.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from explorer.structure.cells import Numbers

_GAUSS = legendre.leggauss(10)


def _raw(degree: int, rates: Numbers, t: Numbers, order: int) -> Numbers:
    """Return the functions (point, function) on [0, 1], their slopes (1) or their integrals (-1).

    A positive rate decays from the left end, and a negative one from the right.
    """
    change = legendre.legder if order >= 0 else legendre.legint
    series = change(np.eye(degree + 1), abs(order), scl=2.0 ** np.sign(order))
    exponentials = np.exp(-rates * (t[:, None] - (rates < 0))) * (-rates) ** float(order)
    return np.hstack([legendre.legval(2 * t - 1, series).T, exponentials])


@dataclass(frozen=True, eq=False)
class Space:
    """Orthonormal modes on [0, 1] whose slopes are orthogonal too. The first is constant."""

    degree: int
    rates: Numbers
    modes: Numbers  # (function, mode)
    stiffness: Numbers  # (mode,) the integral of the squared slope
    from_nodes: Numbers  # (mode, node) from values at rising points, which include both ends

    def __len__(self) -> int:
        return len(self.stiffness)

    def at(self, t: Numbers) -> Numbers:
        """Return the modes' values (point, mode)."""
        return _raw(self.degree, self.rates, t, 0) @ self.modes

    def integral(self, low: float, high: float) -> Numbers:
        """Return the modes' integrals over a part of the interval."""
        return (
            np.diff(_raw(self.degree, self.rates, np.array([low, high]), -1), axis=0)[0]
            @ self.modes
        )


@lru_cache(maxsize=4096)
def make_space(degree: int, rates: tuple[float, ...] = ()) -> Space:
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

    # Each further node goes where the functions that vanish at the nodes so far are largest.
    t = np.append([0.0, 1.0], t)
    values = _raw(degree, decay, t, 0) @ modes
    left, nodes = values / np.linalg.norm(values, axis=1, keepdims=True) ** 0.5, []
    for n in range(len(modes)):
        nodes.append(n if n < 2 else int(np.einsum("pm,pm->p", left, left).argmax()))
        pivot = left[nodes[-1]]
        left = left - np.outer(left @ pivot, pivot) / (pivot @ pivot)
    ordered = sorted(nodes, key=t.__getitem__)
    return Space(degree, decay, modes, np.append(0, singular**2), np.linalg.inv(values[ordered]))
