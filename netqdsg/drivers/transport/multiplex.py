"""All links between two workers on one socket, a *trunk*, with one write on it a round.

Frames carry no labels. They go by round, then sender, then receiver, which both ends can follow.
"""

from collections import deque
from collections.abc import Iterator, Sequence

from netqdsg.drivers.transport.channel import Channel, Receiver
from netqdsg.drivers.transport.connection import Connection
from netqdsg.protocol.framing import ProtocolError


class Trunk:
    """One worker's end of the socket."""

    def __init__(self) -> None:
        self.connection: Connection
        self._unsent: list[deque[bytes]] = []
        self._turns: Iterator[Receiver] = iter(())
        self.missing = 0
        """The channels that have yet to send in the round that is to be written next."""

    def begin(self, sending: Sequence["TrunkChannel"], turns: Iterator[Receiver]) -> None:
        """Starts a stage, when no frame is under way.

        Args:
            sending: The channels of the nodes that are present, by sender and then by receiver.
            turns: The receiver of each frame, in the order in which the other worker writes them.
        """
        self._unsent, self._turns = [channel.unsent for channel in sending], turns
        self.missing = len(sending)

    def flush(self) -> None:
        """Writes one round's frames."""
        if frames := b"".join(map(deque.popleft, self._unsent)):
            self.connection.write(frames)
        self.missing = len(self._unsent) - sum(map(bool, self._unsent))

    def receive(self, frame: bytes) -> None:
        """Passes the frame to the link whose turn it is."""
        receiver = next(self._turns, None)
        if receiver is None:
            raise ProtocolError("a worker sent on links that the method does not use")
        receiver(frame)


class TrunkChannel(Channel):
    """One link's share of a trunk."""

    __slots__ = ("_trunk", "unsent")

    def __init__(self, trunk: Trunk) -> None:
        super().__init__()
        self._trunk = trunk
        self.unsent: deque[bytes] = deque()

    def send(self, frame: bytes) -> None:
        self.sent += len(frame)
        unsent = self.unsent
        unsent.append(frame)
        if len(unsent) == 1:
            trunk = self._trunk
            trunk.missing -= 1
            if not trunk.missing:
                trunk.flush()
