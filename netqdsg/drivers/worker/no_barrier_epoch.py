"""An epoch whose nodes step on what has arrived."""

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from netqdsg.drivers.transport.channel import Receiver
from netqdsg.drivers.worker.channels import Access
from netqdsg.drivers.worker.epoch import Epoch
from netqdsg.drivers.worker.no_barrier_actor import NoBarrierActor
from netqdsg.engine.node.no_barrier_nodes import NoBarrierNodes
from netqdsg.plan.extensions import Extensions
from netqdsg.protocol import messages as m


class NoBarrierEpoch(Epoch):
    """Emulated links hold each frame back at its sender, and lose it at its receiver."""

    def __init__(
        self, start: m.Start, extensions: Extensions, send: Callable[[Any], None], access: Access
    ) -> None:
        super().__init__(start, send)
        self._nodes = NoBarrierNodes(start.setup, extensions, self._slow)
        cores, self._began = self._nodes.cores, perf_counter()
        self._tell_at, self._stop_at = math.inf, 0
        self._actors = [
            NoBarrierActor(core, partial(self._act, place), self._paused)
            for place, core in enumerate(cores)
        ]
        self._open_links(access, cores[0].frame_size)
        self._channels = [self._sends(core.node, core.neighbours) for core in cores]

    def _receiver(self, place: int, link: int) -> Receiver:
        receive, model = partial(self._actors[place].receive, link), self._datagram_model
        if not model or self._start.routes.datagrams:
            return receive
        entry = self._entries[place][link]
        return lambda frame: None if model.loses(entry, len(frame)) else receive(frame)

    def _start_actors(self) -> None:
        self._began = perf_counter()
        for actor, core in zip(self._actors, self._nodes.cores, strict=True):
            self._spawn(actor.run(), [core.node])

    def _paused(self) -> bool:
        return self._nodes.steps >= self._stop_at

    def _act(self, place: int, now: float) -> None:
        core, model = self._nodes.cores[place], self._datagram_model
        for link, frame in self._nodes.advance(place, now):
            send, entry = self._channels[place][link], self._entries[place][link]
            if model:
                self._timer.at(model.arrival(entry, len(frame), now), send, frame)
                core.hold_back(link, model.link_free[entry], model.radio_free[core.node])
            else:
                send(frame)
        self._tell_if_due()

    def _tell_if_due(self) -> None:
        if self._nodes.steps >= self._tell_at:
            self._tell_at = math.inf
            self._send(m.Reached(self._nodes.steps))

    def handle(self, message: Any) -> bool:
        match message:
            case m.Pace(tell_at, stop_at, shortest_step):
                self._nodes.limit_pace(shortest_step)
                self._tell_at, self._stop_at = tell_at or math.inf, stop_at
                self._tell_if_due()
                for actor in self._actors:
                    actor.wake()
            case m.Poll():
                self._report_silence()
                written = sum(channel.sent for channel in self.links.channels.values())
                self._send(self._nodes.answer(message, written + self.links.overhead()))
            case m.Save(round_, _, final):
                self._send(m.Saved(round_, [], self._nodes.snapshot(), self.counters(), final))
            case _:
                return False
        return True

    def _report_silence(self) -> None:
        """A silent link keeps its last z, which would hold the answer off the optimum for ever."""
        deadline = self._start.deadline
        for core in self._nodes.cores:
            for neighbour in core.silent_since(perf_counter() - deadline):
                reason = f"nothing has come for {deadline:.3g} s (--round-timeout)"
                self._link_broke(reason, [core.node, neighbour])

    @property
    def progress(self) -> int:
        return self._nodes.steps

    def overdue(self) -> list[int]:
        moment = perf_counter() - self._start.deadline / 2
        return sorted({each for core in self._nodes.cores for each in core.silent_since(moment)})

    def counters(self) -> m.Counters:
        cores = self._nodes.cores
        counts = np.concatenate([core.link_counts() for core in cores])
        return self._counters(
            np.hstack([counts, np.zeros((len(counts), 2))]),
            self._nodes.node_totals(perf_counter() - self._began),
            np.concatenate([core.deliveries() for core in cores]),
        )
