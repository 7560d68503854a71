"""Channels over real sockets: each frame reaches its own link, whole and in order."""

import asyncio
import contextlib
from collections import defaultdict
from itertools import count, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netqdsg.drivers.transport.connection import Connection
from netqdsg.drivers.transport.listener import Credentials, Listener, dial
from netqdsg.drivers.transport.mesh import LinkEnd, Mesh
from netqdsg.drivers.transport.tcp import TcpChannel
from netqdsg.protocol.framing import frame
from netqdsg.protocol.messages import Routes

CREDENTIALS = Credentials(b"s" * 16, "run")
# Irregular, so that order by sender and order by receiver differ on every trunk.
EDGES = [(0, 5), (0, 3), (1, 2), (1, 5), (4, 2), (4, 3), (0, 1), (2, 6), (5, 6), (4, 6), (3, 5)]
HOSTS = [0, 0, 1, 1, 0, 1, 2]
WAYS = sorted([*EDGES, *(edge[::-1] for edge in EDGES)])


async def dial_link(address, route):
    return (await dial(address, CREDENTIALS, [1, *route]))[0]


@contextlib.asynccontextmanager
async def meshes(multiplex, due, limit=1000):
    made, addresses, heard, broken = {}, {}, defaultdict(list), []

    def turns(links):
        return (at for k in count() for at, (i, j) in enumerate(links) if due(j, i, k))

    def listener(worker):
        async def admit(connection, route):
            made[worker].attach((route[2], route[1]), connection)

        return Listener(CREDENTIALS, admit)

    with contextlib.ExitStack() as closing:
        for worker in set(HOSTS):
            server = closing.enter_context(contextlib.closing(listener(worker)))
            addresses[str(worker)] = "127.0.0.1", await server.listen(("127.0.0.1", 0))
            ends = [LinkEnd(i, j, HOSTS[j]) for i, j in WAYS if HOSTS[i] == worker]
            routes = Routes(np.zeros(0, int), worker, addresses, multiplex)
            made[worker] = Mesh(ends, routes, limit, lambda *fault: broken.append(fault))
            receivers = {(x.node, x.neighbour): heard[x.neighbour, x.node].append for x in ends}
            for link, receiver in receivers.items():
                made[worker].channels[link].receive = receiver
            made[worker].order_trunks(receivers, turns)
            closing.callback(made[worker].close)
        for mesh in made.values():
            mesh.connect(dial_link, lambda *fault: broken.append(fault))
        async with asyncio.timeout(60):
            await asyncio.gather(*(mesh.connected() for mesh in made.values()))
            yield {way: made[HOSTS[way[0]]].channels[way] for way in WAYS}, heard, broken


@pytest.mark.parametrize("multiplex", [False, True])
@pytest.mark.parametrize("idle", [False, True])
async def test_each_frame_reaches_its_own_link_in_order(multiplex, idle):
    def due(i, j, k):
        return not idle or k in range(i % 3, 99, 1 + j % 3)

    def sent(i, j, k):
        return frame(bytes([i, j, k]) * (k * 20)) if due(i, j, k) else b""

    async with meshes(multiplex, due) as (channels, heard, broken):
        for k in range(9):
            for way in WAYS[:: 1 if k % 2 else -1]:
                channels[way].send(sent(*way, k))
        expected = {way: [sent(*way, k) for k in range(9) if sent(*way, k)] for way in WAYS}
        while sum(map(len, heard.values())) < sum(map(len, expected.values())) and not broken:
            await asyncio.sleep(0.001)
        assert (heard, broken) == (expected, [])
        assert [channels[way].sent for way in WAYS] == [len(b"".join(expected[w])) for w in WAYS]


@pytest.mark.parametrize("multiplex", [False, True])
async def test_a_frame_over_the_limit_breaks_the_link(multiplex):
    async with meshes(multiplex, lambda i, j, k: True, limit=200) as (channels, heard, broken):
        for way in WAYS:
            channels[way].send(frame(bytes(201 if way == (0, 3) else 200)))
        while not any("longer than the limit" in reason for reason, _ in broken):
            await asyncio.sleep(0.001)
        assert heard[0, 3] == []


class Transport:
    def get_extra_info(self, name):
        return None

    def set_protocol(self, protocol):
        pass

    def write(self, data):
        pass


@given(st.lists(st.binary(max_size=140), max_size=8), st.lists(st.integers(0, 600)))
def test_frames_come_whole_however_the_socket_cuts_them(bodies, cuts):
    heard, connection = [], Connection()
    connection.connection_made(Transport())
    channel = TcpChannel(heard.append)
    channel.use(connection)
    connection.attach(heard.append, lambda why: None, 1000)
    stream = b"".join(map(frame, bodies))
    # Also right after each prefix, where a body's first byte may look like a short frame's length.
    after = np.cumsum([0, *(len(frame(body)) for body in bodies)]) + 1
    cuts = sorted({0, len(stream), *(cut for cut in (*cuts, *after) if cut < len(stream))})
    for start, end in pairwise(cuts):
        channel.data_received(stream[start:end])
    assert heard == list(map(frame, bodies))


def test_the_rest_of_a_frame_is_not_taken_for_a_whole_one():
    heard, connection = [], Connection()
    connection.connection_made(Transport())
    channel = TcpChannel(heard.append)
    channel.use(connection)
    connection.attach(heard.append, lambda why: None, 1000)
    channel.data_received(b"\x03")
    channel.data_received(b"\x02ab")
    assert heard == [b"\x03\x02ab"]
