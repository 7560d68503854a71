"""The arithmetic of a `Method`, for one node or for several at once.

On short vectors nearly all of numpy's time goes into being called. The barrier releases a
worker's nodes at the same moment, so those of a built-in method can share each call. The arrays
are block-diagonal: each node has its own copy of each neighbour's reference, and its rows depend
only on the frames that it accepted.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from netqdsg.arrays import Bools, Ints, Octets
from netqdsg.engine.node.inbox import Clock
from netqdsg.engine.node.step import NodeStep
from netqdsg.errors import NodeError
from netqdsg.methods.broadcast_stepper import BroadcastStepper
from netqdsg.methods.link_method import Links
from netqdsg.protocol.framing import ProtocolError, body_of, frame, prefix
from netqdsg.quantize.stream import UNEQUAL_LENGTHS, payload_bytes


class Batch:
    """Runs `stepper` once a round, when the first of its nodes asks."""

    def __init__(self, stepper: BroadcastStepper, clock: Clock) -> None:
        self.stepper, self._clock = stepper, clock
        self.nodes: list[int] = stepper.method.local.nodes.tolist()
        self.frames: list[bytes] = []
        """This round's frame from each node."""
        self.heard: list[list[bytes]] = [[] for _ in self.nodes]
        """For each node: its neighbours' frames and its own, in the order of their numbers."""
        self.payload = 0
        self.seconds_each = 0.0
        self.emitted, self._prefix_size, self._emit_seconds = -1, 0, 0.0

    def emit(self) -> None:
        """Fills `frames`."""
        began, round_ = self._clock(), self.stepper.round
        messages = self.stepper.emit()
        if isinstance(messages, list):
            (body,) = messages  # Only a plug-in gives a list, and plug-ins are never batched.
            size, header = len(body), prefix(len(body))
            self.frames = [header + body]
        else:
            size, joined = messages.shape[1], messages.tobytes()
            header = prefix(size)
            self.frames = [
                header + joined[row * size : (row + 1) * size] for row in range(len(messages))
            ]
        self.payload = payload_bytes(self.stepper.quantizer, size, round_)
        self.emitted, self._prefix_size = round_, len(header)
        self._emit_seconds = self._clock() - began

    def absorb(self) -> None:
        """Ends the round, once every node has filled its part of `heard`."""
        began = self._clock()
        frames = list(chain.from_iterable(self.heard))
        if self.stepper.quantizer.variable_length:
            self.stepper.absorb(list(map(body_of, frames)))
        else:
            self.stepper.absorb(self._as_rows(frames))
        self.seconds_each = (self._emit_seconds + self._clock() - began) / len(self.nodes)

    def payloads(self, frames: list[bytes]) -> int | Ints:
        """Of these frames from a node's links, or one number that holds for them all."""
        if not self.stepper.quantizer.variable_length:
            return self.payload
        return np.array([len(body_of(each)) if each else 0 for each in frames], int)

    def _as_rows(self, frames: list[bytes]) -> Octets:
        size = len(self.frames[0])
        joined = np.frombuffer(b"".join(frames), np.uint8)
        if len(joined) != len(frames) * size:
            misled = [
                node
                for node, heard in zip(self.nodes, self.heard, strict=True)
                if any(len(each) != size for each in heard)
            ]
            raise NodeError(UNEQUAL_LENGTHS, misled)
        return joined.reshape(-1, size)[:, self._prefix_size :]


class BroadcastStep(NodeStep):
    """The node at `place` in a batch. `lower` of its `degree` neighbours have lower numbers."""

    def __init__(self, batch: Batch, place: int, degree: int, lower: int) -> None:
        self.stepper, self.leads = batch.stepper, place == 0
        self._batch, self._place, self._degree, self._lower = batch, place, degree, lower

    def make_frames(self, round_: int) -> Sequence[bytes]:
        batch, degree = self._batch, self._degree
        if batch.emitted != round_:
            batch.emit()
        own = batch.frames[self._place]
        self.payload_sent += batch.payload
        self.round_payload, self.round_bytes = batch.payload * degree, len(own) * degree
        return [own] * degree

    def accept(self, frames: list[bytes]) -> None:
        batch = self._batch
        self.payload_taken += batch.payloads(frames)
        frames.insert(self._lower, batch.frames[self._place])
        batch.heard[self._place] = frames

    def update(self, round_: int) -> float:
        if self.stepper.round == round_:
            self._batch.absorb()
        return self._batch.seconds_each

    def payload_in(self, link: int, frames: Sequence[bytes], round_: int) -> int:
        quantizer, sizes = self.stepper.quantizer, (len(body_of(each)) for each in frames)
        return sum(payload_bytes(quantizer, size, at) for at, size in enumerate(sizes, round_))


class PartialBroadcastStep(BroadcastStep):
    """The same where some links are out of use, one-way or new.

    A neighbour that has not been hearing this node lacks its reference. So the first frame on such
    a link has the reference in full, and then the message.

    Args:
        batch, place, lower: As for `BroadcastStep`, but `lower` counts only those that it hears.
        links: The node's.
        newly_heard: For each link: whether the neighbour has not been hearing this node.
        first_column: Where its columns start, among the stepper's references.
    """

    payload_sent: Ints
    payload_taken: Ints

    def __init__(
        self,
        batch: Batch,
        place: int,
        lower: int,
        links: Links,
        newly_heard: Bools,
        first_column: int,
    ) -> None:
        super().__init__(batch, place, len(links.neighbours), lower)
        self._sends, self._hears = links.outgoing.used, links.incoming.used
        self.payload_sent, self.payload_taken = np.zeros((2, self._degree), int)
        self._own_column = first_column + lower
        columns = first_column + np.cumsum(self._hears) - 1
        columns += columns >= self._own_column
        self._new_out: list[int] = np.flatnonzero(newly_heard).tolist()
        self._new_in = {int(link): int(columns[link]) for link in np.flatnonzero(links.new)}

    def make_frames(self, round_: int) -> Sequence[bytes]:
        batch, sends = self._batch, self._sends.tolist()
        if batch.emitted != round_:
            batch.emit()
        own = batch.frames[self._place]
        frames = [own if used else b"" for used in sends]
        while self._new_out:
            reference = batch.stepper.heard_references[self._own_column]
            whole = reference.astype(reference.dtype.newbyteorder("<")).tobytes()
            frames[self._new_out.pop()] = frame(whole + body_of(own))
        self.payload_sent += batch.payload * self._sends
        self.round_payload, self.round_bytes = batch.payload * sum(sends), sum(map(len, frames))
        return frames

    def accept(self, frames: list[bytes]) -> None:
        batch, stepper = self._batch, self._batch.stepper
        while self._new_in:
            link, column = self._new_in.popitem()
            body, size = body_of(frames[link]), stepper.reference_size
            if len(body) < size:
                raise ProtocolError("the first message on a new link lacks its reference")
            little_endian = stepper.heard_references.dtype.newbyteorder("<")
            stepper.heard_references[column] = np.frombuffer(body[:size], little_endian)
            frames[link] = frame(body[size:])
        heard = list(filter(None, frames))
        heard.insert(self._lower, batch.frames[self._place])
        batch.heard[self._place] = heard
        self.payload_taken += batch.payloads(frames) * self._hears
