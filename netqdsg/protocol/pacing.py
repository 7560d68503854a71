"""How fast a link may send, and how long it waits before it sends again. Times are seconds.

The constants were tried on simulated bottlenecks of 1 kB/s to 5 MB/s, with round trips of 2 to
600 ms and up to 20% random loss. They are not fitted to any real network.
"""

ACK_DELAY = 0.15
"""How long an acknowledgement may wait for a frame to ride on, unless it is urgent."""
# Covers that delay, and a receiver that is computing.
_PATIENCE = 2 * ACK_DELAY
# Two ticks of an event loop's clock.
_GRANULARITY = 0.002
_UNKNOWN_ROUND_TRIP = 0.5
_LONGEST_TIMEOUT = 4.0
# Random loss often takes a few repeats in a row, and each holds up a whole round.
_TRIES_BEFORE_BACK_OFF = 3

_LEAST_WINDOW, _FIRST_WINDOW, _LARGEST_WINDOW = 4, 10, 256
# Loss is judged over at least this many datagrams, so that 20% seldom looks heavy.
_SAMPLE, _HEAVY_LOSS = 32, 1 / 3
_QUEUE_FACTOR, _QUEUE_SECONDS = 1.25, 0.005


class RoundTrip:
    """A smoothed round-trip time and its variation, with TCP's gains."""

    __slots__ = ("_variation", "least", "smoothed")

    def __init__(self) -> None:
        self.smoothed = self.least = self._variation = 0.0

    def add(self, sample: float) -> None:
        if not self.smoothed:
            self.smoothed, self.least, self._variation = sample, sample, sample / 2
            return
        self._variation += (abs(sample - self.smoothed) - self._variation) / 4
        self.smoothed += (sample - self.smoothed) / 8
        self.least = min(self.least, sample)

    def timeout(self, tries: int, patient: bool) -> float:
        """The wait for an answer, after this many waits in vain."""
        usual = self.smoothed or _UNKNOWN_ROUND_TRIP
        wait = usual + max(4 * self._variation, usual / 8, _GRANULARITY) + patient * _PATIENCE
        if tries <= _TRIES_BEFORE_BACK_OFF:
            return wait
        factor = 1.5 ** min(tries - _TRIES_BEFORE_BACK_OFF, 32)
        return min(wait * factor, max(_LONGEST_TIMEOUT, 2 * wait))


class Pacer:
    """A congestion window, in datagrams, whose sending is spread over the round trip.

    Radio links lose datagrams with no congestion. So loss shrinks the window only if it comes
    with a queue, which shows as a longer round trip, or if it is heavy.
    """

    __slots__ = ("_arrived", "_lost", "_round_trip", "_shrunk_at", "_threshold", "free", "window")

    def __init__(self, round_trip: RoundTrip) -> None:
        self._round_trip = round_trip
        self.window: float = _FIRST_WINDOW
        self._threshold: float = _LARGEST_WINDOW
        self.free = self._shrunk_at = float("-inf")
        """When the next datagram may go."""
        self._arrived = self._lost = 0

    def sent(self, now: float) -> None:
        # Faster than the window alone asks, so that the window can grow.
        haste = 2 if self.window < self._threshold else 1.1
        gap = self._round_trip.smoothed / (haste * self.window)
        self.free = max(self.free, now - max(gap, _GRANULARITY)) + gap

    def arrived(self, count: int, in_flight: int) -> None:
        """A window that is not being used does not grow."""
        self._arrived += count
        if 2 * in_flight >= self.window:
            step = count if self.window < self._threshold else count / self.window
            self.window = min(self.window + step, _LARGEST_WINDOW)

    def lost(self, sent_at: float, now: float) -> None:
        """Losses among what was sent before the window last shrank have been answered already."""
        if sent_at <= self._shrunk_at:
            self._lost = self._arrived = 0
            return
        self._lost += 1
        trip, judged = self._round_trip, self._lost + self._arrived
        congested = trip.smoothed > _QUEUE_FACTOR * trip.least + _QUEUE_SECONDS
        if judged >= _SAMPLE:
            congested = congested or self._lost > _HEAVY_LOSS * judged
            self._lost = self._arrived = 0
        if congested:
            self._threshold = self.window = max(0.7 * self.window, _LEAST_WINDOW)
            self._shrunk_at = now

    def timed_out(self, tries: int) -> None:
        """After a long silence, sending starts slowly again."""
        if tries == _TRIES_BEFORE_BACK_OFF + 1:
            self._threshold = max(self._threshold / 2, self.window / 2, _FIRST_WINDOW)
            self.window = _LEAST_WINDOW
