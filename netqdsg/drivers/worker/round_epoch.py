"""An epoch whose nodes go round by round, behind a global or a local barrier."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace
from itertools import count
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.drivers.transport.channel import Receiver
from netqdsg.drivers.transport.emulated_channels import EmulatedChannels
from netqdsg.drivers.worker.actor import NodeActor
from netqdsg.drivers.worker.channels import Access
from netqdsg.drivers.worker.epoch import Epoch, Send
from netqdsg.drivers.worker.reporter import Reporter
from netqdsg.emulation.settings import Link
from netqdsg.engine.node.build import make_cores
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.plan.extensions import Extensions
from netqdsg.protocol import messages as m
from netqdsg.store import totals
from netqdsg.store.node_files import NodeFiles
from netqdsg.system import return_free_memory

# One for all epochs, so that files are written and deleted in order.
_DISK_THREAD = ThreadPoolExecutor(1)


async def finish_disk_work() -> None:
    """Returns when all that has been asked for so far is written or deleted."""
    await asyncio.wrap_future(_DISK_THREAD.submit(lambda: None))


class RoundEpoch(Epoch):
    def __init__(
        self,
        start: m.Start,
        extensions: Extensions,
        send: Callable[[Any], None],
        access: Access,
        files: NodeFiles | None = None,
    ) -> None:
        super().__init__(start, send)
        setup, self._files = start.setup, files
        if setup.from_disk and files:
            state, references = files.read(setup.nodes, setup.round)
            setup = replace(setup, state=state, references=references)
        self._cores = make_cores(setup, extensions, perf_counter)
        self._policy = self._cores[0].policy
        self._emulated = self._emulated_channels()
        self._open_links(access, self._frame_limit(start, extensions))
        self.reporter = Reporter(
            self._cores,
            start.schedule,
            send,
            self.counters,
            self._write if start.to_disk else None,
            self.links.overhead,
        )
        self._actors = [
            NodeActor(
                core,
                self._emulated_sends(place),
                lambda round_: send(m.Arrived(round_)),
                self.reporter.finished,
            )
            for place, core in enumerate(self._cores)
        ]

    def _emulated_channels(self) -> EmulatedChannels | None:
        if not (emulation := self._start.emulation):
            return None
        if self._start.routes.datagrams:
            # Real datagrams are dropped instead, and really sent again.
            is_loss = [each.name == "loss" for each in fields(Link)]
            emulation = replace(emulation, links=np.where(is_loss, 0.0, emulation.links))
        return EmulatedChannels(self._start.setup, emulation, self._timer)

    def _emulated_sends(self, place: int) -> Sequence[Send]:
        sends = self._sends(self._cores[place].node, self._cores[place].neighbours)
        return self._emulated.senders(place, sends) if self._emulated else sends

    def _receiver(self, place: int, link: int) -> Receiver:
        receive, entry = self._cores[place].inbox.links[link].receive, self._entries[place][link]
        if not self._emulated:
            return receive
        rounds = self._rounds(entry) or count(self._start.setup.round)
        return self._emulated.receiver(entry, receive, rounds)

    def _frame_limit(self, start: m.Start, extensions: Extensions) -> int:
        """Only built-in broadcasts have a size that is known beforehand."""
        if start.setup.timetables or extensions.has_plugin:
            return m.FRAME_LIMIT
        quantizer = self._cores[0].step.stepper.quantizer
        sizes = [quantizer.message_size(round_) for round_ in (0, 1, start.setup.spec.rounds)]
        return max(*sizes, 8 * quantizer.dimension) + 64

    def _start_actors(self) -> None:
        if self._start.to_disk:
            return_free_memory()
        for actor, slow in zip(self._actors, self._slow.tolist(), strict=True):
            sharing = actor.core.step.stepper.method.local.nodes
            self._spawn(actor.run(self._timer, slow), sharing)

    def handle(self, message: Any) -> bool:
        match message:
            case m.Release(round_):
                self._policy.release(round_)
                self._wake()
            case m.Allow(rounds):
                self.allow(rounds)
            case m.Save(round_, whole, final):
                self.reporter.save(round_, whole, final)
            case m.Halt():
                self._send(m.Reached(self.halt()))
            case _:
                return False
        return True

    @property
    def progress(self) -> int:
        return self.reporter.done

    def _write(self, round_: int, nodes: list[tuple[int, NodeArrays, Floats]]) -> None:
        def write_all() -> None:
            assert self._files
            while nodes:
                node, state, references = nodes.pop()
                self._files.write(node, round_, state, references)

        async def in_background() -> None:
            await asyncio.wrap_future(_DISK_THREAD.submit(write_all))
            self._send(m.Written(round_))

        self._spawn(in_background(), [])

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

    def counters(self) -> m.Counters:
        counts = np.concatenate([core.link_counts() for core in self._cores])
        links = np.zeros((len(counts), len(totals.LINK_COLUMNS)))
        links[:, totals.RECEIVED : totals.RTT] = counts
        counted = self._counters(links, np.array(list(self.reporter.node_totals.values())), None)
        if self._emulated and not self._start.routes.datagrams:
            # The rounds have counted them, and no neighbour may have needed them yet.
            counted.links[:, totals.SENT] += self._emulated.unsent
        return counted
