"""Runs a stage whose nodes go round by round, behind a global or a local barrier."""

import asyncio
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from itertools import count, cycle
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers.transport.emulated_channels import EmulatedChannels
from netqdsg.drivers.transport.mesh import Route
from netqdsg.drivers.worker.actor import NodeActor
from netqdsg.drivers.worker.reporter import Reporter
from netqdsg.drivers.worker.runner import Counts, EpochParts, Send, StageRunner
from netqdsg.drivers.worker.skipping_actor import SkippingActor
from netqdsg.emulation.settings import Link
from netqdsg.engine.node.build import NodeGroup
from netqdsg.engine.node.core import NodeCore
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Stepper
from netqdsg.protocol import messages as m
from netqdsg.protocol.barrier import SOON
from netqdsg.store import totals
from netqdsg.system import return_free_memory

DISK_THREAD = ThreadPoolExecutor(1)
"""One for all epochs, so that files are written and deleted in order."""


class RoundRunner(StageRunner):
    def __init__(self, group: NodeGroup, parts: EpochParts, places: Ints) -> None:
        super().__init__(group, parts, places)
        self._cores, send = group.cores(perf_counter), parts.send
        self._policy = self._cores[0].policy
        self._emulated = self._emulated_channels()
        entries = group.setup.entries
        self._entry_of = dict(
            zip(map(tuple, entries.ends.tolist()), entries.links.tolist(), strict=True)
        )
        for core in self._cores:
            for neighbour, queue in zip(core.neighbours, core.inbox.links, strict=True):
                link = core.node, neighbour
                receive: Send = queue.receive
                if group.setup.skips:
                    receive = self._permitting(receive, self._rounds_heard(link))
                if parts.recorder and group.setup.round < parts.recorder.end:
                    receive = parts.recorder.receiver(link, receive, self._rounds_heard(link))
                if self._emulated:
                    entry = self._entry_of[link]
                    receive = self._emulated.receiver(entry, receive, self._rounds_heard(link))
                self.receivers[link] = receive
        self._files: list[tuple[int, NodeArrays, NodeArrays]] = []
        self.reporter = Reporter(
            self._cores,
            group.setup.schedule,
            send,
            parts.counters,
            (self._hold, self._write) if parts.start.to_disk else None,
            parts.channels.overhead,
            tells_waits=not group.setup.skips,
        )
        self._actors = [
            (SkippingActor if group.setup.skips else NodeActor)(
                core,
                self._emulated_sends(place),
                lambda round_: send(m.Arrived(round_)),
                self.reporter.finished,
            )
            for place, core in enumerate(self._cores)
        ]

    def _permitting(self, receive: Send, rounds: Iterator[int]) -> Send:
        """A frame shows that its round is allowed, which a worker that skips may not have heard."""

        def take(frame: bytes) -> None:
            receive(frame)
            if (round_ := next(rounds, -1)) >= self._policy.allowed:
                self.allow(round_ + 1)

        return take

    def _held(self) -> Iterator[tuple[NodeCore, int, Sequence[bytes]]]:
        """The frames that wait for a release, with their node and their round."""
        for actor in self._actors:
            if isinstance(actor, SkippingActor):
                yield from ((actor.core, *each) for each in actor.held)

    def _emulated_channels(self) -> EmulatedChannels | None:
        start = self._parts.start
        if not start.emulation:
            return None
        links = start.emulation.links[self.entries]
        if start.routes.datagrams:
            # Real datagrams are dropped instead, and really sent again.
            links = np.where([each.name.startswith("loss") for each in fields(Link)], 0.0, links)
        emulation, parts = m.Emulation(links, self._slow, None), self._parts
        return EmulatedChannels(
            self.group.setup, emulation, self.group.broadcasts, parts.timer, traces=parts.traces
        )

    def _emulated_sends(self, place: int) -> Sequence[Send]:
        sends = self._sends(self._cores[place].node, self._cores[place].neighbours)
        return self._emulated.senders(place, sends) if self._emulated else sends

    def _rounds_heard(self, link: Route) -> Iterator[int]:
        first, timetables = self.group.setup.round, self.group.timetables
        return timetables[1].rounds(self._entry_of[link], first) if timetables else count(first)

    def turns(self, links: list[Route]) -> Iterator[int]:
        setup, timetables = self.group.setup, self.group.timetables
        if not timetables:
            return cycle(range(len(links)))
        incoming = timetables[1].take(np.array([self._entry_of[link] for link in links], int))
        rounds = range(setup.round, setup.spec.rounds if incoming.used.any() else 0)
        return (link for round_ in rounds for link in np.flatnonzero(incoming.due(round_)).tolist())

    @property
    def steppers(self) -> list[Stepper]:
        return [core.step.stepper for core in self._cores if core.step.leads]

    def held_references(self) -> NodeArrays:
        return self.group.held_references(self._cores)

    def follow(self, earlier: StageRunner) -> None:
        super().follow(earlier)
        assert isinstance(earlier, RoundRunner)
        for own, old in zip(self._cores, earlier._cores, strict=True):
            own.sizes = old.sizes  # So that only sizes that are new are told again.

    def start_actors(self) -> None:
        if self._parts.start.to_disk:
            return_free_memory()
        recorder, same_to_all = self._parts.recorder, not self.group.timetables
        for actor, slow in zip(self._actors, self._slow.tolist(), strict=True):
            sharing = actor.core.step.stepper.method.local.nodes
            own = recorder.of_node(actor.core, same_to_all) if recorder else None
            self._parts.spawn(actor.run(self._parts.timer, slow, own), sharing)

    def handle(self, message: Any) -> bool:
        match message:
            case m.Release(round_):
                self._policy.release(round_)
                self._wake()
            case m.Allow(rounds):
                self.allow(max(rounds, self._policy.allowed))
            case m.Save(round_, whole, final):
                self._files = []
                self.reporter.save(round_, whole, final)
            case m.Halt():
                self._parts.send(m.Reached(self.halt()))
            case _:
                return False
        return True

    @property
    def progress(self) -> int:
        return self.reporter.done

    def _hold(self, core: NodeCore, state: NodeArrays) -> None:
        # No step changes an array in place, so these can be written while the rounds go on.
        self._files.append((core.node, state, self.group.held_references([core])))

    def _write(self, round_: int) -> None:
        nodes, self._files = self._files, []

        def write_all() -> None:
            while nodes:
                node, state, references = nodes.pop()
                self._parts.files.write(node, round_, state, references)

        async def in_background() -> None:
            await asyncio.wrap_future(DISK_THREAD.submit(write_all))
            self._parts.send(m.Written(round_))

        self._parts.spawn(in_background(), [])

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

    def overdue(self) -> m.Aborted:
        cores = self._cores
        waiting = [
            (core.node, neighbour, core.collected)
            for core in cores
            if core.started > core.collected
            for neighbour in core.awaited()
        ]
        # A slow node has begun its round, but not yet sent its frames.
        sent = {
            str(core.node): core.collected + (core.inbox.waiting_since is not None)
            for core in cores
        }
        for core, round_, _ in self._held():
            sent[str(core.node)] = min(sent[str(core.node)], round_)
        if self.group.setup.skips:
            idle = (core for core in cores if core.started == core.collected)
            waiting += [each for core in idle for each in self._next_awaited(core)]
        return m.Aborted(None, waiting, sent)

    def _next_awaited(self, core: NodeCore) -> list[tuple[int, int, int]]:
        """For a node that waits for a frame as its permission to go on."""
        assert self.group.timetables
        entries = [self._entry_of[core.node, each] for each in core.neighbours]
        incoming = self.group.timetables[1].take(np.array(entries, int))
        for round_ in range(core.done, min(core.done + SOON, self.group.setup.spec.rounds)):
            if due := np.flatnonzero(incoming.due(round_)).tolist():
                return [(core.node, core.neighbours[link], round_) for link in due]
        return []

    def counts(self) -> Counts:
        counts = np.concatenate([core.link_counts() for core in self._cores])
        links = np.zeros((len(counts), len(totals.LINK_COLUMNS)))
        links[:, totals.RECEIVED : totals.RTT] = counts
        return Counts(links, np.array(list(self.reporter.node_totals.values())))

    def unsent(self) -> Ints | int:
        # The rounds have counted them, and no neighbour may have needed them yet.
        unsent = np.zeros(len(self.entries), int)
        if self._parts.start.routes.datagrams:
            return unsent
        for core, _, frames in self._held():
            for neighbour, frame in zip(core.neighbours, frames, strict=True):
                unsent[self._entry_of[core.node, neighbour]] += len(frame)
        return unsent + self._emulated.unsent if self._emulated else unsent
