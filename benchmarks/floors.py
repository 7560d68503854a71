"""What a round costs at the least: on bare sockets, and as one numpy loop."""

import asyncio
import multiprocessing
import socket
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import uvloop

from netqdsg.arrays import Floats, Ints
from netqdsg.system import give_own_cores

MESSAGE = bytes(12)


class _Counting(asyncio.Protocol):
    def __init__(self, count: Callable[[int], None]) -> None:
        self.count = count

    def data_received(self, data: bytes) -> None:
        self.count(len(data))


async def _exchange(links: list[socket.socket], barrier: socket.socket, rounds: int) -> float:
    """Callbacks only: no tasks, no maths, and the two processes keep the barrier themselves."""
    loop, finished = asyncio.get_running_loop(), asyncio.Event()
    heard = announced = other_announced = done = 0

    def send() -> None:
        for write in writes:
            write(MESSAGE)

    def on_link(size: int) -> None:
        nonlocal heard, announced
        heard += size
        if announced == done and heard >= (done + 1) * len(links) * len(MESSAGE):
            announced += 1
            to_other.write(b"!")
            on_barrier(0)

    def on_barrier(count: int) -> None:
        nonlocal other_announced, done
        other_announced += count
        if announced > done < other_announced:
            done += 1
            if done == rounds:
                finished.set()
            else:
                send()

    writes = []
    for link in links:
        transport, _ = await loop.create_connection(lambda: _Counting(on_link), sock=link)
        writes.append(transport.write)
    to_other, _ = await loop.create_connection(lambda: _Counting(on_barrier), sock=barrier)
    began = time.perf_counter()
    send()
    await finished.wait()
    return rounds / (time.perf_counter() - began)


def _side(links: list[socket.socket], barrier: socket.socket, rounds: int, rates: Any) -> None:
    rates.put(uvloop.run(_exchange(links, barrier, rounds)))


def socket_floor(edges: Ints, nodes: int, rounds: int) -> float:
    """Rounds a second, with a TCP socket for each edge and half the nodes in each process."""
    sides: list[list[socket.socket]] = [[], []]
    with socket.create_server(("127.0.0.1", 0)) as server:

        def pair() -> tuple[socket.socket, socket.socket]:
            return socket.create_connection(server.getsockname()), server.accept()[0]

        barrier = pair()
        for edge in edges:
            for node, end in zip(edge, pair(), strict=True):
                sides[int(node >= nodes / 2)].append(end)
    context = multiprocessing.get_context("fork")
    rates = context.Queue()
    processes = [
        context.Process(target=_side, args=(links, end, rounds, rates), daemon=True)
        for links, end in zip(sides, barrier, strict=True)
    ]
    for side, process in enumerate(processes):
        process.start()
        give_own_cores(process.pid, side, len(processes))
    found = [rates.get(timeout=120) for _ in processes]
    for process in processes:
        process.join()
    for end in (*sides[0], *sides[1], *barrier):
        end.close()
    return max(found)


def numpy_floor(mixing: Floats, rows: Floats, target: Floats, rounds: int) -> float:
    """Rounds a second of the unquantized method, with a dense matrix and no output average."""
    x = np.zeros(rows.shape)
    began = time.perf_counter()
    for round_ in range(rounds):
        gradient = 2 * ((rows * x).sum(axis=1) - target)[:, None] * rows
        x = np.clip(mixing @ x - 0.1 / (round_ + 1) ** 0.5 * gradient, -1, 1)
    return rounds / (time.perf_counter() - began)
