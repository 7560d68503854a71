"""Meshes over real UDP sockets on loopback."""

import asyncio
import contextlib
import errno
import math
import random
import socket
import sys
import time
import tracemalloc
from collections import defaultdict
from itertools import pairwise

import pytest

from netqdsg.drivers import clock
from netqdsg.drivers.transport import udp, udp_socket
from netqdsg.drivers.transport.udp import DatagramEnd, DatagramSocket, UdpMesh
from netqdsg.protocol.datagram import PROBE, WHOLE, Sealer, direction_key
from netqdsg.protocol.framing import ProtocolError, frame

KEY, HOME = b"epoch", "127.0.0.1"
# Nodes 0 and 2 share a worker.
HOSTS, EDGES = [0, 1, 0, 1], [(0, 1), (0, 2), (2, 1), (0, 3)]
WAYS = sorted([*EDGES, *(edge[::-1] for edge in EDGES)])


class Workers:
    def __init__(self, stack, binds=(HOME, HOME)):
        self.stack, self.heard, self.broken = stack, defaultdict(list), []
        self.sockets = [self.closing(DatagramSocket((host, 0))) for host in binds]

    def closing(self, thing):
        return self.stack.enter_context(contextlib.closing(thing))

    def mesh(self, worker, reliable=True, names=(HOME, HOME), loss=0.0, key=KEY):
        ways = [[way for way in WAYS if HOSTS[way[0]] == each] for each in (0, 1)]
        chance = random.Random(worker).random
        ends = [
            DatagramEnd(
                node,
                other,
                names[HOSTS[other]] and (names[HOSTS[other]], self.sockets[HOSTS[other]].port),
                ways[HOSTS[other]].index((other, node)),
                self.heard[other, node].append,
                lambda: chance() < loss,
            )
            for node, other in ways[worker]
        ]
        return self.closing(
            UdpMesh(self.sockets[worker], ends, key, reliable, 2**32 - 1, self.on_broken)
        )

    def on_broken(self, reason, nodes):
        self.broken.append((reason, nodes))

    async def connect(self, **options):
        self.meshes = [self.mesh(worker, **options) for worker in (0, 1)]
        assert await asyncio.gather(*(mesh.connect(30) for mesh in self.meshes)) == [True, True]
        self.channels = self.meshes[0].channels | self.meshes[1].channels

    async def exchange(self, sizes):
        for size in sizes:
            frames = {way: frame(random.Random(str(way)).randbytes(size)) for way in WAYS}
            for way, channel in self.channels.items():
                self.heard[way].clear()
                channel.send(b"")
                channel.send(frames[way])
            await eventually(lambda: all(self.heard[way] for way in WAYS))
            assert self.heard == {way: [frames[way]] for way in WAYS}
        assert not self.broken

    def stranger(self):
        plain = self.closing(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        plain.bind((HOME, 0))
        plain.setblocking(False)
        return plain


async def eventually(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.001)


def with_workers(test, binds=(HOME, HOME), run=clock.run):
    async def main():
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
        with contextlib.ExitStack() as stack:
            await test(Workers(stack, binds))
        assert not errors

    run(main())


class Tap:
    """Stands before a real socket, to see what is sent and to refuse some of it."""

    def __init__(self, owner, refusals=()):
        self._real, self.sizes, self._refusals = owner._socket, [], list(refusals)
        owner._socket = self

    def __getattr__(self, name):
        return getattr(self._real, name)

    def sendto(self, datagram, place):
        self.sizes.append(len(datagram))
        if self._refusals:
            raise OSError(self._refusals.pop(), "refused")
        self._real.sendto(datagram, place)


@pytest.mark.parametrize("run", [clock.run, asyncio.run])
@pytest.mark.parametrize("reliable", [True, False])
def test_each_frame_reaches_its_own_link_and_is_counted(reliable, run):
    async def test(workers):
        taps = [Tap(each) for each in workers.sockets]
        await workers.connect(reliable=reliable)
        await workers.exchange([0, 10, 127, 128, 20_000])
        for mesh, tap in zip(workers.meshes, taps, strict=True):
            channels = mesh.channels.values()
            assert mesh.wire_sent == sum(each.wire_sent for each in channels) == sum(tap.sizes)
            assert sum(each.datagrams_sent for each in channels) == len(tap.sizes)
            assert {each.sent for each in channels} == {1 + 11 + 128 + 130 + 20_003}
            assert all(each.rtt > 0 and each.datagrams_received >= 22 for each in channels)
            assert not mesh.rejected

    with_workers(test, run=run)


@pytest.mark.parametrize(
    ("loss", "size"), [(0.2, 30_000), pytest.param(0.5, 5000, marks=pytest.mark.slow)]
)
def test_links_connect_and_deliver_under_loss(loss, size):
    async def test(workers):
        await workers.connect(loss=loss)
        await workers.exchange([10] * 5 + [size])
        assert any(each.datagrams_resent for each in workers.channels.values())

    with_workers(test)


@pytest.mark.slow
@pytest.mark.parametrize("reliable", [True, False])
def test_a_frame_of_megabytes_arrives_under_loss(reliable):
    async def test(workers):
        await workers.connect(reliable=reliable, loss=0.2)
        whole = frame(random.Random(0).randbytes(5_000_000))
        workers.channels[0, 1].send(whole)
        await eventually(lambda: workers.heard[0, 1])
        assert workers.heard[0, 1] == [whole]

    with_workers(test)


def test_an_answer_that_came_while_the_loop_was_busy_prevents_a_repeat():
    async def test(workers):
        await workers.connect(reliable=False)
        workers.channels[0, 1].send(frame(bytes(2000)))
        workers.sockets[1].read()
        time.sleep(0.5)
        workers.meshes[0]._wake()
        assert workers.heard[0, 1]
        assert not workers.channels[0, 1].datagrams_resent

    with_workers(test)


def test_what_the_system_refuses_to_send_is_only_lost():
    async def test(workers):
        refusals = [errno.EPERM, errno.EAGAIN, errno.ENOBUFS, errno.ECONNREFUSED] * 2
        tap = Tap(workers.sockets[0], refusals)
        await workers.connect()
        await workers.exchange([10])
        assert len(tap.sizes) > 8
        assert workers.meshes[0].wire_sent == sum(tap.sizes[8:])

    with_workers(test)


@pytest.mark.parametrize(
    ("binds", "names"),
    [
        ((HOME, HOME), ("localhost", None)),
        (("::1", "::1"), ("::1", "::1")),
        (("::", HOME), (HOME, HOME)),
        (("::", "::1"), ("::1", None)),
    ],
)
def test_addresses_are_resolved_or_learnt(binds, names):
    async def test(workers):
        await workers.connect(names=names)
        await workers.exchange([10, 3000])

    if binds[0] != HOME:
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("there is no IPv6 here")
    with_workers(test, binds)


def test_a_taken_port_is_an_error():
    async def test(workers):
        with pytest.raises(OSError, match="in use"):
            DatagramSocket((HOME, workers.sockets[0].port))

    with_workers(test)


def test_a_silent_worker_is_named_with_the_remedy():
    async def test(workers):
        assert not await workers.mesh(0).connect(0.1)
        ((reason, nodes),) = workers.broken
        assert reason.startswith(f"{HOME}:{workers.sockets[1].port} answered no UDP datagram")
        assert "--advertise" in reason
        assert "--runtime tcp" in reason
        assert nodes == [(0, 1)]

    with_workers(test)


def test_a_frame_may_come_before_connect_and_a_refused_one_breaks_its_link():
    def refuse(_):
        raise ProtocolError("too early")

    async def test(workers):
        late, early = workers.mesh(0), workers.mesh(1)
        late.channels[0, 3].receive = refuse
        assert await early.connect(30)
        for way in [(3, 0), (3, 0), (1, 0)]:
            early.channels[way].send(frame(b"early"))
        await eventually(lambda: workers.heard[1, 0])
        assert workers.heard[1, 0] == [frame(b"early")]
        assert workers.broken == [("too early", [(0, 3)])]

    with_workers(test)


def test_the_socket_outlasts_an_epoch_whose_datagrams_are_then_rejected():
    async def test(workers):
        await workers.connect()
        old = workers.channels[1, 0]
        old.send(frame(b"stale"))
        for mesh in workers.meshes:
            mesh.close()
        sent = old.datagrams_sent
        old.send(frame(b"closed"))
        await workers.connect(key=b"next")
        await workers.exchange([10])
        assert workers.meshes[0].rejected
        assert old.datagrams_sent == sent

    with_workers(test)


def test_bad_datagrams_are_counted_unanswered_and_not_kept():
    async def test(workers):
        mesh, stranger = workers.mesh(0, reliable=False), workers.stranger()
        target, draw = (HOME, workers.sockets[0].port), random.Random(0)
        sealer = Sealer(direction_key(KEY, 1, 0), 0)
        good = sealer.seal(WHOLE, b"good")
        stranger.sendto(good, target)
        await eventually(lambda: workers.heard[1, 0])
        bad = [b"", good, good[:-1], sealer.seal(WHOLE, bytes(1224)), bytes(9000)]
        bad += [sealer.seal(WHOLE, bytes(1223)) + b"\0"]
        bad += [Sealer(direction_key(KEY, 0, 1), 0).seal(PROBE, b"")]
        bad += [b"\0" + draw.randbytes(1000) for _ in range(43)]
        tracemalloc.start()
        for batch in range(1, 21):
            for datagram in bad:
                stranger.sendto(datagram, target)
            await eventually(lambda batch=batch: mesh.rejected == 50 * batch)
        kept = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert kept < 100_000
        assert workers.heard[1, 0] == [frame(b"good")]
        assert (mesh.wire_sent, mesh.channels[0, 1].datagrams_received) == (0, 1)

    with_workers(test)


def test_a_link_follows_only_the_newest_valid_datagram():
    async def test(workers):
        mesh, sealer = workers.mesh(0, reliable=False), Sealer(direction_key(KEY, 1, 0), 0)
        first, delayed, newest = (sealer.seal(WHOLE, b"body") for _ in range(3))
        before, after = workers.stranger(), workers.stranger()
        for source, each in [(before, first), (after, newest), (before, delayed), (before, newest)]:
            source.sendto(each, (HOME, workers.sockets[0].port))
        await eventually(lambda: mesh.rejected)
        mesh.channels[0, 1].send(frame(b"reply"))
        after.settimeout(5)
        assert b"reply" in after.recv(100)

    with_workers(test)


def test_frames_are_cut_for_a_route_with_a_small_mtu(monkeypatch):
    async def test(workers):
        tap = Tap(workers.sockets[0])
        await workers.connect()
        await workers.exchange([600, 5000])
        assert max(tap.sizes) == 548

    monkeypatch.setattr(udp_socket, "_route_payload", lambda _: 548)
    with_workers(test)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a route's MTU")
def test_the_kernel_is_asked_for_the_mtu():
    assert udp_socket._route_payload((HOME, 9)) > 1232


def test_an_idle_worker_keeps_each_path_open_for_few_bytes(monkeypatch):
    async def test(workers):
        await workers.connect()
        await workers.exchange([10])
        mesh, tap, times = workers.meshes[0], Tap(workers.sockets[0]), []
        await eventually(lambda: all(x.link.deadline == math.inf for x in mesh.channels.values()))
        tap.sizes.clear()
        # A day of checks, without the waits between them.
        for second in range(0, 86400, int(udp.CHECK_SECONDS)):
            before = len(tap.sizes)
            mesh._idle_timer.cancel()
            mesh._keep_alive()
            times += [second] * (len(tap.sizes) > before)
        gaps = [after - before for before, after in pairwise([0, *times])]
        assert max(gaps[:25]) < 30 < max(gaps) < 120
        # It has three links to the other worker, and two ends of its own.
        assert sum(size + 28 for size in tap.sizes) / 2 < 40_000
        await workers.exchange([10, 3000])

        monkeypatch.setattr(udp, "CHECK_SECONDS", 0.001)
        await workers.connect(key=b"later")
        heard = workers.channels[1, 0]
        await eventually(lambda: heard.datagrams_received > 20)

    with_workers(test)
