"""The channels of one worker's nodes, and the sockets under them."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from netqdsg.drivers.transport.address import Address, format_address
from netqdsg.drivers.transport.channel import Channel, MemoryChannel, Receiver
from netqdsg.drivers.transport.connection import Connection
from netqdsg.drivers.transport.listener import cause_of
from netqdsg.drivers.transport.multiplex import Trunk, TrunkChannel
from netqdsg.drivers.transport.relayed import RelayedConnection
from netqdsg.drivers.transport.tcp import TcpChannel
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.messages import Relayed, Routes
from netqdsg.system import allow_open_files

# Far below what a listener lets wait for the handshake, even when several workers dial it at once.
_DIALS_AT_ONCE = 32

Route = tuple[int, int]
"""The two ends of a socket, ours first: nodes, or with `multiplex` workers."""
Dial = Callable[[Address, Route], Awaitable[Connection]]


@dataclass(frozen=True)
class LinkEnd:
    """Our end of a link, from our `node` to a `neighbour` that the worker `host` runs."""

    node: int
    neighbour: int
    host: int


Turns = Callable[[list[Route]], Iterator[int]]
"""Given some links as node and neighbour: the place among them of each frame that will come."""
OnBroken = Callable[[str, list[Route]], None]
"""Takes the reason, and the node and neighbour of each link that has failed."""


class Mesh:
    """Makes a channel for each end of a link.

    Args:
        ends: By node, then by neighbour.
        routes: Where the other workers are.
        frame_limit: The longest frame that a neighbour may send.
        on_broken: Called when a socket fails.
    """

    def __init__(
        self,
        ends: Sequence[LinkEnd],
        routes: Routes,
        frame_limit: int,
        on_broken: OnBroken,
    ) -> None:
        self._routes, self._frame_limit, self._on_broken = routes, frame_limit, on_broken
        self.connections: list[Connection] = []
        self._trunks: dict[int, Trunk] = defaultdict(Trunk)
        self._carried: dict[Route, list[LinkEnd]] = defaultdict(list)
        self.channels = {(end.node, end.neighbour): self._channel(end) for end in ends}
        """By node and neighbour, in the order of `ends`."""
        for (node, neighbour), channel in self.channels.items():
            if isinstance(channel, MemoryChannel):
                channel.peer = self.channels[neighbour, node]
        self._unconnected = set(self._carried)
        self._complete = asyncio.Event()
        self._dials = asyncio.Semaphore(_DIALS_AT_ONCE)
        self._dialling: dict[int, asyncio.Task[bool]] = {}
        self._dialling_back: list[asyncio.Task[None]] = []
        self.relayed: dict[Route, Connection] = {}
        allow_open_files(len(self._carried))

    def _channel(self, end: LinkEnd) -> Channel:
        routes = self._routes
        if not routes.multiplex:
            self._carried[end.node, end.neighbour].append(end)
            return TcpChannel()
        if end.host == routes.worker:
            return MemoryChannel()
        self._carried[routes.worker, end.host].append(end)
        return TrunkChannel(self._trunks[end.host])

    def order_trunks(self, receivers: Mapping[Route, Receiver], turns: Turns) -> None:
        """Tells each trunk which links it has in a new stage, by node and neighbour."""
        for host, trunk in self._trunks.items():
            ends = self._carried[self._routes.worker, host]
            links = [link for end in ends if (link := (end.node, end.neighbour)) in receivers]
            sending = [
                each for link in links if isinstance(each := self.channels[link], TrunkChannel)
            ]
            # The other worker writes by its own nodes first.
            links.sort(key=lambda link: link[::-1])
            trunk.begin(sending, map([receivers[link] for link in links].__getitem__, turns(links)))

    def connect(self, dial: Dial, on_unreached: Callable[[int, str], None]) -> None:
        """Dials the sockets whose lower end is ours, in the background.

        `on_unreached` takes a worker that could not be dialled, and the reason.
        """
        self._dial, self._on_unreached = dial, on_unreached
        ours = defaultdict(list)
        for route, ends in self._carried.items():
            if route[0] < route[1]:
                ours[ends[0].host].append(route)
        for peer, routes in ours.items():
            self._dialling[peer] = asyncio.ensure_future(self._dial_peer(peer, routes))

    async def connected(self) -> None:
        """Returns once all links are made, in whatever way."""
        if self._unconnected:
            await self._complete.wait()

    def dial_back(self, peer: int) -> None:
        """Dials the sockets that this worker could not, once our own share of them is done."""
        earlier = self._dialling.get(peer)

        async def dial_the_rest() -> None:
            if earlier is None or await earlier:
                await self._dial_peer(peer, self._left_with(peer))

        self._dialling_back.append(asyncio.ensure_future(dial_the_rest()))

    def _left_with(self, peer: int) -> list[Route]:
        return sorted(route for route in self._unconnected if self._carried[route][0].host == peer)

    async def _dial_peer(self, peer: int, routes: list[Route]) -> bool:
        """Stops at the first failure, and reports it only once no dial is still under way."""
        address, waiting = self._routes.addresses.get(str(peer)), iter(routes)
        failures = [] if address else ["it listens only on its own host's loopback"]

        async def dial_in_turn(address: Address) -> None:
            for route in waiting:
                async with self._dials:
                    if failures:
                        return
                    try:
                        self.attach(route, await self._dial(address, route))
                    except (OSError, ProtocolError) as error:
                        cause = cause_of(error) if isinstance(error, OSError) else error
                        place = format_address((address[0] or "the coordinator's host", address[1]))
                        failures.append(f"{place} cannot be reached: {cause}")

        if address:
            await asyncio.gather(*(dial_in_turn(address) for _ in routes[:_DIALS_AT_ONCE]))
        if failures:
            self._on_unreached(peer, failures[0])
        return not failures

    def relay(self, peer: int, send: Callable[[Relayed], None]) -> None:
        """Makes the links that are left with this worker through `send`; our own, in memory."""
        loop = asyncio.get_running_loop()

        def forward(route: Route, data: bytes) -> None:
            message = Relayed(peer, (route[1], route[0]), data)
            if peer == self._routes.worker:
                loop.call_soon(self.take_relayed, message)
            else:
                send(message)

        for route in self._left_with(peer):
            self.relayed[route] = RelayedConnection(partial(forward, route))
            self.attach(route, self.relayed[route])

    def take_relayed(self, message: Relayed) -> None:
        if message.route not in self.relayed:
            raise ProtocolError("this run relays no such link")
        self.relayed[message.route].data_received(message.data)

    def attach(self, route: Route, connection: Connection) -> None:
        """Puts a new socket to use, whichever end dialled it."""
        if route not in self._unconnected:
            raise ProtocolError("this run has no such link, or has it already")
        ends = self._carried[route]
        links = [(end.node, end.neighbour) for end in ends]
        # Only a site's egress asks, and a site has one link on each socket.
        connection.traffic, connection.to = "link", ends[0].neighbour
        receive: Receiver = partial(_pass_on, self.channels[links[0]])
        if self._routes.multiplex:
            trunk = self._trunks[route[1]]
            trunk.connection, receive = connection, trunk.receive
        for end in ends:
            self.channels[end.node, end.neighbour].use(connection)
        self.connections.append(connection)
        connection.attach(receive, lambda why: self._on_broken(why, links), self._frame_limit)
        self._unconnected.remove(route)
        if not self._unconnected:
            self._complete.set()

    def close(self) -> None:
        """Closes every socket."""
        for task in (*self._dialling.values(), *self._dialling_back):
            task.cancel()
        for connection in self.connections:
            connection.close()


def _pass_on(channel: Channel, frame: bytes) -> None:
    channel.receive(frame)
