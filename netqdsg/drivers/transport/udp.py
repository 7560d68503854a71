"""The channels of one worker's nodes, over its one UDP socket."""

import asyncio
import contextlib
import heapq
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from time import perf_counter

from netqdsg.drivers.transport.address import Address, format_address
from netqdsg.drivers.transport.channel import Channel, Receiver, discard
from netqdsg.drivers.transport.connection import Egress
from netqdsg.drivers.transport.listener import cause_of
from netqdsg.drivers.transport.udp_socket import SMALLEST, DatagramSocket, Place, host_of
from netqdsg.protocol.datagram import open_datagram
from netqdsg.protocol.datagram_link import DatagramLink, Path
from netqdsg.protocol.framing import ProtocolError, body_of, frame
from netqdsg.protocol.keep_alive import CHECK_SECONDS, KeepAlive

__all__ = ["DatagramEnd", "DatagramSocket", "UdpChannel", "UdpMesh"]

# uvloop takes a shorter wait for none, and would spin.
_TICK = 0.001


@dataclass
class DatagramEnd:
    """Our end of a link, from our `node` to a `neighbour`."""

    node: int
    neighbour: int
    address: Address | None
    """Of the neighbour's worker. If None, it is learnt from that worker's first datagram."""
    label: int
    """The place of the opposite end among the ends of the neighbour's worker."""
    receive: Receiver = discard
    drop: Callable[[], bool] | None = None
    """Emulates loss: says whether a valid datagram is discarded as if it never came."""


class UdpChannel(Channel):
    """One end of a link. It sends to the source of the newest valid datagram."""

    __slots__ = (
        "_mesh",
        "broken",
        "datagrams_received",
        "datagrams_sent",
        "end",
        "label",
        "link",
        "place",
        "scheduled",
        "trouble",
        "wire_sent",
    )

    def __init__(self, mesh: "UdpMesh", end: DatagramEnd, label: int, path: Path) -> None:
        super().__init__(end.receive)
        self._mesh, self.end, self.label = mesh, end, label
        nodes = end.node, end.neighbour
        self.link = DatagramLink(
            mesh.key, nodes, end.label, mesh.reliable, mesh.frame_limit, path, self._transmit
        )
        self.place: Place | None = None
        self.scheduled = inf
        """The earliest moment at which the mesh will poll the link."""
        self.broken = False
        self.trouble = ""
        """The system's last reason for not sending."""
        self.wire_sent = 0
        """Bytes of UDP payload, with probes, acknowledgements and repeats."""
        self.datagrams_sent = self.datagrams_received = 0
        """One that the system refuses counts as sent and lost, but adds nothing to `wire_sent`."""

    @property
    def datagrams_resent(self) -> int:
        return self.link.resent

    @property
    def rtt(self) -> float:
        """Smoothed, in seconds, or 0 if it is unknown."""
        return self.link.round_trip.smoothed

    def send(self, frame: bytes) -> None:
        if not frame or self.broken:
            return
        self.sent += len(frame)
        link = self.link
        if len(frame) > SMALLEST // 2 and self.place:
            link.largest = self._mesh.socket.largest_to(self.place)
        link.send(body_of(frame), perf_counter())
        self._mesh.schedule(self)

    def _transmit(self, datagram: bytes) -> None:
        if self.place is None:
            return
        mesh = self._mesh
        if mesh.egress:
            to, address = self.end.neighbour, (host_of(self.place), self.place[1])
            if not mesh.egress.permits("datagram", datagram, len(datagram), to, address):
                return
        self.datagrams_sent += 1
        error = mesh.socket.send(datagram, self.place)
        if error:
            self.trouble = cause_of(error)
        else:
            self.wire_sent += len(datagram)
            mesh.wire_sent += len(datagram)


class UdpMesh:
    """Makes a channel for each end of a link, and takes over the socket until it is closed.

    Args:
        socket: The worker's.
        ends: An end's label is its place here.
        key: Secret, and never used for another epoch.
        reliable: Whether frames arrive exactly once and in order, or only the newest matters.
        frame_limit: The longest frame that a neighbour may send.
        on_broken: Takes the reason, and the node and neighbour of a link that has failed.
        egress: At a site.
    """

    def __init__(
        self,
        socket: DatagramSocket,
        ends: Sequence[DatagramEnd],
        key: bytes,
        reliable: bool,
        frame_limit: int,
        on_broken: Callable[[str, list[tuple[int, int]]], None],
        egress: Egress | None = None,
    ) -> None:
        self.egress = egress
        self.socket, self.key, self.reliable, self.frame_limit = socket, key, reliable, frame_limit
        self._on_broken, self._loop = on_broken, asyncio.get_running_loop()
        self.rejected = 0
        """Datagrams that were junk, forged, replayed or oversized."""
        self.wire_sent = 0
        """The sum of the channels'."""
        paths: dict[Address | None, Path] = defaultdict(Path)
        self._by_label = [
            UdpChannel(self, end, label, paths[end.address and (end.address[0], end.address[1])])
            for label, end in enumerate(ends)
        ]
        self.channels = {(each.end.node, each.end.neighbour): each for each in self._by_label}
        """By node and neighbour, in the order of `ends`."""
        self._openers = [each.link.opener for each in self._by_label]
        self._unanswered = set(range(len(ends)))
        self._settled = asyncio.Event()
        self._due: list[tuple[float, int]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._closed = False
        self._keep_alives: dict[Place, KeepAlive] = {}
        self._idle_timer = self._loop.call_later(CHECK_SECONDS, self._keep_alive)
        socket.reader = self._take

    async def connect(self, timeout: float) -> bool:
        """Whether every link's probes were answered in time. If not, it calls `on_broken`."""
        by_address = defaultdict(list)
        for channel in self._by_label:
            address = channel.end.address
            by_address[address and (address[0], address[1])].append(channel)
        probing = [asyncio.ensure_future(self._probe(*each)) for each in by_address.items()]
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    if self._unanswered:
                        await self._settled.wait()
        finally:
            for task in probing:
                task.cancel()
        if self._unanswered and not self._closed:
            self.socket.read()
        if self._unanswered and not self._closed:
            channel = self._by_label[min(self._unanswered)]
            self._break(channel, self._unreached(channel, timeout))
        return not (self._unanswered or self._closed)

    async def _probe(self, address: Address | None, channels: list[UdpChannel]) -> None:
        place, trouble = None, ""
        try:
            place = address and await self.socket.resolve(address)
        except OSError as error:
            trouble = cause_of(error)  # The other worker may still reach us.
        for channel in channels:
            if not channel.broken:
                channel.place, channel.trouble = channel.place or place, trouble
                channel.link.connect(perf_counter())
                self.schedule(channel)

    def _unreached(self, channel: UdpChannel, timeout: float) -> str:
        address = channel.end.address
        if channel.place and not address:
            address = host_of(channel.place), channel.place[1]
        what = (
            f"{format_address(address)} answered no UDP datagram"
            if address
            else f"a worker that gave no address sent nothing to UDP port {self.socket.port}"
        )
        cause = f" ({channel.trouble})" if channel.trouble else ""
        return (
            f"{what} in {timeout:g} s{cause}: open that UDP port, choose one that is open with "
            "--listen and --advertise, or use --runtime tcp"
        )

    def _take(self, arrived: list[tuple[bytes, Place]]) -> None:
        channels, openers, read_at = self._by_label, self._openers, perf_counter()
        for datagram, source in arrived:
            opened = open_datagram(datagram, openers)
            if opened is None:
                self.rejected += 1
                continue
            channel = channels[opened.label]
            link, drop = channel.link, channel.end.drop
            if channel.broken or (drop and drop()):
                continue
            channel.datagrams_received += 1
            if opened.number > link.opener.highest:
                channel.place = source
            try:
                for body in link.take(opened, perf_counter()):
                    channel.receive(frame(body))
            except ProtocolError as error:
                self._break(channel, str(error))
                continue
            self.schedule(channel)
            if self._unanswered and link.answered:
                self._unanswered.discard(opened.label)
                if not self._unanswered:
                    self._settled.set()
        self._poll(read_at)

    def schedule(self, channel: UdpChannel) -> None:
        """Sees to the link's deadline. One that has only moved later costs nothing."""
        deadline = channel.link.deadline
        if deadline < channel.scheduled:
            channel.scheduled = deadline
            heapq.heappush(self._due, (deadline, channel.label))
            if deadline < self._timer_at:
                self._set_timer(deadline)

    def _poll(self, read_at: float) -> None:
        """Judges deadlines as of the last reading, since answers may have come after it."""
        due = self._due
        while due and due[0][0] <= read_at:
            moment, label = heapq.heappop(due)
            channel = self._by_label[label]
            if moment == channel.scheduled and not channel.broken:
                channel.scheduled = inf
                channel.link.poll(perf_counter(), read_at)
                self.schedule(channel)
        if due and due[0][0] < self._timer_at:
            self._set_timer(due[0][0])

    def _set_timer(self, moment: float) -> None:
        if self._timer:
            self._timer.cancel()
        if not self._closed:
            self._timer_at = moment
            self._timer = self._loop.call_later(max(moment - perf_counter(), _TICK), self._wake)

    def _wake(self) -> None:
        self._timer, self._timer_at = None, inf
        self.socket.read()

    def _keep_alive(self) -> None:
        """One datagram serves all links to a worker, since they share a pair of ports."""
        by_place = defaultdict(list)
        for channel in self._by_label:
            if channel.place and not channel.broken:
                by_place[channel.place].append(channel)
        self._keep_alives = {to: self._keep_alives.get(to) or KeepAlive() for to in by_place}
        for place, channels in by_place.items():
            path = self._keep_alives[place]
            if path.is_due(sum(each.datagrams_sent for each in channels)):
                channels[0].link.keep_alive(perf_counter())
                path.note(sum(each.datagrams_sent for each in channels))
        self._idle_timer = self._loop.call_later(CHECK_SECONDS, self._keep_alive)

    def _break(self, channel: UdpChannel, reason: str) -> None:
        channel.broken = True
        self._on_broken(reason, [(channel.end.node, channel.end.neighbour)])

    def close(self) -> None:
        """Stops all sending. The socket stays open, for the next epoch."""
        self._closed = True
        self._settled.set()
        self._idle_timer.cancel()
        for channel in self._by_label:
            channel.broken = True
        if self._timer:
            self._timer.cancel()
        if self.socket.reader == self._take:
            self.socket.reader = None
