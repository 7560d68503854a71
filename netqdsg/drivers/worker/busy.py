"""Heartbeats from a worker whose event loop is held up by a long step.

A thread sends them, on a second connection that lasts only as long as the step. A frozen process
has no running thread, and so still falls silent.
"""

import asyncio
import secrets
import threading
from collections.abc import Callable
from time import monotonic

from netqdsg.drivers.transport.address import Address
from netqdsg.drivers.transport.listener import Credentials, dial
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError


def look_interval(timeout: float) -> float:
    """Between looks at a peer or a loop, given the heartbeat timeout."""
    return min(timeout / 8, 0.25)


class BusyHeartbeat:
    """Call `tick` from the event loop at each `look_interval`.

    Args:
        addresses: Gives those of the coordinator, or of a peer's neighbours.
        credentials: For the second connections.
        timeout: That of heartbeats.
        token: Names this process on them. By default it is random.
    """

    def __init__(
        self,
        addresses: Callable[[], list[Address]],
        credentials: Credentials,
        timeout: float,
        token: int = 0,
    ) -> None:
        self._addresses, self._credentials = addresses, credentials
        self.token = token or secrets.randbits(32)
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
                asyncio.run(self._beat_at_all())

    async def _beat_at_all(self) -> None:
        await asyncio.gather(*map(self._beat, self._addresses()))

    async def _beat(self, address: Address) -> None:
        try:
            connection, _ = await dial(address, self._credentials, [self.token], self._timeout / 4)
        except (OSError, ProtocolError):
            return
        try:
            while self._held_up() and not connection.lost:
                connection.write(m.encode(m.Heartbeat(0.0)))
                await asyncio.sleep(self._timeout / 4)
        finally:
            connection.close()
