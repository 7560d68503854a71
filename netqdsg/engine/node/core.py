"""A node's part in the rounds, with no I/O.

Frames go in through `inbox`, and come out of `send`. A driver takes the core round the cycle
`send`, `collect`, `update`, and before each waits for the matching `may_…`. `worker/actor.py`
does that with asyncio, and `sim/isolated.py` in a plain loop.
"""

from collections.abc import Sequence

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.engine.node.inbox import Inbox
from netqdsg.engine.node.policy import RoundPolicy
from netqdsg.engine.node.step import NodeStep


class NodeCore:
    """One node.

    Args:
        node: Its number.
        neighbours: Theirs, ascending. A link goes by its place in this list.
        step: Its arithmetic.
        inbox: Where its neighbours' frames arrive.
        policy: Says how far it may go.
    """

    def __init__(
        self, node: int, neighbours: list[int], step: NodeStep, inbox: Inbox, policy: RoundPolicy
    ) -> None:
        self.node, self.neighbours = node, neighbours
        self.step, self.inbox, self.policy = step, inbox, policy
        self.started = self.collected = self.done = step.stepper.round
        """The rounds for which it has called `send`, `collect` and `update`."""
        self.sizes = [0] * len(neighbours) if step.sizes_differ else None
        """Of each link's last frame."""
        self._size_changes: list[int] = []

    def may_send(self) -> bool:
        """Whether the coordinator has allowed the next round."""
        return self.done < self.policy.allowed

    def send(self) -> Sequence[bytes]:
        """Starts a round. Returns the frame for each link, or no bytes where there is none."""
        round_ = self.done
        self.started = round_ + 1
        self.inbox.note_sent(round_)
        frames = self.step.make_frames(round_)
        if sizes := self.sizes:
            for link, size in enumerate(map(len, frames)):
                if size and size != sizes[link]:
                    sizes[link] = size
                    self._size_changes += round_, self.node, self.neighbours[link], size
        return frames

    def may_collect(self) -> bool:
        """Whether every frame that is due in this round has come."""
        return not self.inbox.missing

    def collect(self) -> bool:
        """Takes the round's frames. Returns whether the worker has now reached the barrier."""
        self.step.accept(self.inbox.take(self.done))
        self.collected = self.done + 1
        return self.policy.arrive(self.done)

    def may_update(self) -> bool:
        """Whether the barrier, if there is one, has released this round."""
        return self.done < self.policy.released

    def update(self) -> float:
        """Ends the round. Returns the seconds that its arithmetic took."""
        seconds = self.step.update(self.done)
        self.done += 1
        return seconds

    def awaited(self) -> list[int]:
        """The neighbours whose frame of this round has yet to come."""
        links = zip(self.neighbours, self.inbox.links, strict=True)
        return [neighbour for neighbour, link in links if link.due and not link.frames]

    def link_counts(self) -> Floats:
        """For each link: bytes received, payload sent, payload received, and seconds waited."""
        step, links = self.step, self.inbox.links
        counts = np.zeros((len(links), 4))
        counts[:, 1], counts[:, 2] = step.payload_sent, step.payload_taken
        for place, link in enumerate(links):
            counts[place, 0], counts[place, 3] = link.received, link.waited
            if link.frames:
                counts[place, 2] += step.payload_in(place, link.frames, self.collected)
        return counts

    def size_changes(self) -> list[int]:
        """As `FrameSizes` holds them, since the last call."""
        changes, self._size_changes = self._size_changes, []
        return changes

    @property
    def sharing(self) -> list[int]:
        """The nodes whose arithmetic is done with this one's, itself included."""
        nodes: list[int] = self.step.stepper.method.local.nodes.tolist()
        return nodes
