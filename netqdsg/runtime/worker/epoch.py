"""A worker's nodes from a `Start` to the end of the run, or to the next fault."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError, NodeError, explain
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.protocol.messages import (
    FRAME_LIMIT,
    Arrived,
    Counters,
    Fault,
    Ready,
    Start,
    Unreached,
    Written,
)
from netqdsg.runtime.clock import Timer
from netqdsg.runtime.emulation.channels import EmulatedChannels
from netqdsg.runtime.extensions import Extensions
from netqdsg.runtime.node.actor import NodeActor
from netqdsg.runtime.node.build import make_cores
from netqdsg.runtime.node.link_step import one_blas_thread
from netqdsg.runtime.state import totals
from netqdsg.runtime.state.node_files import NodeFiles
from netqdsg.runtime.system import return_free_memory
from netqdsg.runtime.transport.address import Address
from netqdsg.runtime.transport.channel import Receiver
from netqdsg.runtime.transport.connection import Connection
from netqdsg.runtime.transport.listener import Credentials, dial
from netqdsg.runtime.transport.mesh import LinkEnd, Mesh, Route
from netqdsg.runtime.worker.reporter import Reporter

# Time for TCP's first packet and two repeats of it, after which a port counts as blocked.
_ANSWER_SECONDS = 4.0
# What the kernel's buffers take for certain while the receiver is computing.
_BUFFERED_BYTES = 1 << 16
# One for all epochs, so that files are written and deleted in order.
_DISK_THREAD = ThreadPoolExecutor(1)


async def finish_disk_work() -> None:
    """Returns when all that has been asked for so far is written or deleted."""
    await asyncio.wrap_future(_DISK_THREAD.submit(lambda: None))


def fault_of(error: Exception, nodes: list[int]) -> Fault:
    """The message for an error at these nodes, unless the error names its own."""
    if isinstance(error, NodeError):
        return Fault("input" if error.bad_input else "run", str(error), error.nodes)
    return Fault("input" if isinstance(error, InputError) else "run", explain(error), nodes)


class Epoch:
    """Joins cores, channels and actors. `send` takes messages for the coordinator."""

    def __init__(
        self,
        start: Start,
        extensions: Extensions,
        send: Callable[[Any], None],
        files: NodeFiles | None = None,
    ) -> None:
        setup, self._files, self._long_vectors = start.setup, files, start.to_disk
        if setup.from_disk and files:
            state, references = files.read(setup.nodes, setup.round)
            setup = replace(setup, state=state, references=references)
        self.number, self._send = start.epoch, send
        self._cores = make_cores(setup, extensions, perf_counter)
        self._policy = self._cores[0].policy
        self.reporter = Reporter(
            self._cores, start.schedule, send, self.counters, self._write if start.to_disk else None
        )
        self._slow = start.emulation.slow if start.emulation else np.zeros(len(self._cores))
        self._entry_nodes = np.repeat(setup.nodes, np.diff(setup.starts))
        self._link_entries = np.flatnonzero(self._entry_nodes != setup.columns)
        self._timer = Timer()
        self._tasks: list[asyncio.Task[None]] = []
        self._over = False
        self._emulated = start.emulation and EmulatedChannels(setup, start.emulation, self._timer)
        ends, limit = list(self._link_ends(start)), self._frame_limit(start, extensions)
        self.mesh = Mesh(ends, start.routes, limit, self._link_broke)
        dimension = setup.spec.formulation.dimension
        longest = 8 * dimension * (dimension if setup.timetables else 1)
        self.longest_stall = start.deadline if longest > _BUFFERED_BYTES else 0.0
        """How long a sound link may take no bytes, because its receiver is busy."""
        self._cleanup = ExitStack()
        if setup.timetables:
            self._cleanup.enter_context(one_blas_thread())
        self._actors = [
            NodeActor(
                core,
                self._sends(place),
                lambda round_: send(Arrived(round_)),
                self.reporter.finished,
            )
            for place, core in enumerate(self._cores)
        ]

    def _sends(self, place: int) -> Sequence[Callable[[bytes], None]]:
        core = self._cores[place]
        sends = [self.mesh.channels[core.node, each].send for each in core.neighbours]
        return self._emulated.senders(place, sends) if self._emulated else sends

    def _link_ends(self, start: Start) -> Iterator[LinkEnd]:
        setup = start.setup

        def rounds(entry: int) -> Iterator[int] | None:
            return setup.timetables[1].rounds(entry, setup.round) if setup.timetables else None

        entries = iter(self._link_entries.tolist())
        for core in self._cores:
            for neighbour, queue in zip(core.neighbours, core.inbox.links, strict=True):
                entry = next(entries)
                receive: Receiver = queue.receive
                if self._emulated:
                    receive = self._emulated.receiver(
                        entry, receive, rounds(entry) or count(setup.round)
                    )
                host = int(start.routes.hosts[entry])
                yield LinkEnd(core.node, neighbour, host, receive, rounds(entry))

    def _frame_limit(self, start: Start, extensions: Extensions) -> int:
        """Only built-in broadcasts have a size that is known beforehand."""
        if start.setup.timetables or extensions.has_plugin:
            return FRAME_LIMIT
        quantizer = self._cores[0].step.stepper.quantizer
        sizes = [quantizer.message_size(round_) for round_ in (0, 1, start.setup.spec.rounds)]
        return max(*sizes, 8 * quantizer.dimension) + 64

    def connect(self, credentials: Credentials, coordinator_host: str) -> None:
        """Makes the links in the background, then starts the actors and sends `Ready`."""

        async def dial_link(address: Address, route: Route) -> Connection:
            place = address[0] or coordinator_host, address[1]
            return (await dial(place, credentials, [self.number, *route], _ANSWER_SECONDS))[0]

        self.mesh.connect(dial_link, lambda peer, why: self._send(Unreached(peer, why)))
        self._tasks.append(asyncio.ensure_future(self._start_actors()))

    async def _start_actors(self) -> None:
        await self.mesh.connected()
        if self._long_vectors:
            return_free_memory()
        for actor, slow in zip(self._actors, self._slow.tolist(), strict=True):
            self._tasks.append(asyncio.ensure_future(self._act(actor, slow)))
        self._send(Ready())

    async def _act(self, actor: NodeActor, slow: float) -> None:
        try:
            await actor.run(self._timer, slow)
        except Exception as error:
            self._send(fault_of(error, actor.core.sharing))

    def _link_broke(self, reason: str, ends: list[int]) -> None:
        if not self._over:
            self._over = True
            self._send(Fault("link", reason, ends))

    def _write(self, round_: int, nodes: list[tuple[int, NodeArrays, Floats]]) -> None:
        def write_all() -> None:
            assert self._files
            while nodes:
                node, state, references = nodes.pop()
                self._files.write(node, round_, state, references)

        async def in_background() -> None:
            try:
                await asyncio.wrap_future(_DISK_THREAD.submit(write_all))
                self._send(Written(round_))
            except Exception as error:
                self._send(fault_of(error, []))

        self._tasks = [task for task in self._tasks if not task.done()]
        self._tasks.append(asyncio.ensure_future(in_background()))

    def forget_before(self, round_: int) -> None:
        """Deletes these nodes' files that are older than the coordinator's checkpoint."""
        if self._files:
            _DISK_THREAD.submit(
                self._files.forget_before, [core.node for core in self._cores], round_
            )

    def allow(self, rounds: int) -> None:
        """Lets nodes go on until they have done this many rounds."""
        self._policy.allowed = rounds
        self._wake()

    def release(self, round_: int) -> None:
        """Lets nodes past the barrier of this round."""
        self._policy.release(round_)
        self._wake()

    def _wake(self) -> None:
        for actor in self._actors:
            actor.wake()

    def halt(self) -> int:
        """Lets no node begin a round that none has begun, and says how many rounds that leaves."""
        self.allow(max(core.started for core in self._cores))
        return self._policy.allowed

    def overdue(self) -> list[int]:
        """The nodes that hold ours up: silent neighbours of those that are furthest behind."""
        behind = [core for core in self._cores if core.collected == self.reporter.done]
        return sorted({neighbour for core in behind for neighbour in core.awaited()})

    def close(self) -> None:
        """Stops the actors, and closes the links."""
        self._over = True
        for task in self._tasks:
            task.cancel()
        self._timer.cancel()
        self.mesh.close()
        self._cleanup.close()

    def counters(self) -> Counters:
        """Bytes and seconds since the epoch began."""
        connections, channels = self.mesh.connections, self.mesh.channels.values()
        infos = {connection: connection.kernel_counts() for connection in connections}
        links, real = (
            np.zeros((len(self._entry_nodes), len(totals.LINK_COLUMNS))),
            self._link_entries,
        )
        links[real, totals.SENT] = [channel.sent for channel in channels]
        links[real, totals.RECEIVED : totals.RTT] = np.concatenate(
            [core.link_counts() for core in self._cores]
        )
        own_infos = (infos[each.connection] if each.connection else None for each in channels)
        links[real, totals.RTT] = [info.rtt_microseconds / 1e6 if info else 0 for info in own_infos]
        on_sockets = sum(each.sent for each in channels if each.connection and not each.bypasses)
        known = [info for info in infos.values() if info]
        kernel = [
            sum(info.bytes_sent for info in known),
            sum(info.segments_sent for info in known),
            sum(info.retransmissions for info in known),
        ]
        return Counters(
            np.rint(links * totals.LINK_UNITS).astype(int),
            np.rint(np.array(list(self.reporter.node_totals.values())) * totals.NODE_UNITS).astype(
                int
            ),
            max(sum(connection.sent for connection in connections) - on_sockets, 0),
            sum(connection.tls_sent for connection in connections),
            kernel if len(known) + len(self.mesh.relayed) == len(connections) else None,
        )
