"""Puts the emulated links between a worker's nodes and their channels, under a barrier."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from netqdsg.protocol.messages import Emulation, NodeSetup
from netqdsg.runtime.clock import Timer
from netqdsg.runtime.emulation.emulator import Emulator, Receiver
from netqdsg.runtime.emulation.model import LinkModel, link_streams

Send = Callable[[bytes], None]


class EmulatedChannels:
    """For the nodes of `setup`. Links go by their entry in it."""

    def __init__(self, setup: NodeSetup, emulation: Emulation, timer: Timer) -> None:
        receivers = np.repeat(setup.nodes, np.diff(setup.starts))
        streams = link_streams(setup.columns, receivers, setup.spec.formulation.nodes)
        self._emulator = Emulator(
            LinkModel(emulation.links, streams, setup.spec.tuning.seed), timer
        )

    def receiver(self, entry: int, deliver: Receiver, rounds: Iterator[int]) -> Receiver:
        """What takes the link's frames, which come in these `rounds`, in place of `deliver`."""
        return self._emulator.delayed(entry, deliver, rounds)

    def senders(self, place: int, sends: Sequence[Send]) -> Sequence[Send]:
        """What the node at this place calls in place of `sends`: each once a round, in turn."""
        return sends
