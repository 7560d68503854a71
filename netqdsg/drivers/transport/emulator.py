"""Link emulation on real channels: frames wait at the receiving end until the model's moment."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from time import perf_counter

from netqdsg.drivers.clock import Timer
from netqdsg.emulation.model import LinkModel, Wire

Receiver = Callable[[bytes], None]


class Emulator:
    """Holds frames back on `timer`, for as long as `model` says. `now` reads the timer's clock."""

    def __init__(self, model: LinkModel, timer: Timer, now: Callable[[], float] = perf_counter):
        self._timer, self._now = timer, now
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
            due = wire.arrival(sent, float(transit.sending[link]), float(transit.flight[link]))
            self._timer.at(due, deliver, frame)

        return receive
