"""The steady field with k(T).

Within a cell, the Kirchhoff transform theta obeys the linear equation. It is taken at each cell's
own nodes, so materials with different laws and the films between them need nothing special.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from explorer.structure.cells import VOID, Numbers
from explorer.structure.mesh import Mesh, transform
from explorer.structure.slabs import Factor

_MEMORY = 12
_MOST_STEPS = 150
_TOLERANCE = 1e-7  # of the rise, or of its change from a nearby design


class State(NamedTuple):
    """A steady field."""

    nodal: Numbers
    left: Numbers  # the step that the iteration would take next
    converged: bool
    overrun: Numbers  # (region,) the hottest temperature over the limit of the region's law


def varies(laws: Any) -> Numbers:
    """Tell for each region whether its k depends on temperature."""
    return (laws.exponent != 0) | (laws.tabulated > 0)


def to_theta(laws: Any, region: int, rise: Numbers) -> Numbers:
    """Apply `kernels.kirchhoff.to_theta` in NumPy, which needs no compilation for each mesh."""
    ambient, limit = laws.ambient, laws.limit[region]
    inside = rise.clip(0, limit - ambient)
    if laws.tabulated[region]:
        knots = np.append(ambient, laws.knots[region][laws.knots[region] > ambient]) - ambient
        k = np.interp(knots + ambient, laws.knots[region], laws.values[region])
        k, before = k / k[0], np.searchsorted(knots, inside, "right") - 1
        areas = np.append(0, np.cumsum(np.diff(knots) * (k[1:] + k[:-1]) / 2))
        last = (inside - knots[before]) * (k[before] + np.interp(inside, knots, k)) / 2
        theta, beyond = areas[before] + last, k[-1]
    else:
        power, scaled = laws.exponent[region] + 1, np.log1p(inside / ambient)
        theta = ambient * (np.expm1(power * scaled) / power if power else scaled)
        beyond = (limit / ambient) ** (power - 1)
    return theta + (rise - inside) * np.where(rise < 0, 1.0, beyond)


def _anderson(step: Callable[[Numbers], Numbers], x: Numbers, share: float) -> tuple[Numbers, ...]:
    """Drive `step` down to a share of its first size. Return x, its last step, and success."""
    move = step(x)
    goal = max(share * np.abs(move).max(), 1e-13 * np.abs(x).max())
    ends, changes = np.zeros((2, _MEMORY, x.size))
    for count in range(_MOST_STEPS):
        if not np.abs(move).max() > goal:
            break
        mix = np.linalg.lstsq(changes @ changes.T, changes @ move, rcond=1e-12)[0]
        new = x + move - mix @ ends
        change = step(new) - move
        norm = np.linalg.norm(change) + 1e-300
        ends[count % _MEMORY], changes[count % _MEMORY] = (new - x + change) / norm, change / norm
        x, move = new, move + change
    return x, move, np.abs(move).max() <= max(goal, _TOLERANCE * np.abs(x).max())


def steady_field(mesh: Mesh, factor: Factor, power: Numbers, near: State | None = None) -> State:
    """Solve for the power in each part.

    With `near`, the state of a design a tiny step away to which `factor` belongs, only the change
    is solved for, and the two share their iteration error.
    """
    laws, loads = mesh.design.laws, mesh.heat(power[None])
    region = mesh.on_modes(mesh.region)
    members = {n: np.flatnonzero(region == n) for n in np.unique(mesh.region) if n != VOID}
    copies = np.ix_(*(np.concatenate(axis.nodes) for axis in mesh.axes))

    def per_cell(nodal: Numbers) -> Numbers:
        return np.pad(nodal.reshape(mesh.shape), (0, 1))[copies].ravel()  # the ambient comes last

    def step(nodal: Numbers) -> Numbers:
        theta = per_cell(nodal)
        for n, own in members.items():
            if varies(laws)[n]:
                theta[own] = to_theta(laws, n, theta[own])
        modal = transform(theta.reshape(1, *region.shape), [a.from_nodes for a in mesh.axes])
        move = factor.solve(loads - mesh.to_loads(mesh.conductance * modal)).ravel()
        return move - near.left if near else move

    if near:
        nodal, left, converged = _anderson(step, near.nodal.ravel(), 1e-3)
    else:
        nodal, left, converged = _anderson(step, np.zeros(loads.size), _TOLERANCE)
    rises, overrun = per_cell(nodal), np.zeros(len(laws.limit))
    for n, own in members.items():
        overrun[n] = varies(laws).any() * (laws.ambient + rises[own].max()) / laws.limit[n]
    return State(nodal.reshape(mesh.shape), left, bool(converged), overrun)
