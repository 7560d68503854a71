"""Mixing weights, held sparse, and the spectrum that sets the speed of agreement."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netqdsg.arrays import Bools, Floats, Ints, Matrix
from netqdsg.errors import InputError, unknown
from netqdsg.graph.topology import Topology

RULES = ("lazy-metropolis", "metropolis", "max-degree", "given")
ONE_WAY = "in-degree"
"""The rule for one-way links: a node weighs itself and all that it hears equally."""
# Up to here a dense solve takes tens of milliseconds, and cannot fail to converge.
_LARGEST_DENSE = 500
_SLACK = 1e-9


def mixing_matrix(topology: Topology, rule: str | Matrix = "lazy-metropolis") -> Matrix:
    """The symmetric, doubly stochastic matrix A, from a rule's name or the user's own matrix."""
    if isinstance(rule, str):
        weights = _edge_weights(topology, rule)
    else:
        weights = _weights_from_matrix(topology, rule)
    first, second = topology.edges.T
    nodes = np.arange(topology.size)
    given_away = np.bincount(topology.edges.ravel(), np.repeat(weights, 2), topology.size)
    if (weights <= 0).any() or not np.isfinite(weights).all():
        one, other = topology.edges[np.argmin(np.nan_to_num(weights, nan=0, posinf=0))]
        raise InputError(
            f"The link from {topology.title(one)} to {topology.title(other)} has no positive "
            "weight: give each link one, or use --weights lazy-metropolis."
        )
    if given_away.max() > 1 + _SLACK:
        node = int(given_away.argmax())
        raise InputError(
            f"The weights are not doubly stochastic: those of node {topology.title(node)} add up "
            f"to {given_away[node]:.6g}, so scale them to at most 1."
        )
    if topology.size > 1 and given_away.min() > 1 - _SLACK:
        raise InputError(
            "The weights leave no node any for itself, so values could swap for ever: halve them."
        )
    matrix = sparse.csr_array(
        (
            np.concatenate([weights, weights, np.maximum(1 - given_away, 0)]),
            (np.concatenate([first, second, nodes]), np.concatenate([second, first, nodes])),
        ),
        shape=(topology.size, topology.size),
    )
    matrix.sort_indices()
    return matrix


def arc_weights(rule: str, nodes: int, edges: Ints, used: Bools, given: Floats) -> Floats:
    """The weights of several graphs, each a part of the one that has these edges.

    Args:
        rule: One of `RULES`, or `ONE_WAY`.
        nodes: How many there are.
        edges: Pairs of nodes.
        used: Shape (graphs, edges, 2): whether end e of the edge hears the other end.
        given: Each edge's weight, for the rule `given`.

    Returns:
        In the shape of `used`: the weight that each end gives the other, or 0.
    """
    ends = edges + nodes * np.arange(len(used))[:, None, None]
    degrees = np.bincount(ends[used], minlength=nodes * len(used))[ends]
    busier_end = degrees.max(axis=2, keepdims=True)
    if rule == "given":
        return used * given[:, None]
    if rule == ONE_WAY:
        return np.asarray(used / (1 + degrees))
    if rule == "lazy-metropolis":
        return np.asarray(used / (2 * busier_end.clip(1)))
    if rule == "max-degree":
        busier_end = busier_end.max(axis=1, keepdims=True, initial=0)
    return np.asarray(used / (1 + busier_end))


def _edge_weights(topology: Topology, rule: str) -> Floats:
    edges = topology.edges
    if rule not in RULES:
        raise unknown("weight rule", rule, RULES)
    if rule != "given":
        used = np.ones((1, len(edges), 2), bool)
        return arc_weights(rule, topology.size, edges, used, np.zeros(0))[0, :, 0]
    cells = [topology.edge_attributes.get(e, {}).get("weight", 0) for e in range(len(edges))]
    try:
        return np.array([float(cell) for cell in cells])
    except ValueError as error:
        raise InputError(f"A link's weight must be a number ({error}).") from None


def _weights_from_matrix(topology: Topology, given: Matrix) -> Floats:
    matrix = sparse.csr_array(given, dtype=float)
    if matrix.shape != (topology.size, topology.size):
        raise InputError(f"The weights have shape {matrix.shape}, for {topology.size} nodes.")
    sums = np.concatenate([matrix.sum(axis=0), matrix.sum(axis=1)])
    if not np.abs(sums - 1).max() <= _SLACK or matrix.min() < 0:
        raise InputError(
            "The weights are not doubly stochastic: none may be negative, and each row and "
            "each column must add up to 1."
        )
    if abs(matrix - matrix.T).max() > _SLACK:
        raise InputError("The weights must be symmetric: average the matrix with its transpose.")
    if not len(topology.edges):
        return np.zeros(0)
    weights = np.asarray(matrix[topology.edges[:, 0], topology.edges[:, 1]])
    if sparse.triu(matrix, 1).count_nonzero() > np.count_nonzero(weights):
        raise InputError("The weights join nodes that have no link: set those entries to 0.")
    return weights


def laplacian(mixing: Matrix) -> Matrix:
    """L = I - A. Each row holds the node and its neighbours, in ascending order."""
    result = -mixing
    result.setdiag(1 - mixing.diagonal())
    return result


@dataclass(frozen=True)
class Spectrum:
    """The ends of L's spectrum, leaving out the zero that belongs to agreement."""

    lowest: float
    highest: float

    @property
    def sigma2(self) -> float:
        return max(abs(1 - self.lowest), abs(1 - self.highest))


def spectrum(mixing: Matrix) -> Spectrum:
    size = mixing.shape[0]
    if size == 1:
        return Spectrum(1.0, 1.0)
    if size <= _LARGEST_DENSE:
        values = np.linalg.eigvalsh(laplacian(mixing).toarray())
        return Spectrum(max(float(values[1]), 0.0), float(values[-1]))
    return _sparse_spectrum(laplacian(mixing))


def second_singular_value(mixing: Matrix) -> float:
    """σ₂ of A: 0 for one node, and 1 for a graph in several parts."""
    return spectrum(mixing).sigma2


def _sparse_spectrum(matrix: Matrix) -> Spectrum:
    from scipy.sparse import csgraph, linalg

    from netqdsg.graph.connectivity import algebraic_connectivity

    size = matrix.shape[0]
    start = np.random.default_rng(0).standard_normal(size)
    quiet = {"v0": start, "return_eigenvectors": False}
    if not matrix.count_nonzero():
        return Spectrum(0.0, 0.0)
    highest = float(linalg.eigsh(matrix, 1, which="LA", tol=1e-3, **quiet)[0])
    # Lanczos comes from below, and methods need a value that is not too small.
    highest = min(highest * 1.002, 2 * float(matrix.diagonal().max()))
    if csgraph.connected_components(matrix, directed=False)[0] > 1:
        return Spectrum(0.0, highest)
    return Spectrum(algebraic_connectivity(matrix), highest)
