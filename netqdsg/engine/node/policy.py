"""When a worker's nodes may start a round, and when they may finish it."""

from collections import Counter
from collections.abc import Callable


class RoundPolicy:
    """The worker's side of the coordinator's barrier, shared by all of its nodes.

    Args:
        nodes: How many nodes the worker has.
        first_round: The rounds that they have done.
        barrier: Whether each update waits for the coordinator. If not, it waits only for the
            node's neighbours.
    """

    def __init__(self, nodes: int, first_round: int, barrier: bool) -> None:
        self.barrier = barrier
        self.allowed = first_round
        """Nodes may start the rounds below this one."""
        self.released = first_round if barrier else float("inf")
        """Nodes may finish the rounds below this one."""
        self._nodes, self._arrived = nodes, 0

    def arrive(self, round_: int) -> bool:
        """Counts a node that has its messages. Returns whether to tell the coordinator now."""
        self._arrived = (self._arrived + 1) % self._nodes
        return self.barrier and not self._arrived

    def release(self, round_: int) -> None:
        """Every worker has arrived in this round."""
        self.released = round_ + 1


class SkippingPolicy(RoundPolicy):
    """For a worker that skips: see `protocol.barrier`. Its frames wait, and not its updates.

    `receives` says whether a frame is due to any of its nodes in a round.
    """

    def __init__(self, nodes: int, first_round: int, receives: Callable[[int], bool]) -> None:
        super().__init__(nodes, first_round, barrier=False)
        self.cleared = first_round
        """The last round whose frames may leave."""
        self._receives, self._counts = receives, Counter[int]()

    def arrive(self, round_: int) -> bool:
        self._counts[round_] += 1
        if self._counts[round_] < self._nodes:
            return False
        del self._counts[round_]
        return self._receives(round_)

    def release(self, round_: int) -> None:
        self.cleared = round_ + 1
