"""All links between two workers on one socket, a *trunk*, with one write on it a round.

Frames carry no labels. They go by round, then sender, then receiver, which both ends can follow.
"""

import heapq
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import cycle, repeat

from netqdsg.drivers.transport.channel import Channel, Receiver
from netqdsg.drivers.transport.connection import Connection
from netqdsg.protocol.framing import ProtocolError


class Trunk:
    """One worker's end of the socket."""

    def __init__(self) -> None:
        self.unsent: list[deque[bytes]] = []
        """For each of its channels, in the order in which they were made."""
        self.missing = 0
        """The channels that have yet to send in the round that is to be written next."""

    def open(
        self,
        connection: Connection,
        receivers: Sequence[Receiver],
        rounds: Sequence[Iterator[int]] | None,
    ) -> None:
        """Starts to use the connection.

        Args:
            connection: To the other worker.
            receivers: For each link, in the order in which the other worker writes them.
            rounds: For each of those, the rounds in which it has a frame; None for all rounds.
        """
        self._connection = connection
        self._turns: Iterator[Receiver] = cycle(receivers)
        if rounds is not None:
            frames = heapq.merge(*(zip(each, repeat(link)) for link, each in enumerate(rounds)))
            self._turns = (receivers[link] for _, link in frames)

    def flush(self) -> None:
        """Writes one round's frames."""
        if frames := b"".join(map(deque.popleft, self.unsent)):
            self._connection.write(frames)
        self.missing = len(self.unsent) - sum(map(bool, self.unsent))

    def receive(self, frame: bytes) -> None:
        """Passes the frame to the link whose turn it is."""
        receiver = next(self._turns, None)
        if receiver is None:
            raise ProtocolError("a worker sent on links that the method does not use")
        receiver(frame)


class TrunkChannel(Channel):
    """One link's share of a trunk. Make them by sender, then by receiver."""

    __slots__ = ("_trunk", "_unsent")

    def __init__(self, receive: Receiver, trunk: Trunk) -> None:
        super().__init__(receive)
        self._trunk = trunk
        self._unsent: deque[bytes] = deque()
        trunk.unsent.append(self._unsent)
        trunk.missing += 1

    def send(self, frame: bytes) -> None:
        self.sent += len(frame)
        unsent = self._unsent
        unsent.append(frame)
        if len(unsent) == 1:
            trunk = self._trunk
            trunk.missing -= 1
            if not trunk.missing:
                trunk.flush()
