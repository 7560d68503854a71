"""The strongly connected parts of a graph of one-way links."""

import numpy as np

from netqdsg.arrays import Ints


def strong_roots(size: int, arcs: Ints) -> Ints:
    """For each node, the lowest number among the nodes that it can both reach and be reached by."""
    from scipy.sparse.csgraph import connected_components

    from netqdsg.graph.spanning_tree import adjacency

    parts = connected_components(adjacency(size, *arcs.T), connection="strong")[1]
    roots: Ints = np.unique(parts, return_index=True)[1][parts]
    return roots


def unreachable_pair(roots: Ints, arcs: Ints) -> tuple[int, int]:
    """A node of a part that no link leaves, and a node of another, which no link enters.

    There must be several parts. A link from the first node to the second is a step towards one.
    """
    between = roots[arcs]
    between = between[between[:, 0] != between[:, 1]]
    parts = np.unique(roots)
    sink = int(np.setdiff1d(parts, between[:, 0])[0])
    return sink, int(np.setdiff1d(parts, np.append(between[:, 1], sink))[0])
