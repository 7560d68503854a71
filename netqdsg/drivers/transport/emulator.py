"""Link emulation on real channels: frames wait at the receiving end until the model's moment."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from time import perf_counter

import numpy as np

from netqdsg.drivers.clock import Timer
from netqdsg.emulation.model import LinkModel, Wire

Receiver = Callable[[bytes], None]


class Emulator:
    """Holds frames back on `timer`, for as long as `model` says. `now` reads the timer's clock."""

    def __init__(self, model: LinkModel, timer: Timer, now: Callable[[], float] = perf_counter):
        self._model, self._timer, self._now = model, timer, now
        # Links mostly carry the same size in a round, so the model runs once for them all.
        self.transit = lru_cache(maxsize=16)(model.transit)

    def delayed(self, link: int, deliver: Receiver, numbers: Iterator[int]) -> Receiver:
        """`deliver`, behind row `link` of the model.

        `numbers` gives each frame's number, which picks its jitter and loss. Between nodes, that
        is its round.
        """
        wire = Wire()

        def receive(frame: bytes) -> None:
            sent = self._now()
            transit = self.transit(next(numbers, 0), len(frame))
            left = max(sent, wire.free) + float(transit.sending[link])
            self._timer.at(wire.arrival(left, float(transit.flight[link])), deliver, frame)

        if not self._model.links.traced[link]:
            return receive
        # What a trace does depends on the frame's own moment, so no other link can share it.
        own = self._model.only(link)

        def replay(frame: bytes) -> None:
            sent, free = np.array([[self._now()], [wire.free]])
            transit, left = own.send(next(numbers, 0), len(frame), sent, free)
            self._timer.at(wire.arrival(float(left[0]), float(transit.flight[0])), deliver, frame)

        return replay
