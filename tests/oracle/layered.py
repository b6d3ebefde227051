"""The linear response of a stack whose materials vary with depth only.

Diagonalising the x and y element matrices leaves one problem in depth for each pair of their
eigenvalues. It depends smoothly on their sum, so its modes are found on a logarithmic grid of that
sum, and the responses are interpolated by quintic splines.
"""

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from tests.oracle.mesh import Field, contacts, copies, meshes, tensor


class Layered:
    """Its methods take a function of `drives`."""

    def __init__(self, study, level):
        self.study, self.classes = study, meshes(study, level)
        z = self.classes[0][2]
        lateral, vertical, capacity = np.zeros((3, len(z.h)))
        for layer in study.layers:
            cells, m = z.inside(*layer.box[2]), layer.material
            lateral[cells], vertical[cells], capacity[cells] = m.k_lateral, m.k_vertical, m.capacity
        for depth, conductance in contacts(study).items():
            vertical[(z.h == 0) & (z.mid == depth)] = conductance

        self._floor = 1e-3 / np.ptp(study.layers[0].box[:2]) ** 2
        highest = max(x.laplacian_modes[0][0] + y.laplacian_modes[0][0] for x, y, _ in self.classes)
        self._grid = np.arange(np.log(self._floor), np.log(4 * highest), 1 / level.order)
        sums = (np.exp(self._grid) - self._floor).clip(0)
        modes = [z.modes(vertical, capacity, value * z.mass @ lateral) for value in sums]
        rates, shapes = map(np.array, zip(*modes, strict=True))
        self._tau, self._shapes = 1 / rates, shapes / np.sqrt(rates)[:, None]
        depths = [port.box[2] for port in study.ports]
        depths, self._depth_of = np.unique(depths, axis=0, return_inverse=True)
        self._gains = np.array([z.mean(*ends) for ends in depths]) @ self._shapes

    def _lateral(self, axes):
        """Return each lateral mode's place on the grid, and each port's load on it."""
        (x_values, x_modes), (y_values, y_modes) = (axis.laplacian_modes for axis in axes[:2])
        loads = [
            np.outer(axes[0].mean(*port.box[0]) @ x_modes, axes[1].mean(*port.box[1]) @ y_modes)
            for port in self.study.ports
        ]
        return np.log(x_values[:, None] + y_values + self._floor).clip(self._grid[0]), loads

    def matrices(self, drive):
        """Return the rise of each port for a watt in each, as (answer, port, port)."""
        table = np.einsum("agm,gim,gjm->gaij", drive(self._tau), self._gains, self._gains)
        spline, count = make_interp_spline(self._grid, table, 5), len(self.study.ports)
        total = np.zeros((table.shape[1], count, count), table.dtype)
        for axes in self.classes:
            places, loads = self._lateral(axes)
            splines = BSpline.design_matrix(places.ravel(), spline.t, 5).T
            for i, j in np.ndindex(count, count):
                weights = copies(axes) * splines @ (loads[i] * loads[j]).ravel()
                total[:, i, j] += weights @ spline.c[:, :, self._depth_of[i], self._depth_of[j]]
        return total

    def field(self, drive):
        """Return the field at a drive's last answer. It holds only in the ports and the probes."""
        axes, study = self.classes[0], self.study
        z, (places, loads) = axes[2], self._lateral(axes)
        read = sum(
            (z.edges[1:] >= port.box[2, 0]) & (z.edges[:-1] <= port.box[2, 1])
            for port in study.ports + study.probes
        )
        nodes = z.mass @ read > 0
        columns = (self._gains * drive(self._tau)[-1][:, None]) @ self._shapes[:, nodes].mT
        modal = 0
        for depth in range(columns.shape[1]):
            heat = np.tensordot(study.power * (self._depth_of == depth), loads, 1)
            modal += heat[:, :, None] * make_interp_spline(self._grid, columns[:, depth], 5)(places)
        rise = tensor([axis.laplacian_modes[1] for axis in axes[:2]], modal)
        return Field(axes, lambda rows: tensor([rows[0], rows[1], rows[2][:, nodes]], rise))
