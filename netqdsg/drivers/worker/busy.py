"""Heartbeats from a worker whose event loop is held up by a long step.

A thread sends them, on a second connection that lasts only as long as the step. A frozen process
has no running thread, and so still falls silent.
"""

import asyncio
import contextlib
import secrets
import threading
from time import monotonic

from netqdsg.drivers.transport.address import Address
from netqdsg.drivers.transport.listener import Credentials, dial
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError


def look_interval(timeout: float) -> float:
    """Between looks at a peer or a loop, given the heartbeat timeout."""
    return min(timeout / 8, 0.25)


class BusyHeartbeat:
    """Call `tick` from the event loop at each `look_interval`."""

    def __init__(self, coordinator: Address, credentials: Credentials, timeout: float) -> None:
        self._coordinator, self._credentials = coordinator, credentials
        self.token = secrets.randbits(32)
        self._stopped = threading.Event()
        self.tick(timeout)

    def tick(self, timeout: float) -> None:
        self._ticked, self._timeout = monotonic(), timeout

    def start(self) -> None:
        threading.Thread(target=self._watch, daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _held_up(self) -> bool:
        return monotonic() - self._ticked > self._timeout / 4 and not self._stopped.is_set()

    def _watch(self) -> None:
        while not self._stopped.wait(look_interval(self._timeout)):
            if self._held_up():
                with contextlib.suppress(OSError, ProtocolError):
                    asyncio.run(self._beat())

    async def _beat(self) -> None:
        connection, _ = await dial(self._coordinator, self._credentials, [self.token])
        try:
            while self._held_up() and not connection.lost:
                connection.write(m.encode(m.Heartbeat(0)))
                await asyncio.sleep(self._timeout / 4)
        finally:
            connection.close()
