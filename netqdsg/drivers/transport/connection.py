"""A stream of frames, over a socket or inside one process, that counts its bytes."""

import asyncio
from collections import deque
from collections.abc import Callable
from time import perf_counter
from typing import Any, Literal, Protocol

from netqdsg.drivers.transport.address import Address
from netqdsg.drivers.transport.tls import TlsLayer
from netqdsg.protocol.compression import FrameCompression
from netqdsg.protocol.framing import FrameDecoder, ProtocolError
from netqdsg.protocol.handshake import FRAME_LIMIT
from netqdsg.protocol.packets import SYN_OPTIONS, tcp_header
from netqdsg.system import TcpInfo, delay_acknowledgements, send_with_close, tcp_info

# The handshake and `Join` are three frames in all, so more than this is out of turn.
_MOST_UNREAD = 4
# Linux delays an ACK for at least 40 ms, so it cannot have given up sooner after a write.
_ACK_DELAY = 0.03

Traffic = Literal["handshake", "refusal", "control", "link", "datagram"]
Recipient = str | int
"""A role, or a neighbouring node's number."""


class Egress(Protocol):
    """Sees all that a process is about to write to any of its sockets, and may forbid it."""

    def permits(
        self, traffic: Traffic, plain: bytes, size: int, to: Recipient, address: Address
    ) -> bool:
        """`plain` is whole frames or a datagram, or empty for TLS's own records.

        `size` is at the socket, so after any compression.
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
        self.last_sent = self.last_received = 0
        """The size of the last frame in each direction, after compression and without TLS."""
        self.lost: str | None = None
        self.in_memory = True
        """Whether it has no socket."""
        self.accepted = False
        """Whether the other end dialled."""
        self.closed_by_other_end = self.broke_protocol = False
        self.decoder = FrameDecoder(FRAME_LIMIT)
        self._tls, self.egress = tls, egress
        self._compression: FrameCompression | None = None
        self._peer: Address = ("", 0)
        self._transport: Any = None
        self._unread: deque[bytes] = deque()
        self._changed = asyncio.Event()
        self._on_frame: Callable[[bytes], None] = self._hold
        self._on_lost: Callable[[str], None] = lambda reason: None
        self._last_info: TcpInfo | None = None
        self._held: list[bytes] = []
        self._flush_timer: asyncio.Handle | None = None
        self._flush_at = 0.0
        self._delays_acknowledgements = self._closed_first = False
        self._wrote_at = 0.0

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self.in_memory = transport.get_extra_info("socket") is None
        self._peer = (transport.get_extra_info("peername") or self._peer)[:2]

    def delay_acknowledgements(self) -> None:
        """From now on, TCP's ACKs wait a moment for a reply to travel with."""
        self._delays_acknowledgements = not self.in_memory
        delay_acknowledgements(self.socket)

    def compress(self, worth: Callable[[bytes], bool]) -> None:
        """From now on, each write must be one frame of msgpack. Both ends must call this."""
        if not self.in_memory:
            self._compression = FrameCompression(worth)

    def write(self, data: bytes) -> None:
        """Never blocks. Rounds go in step, which bounds what can pile up in the transport."""
        self._queue(data)
        self.flush()

    def hold(self, data: bytes, seconds: float) -> None:
        """As `write`, but the bytes share a packet with the next one's, if that comes in time.

        At 0 seconds they wait for the end of this turn of the event loop.
        """
        self._queue(data)
        if self.in_memory:
            self.flush()
        elif self._held:
            moment, loop = perf_counter() + seconds, asyncio.get_running_loop()
            if self._flush_timer:
                if self._flush_at <= moment:
                    return
                self._flush_timer.cancel()
            self._flush_at = moment
            self._flush_timer = (
                loop.call_later(seconds, self.flush) if seconds else loop.call_soon(self.flush)
            )

    def flush(self) -> None:
        """Sends what is held. The only writer to the socket, unless `hand_over` gave it away."""
        if self._flush_timer:
            self._flush_timer.cancel()
            self._flush_timer = None
        held, self._held = self._held, []
        if not held or self._transport.is_closing():
            return
        self._transport.write(b"".join(held))
        if self._delays_acknowledgements:
            before, self._wrote_at = self._wrote_at, perf_counter()
            if self._wrote_at - before > _ACK_DELAY:
                delay_acknowledgements(self.socket)

    def _queue(self, data: bytes) -> None:
        if self.lost or self._transport.is_closing():
            return
        wire = packed = self._compression.pack(data) if self._compression else data
        plain, self.last_sent = data, len(packed)
        if self._tls:
            wire, ready = self._tls.seal(packed)
            self.tls_sent += len(wire) - len(packed)
            # Nothing is compressed until long after TLS has stopped holding text back.
            plain = data if self._compression else ready
        self._put(wire, plain)

    def _put(self, wire: bytes, plain: bytes) -> None:
        if not wire:
            return
        egress = self.egress
        if egress and not egress.permits(self.traffic, plain, len(wire), self.to, self._peer):
            self.close("it may send nothing more")
            return
        self.sent += len(wire)
        self._held.append(wire)

    def data_received(self, data: bytes) -> None:
        self.received += len(data)
        try:
            for frame in self.decoder.feed(self._unseal(data) if self._tls else data):
                if not self.lost:
                    self.last_received = len(frame)
                    self._on_frame(self._compression.unpack(frame) if self._compression else frame)
        except ProtocolError as error:
            self.broke_protocol = True
            self.close(str(error))

    def _unseal(self, sealed: bytes) -> bytes:
        assert self._tls
        try:
            plain = self._tls.open(sealed)
            held = len(self._held)
            self._queue(b"")
            if len(self._held) > held:
                self.flush()
        except OSError as error:
            self._put(self._tls.alert(), b"")
            raise ProtocolError(f"TLS failed ({getattr(error, 'reason', error)})") from None
        self.tls_received += len(sealed) - len(plain)
        return plain

    def connection_lost(self, error: Exception | None) -> None:
        self.closed_by_other_end = not (self.lost or isinstance(error, TimeoutError))
        cut = " in the middle of a frame" if self.decoder.mid_frame else ""
        self.close(f"the connection {'broke' if error else 'closed'}{cut}")

    def close(self, reason: str = "we closed the connection") -> None:
        if self.lost:
            return
        if self._held:
            send_with_close(self.socket)
        self.flush()
        self.kernel_counts()
        self.lost = reason
        if self._transport:
            # A peer that has stopped reading must not keep a full buffer, and us, alive.
            self._closed_first = not self._transport.is_closing()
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
        lost_before = self.lost
        try:
            while self._unread:
                self.last_received = len(frame := self._unread.popleft())
                on_frame(self._compression.unpack(frame) if self._compression else frame)
        except ProtocolError as error:
            self.broke_protocol = True
            self.close(str(error))
        if lost_before:
            on_lost(lost_before)

    def hand_over(self, protocol: asyncio.Protocol) -> Callable[[bytes], None] | None:
        """Lets `protocol` see the socket's bytes first, and returns its `write`.

        Not where TLS or an egress must see what is written.
        """
        if self._tls or self.egress or self.lost:
            return None
        self.flush()
        self._transport.set_protocol(protocol)
        write: Callable[[bytes], None] = self._transport.write
        return write

    def kernel_counts(self) -> TcpInfo | None:
        if self._transport and not self.lost:
            self._last_info = tcp_info(self._transport.get_extra_info("socket")) or self._last_info
        return self._last_info

    def wire_sent(self, fresh: bool = True) -> int | None:
        """All that this end has sent, with IP and TCP headers, from the kernel's counts.

        The packets that close it are included beforehand, since nothing can be asked after them.
        None without a socket, or where the system does not say. Unless `fresh`, it is as of the
        last `kernel_counts`.
        """
        if not (info := self.kernel_counts() if fresh else self._last_info):
            return None
        # The kernel counts a SYN, but not the answer to one. Whoever closes first sends a FIN and
        # the last ACK, and the other end a FIN.
        packets = info.segments_sent + self.accepted + 1 + self._closed_first
        return info.bytes_sent + SYN_OPTIONS + packets * self._header(info)

    def wire_received(self, fresh: bool = True) -> int | None:
        """The same for the other end, but for packets that were lost on the way."""
        if not (info := self.kernel_counts() if fresh else self._last_info):
            return None
        packets = info.segments_received + 1
        return info.bytes_received + SYN_OPTIONS + packets * self._header(info)

    def _header(self, info: TcpInfo) -> int:
        return tcp_header(self._peer[0], info.timestamps)

    @property
    def backlog(self) -> int:
        """The bytes that were written, and that the kernel has not yet taken."""
        return 0 if self.lost else int(self._transport.get_write_buffer_size())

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
