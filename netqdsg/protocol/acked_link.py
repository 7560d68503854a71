"""One end of a link on which messages may be lost, repeated or reordered.

Each message is quantized against the newest one that the other end has acknowledged. Its header
is 24 bits: its number (12), how many messages back that reference is (6), and the number of the
newest message that the sender has itself decoded (6). Numbers are cut to their low bits.
"""

from netqdsg.arrays import Floats
from netqdsg.protocol.framing import ProtocolError

HEADER_SIZE = 3
WINDOW = 31
"""The most messages that may await an acknowledgement, which keeps its 6 bits unambiguous."""
_NUMBERS, _ACKS = 1 << 12, 1 << 6


class AckedLink:
    """Both ends start from the same reference for each direction, which counts as message 0."""

    def __init__(self, outgoing: Floats, incoming: Floats) -> None:
        self.reference = outgoing
        """What the next message is to be quantized against."""
        self.sent = self.acked = self.seen = self._taken = 0
        self._unacked: dict[int, Floats] = {}
        self._newest = 0, b""
        """The last message's distance from its reference, and its quantized part."""
        self._decoded = {0: incoming}
        self._waiting: tuple[int, bytes] | None = None

    @property
    def window_full(self) -> bool:
        return self.sent - self.acked >= WINDOW

    def add(self, quantized: bytes, reference_if_acked: Floats) -> None:
        """Makes a new message the one that `body` gives. The window must have room."""
        self.sent += 1
        self._unacked[self.sent] = reference_if_acked
        self._newest = self.sent - self.acked, quantized

    def body(self) -> bytes:
        """The newest message, with an acknowledgement that is up to date."""
        back, quantized = self._newest
        header = (self.sent % _NUMBERS * _ACKS + back) * _ACKS + self._taken % _ACKS
        return header.to_bytes(HEADER_SIZE) + quantized

    def receive(self, body: bytes) -> bool:
        """Returns whether it is the newest so far. If so, it replaces any that is waiting."""
        header = int.from_bytes(body[:HEADER_SIZE])
        ahead = (header // _ACKS**2 - self.seen) % _NUMBERS
        if ahead > WINDOW:
            return False
        if 0 < (gain := (header - self.acked) % _ACKS) <= self.sent - self.acked:
            for number in range(self.acked + 1, self.acked + gain + 1):
                self.reference = self._unacked.pop(number)
            self.acked += gain
        if not ahead:
            return False
        base = self.seen + ahead - header // _ACKS % _ACKS
        if base not in self._decoded:
            raise ProtocolError("a message refers to one that was never acknowledged")
        self.seen, self._waiting = self.seen + ahead, (base, body[HEADER_SIZE:])
        return True

    @property
    def has_waiting(self) -> bool:
        return self._waiting is not None

    @property
    def waiting_numbers(self) -> tuple[int, int]:
        """The numbers of the message that waits, and of its reference."""
        assert self._waiting
        return self.seen, self._waiting[0]

    def waiting(self) -> tuple[bytes, Floats]:
        """The quantized part of the newest message, and its reference. Call `take` next."""
        assert self._waiting
        return self._waiting[1], self._decoded[self._waiting[0]]

    def take(self, next_reference: Floats) -> None:
        """Acknowledges the waiting message from now on."""
        assert self._waiting
        (base, _), self._waiting, self._taken = self._waiting, None, self.seen
        self._decoded[self.seen] = next_reference
        # The other end never goes back to an older reference.
        while (oldest := next(iter(self._decoded))) < base:
            del self._decoded[oldest]
