"""Exact totals of what was sent and how long it took, including rounds that a fault threw away."""

from dataclasses import dataclass, field, replace

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.store.timeline import Piece

LINK_COLUMNS = ("sent", "received", "payload_sent", "payload_received", "wait", "rtt")
SENT, RECEIVED, PAYLOAD_SENT, PAYLOAD_RECEIVED, WAIT, RTT = range(len(LINK_COLUMNS))
NODE_COLUMNS = ("rounds", "compute", "neighbours", "barrier")
LINK_UNITS, NODE_UNITS = np.array([1, 1, 1, 1, 1e6, 1e6]), np.array([1, 1e6, 1e6, 1e6])
"""What each column is multiplied by on the wire."""
DELIVERY_COLUMNS = ("sent", "received", "resent", "age", "steps", "messages")
"""Datagrams, or else messages. `age` adds up, over the node's `steps`, those since the link had
last brought anything new. `messages` are those sent with no barrier, whatever carried them."""
PACKETS_SENT, PACKETS_RECEIVED, PACKETS_RESENT, AGE, STEPS, MESSAGES = range(len(DELIVERY_COLUMNS))
CONTROL_PARTS = ("setup", "barrier", "monitoring", "checkpoints", "relay", "timeline", "tls")


@dataclass(frozen=True, eq=False)
class Totals:
    """Bytes and seconds by link and by node, over an epoch or a whole run."""

    links: Floats
    """A row for each entry (i, j) of L, as node i saw its link to j, in bytes and seconds."""
    nodes: Floats
    control: dict[str, int] = field(default_factory=lambda: dict.fromkeys(CONTROL_PARTS, 0))
    kernel: list[int] | None = None
    """Bytes, segments and retransmissions, where the kernel counted them."""
    seconds: float = 0.0
    recoveries: int = 0
    relayed: int = 0
    """The part of the links' bytes that went through the coordinator."""
    deliveries: Floats | None = None
    """Where messages can be lost: a row of `DELIVERY_COLUMNS` for each row of `links`."""
    rejected: int = 0
    """Datagrams that were junk, forged or replayed."""
    timeline: list[Piece] = field(default_factory=list)
    wire: int | None = 0
    """On all sockets, with headers. None once any part of it is not known."""

    @classmethod
    def empty(cls, entries: int, nodes: int) -> "Totals":
        return cls(np.zeros((entries, len(LINK_COLUMNS))), np.zeros((nodes, len(NODE_COLUMNS))))

    def plus(self, later: "Totals") -> "Totals":
        links = self.links + later.links
        links[:, RTT] = np.where(later.links[:, RTT] > 0, later.links[:, RTT], self.links[:, RTT])
        kernels = [kernel for kernel in (self.kernel, later.kernel) if kernel]
        deliveries = [each for each in (self.deliveries, later.deliveries) if each is not None]
        return Totals(
            links,
            self.nodes + later.nodes,
            {
                part: self.control.get(part, 0) + later.control.get(part, 0)
                for part in CONTROL_PARTS
            },
            [sum(counts) for counts in zip(*kernels, strict=True)] or None,
            self.seconds + later.seconds,
            self.recoveries + later.recoveries,
            self.relayed + later.relayed,
            np.sum(deliveries, axis=0) if deliveries else None,
            self.rejected + later.rejected,
            self.timeline + later.timeline,
            None if self.wire is None or later.wire is None else self.wire + later.wire,
        )

    def with_lost_worker(self, rows: Ints, reverse: Ints, link_bytes: int) -> "Totals":
        """For the `rows` of a worker that died having sent at least `link_bytes`.

        Nobody knows how much had reached it, so nothing that was sent to it counts as lost.
        """
        if self.deliveries is None:
            return self
        links, packets = self.links.copy(), self.deliveries.copy()
        packets[rows, PACKETS_RECEIVED] = packets[reverse[rows], PACKETS_SENT]
        if 0 < (known := links[rows, SENT].sum()) < link_bytes:
            shares = np.rint(np.cumsum(links[rows, SENT]) * link_bytes / known)
            links[rows, SENT] = np.diff(shares, prepend=0)
        return replace(self, links=links, deliveries=packets)

    def with_lost_senders(self, reverse: Ints) -> "Totals":
        """A dead worker's counts died with it, but it sent at least what its neighbours read."""
        links = self.links.copy()
        for sent, received in ((SENT, RECEIVED), (PAYLOAD_SENT, PAYLOAD_RECEIVED)):
            links[:, sent] = np.maximum(links[:, sent], links[reverse, received])
        if self.deliveries is None:
            return replace(self, links=links)
        packets = self.deliveries.copy()
        sent_at_least = packets[reverse, PACKETS_RECEIVED]
        packets[:, PACKETS_SENT] = np.maximum(packets[:, PACKETS_SENT], sent_at_least)
        return replace(self, links=links, deliveries=packets)
