"""Methods that send each neighbour its own message, of any length, or none."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints
from netqdsg.methods.base import BaseMethod, State, Tuning
from netqdsg.methods.networks import NetworkKind
from netqdsg.methods.snapshot import NodeArrays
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
    new: Bools
    """Whether each was out of use when the node last ran. None is, at a node that never has."""


class LinkMethod(BaseMethod):
    """Runs one node, which exchanges its own messages with each neighbour.

    `x` has the shape (1, dimension). Other state may have any number of rows, which may differ
    between nodes and rounds: one for each link, say, or none. `tolerance` is the run's `--tol`.
    """

    keeps_references: ClassVar[bool] = False
    """Whether its messages mean the same after `carry_over`, so that the references still hold."""

    keeps_tuning: ClassVar[bool] = False
    """Whether it keeps the whole topology's weights and parameters when links come and go."""

    takes_weights: ClassVar[bool] = True
    """Whether `--weights` applies to it."""

    sends_hessians: ClassVar[bool] = False
    """Whether some rounds carry a matrix, and so take far longer than the rest."""

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning)
        self.links, self.tolerance = links, tolerance

    @classmethod
    def unfit_for(cls, network: NetworkKind) -> str | None:
        return {
            NetworkKind.VARYING: "it needs each of its links in set rounds",
            NetworkKind.NO_BARRIER: "it needs every message from every neighbour",
            NetworkKind.ONE_WAY: "it needs every link to run both ways",
        }.get(network)

    @classmethod
    def timetable(cls, nodes: int, senders: Ints, receivers: Ints) -> Timetable:
        """When each of these directions is used: by default, in every round.

        The nodes can all reach each other, and rounds count from the start of the stage.
        """
        return Timetable(np.zeros(len(senders), int), np.ones(len(senders), int))

    @property
    def _quantized_length(self) -> int:
        return self.local.shape[1]

    def streams(self, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
        """Up to eight kinds of thing that a message can hold, given the run's `quantizer`.

        A vector is quantized against the last one on its link and stream.
        """
        return {"x": quantizer}

    @abstractmethod
    def message(self, state: State, round_: int, link: int) -> Message:
        """What to send on a link that is due in this round. An empty message costs one byte."""

    @abstractmethod
    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        """The next state, given the round's messages by link, each as its receiver decoded it."""

    @classmethod
    def numbers_sent(cls, state: State) -> int:
        """With `variable_width`: how many numbers the payload held, from all nodes' state."""
        raise NotImplementedError


class LossTolerantMethod(LinkMethod):
    """A `LinkMethod` with one stream, `x`, that can step on any subset of its links."""

    @classmethod
    def unfit_for(cls, network: NetworkKind) -> str | None:
        return super().unfit_for(network) if network == NetworkKind.ONE_WAY else None

    @classmethod
    @abstractmethod
    def rho_share(cls, parameters: dict[str, float], exchanges: int) -> tuple[float, float]:
        """The share of ρ to use after this many exchanges, and how many more it holds for."""

    @classmethod
    @abstractmethod
    def with_other_rho(cls, state: NodeArrays, stretch: float) -> NodeArrays:
        """All nodes' state for a ρ that is `stretch` times smaller.

        Each message is then `stretch` times as far from its sender's x.
        """

    @abstractmethod
    def messages(self, state: State) -> Floats:
        """A row for each link."""

    @abstractmethod
    def step(self, state: State, links: list[int], heard: Floats) -> State:
        """The next state, given a row for each of the links that a message has come on."""

    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        heard = np.array([message["x"] for message in received.values()], float)
        return self.step(state, list(received), heard.reshape(-1, self.local.shape[1]))
