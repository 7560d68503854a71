"""Held writes, and what a connection says that it put on the wire."""

import asyncio
import contextlib
import sys

import pytest

from netqdsg.drivers import clock
from netqdsg.drivers.transport.connection import memory_pair
from netqdsg.drivers.transport.listener import Credentials, Listener, dial
from netqdsg.protocol.framing import frame

A, B = frame(b"a"), frame(b"bb")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs the kernel's counts")


class Seen:
    def __init__(self):
        self.frames = []

    def permits(self, traffic, plain, size, to, address):
        self.frames.append((plain, size))
        return True


@contextlib.asynccontextmanager
async def _pair(egress=None):
    accepted = asyncio.Queue()
    server = Listener(Credentials(b"s" * 16, "run"), lambda made, route: accepted.put(made))
    with contextlib.closing(server):
        async with asyncio.timeout(60):
            address = "127.0.0.1", await server.listen(("127.0.0.1", 0))
            caller, _ = await dial(address, Credentials(b"s" * 16, "run", None, egress), [])
            with contextlib.closing(caller), contextlib.closing(await accepted.get()) as other:
                yield caller, other


@linux
async def test_held_frames_share_a_packet_and_are_logged_apart():
    async with _pair(seen := Seen()) as (caller, other):
        before = caller.kernel_counts().bytes_sent
        caller.hold(A, 600)
        await asyncio.sleep(0.01)
        assert caller.kernel_counts().bytes_sent == before
        caller.write(B)
        assert await other.next_frame() == A
        assert other.received == caller.sent
        assert seen.frames[-2:] == [(A, 2), (B, 3)]


@pytest.mark.parametrize("seconds", [0, 0.01])
async def test_the_earliest_deadline_sends_all_that_is_held(seconds):
    async with _pair() as (caller, other):
        for data, wait in ((A, 600), (B, seconds), (A, 600)):
            caller.hold(data, wait)
        assert [await other.next_frame() for _ in range(3)] == [A, B, A]


@pytest.mark.parametrize("run", [asyncio.run, clock.run], ids=["asyncio", "ours"])
def test_closing_sends_what_is_held(run):
    async def main():
        async with _pair() as (caller, other):
            caller.hold(A, 600)
            caller.close()
            return await other.next_frame()

    assert run(main()) == A


async def test_nothing_is_held_or_on_the_wire_in_memory():
    one, other = memory_pair()
    one.hold(A, 600)
    assert await asyncio.wait_for(other.next_frame(), 60) == A
    assert one.wire_sent() is None


@linux
async def test_both_ends_count_the_same_bytes_after_closing():
    async with _pair() as (caller, other):
        caller.write(A)
        await other.next_frame()
        caller.close()
        with pytest.raises(ConnectionError):
            await other.next_frame()
    # At least a SYN, two frames of the handshake, ours and a FIN.
    assert caller.wire_sent() >= caller.sent + 5 * 40
    assert abs(caller.wire_sent() - other.wire_received()) <= 60
    assert abs(other.wire_sent() - caller.wire_received()) <= 60
