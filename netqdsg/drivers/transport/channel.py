"""A node's end of one link, and the kind of it that stays inside a process."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from netqdsg.drivers.transport.connection import Connection

Receiver = Callable[[bytes], None]
"""Takes a link's next frame, and may raise `ProtocolError`."""


def discard(frame: bytes) -> None:
    """The `Receiver` of a link that is out of use."""


class Channel(ABC):
    """Carries whole frames, in order. Those from the neighbour go to `receive`."""

    __slots__ = ("bypasses", "connection", "receive", "sent")

    def __init__(self, receive: Receiver = discard) -> None:
        self.receive = receive
        """Each stage sets its own."""
        self.connection: Connection | None = None
        self.bypasses = False
        """Whether it writes to its socket past the connection's own counter."""
        self.sent = 0
        """Bytes, in all."""

    def use(self, connection: Connection) -> None:
        """Gives the channel its socket."""
        self.connection = connection

    @abstractmethod
    def send(self, frame: bytes) -> None:
        """Call it once in every round, with no bytes if the link is idle. It never blocks."""


class MemoryChannel(Channel):
    """Hands each frame straight to `peer`, the channel at the link's other end."""

    __slots__ = ("peer",)
    peer: Channel

    def send(self, frame: bytes) -> None:
        if frame:
            self.sent += len(frame)
            self.peer.receive(frame)
