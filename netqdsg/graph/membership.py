"""Which nodes and links a changing network has, after some events."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from netqdsg.arrays import Bools, Ints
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
    """0 where a node's worker was lost or came late, or a link fell silent or is tried again."""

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
        self.silent = np.zeros(len(self._keys), bool)
        for first in {event.subject: event for event in reversed(plan)}.values():
            if first.kind in (JOIN, UP):
                self.apply(first._replace(kind=LEAVE if first.kind == JOIN else DOWN))
        for event in happened:
            self.apply(event)

    def apply(self, event: Event) -> None:
        if event.kind in (DOWN, UP):
            down = self._down if event.planned else self.silent
            down[self._edges(np.array([event.subject]))] = event.kind == DOWN
        else:
            (self._away if event.planned else self.without_worker)[event.node] = event.kind == LEAVE

    def _edges(self, pairs: Ints) -> Ints:
        return np.searchsorted(self._keys, pair_keys(pairs, self._topology.size))

    @property
    def present(self) -> Bools:
        """For each node."""
        return ~(self._away | self.without_worker)

    @property
    def working(self) -> Bools:
        """For each edge: whether it is up, with both of its ends present."""
        ends_present = self.present[self._topology.edges].all(axis=1)
        return np.asarray(ends_present & ~(self._down | self.silent))
