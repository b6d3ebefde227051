"""Other ways to the R_TH matrix of sheets on the top face of a finite die."""

from itertools import pairwise

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad


def double_series(design, ports, terms):
    """Sum the cosine series as matrix products, in blocks that stay in the cache.

    `terms` counts the modes along x and y. The fingers share one interval that is centred in y,
    so only its even modes count. Past the top layer's reach, G is simply 1/(k K).
    """
    stack = design.stack

    def modes(spans, orders):
        center, size = spans.center[:ports], spans.size[:ports]
        phase = np.pi * orders[:, None] * (center / spans.extent + 0.5)
        weights = np.sqrt(np.where(orders, 2, 1) / spans.extent)[:, None]
        shapes = np.cos(phase) * np.sinc(orders[:, None] * size / spans.extent / 2)
        return weights * shapes, (np.pi * orders / spans.extent) ** 2

    def green(k):
        z = np.zeros(k.shape)
        for d, conductivity, contact in zip(
            *(own[::-1] for own in (stack.thickness, stack.k_vertical, stack.contact)), strict=True
        ):
            own, ratio, z = 1 / (conductivity * k), np.tanh(k * d), z + contact
            z = (z + own * ratio) / (1 + z * ratio / own)
        return z

    (fx, kx2), (fy, ky2) = (
        modes(design.x, np.arange(terms[0])),
        modes(design.y, np.arange(0, terms[1], 2)),
    )
    along, sums = fy[:, 0] ** 2, np.empty(terms[0])
    for start in range(0, terms[0], 16):
        k = np.sqrt(kx2[start : start + 16, None] + ky2) + 1e-6
        far = k[0, 0] * stack.thickness[0] > 10
        sums[start : start + 16] = (1 / (stack.k_vertical[0] * k) if far else green(k)) @ along
    return (fx.T * sums) @ fx


def _graded(marks, ends, finest, ratio):
    """Return mesh lines that grow away from the marks."""
    lines = [*marks, *ends]
    for low, high in pairwise(np.unique(lines)):
        steps = finest * np.cumsum(ratio ** np.arange(40.0))
        steps = steps[steps < 0.75 * (high - low) / ((low in marks) + (high in marks))]
        lines += [*(low + steps)] * (low in marks) + [*(high - steps)] * (high in marks)
    return np.unique(lines)


def finite_elements(design, ports, finest, ratio):
    """Solve half the die on graded triquadratic hexahedra. Return R_TH, and the unknowns.

    An interface is a layer of 1 nm that conducts only downwards.
    """
    stack, um = design.stack, 1e6
    center, size = design.x.center[:ports] * um, design.x.size[:ports] * um
    half, bottoms = design.y.size[0] * um / 2, np.cumsum(stack.thickness) * um
    x = _graded(
        [*(center - size / 2), *(center + size / 2)],
        design.x.extent * um * np.array([-0.5, 0.5]),
        finest,
        ratio,
    )
    y = _graded([half], [0, design.y.extent * um / 2], 4 * finest, ratio)
    z = _graded([0], [bottoms[-1]], finest, ratio)
    mesh = skfem.MeshHex.init_tensor(x, y, np.unique([*z, *bottoms, bottoms[0] + 1e-3]))
    basis = skfem.Basis(mesh, skfem.ElementHex2(), intorder=4)

    @skfem.BilinearForm
    def conduction(u, v, w):
        k = stack.k_vertical[np.searchsorted(bottoms, w.x[2])] / um
        film = (w.x[2] > bottoms[0]) & (w.x[2] < bottoms[0] + 1e-3)
        return np.where(
            film,
            1e-3 / (stack.contact[0] * um**2) * grad(u)[2] * grad(v)[2],
            k * dot(grad(u), grad(v)),
        )

    top = skfem.FacetBasis(
        mesh, basis.elem, facets=mesh.facets_satisfying(lambda p: p[2] == 0), intorder=4
    )
    loads = np.transpose(
        [
            skfem.LinearForm(
                lambda v, w, c=c, s=s: v * (abs(w.x[0] - c) < s / 2) * (w.x[1] < half) / (s * half)
            ).assemble(top)
            for c, s in zip(center, size, strict=True)
        ]
    )
    free = basis.complement_dofs(basis.get_dofs(lambda p: p[2] == z[-1]))
    matrix = conduction.assemble(basis)[free][:, free].tocsc()
    factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return loads[free].T @ factor.solve(loads[free]) / 2, len(free)
