"""Reduce a mesh to a few modes by multipoint moment matching."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from explorer.structure.cells import Numbers
from explorer.structure.mesh import Mesh
from explorer.structure.slabs import Factor

_DECADES = 2.8  # between shifts
_AT_ONCE = 2  # factorisations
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
    total = np.zeros((len(flat), len(flat)))
    for start in range(0, len(root), 8192):
        block = flat[:, start : start + 8192] * root[start : start + 8192]
        total += block @ block.T
    return total


def shift_count(slowest: float, rate: float) -> int:
    """Return how many shifts other than zero cover the rates from 1/`slowest` to `rate`."""
    return max(0, math.ceil(math.log10(rate * slowest) / _DECADES - 0.6))


class _Basis:
    """Modal fields that are orthonormal in energy."""

    def __init__(self, mesh: Mesh) -> None:
        self.blocks: list[Numbers] = []
        self._energy = mesh.conductance

    def add(self, fields: Numbers) -> Numbers:
        """Add what is new in some fields, and return that."""
        flat, energy = fields.reshape(len(fields), -1), self._energy.ravel()
        flat = flat / np.sqrt(np.einsum("nk,nk,k->n", flat, flat, energy))[:, None]
        for floor in (_NEW, 0.25):  # the second pass removes the rounding errors of the first
            weighted = flat * energy
            for block in self.blocks:
                flat -= (weighted @ block.T) @ block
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

    def expand(factor: Factor) -> None:
        new = basis.add(mesh.to_modes(factor.solve(loads)))
        for _ in range(steps - 1):
            if len(new):
                new = basis.add(mesh.to_modes(factor.solve(mesh.to_loads(mesh.capacity * new))))

    expand(factor)
    slowest = np.linalg.eigvalsh(gram(np.concatenate(basis.blocks), mesh.capacity))[-1]
    count = shift_count(slowest, rate)
    shifts = (rate * slowest) ** (np.arange(1, count + 1) / (count + 0.6)) / slowest
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for start in range(0, count, _AT_ONCE):
            for shifted in pool.map(partial(Factor, mesh), shifts[start : start + _AT_ONCE]):
                expand(shifted)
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
