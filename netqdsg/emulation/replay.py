"""Links that follow traces: when a message begins to leave, and when it has left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.packets import LinkColumns
from netqdsg.graph.traces import Trace


class TraceClock:
    """Says where the traces stand on a driver's clock, which `now` reads."""

    def __init__(self, now: Callable[[], float] = float, seconds: float = 0.0) -> None:
        self.now = now
        self.set(seconds)

    def set(self, seconds: float) -> None:
        """The traces are this far in, at this moment."""
        self.origin = self.now() - seconds


@dataclass(frozen=True, eq=False)
class Traces:
    """A run's, by the numbers that a `Link` holds, less 1. A worker lacks other workers' traces."""

    items: Sequence[Trace | None] = ()
    clock: TraceClock = field(default_factory=TraceClock)

    def replay(self, links: LinkColumns) -> "Replay | None":
        """None if no link has a trace. With no `items`, links keep their traces' means."""
        return Replay(links, self) if self.items and links.traced.any() else None


NO_TRACES = Traces()


class Replay:
    """Some links, each with its own queue. Moments are on the driver's clock, one for each link."""

    def __init__(self, links: LinkColumns, traces: Traces) -> None:
        def grouped(numbers: Floats) -> list[tuple[Ints, Any]]:
            return [
                (np.flatnonzero(numbers == each), traces.items[int(each) - 1])
                for each in np.unique(numbers[numbers > 0])
            ]

        self._links, self._clock = links, traces.clock
        self._rates, self._ups = grouped(links.rate_trace), grouped(links.up_trace)
        self._delays, self._losses = grouped(links.delay_trace), grouped(links.loss_trace)
        self._used = np.zeros(len(links.rate))
        """The bits of each link's rate trace that were sent, or went by unused."""

    def begin(self, sent: Floats, free: Floats) -> Floats:
        """When the first byte leaves of a message that is `sent` to a link that is busy until
        `free`. `finish` must follow."""
        origin, begun = self._clock.origin, np.maximum(sent, free)
        for rows, rate in self._rates:
            # A message that was waiting shares the last opportunity of the one before it. The
            # upper limit matters only once the clock has been set back.
            least, most = rate.total(sent[rows] - origin), rate.total(begun[rows] - origin)
            used = self._used[rows] = np.minimum(np.maximum(self._used[rows], least), most)
            begun[rows] = np.maximum(begun[rows], origin + rate.reaches(used, passes=True))
        for rows, up in self._ups:
            opens = origin + up.reaches(up.total(begun[rows] - origin), passes=True)
            begun[rows] = np.maximum(begun[rows], opens)
        return begun

    def links_at(self, moments: Floats) -> LinkColumns:
        """With the delay and loss of these moments."""
        links, seconds = self._links, moments - self._clock.origin
        if not (self._delays or self._losses):
            return links
        delay, loss = links.delay.copy(), links.loss.copy()
        for rows, series in self._delays:
            # What a link has beyond the trace's mean comes from its distance.
            delay[rows] = np.maximum(delay[rows] - series.mean, 0) + series.at(seconds[rows])
        for rows, series in self._losses:
            loss[rows] = series.at(seconds[rows])
        return replace(links, delay=delay, loss=loss)

    def finish(self, begun: Floats, size: Floats, least: Floats) -> Floats:
        """When the last of `size` bytes has left, if that takes at least `least` seconds."""
        origin, left = self._clock.origin, begun + least
        for rows, rate in self._rates:
            self._used[rows] += np.rint(8 * size[rows])
            left[rows] = np.maximum(left[rows], origin + rate.reaches(self._used[rows]))
        for rows, up in self._ups:
            needed = up.total(begun[rows] - origin) + left[rows] - begun[rows]
            left[rows] = np.maximum(left[rows], origin + up.reaches(needed))
        return left
