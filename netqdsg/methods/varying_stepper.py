"""A `Method`'s round from bytes to bytes, where each round has a graph of its own.

A neighbour that misses a message would lose the sender's reference. So each direction of each link
has its own, which moves only in the rounds that use the link:

    q_ij = Q(x_i), against the last q_ij
    disagreement_i = Σ_j a_ij(k) (q_ij - q_ji)

Both ends know both terms, so on two-way links the disagreements add up to zero.
"""

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.methods.base import Method
from netqdsg.methods.link_references import SENT, as_rows, links_of
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Stepper
from netqdsg.methods.timetable import VaryingTimetable
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.stream import Messages, as_messages, decode, encode, next_reference

_VALUES, _ROUNDS = "by_link", "by_link_round"


class VaryingStepper(Stepper):
    """Steps any number of nodes as one array. Links count through those of all its nodes.

    Args:
        method, quantizer: As for `Stepper`.
        ends: The node and the neighbour of each link.
        outgoing, incoming: When each link is used, in either direction.
    """

    method: Method

    def __init__(
        self,
        method: Method,
        quantizer: type[Quantizer] | None,
        ends: Ints,
        outgoing: VaryingTimetable,
        incoming: VaryingTimetable,
    ) -> None:
        super().__init__(method, quantizer)
        self._outgoing, self._incoming, self._links = outgoing, incoming, len(ends)
        self._owners = np.searchsorted(method.local.nodes, ends[:, 0])
        self._degrees = np.bincount(self._owners, minlength=len(method.local.nodes))
        self._two_way = bool((outgoing.used == incoming.used).all())
        # These three have the links' outgoing directions, and then their incoming ones.
        self._senders = ends.T.ravel()
        first = method.first_reference(self.quantizer.dimension)
        self._references = np.repeat(first[None], 2 * len(ends), axis=0)
        self._reference_rounds = np.full(2 * len(ends), -1)
        self.sending = self.hearing = np.zeros(0, int)
        """The links that the round under way uses."""

    def _quantizer_for(self, rows: Ints) -> Quantizer:
        return self.quantizer.for_links(self._senders[rows], self._reference_rounds[rows])

    def emit(self) -> Messages:
        """This round's message on each link of `sending`."""
        self._before, round_ = self.state, self.round
        self._weights = self._incoming.weights(round_)
        self.sending = self.hearing = self._weights.nonzero()[0]
        if not self._two_way:
            self.sending = self._outgoing.weights(round_).nonzero()[0]
        self._message, links = self.method.message(self.state), self.sending
        self._sent, self._clamped = as_messages(self.quantizer, []), 0
        if len(links):
            self._sent, self._clamped = encode(
                self._quantizer_for(links),
                self._message[self._owners[links]],
                self._references[links],
                round_,
            )
        return self._sent

    def absorb(self, heard: Messages) -> None:
        """Ends the round, given the message on each link of `hearing`."""
        rows = np.concatenate([self.sending, self._links + self.hearing])
        decoded = references = self._references[rows]
        if len(rows):
            messages: Messages
            if isinstance(self._sent, list):
                messages = [*self._sent, *heard]
            else:
                messages = np.concatenate([each for each in (self._sent, heard) if len(each)])
            quantizer = self._quantizer_for(rows)
            decoded = decode(quantizer, messages, references, self.round, self._senders[rows])
        disagreement = self._disagreement(
            decoded[: len(self.sending)], decoded[len(self.sending) :]
        )
        self._update(disagreement, rows, next_reference(self.quantizer, references, decoded))

    def _update(self, disagreement: Floats, rows: Ints, references: Floats) -> None:
        """`references` are the next ones of these `rows`."""
        state = self.method.update(self.state, self.round, self._message, disagreement)
        self._references[rows], self._reference_rounds[rows] = references, self.round
        self._end_round(state)

    def _disagreement(self, sent: Floats, heard: Floats) -> Floats:
        owners = self._owners[self.hearing]
        if not self._two_way:
            # On a link that only comes in, the node's exact message stands for its own.
            both = np.isin(self.hearing, self.sending), np.isin(self.sending, self.hearing)
            sent, decoded = self._message[owners], sent
            sent[both[0]] = decoded[both[1]]
        total = np.zeros(self._message.shape, self._references.dtype)
        # It adds link by link, so a node's bits do not depend on the other nodes.
        np.add.at(total, owners, self._weights[self.hearing, None] * (sent - heard))
        return total

    def _start_link(self, place: int, weights: Floats) -> None:
        rows = [place, self._links + place]
        # A method that sends changes, and not weights, starts its references at 0.
        if self._references[rows].any():
            self._references[rows, : len(weights)] = weights
            self._reference_rounds[rows] = self.round - 1

    def references(self) -> NodeArrays:
        rows = np.flatnonzero(self._reference_rounds >= 0)
        rows = rows[np.argsort(rows % max(self._links, 1), kind="stable")]
        directions, links = np.divmod(rows, max(self._links, 1))
        places = links - (np.cumsum(self._degrees) - self._degrees)[self._owners[links]]
        arrays = {
            _VALUES: as_rows(places, directions, self._references[rows]),
            _ROUNDS: as_rows(places, directions, self._reference_rounds[rows].astype(float)),
        }
        counts = np.bincount(self._owners[links], minlength=len(self._degrees))
        return NodeArrays(arrays, dict.fromkeys(arrays, counts))

    def _restore_references(self, references: NodeArrays) -> None:
        if (saved := references.arrays.get(_VALUES)) is not None:
            rows = links_of(references, _VALUES, self._degrees) + self._links * (
                saved[:, 1] != SENT
            )
            self._references[rows] = saved[:, 2:]
            self._reference_rounds[rows] = references.arrays[_ROUNDS][:, 2]
