"""When a worker's nodes may start a round, and when they may finish it."""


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

    def arrive(self) -> bool:
        """Counts a node that has its messages. Returns whether to tell the coordinator now."""
        self._arrived = (self._arrived + 1) % self._nodes
        return self.barrier and not self._arrived

    def release(self, round_: int) -> None:
        """Every worker has arrived in this round."""
        self.released = round_ + 1
