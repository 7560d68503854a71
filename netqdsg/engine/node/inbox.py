"""A node's incoming frames: a queue for each link, and a count of the links still awaited."""

from collections import deque
from collections.abc import Callable

from netqdsg.methods.link_method import Links
from netqdsg.methods.timetable import Timetable
from netqdsg.protocol.framing import ProtocolError

Clock = Callable[[], float]
_AHEAD = "a neighbour ran ahead of the rounds"


class Inbox:
    """For a node that hears from each of its `degree` neighbours in every round."""

    __slots__ = ("_queues", "clock", "links", "missing", "on_complete", "waiting_since")

    def __init__(self, degree: int, clock: Clock) -> None:
        self.clock = clock
        self.links = [LinkQueue(self) for _ in range(degree)]
        self._queues = [link.frames for link in self.links]
        self.missing = degree
        """The links whose frame of this round has yet to come."""
        self.waiting_since: float | None = None
        """When the node sent its own frames, while it waits for its neighbours'."""
        self.on_complete: Callable[[], None] = lambda: None
        """Called when the last frame that the node is waiting for has come."""

    def note_sent(self, round_: int) -> None:
        """The node has made its frames of this round, so neighbours may answer them."""

    def take(self, round_: int) -> list[bytes]:
        """This round's frame from each link. The next round's are then awaited."""
        queues = self._queues
        frames = list(map(deque.popleft, queues))
        self.missing = len(queues) - sum(map(bool, queues))
        return frames


class LinkQueue:
    """The frames from one neighbour, in order. `receive` runs for every message, so it is lean."""

    __slots__ = ("due", "frames", "inbox", "received", "waited")

    def __init__(self, inbox: Inbox) -> None:
        self.inbox = inbox
        self.frames: deque[bytes] = deque()
        self.due = True
        """Whether the link has a frame in the round that the node is in."""
        self.received = 0
        """Bytes, in all."""
        self.waited = 0.0
        """Seconds, in all, from the node's own sending to this link's frame."""

    def receive(self, frame: bytes) -> None:
        """Takes the link's next frame. Raises `ProtocolError` if there can be none yet."""
        self.received += len(frame)
        frames = self.frames
        if frames or not self.due:
            self._check_early()
            frames.append(frame)
            return
        frames.append(frame)
        inbox = self.inbox
        inbox.missing -= 1
        since = inbox.waiting_since
        if since is not None:
            self.waited += inbox.clock() - since
            if not inbox.missing:
                inbox.on_complete()

    def _check_early(self) -> None:
        # A neighbour needs our frame to finish a round, so it can be only one round ahead.
        if len(self.frames) >= 2:
            raise ProtocolError(_AHEAD)


class TimetableInbox(Inbox):
    """For a node whose `links` follow a timetable, from `first_round` on."""

    __slots__ = ("next_to_send", "next_to_take", "timetables")

    def __init__(self, links: Links, first_round: int, clock: Clock) -> None:
        super().__init__(0, clock)
        self.timetables, self.next_to_send = links, first_round
        self.links = [_TimetableQueue(self, link) for link in range(len(links.neighbours))]
        self._await(first_round)

    def _await(self, round_: int) -> None:
        self.next_to_take, self.missing = round_, 0
        for link, due in zip(
            self.links, self.timetables.incoming.due(round_).tolist(), strict=True
        ):
            link.due = due
            self.missing += due and not link.frames

    def note_sent(self, round_: int) -> None:
        self.next_to_send = round_ + 1

    def take(self, round_: int) -> list[bytes]:
        """An idle link gives no bytes."""
        frames = [link.frames.popleft() if link.due else b"" for link in self.links]
        self._await(round_ + 1)
        return frames


class _TimetableQueue(LinkQueue):
    __slots__ = ("_link",)
    inbox: TimetableInbox

    def __init__(self, inbox: TimetableInbox, link: int) -> None:
        super().__init__(inbox)
        self._link = link

    def _check_early(self) -> None:
        inbox, link = self.inbox, self._link
        incoming, outgoing = inbox.timetables.incoming, inbox.timetables.outgoing
        # Without any `--varying`, since a link may never be due again. The check then allows more.
        first = next(Timetable.rounds(incoming, link, inbox.next_to_take), None)
        if first is None:
            raise ProtocolError("a neighbour sent on a link that the method does not use")
        # The neighbour cannot get past the first round in which it still needs a frame of ours.
        owed = next(Timetable.rounds(outgoing, link, inbox.next_to_send), None)
        if owed is not None and first + len(self.frames) * incoming.period[link] > owed:
            raise ProtocolError(_AHEAD)
