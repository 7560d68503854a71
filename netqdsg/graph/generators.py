"""Standard networks. The random ones are drawn again until they are connected."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError
from netqdsg.graph.components import component_roots
from netqdsg.graph.edges import check_size, edges_within, pair_keys, simple_arcs, simple_edges
from netqdsg.graph.topology import Topology


def ring(n: int) -> Topology:
    check_size(n)
    return _numbered(n, _circulant(n, 1), _on_circle(n))


def one_way_ring(n: int) -> Topology:
    note = "The ring is one-way: each node sends to the next."
    return replace(ring(n), arcs=simple_arcs(_circulant(n, 1), n), notes=(note,))


def exponential(n: int) -> Topology:
    return _numbered(n, _powers_of_two_apart(n), _on_circle(n))


def one_way_exponential(n: int) -> Topology:
    note = "The network is one-way: node i sends to i + 1, i + 2, i + 4 and so on."
    return replace(exponential(n), arcs=simple_arcs(_powers_of_two_apart(n), n), notes=(note,))


def _powers_of_two_apart(n: int) -> Ints:
    check_size(n, n * (n - 1).bit_length())
    nodes = np.arange(n)[:, None]
    return _paired(nodes, (nodes + (1 << np.arange((n - 1).bit_length()))) % n)


def path(n: int) -> Topology:
    return grid(1, n)


def star(n: int) -> Topology:
    check_size(n)
    return _numbered(n, np.column_stack([np.zeros(n), np.arange(n)]))


def complete(n: int) -> Topology:
    check_size(n, n * (n - 1) // 2)
    return _numbered(n, np.column_stack(np.triu_indices(n, 1)))


def grid(rows: int, columns: int) -> Topology:
    nodes = _lattice(rows, columns)
    pairs = [_paired(nodes[:-1], nodes[1:]), _paired(nodes[:, :-1], nodes[:, 1:])]
    row, column = np.divmod(nodes.ravel(), columns)
    return _numbered(nodes.size, np.vstack(pairs), np.column_stack([column, row]).astype(float))


def torus(rows: int, columns: int) -> Topology:
    nodes = _lattice(rows, columns)
    pairs = [_paired(nodes, np.roll(nodes, 1, axis)) for axis in (0, 1)]
    return _numbered(nodes.size, np.vstack(pairs))


def one_way_torus(rows: int, columns: int) -> Topology:
    nodes = _lattice(rows, columns)
    pairs = np.vstack([_paired(nodes, np.roll(nodes, -1, axis)) for axis in (0, 1)])
    note = "The torus is one-way: each node sends to the next in its row, and in its column."
    return replace(torus(rows, columns), arcs=simple_arcs(pairs, nodes.size), notes=(note,))


def hypercube(dimension: int) -> Topology:
    n = 1 << min(dimension, 62)
    check_size(n, n * dimension // 2)
    nodes = np.arange(n)[:, None]
    return _numbered(n, _paired(nodes, nodes ^ (1 << np.arange(dimension))))


def geometric(n: int, radius: float | None = None, *, seed: int = 0) -> Topology:
    """Points uniform in the unit square, joined when within `radius`."""
    check_size(n)
    # By default the paper's radius, widened for the few nodes that it would seldom connect.
    reach = max(0.4, 1.5 / math.sqrt(n)) if radius is None else radius

    def draw(random: np.random.Generator) -> Topology:
        points = random.random((n, 2))
        return _numbered(n, edges_within(points, reach), points)

    return _first_connected(draw, seed, "raise the radius")


def erdos_renyi(n: int, p: float, *, seed: int = 0) -> Topology:
    possible = n * (n - 1) // 2
    check_size(n, possible * p)

    def draw(random: np.random.Generator) -> Topology:
        # Pairs are drawn by their rank in the triangle, so the cost follows the links made.
        ranks = random.choice(possible, random.binomial(possible, p), replace=False)
        higher = ((1 + np.sqrt(1 + 8 * ranks)) // 2).astype(np.int64)
        return _numbered(n, _paired(ranks - higher * (higher - 1) // 2, higher))

    return _first_connected(draw, seed, "raise p")


def small_world(n: int, k: int = 4, p: float = 0.1, *, seed: int = 0) -> Topology:
    """Watts and Strogatz: a ring of k neighbours each, whose links move with probability p."""
    check_size(n, n * min(k, n) // 2)
    if k >= n - 1:
        return complete(n)
    if k % 2:
        raise InputError(f"A small world needs an even k, half on each side: try k={k + 1}.")

    def draw(random: np.random.Generator) -> Topology:
        pairs = _circulant(n, k // 2)
        taken = set(pair_keys(pairs, n).tolist())
        for row in np.flatnonzero(random.random(len(pairs)) < p):
            near, far = pairs[row].tolist()
            for new in random.integers(n, size=8).tolist():
                if new != near and (key := min(near, new) * n + max(near, new)) not in taken:
                    taken ^= {key, min(near, far) * n + max(near, far)}
                    pairs[row, 1] = new
                    break
        return _numbered(n, pairs, _on_circle(n))

    return _first_connected(draw, seed, "raise k")


def regular(n: int, degree: int = 4, *, seed: int = 0) -> Topology:
    check_size(n, n * min(degree, n) // 2)
    if degree >= n or n * degree % 2:
        raise InputError(
            f"No graph of {n} nodes has degree {degree} everywhere: "
            "choose a degree below n, with n × degree even."
        )

    def draw(random: np.random.Generator) -> Topology:
        if degree == 2:
            # The only connected one is a cycle, which random pairing seldom finds.
            return _numbered(n, random.permutation(n)[_circulant(n, 1)])
        if 2 * degree < n:
            return _numbered(n, _pair_stubs(n, degree, random))
        everything = complete(n).edges
        absent = pair_keys(_pair_stubs(n, n - 1 - degree, random), n)
        return _numbered(n, everything[~np.isin(pair_keys(everything, n), absent)])

    return _first_connected(draw, seed, "raise the degree")


def _pair_stubs(n: int, degree: int, random: np.random.Generator) -> Ints:
    """Pair link ends at random, then trade ends until no link is a loop or a repeat."""
    pairs = random.permutation(np.repeat(np.arange(n), degree)).reshape(-1, 2)
    while True:
        keys = pair_keys(pairs, n)
        order = np.argsort(keys, kind="stable")
        faulty = pairs[:, 0] == pairs[:, 1]
        faulty[order[1:]] |= np.diff(keys[order]) == 0
        if not faulty.any():
            return pairs
        rows = np.flatnonzero(faulty)
        partners = random.permutation(np.flatnonzero(~faulty))[: len(rows)]
        rows = np.concatenate([rows, partners])
        if len(rows) <= 16:
            pairs[rows] = random.permutation(pairs[rows].ravel()).reshape(-1, 2)
            continue
        # Among many faults, blind trades make as many as they mend: keep only those that help.
        mine, theirs = rows[: len(partners)], partners
        traded = [_paired(pairs[mine, end], pairs[theirs, end]) for end in (0, 1)]
        helps = np.logical_and.reduce(
            [(new[:, 0] != new[:, 1]) & ~np.isin(pair_keys(new, n), keys) for new in traded]
        )
        pairs[mine[helps]], pairs[theirs[helps]] = traded[0][helps], traded[1][helps]


def _first_connected(
    draw: Callable[[np.random.Generator], Topology], seed: int, remedy: str
) -> Topology:
    random = np.random.default_rng(seed)
    tries = work = 0
    while tries < 1000 and work < 3_000_000:
        topology = draw(random)
        if not component_roots(topology.size, topology.edges).any():
            return topology
        tries += 1
        work += topology.size + len(topology.edges) + min(topology.size, 1000) ** 2 // 20
    raise InputError(f"None of {tries} random draws of this network was connected: {remedy}.")


def _numbered(n: int, pairs: ArrayLike, positions: Floats | None = None) -> Topology:
    names = tuple(map(str, range(n)))
    return Topology(names, simple_edges(pairs, n), positions=positions, generated=True)


def _paired(first: ArrayLike, second: ArrayLike) -> Ints:
    return np.stack(np.broadcast_arrays(first, second), axis=-1).reshape(-1, 2)


def _circulant(n: int, reach: int) -> Ints:
    nodes = np.arange(n)[:, None]
    return _paired(nodes, (nodes + np.arange(1, reach + 1)) % n)


def _lattice(rows: int, columns: int) -> Ints:
    check_size(rows * columns)
    return np.arange(rows * columns).reshape(rows, columns)


def _on_circle(n: int) -> Floats:
    angles = 2 * np.pi * np.arange(n) / n
    return np.column_stack([np.cos(angles), np.sin(angles)])
