"""Makes a peer's links: it listens, dials each address until someone answers, and greets."""

import asyncio
import contextlib
import hashlib
import logging
import socket
from collections import deque
from collections.abc import Callable
from typing import Any

from netqdsg.drivers.peer.config import PeerConfig
from netqdsg.drivers.peer.egress import PeerEgress
from netqdsg.drivers.peer.link import USUAL_LIMIT, Link
from netqdsg.drivers.peer.traffic import Traffic
from netqdsg.drivers.transport.address import ALL_ADDRESSES, Address, format_address
from netqdsg.drivers.transport.connection import Connection
from netqdsg.drivers.transport.listener import ANSWER_SECONDS, Listener, cause_of, dial
from netqdsg.errors import InputError
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.liveness import dial_cost, redial_pause
from netqdsg.protocol.packets import refused_dial
from netqdsg.protocol.peers.directory import LONGEST_NAME
from netqdsg.protocol.peers.messages import Greeting, Options

log = logging.getLogger("netqdsg")

# In the handshake. A coordinator and a worker each refuse a route of this length.
_ROUTE = [0, 0]
# A neighbour that starts later most likely dials us, so there is no hurry.
_SHORTEST_PAUSE, _PAUSE_AFTER_REFUSAL = 1.0, 5.0
_MOST_REFUSALS = 16
# One neighbour's refusal may be its own fault, so another gets this long to dial us.
_SECONDS_IF_ONE_REFUSES = 15.0


class Neighbours:
    """At most one link to each neighbouring process.

    Args:
        config: The peer's.
        started: When the peer did: see `Announcement`.
        now: A clock in seconds.
        egress: All sockets pass through it.
        on_change: Called when a link has been made, or lost.
        on_message: Takes each message after the greeting, and may raise `ProtocolError`.
    """

    def __init__(
        self,
        config: PeerConfig,
        started: int,
        now: Callable[[], float],
        egress: PeerEgress,
        on_change: Callable[[Link], None],
        on_message: Callable[[Link, Any], None],
    ) -> None:
        self._config, self._now, self._egress = config, now, egress
        self._on_change, self._on_message = on_change, on_message
        digest = hashlib.sha256(repr(sorted(config.options.items())).encode()).digest()[:6]
        self._greeting = Greeting(config.name, started, "", 0, digest)
        self.traffic = Traffic()
        self.links: list[Link] = []
        self._greeting_links: list[Link] = []
        self._ever_linked = False
        self._cut_off: deque[tuple[str, int]] = deque(maxlen=_MOST_REFUSALS)
        """Processes that broke the protocol, and would otherwise end every fit."""
        self._names: dict[Address, str] = {}
        """Who last answered at each address."""
        self._failures: dict[Address, str] = {}
        self._dial_costs: dict[Address, int] = {}
        self._refused: dict[Address, tuple[float, str]] = {}
        """Since when, and why."""
        self.refusals: list[str] = []
        self.fatal: InputError | None = None
        """Why this peer cannot take part, once that is clear."""
        self._wake = {address: asyncio.Event() for address in config.neighbours}
        self._listener = Listener(config.worker.credentials, self._admit, self._note_refusal)
        self._dialling: list[asyncio.Task[None]] = []
        self._open_dials = 0
        self._unwanted: set[str] = set()

    async def open(self) -> Address:
        """Returns the address that it listens on."""
        self._greeting.port = port = await self._listener.listen(self._config.listen)
        if self._listener.host not in ALL_ADDRESSES:
            self._greeting.host = self._listener.host
        self._dialling = [asyncio.ensure_future(self._keep_dialling(x)) for x in self._wake]
        return self._listener.host, port

    def close(self) -> None:
        self._on_change = lambda link: None
        self._listener.close()
        for task in self._dialling:
            task.cancel()
        for link in (*self.links, *self._greeting_links):
            link.connection.close()

    def check(self) -> None:
        for link in (*self.links, *self._greeting_links):
            link.check()
        if self._refused and not self._ever_linked and self._refused.keys() >= {*self.unanswered()}:
            # So a peer that differs from the rest leaves, and they do not.
            since, reason = min(self._refused.values())
            sure = len(self._refused) > 1 or self._config.expected == 2
            if sure or self._now() - since > _SECONDS_IF_ONE_REFUSES:
                self.fatal = InputError(reason)

    @property
    def linking(self) -> bool:
        """Whether a link is being made."""
        return bool(self._open_dials or self._greeting_links)

    def unanswered(self) -> list[Address]:
        """The addresses that we were given, and have no link to."""
        linked = {self._config.name, *self._unwanted, *(link.name for link in self.links)}
        return [address for address in self._wake if self._names.get(address) not in linked]

    def describe(self, address: Address) -> str:
        cause = (
            "it refused the link"
            if address in self._refused
            else self._failures.get(address, "lost")
        )
        return f"{format_address(address)} ({cause})"

    def listening_addresses(self) -> list[Address]:
        return [link.address or _listening_address(link) for link in list(self.links)]

    def dial_now(self) -> None:
        for wake in self._wake.values():
            wake.set()

    def stop_dialling(self, name: str) -> None:
        self._unwanted.add(name)

    async def _keep_dialling(self, address: Address) -> None:
        wake, since = self._wake[address], self._now()
        while True:
            wake.clear()
            await self._recognize(address)
            if address not in self.unanswered():
                await wake.wait()
                since = self._now()
                continue
            if not any(link.address == address for link in self._greeting_links):
                await self._dial(address)
            least = _PAUSE_AFTER_REFUSAL if address in self._refused else _SHORTEST_PAUSE
            cost = sum(self._dial_costs.get(each, 1) for each in self.unanswered()) or 1
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(redial_pause(self._now() - since, cost), least)):
                    await wake.wait()

    async def _recognize(self, address: Address) -> None:
        """Finds whether the neighbour at a host's name has dialled us, so that we need not."""
        callers = [x for x in self.links if x.name not in self._names.values()]
        if address in self.unanswered() and any(x.greeting.port == address[1] for x in callers):
            with contextlib.suppress(OSError):
                loop = asyncio.get_running_loop()
                found = await loop.getaddrinfo(*address, type=socket.SOCK_STREAM)
                for link in callers:
                    if _listening_address(link) in [each[-1][:2] for each in found]:
                        self._names[address] = link.name
                        self._on_change(link)

    async def _dial(self, address: Address) -> None:
        credentials = self._config.worker.credentials
        self._open_dials += 1
        try:
            connection, _ = await dial(address, credentials, _ROUTE, ANSWER_SECONDS, "neighbour")
        except ProtocolError as error:
            remedy = "check the address, the secret and the --tls options"
            self._refuse(address, f"Cannot link to {format_address(address)} ({error}): {remedy}.")
        except OSError as error:
            self._failures[address], self._dial_costs[address] = cause_of(error), dial_cost(error)
            self._refused.pop(address, None)
            if isinstance(error, ConnectionRefusedError):
                self.traffic.add_failed_dial(refused_dial(address[0]))
        else:
            self._adopt(connection, address)
        finally:
            self._open_dials -= 1

    async def _admit(self, connection: Connection, route: list[int]) -> None:
        if route == _ROUTE:
            self._adopt(connection, None).send(self._greeting)
        elif link := next((x for x in self.links if [x.greeting.started] == route), None):
            # The neighbour is busy with a long step: see `drivers.worker.busy`.
            self.traffic.add(connection)
            connection.attach(lambda _: link.liveness.heard(self._now()), lambda _: None, 64)
        else:
            connection.write(m.encode(m.Bye(2, "That is a peer's port: use `netqdsg peer`.")))
            raise ProtocolError("this is a peer's port, and the caller is no peer")

    def _adopt(self, connection: Connection, address: Address | None) -> Link:
        timeout = self._config.settings.heartbeat_timeout
        link = Link(connection, address, self._now, timeout, self.traffic)
        connection.egress, connection.to = self._egress.of_link(), "neighbour"
        self._greeting_links.append(link)
        connection.attach(lambda x: self._receive(link, x), lambda _: self._lose(link), USUAL_LIMIT)
        return link

    def _receive(self, link: Link, frame: bytes) -> None:
        if (message := link.take(frame)) is None:
            return
        if link in self.links:
            self._on_message(link, message)
        elif isinstance(message, Greeting) and not link.name:
            self._greeted(link, message)
        elif isinstance(message, Options) and link.name:
            ours, theirs = self._config.options, message.by_flag
            differences = "; ".join(
                f"{flag} is {ours.get(flag)} here, and {theirs.get(flag)} there"
                for flag in sorted(ours | theirs)[:256]
                if ours.get(flag) != theirs.get(flag)
            )
            reason = f"The options of peer {link.name!r} differ: {differences[:1000]}."
            self._refuse(self._address_of(link), f"{reason} Give every peer the same.")
            link.connection.close()
        else:
            raise ProtocolError("it is no peer")

    def _greeted(self, link: Link, theirs: Greeting) -> None:
        if not 0 < len(theirs.name) <= LONGEST_NAME:
            raise ProtocolError("its name is not valid")
        ours, link.greeting, link.connection.to = self._greeting, theirs, f"node {theirs.name}"
        address, process = self._address_of(link), (theirs.name, theirs.started)
        twins = [each for each in self.links if (each.name, each.greeting.started) == process]
        if process == (ours.name, ours.started) or (twins and link.address):
            # Every host may be given the same list, with its own address in it.
            self._names |= {address: theirs.name} if address else {}
            link.connection.close()
            return
        if process in self._cut_off:
            link.connection.close()
            return
        if link.address:
            link.send(ours)
        if theirs.options != ours.options:
            link.send(Options(self._config.options))
        elif theirs.name == ours.name:
            self.meet_namesake(theirs.started)
            link.connection.close()
        elif twins and twins[0].address and ours.name < theirs.name:
            link.connection.close()  # Both dialled at once, and the first name's call stands.
        else:
            for twin in twins:
                twin.connection.close()
            self._names |= {address: theirs.name} if address else {}
            self._refused = {key: why for key, why in self._refused.items() if key != address}
            self._greeting_links.remove(link)
            self.links.append(link)
            self._ever_linked = True
            self._on_change(link)
            for other, wake in self._wake.items():
                if not address and other[1] == theirs.port:
                    wake.set()

    def _address_of(self, link: Link) -> Address | None:
        """Among those that we were given, as far as their spelling tells."""
        listening = _listening_address(link)
        return link.address or (listening if listening in self._wake else None)

    def meet_namesake(self, started: int) -> None:
        """The one that started later leaves."""
        reason = f"Two peers are named {self._config.name!r}: give each its own --node."
        if started < self._greeting.started:
            self.fatal = InputError(reason)
        else:
            self._refuse(None, f"{reason} The other one was refused.")

    def _refuse(self, address: Address | None, reason: str) -> None:
        if address:
            self._refused.setdefault(address, (self._now(), reason))
        if self._note_refusal(reason):
            log.warning("%s", reason)

    def _note_refusal(self, reason: str) -> bool:
        """Returns whether it is new."""
        if new := reason not in self.refusals and len(self.refusals) < _MOST_REFUSALS:
            self.refusals.append(reason)
        return new

    def _lose(self, link: Link) -> None:
        if link in self._greeting_links:
            self._greeting_links.remove(link)
            if link.address and link.connection.broke_protocol:
                where = format_address(link.address)
                self._refuse(link.address, f"{where} is no peer's port: check --neighbour.")
            return
        self.links.remove(link)
        if link.connection.broke_protocol:
            self._cut_off.append((link.name, link.greeting.started))
            self._refuse(None, f"Peer {link.name!r} is cut off: {link.connection.lost}.")
        for address, name in self._names.items():
            if name == link.name:
                self._failures[address] = link.connection.lost or ""
                asyncio.get_running_loop().call_later(_SHORTEST_PAUSE, self._wake[address].set)
        self._on_change(link)


def _listening_address(link: Link) -> Address:
    host = link.greeting.host or link.connection.host("peername").removeprefix("::ffff:")
    return host, link.greeting.port
