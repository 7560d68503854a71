"""The channels of one epoch, over TCP or UDP, and what they have carried."""

import hmac
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from netqdsg.drivers.transport.address import Address
from netqdsg.drivers.transport.channel import Channel, Receiver, discard
from netqdsg.drivers.transport.connection import Connection
from netqdsg.drivers.transport.listener import ANSWER_SECONDS, HANDSHAKE_SECONDS, Credentials, dial
from netqdsg.drivers.transport.mesh import LinkEnd, Mesh, OnBroken, Route, Turns
from netqdsg.drivers.transport.udp import DatagramEnd, DatagramSocket, UdpMesh
from netqdsg.protocol import messages as m
from netqdsg.store import totals


@dataclass(frozen=True)
class Access:
    """What a worker needs in order to reach others."""

    credentials: Credentials
    coordinator_host: str
    socket: tuple[DatagramSocket, Address] | None = None
    """Under `--runtime udp`, with the address at which the worker reaches it itself."""
    links: Callable[[int], Connection] | None = None
    """See `WorkerConfig`."""

    def resolved(self, address: Address) -> Address:
        return address[0] or self.coordinator_host, address[1]


class WorkerChannels(ABC):
    channels: Mapping[tuple[int, int], Channel]
    """By node and neighbour, in the order of the ends."""

    @abstractmethod
    def connect(self) -> Awaitable[object]:
        """Starts to make the links. Await the result for all to be made, or one to fail."""

    @abstractmethod
    def counters(self, counted: m.Counters, rows: Sequence[int]) -> m.Counters:
        """Adds the transport's own counts to the nodes'. `rows` has each channel's row."""

    @abstractmethod
    def close(self) -> None: ...

    def begin_stage(self, receivers: Mapping[Route, Receiver], turns: Turns) -> None:
        """Hands the frames of these links, by node and neighbour, to their receivers."""
        for link, channel in self.channels.items():
            channel.receive = receivers.get(link, discard)

    def overhead(self) -> int:
        """The bytes sent so far that count as the links', and are not in any frame."""
        return 0


class StreamChannels(WorkerChannels):
    """TCP, or memory. `send` takes messages for the coordinator."""

    def __init__(
        self,
        start: m.Start,
        access: Access,
        ends: Sequence[LinkEnd],
        on_broken: OnBroken,
        send: Callable[[Any], None],
    ) -> None:
        self._epoch, self._access, self._send = start.epoch, access, send
        self.mesh = Mesh(ends, start.routes, start.longest_frame, on_broken)
        self.channels, self._hosts = self.mesh.channels, [end.host for end in ends]

    async def _dial(self, address: Address, route: Route) -> Connection:
        place, credentials = self._access.resolved(address), self._access.credentials
        link = [self._epoch, *route]
        return (await dial(place, credentials, link, ANSWER_SECONDS, "neighbour"))[0]

    def connect(self) -> Awaitable[None]:
        if standing := self._access.links:
            for node, neighbour in self.channels:
                self.mesh.attach((node, neighbour), standing(neighbour))
        else:
            # At once, since a `DialBack` may be the very next message.
            self.mesh.connect(self._dial, lambda peer, why: self._send(m.Unreached(peer, why)))
        return self.mesh.connected()

    def begin_stage(self, receivers: Mapping[Route, Receiver], turns: Turns) -> None:
        super().begin_stage(receivers, turns)
        self.mesh.order_trunks(receivers, turns)

    def close(self) -> None:
        self.mesh.close()

    def counters(self, counted: m.Counters, rows: Sequence[int]) -> m.Counters:
        connections, channels = self.mesh.connections, self.channels.values()
        infos = {connection: connection.kernel_counts() for connection in connections}
        own_infos = (infos[each.connection] if each.connection else None for each in channels)
        counted.links[rows, totals.SENT] = [channel.sent for channel in channels]
        counted.links[rows, totals.RTT] = [
            info.rtt_microseconds if info else 0 for info in own_infos
        ]
        on_sockets = sum(each.sent for each in channels if each.connection and not each.bypasses)
        known = [info for info in infos.values() if info]
        kernel = [
            sum(info.bytes_sent for info in known),
            sum(info.segments_sent for info in known),
            sum(info.retransmissions for info in known),
        ]
        return replace(
            counted,
            overhead=max(sum(connection.sent for connection in connections) - on_sockets, 0),
            tls=sum(connection.tls_sent for connection in connections),
            kernel=kernel if len(known) + len(self.mesh.relayed) == len(connections) else None,
            wire=self._wire(),
        )

    def _wire(self) -> list[tuple[int, int, int]] | None:
        connections = (channel.connection for channel in self.channels.values())
        by_host: dict[int, tuple[int, int]] = {}
        for connection, host in dict(zip(connections, self._hosts, strict=True)).items():
            if connection and not connection.in_memory:
                sent, received = connection.wire_sent(False), connection.wire_received(False)
                if sent is None or received is None:
                    return None
                before = by_host.get(host, (0, 0))
                by_host[host] = before[0] + sent, before[1] + received
        return [(host, *counts) for host, counts in by_host.items()]


class DatagramChannels(WorkerChannels):
    """UDP. `drops` has, for each end, what says whether emulation loses the next datagram."""

    def __init__(
        self,
        start: m.Start,
        access: Access,
        ends: Sequence[LinkEnd],
        on_broken: OnBroken,
        drops: Sequence[Callable[[], bool] | None],
    ) -> None:
        routes, credentials = start.routes, access.credentials
        assert routes.datagrams
        assert access.socket
        socket, own_address = access.socket
        addresses = {int(host): access.resolved(each) for host, each in routes.addresses.items()}
        addresses[routes.worker] = own_address
        labels = routes.datagrams.labels.tolist()
        self._mesh = UdpMesh(
            socket,
            [
                DatagramEnd(end.node, end.neighbour, addresses.get(end.host), label, drop=drop)
                for end, label, drop in zip(ends, labels, drops, strict=True)
            ],
            hmac.digest(credentials.secret, b"datagrams" + routes.datagrams.nonce, "sha256"),
            not start.no_barrier,
            start.longest_frame,
            on_broken,
            credentials.egress,
        )
        self.channels = self._mesh.channels

    def connect(self) -> Awaitable[object]:
        return self._mesh.connect(2 * HANDSHAKE_SECONDS)

    def close(self) -> None:
        self._mesh.close()

    def overhead(self) -> int:
        return self._mesh.wire_sent - sum(channel.sent for channel in self.channels.values())

    def counters(self, counted: m.Counters, rows: Sequence[int]) -> m.Counters:
        packets = counted.deliveries
        if packets is None:
            packets = np.zeros((len(counted.links), len(totals.DELIVERY_COLUMNS)), int)
        for row, channel in zip(rows, self._mesh.channels.values(), strict=True):
            counted.links[row, totals.SENT] = channel.wire_sent
            counted.links[row, totals.RTT] = round(1e6 * channel.rtt)
            packets[row, totals.PACKETS_SENT] = channel.datagrams_sent
            packets[row, totals.PACKETS_RECEIVED] = channel.datagrams_received
            packets[row, totals.PACKETS_RESENT] += channel.datagrams_resent
        return replace(counted, deliveries=packets, rejected=self._mesh.rejected)
