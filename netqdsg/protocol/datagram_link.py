"""One end of a link over datagrams. The caller brings the clock, the socket and the timer."""

from collections import deque
from collections.abc import Callable
from itertools import islice
from math import inf

from netqdsg.protocol.datagram import (
    ACK,
    ENVELOPE,
    LARGEST,
    PROBE,
    SEGMENT,
    WHOLE,
    Opened,
    Opener,
    Sealer,
    direction_key,
)
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.pacing import ACK_DELAY, Pacer, RoundTrip
from netqdsg.protocol.segments import SEQUENCES, SPAN, Incoming, Outgoing, Segment

_SEGMENT_HEADER, _ACK_HEADER = 3, 4
_URGENT, _MORE = 1 << 23, 1 << 22
_GAP, _ECHO, _ECHOES = 1 << 31, 1 << 30, 1 << 19
# A long flight gets several acknowledgements, so that it does not hang on one.
_ACK_EVERY = 4
# Well within the 768 numbers by which a receiver can follow a jump without a probe.
_PROBE_EVERY = 128
_FIRST_PROBE_GAP, _LONGEST_PROBE_GAP = 0.05, 0.25
_FRAMES_AFTER_LOSS = 100


class Path:
    """What the links to one worker share, so that all learn from the loss that one sees."""

    __slots__ = ("gaps",)

    def __init__(self) -> None:
        self.gaps = 0


class DatagramLink:
    """Carries the bodies of frames. Call `poll` whenever `deadline` has come.

    Silence may mean loss, or a neighbour that is computing. Until its path has shown a gap in the
    datagrams' numbers, a link assumes the second: it waits long, and acknowledgements ride on
    frames. After a gap it asks for them at once, and repeats after about one round trip.

    Args:
        key: The epoch's.
        nodes: Ours, then the neighbour.
        label: That of the opposite end.
        reliable: Whether every frame must arrive, or only the newest matters.
        frame_limit: The longest body that the neighbour may send.
        path: Shared with the other links to the neighbour's worker.
        transmit: Takes each datagram.
    """

    def __init__(
        self,
        key: bytes,
        nodes: tuple[int, int],
        label: int,
        reliable: bool,
        frame_limit: int,
        path: Path,
        transmit: Callable[[bytes], None],
    ) -> None:
        self._sealer = Sealer(direction_key(key, *nodes), label)
        self.opener = Opener(direction_key(key, nodes[1], nodes[0]))
        self._reliable, self._path, self._transmit = reliable, path, transmit
        self._out, self._in = Outgoing(), Incoming(frame_limit)
        self.round_trip = RoundTrip()
        self.pacer = Pacer(self.round_trip)
        self.largest = LARGEST
        """The size of datagram that frames are cut for."""
        self.answered = False
        """Whether datagrams are known to have passed both ways."""
        self.resent = 0
        self._ack_at = self._repeat_at = self._pace_at = self._connect_at = inf
        self._tries = self._unacknowledged = self._gaps_known = self._lossy_for = 0
        self._patient, self._saw_gap = True, False
        self._echo = self._delivered = self._confirmed = -1
        self._timed: deque[tuple[int, float]] = deque(maxlen=SPAN)
        self._probes, self._may_probe_at = 0, -inf

    @property
    def deadline(self) -> float:
        return min(self._ack_at, self._repeat_at, self._pace_at, self._connect_at)

    def connect(self, now: float) -> None:
        """Probes until it is `answered`."""
        if not self.answered:
            gap = _FIRST_PROBE_GAP * 1.2 ** min(self._probes, 32)
            self._connect_at = now + min(gap, _LONGEST_PROBE_GAP)
            self._probe(now)

    def send(self, body: bytes, now: float) -> None:
        out = self._out
        if not self._reliable and out.waiting:
            out.discard_unbegun()
        out.waiting.append(body)
        if self._lossy_for:
            self._lossy_for -= 1
        self._send_waiting(now)

    def keep_alive(self, now: float) -> None:
        """Sends the shortest datagram that needs no answer."""
        if self.answered:
            self._send_ack(now)

    def poll(self, now: float, read_at: float) -> None:
        """Does what is due. It has been given all that had arrived by `read_at`."""
        if self._connect_at <= read_at:
            self.connect(now)
        if self._repeat_at <= read_at:
            self._tries += 1
            self.pacer.timed_out(self._tries)
            # The answer to these shows which of the rest are lost.
            for sequence in list(islice(self._out.flight, 2)):
                self._send_segment(self._out.flight.pop(sequence), now)
        if self._pace_at <= now:
            self._send_waiting(now)
        if self._ack_at <= now:
            self._send_ack(now)

    def take(self, opened: Opened, now: float) -> list[bytes]:
        """The bodies to deliver. Raises `ProtocolError` if the neighbour breaks the rules."""
        _, number, kind, payload = opened
        ahead = self.opener.note(number)
        # What comes before the first datagram was lost only because we were not yet listening.
        if 1 < ahead <= number:
            self._path.gaps += 1
            self._saw_gap = True
        if kind == SEGMENT and len(payload) >= _SEGMENT_HEADER:
            return self._take_segment(number, payload, ahead > 0, now)
        if kind == WHOLE and not self._reliable:
            self._in.check_length(len(payload))
            if number < self._delivered:
                return []
            self._delivered = number
            return [payload]
        if kind == ACK and len(payload) >= _ACK_HEADER:
            self._take_ack(payload, ahead > 0, now)
        elif kind == PROBE:
            self._echo = number
            self._send_ack(now)
            if self._connect_at < inf:
                self.connect(now)
        else:
            raise ProtocolError("a neighbour sent a datagram of the wrong form")
        return []

    def _take_segment(self, number: int, payload: bytes, newest: bool, now: float) -> list[bytes]:
        fields = int.from_bytes(payload[:_SEGMENT_HEADER])
        bodies = self._in.take(fields >> 11, payload[_SEGMENT_HEADER:], bool(fields & _MORE))
        if bodies:
            self._delivered = max(self._delivered, number)
        if fields & _URGENT:
            self._echo, self._ack_at = max(self._echo, number), -inf
            self._unacknowledged += 1
            if self._unacknowledged >= _ACK_EVERY:
                self._send_ack(now)
        else:
            self._ack_at = min(self._ack_at, now + ACK_DELAY)
        # Only the newest datagram's acknowledgement is sure to be read right from its low bits.
        if newest:
            self._acknowledged(fields, 0, now)
            if self._out.waiting or self._out.lost:
                self._send_waiting(now)
        return bodies

    def _take_ack(self, payload: bytes, newest: bool, now: float) -> None:
        fields = int.from_bytes(payload[:_ACK_HEADER])
        self.answered, self._connect_at = True, inf
        if fields & _GAP:
            self._path.gaps += 1
        last = self._sealer.number - 1
        echo = last - (last - fields) % _ECHOES
        sent_at = self._time_echo(echo, now) if fields & _ECHO else None
        if not newest:
            return
        self._acknowledged(fields >> 19, int.from_bytes(payload[_ACK_HEADER:], "little"), now)
        if sent_at is not None:
            for segment in self._out.overtaken(echo, sent_at - self.round_trip.smoothed / 4):
                self.pacer.lost(segment.sent_at, now)
            if not self._out.flight:
                self._repeat_at = inf
        self._send_waiting(now)

    def _time_echo(self, echo: int, now: float) -> float | None:
        """When that datagram was sent. A repeat has a new number, so no sample is ambiguous."""
        timed = self._timed
        while timed and timed[0][0] <= echo:
            number, sent_at = timed.popleft()
            if number == echo:
                self.round_trip.add(now - sent_at)
                self._confirmed, self._probes, self._may_probe_at = echo, 0, -inf
                return sent_at
        return None

    def _acknowledged(self, expected: int, selected: int, now: float) -> None:
        flight = self._out.flight
        before = len(flight)
        count = self._out.acknowledge(expected, selected)
        if count:
            self.pacer.arrived(count, before)
            self._tries = 0
            self._repeat_at = now + self.round_trip.timeout(0, self._patient) if flight else inf

    def _send_waiting(self, now: float) -> None:
        out, pacer = self._out, self.pacer
        self._pace_at = inf
        while out.has_next() and len(out.flight) < pacer.window:
            if not (self._reliable or out.lost) and out.next_fits(self.largest - ENVELOPE):
                # It must not overtake a split frame, or long frames might never be delivered.
                if not out.flight:
                    self._emit(WHOLE, out.waiting.popleft(), now)
                return
            if now < pacer.free:
                self._pace_at = pacer.free
                return
            pacer.sent(now)
            self._send_segment(out.take_next(self.largest - ENVELOPE - _SEGMENT_HEADER), now)

    def _send_segment(self, segment: Segment, now: float) -> None:
        flight, repeat = self._out.flight, segment.number >= 0
        if self._gaps_known != self._path.gaps:
            self._gaps_known, self._lossy_for = self._path.gaps, _FRAMES_AFTER_LOSS
        self._patient = not self._lossy_for
        fields = segment.sequence % SEQUENCES << 11 | self._in.expected % SEQUENCES
        segment.number, segment.sent_at = self._sealer.number, now
        filling = segment.more or 2 * len(flight) >= self.pacer.window
        if self._lossy_for or repeat or filling or not self._reliable:
            fields |= _URGENT
            self._timed.append((segment.number, now))
        if segment.more:
            fields |= _MORE
        flight[segment.sequence] = segment
        self.resent += repeat
        self._repeat_at = now + self.round_trip.timeout(self._tries, self._patient)
        if self._echo < 0 and not self._in.selected:
            self._ack_at = inf
        self._emit(SEGMENT, fields.to_bytes(_SEGMENT_HEADER) + segment.data, now)

    def _send_ack(self, now: float) -> None:
        fields, selected = self._in.expected % SEQUENCES << 19, self._in.selected
        if self._saw_gap:
            fields |= _GAP
        if self._echo >= 0:
            fields |= _ECHO | self._echo % _ECHOES
        self._echo, self._saw_gap, self._unacknowledged, self._ack_at = -1, False, 0, inf
        bitmap = selected.to_bytes((selected.bit_length() + 7) // 8, "little")
        self._emit(ACK, fields.to_bytes(_ACK_HEADER) + bitmap, now)

    def _emit(self, kind: int, payload: bytes, now: float) -> None:
        self._transmit(self._sealer.seal(kind, payload))
        if self._sealer.number - self._confirmed > _PROBE_EVERY and now >= self._may_probe_at:
            self._may_probe_at = now + self.round_trip.timeout(self._probes, patient=True)
            self._probe(now)

    def _probe(self, now: float) -> None:
        self._probes += 1
        self._timed.append((self._sealer.number, now))
        self._transmit(self._sealer.seal(PROBE, b""))
