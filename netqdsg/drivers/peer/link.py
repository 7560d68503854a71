"""A peer's one connection to a neighbour, which carries both rounds and control."""

from collections.abc import Callable
from typing import Any

from netqdsg.drivers.coordinator.control_traffic import part_of
from netqdsg.drivers.peer.traffic import COLUMNS, Traffic
from netqdsg.drivers.transport.address import Address
from netqdsg.drivers.transport.connection import Connection
from netqdsg.protocol import messages as m
from netqdsg.protocol.liveness import Liveness
from netqdsg.protocol.packets import tcp_header
from netqdsg.protocol.peers.messages import Bundle, Greeting, Heartbeat, LinkCodec, Mark, Round

USUAL_LIMIT = 1 << 24
"""The most bytes of a message, or of messages that wait, unless a wide table needs more."""
UNTIL_THE_NEXT = 1.0
"""Seconds to hold a message that another is sure to follow."""


class Link:
    """Closes itself when the neighbour falls silent, or stops reading.

    Args:
        connection: Past the handshake.
        address: The one that was dialled, or None if the neighbour dialled.
        now: A clock in seconds.
        timeout: See `Liveness`.
        traffic: Counts its bytes.
    """

    def __init__(
        self,
        connection: Connection,
        address: Address | None,
        now: Callable[[], float],
        timeout: float,
        traffic: Traffic,
    ) -> None:
        self.connection, self.address, self._now, self._traffic = connection, address, now, traffic
        self._codec, self.liveness = LinkCodec(), Liveness(timeout, now())
        self.greeting = Greeting("", 0, "", 0, b"")
        """The neighbour's, once it has come."""
        self.known: dict[str, tuple[int, int]] = {}
        """The versions of the announcements that the neighbour has."""
        self.mark = self._own_mark = Mark(b"", 0)
        """The neighbour's latest."""
        self._received = connection.received
        traffic.add(connection)

    @property
    def name(self) -> str:
        return self.greeting.name

    def send(self, message: Any, hold: float = 0.0) -> None:
        """It waits up to `hold` seconds for another message to share a packet with."""
        connection = self.connection
        if connection.backlog > connection.decoder.limit:
            connection.close("it has stopped reading")
        if connection.lost:
            return
        data = self._codec.encode(message)
        if isinstance(message, Round):
            connection.write(data)
            self._traffic.sent.update(
                links=len(message.frame), relay=len(data) - len(message.frame)
            )
        else:
            connection.hold(data, hold)
            self._traffic.sent[_part_of(message)] += len(data)
        if not isinstance(message, Heartbeat):
            self.liveness.sent(self._now())

    def send_marked(self, mark: Mark, message: Any, hold: float = 0.0) -> None:
        """For a message that means something only in one view, or one epoch."""
        if mark != self._own_mark:
            self._own_mark = mark
            self.send(mark, UNTIL_THE_NEXT)
        self.send(message, hold)

    def take(self, frame: bytes) -> Any:
        """The frame's message, or None if that concerns only the link."""
        message = self._codec.decode(frame, self.connection.decoder.limit)
        self._received = self.connection.received
        if isinstance(message, Bundle) and message.parts and len(message.sent) == len(COLUMNS):
            # The sender could not yet count this very message.
            message.sent[COLUMNS.index(_part_of(message))] += len(frame)
            if message.sent[wire := COLUMNS.index("wire")]:
                message.sent[wire] += len(frame) + tcp_header(self.connection.host("peername"))
        if isinstance(message, Heartbeat):
            self.liveness.heard_heartbeat(self._now(), message.pause)
            return None
        self.liveness.heard(self._now())
        if isinstance(message, Mark):
            self.mark = message
            return None
        if isinstance(message, Round):
            self._traffic.received_links += len(message.frame)
        return message

    def cut_off(self, reason: str) -> None:
        """The neighbour has broken the protocol."""
        self.connection.broke_protocol = True
        self.connection.close(reason)

    def check(self) -> None:
        """Call it several times a second."""
        now, connection = self._now(), self.connection
        if connection.received > self._received:
            # A long message on a slow link is a sign of life too.
            self._received = connection.received
            self.liveness.heard(now)
        if self.liveness.overdue(now):
            silence = self.liveness.allowed_silence
            connection.close(f"it was silent for {silence:.3g} s (--heartbeat-timeout)")
        elif self.name and (pause := self.liveness.heartbeat(now)) is not None:
            self.send(Heartbeat(pause))


def _part_of(message: Any) -> str:
    if isinstance(message, Bundle):
        return part_of(m.kind_of(message.parts[0].body))
    return part_of(m.Heartbeat) if isinstance(message, Heartbeat) else "setup"
