"""TCP between simulated hosts: ordered bytes, refusals, resets and silence. No socket is opened."""

import asyncio
import errno
import hashlib
import socket
from collections import deque
from types import SimpleNamespace
from unittest import mock

PORT = 7470
_FIN, _RESET = "FIN", "RESET"


class Network:
    """`delays` are in seconds, by the set of the two hosts' names. Other pairs have no route."""

    def __init__(self, world, names, delays):
        self.world, self.delays, self.cut = world, delays, set()
        self.hosts = {name: Host(self, name, number) for number, name in enumerate(names, 1)}
        self.trace = hashlib.sha256()
        """Of every byte that was written, and when."""

    def patched(self):
        return mock.patch.multiple(
            "netqdsg.drivers.transport.listener",
            bind=lambda address: SimpleNamespace(getsockname=lambda: address),
            _connect=self._connect,
        )

    def _host_at(self, place):
        return next(each for each in self.hosts.values() if place in (each.address, each.domain))

    def resolve(self, place, port):
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (self._host_at(place).address, port))]

    def carries(self, source, target):
        pair = frozenset((source.name, target.name))
        return target.up and pair in self.delays and pair not in self.cut

    def delay(self, source, target):
        return self.delays[frozenset((source.name, target.name))] * self.world.random.uniform(
            1, 1.3
        )

    async def _connect(self, address):
        source, target, pause = self.world.running.host, self._host_at(address[0]), 1
        while source is not target and not self.carries(source, target):
            await asyncio.sleep(pause)
            pause *= 2
        await asyncio.sleep(2 * self.delay(source, target))
        if not target.up:
            await asyncio.Future()
        if not target.accept:
            raise ConnectionRefusedError(errno.ECONNREFUSED, "refused")
        ours, theirs = End(source), End(target)
        ours.other, theirs.other = theirs, ours
        theirs.process.call_soon(theirs.open, target.accept())
        return ours


class Host:
    def __init__(self, network, name, number):
        self.network, self.name = network, name
        self.address, self.domain = f"192.0.2.{number}", f"host-{number}.invalid"
        self.clock_error = network.world.random.uniform(-2, 2)
        self.up, self.process, self.accept, self.ends = True, None, None, []
        self.connections = 0

    def listen(self, factory):
        self.accept = factory
        return SimpleNamespace(close=lambda: setattr(self, "accept", None))

    def close_sockets(self):
        """As the kernel does for a process that exits."""
        ends, self.ends, self.accept = self.ends, [], None
        for end in ends:
            end.close()

    def kill(self, silently):
        """If the whole host dies, no neighbour is told, and its last writes may be lost too."""
        self.process.kill()
        self.up, random = not silently, self.network.world.random
        for end in self.ends:
            for _ in range(random.randint(0, len(end.in_flight)) * silently):
                end.in_flight.pop()
            end.closed = True
            if not silently:
                end.send(_RESET)
        self.ends, self.accept = [], None


class End(asyncio.Transport):
    """One end of a connection. It stands for its own socket too."""

    def __init__(self, host):
        self.host, self.process, self.other = host, host.process, None
        self.closed, self.in_flight = False, deque()
        self._network, self._world = host.network, host.network.world
        self._protocol, self._moving = None, False
        host.ends.append(self)
        host.connections += 1

    def open(self, protocol):
        self._protocol = protocol
        protocol.connection_made(self)
        return protocol

    def write(self, data):
        if not self.closed:
            self._network.trace.update(repr(self._world.now).encode() + data)
            self.send(bytes(data))

    def close(self):
        if not self.closed:
            self.send(_FIN)
            self._lose(None)

    abort = close

    def _lose(self, error):
        self.closed = True
        if self._protocol:
            self.process.call_soon(self._protocol.connection_lost, error)

    def send(self, packet):
        delay = self._network.delay(self.host, self.other.host)
        self.in_flight.append((self._world.now + delay, packet))
        if not self._moving:
            self._moving = True
            self._world.after(delay, self._move, 0.2)

    def _move(self, back_off):
        world = self._world
        if self.in_flight and not self._network.carries(self.host, self.other.host):
            # TCP tries again, ever more rarely, unless its own host has died.
            if self.host.up and back_off < 1000:
                world.after(min(back_off, 120), self._move, 2 * back_off)
                return
            self.in_flight.clear()
        while self.in_flight and self.in_flight[0][0] <= world.now + 1e-9:
            self.other.arrive(self.in_flight.popleft()[1])
        self._moving = bool(self.in_flight)
        if self._moving:
            world.after(self.in_flight[0][0] - world.now, self._move, 0.2)

    def arrive(self, packet):
        if not self.closed:
            self.process.call_soon(self._read, packet)
        elif isinstance(packet, bytes):
            self.send(_RESET)

    def _read(self, packet):
        if self.closed:
            return
        if isinstance(packet, bytes):
            self._protocol.data_received(packet)
        else:
            self._lose(ConnectionResetError() if packet == _RESET else None)

    def is_closing(self):
        return self.closed

    def get_write_buffer_size(self):
        return 0

    def get_extra_info(self, name, default=None):
        places = {"sockname": self.host, "peername": self.other.host}
        return (places[name].address, PORT) if name in places else {"socket": self}.get(name)

    def setsockopt(self, *_):
        pass

    def getsockopt(self, *_):
        raise OSError("there is no kernel to count packets")
