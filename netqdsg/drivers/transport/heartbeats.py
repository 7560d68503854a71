"""`Liveness` on a control connection, by this process's clock."""

import math
from time import perf_counter

from netqdsg.drivers.transport.connection import Connection
from netqdsg.protocol import messages as m
from netqdsg.protocol.liveness import Liveness

# Looks that are further apart than this mean that we were stopped or busy ourselves.
_LONGEST_LOOK = 0.5


class Heartbeats:
    """One end's. A connection inside a process has none, and is never overdue."""

    def __init__(self, connection: Connection, timeout: float) -> None:
        self._connection, self._looked = connection, perf_counter()
        self.liveness = Liveness(timeout, self._looked)
        self._received = connection.received

    def sent(self) -> None:
        self.liveness.sent(perf_counter())

    def heard(self, message: object) -> None:
        self._received = self._connection.received
        if type(message) is m.Heartbeat:
            self.liveness.heard_heartbeat(perf_counter(), message.pause)
        else:
            self.liveness.heard(perf_counter())

    def heard_elsewhere(self) -> None:
        self.liveness.excuse(perf_counter(), math.inf)

    def look(self) -> m.Heartbeat | None:
        """The heartbeat to send, if one is due. Call it several times a second."""
        if self._connection.in_memory:
            return None
        now, liveness = perf_counter(), self.liveness
        liveness.excuse(now, max(now - self._looked - _LONGEST_LOOK, 0.0))
        self._looked = now
        if self._connection.received > self._received:
            # Part of a long message on a slow link.
            self._received = self._connection.received
            liveness.heard(now)
        pause = liveness.heartbeat(now)
        return None if pause is None else m.Heartbeat(pause)

    @property
    def overdue(self) -> bool:
        """As of the last look."""
        return not self._connection.in_memory and self.liveness.overdue(self._looked)
