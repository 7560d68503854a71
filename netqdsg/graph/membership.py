"""Which nodes and links a changing network has, after some events."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Ints
from netqdsg.graph.components import component_roots
from netqdsg.graph.edges import pair_keys
from netqdsg.graph.topology import Topology

# Checkpoints hold these numbers.
LEAVE, JOIN, DOWN, UP = range(4)
EVENT_NAMES = ("leave", "join", "down", "up")
NO_PEER = -1


class Event(NamedTuple):
    """It takes effect once `round` rounds are done."""

    round: int
    kind: int
    node: int
    peer: int = NO_PEER
    planned: int = 1
    """0 where the node's worker was lost, or came late."""

    @property
    def subject(self) -> tuple[int, int]:
        """The node or the link, which is the same from either end."""
        return min(self.node, self.peer), max(self.node, self.peer)


class Membership:
    """The network after the events that have `happened`.

    A node or link whose first event in the `plan` brings it in is missing until then.
    """

    def __init__(
        self, topology: Topology, plan: Sequence[Event], happened: Iterable[Event] = ()
    ) -> None:
        self._topology, self._keys = topology, pair_keys(topology.edges, topology.size)
        self._away, self._down = np.zeros(topology.size, bool), np.zeros(len(self._keys), bool)
        self.without_worker = np.zeros(topology.size, bool)
        for first in {event.subject: event for event in reversed(plan)}.values():
            if first.kind in (JOIN, UP):
                self.apply(first._replace(kind=LEAVE if first.kind == JOIN else DOWN))
        for event in happened:
            self.apply(event)

    def apply(self, event: Event) -> None:
        if event.kind in (DOWN, UP):
            self._down[self._edges(np.array([event.subject]))] = event.kind == DOWN
        else:
            (self._away if event.planned else self.without_worker)[event.node] = event.kind == LEAVE

    def _edges(self, pairs: Ints) -> Ints:
        return np.searchsorted(self._keys, pair_keys(pairs, self._topology.size))

    @property
    def present(self) -> NDArray[np.bool_]:
        """For each node."""
        return ~(self._away | self.without_worker)

    def works(self, pairs: Ints) -> NDArray[np.bool_]:
        """Whether the link between each pair of neighbours is up, with both of them present."""
        return np.asarray(self.present[pairs].all(axis=1) & ~self._down[self._edges(pairs)])

    def parts(self) -> list[Ints]:
        """The nodes that can reach each other, largest part first."""
        edges, nodes = self._topology.edges, np.flatnonzero(self.present)
        roots = component_roots(self._topology.size, edges[self.works(edges)])[nodes]
        order = np.argsort(roots, kind="stable")
        parts = np.split(nodes[order], np.flatnonzero(np.diff(roots[order])) + 1)
        return sorted(parts, key=len, reverse=True)
