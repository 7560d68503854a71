"""The connected parts of a graph, with numpy alone so that start-up stays short."""

from dataclasses import replace

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.graph.reachability import strong_roots
from netqdsg.graph.topology import Attributes, Topology


def component_roots(size: int, edges: Ints) -> Ints:
    """For each node, the lowest node number in its part."""
    roots = np.arange(size, dtype=np.int64)
    while len(edges):
        np.minimum.at(roots, edges.max(axis=1), edges.min(axis=1))
        while not np.array_equal(further := roots[roots], roots):
            roots = further
        edges = roots[edges]
        edges = edges[edges[:, 0] != edges[:, 1]]
    return roots


def part_roots(topology: Topology) -> Ints:
    """The same for a topology. Where links are one-way, its parts are strongly connected."""
    if topology.arcs is None:
        return component_roots(topology.size, topology.edges)
    return strong_roots(topology.size, topology.arcs)


def parts_of(nodes: Ints, roots: Ints) -> list[Ints]:
    """These nodes, grouped by their entry in `roots`, largest part first."""
    order = np.argsort(roots[nodes], kind="stable")
    parts = np.split(nodes[order], np.flatnonzero(np.diff(roots[nodes][order])) + 1)
    return sorted(parts, key=len, reverse=True)


def component_sizes(topology: Topology) -> list[int]:
    """The number of nodes in each part, largest first."""
    counts = np.bincount(part_roots(topology))
    return sorted(counts[counts > 0].tolist(), reverse=True)


def keep_largest_component(topology: Topology) -> Topology:
    roots = part_roots(topology)
    kept = roots == np.bincount(roots).argmax()
    if kept.all():
        return topology
    nodes = np.flatnonzero(kept)
    rows = np.flatnonzero(kept[topology.edges].all(axis=1))
    labels, positions = topology.labels, topology.positions
    numbers, arcs = np.cumsum(kept) - 1, topology.arcs
    part = "part" if arcs is None else "strongly connected part"
    note = f"Kept the largest {part}: {len(nodes):,} of {topology.size:,} nodes."
    return replace(
        topology,
        names=tuple(topology.names[node] for node in nodes),
        edges=numbers[topology.edges[rows]],
        arcs=None if arcs is None else numbers[arcs[kept[arcs].all(axis=1)]],
        labels=tuple(labels[node] for node in nodes) if labels else None,
        positions=None if positions is None else positions[nodes],
        edge_attributes=_renumbered(topology.edge_attributes, rows),
        node_attributes=_renumbered(topology.node_attributes, nodes),
        notes=(*topology.notes, note),
    )


def _renumbered(attributes: Attributes, kept: Ints) -> Attributes:
    return {new: attributes[old] for new, old in enumerate(kept.tolist()) if old in attributes}
