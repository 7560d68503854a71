"""Frames cut into numbered segments, which are kept until acknowledged, and joined in order."""

from collections import deque
from dataclasses import dataclass

from netqdsg.protocol.framing import ProtocolError

SEQUENCES = 1 << 11
"""Sequence numbers go on the wire modulo this."""
SPAN = 512
"""How far a sender may get past its oldest unacknowledged segment."""
# A datagram counts as lost once one that was sent this many later has arrived.
_REORDERING = 3


@dataclass(slots=True)
class Segment:
    sequence: int
    data: bytes
    more: bool
    """Whether its frame goes on in the next one."""
    number: int = -1
    """Of the last datagram that carried it."""
    sent_at: float = 0.0


class Outgoing:
    """The sender's side."""

    __slots__ = ("_acknowledged", "_cut", "_next", "_selected", "flight", "lost", "waiting")

    def __init__(self) -> None:
        self.waiting: deque[bytes] = deque()
        """Bodies that are not yet all in segments."""
        self.flight: dict[int, Segment] = {}
        """By sequence number, in the order in which they were last sent."""
        self.lost: dict[int, Segment] = {}
        self._cut = self._next = self._acknowledged = self._selected = 0

    def discard_unbegun(self) -> None:
        while len(self.waiting) > bool(self._cut):
            self.waiting.pop()

    def has_next(self) -> bool:
        return bool(self.lost or (self.waiting and self._next - self._acknowledged < SPAN))

    def next_fits(self, room: int) -> bool:
        """Whether the next waiting body is not yet begun, and has at most `room` bytes."""
        return not self._cut and len(self.waiting[0]) <= room

    def take_next(self, room: int) -> Segment:
        """A lost segment, or else a new one of at most `room` bytes."""
        if self.lost:
            return self.lost.pop(next(iter(self.lost)))
        body, start = self.waiting[0], self._cut
        more = start + room < len(body)
        self._cut = start + room if more else 0
        if not more:
            self.waiting.popleft()
        self._next += 1
        return Segment(self._next - 1, body[start : start + room], more)

    def acknowledge(self, expected: int, selected: int) -> int:
        """Takes the receiver's `expected` and `selected`. Says how many segments are news."""
        advance = (expected - self._acknowledged) % SEQUENCES
        first = self._acknowledged
        if first + advance + selected.bit_length() > self._next:
            raise ProtocolError("a neighbour acknowledged what was never sent")
        known = selected << advance | (1 << advance) - 1
        news = known & ~self._selected
        self._acknowledged, self._selected = first + advance, (known | self._selected) >> advance
        count = news.bit_count()
        while news:
            place = news.bit_length() - 1
            news ^= 1 << place
            if not self.flight.pop(first + place, None):
                del self.lost[first + place]
        return count

    def overtaken(self, number: int, sent_before: float) -> list[Segment]:
        """Gives up those that should have come before the datagram with this number."""
        found = []
        for segment in self.flight.values():
            if segment.number + _REORDERING > number and segment.sent_at >= sent_before:
                break
            found.append(segment)
        for segment in found:
            self.lost[segment.sequence] = self.flight.pop(segment.sequence)
        return found


class Incoming:
    """The receiver's side. It holds only what has arrived: a frame, and `SPAN` segments more."""

    __slots__ = ("_begun", "_early", "_limit", "expected", "selected")

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self.expected = 0
        """The first sequence number that is missing."""
        self.selected = 0
        """Bit i says that segment `expected` + i is here."""
        self._early: dict[int, tuple[bytes, bool]] = {}
        self._begun = bytearray()

    def check_length(self, length: int) -> None:
        if length > self._limit:
            raise ProtocolError(f"a frame is longer than the limit of {self._limit} bytes")

    def take(self, sequence: int, data: bytes, more: bool) -> list[bytes]:
        """The bodies that this segment completes."""
        ahead = (sequence - self.expected) % SEQUENCES
        if ahead >= SPAN:
            return []  # A repeat of an earlier one.
        self._early[self.expected + ahead] = data, more
        self.selected |= 1 << ahead
        bodies = []
        while self.selected & 1:
            data, more = self._early.pop(self.expected)
            self.expected += 1
            self.selected >>= 1
            self.check_length(len(self._begun) + len(data))
            if more:
                self._begun += data
            elif self._begun:
                bodies.append(b"".join((self._begun, data)))
                self._begun = bytearray()
            else:
                bodies.append(data)
        return bodies
