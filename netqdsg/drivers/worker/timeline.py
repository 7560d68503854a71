"""Records a worker's nodes and links for `--timeline`. Only a run that asks for one imports it."""

from collections.abc import Iterator, Sequence
from time import perf_counter

from netqdsg.drivers.transport.channel import MemoryChannel, Receiver
from netqdsg.drivers.transport.mesh import Route
from netqdsg.drivers.transport.udp import UdpChannel
from netqdsg.drivers.worker.channels import WorkerChannels
from netqdsg.engine.node.core import NodeCore
from netqdsg.engine.recorder import INSTANT, RECEIPT, SEND, STEP, Recorder
from netqdsg.protocol import messages as m
from netqdsg.protocol.timeline import EVERY_PEER, NO_MESSAGE


class WorkerRecorder(Recorder):
    """Under `udp`, a message has all that its channel sends from then until the next message."""

    def __init__(self, start: m.Start, channels: WorkerChannels) -> None:
        super().__init__(start.round, start.timeline, now := perf_counter())
        ends = channels.channels.items()
        self.datagrams = {link: each for link, each in ends if isinstance(each, UdpChannel)}
        self._counted = dict.fromkeys(self.datagrams, 0)
        self._latest = dict.fromkeys(self.datagrams, (start.round, NO_MESSAGE, now, now))
        self._unlisted = set(self.datagrams)
        """The links whose latest message has no row yet."""
        self._instant: set[Route] = set()
        if not (start.emulation or start.no_barrier):
            self._instant = {link for link, each in ends if isinstance(each, MemoryChannel)}
        self.instant += b"".join(INSTANT(*link) for link in sorted(self._instant))

    def add_send(
        self, link: Route, round_: int, key: int, size: int, sent: float, written: float
    ) -> None:
        if not self.datagrams:
            self.sends += SEND(*link, round_, key, size, sent, written)
            return
        if self._latest[link][1] != NO_MESSAGE:
            self._count_datagrams(link)
        self._latest[link] = round_, key, sent, written
        self._unlisted.add(link)

    def end_message(self, link: Route) -> None:
        """What the link's channel sends from now on is no part of its latest message."""
        if link in self._latest:
            self._count_datagrams(link)
            del self._latest[link]

    def _count_datagrams(self, link: Route) -> None:
        round_, key, sent, written = self._latest[link]
        size, is_new = self.datagrams[link].wire_sent - self._counted[link], link in self._unlisted
        if size or (is_new and key != NO_MESSAGE):
            self.sends += SEND(*link, round_, key, size if is_new else -size, sent, written)
            self._counted[link] += size
            self._unlisted.discard(link)

    def take(self, now: float) -> m.TimelinePart | None:
        for link in self._latest:
            self._count_datagrams(link)
        return super().take(now)

    def receiver(self, link: Route, receive: Receiver, rounds: Iterator[int]) -> Receiver:
        """`receive`, with a receipt for each frame. They come in these `rounds`."""
        if link in self._instant:
            return receive
        (node, peer), end, add = link, self.end, self.receipts.extend

        def record(frame: bytes) -> None:
            now = perf_counter()
            receive(frame)  # First, since it refuses a frame that has no round.
            if (round_ := next(rounds, end)) < end:
                add(RECEIPT(node, peer, round_, len(frame), now))

        return record

    def of_node(self, core: NodeCore, same_to_all: bool) -> "NodeRecorder":
        return NodeRecorder(self, core, same_to_all)

    def sender(self, link: Route, send: Receiver, round_: int, sent: float) -> Receiver:
        """With no barrier: `send`, for one frame that may first be held back."""

        def record(frame: bytes) -> None:
            if not self.frame_sent(link, round_, frame, sent, perf_counter()):
                self.end_message(link)
            send(frame)

        return record


class NodeRecorder:
    """For one node under a barrier. `same_to_all` says that its frames of a round are all one."""

    def __init__(self, recorder: WorkerRecorder, core: NodeCore, same_to_all: bool) -> None:
        self._recorder, self._node = recorder, core.node
        self._links = [(core.node, each) for each in core.neighbours]
        self._one_row = same_to_all and bool(self._links) and not recorder.datagrams
        self.steps, self.step_row = recorder.steps, STEP

    def sent(self, round_: int, frames: Sequence[bytes], now: float) -> bool:
        """Returns whether this round is recorded. If not, no later one is."""
        recorder = self._recorder
        if round_ >= recorder.end:
            for link in self._links:
                recorder.end_message(link)
            return False
        if self._one_row:
            recorder.sends += SEND(self._node, EVERY_PEER, round_, round_, len(frames[0]), now, now)
            return True
        for link, frame in zip(self._links, frames):  # noqa: B905  `strict` is slow to parse.
            if frame:
                recorder.add_send(link, round_, round_, len(frame), now, now)
        return True
