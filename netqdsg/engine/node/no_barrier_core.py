"""A node that waits for no other, with no I/O: frames and the time go in, and frames come out.

It steps as soon as every link has brought something new, or after a little over one usual trip if
only some have. With nothing new it takes no step, and only repeats its messages, ever more
rarely. `no_barrier_actor.py` drives it with asyncio, and `sim/virtual_time.py` in virtual time.
"""

import math
from statistics import median_low

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.engine.node.acked_step import AckedStep
from netqdsg.engine.node.pace import FIRST_TRIP, SHORTEST_STEP, LinkPace
from netqdsg.methods.link_references import RECEIVED, SENT
from netqdsg.methods.subclassing import is_built_in
from netqdsg.protocol.acked_link import HEADER_SIZE
from netqdsg.protocol.framing import ProtocolError, body_of, frame
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.stream import payload_bytes

# In usual trips since the last step: the soonest for the next, and the longest that it waits.
_SOONEST, _LATEST = 0.8, 1.25


def is_fixed(quantizer: Quantizer) -> bool:
    """Whether all of its messages are known to have one size."""
    return is_built_in(type(quantizer)) and not (quantizer.uses_round or quantizer.variable_length)


class NoBarrierCore:
    """One node. Links go by their place among its neighbours.

    Args:
        node: Its number.
        stepper: Its arithmetic.
        slow: The seconds that each step is to take.
        steps_alone: Whether it steps with no messages, because the network has no link at all.
    """

    def __init__(self, node: int, stepper: AckedStep, slow: float, steps_alone: bool) -> None:
        self.node, self.stepper, self._slow, self._steps_alone = node, stepper, slow, steps_alone
        links = stepper.links
        self.neighbours: list[int] = links.neighbours.tolist()
        self.working: list[int] = np.flatnonzero(links.outgoing.used).tolist()
        self.paces = [LinkPace() for _ in self.neighbours]
        self.steps = 0
        self.shortest_step = SHORTEST_STEP
        """In seconds. It is longer while some other node is far slower."""
        self._busy_until = -math.inf
        self._stepped_at, self._trip = -math.inf, FIRST_TRIP
        self._fresh = {place for place in self.working if stepper.ends[place].has_waiting}
        """The links whose newest message has not been stepped on."""
        self._news = set(self.working)
        """Those that have not been told of the last step."""
        self._owes_messages = True
        quantizer = stepper.quantizer
        self._body_size = HEADER_SIZE + quantizer.message_size(0) if is_fixed(quantizer) else None
        self._bytes = [[0, 0, 0, 0] for _ in self.neighbours]
        """The first four of `LINK_COLUMNS`."""
        self.sent, self.received, self.repeated, self.used, self._ages, self._age_sums = (
            [0] * len(self.neighbours) for _ in range(6)
        )

    def receive(self, place: int, whole: bytes, now: float) -> None:
        body = body_of(whole)
        if len(body) < HEADER_SIZE or self._body_size not in (None, len(body)):
            raise ProtocolError("a neighbour's message has the wrong length")
        link = self.stepper.ends[place]
        self.received[place] += 1
        if link.receive(body):
            self._fresh.add(place)
        self._count(place, RECEIVED, whole, link.seen)
        if self.paces[place].heard(link.acked, now):
            self._trip = median_low([pace.trip for pace in self.paces if pace.trip])

    def _next_step(self) -> float:
        if self._owes_messages or not (self._fresh or self._steps_alone):
            return math.inf
        if self._steps_alone:
            return self._stepped_at + SHORTEST_STEP
        wait = self._trip * (_SOONEST if len(self._fresh) == len(self.working) else _LATEST)
        return self._stepped_at + max(wait, self.shortest_step)

    def _next_send(self, place: int) -> float:
        return self.paces[place].next_send(place in self._news, self._trip, self.shortest_step)

    @property
    def deadline(self) -> float:
        """When to call `advance`, unless a frame comes first. It may be past."""
        if self._owes_messages:
            return self._busy_until
        return max(min([self._next_step(), *map(self._next_send, self.working)]), self._busy_until)

    def advance(self, now: float) -> list[tuple[int, bytes]]:
        """Takes a step if one is due. Returns each link that has a frame to send, and the frame."""
        if now >= max(self._next_step(), self._busy_until):
            self._step(now)
        if now < self._busy_until:
            return []
        if self._owes_messages:
            self._owes_messages, self._stepped_at = False, now
        links = self.stepper.ends
        due = [place for place in self.working if self._next_send(place) <= now]
        if has_room := [place for place in due if not links[place].window_full]:
            self.stepper.make_messages(has_room)
        for place in due:
            self.sent[place] += 1
            self.repeated[place] += place not in self._news or place not in has_room
            self.paces[place].sent(links[place].sent, now)
        self._news.difference_update(due)
        frames = [(place, frame(links[place].body())) for place in due]
        for place, whole in frames:
            self._count(place, SENT, whole, links[place].sent)
        return frames

    def _count(self, place: int, direction: int, whole: bytes, number: int) -> None:
        size, round_ = len(body_of(whole)) - HEADER_SIZE, self.stepper.first_round + number - 1
        self._bytes[place][direction] += len(whole)
        self._bytes[place][2 + direction] += payload_bytes(self.stepper.quantizer, size, round_)

    def _step(self, now: float) -> None:
        self.stepper.step(sorted(self._fresh))
        for place in self.working:
            self.used[place] += (fresh := place in self._fresh)
            self._ages[place] = 0 if fresh else self._ages[place] + 1
            self._age_sums[place] += self._ages[place]
        self.steps, self._busy_until = self.steps + 1, now + self._slow
        self._fresh, self._news, self._owes_messages = set(), set(self.working), True

    def hold_back(self, place: int, link_free: float, radio_free: float) -> None:
        """Says until when this link, and the node's radio, are taken up by what it has sent."""
        self.paces[place].blocked_until = link_free
        self._busy_until = max(self._busy_until, radio_free)

    def silent_since(self, moment: float) -> list[int]:
        """The neighbours that have sent nothing since then, although we have."""
        heard = ((self.paces[place].heard_at, place) for place in self.working)
        return [self.neighbours[place] for at, place in heard if at is not None and at < moment]

    def link_counts(self) -> Floats:
        """For each link, the first four of `LINK_COLUMNS`."""
        return np.array(self._bytes, float).reshape(-1, 4)

    def deliveries(self) -> Floats:
        """For each link, `DELIVERY_COLUMNS`."""
        steps = [self.steps * (place in self.working) for place in range(len(self.neighbours))]
        columns = [self.sent, self.received, self.repeated, self._age_sums, steps, self.sent]
        return np.array(columns, float).T
