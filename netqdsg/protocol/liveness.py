"""When one end of a connection owes a heartbeat, and when the other end is overdue.

Any traffic stands in for a heartbeat, and heartbeats are not answered. Each says how long its
sender may stay silent next. That pause doubles while the link is idle, and traffic in either
direction ends it.
"""

import math

LONGEST_PAUSE = 210.0
"""Some gateways forget a connection that has been idle for 4 minutes."""
_SHORTEST_REDIAL, _LONGEST_REDIAL = 0.05, 30.0


def progress_interval(timeout: float) -> float:
    """Between a worker's words on its rounds, where no barrier and no report tells of them."""
    return min(timeout / 4, 1.0)


def redial_pause(seconds_waited: float, cost: int = 1) -> float:
    """An end that is starting is found at once, and one that stays away costs few bytes.

    `cost` is how many packets are sent in a try, to this end and to any others.
    """
    return min(max(seconds_waited / 4, _SHORTEST_REDIAL), cost * _LONGEST_REDIAL)


def dial_cost(error: OSError) -> int:
    """A try that is not refused at once is repeated by the kernel."""
    return 1 if isinstance(error, ConnectionRefusedError) else 3


class Liveness:
    """Times are seconds on any one clock. Both ends must have the same `timeout`."""

    def __init__(self, timeout: float, now: float) -> None:
        self.timeout = timeout
        """The silence after which the other end of a link in use is overdue."""
        self._used = self._wrote = self._heard = now
        self._due = now + self._shortest_pause
        self._extra = 0.0
        """What the other end's last heartbeat added to the timeout."""

    @property
    def _shortest_pause(self) -> float:
        return min(self.timeout / 4, LONGEST_PAUSE)

    @property
    def allowed_silence(self) -> float:
        return self.timeout + self._extra

    def sent(self, now: float) -> None:
        """We wrote something other than a heartbeat."""
        self._used = self._wrote = now
        self._due = now + self._shortest_pause
        self._extra = min(self._extra, now - self._heard)

    def heard(self, now: float) -> None:
        """Bytes came that are not a heartbeat. Part of a long message counts too."""
        self._used = self._heard = now
        self._due = min(self._due, now + self._shortest_pause)
        self._extra = 0.0

    def heard_heartbeat(self, now: float, pause: float) -> None:
        # A pause longer than our own silence was announced before our last message arrived, and
        # that message ends it.
        pause = min(pause if math.isfinite(pause) else 0.0, now - self._wrote, LONGEST_PAUSE)
        self._heard, self._extra = now, max(pause - self._shortest_pause, 0.0)

    def excuse(self, now: float, seconds: float) -> None:
        """Leaves these out of the other end's silence, as when we could not listen."""
        self._heard = min(self._heard + seconds, now)

    def heartbeat(self, now: float) -> float | None:
        """If one is due, the pause that it must announce. It is then taken as sent."""
        if now < self._due:
            return None
        pause = min(max(now - self._used, self._shortest_pause), LONGEST_PAUSE)
        self._due = now + pause
        return pause

    def overdue(self, now: float) -> bool:
        return now - self._heard > self.allowed_silence
