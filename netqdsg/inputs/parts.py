"""Words for a network that is in several parts."""

from collections import Counter

import numpy as np

from netqdsg.errors import listing
from netqdsg.graph.components import component_sizes, part_roots
from netqdsg.graph.reachability import unreachable_pair
from netqdsg.graph.topology import Topology
from netqdsg.inputs.wording import counted

_MOST_NAMED_PARTS = 4


def describe_parts(topology: Topology) -> str:
    """Their sizes, and what to do about them."""
    sizes = component_sizes(topology)
    if topology.arcs is not None:
        return _describe_strong_parts(topology, sizes)
    groups = [
        f"{size:,}" if count == 1 else f"{size:,} ({count:,} times)"
        for size, count in Counter(sizes).items()
    ]
    shown = ", ".join(groups[:8]) + (" and less" if len(groups) > 8 else "")
    # Many small parts are more often a file that was misread than a network with strays.
    remedy = (
        "add links, or keep the largest part with --largest-component"
        if 2 * sizes[0] > sum(sizes)
        else "as none holds most of the nodes, check that each has one name and all its links"
    )
    return f"{len(sizes):,} parts, of sizes {shown}; {remedy}."


def _describe_strong_parts(topology: Topology, sizes: list[int]) -> str:
    assert topology.arcs is not None
    roots = part_roots(topology)
    largest = np.argsort(-np.bincount(roots), kind="stable")[: min(len(sizes), _MOST_NAMED_PARTS)]
    named = []
    for root, size in zip(largest, sizes, strict=False):
        titles = [topology.title(node) for node in np.flatnonzero(roots == root).tolist()]
        named.append(f"{counted(size, 'node')} ({listing(titles, 3)})")
    if len(sizes) > len(named):
        named.append(f"and {len(sizes) - len(named):,} more")
    sink, source = map(topology.title, unreachable_pair(roots, topology.arcs))
    # A list of two-way links, each given once, tends to fall into single nodes.
    remedy = (
        "keep the largest part with --largest-component"
        if 2 * sizes[0] > sum(sizes)
        else "leave out --directed if the links run both ways"
    )
    return (
        f"{len(sizes):,} parts: {'; '.join(named)}. No path leads from node {sink} to node "
        f"{source}: add links, or {remedy}."
    )
