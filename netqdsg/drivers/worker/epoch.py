"""A worker's sockets from a `Start` to the next fault, and the stages that run on them."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.blas import one_blas_thread
from netqdsg.drivers.clock import Timer
from netqdsg.drivers.transport.mesh import LinkEnd, Route
from netqdsg.drivers.worker.channels import Access, DatagramChannels, StreamChannels, WorkerChannels
from netqdsg.drivers.worker.round_runner import RoundRunner
from netqdsg.drivers.worker.runner import Counts, EpochParts, StageRunner
from netqdsg.drivers.worker.saved_state import with_own_state
from netqdsg.emulation.datagrams import DatagramModel
from netqdsg.emulation.replay import NO_TRACES, Traces
from netqdsg.engine.node.build import NodeGroup
from netqdsg.errors import InputError, NodeError, explain, message_of
from netqdsg.methods.link_method import LinkMethod
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.plan.extensions import Extensions
from netqdsg.problem.rows import Rows
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.relinking import relinked
from netqdsg.store import totals
from netqdsg.store.node_files import NodeFiles


def fault_of(error: Exception, nodes: list[int]) -> m.Fault:
    """The message for an error at these nodes, unless the error names its own."""
    if isinstance(error, NodeError):
        return m.Fault("input" if error.bad_input else "run", str(error), error.nodes)
    if isinstance(error, InputError):
        return m.Fault("input", message_of(error), nodes)
    return m.Fault("run", explain(error), nodes)


class Epoch:
    """Makes every link that its stages may need, and keeps the counts of them all.

    Args:
        start: The coordinator's message.
        rows: Those of the nodes that the worker holds, if the problem has any.
        extensions: The user's code.
        send: Takes messages for the coordinator.
        access: To other workers.
        files: For the state of long vectors.
        private: At a site: for the state that may not leave it.
        traces: Those that emulated links follow.
    """

    def __init__(
        self,
        start: m.Start,
        rows: Rows | None,
        extensions: Extensions,
        send: Callable[[Any], None],
        access: Access,
        files: NodeFiles,
        private: NodeFiles | None = None,
        traces: Traces = NO_TRACES,
    ) -> None:
        setup, start, held = start.setup, replace(start, setup=None, rows=None), start.held
        self.start, self._rows, self._extensions = start, rows, extensions
        self._send, self._files, self._private = send, files, private
        self._made = held.links[start.routes.hosts[held.links] != m.NO_HOST]
        self._timer, self._cleanup = Timer(), ExitStack()
        self._tasks: set[asyncio.Task[None]] = set()
        self._over = False
        self._in_use: set[Route] = set()
        self._broken: dict[Route, str] = {}
        self._past = self._no_counts()
        model = None
        if start.emulation and (start.no_barrier or start.routes.datagrams):
            seed = f"{start.seed} {start.epoch} {start.routes.worker}"
            model = DatagramModel(start.emulation.links, held.rows, held.columns, seed, traces)
        self.channels = self._open(access, model)
        on_silence = partial(self._report_links, "silence")
        recorder = None
        if start.timeline:
            from netqdsg.drivers.worker.timeline import WorkerRecorder

            recorder = WorkerRecorder(start, self.channels)
        self._parts = EpochParts(
            start,
            self.channels,
            self._timer,
            model,
            traces,
            {},
            files,
            send,
            self._spawn,
            self.counters,
            on_silence,
            recorder,
        )
        self.runner: StageRunner | None = None
        """None while none of the worker's nodes is present."""
        self._set_up(setup)

    def _open(self, access: Access, model: DatagramModel | None) -> WorkerChannels:
        start, made = self.start, self._made
        columns = (
            each[made].tolist()
            for each in (start.held.rows, start.held.columns, start.routes.hosts)
        )
        common = start, access, list(map(LinkEnd, *columns)), self._link_broke
        if not start.routes.datagrams:
            return StreamChannels(*common, self._send)
        drops = [partial(model.drops, entry) if model else None for entry in made.tolist()]
        return DatagramChannels(*common, drops)

    def connect(self) -> None:
        """Makes the links in the background, then starts the actors and sends `Ready`."""

        async def finish(connecting: Awaitable[object]) -> None:
            await connecting
            self._go()

        self._spawn(finish(self.channels.connect()), [])

    def _go(self) -> None:
        if self._over:
            return
        if self.runner:
            self.runner.start_actors()
        self._send(m.Ready())

    def restage(self, order: m.Restage | m.Relink) -> None:
        """Ends the stage, and starts the next on the same links."""
        earlier = self.runner
        if isinstance(order, m.Restage):
            self._set_up(order.setup)
        elif earlier:
            state = NodeArrays.concatenate([each.saved_state() for each in earlier.steppers])
            setup = relinked(earlier.group.setup, order, state, earlier.held_references())
            self._set_up(setup, earlier)
        else:
            raise ProtocolError("links changed at a worker that has no node")
        for link in self._in_use.intersection(self._broken):
            self._link_broke(self._broken[link], [link])
        self._go()

    def _set_up(self, setup: m.NodeSetup | None, earlier: StageRunner | None = None) -> None:
        self._past, self.runner, self._in_use = self._counts(), None, set()
        self._stop_actors()
        if not setup:
            self.channels.begin_stage({}, lambda links: iter(()))
            return
        held, rows = self.start.held, self._rows
        places = np.searchsorted(held.nodes, setup.nodes)
        if not earlier:
            setup = with_own_state(setup, self._files, self._private)
        rows = rows.of(places) if rows and len(places) < len(held.nodes) else rows
        group = NodeGroup(replace(setup, rows=rows), self._extensions)
        if issubclass(group.kind, LinkMethod):
            self._cleanup.enter_context(one_blas_thread())
        kind: type[StageRunner] = RoundRunner
        if self.start.no_barrier:
            from netqdsg.drivers.worker.no_barrier_runner import NoBarrierRunner

            kind = NoBarrierRunner
        self.runner = runner = kind(group, self._parts, places)
        group.forget_state()
        if earlier:
            runner.follow(earlier)
        self.channels.begin_stage(runner.receivers, runner.turns)
        entries, used = setup.entries, setup.entries.links
        if setup.timetables:
            used = np.flatnonzero(setup.timetables[0].used | setup.timetables[1].used)
        self._in_use = set(
            zip(entries.rows[used].tolist(), entries.columns[used].tolist(), strict=True)
        )

    def _spawn(self, work: Coroutine[Any, Any, None], nodes: Iterable[int]) -> None:
        def report(task: "asyncio.Task[None]") -> None:
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._send(fault_of(error, list(map(int, nodes))))

        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(report)

    def _link_broke(self, reason: str, links: list[Route]) -> None:
        """One that is out of use matters only once a stage needs it."""
        self._broken |= dict.fromkeys(links, reason)
        self._report_links("link", reason, [link for link in links if link in self._in_use])

    def _report_links(self, kind: str, reason: str, links: list[Route]) -> None:
        if links and not self._over:
            self._over = True
            self._send(m.Fault(kind, reason, [node for link in links for node in link]))

    def _stop_actors(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._cleanup.close()

    def close(self) -> None:
        """Stops the actors, and closes the links."""
        self._over = True
        self._stop_actors()
        self._timer.cancel()
        self.channels.close()

    def _no_counts(self) -> Counts:
        entries, nodes = len(self.start.held), len(self.start.held.nodes)
        return Counts(
            np.zeros((entries, len(totals.LINK_COLUMNS))),
            np.zeros((nodes, len(totals.NODE_COLUMNS))),
            np.zeros((entries, len(totals.DELIVERY_COLUMNS))) if self.start.no_barrier else None,
        )

    def _counts(self) -> Counts:
        """Over all stages so far, with a row for each entry and each node that the worker holds."""
        if not (runner := self.runner):
            return self._past
        own, links = runner.counts(), runner.entries[runner.group.setup.entries.links]
        total = deepcopy(self._past)
        total.links[links] += own.links
        total.nodes[runner.places] += own.nodes
        if total.deliveries is not None and own.deliveries is not None:
            total.deliveries[links] += own.deliveries
        return total

    def counters(self) -> m.Counters:
        """Bytes and seconds since the epoch began. It sends any timeline up to the same moment."""
        if self._parts.recorder and (part := self._parts.recorder.take(perf_counter())):
            self._send(part)
        links, nodes, deliveries = self._counts()
        counted = m.Counters(
            _whole(links * totals.LINK_UNITS),
            _whole(nodes * totals.NODE_UNITS),
            0,
            0,
            None,
            None if deliveries is None else _whole(deliveries),
        )
        counted = self.channels.counters(counted, self._made.tolist())
        if self.runner:
            counted.links[self.runner.entries, totals.SENT] += self.runner.unsent()
        return counted

    def aborted(self) -> m.Aborted:
        overdue = self.runner.overdue() if self.runner else m.Aborted(None, [], {})
        return replace(overdue, counters=self.counters())


def _whole(values: Floats) -> Ints:
    return np.rint(values).astype(int)
