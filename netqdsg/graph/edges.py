"""Pairs of node numbers: their one canonical form, and those that distance makes."""

import numpy as np
from numpy.typing import ArrayLike

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError

MOST_NODES = 2_000_000
MOST_EDGES = 20_000_000
EARTH_RADIUS_KM = 6371.0
# Up to here, comparing all pairs is quicker than importing scipy.
_FEW_POINTS = 1000


def check_size(nodes: float, edges: float = 0) -> None:
    for count, most, kind in ((nodes, MOST_NODES, "nodes"), (edges, MOST_EDGES, "links")):
        if count > most:
            raise InputError(
                f"The network would have more than the limit of {most:,} {kind}: use a smaller one."
            )


def pair_keys(pairs: Ints, size: int) -> Ints:
    """One number for each pair, the same in both directions, which sorts as the pairs do."""
    first, second = pairs.T
    keys: Ints = np.minimum(first, second) * size + np.maximum(first, second)
    return keys


def simple_edges(pairs: ArrayLike, size: int) -> Ints:
    """The distinct pairs without self-loops, lower number first, sorted."""
    ends = np.asarray(pairs, dtype=np.int64).reshape(-1, 2)
    keys = np.sort(pair_keys(ends[ends[:, 0] != ends[:, 1]], size))
    return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], size))


def simple_arcs(pairs: ArrayLike, size: int) -> Ints:
    """The distinct ordered pairs without self-loops, sorted."""
    senders, receivers = np.asarray(pairs, dtype=np.int64).reshape(-1, 2).T
    keys = np.sort((senders * size + receivers)[senders != receivers])
    return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], size))


def edge_rows(pairs: Ints, edges: Ints, size: int) -> Ints:
    """For each pair, in either order, its row of `edges`."""
    return np.searchsorted(pair_keys(edges, size), pair_keys(pairs, size))


def edges_within(points: Floats, radius: float) -> Ints:
    """The pairs of points that are at most `radius` apart."""
    size = len(points)
    # A grid of spacing 0.1 must be joined by a radius of 0.1, whatever the rounding.
    reach = radius * (1 + 1e-9)
    if size <= _FEW_POINTS:
        squares = sum(np.square(axis[:, None] - axis) for axis in points.T)
        return simple_edges(np.argwhere(squares <= reach * reach), size)
    from scipy.spatial import KDTree

    tree = KDTree(points)
    probes = points[:: size // _FEW_POINTS]
    neighbours = tree.query_ball_point(probes, reach, return_length=True).mean() - 1
    check_size(size, size * neighbours / 2)
    return simple_edges(tree.query_pairs(reach, output_type="ndarray"), size)


def edges_within_km(degrees: Floats, km: float) -> Ints:
    """The pairs of (longitude, latitude) that are at most `km` apart over the ground."""
    longitude, latitude = np.radians(degrees).T
    across = np.cos(latitude)
    on_sphere = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    chord = 2 * np.sin(min(km / EARTH_RADIUS_KM, np.pi) / 2)
    return edges_within(np.column_stack(on_sphere), chord)
