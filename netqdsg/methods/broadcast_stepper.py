"""A `Method`'s round from bytes to bytes, where a node sends all neighbours the same message."""

import numpy as np

from netqdsg.arrays import Floats, Ints, Matrix
from netqdsg.methods.base import Method
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Stepper
from netqdsg.quantize.adaptive import Adaptive
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.stream import Messages, decode, encode, next_reference
from netqdsg.sparse_product import product_with

BROADCAST = "message"
"""The name under which a checkpoint keeps each node's one reference."""


class BroadcastStepper(Stepper):
    """Steps any number of nodes as one array.

    Args:
        method, quantizer: As for `Stepper`.
        laplacian: The nodes' rows of L. It has a column for each message that they hear, their own
            included, and there is a reference for each column.
        senders: The node of each column.
        own: The columns of their own messages.
    """

    method: Method

    def __init__(
        self,
        method: Method,
        quantizer: type[Quantizer] | None,
        laplacian: Matrix,
        senders: Ints,
        own: slice | Ints,
    ) -> None:
        super().__init__(method, quantizer)
        first = method.first_reference(self.quantizer.dimension)
        # By columns, each row still adds in the same order, and no sum waits for the one before.
        self._mix, self._own = product_with(laplacian.astype(first.dtype).tocsc()), own
        self._senders = senders
        self.heard_references: Floats = np.repeat(first[None], laplacian.shape[1], axis=0)
        """A row for each column."""

    def emit(self) -> Messages:
        """This round's message from each stepped node."""
        self._before = self.state  # Only the residuals needed the older one.
        messages, self._clamped = encode(
            self.quantizer,
            self.method.message(self.state),
            self.heard_references[self._own],
            self.round,
        )
        return messages

    def absorb(self, messages: Messages) -> None:
        """Ends the round, given a message for each column."""
        decoded = decode(self.quantizer, messages, self.heard_references, self.round, self._senders)
        self._update(decoded.astype(self.heard_references.dtype, copy=False))

    def step_without_bytes(self, quantizer: Adaptive) -> None:
        """A whole round under this stepper's quantizer, where it has all nodes of the network."""
        self._before, message = self.state, self.method.message(self.state)
        decoded, self._clamped = quantizer.round_trip(message, self.heard_references)
        self._update(decoded)

    def _update(self, decoded: Floats) -> None:
        references = next_reference(self.quantizer, self.heard_references, decoded)
        if len(self.state["x"]) == 1:
            # Frees the old ones for the update. Several nodes need them to find which one failed.
            self.heard_references = references
        disagreement = self._mix(decoded)
        self._end_round(
            self.method.update(self.state, self.round, decoded[self._own], disagreement)
        )
        self.heard_references = references

    @property
    def reference_size(self) -> int:
        """The bytes of one reference, as a new neighbour is sent it."""
        return self.heard_references.itemsize * self.quantizer.dimension

    def references(self) -> NodeArrays:
        """Neighbours' references are left out, since they equal those neighbours' own."""
        return NodeArrays({BROADCAST: self.heard_references[self._own]})

    def _join(self) -> None:
        """All of its links are new, so each neighbour will be sent this reference in full."""
        super()._join()
        self.heard_references[self._own] = self.method.message(self.state)

    def _restore_references(self, references: NodeArrays) -> None:
        """They have a row for each column, which is NaN where there is no reference yet."""
        if (saved := references.arrays.get(BROADCAST)) is None:
            return
        if (lacking := np.isnan(saved[:, 0])).any():
            first = self.heard_references
            saved = np.where(lacking[:, None], first, saved.astype(first.dtype, copy=False))
        self.heard_references = saved
