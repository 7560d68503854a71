"""A stage's graph: who is present, which links work, and the weights on those."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from netqdsg.arrays import Bools, Floats, Ints, Matrix
from netqdsg.graph.components import component_roots, parts_of
from netqdsg.graph.membership import Event, Membership
from netqdsg.graph.reachability import strong_roots
from netqdsg.graph.spanning_tree import SpanningTree, adjacency, spanning_tree
from netqdsg.graph.varying import VaryingGraph, VaryingSpec
from netqdsg.graph.weights import ONE_WAY, Spectrum, arc_weights, spectrum
from netqdsg.plan.job import Job

# Under `--varying`, this many rounds stand for all when a method is tuned.
_SAMPLED_ROUNDS = 64
# Up to this many nodes, each of those rounds' eigenvalues take about a millisecond.
_MOST_NODES_FOR_EXACT_ROUNDS = 100


class StageGraph:
    """The job's topology after the events that have `happened`. With None, it is all there.

    Arrays by *direction* have the shape (edges, 2), and say whether end e hears the other end.
    """

    def __init__(self, job: Job, happened: Sequence[Event] | None = None) -> None:
        self._job, topology = job, job.topology
        self.present, working = np.arange(topology.size), np.ones(len(topology.edges), bool)
        if happened or (happened is not None and job.events):
            members = Membership(topology, job.events, happened)
            self.present, working = np.flatnonzero(members.present), members.working
        self.whole = len(self.present) == topology.size and bool(working.all())
        self._ways: Bools = working[:, None] & self._arcs()
        if job.varying:
            self._ways &= self.rounds(0).ever_used()[:, None]
        self.parts = [self.present]
        """The nodes that can all reach each other, largest part first."""
        if job.varying or not self.whole:
            roots = self._roots(self._ways)
            self.parts = parts_of(self.present, roots)
            # A one-way link between two parts would only drag one of them after the other.
            self._ways &= (np.ptp(roots[topology.edges], axis=1) == 0)[:, None]

    def _arcs(self) -> Bools:
        edges, arcs, size = (
            self._job.topology.edges,
            self._job.topology.arcs,
            self._job.topology.size,
        )
        if arcs is None:
            return np.ones(edges.shape, bool)
        return np.isin(edges[:, ::-1] * size + edges, arcs[:, 0] * size + arcs[:, 1])

    def _ends(self, ways: Bools) -> tuple[Ints, Ints]:
        """The sender and the receiver of each of these directions."""
        edges = self._job.topology.edges
        return edges[:, ::-1][ways], edges[ways]

    def _roots(self, ways: Bools) -> Ints:
        roots = strong_roots if self._job.one_way else component_roots
        return roots(self._job.topology.size, np.column_stack(self._ends(ways)))

    @property
    def split(self) -> bool:
        return len(self.parts) > 1

    def same_parts(self, other: "StageGraph") -> bool:
        return len(self.parts) == len(other.parts) and all(
            map(np.array_equal, self.parts, other.parts)
        )

    @cached_property
    def link_directions(self) -> Ints:
        """For each link of the job's entries: the flat place of the direction that comes in."""
        ends = self._job.entries.ends
        return np.asarray(2 * self._job.link_edges + (ends[:, 0] > ends[:, 1]))

    @cached_property
    def hears(self) -> Bools:
        """For each entry (i, j) of L: whether i hears j. It is False on the diagonal."""
        entries = self._job.entries
        hears = entries.rows != entries.columns
        if not self._ways.all():
            hears[entries.links] = self._ways.ravel()[self.link_directions]
        return np.asarray(hears)

    @cached_property
    def arcs(self) -> Ints:
        """Each direction that works, as its sender's and its receiver's places in `present`."""
        return np.searchsorted(self.present, np.column_stack(self._ends(self._ways)))

    @cached_property
    def _weight_rule(self) -> tuple[str, Floats]:
        job, rule = self._job, self._job.settings.weights
        if job.one_way:
            return ONE_WAY, np.zeros(0)
        if isinstance(rule, str) and rule != "given":
            return rule, np.zeros(0)
        given = np.zeros(len(job.topology.edges))
        given[job.link_edges] = -job.laplacian.data[job.entries.links]
        return "given", given

    @cached_property
    def _direction_weights(self) -> Floats:
        (rule, given), topology = self._weight_rule, self._job.topology
        return np.asarray(
            arc_weights(rule, topology.size, topology.edges, self._ways[None], given)[0]
        )

    @cached_property
    def weights(self) -> Floats:
        """Each entry's value in L, with `--weights` applied to the links that work."""
        job, entries = self._job, self._job.entries
        if self._ways.all() and not job.one_way:
            return np.asarray(job.laplacian.data)
        weights = self._direction_weights.ravel()
        heard = np.bincount(job.topology.edges.ravel(), weights, job.topology.size)
        data = (1 - np.maximum(1 - heard, 0))[entries.rows]
        data[entries.links] = -weights[self.link_directions]
        return np.asarray(data)

    @property
    def balanced(self) -> bool:
        """Whether each node is heard as much as it hears, so that mixing keeps the mean."""
        job = self._job
        if not job.one_way or job.varying:
            return not job.one_way
        return bool(np.abs(np.bincount(job.entries.columns, self.weights)).max() < 1e-12)

    @property
    def varying(self) -> VaryingSpec | None:
        job = self._job
        if not job.varying:
            return None
        idle, topology = np.flatnonzero(~self._ways.ravel()), job.topology
        return VaryingSpec(
            job.varying, job.settings.seed, topology.size, topology.edges, *self._weight_rule, idle
        )

    def rounds(self, last: int) -> VaryingGraph:
        """Under `--varying`: the graphs of the rounds before `last`."""
        assert self.varying
        return VaryingGraph(self.varying, self._job.extensions.varying, last)

    def parts_in_rounds(self, first: int, last: int) -> list[Ints]:
        """Under `--varying`: the parts that the links used from `first` up to `last` leave."""
        rounds, used, parts = self.rounds(last), np.zeros(self._ways.shape, bool), self.parts
        for round_ in range(first, last):
            now = rounds.weights(round_).reshape(-1, 2) > 0
            if round_ == first or (now & ~used).any():
                used |= now
                if len(parts := parts_of(self.present, self._roots(used))) == len(self.parts):
                    break
        return parts

    @cached_property
    def _sample(self) -> Floats:
        """The weights of some rounds, each by direction."""
        job = self._job
        if not job.varying:
            return self._direction_weights[None]
        rounds = self.rounds(job.settings.rounds or _SAMPLED_ROUNDS)
        count = rounds.period or min(_SAMPLED_ROUNDS, job.settings.rounds or _SAMPLED_ROUNDS)
        return rounds.weights_of(np.arange(count)).reshape(count, -1, 2)

    @property
    def usage(self) -> float:
        """The share of the working links that a round uses."""
        if not (self._job.varying and self._sample.any()):
            return 1.0
        return float((self._sample > 0).sum() / (len(self._sample) * self._ways.sum()))

    def _mixing(self, weights: Floats, nodes: Ints) -> Matrix:
        """Among these nodes, with each link's mean weight in both directions."""
        edges, size = self._job.topology.edges, self._job.topology.size
        one_way = sparse.csr_array((weights.mean(axis=1), tuple(edges.T)), shape=(size, size))
        links = sparse.csr_array((one_way + one_way.T)[nodes][:, nodes])
        return sparse.csr_array(links + sparse.diags_array(1 - links.sum(axis=1)))

    @cached_property
    def spectrum(self) -> Spectrum:
        """The slowest mode of the largest part in the mean round, and the fastest of any round."""
        job = self._job
        if self.whole and not (job.varying or job.one_way):
            return spectrum(job.mixing)
        if not (mean := self._sample.mean(axis=0)).any():
            return Spectrum(1.0, 1.0)
        roots = component_roots(job.topology.size, job.topology.edges[mean.any(axis=1)])
        largest = parts_of(self.present, roots)[0]
        ends = spectrum(self._mixing(mean, largest))
        if len(largest) == len(self.present) and not job.varying:
            return ends
        return Spectrum(ends.lowest, max(map(self._highest, self._sample)))

    def _highest(self, weights: Floats) -> float:
        if weights.any() and 1 < len(self.present) <= _MOST_NODES_FOR_EXACT_ROUNDS:
            return spectrum(self._mixing(weights, self.present)).highest
        # No eigenvalue is above twice the largest entry on the diagonal.
        return 2 * float(np.bincount(self._job.topology.edges.ravel(), weights.ravel()).max())

    @cached_property
    def tree(self) -> SpanningTree:
        """Of the largest part."""
        part, (senders, receivers) = self.parts[0], self._ends(self._ways)
        within = np.isin(senders, part)
        ends = (np.searchsorted(part, each[within]) for each in (senders, receivers))
        return spanning_tree(adjacency(len(part), *ends))
