"""A stream of frames, over a socket or inside one process, that counts its bytes."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any, Literal, Protocol

from netqdsg.drivers.transport.address import Address
from netqdsg.drivers.transport.tls import TlsLayer
from netqdsg.protocol.framing import FrameDecoder, ProtocolError
from netqdsg.protocol.handshake import FRAME_LIMIT
from netqdsg.system import TcpInfo, tcp_info

# The handshake and `Join` are three frames in all, so more than this is out of turn.
_MOST_UNREAD = 4

Traffic = Literal["handshake", "refusal", "control", "link", "datagram"]
Recipient = str | int
"""A role, or a neighbouring node's number."""


class Egress(Protocol):
    """Sees all that a process is about to write to any of its sockets, and may forbid it."""

    def permits(
        self, traffic: Traffic, plain: bytes, size: int, to: Recipient, address: Address
    ) -> bool:
        """`plain` is whole frames or a datagram, or empty for TLS's own records.

        `size` is at the socket.
        """


class Connection(asyncio.Protocol):
    """Frames are awaited one by one during the handshake, and go to a callback after `attach`."""

    def __init__(self, tls: TlsLayer | None = None, egress: Egress | None = None) -> None:
        self.traffic: Traffic = "handshake"
        self.to: Recipient = "caller"
        """What is being written and to whom, which only `egress` needs to know."""
        self.sent = self.received = 0
        """At the socket, so with TLS's own bytes."""
        self.tls_sent = self.tls_received = 0
        self.lost: str | None = None
        self.broke_protocol = False
        self.decoder = FrameDecoder(FRAME_LIMIT)
        self._tls, self._egress = tls, egress
        self._peer: Address = ("", 0)
        self._transport: Any = None
        self._unread: deque[bytes] = deque()
        self._changed = asyncio.Event()
        self._on_frame: Callable[[bytes], None] = self._hold
        self._on_lost: Callable[[str], None] = lambda reason: None
        self._last_info: TcpInfo | None = None

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        if self._egress:
            self._peer = (transport.get_extra_info("peername") or self._peer)[:2]

    def write(self, data: bytes) -> None:
        """Never blocks. Rounds go in step, which bounds what can pile up in the transport."""
        if self.lost or self._transport.is_closing():
            return
        wire = plain = data
        if self._tls:
            wire, plain = self._tls.seal(data)
            self.tls_sent += len(wire) - len(data)
        self._put(wire, plain)

    def _put(self, wire: bytes, plain: bytes) -> None:
        """The only writer to the socket, unless `hand_over` gave it away."""
        egress = self._egress
        if (
            egress
            and wire
            and not egress.permits(self.traffic, plain, len(wire), self.to, self._peer)
        ):
            self.close("it may send nothing more")
            return
        self.sent += len(wire)
        self._transport.write(wire)

    def data_received(self, data: bytes) -> None:
        self.received += len(data)
        try:
            for frame in self.decoder.feed(self._unseal(data) if self._tls else data):
                if not self.lost:
                    self._on_frame(frame)
        except ProtocolError as error:
            self.broke_protocol = True
            self.close(str(error))

    def _unseal(self, sealed: bytes) -> bytes:
        assert self._tls
        try:
            plain = self._tls.open(sealed)
            self.write(b"")
        except OSError as error:
            self._put(self._tls.alert(), b"")
            raise ProtocolError(f"TLS failed ({getattr(error, 'reason', error)})") from None
        self.tls_received += len(sealed) - len(plain)
        return plain

    def connection_lost(self, error: Exception | None) -> None:
        cut = " in the middle of a frame" if self.decoder.mid_frame else ""
        self.close(f"the connection {'broke' if error else 'closed'}{cut}")

    def close(self, reason: str = "we closed the connection") -> None:
        if self.lost:
            return
        self.kernel_counts()
        self.lost = reason
        if self._transport:
            # A peer that has stopped reading must not keep a full buffer, and us, alive.
            stuck = self._transport.get_write_buffer_size()
            self._transport.abort() if stuck else self._transport.close()
        self._changed.set()
        self._on_lost(reason)

    def _hold(self, frame: bytes) -> None:
        if len(self._unread) >= _MOST_UNREAD:
            raise ProtocolError("it sent frames out of turn")
        self._unread.append(frame)
        self._changed.set()

    async def next_frame(self) -> bytes:
        while not self._unread:
            if self.lost:
                raise (
                    ProtocolError(self.lost) if self.broke_protocol else ConnectionError(self.lost)
                )
            self._changed.clear()
            await self._changed.wait()
        return self._unread.popleft()

    def attach(
        self, on_frame: Callable[[bytes], None], on_lost: Callable[[str], None], limit: int
    ) -> None:
        """Sends frames of up to `limit` bytes to `on_frame`, starting with any that are unread."""
        self._on_frame, self._on_lost, self.decoder.limit = on_frame, on_lost, limit
        try:
            while self._unread:
                on_frame(self._unread.popleft())
        except ProtocolError as error:
            self.close(str(error))
        else:
            if self.lost:
                on_lost(self.lost)

    def hand_over(self, protocol: asyncio.Protocol) -> Callable[[bytes], None] | None:
        """Lets `protocol` see the socket's bytes first, and returns its `write`.

        Not where TLS or an egress must see what is written.
        """
        if self._tls or self._egress or self.lost:
            return None
        self._transport.set_protocol(protocol)
        write: Callable[[bytes], None] = self._transport.write
        return write

    def kernel_counts(self) -> TcpInfo | None:
        if self._transport and not self.lost:
            self._last_info = tcp_info(self._transport.get_extra_info("socket")) or self._last_info
        return self._last_info

    @property
    def socket(self) -> Any:
        return None if self.lost else self._transport.get_extra_info("socket")

    def host(self, end: str) -> str:
        """The address of our end (`sockname`) or theirs (`peername`)."""
        address = self._transport.get_extra_info(end)
        return str(address[0]) if address else "this process"


class _MemoryTransport(asyncio.Transport):
    def __init__(self, peer: Connection) -> None:
        super().__init__()
        self._peer, self._loop = peer, asyncio.get_running_loop()

    def write(self, data: Any) -> None:
        self._loop.call_soon(self._peer.data_received, data)

    def close(self) -> None:
        self._loop.call_soon(self._peer.connection_lost, None)

    def is_closing(self) -> bool:
        return False

    def get_write_buffer_size(self) -> int:
        return 0


def memory_pair() -> tuple[Connection, Connection]:
    """The two ends of a connection inside this process."""
    one, other = Connection(), Connection()
    one.connection_made(_MemoryTransport(other))
    other.connection_made(_MemoryTransport(one))
    return one, other
