"""How often a node with no barrier may use a link, from the round trips that it sees there."""

import math
from collections import deque

SHORTEST_STEP = 1e-3
"""In seconds. An event loop's timers are no finer."""
FIRST_TRIP = 0.02
"""The one-way time to assume until one has been measured."""
# A round trip includes the neighbour's wait for its next step, so the least of several counts.
_SAMPLES = 8
# In one-way times: between new messages, and before a repeat, by which an answer is overdue.
_NEW_AFTER, _REPEAT_AFTER = 0.8, 2.5
# Silence lengthens both. The mean wait stays finite while the growth times the chance of a loss
# is under 1, which is up to 80% loss.
_UNANSWERED_ALLOWED, _GROWTH = 3, 1.25
_LONGEST_WAIT_TRIPS, _LONGEST_WAIT_SECONDS = 32, 1.0


class LinkPace:
    """Times are in seconds, on the driver's clock."""

    def __init__(self) -> None:
        self.trip: float | None = None
        """The one-way time, once a message has been acknowledged."""
        self.heard_at: float | None = None
        """When the neighbour last sent anything, or else when we first did."""
        self.blocked_until = -math.inf
        self._sent_at, self._unanswered, self._back_off = -math.inf, 0, 1.0
        self._timed: dict[int, float] = {}
        self._round_trips: deque[float] = deque(maxlen=_SAMPLES)

    def next_send(self, has_news: bool, usual_trip: float, shortest_step: float) -> float:
        """The earliest time for a new message or, without news, for a repeat."""
        trip = self.trip or usual_trip
        if has_news:
            wait = max(_NEW_AFTER * trip, SHORTEST_STEP)
        else:
            wait = _REPEAT_AFTER * max(trip, shortest_step)
        if self._back_off > 1:
            longest = max(_LONGEST_WAIT_TRIPS * trip, _LONGEST_WAIT_SECONDS)
            wait = min(wait * self._back_off, longest)
        return max(self._sent_at + wait, self.blocked_until)

    def sent(self, number: int, now: float) -> None:
        if self.heard_at is None:
            self.heard_at = now
        self._timed.setdefault(number, now)
        self._sent_at, self._unanswered = now, self._unanswered + 1
        if self._unanswered > _UNANSWERED_ALLOWED:
            self._back_off = min(self._back_off * _GROWTH, 1e6)

    def heard(self, acked: int, now: float) -> bool:
        """Takes the newest acknowledged number. Returns whether `trip` has changed."""
        self.heard_at, self._unanswered, self._back_off = now, 0, 1.0
        if acked not in self._timed:
            return False
        self._round_trips.append(now - self._timed[acked])
        self._timed = {number: at for number, at in self._timed.items() if number > acked}
        before, self.trip = self.trip, max(min(self._round_trips) / 2, SHORTEST_STEP)
        return self.trip != before
