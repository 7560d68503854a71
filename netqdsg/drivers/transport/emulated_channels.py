"""Puts the emulated links between a worker's nodes and their channels, under a barrier.

A frame waits at the receiving end. On a radio link it first waits at the sending end for its
turn, since only that end knows the radio's queue.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.drivers.clock import Timer
from netqdsg.drivers.transport.emulator import Emulator, Receiver
from netqdsg.emulation.model import LinkModel, link_streams
from netqdsg.emulation.radio import Radios
from netqdsg.emulation.replay import NO_TRACES, Traces
from netqdsg.protocol.messages import Emulation, NodeSetup

Send = Callable[[bytes], None]
Clock = Callable[[], float]


class EmulatedChannels:
    """For the nodes of `setup`. Links go by their entry in it.

    `same_to_all` says that a node's frames of a round are all one, which a radio can broadcast.
    `now` reads the timer's clock.
    """

    def __init__(
        self,
        setup: NodeSetup,
        emulation: Emulation,
        same_to_all: bool,
        timer: Timer,
        now: Clock = perf_counter,
        traces: Traces = NO_TRACES,
    ) -> None:
        self._timer, self._now = timer, now
        own, columns, nodes = (
            setup.entries.rows,
            setup.entries.columns,
            setup.spec.formulation.nodes,
        )
        self._places = np.searchsorted(setup.nodes, own)
        seed, every_round = setup.spec.tuning.seed, np.full(len(own), not setup.varying)
        if setup.timetables:
            every_round &= setup.timetables[1].period == 1
        incoming = link_streams(columns, own, nodes)
        followed = every_round & (not setup.barrier)
        self._model = LinkModel(emulation.links, incoming, seed, followed, traces=traces)
        self._emulator = Emulator(self._model, timer, now)
        self.unsent = np.zeros(len(own), int)
        """For each entry, the bytes that its node has sent but its channel has not yet seen."""
        self._radios: dict[int, _Radio] = {}
        for place in np.unique(self._places[self._model.links.radio]).tolist():
            entries = setup.entries.of(np.array([place]))
            entries = entries[columns[entries] != own[entries]]
            if self._model.links.radio[entries].any():
                outgoing = link_streams(own[entries], columns[entries], nodes)
                model = LinkModel(emulation.links[entries], outgoing, seed)
                self._radios[place] = _Radio(
                    model, setup.round, same_to_all, timer, now, self.unsent, entries
                )

    def receiver(self, entry: int, deliver: Receiver, rounds: Iterator[int]) -> Receiver:
        """What takes the link's frames, which come in these `rounds`, in place of `deliver`."""
        if not self._model.links.radio[entry]:
            return self._emulator.delayed(entry, deliver, rounds)
        radio, last = self._radios[int(self._places[entry])], 0.0

        def hear(frame: bytes, arrival: float, deaf: float) -> None:
            nonlocal last
            last = max(last, arrival + deaf)
            self._timer.at(last, deliver, frame)

        def receive(frame: bytes) -> None:
            round_, left = next(rounds, 0), self._now()
            flight = float(self._emulator.transit(round_, len(frame)).flight[entry])
            radio.when_known(round_, partial(hear, frame, left + flight))

        return receive

    def senders(self, place: int, sends: Sequence[Send]) -> Sequence[Send]:
        """What the node at this place calls in place of `sends`: each once a round, in turn."""
        return self._radios[place].queue_for(sends) if place in self._radios else sends


class _Radio:
    """One node's. `model` has the ways out of it, and `unsent` counts them at these `entries`."""

    def __init__(
        self,
        model: LinkModel,
        first_round: int,
        same_to_all: bool,
        timer: Timer,
        now: Clock,
        unsent: Ints,
        entries: Ints,
    ) -> None:
        self._model, self._timer, self._now = model, timer, now
        self._unsent, self._entries = unsent, entries
        self._radios = Radios(model.links, np.zeros(len(entries), int), 1, same_to_all)
        self._round, self._free, self._on_air = first_round, 0.0, 0.0
        self._left: Floats = np.zeros(len(entries))
        self._frames: list[bytes] = []
        self._sends: Sequence[Send] = ()
        self._early: deque[tuple[int, Callable[[float], None]]] = deque()

    def queue_for(self, sends: Sequence[Send]) -> Sequence[Send]:
        self._sends = sends
        return [self._take] * len(sends)

    def when_known(self, round_: int, callback: Callable[[float], None]) -> None:
        """Gives the node's seconds on the air in that round, once it has made its frames."""
        if round_ < self._round:
            callback(self._on_air)
        else:
            self._early.append((round_, callback))

    def _take(self, frame: bytes) -> None:
        self._frames.append(frame)
        if len(self._frames) == len(self._sends):
            frames, self._frames = self._frames, []
            self._transmit(frames)
            self._round += 1
            for _ in range(len(self._early)):
                self.when_known(*self._early.popleft())

    def _transmit(self, frames: list[bytes]) -> None:
        now, sizes = self._now(), np.array([len(frame) for frame in frames])
        transit = self._model.transit(self._round, sizes)
        turns, start = self._radios.turns(transit.packets, transit.losses), max(now, self._free)
        self._free, self._on_air = start + float(turns.busy[0]), float(turns.on_air[0])
        # An idle link's empty frame keeps its place too, since a trunk counts rounds by them.
        waits = self._model.links.radio & (sizes > 0)
        self._left = np.maximum(self._left, np.where(waits, start + turns.sent, now))
        self._unsent[self._entries] += sizes
        for link, frame in enumerate(frames):
            self._timer.at(float(self._left[link]), partial(self._leave, link), frame)

    def _leave(self, link: int, frame: bytes) -> None:
        self._unsent[self._entries[link]] -= len(frame)
        self._sends[link](frame)
