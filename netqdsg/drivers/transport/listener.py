"""Listening and dialling. No connection gets further without the handshake."""

import asyncio
import contextlib
import logging
import os
import secrets
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from netqdsg.drivers.transport.address import Address, format_address
from netqdsg.drivers.transport.connection import Connection, Egress
from netqdsg.drivers.transport.tls import TlsFiles, TlsLayer
from netqdsg.errors import InputError
from netqdsg.protocol import handshake
from netqdsg.protocol.framing import ProtocolError, body_of, frame
from netqdsg.system import delay_acknowledgements, raise_open_files

log = logging.getLogger("netqdsg")

# Long enough for two round trips and a few retransmissions over a satellite link.
HANDSHAKE_SECONDS = 10.0
# Time for TCP's first packet and two repeats of it, after which a port counts as blocked.
ANSWER_SECONDS = 4.0
# Connections that have not yet proved the secret. It equals the listen backlog.
_MOST_PENDING = 1024
_TLS_RECORD = b"\x16\x03"


def cause_of(error: OSError) -> str:
    """The system's words for the error, for use in a message."""
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error) or "no answer"


def bind(address: Address) -> socket.socket:
    """A listening socket, or an `InputError` that says why there can be none."""
    try:
        # One socket only: with port 0, each of a name's addresses would get another port.
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        family, *_, place = min(found, key=lambda each: each[0])
        return socket.create_server(
            place, family=family, backlog=1024, dualstack_ipv6=address[0] == "::"
        )
    except OSError as error:
        raise InputError(
            f"Cannot listen on {format_address(address)} ({cause_of(error)}): choose another with "
            "--listen."
        ) from None


@dataclass
class Credentials:
    """What every connection of one end is made with."""

    secret: bytes = field(repr=False)
    run: str
    """Empty until a worker has met its coordinator."""
    tls: TlsFiles | None = None
    egress: Egress | None = None
    """At a site. It is here so that no socket can be opened without it."""

    def layer(self, listening: bool) -> TlsLayer | None:
        return TlsLayer(self.tls, listening) if self.tls else None


async def _connect(address: Address) -> socket.socket:
    """To the first of the host's addresses that answers."""
    loop, failure = asyncio.get_running_loop(), OSError("the host has no address")
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        # Only a name is worth the thread that this may start.
        found = await loop.getaddrinfo(*address, type=socket.SOCK_STREAM)
    for family, kind, _, _, place in found:
        try:
            with contextlib.ExitStack() as unless_connected:
                made = unless_connected.enter_context(socket.socket(family, kind))
                made.setblocking(False)
                made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                # The last packet of TCP's handshake then carries the first frame of ours.
                delay_acknowledgements(made)
                await loop.sock_connect(made, place)
                unless_connected.pop_all()
                return made
        except OSError as error:
            failure = error
    raise failure


async def dial(
    address: Address,
    credentials: Credentials,
    route: list[int],
    answer_within: float | None = None,
    role: str = "coordinator",
) -> tuple[Connection, str]:
    """Connects and shakes hands. Returns the connection, and the id of the listener's run.

    `route` is empty towards the coordinator, and between workers names the epoch and the link.
    `answer_within` limits the wait for TCP's own handshake, which a firewall may never answer.
    `role` is the listener's.
    """
    connection = Connection(credentials.layer(listening=False), credentials.egress)
    connection.to = role
    nonce = secrets.token_bytes(handshake.NONCE_SIZE)
    caller = handshake.Caller(credentials.secret, credentials.run, route, nonce)
    try:
        async with asyncio.timeout(2 * HANDSHAKE_SECONDS):
            async with asyncio.timeout(answer_within):
                made = await _connect(address)
            await asyncio.get_running_loop().create_connection(lambda: connection, sock=made)
            connection.delay_acknowledgements()
            connection.write(frame(caller.hello))
            connection.write(frame(caller.answer(body_of(await connection.next_frame()))))
            caller.conclude(body_of(await connection.next_frame()))
    except BaseException:
        connection.close()
        raise
    connection.traffic = "control"
    return connection, caller.run


class _Incoming(Connection):
    def __init__(self, credentials: Credentials, accept: Callable[[Connection], None]) -> None:
        super().__init__(credentials.layer(listening=True), credentials.egress)
        self._accept, self.accepted = accept, True

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        # asyncio's own loop does this only for sockets that it made itself.
        with contextlib.suppress(OSError):
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.delay_acknowledgements()
        self._accept(self)

    def data_received(self, data: bytes) -> None:
        if self.received or len(data) < 2 or data.startswith(_TLS_RECORD) == bool(self._tls):
            super().data_received(data)
            return
        reason = "only one end uses TLS"
        refusal, self.traffic = frame(handshake.refusal(reason)), "refusal"
        self._put(refusal, refusal)
        self.close(reason)


class Listener:
    """Accepts connections. `admit` gets each proven one and its route, and may refuse it.

    `on_refused` gets the sentence that is logged for a caller which is turned away for good.
    """

    def __init__(
        self,
        credentials: Credentials,
        admit: Callable[[Connection, list[int]], Awaitable[None]],
        on_refused: Callable[[str], object] = lambda sentence: None,
    ) -> None:
        self._credentials, self._admit, self._on_refused = credentials, admit, on_refused
        self._pending: dict[Connection, asyncio.Task[None]] = {}
        self._server: asyncio.Server | None = None
        self._most_pending = _MOST_PENDING
        self.host = ""
        """The address that it is bound to."""

    async def listen(self, address: Address) -> int:
        """Returns the port, which the system picks if the address has 0."""
        loop, listener = asyncio.get_running_loop(), bind(address)
        # Unauthenticated connections must leave enough files for the links and the checkpoint.
        self._most_pending = min(_MOST_PENDING, raise_open_files(8 * _MOST_PENDING) // 4)
        self.host, port = listener.getsockname()[:2]
        self._server = await loop.create_server(
            lambda: _Incoming(self._credentials, self._accept),
            sock=listener,
            backlog=1024,
        )
        return int(port)

    def close(self) -> None:
        if self._server:
            self._server.close()
        for connection, task in list(self._pending.items()):
            task.cancel()
            connection.close()

    def _accept(self, connection: Connection) -> None:
        if len(self._pending) >= self._most_pending:
            oldest = next(iter(self._pending))
            del self._pending[oldest]
            oldest.close("too many connections were waiting")
        self._pending[connection] = asyncio.ensure_future(self._authenticate(connection))

    async def _authenticate(self, connection: Connection) -> None:
        peer, credentials = connection.host("peername"), self._credentials
        nonce = secrets.token_bytes(handshake.NONCE_SIZE)
        listener = handshake.Listener(credentials.secret, credentials.run, nonce)
        try:
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                connection.write(frame(listener.challenge(body_of(await connection.next_frame()))))
                proof = listener.conclude(body_of(await connection.next_frame()))
                connection.hold(frame(proof), 0)
            connection.traffic = "control"
            await self._admit(connection, listener.route)
        except (ProtocolError, OSError) as error:
            reason = "it stayed silent" if isinstance(error, TimeoutError) else str(error)
            log.warning("%s", sentence := f"Refused a connection from {peer}: {reason}.")
            # A refusal is final, and a caller that was only slow should try again.
            if isinstance(error, ProtocolError):
                self._on_refused(sentence)
                connection.traffic = "refusal"
                connection.write(frame(handshake.refusal(reason)))
            connection.close()
        finally:
            self._pending.pop(connection, None)
