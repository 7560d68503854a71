"""The arithmetic of a `Method`, for one node or for several at once.

On short vectors nearly all of numpy's time goes into being called. The barrier releases a
worker's nodes at the same moment, so those of a built-in method can share each call. The arrays
are block-diagonal: each node has its own copy of each neighbour's reference, and its rows depend
only on the frames that it accepted.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from netqdsg.engine.node.inbox import Clock
from netqdsg.engine.node.step import NodeStep
from netqdsg.errors import NodeError
from netqdsg.methods.stepper import BroadcastStepper
from netqdsg.protocol.framing import body_of, prefix
from netqdsg.quantize.stream import payload_bytes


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
        size, joined = messages.shape[1], messages.tobytes()
        header = prefix(size)
        self.frames = [header + joined[at : at + size] for at in range(0, len(joined), size)]
        self.payload = payload_bytes(self.stepper.quantizer, size, round_)
        self.emitted, self._prefix_size = round_, len(header)
        self._emit_seconds = self._clock() - began

    def absorb(self) -> None:
        """Ends the round, once every node has filled its part of `heard`."""
        began = self._clock()
        frames, size = list(chain.from_iterable(self.heard)), len(self.frames[0])
        joined = np.frombuffer(b"".join(frames), np.uint8)
        if len(joined) != len(frames) * size:
            misled = [
                node
                for node, heard in zip(self.nodes, self.heard, strict=True)
                if any(len(frame) != size for frame in heard)
            ]
            raise NodeError(
                "A neighbour's message differs in length from this node's: a quantizer must give "
                "all nodes the same length in a round.",
                misled,
            )
        self.stepper.absorb(joined.reshape(-1, size)[:, self._prefix_size :])
        self.seconds_each = (self._emit_seconds + self._clock() - began) / len(self.nodes)


class BroadcastStep(NodeStep):
    """The node at `place` in a batch. `lower` of its `degree` neighbours have lower numbers."""

    def __init__(self, batch: Batch, place: int, degree: int, lower: int) -> None:
        self.stepper, self.leads = batch.stepper, place == 0
        self._batch, self._place, self._degree, self._lower = batch, place, degree, lower

    def make_frames(self, round_: int) -> Sequence[bytes]:
        batch, degree = self._batch, self._degree
        if batch.emitted != round_:
            batch.emit()
        frame = batch.frames[self._place]
        self.payload_sent += batch.payload
        self.round_payload, self.round_bytes = batch.payload * degree, len(frame) * degree
        return [frame] * degree

    def accept(self, frames: list[bytes]) -> None:
        batch = self._batch
        frames.insert(self._lower, batch.frames[self._place])
        batch.heard[self._place] = frames
        self.payload_taken += batch.payload

    def update(self, round_: int) -> float:
        if self.stepper.round == round_:
            self._batch.absorb()
        return self._batch.seconds_each

    def payload_in(self, link: int, frames: Sequence[bytes], round_: int) -> int:
        quantizer, sizes = self.stepper.quantizer, (len(body_of(frame)) for frame in frames)
        return sum(payload_bytes(quantizer, size, at) for at, size in enumerate(sizes, round_))
