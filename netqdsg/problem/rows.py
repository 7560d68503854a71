"""Rows of data, grouped by the node that holds them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netqdsg.arrays import Floats, Ints, Matrix, spans
from netqdsg.noise import Noise, Purpose


def held_out_places(count: int, fraction: float, seed: int, node: int) -> Ints:
    """Which of a node's rows it holds out, in a random order. It always keeps one."""
    draws = Noise(seed, Purpose.HOLD_OUT, np.array([node])).uniform(0, count)[0]
    return np.argsort(draws, kind="stable")[: min(round(fraction * count), max(count - 1, 0))]


@dataclass(frozen=True, eq=False)
class Rows:
    """The first counts[0] rows are the first node's, and so on. A node may have none."""

    features: Matrix
    target: Floats
    counts: Ints
    weights: Floats | None = None
    """Above 0, and None where all are 1."""

    @classmethod
    def dealt(
        cls,
        features: Matrix,
        target: Floats,
        nodes: int,
        owners: Ints | None,
        weights: Floats | None = None,
    ) -> "Rows":
        """Rows sent to their `owners`, or else cut into runs of near-equal length."""
        if owners is None:
            each, extra = divmod(len(target), nodes)
            return cls(features, target, each + (np.arange(nodes) < extra), weights)
        whole = cls(features, target, np.bincount(owners, minlength=nodes), weights)
        return whole.take(np.argsort(owners, kind="stable"), whole.counts)

    @property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def of(self, nodes: Ints) -> "Rows":
        return self.take(spans(self.counts, nodes), self.counts[nodes])

    def only(self, nodes: Ints) -> "Rows":
        """As `of`, but the other nodes keep their places, with no rows."""
        counts = np.where(np.isin(np.arange(len(self.counts)), nodes), self.counts, 0)
        return self.take(spans(self.counts, nodes), counts)

    def take(self, places: Ints, counts: Ints) -> "Rows":
        weights = None if self.weights is None else self.weights[places]
        return Rows(self.features[places], self.target[places], counts, weights)

    def weighted(self, values: Floats) -> Floats:
        """Values, with the rows along the last axis, times the rows' weights."""
        return values if self.weights is None else values * self.weights

    def split(self, fraction: float, seed: int, nodes: Ints) -> tuple["Rows", "Rows"]:
        """The rows to fit, and those held out. `nodes` are the nodes' numbers in the network.

        A node's draw depends on no other node, so a site that keeps its rows makes the same one.
        """
        chosen, starts = np.zeros(len(self.target), bool), np.cumsum(self.counts) - self.counts
        for node, start, count in zip(nodes.tolist(), starts, self.counts.tolist(), strict=True):
            chosen[start + held_out_places(count, fraction, seed, node)] = True
        held = np.bincount(self.owners[chosen], minlength=len(nodes))
        kept = self.take(np.flatnonzero(~chosen), self.counts - held)
        return kept, self.take(np.flatnonzero(chosen), held)

    def quantile_by_node(self, values: Floats, share: float) -> Floats:
        """For each node, the least of its rows' `values` that at least this share of them reach."""
        ordered = np.append(values[np.lexsort((values, self.owners))], 0.0)
        places = np.cumsum(self.counts) - self.counts + np.ceil(share * (self.counts - 1))
        return np.where(self.counts > 0, ordered[places.astype(int)], 0.0)

    def sum_by_node(self, values: Matrix) -> Floats:
        """Each node's weighted sum, added row by row so that its bits never depend on others."""
        total = len(self.target)
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        adder = sparse.csr_array(
            (self.weighted(np.ones(total)), np.arange(total), starts),
            shape=(len(self.counts), total),
        )
        sums = adder @ values
        return np.asarray(sums.toarray() if sparse.issparse(sums) else sums)


def synthetic_rows(nodes: int, dimension: int, each: int, seed: int, labels: bool) -> Rows:
    """The paper's data: features and targets uniform on [0, 1]."""
    # The second word keeps these draws apart from those that place the nodes.
    random = np.random.default_rng([seed, 0xDA7A])
    features = random.random((nodes * each, dimension))
    target = random.random(nodes * each)
    if labels:
        target = np.where(target > 0.5, 1.0, -1.0)
    return Rows(features, target, np.full(nodes, each))
