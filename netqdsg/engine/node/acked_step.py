"""The arithmetic of one node that has no barrier: it quantizes against acknowledged values."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import RunError
from netqdsg.methods.base import BaseMethod, Method, State
from netqdsg.methods.link_method import (
    LinkMethod,
    Links,
    LossTolerantMethod,
    Message,
    checked_message,
    streams_of,
)
from netqdsg.methods.link_references import ACKED, RECEIVED, SENT, as_rows
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Stepper
from netqdsg.protocol.acked_link import AckedLink
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.stream import as_messages, bodies_of, decode, encode, next_reference


class AckedStep(Stepper):
    """Links go by their place among the node's.

    The nodes share no round, so a quantizer is given `first_round` for a link's first message, the
    round after that for its second, and so on.
    """

    _stream: str

    def __init__(
        self, method: BaseMethod, quantizer: type[Quantizer] | None, links: Links, first_round: int
    ) -> None:
        super().__init__(method, quantizer)
        self.links, self.first_round = links, first_round
        self._restore_references(NodeArrays())

    def _first_reference(self) -> Floats:
        return np.zeros(self.quantizer.dimension)

    @abstractmethod
    def _messages(self, places: list[int]) -> Floats:
        """A row for each of these links."""

    @abstractmethod
    def _next_state(self, places: list[int], heard: Floats) -> State: ...

    def _note_sent(self, places: list[int], values: Floats, decoded: Floats) -> None:
        """These links' receivers will take `decoded` for `values`."""

    def _restore_references(self, references: NodeArrays) -> None:
        values = np.tile(self._first_reference(), (len(self.links.neighbours), 2, 1))
        for row in references.arrays.get(self._stream, ()):
            values[int(row[0]), int(row[1])] = row[2:]
        self.ends = [AckedLink(each[SENT], each[RECEIVED]) for each in values]

    def references(self) -> NodeArrays:
        """Only the senders' references, since the two ends are not saved at the same moment."""
        values = np.reshape([end.reference for end in self.ends], (-1, self.quantizer.dimension))
        return NodeArrays.of_one_node({self._stream: as_rows(np.arange(len(values)), SENT, values)})

    def _calls(
        self, senders: Ints, numbers: list[tuple[int, int]]
    ) -> Iterator[tuple[list[int], Quantizer, int]]:
        """Groups messages that one call can take, given each one's number and its reference's."""
        groups = defaultdict(list)
        for row, (number, _) in enumerate(numbers):
            groups[number if self.quantizer.uses_round else 0].append(row)
        for number, rows in groups.items():
            if not self.quantizer.uses_round:
                yield rows, self.quantizer, 0
                continue
            bases = np.array([numbers[row][1] for row in rows])
            rounds = np.where(bases > 0, self.first_round + bases - 1, -1)
            quantizer = self.quantizer.for_links(senders[rows], rounds)
            yield rows, quantizer, self.first_round + number - 1

    def make_messages(self, places: list[int]) -> None:
        """Gives each of these links a new message, from the state as it is."""
        ends = [self.ends[place] for place in places]
        values, references = self._messages(places), np.array([end.reference for end in ends])
        senders = np.repeat(self.method.local.nodes, len(ends))
        decoded = np.empty_like(references)
        for rows, quantizer, round_ in self._calls(senders, [(e.sent + 1, e.acked) for e in ends]):
            messages, clamped = encode(quantizer, values[rows], references[rows], round_)
            self.saturated += clamped
            decoded[rows] = decode(quantizer, messages, references[rows], round_, senders[rows])
            following = next_reference(quantizer, references[rows], decoded[rows])
            for row, body, reference in zip(rows, bodies_of(messages), following, strict=True):
                ends[row].add(body, reference)
        self._note_sent(places, values, decoded)

    def step(self, places: list[int]) -> None:
        """Takes in the message that waits on each of these links, and updates the state."""
        ends = [self.ends[place] for place in places]
        waiting = [end.waiting() for end in ends]
        references = np.reshape([each[1] for each in waiting], (-1, self.quantizer.dimension))
        senders, heard = self.links.neighbours[places], np.empty_like(references)
        for rows, quantizer, round_ in self._calls(senders, [end.waiting_numbers for end in ends]):
            messages = as_messages(quantizer, [waiting[row][0] for row in rows])
            heard[rows] = decode(quantizer, messages, references[rows], round_, senders[rows])
        following = next_reference(self.quantizer, references, heard)
        for end, reference in zip(ends, following, strict=True):
            end.take(reference)
        self._end_round(self._next_state(places, heard))


class LossTolerantStep(AckedStep):
    """For a method that makes a message for each link, and steps on whichever have come."""

    method: LossTolerantMethod
    _stream = "x"

    def _messages(self, places: list[int]) -> Floats:
        return self.method.messages(self.state)[places]

    def _next_state(self, places: list[int], heard: Floats) -> State:
        return self.method.step(self.state, places, heard)


class LinkMessageStep(AckedStep):
    """For any other `LinkMethod`. It receives what has come, and has sent its newest messages."""

    method: LinkMethod
    _stream = "x"

    def __init__(
        self, method: LinkMethod, quantizer: type[Quantizer] | None, links: Links, first_round: int
    ) -> None:
        super().__init__(method, quantizer, links, first_round)
        self._streams = streams_of(method, self.quantizer)
        self._stream = next(iter(self._streams))
        self._sent: dict[int, Message] = {}

    def _messages(self, places: list[int]) -> Floats:
        made = (self.method.message(self.state, self.round, place) for place in places)
        messages = [checked_message(each, self._streams) for each in made]
        if list(self._streams.values()) != [self.quantizer] or not all(messages):
            raise RunError(
                "With no barrier, a newer message replaces an older one, so each must be one whole "
                "vector: have one stream with the run's quantizer, and always send it."
            )
        return np.array([message[self._stream] for message in messages])

    def _by_link(self, places: list[int], vectors: Floats) -> dict[int, Message]:
        return {place: {self._stream: row} for place, row in zip(places, vectors, strict=True)}

    def _note_sent(self, places: list[int], values: Floats, decoded: Floats) -> None:
        self._sent = self._sent | self._by_link(places, decoded)

    def _next_state(self, places: list[int], heard: Floats) -> State:
        return self.method.update(self.state, self.round, self._sent, self._by_link(places, heard))


class NewestValueStep(AckedStep):
    """For a `Method`, which steps on the newest value q_ji heard from each neighbour j.

        disagreement_i = Σ_j a_ij (m_i + e_ij - q_ji)

    m_i is the node's message as it is now, and e_ij the quantization error of the last one that it
    sent to j. If nodes step in time and nothing is lost, that is what a barrier would give.
    """

    method: Method
    _stream = ACKED

    def __init__(
        self, method: Method, quantizer: type[Quantizer] | None, links: Links, first_round: int
    ) -> None:
        super().__init__(method, quantizer, links, first_round)
        first = self._first_reference()
        self._heard, self._errors = np.zeros((2, len(links.neighbours), len(first)), first.dtype)
        self._weights = np.zeros(len(links.neighbours), first.dtype)
        """0 until a link has brought something."""

    def _first_reference(self) -> Floats:
        return self.method.first_reference(self.quantizer.dimension)

    def _messages(self, places: list[int]) -> Floats:
        return np.repeat(self.method.message(self.state), len(places), axis=0)

    def _note_sent(self, places: list[int], values: Floats, decoded: Floats) -> None:
        self._errors[places] = decoded - values

    def _next_state(self, places: list[int], heard: Floats) -> State:
        self._heard[places], self._weights[places] = heard, self.links.weights[places]
        own = self.method.message(self.state)
        terms = self._weights[:, None] * (own + self._errors - self._heard)
        return self.method.update(self.state, self.round, own, terms.sum(axis=0, keepdims=True))
