"""The linear response of any body, by a Galerkin projection on its solutions at real shifts."""

import numpy as np
from scipy.linalg import eigh

from tests.oracle.body import Body
from tests.oracle.mesh import copies, meshes


def shifts_between(lowest, highest, level):
    """Return 0 and shifts in 1/s that cover a band, the denser the higher the order."""
    count = int(np.log10(highest / lowest) * level.order / 2) + 2
    return [0.0, *np.geomspace(lowest, highest, count)]


def modes(body, shifts, powers):
    """Return the time constants, the modes' gains at the ports, and a sum over their fields."""
    gram = np.array([body.project(body.load(pattern)) for pattern in powers]) @ powers.T
    sizes, mixes = eigh(gram)
    patterns = mixes.T[sizes > 1e-10 * sizes.max()] @ powers  # mirror twins share one load
    basis = np.empty((len(shifts) * len(patterns), body.solid.size))  # orthonormal under K
    mass, gains, n = np.zeros((len(basis),) * 2), np.zeros((len(basis), powers.shape[1])), 0
    for s in shifts:
        for pattern in patterns:
            guess = np.linalg.solve(np.eye(n) + s * mass[:n, :n], gains[:n] @ pattern) @ basis[:n]
            u = body.solve(
                s, body.load(pattern), 3e-5 if s else 1e-7, guess.reshape(body.solid.shape)
            )
            energy = np.vdot(u, flow := body.outflow(u))
            for _ in range(2):
                u -= (basis[:n] @ flow.ravel() @ basis[:n]).reshape(u.shape)
                flow = body.outflow(u)
            if (new := np.vdot(u, flow)) > 1e-14 * energy:
                u /= np.sqrt(new)
                basis[n], gains[n] = u.ravel(), body.project(u)
                mass[n, : n + 1] = mass[: n + 1, n] = basis[: n + 1] @ (body.capacity * u).ravel()
                n += 1
    tau, vectors = eigh(mass[:n, :n])

    def summed(amplitudes):
        return body.field((vectors @ amplitudes @ basis[:n]).reshape(body.solid.shape))

    return tau.clip(1e-30), vectors.T @ gains[:n], summed


class Projected:
    """Answers as `Layered` does. Without `each_port`, only products with the power hold.

    The mesh is that of the study, or its share of the mesh of one that it lies `within`.
    """

    def __init__(self, study, level, shifts, each_port=True, within=None):
        self.study, self.classes = study, meshes(study, level, within)[: None if each_port else 1]
        powers = np.eye(len(study.ports)) if each_port else study.power[None]
        self._modes = [modes(Body(study, axes), shifts, powers) for axes in self.classes]

    def matrices(self, drive):
        return sum(
            copies(axes) * np.einsum("am,mi,mj->aij", drive(tau), gains, gains)
            for axes, (tau, gains, _) in zip(self.classes, self._modes, strict=True)
        )

    def field(self, drive):
        tau, gains, summed = self._modes[0]
        return summed(drive(tau)[-1] * (gains @ self.study.power))
