"""When a datagram arrives, if at all: the link model under `--barrier none`. It reads no clock."""

import math
from collections import defaultdict
from random import Random

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.emulation.lora import time_on_air
from netqdsg.emulation.packets import LinkColumns
from netqdsg.emulation.replay import NO_TRACES, Replay, Traces
from netqdsg.emulation.settings import Link

Span = tuple[float, float]


class DatagramModel:
    """Each direction of each link, by its row. Messages may overtake each other.

    Args:
        links: A row of `Link` fields for each.
        senders, receivers: The nodes at its ends.
        seed: For jitter and loss.
        traces: Those that the links follow.
    """

    def __init__(
        self, links: Floats, senders: Ints, receivers: Ints, seed: str, traces: Traces = NO_TRACES
    ) -> None:
        self._links, self._now = [Link(*row) for row in links.tolist()], traces.clock.now
        traced = np.flatnonzero(LinkColumns.of(links).traced).tolist()
        self._replays = {row: Replay(LinkColumns.of(links[row]), traces) for row in traced}
        self._senders, self._receivers = senders.tolist(), receivers.tolist()
        # Python promises that `random()` gives the same numbers in every version.
        self._random = Random(seed).random
        self.link_free = [0.0] * len(links)
        """When each link can take its next message."""
        self.radio_free: dict[int, float] = defaultdict(float)
        """When each node's radio can, after its duty cycle's pause."""
        self._sending: dict[int, list[Span]] = defaultdict(list)
        self._hearing: dict[int, list[Span]] = defaultdict(list)
        self.wire_bytes = 0.0

    def loses(self, row: int, size: int) -> bool:
        """Whether a message is lost for good. The pieces of a longer one are repaired instead."""
        link = self._links[row]
        return size <= link.mtu and self.drops(row)

    def drops(self, row: int) -> bool:
        """Whether the next packet is lost."""
        return self._random() < self._loss(row, self._now())

    def _loss(self, row: int, moment: float) -> float:
        if not self._links[row].loss_trace:
            return self._links[row].loss
        return float(self._replays[row].links_at(np.array([moment])).loss[0])

    def arrival(self, row: int, size: int, now: float) -> float:
        """Sends a message, and says when it has arrived whole, unless `loses` says otherwise."""
        link = self._links[row]
        count = packets = math.ceil(size / link.mtu)
        sent = self._transmit(row, size / count + link.header, count, now)
        delay = link.delay
        if link.delay_trace:
            delay = float(self._replays[row].links_at(np.array([sent])).delay[0])
        while count > 1:
            loss = self._loss(row, sent)
            if not (packets := sum(self._random() < loss for _ in range(packets))):
                break
            sent = self._transmit(row, size / count + link.header, packets, sent + 2 * delay)
        return sent + max(delay + link.jitter * (2 * self._random() - 1), 0.0)

    def _transmit(self, row: int, size: float, count: int, now: float) -> float:
        """Returns when the last of these packets has left."""
        link, sender = self._links[row], self._senders[row]
        self.wire_bytes += size * count
        each = float(time_on_air(math.ceil(size), link.sf)) if link.sf else 8 * size / link.rate
        if replay := self._replays.get(row):
            begun = replay.begin(np.array([now]), np.array([self.link_free[row]]))
            least = np.array([0.0 if link.rate_trace else count * each])
            self.link_free[row] = float(replay.finish(begun, np.array([count * size]), least)[0])
            return self.link_free[row]
        if not link.radio:
            self.link_free[row] = max(now, self.link_free[row]) + count * each
            return self.link_free[row]
        for _ in range(count):
            start = self._quiet_slot(row, max(now, self.radio_free[sender]), each, now)
            self.radio_free[sender] = start + each / link.duty
        return start + each

    def _quiet_slot(self, row: int, start: float, length: float, now: float) -> float:
        """Books the first time at which the sender is not listening, nor the receiver sending."""
        sender, receiver = self._senders[row], self._receivers[row]
        for begin, end in sorted(self._hearing[sender] + self._sending[receiver]):
            if begin < start + length and end > start:
                start = end
        for spans in (self._sending[sender], self._hearing[receiver]):
            spans[:] = [*(span for span in spans if span[1] > now), (start, start + length)]
        return start
