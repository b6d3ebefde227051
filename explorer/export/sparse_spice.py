"""The elements of a sparse network."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from explorer.export import lines
from explorer.export.relay import Stage
from explorer.export.sparse import Sparse
from explorer.export.spice import OHMS, Lines, chain, number, resistor, sensed_chain, summing_ports


def _lines(found: lines.Lines) -> Lines:
    sections, nodes, shares = found.grid.sections, found.grid.nodes, found.grid.shares
    for m, (weight, leak, tau) in enumerate(zip(*found[1:], strict=True)):
        for n, length in enumerate(sections):
            yield resistor(f"l{m}_{n}", f"l{m}_{n}", f"l{m}_{n + 1}", length)
        for n, share in enumerate(shares):
            yield resistor(f"g{m}_{n}", f"l{m}_{n}", "0", 1 / (leak * share))
            yield f"Cl{m}_{n} l{m}_{n} 0 {number(tau * share)}"
        for port, n in enumerate(nodes):
            yield f"Fl{m}_{port} 0 l{m}_{n} Vp{port} {number(weight**0.5)}"
            yield f"Gl{m}_{port} 0 s{port} l{m}_{n} 0 {number(weight**0.5)}"


def _relayed(name: str, gains: Float[np.ndarray, " ..."], ends: Callable[..., str]) -> Lines:
    """Yield a source for each gain that is not zero. `ends` gives its four nodes."""
    for index in np.argwhere(gains):
        label = "_".join(map(str, index))
        yield f"G{name}_{label} {ends(*index)} {number(gains[tuple(index)])}"


def _stage(k: int, port: int, stage: Stage, tau: Float[np.ndarray, " pole"]) -> Lines:
    """Yield one port's part of the relay: forwards on the nodes u, and transposed on w."""
    tap, carry, feed = stage
    before, used = k - 1, np.flatnonzero(feed.any(0))
    nodes = (f"{way}{k}_{n}" for way in "uw" for n in range(len(feed)))
    yield from (resistor(node, node, "0", 1) for node in nodes)
    yield from _relayed(f"tu{k}", tap, lambda n: f"0 s{port} u{before}_{n} 0")
    yield from (
        f"Ftw{k}_{n} 0 w{before}_{n} Vp{port} {number(tap[n])}" for n in np.flatnonzero(tap)
    )
    yield from _relayed(f"cu{k}", carry, lambda m, n: f"0 u{k}_{m} u{before}_{n} 0")
    yield from _relayed(f"cw{k}", carry, lambda m, n: f"0 w{before}_{n} w{k}_{m} 0")
    if not len(used):
        return
    # One chain filters the port's power for the later ports. The other filters theirs for it.
    feed, tau, ohms = feed[:, used[::-1]], tau[used[::-1]], np.full(len(used), OHMS)
    (sending, a), (receiving, b) = (chain(f"{way}{k}", f"{way}{k}", "0", ohms, tau) for way in "ab")
    yield from (*sending, *receiving)
    yield f"Fa{k} 0 a{k} Vp{port} {number(1 / OHMS)}"
    yield f"Gb{k} 0 s{port} b{k} 0 1"
    yield from _relayed(f"fu{k}", feed, lambda m, n: f"0 u{k}_{m} {a[n]} {a[n + 1]}")
    yield from _relayed(f"fw{k}", feed / OHMS, lambda m, n: f"{b[n + 1]} {b[n]} w{k}_{m} 0")


def sparse_elements(network: Sparse) -> Lines:
    """Yield the lines, each port's own chains, and the relay."""
    yield from summing_ports(network.ports)
    if network.lines:
        yield from _lines(network.lines)
    for port, r in enumerate(network.own[::-1].T):
        for name, keep in (f"y{port}", r > 0), (f"z{port}", r < 0):
            if keep.any():
                yield from sensed_chain(name, port, port, r[keep], network.own_tau[::-1][keep])
    for k, (port, stage) in enumerate(zip(network.order, network.stages, strict=True)):
        yield from _stage(k, port, stage, network.tau)
