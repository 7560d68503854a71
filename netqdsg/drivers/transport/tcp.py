"""A link with a TCP socket of its own."""

import asyncio

from netqdsg.drivers.transport.channel import Channel
from netqdsg.drivers.transport.connection import Connection
from netqdsg.protocol.framing import ProtocolError


class TcpChannel(Channel, asyncio.Protocol):
    """With thousands of sockets, each object on a message's way is a cache miss.

    So on a plain socket the channel is asyncio's protocol itself. It leaves to its `Connection`
    only TLS, a site's egress, and data that is not exactly one short frame.
    """

    __slots__ = ("_mid_frame", "_write")
    connection: Connection

    def use(self, connection: Connection) -> None:
        self.connection, self._mid_frame = connection, connection.decoder.mid_frame
        direct = connection.hand_over(self)
        self._write, self.bypasses = direct or connection.write, direct is not None

    def send(self, frame: bytes) -> None:
        if not frame:
            return
        try:
            self._write(frame)
        except RuntimeError:
            return  # The socket has closed, which its connection reports.
        self.sent += len(frame)

    def data_received(self, data: bytes) -> None:
        if self._mid_frame or not data[0] + 1 == len(data) <= 0x80:
            self.connection.data_received(data)
            self._mid_frame = self.connection.decoder.mid_frame
            return
        try:
            self.receive(data)
        except ProtocolError as error:
            self.connection.close(str(error))

    def connection_lost(self, error: Exception | None) -> None:
        self.connection.connection_lost(error)
