"""A worker's UDP socket. What the system cannot send is lost, like any other datagram."""

import asyncio
import contextlib
import socket
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any

from netqdsg.drivers.transport.address import Address
from netqdsg.protocol.datagram import LARGEST

Place = tuple[Any, ...]
"""A numeric address, as the socket's family spells it."""

_BUFFER_BYTES = 1 << 23
# The system may grant a buffer of only a few hundred datagrams, so a long burst pauses to read.
_SENDS_BETWEEN_READS = 64
# It bounds memory, and the time for which a flood can keep the event loop from other work.
_MOST_HELD = 8192
# Linux's IP_MTU and IPV6_MTU, which the socket module does not name.
_IP_MTU, _IPV6_MTU = 14, 24
_MTU_SECONDS = 1.0
# Room for the longest acknowledgement.
SMALLEST = 80


class DatagramSocket:
    """Bound to `address` for as long as the worker runs. Raises `OSError` if it cannot be."""

    def __init__(self, address: Address) -> None:
        self._loop = asyncio.get_running_loop()
        found = socket.getaddrinfo(*address, type=socket.SOCK_DGRAM)
        family, *_, place = min(found, key=lambda each: each[0])
        self._socket = own = socket.socket(family, socket.SOCK_DGRAM)
        self._dual_stack = address[0] == "::"
        try:
            if family == socket.AF_INET6:
                own.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not self._dual_stack)
            for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
                # Linux cuts the size to its limit, where others refuse it.
                for size in (_BUFFER_BYTES >> 3, _BUFFER_BYTES):
                    with contextlib.suppress(OSError):
                        own.setsockopt(socket.SOL_SOCKET, option, size)
            own.setblocking(False)
            own.bind(place)
            self._loop.add_reader(own.fileno(), self.read)
        except NotImplementedError:
            own.close()
            raise OSError("this system's event loop cannot watch a UDP socket") from None
        except OSError:
            own.close()
            raise
        self.port: int = own.getsockname()[1]
        self.reader: Callable[[list[tuple[bytes, Place]]], None] | None = None
        """Takes what has arrived, with the sources. Without one, datagrams are dropped."""
        self._held: list[tuple[bytes, Place]] = []
        self._sends = 0
        self._sizes: dict[str, int] = {}
        self._sizes_at = perf_counter()

    def send(self, datagram: bytes, place: Place) -> OSError | None:
        """Returns the error, if the system did not take it."""
        self._sends += 1
        if self._sends >= _SENDS_BETWEEN_READS:
            idle = not self._held
            self._hold()
            if idle and self._held:
                self._loop.call_soon(self.read)
        try:
            self._socket.sendto(datagram, place)
        except OSError as error:
            return error
        return None

    def read(self) -> None:
        """Gives the reader all that has arrived, which may be nothing."""
        self._hold()
        arrived, self._held = self._held, []
        if self.reader:
            self.reader(arrived)

    def _hold(self) -> None:
        self._sends = 0
        held, receive = self._held, self._socket.recvfrom
        # Some systems report here that an earlier datagram was refused.
        with contextlib.suppress(OSError):
            while len(held) < _MOST_HELD:
                # One byte more than is allowed shows that a datagram is oversized.
                held.append(receive(LARGEST + 1))

    async def resolve(self, address: Address) -> Place:
        """Raises `OSError` if the host has no address that this socket can send to."""
        family = socket.AF_UNSPEC if self._dual_stack else self._socket.family
        try:
            found = socket.getaddrinfo(
                *address, family, socket.SOCK_DGRAM, 0, socket.AI_NUMERICHOST
            )
        except OSError:
            found = await self._loop.getaddrinfo(*address, family=family, type=socket.SOCK_DGRAM)
        family, *_, place = min(found, key=lambda each: each[0])
        return place if family == self._socket.family else (f"::ffff:{place[0]}", place[1], 0, 0)

    def largest_to(self, place: Place) -> int:
        """The longest datagram that is not fragmented on the way there, as far as is known."""
        now = perf_counter()
        if now - self._sizes_at > _MTU_SECONDS:
            self._sizes, self._sizes_at = {}, now
        if place[0] not in self._sizes:
            self._sizes[place[0]] = max(SMALLEST, min(LARGEST, _route_payload(place)))
        return self._sizes[place[0]]

    def close(self) -> None:
        self.reader = None
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()


def host_of(place: Place) -> str:
    """Without the prefix that a dual-stack socket gives to IPv4."""
    host: str = place[0]
    return host.removeprefix("::ffff:") if "." in host else host


def _route_payload(place: Place) -> int:
    """The route's MTU less the headers. Linux tells it to a connected socket; nothing is sent."""
    host = host_of(place)
    if ":" in host:
        family, level, option, headers = socket.AF_INET6, socket.IPPROTO_IPV6, _IPV6_MTU, 48
    else:
        family, level, option, headers = socket.AF_INET, socket.IPPROTO_IP, _IP_MTU, 28
        place = host, place[1]
    if sys.platform == "linux":
        with contextlib.suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as asking:
            asking.connect(place)
            return asking.getsockopt(level, option) - headers
    return LARGEST
