"""Short each cluster of nodes into one (thesis, figure 3.36).

With S the 0/1 matrix of membership, G' = S^T G S (S), C' = S^T C S (F) and J' = S^T J (A).
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Int
from scipy import sparse

from explorer.powergrid.circuit import Circuit, Elements, Ends, Labels, PerBranch, PerNode
from explorer.powergrid.electrical import conductances
from explorer.powergrid.nodal import gathered
from explorer.powergrid.solution import PowerGrid


def _classes(*keys: Int[np.ndarray, " node"] | PerNode) -> Labels:
    """Number the distinct combinations of some keys, in their order."""
    label = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        kinds, own = np.unique(key, return_inverse=True)
        label = np.unique(label * len(kinds) + own, return_inverse=True)[1]
    return label


def kept_apart(grid: PowerGrid) -> tuple[Labels, Labels]:
    """Return the groups that no cluster may straddle, and which nodes sources hold (1) or not (0).

    Nets stay apart, so that each can be driven alone. So do pads, and the ends of a source that
    does not reach the ground.
    """
    tie, nominal, sources = grid.topology.tie, grid.topology.nominal, grid.circuit.sources
    held = np.isin(tie, [0, *tie[sources.ends[sources.values != 0, 0]]])
    return _classes(grid.topology.net, np.where(held, tie, -1), nominal), held.astype(int)


def clusters(grid: PowerGrid, group: Labels, drop_step: PerNode, band: PerNode) -> Labels:
    """Give each node its cluster, by its group, its quantised drop and its band of temperature."""
    return _classes(group, np.floor(grid.shift / drop_step), band).astype(np.int32)


def _in_parallel(ends: Ends, values: PerBranch, size: int) -> Elements:
    """Add up the conductances or capacitances between each pair of different nodes."""
    keep = (ends[:, 0] != ends[:, 1]) & (values > 0)
    first, second = ends[keep].T
    pairs = np.maximum(first, second), np.minimum(first, second)
    total = sparse.csr_array((values[keep], pairs), (size, size)).tocoo()
    return Elements(np.stack([total.row, total.col], 1).astype(np.int32), total.data)


def merged(grid: PowerGrid, cluster: Labels) -> Circuit:
    """Build the circuit of the clusters, with every wire at its solved temperature."""
    circuit, size = grid.circuit, int(cluster.max()) + 1
    wires = _in_parallel(cluster[circuit.resistors.ends], conductances(grid.resistance), size)
    amps = circuit.loads.values
    drawn = gathered(cluster[circuit.loads.ends], amps, -amps, size)
    loaded = np.flatnonzero(drawn[1:]) + 1
    loads = np.stack([loaded, 0 * loaded], 1)
    member = np.unique(cluster, return_index=True)[1]
    tie, nominal = grid.topology.tie[member], grid.topology.nominal[member]
    _, first, own = np.unique(tie, return_index=True, return_inverse=True)
    base = first[own]  # the cluster from which a source holds this one
    driven = np.flatnonzero(base != np.arange(size))
    return Circuit(
        f"The reduction of {circuit.name}",
        size,
        lambda node: f"m{node}" if node else "0",
        Elements(wires.ends, 1 / wires.values),
        _in_parallel(cluster[circuit.capacitors.ends], circuit.capacitors.values, size),
        Elements(np.where(drawn[loaded, None] > 0, loads, loads[:, ::-1]), np.abs(drawn[loaded])),
        Elements(np.stack([driven, base[driven]], 1), (nominal - nominal[base])[driven]),
    )
