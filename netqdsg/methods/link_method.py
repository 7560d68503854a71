"""Methods that send each neighbour its own message, of any length, or none."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints
from netqdsg.errors import RunError, listing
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
    """A method in which a node sends each neighbour a message of its own, or none.

    Subclass it, write `start`, `message` and `update`, and pass the class to `solve` as `method`.
    An instance runs one node, so `x` has the shape (1, dimension). Other state may have any number
    of rows: one for each link, say. Change no array in place. The hooks that docs/plugins.md does
    not describe are for the built-in methods, and may change.

    Args:
        local, tuning: As for `Method`.
        links: Kept as `self.links`. Link number l leads to the node `links.neighbours[l]`, and has
            the mixing weight `links.weights[l]`.
        tolerance: The run's `--tol`.

    Example:
        >>> class Gossip(LinkMethod):
        ...     def start(self):
        ...         return {"x": self.local.start()}
        ...
        ...     def message(self, state, round_, link):
        ...         return {"x": state["x"]}
        ...
        ...     def update(self, state, round_, sent, received):
        ...         x = state["x"]
        ...         for link, message in received.items():
        ...             x = x + self.links.weights[link] * (message["x"] - sent[link]["x"])
        ...         return {"x": x}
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
        """By default, it needs a message each way on each working link in each round.

        Args:
            network: As for `Method.unfit_for`.
        """
        return {
            NetworkKind.VARYING: "it needs each of its links in set rounds",
            NetworkKind.NO_BARRIER: "it needs every message from every neighbour",
            NetworkKind.ONE_WAY: "it needs every link to run both ways",
        }.get(network)

    @classmethod
    def timetable(cls, nodes: int, senders: Ints, receivers: Ints) -> Timetable:
        """When each of these directions is used: by default, in every round.

        The nodes can all reach each other, and rounds count from the start of the stage.

        Args:
            nodes: How many there are.
            senders, receivers: The ends of each direction.
        """
        return Timetable(np.zeros(len(senders), int), np.ones(len(senders), int))

    @property
    def _quantized_length(self) -> int:
        return self.local.shape[1]

    def streams(self, quantizer: Quantizer) -> Mapping[str, Quantizer | Raw | type[bytes]]:
        """Names the parts that a message may have, up to eight. By default there is only "x".

        Args:
            quantizer: The run's.

        Returns:
            For each name, `quantizer` if the part is a vector of x's length, or `bytes` if the
            method packs it. A vector is quantized against the last one on its link and stream.
        """
        return {"x": quantizer}

    @abstractmethod
    def message(self, state: State, round_: int, link: int) -> Message:
        """What to send on one link.

        Args:
            state: The state at the start of the round.
            round_: The round, from 0.
            link: The link's number.

        Returns:
            A vector or bytes for any of the streams, by name. An empty dict costs one byte.
        """

    @abstractmethod
    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        """Takes one step.

        Args:
            state: The state at the start of the round.
            round_: The round, from 0.
            sent: By link, the node's own messages as their receivers decoded them.
            received: By link, the neighbours' messages. A link that is out of use is in neither.

        Returns:
            The next state, with the same keys.
        """

    @classmethod
    def numbers_sent(cls, state: State) -> int:
        """With `variable_width`: how many numbers the payload held.

        Args:
            state: That of all nodes.
        """
        raise NotImplementedError


def streams_of(method: LinkMethod, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
    """Its `streams`, checked."""
    given = method.streams(quantizer)
    streams: dict[str, Quantizer | Raw] = {}
    for name, each in given.items() if isinstance(given, Mapping) else ():
        if each is bytes or isinstance(each, Quantizer | Raw):
            streams[name] = each if isinstance(each, Quantizer | Raw) else Raw(0)
    if not 0 < len(streams) <= 8 or len(streams) < len(given):
        raise RunError(
            "streams() must return a dict of 1 to 8 names, each with the quantizer that it was "
            'given or with `bytes`, as in {"x": quantizer, "flag": bytes}.'
        )
    return streams


def checked_message(message: object, streams: Mapping[str, Quantizer | Raw]) -> Message:
    """What `LinkMethod.message` returned, with each vector flat."""
    if not isinstance(message, Mapping):
        raise RunError(
            f'message() returned {type(message).__name__}: return a dict, such as {{"x": vector}}, '
            "or {} to send nothing."
        )
    parts: dict[str, Floats | bytes] = {}
    for name, part in message.items():
        if (stream := streams.get(name)) is None:
            raise RunError(
                f"message() sends {name!r}, but the streams are {listing(list(streams))}: add it "
                "to what streams() returns."
            )
        if isinstance(stream, Raw) and not isinstance(part, bytes):
            raise RunError(f"The stream {name!r} takes bytes: pack it, as with array.tobytes().")
        if isinstance(stream, Quantizer) and np.size(part) != stream.dimension:
            raise RunError(
                f"The stream {name!r} takes a vector of {stream.dimension:,} numbers, not the "
                f"shape {np.shape(part)}: give each vector a stream of its own in streams()."
            )
        parts[name] = part if isinstance(stream, Raw) else np.ravel(part)
    return parts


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
