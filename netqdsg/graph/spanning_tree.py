"""A shallow spanning tree, and the distances that go with it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Ints, Matrix

# Up to this many nodes, every node is tried as the root, in well under a second.
_MOST_CANDIDATES = 1000


@dataclass(frozen=True, eq=False)
class SpanningTree:
    """Shortest paths to a root. The root's parent is negative."""

    parents: Ints
    depths: Ints

    @property
    def height(self) -> int:
        return int(self.depths.max())


def adjacency(nodes: int, senders: Ints, receivers: Ints) -> Matrix:
    """The graph with these links, which may be given in one direction or both."""
    ends = senders.astype(np.int32), receivers.astype(np.int32)
    return sparse.csr_array((np.ones(len(senders)), ends), shape=(nodes, nodes))


def central_distances(graph: Matrix) -> Floats:
    """Hops to all nodes, in a row for each node that may be the graph's centre.

    That is every node of a small graph. In a large one, it is a few that lie nearest to the middle
    of a long shortest path.
    """
    from scipy.sparse.csgraph import dijkstra

    def hops(sources: object) -> Floats:
        return np.asarray(dijkstra(graph, directed=False, unweighted=True, indices=sources))

    if graph.shape[0] <= _MOST_CANDIDATES:
        return hops(None)
    one_end = hops(hops(0).argmax())
    return hops(np.argsort(np.maximum(one_end, hops(one_end.argmax())), kind="stable")[:8])


def spanning_tree(graph: Matrix) -> SpanningTree:
    """The root has the least greatest distance, then the least total. Ties go to lower numbers."""
    distances = central_distances(graph)
    depths = distances[np.lexsort((distances.sum(axis=1), distances.max(axis=1)))[0]].astype(int)
    children, parents = (graph + graph.T).nonzero()
    upward = depths[parents] == depths[children] - 1
    lowest = np.full(len(depths), len(depths))
    np.minimum.at(lowest, children[upward], parents[upward])
    return SpanningTree(np.where(depths > 0, lowest, -1), depths)


def narrow_tree(graph: Matrix, most_links: int) -> Ints:
    """The parents in a tree with the same root, and at most this many links at a node if it can.

    Nodes adopt neighbours breadth first, starting with their children in `spanning_tree`.
    """
    shallow, both_ways = spanning_tree(graph).parents, sparse.csr_array(graph + graph.T)
    neighbours = np.split(both_ways.sorted_indices().indices, both_ways.indptr[1:-1])
    parents, links = np.full(len(shallow), -1), np.zeros(len(shallow), int)
    order = [int(shallow.argmin())]
    found = set(order)
    while len(order) < len(shallow):
        for node in order:  # It grows meanwhile.
            for other in sorted(neighbours[node].tolist(), key=lambda x: shallow[x] != node):
                if other not in found and links[node] < most_links:
                    parents[other] = node
                    links[[node, other]] += 1
                    order.append(other)
                    found.add(other)
        most_links += 1
    return parents


def tree_towards_root(graph: Matrix) -> SpanningTree:
    """A tree in which each node has a link to its parent, even if that link is one-way."""
    from scipy.sparse.csgraph import dijkstra

    if not (graph != graph.T).nnz:
        return spanning_tree(graph)
    depths, parents = dijkstra(graph.T, unweighted=True, indices=0, return_predecessors=True)
    return SpanningTree(parents.astype(int), depths.astype(int))
