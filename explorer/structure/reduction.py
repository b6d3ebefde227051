"""Reduce a mesh to a few modes by multipoint moment matching."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from explorer.structure.cells import Numbers
from explorer.structure.mesh import Mesh
from explorer.structure.slabs import Factor, cost
from explorer.threads import WORKERS, in_parallel

_DECADES = 2.8  # between shifts
_TOP = 0.6  # of that spacing, from the last shift to the end of the band
_AT_ONCE = 2  # factorisations
_BLOCK = 8192
_NEW = 1e-10  # a field adds nothing if less than this share of its energy is new


class Modes(NamedTuple):
    """Z(s) = sum_m v_m v_m^T / (1 + s tau_m), where mode m is the field `mix[m] @ basis`."""

    tau: Numbers  # (mode,) s
    vectors: Numbers  # (mode, port)
    mix: Numbers  # (mode, field)

    def combine(self, factors: Numbers) -> Numbers:
        """Sum the residues with factors (n, mode) into symmetric matrices (n, port, port)."""
        z = (factors[:, None, :] * self.vectors.T) @ self.vectors
        return (z + z.swapaxes(1, 2)) / 2

    def step(self, times: Numbers) -> Numbers:
        """Return the step response (time, port, port)."""
        return self.combine(-np.expm1(-times[:, None] / self.tau))

    def at(self, s: Numbers) -> Numbers:
        """Return the impedance (s, port, port)."""
        return self.combine(1 / (1 + s[:, None] * self.tau))


def gram(fields: Numbers, diagonal: Numbers) -> Numbers:
    """Return the inner products of modal fields, in blocks that take little memory."""
    flat, root = fields.reshape(len(fields), -1), np.sqrt(diagonal.ravel())

    def over(starts: range) -> Numbers:
        blocks = (flat[:, n : n + _BLOCK] * root[n : n + _BLOCK] for n in starts)
        return sum(block @ block.T for block in blocks)

    starts = range(0, len(root), _BLOCK)
    return sum(in_parallel(over, [starts[n::WORKERS] for n in range(min(WORKERS, len(starts)))]))


def _shared(function: Callable[[Numbers], Numbers], fields: Numbers) -> Numbers:
    return np.concatenate(in_parallel(function, np.array_split(fields, min(WORKERS, len(fields)))))


def _schedule(mesh: Mesh, ports: int, steps: int, decades: float) -> tuple[int, int]:
    """Return the cheapest number of shifts other than zero, and of steps at each.

    `steps` suffice for shifts that lie _DECADES apart. Farther ones converge more slowly.
    """
    options = []
    for count in range(max(0, math.ceil(decades / _DECADES - _TOP)) + 1):
        needed = math.ceil(steps * 10 ** (max(decades / (count + _TOP) - _DECADES, 0) / 4))
        fields = ports * needed * (count + 1)
        work = fields * (2000 + 4 * fields) * mesh.capacity.size
        options.append((math.ceil(count / _AT_ONCE) * cost(mesh).operations + work, count, needed))
    return min(options)[1:]


class _Basis:
    """Modal fields that are orthonormal in energy."""

    def __init__(self, mesh: Mesh) -> None:
        self.blocks: list[Numbers] = []
        self._energy = mesh.conductance

    def _beyond(self, flat: Numbers) -> Numbers:
        weighted = flat * self._energy.ravel()
        for block in self.blocks:
            flat -= (weighted @ block.T) @ block
        return flat

    def add(self, fields: Numbers) -> Numbers:
        """Add what is new in some fields, and return that."""
        flat, energy = fields.reshape(len(fields), -1), self._energy.ravel()
        flat = flat / np.sqrt(np.einsum("nk,nk,k->n", flat, flat, energy))[:, None]
        for floor in (_NEW, 0.25):  # the second pass removes the rounding errors of the first
            flat = _shared(self._beyond, flat)
            values, turn = np.linalg.eigh(gram(flat, energy))
            keep = values > floor
            flat = (turn[:, keep] / np.sqrt(values[keep])).T @ flat
            if values[keep].min(initial=1) > 1e-5:
                break
        self.blocks.append(flat)
        return flat.reshape(len(flat), *fields.shape[1:])


def steady_basis(mesh: Mesh, factor: Factor, shares: Numbers) -> Numbers:
    """Return fields that span the ports' steady ones."""
    return _Basis(mesh).add(mesh.to_modes(factor.solve(mesh.heat(shares))))


def krylov_basis(mesh: Mesh, factor: Factor, shares: Numbers, steps: int, rate: float) -> Numbers:
    """Return fields that match moments from s = 0, where `factor` was made, up to `rate`.

    `shares` (port, part) spreads each port's power.
    """
    basis, loads = _Basis(mesh), mesh.heat(shares)

    def respond(factor: Factor, loads: Numbers) -> Numbers:
        return mesh.to_modes(factor.solve(loads))

    def relax(factor: Factor, fields: Numbers) -> Numbers:
        return respond(factor, mesh.to_loads(mesh.capacity * fields))

    def expand(factor: Factor, new: Numbers, steps: int) -> Numbers:
        for _ in range(steps):
            new = basis.add(_shared(partial(relax, factor), new)) if len(new) else new
        return new

    new = expand(factor, basis.add(_shared(partial(respond, factor), loads)), 2)
    slowest = np.linalg.eigvalsh(gram(np.concatenate(basis.blocks), mesh.capacity))[-1]
    count, steps = _schedule(mesh, len(shares), steps, math.log10(rate * slowest))
    expand(factor, new, steps - 3)
    shifts = (rate * slowest) ** (np.arange(1, count + 1) / (count + _TOP)) / slowest
    for start in range(0, count, _AT_ONCE):
        for shifted in in_parallel(partial(Factor, mesh), shifts[start : start + _AT_ONCE]):
            expand(shifted, basis.add(_shared(partial(respond, shifted), loads)), steps - 1)
    fields = np.empty((sum(map(len, basis.blocks)), mesh.capacity.size))
    end = len(fields)
    while basis.blocks:  # each block is freed as it is copied
        block = basis.blocks.pop()
        fields[end - len(block) : end], end = block, end - len(block)
    return fields.reshape(-1, *mesh.capacity.shape)


def project(mesh: Mesh, basis: Numbers, shares: Numbers) -> Modes:
    """Return the modes of the heat equation within the span of some fields."""
    whiten = np.linalg.inv(np.linalg.cholesky(gram(basis, mesh.conductance)))
    tau, turn = np.linalg.eigh(whiten @ gram(basis, mesh.capacity) @ whiten.T)
    mix = turn.T @ whiten
    vectors = mix @ mesh.means(basis)[:, : shares.shape[1]] @ shares.T
    return Modes(np.maximum(tau, 1e-17 * tau[-1]), vectors, mix)
