"""A run's links and nodes: what they were made of, and which were slowest."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.emulation.packets import LinkColumns, Packets
from netqdsg.emulation.radio import first_of_broadcast
from netqdsg.emulation.settings import Network, emulated_network
from netqdsg.errors import InputError
from netqdsg.methods.link_method import LinkMethod
from netqdsg.results.report.traffic import has_no_barrier, link_ends, messages_by_edge
from netqdsg.results.result import Result
from netqdsg.results.words import method_of
from netqdsg.settings import Settings

log = logging.getLogger("netqdsg")

MOST_LISTED = 8
# Enough for the expected repeats of a broadcast, up to a loss of 90%.
_MOST_TRIES = 100
_CHANNELS = {
    "socket": "a real TCP socket each",
    "relay": "relayed through the coordinator",
    "trunk": "sharing a real TCP socket between two workers",
    "udp": "real UDP datagrams, through one socket for each worker",
    "memory": "in-process channels, with no socket",
    "array": "simulated as arrays, with no socket",
}


@dataclass(frozen=True, eq=False)
class EmulatedLinks:
    """A run's emulated network, and whether its method could broadcast."""

    network: Network
    same_to_all: bool
    repairs_all: bool
    """With no barrier, only a message of several packets is repaired."""

    @classmethod
    def of(cls, result: Result) -> "EmulatedLinks | None":
        settings = Settings(link=result.settings.get("link"), slow=result.settings.get("slow", ()))
        try:
            network = emulated_network(result._topology, settings)
        except InputError as error:
            # A trace's file may have gone since the run.
            log.warning("The report leaves out what the model says of single links. %s", error)
            return None
        by_link = issubclass(method_of(result), LinkMethod) or "metric_scale" in result.parameters
        by_link |= bool(result.settings.get("varying")) or has_no_barrier(result)
        return cls(network, not by_link, not has_no_barrier(result)) if network else None

    @property
    def header(self) -> Floats:
        return LinkColumns.of(self.network.links).header

    @property
    def loss(self) -> Floats:
        return LinkColumns.of(self.network.links).loss

    @property
    def slow(self) -> Floats:
        return self.network.slow

    def wire_bytes(self, size: float) -> Floats:
        """To be expected for one message, with its retransmissions: the mean of an edge's ways."""
        both = LinkColumns.of(np.tile(self.network.links, (2, 1)))
        tries = self._tries(both, size)
        if self.same_to_all and both.broadcast.any():
            first = first_of_broadcast(both, self.network.edges.T.ravel())
            # The n-th repeat is made unless every neighbour has had the packet by then.
            tries = (first == np.arange(len(first))).astype(float)
            for n in range(1, _MOST_TRIES):
                tries -= np.expm1(np.bincount(first, np.log1p(-(both.loss**n)), len(first)))
        return np.asarray((Packets(both, size).wire * tries).reshape(2, -1).mean(axis=0))

    def one_way_ms(self, result: Result) -> Floats:
        """For the run's mean message, if it neither queues nor waits for a retransmission.

        A link that follows a trace has the trace's means here.
        """
        count, records = messages_by_edge(result).sum(), result.records
        # What `udp` sent has envelopes and acknowledgements too, which the model lacks.
        only_frames = result.runtime == "udp" and self.repairs_all
        sent = (
            records["links"]["received_bytes"] if only_frames else records["rounds"]["link_bytes"]
        )
        size, links = float(sent.sum() / max(count, 1)), LinkColumns.of(self.network.links)
        return 1e3 * (links.delay + Packets(links, size).airtime * self._tries(links, size))

    def _tries(self, links: LinkColumns, size: float) -> Floats:
        return np.where(self.repairs_all | (size > links.mtu), 1 / (1 - links.loss), 1.0)


def channels(result: Result) -> list[tuple[int, str]]:
    """How many links there were of each kind."""
    kinds, counts = np.unique(result.records["links"]["channel"], return_counts=True)
    names = _CHANNELS | ({"array": "simulated, with no socket"} if has_no_barrier(result) else {})
    return [
        (int(count) // 2, names.get(kind, kind)) for kind, count in zip(kinds, counts, strict=True)
    ]


def link_colours(result: Result, emulated: EmulatedLinks | None) -> tuple[Floats | None, str]:
    """The most telling value for each edge, and its name. None where all links are alike.

    The model comes first, since a measured wait also grows when the sender is late.
    """
    if emulated and result.edges and np.ptp(one_way := emulated.one_way_ms(result)):
        return one_way, "One-way time (ms), predicted"
    values = np.zeros(result.edges)
    np.maximum.at(values, link_ends(result)[2], result.records["links"]["wait_ms"])
    return (values, "Wait for a message (ms), measured") if values.any() else (None, "")


def slowest_links(result: Result, emulated: EmulatedLinks | None) -> list[dict[str, Any]]:
    """By the model where its links differ, each in its slower direction. Else by the wait, or
    with no barrier, where no node waits for a link, by the round trip."""
    links, topology = result.records["links"], result._topology
    senders, receivers, edges = link_ends(result)
    measured = np.nan_to_num(links["rtt_ms" if has_no_barrier(result) else "wait_ms"])
    used = links["payload_bytes"] > 0
    predicted = emulated.one_way_ms(result)[edges] if emulated else np.zeros(len(edges))
    if len(edges) and np.ptp(predicted):
        slower = np.lexsort((-measured, ~used, edges))[::2]
        rows = slower[_largest(predicted[slower])].tolist()
    else:
        rows = _largest(measured)
    return [
        {
            "sender": topology.title(senders[row]),
            "receiver": topology.title(receivers[row]),
            "wait_ms": links["wait_ms"][row],
            "rtt_ms": links["rtt_ms"][row],
            "predicted_ms": predicted[row],
        }
        for row in rows
    ]


def slowest_nodes(result: Result, emulated: EmulatedLinks | None) -> list[dict[str, Any]]:
    """By the measured computing time. `sim` times no single node, so there by `--slow`."""
    nodes, topology = result.records["nodes"], result._topology
    slow_ms = 1e3 * emulated.slow if emulated else np.zeros(result.nodes)
    degrees, present = topology.degrees, result._present_rows
    return [
        {name: column[row] for name, column in nodes.items()}
        | {"title": topology.title(row), "links": degrees[row], "slow_ms": slow_ms[row]}
        | {"present": present[row]}
        for row in _largest(slow_ms if result.runtime == "sim" else nodes["compute_ms"])
    ]


def _largest(values: Floats) -> list[int]:
    return [row for row in np.argsort(-values, kind="stable")[:MOST_LISTED] if values[row] > 0]
