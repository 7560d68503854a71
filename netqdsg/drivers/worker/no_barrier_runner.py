"""Runs a stage whose nodes step on what has arrived."""

import math
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.drivers.transport.channel import Receiver
from netqdsg.drivers.transport.mesh import Route
from netqdsg.drivers.worker.no_barrier_actor import NoBarrierActor
from netqdsg.drivers.worker.runner import Counts, EpochParts, StageRunner
from netqdsg.engine.node.build import NodeGroup
from netqdsg.engine.node.no_barrier_nodes import NoBarrierNodes
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Stepper
from netqdsg.protocol import messages as m


class NoBarrierRunner(StageRunner):
    """Emulated links hold each frame back at its sender, and lose it at its receiver."""

    def __init__(self, group: NodeGroup, parts: EpochParts, places: Ints) -> None:
        super().__init__(group, parts, places)
        self._nodes = NoBarrierNodes(group, self._slow, parts.start.round, parts.acked_links)
        cores, self._began = self._nodes.cores, perf_counter()
        self._tell_at, self._stop_at = math.inf, 0
        self._slow_seconds: list[float] = self._slow.tolist()
        self._actors = [
            NoBarrierActor(core, partial(self._act, place), self._paused)
            for place, core in enumerate(cores)
        ]
        self._channels = [self._sends(core.node, core.neighbours) for core in cores]
        own = group.setup.entries
        by_node = np.split(self.entries[own.links], np.cumsum(own.sizes - 1)[:-1])
        self._held_entries = [each.tolist() for each in by_node]
        """By node and link."""
        for place, core in enumerate(cores):
            for link in core.working:
                self.receivers[core.node, core.neighbours[link]] = self._receiver(place, link)
        self._written_before = self._written() if parts.start.round < group.setup.round else 0

    def _receiver(self, place: int, link: int) -> Receiver:
        actor, core, model = (
            self._actors[place],
            self._nodes.cores[place],
            self._parts.datagram_model,
        )
        receive: Receiver = partial(actor.receive, link)
        if recorder := self._parts.recorder:

            def record(frame: bytes) -> None:
                recorder.frame_received((core.node, core.neighbours[link]), frame, perf_counter())
                actor.receive(link, frame)

            receive = record
        if not model or self._parts.start.routes.datagrams:
            return receive
        entry = self._held_entries[place][link]
        return lambda frame: None if model.loses(entry, len(frame)) else receive(frame)

    def _written(self) -> int:
        """The bytes that the transport has sent in this epoch."""
        channels = self._parts.channels
        return sum(each.sent for each in channels.channels.values()) + channels.overhead()

    @property
    def steppers(self) -> list[Stepper]:
        return [core.stepper for core in self._nodes.cores]

    def held_references(self) -> NodeArrays:
        return NodeArrays()  # The links' ends go on as they are.

    def start_actors(self) -> None:
        self._began = perf_counter()
        for actor, core in zip(self._actors, self._nodes.cores, strict=True):
            self._parts.spawn(actor.run(), [core.node])

    def _paused(self) -> bool:
        return self._nodes.steps >= self._stop_at

    def _act(self, place: int, now: float) -> None:
        core, model = self._nodes.cores[place], self._parts.datagram_model
        recorder, steps = self._parts.recorder, core.steps
        frames = self._nodes.advance(place, now)
        if recorder and core.steps > steps:
            ended = max(perf_counter(), now + self._slow_seconds[place])
            recorder.stepped(core.node, core.stepper.round - 1, now, ended)
        for link, frame in frames:
            send, entry = self._channels[place][link], self._held_entries[place][link]
            if recorder:
                ends, sent = (core.node, core.neighbours[link]), now if model else perf_counter()
                send = recorder.sender(ends, send, core.stepper.round, sent)
            if model:
                self._parts.timer.at(model.arrival(entry, len(frame), now), send, frame)
                core.hold_back(link, model.link_free[entry], model.radio_free[core.node])
            else:
                send(frame)
        self._tell_if_due()

    def _tell_if_due(self) -> None:
        if self._nodes.steps >= self._tell_at:
            self._tell_at = math.inf
            self._parts.send(m.Reached(self._nodes.steps))

    def handle(self, message: Any) -> bool:
        parts = self._parts
        match message:
            case m.Pace(tell_at, stop_at):
                self._nodes.set_pace(message)
                self._tell_at, self._stop_at = tell_at or math.inf, stop_at
                self._tell_if_due()
                for actor in self._actors:
                    actor.wake()
            case m.Poll():
                # A silent link keeps its last value, which would hold the answer off for ever.
                deadline = parts.start.deadline
                reason = f"nothing has come for {deadline:.3g} s (--round-timeout)"
                parts.on_silence(reason, self._silent_links(deadline))
                parts.send(self._nodes.answer(message, self._written() - self._written_before))
            case m.Save(round_, _, final):
                parts.send(
                    m.Saved(round_, [], self._nodes.snapshot(final), parts.counters(), final)
                )
            case _:
                return False
        return True

    def _silent_links(self, seconds: float) -> list[Route]:
        moment = perf_counter() - seconds
        return [
            (core.node, each) for core in self._nodes.cores for each in core.silent_since(moment)
        ]

    @property
    def progress(self) -> int:
        return self._nodes.steps

    def overdue(self) -> m.Aborted:
        silent = self._silent_links(self._parts.start.deadline / 2)
        return m.Aborted(None, [(*link, -1) for link in silent], {})

    def counts(self) -> Counts:
        cores = self._nodes.cores
        counts = np.concatenate([core.link_counts() for core in cores])
        return Counts(
            np.hstack([counts, np.zeros((len(counts), 2))]),
            self._nodes.node_totals(perf_counter() - self._began),
            np.concatenate([core.deliveries() for core in cores]),
        )
