"""A worker's nodes from a `Start` to the end of the run, or to the next fault or event."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.drivers.clock import Timer
from netqdsg.drivers.transport.channel import Receiver
from netqdsg.drivers.transport.mesh import LinkEnd
from netqdsg.drivers.worker.channels import Access, DatagramChannels, StreamChannels, WorkerChannels
from netqdsg.emulation.datagrams import DatagramModel
from netqdsg.engine.node.link_step import one_blas_thread
from netqdsg.errors import InputError, NodeError, explain
from netqdsg.protocol import messages as m
from netqdsg.store import totals

# What the kernel's buffers take for certain while the receiver is computing.
_BUFFERED_BYTES = 1 << 16
Send = Callable[[bytes], None]


def fault_of(error: Exception, nodes: list[int]) -> m.Fault:
    """The message for an error at these nodes, unless the error names its own."""
    if isinstance(error, NodeError):
        return m.Fault("input" if error.bad_input else "run", str(error), error.nodes)
    return m.Fault("input" if isinstance(error, InputError) else "run", explain(error), nodes)


class Epoch(ABC):
    """Joins cores, channels and actors. `send` takes messages for the coordinator.

    Nodes go by their place in the setup, and a node's links by their place among its neighbours.
    """

    links: WorkerChannels

    def __init__(self, start: m.Start, send: Callable[[Any], None]) -> None:
        setup, self._start = start.setup, start
        self.number, self._send = start.epoch, send
        self._slow = start.emulation.slow if start.emulation else np.zeros(len(setup.nodes))
        entry_nodes = np.repeat(setup.nodes, np.diff(setup.starts))
        is_link = entry_nodes != setup.columns
        self._link_entries = np.flatnonzero(is_link)
        self._entries = [
            [entry for entry in range(*setup.starts[place : place + 2]) if is_link[entry]]
            for place in range(len(setup.nodes))
        ]
        """By node and link."""
        self._in_use = np.flatnonzero(is_link & (start.routes.hosts != m.NO_HOST)).tolist()
        self._datagram_model: DatagramModel | None = None
        if start.emulation and (start.asynchronous or start.routes.datagrams):
            seed = f"{setup.spec.tuning.seed} {start.epoch} {start.routes.worker}"
            links = start.emulation.links
            self._datagram_model = DatagramModel(links, entry_nodes, setup.columns, seed)
        self._timer, self._cleanup = Timer(), ExitStack()
        self._tasks: set[asyncio.Task[None]] = set()
        self._over = False
        dimension = setup.spec.formulation.dimension
        longest = 8 * dimension * (dimension if setup.timetables else 1)
        self.longest_stall = start.deadline if longest > _BUFFERED_BYTES else 0.0
        """How long a sound link may take no bytes, because its receiver is busy."""

    def _open_links(self, access: Access, frame_limit: int) -> None:
        """The subclass calls this once it has made its cores."""
        start, model, ends = self._start, self._datagram_model, list(self._link_ends())
        common = start, access, ends, frame_limit, self._link_broke
        if start.routes.datagrams:
            drops = [partial(model.drops, entry) if model else None for entry in self._in_use]
            self.links = DatagramChannels(*common, drops)
        else:
            self.links = StreamChannels(*common, self._send)
        if start.setup.timetables:
            self._cleanup.enter_context(one_blas_thread())

    def _link_ends(self) -> Iterator[LinkEnd]:
        setup, hosts = self._start.setup, self._start.routes.hosts.tolist()
        neighbours = setup.columns.tolist()
        for place, node in enumerate(setup.nodes.tolist()):
            for link, entry in enumerate(self._entries[place]):
                if hosts[entry] != m.NO_HOST:
                    receive = self._receiver(place, link)
                    yield LinkEnd(
                        node, neighbours[entry], hosts[entry], receive, self._rounds(entry)
                    )

    def _rounds(self, entry: int) -> Iterator[int] | None:
        """Those in which the neighbour sends, or None for all."""
        setup = self._start.setup
        return setup.timetables[1].rounds(entry, setup.round) if setup.timetables else None

    def _sends(self, node: int, neighbours: Sequence[int]) -> list[Send]:
        """What writes a frame on each of a node's links. One that is out of use gets none."""
        channels = (self.links.channels.get((node, each)) for each in neighbours)
        return [channel.send if channel else lambda frame: None for channel in channels]

    @abstractmethod
    def _receiver(self, place: int, link: int) -> Receiver: ...

    @abstractmethod
    def _start_actors(self) -> None: ...

    @abstractmethod
    def handle(self, message: Any) -> bool:
        """Obeys a message that steers the nodes, and says whether this was one."""

    @property
    @abstractmethod
    def progress(self) -> int:
        """What a heartbeat tells."""

    @abstractmethod
    def counters(self) -> m.Counters:
        """Bytes and seconds since the epoch began."""

    def overdue(self) -> list[int]:
        """The nodes that hold ours up."""
        return []

    def connect(self) -> None:
        """Makes the links in the background, then starts the actors and sends `Ready`."""

        async def finish(connecting: Awaitable[object]) -> None:
            await connecting
            if not self._over:
                self._start_actors()
                self._send(m.Ready())

        self._spawn(finish(self.links.connect()), [])

    def _spawn(self, work: Coroutine[Any, Any, None], nodes: Iterable[int]) -> None:
        """Runs it in the background. An error goes to the coordinator, as one at these nodes."""

        def report(task: "asyncio.Task[None]") -> None:
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._send(fault_of(error, list(map(int, nodes))))

        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(report)

    def _link_broke(self, reason: str, ends: list[int]) -> None:
        if not self._over:
            self._over = True
            self._send(m.Fault("link", reason, ends))

    def close(self) -> None:
        """Stops the actors, and closes the links."""
        self._over = True
        for task in self._tasks:
            task.cancel()
        self._timer.cancel()
        self.links.close()
        self._cleanup.close()

    def _counters(self, links: Floats, nodes: Floats, deliveries: Floats | None) -> m.Counters:
        """From the cores' counts, which have a row for each link."""

        def by_entry(rows: Floats) -> Ints:
            whole = np.zeros((len(self._start.setup.columns), rows.shape[1]), int)
            whole[self._link_entries] = np.rint(rows)
            return whole

        counted = m.Counters(
            by_entry(links * totals.LINK_UNITS),
            np.rint(nodes * totals.NODE_UNITS).astype(int),
            0,
            0,
            None,
            None if deliveries is None else by_entry(deliveries),
        )
        return self.links.counters(counted, self._in_use)
