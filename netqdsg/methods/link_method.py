"""Methods that send each neighbour its own message, of any length, or none."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.methods.base import BaseMethod, State, Tuning
from netqdsg.methods.timetable import Timetable
from netqdsg.problem.local import Local
from netqdsg.quantize.base import Quantizer

Message = Mapping[str, Floats | bytes]
"""What one link carries in one round, by stream. Any stream may be left out."""


@dataclass(frozen=True)
class Raw:
    """A stream of bytes that the method packs itself. All but the first `header` are payload."""

    header: int


@dataclass(frozen=True, eq=False)
class Links:
    """A node's links. They are numbered from 0, in the order of the neighbours' numbers."""

    neighbours: Ints
    weights: Floats
    """a_ij"""
    outgoing: Timetable
    incoming: Timetable


class LinkMethod(BaseMethod):
    """Runs one node, which exchanges its own messages with each neighbour.

    `x` has the shape (1, dimension). Other state may have any number of rows, which may differ
    between nodes and rounds: one for each link, say, or none. `tolerance` is the run's `--tol`.
    """

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning)
        self.links, self.tolerance = links, tolerance

    @classmethod
    def timetable(cls, nodes: int, senders: Ints, receivers: Ints) -> Timetable:
        """When each direction of each link is used: by default, in every round."""
        return Timetable(np.zeros(len(senders), int), np.ones(len(senders), int))

    def streams(self, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
        """Up to eight kinds of thing that a message can hold, given the run's `quantizer`.

        A vector is quantized against the last one on its link and stream.
        """
        return {"x": quantizer}

    def resumed(self, state: State) -> State:
        """The state to go on from, given a checkpoint's. x is NaN if the node has never run."""
        return state

    @abstractmethod
    def message(self, state: State, round_: int, link: int) -> Message:
        """What to send on a link that is due in this round. An empty message costs one byte."""

    @abstractmethod
    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        """The next state, given the round's messages by link, each as its receiver decoded it."""

    def error(self, state: State, rounds_done: int) -> float:
        """With `reports_error`: a bound to compare with the tolerance, or `STALLED`.

        The largest over the nodes counts, so a node that knows nothing gives 0.
        """
        raise NotImplementedError

    @classmethod
    def numbers_sent(cls, state: State) -> int:
        """With `variable_width`: how many numbers the payload held, from all nodes' state."""
        raise NotImplementedError
