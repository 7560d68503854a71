"""The arithmetic of one node under a `Method` and `--varying`, from frames to frames."""

from collections.abc import Sequence

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.engine.node.inbox import Clock
from netqdsg.engine.node.step import NodeStep, unequal_lengths
from netqdsg.methods.varying_stepper import VaryingStepper
from netqdsg.protocol.framing import body_of, frame
from netqdsg.quantize.stream import payload_bytes


class VaryingStep(NodeStep):
    stepper: VaryingStepper
    payload_sent: Ints
    payload_taken: Ints

    def __init__(self, stepper: VaryingStepper, degree: int, clock: Clock) -> None:
        self.stepper, self._clock, self._seconds = stepper, clock, 0.0
        self.payload_sent, self.payload_taken = np.zeros((2, degree), int)
        self._sizes: set[int] = set()
        self._bodies: list[bytes] = []

    def make_frames(self, round_: int) -> Sequence[bytes]:
        began, stepper, frames = self._clock(), self.stepper, [b""] * len(self.payload_sent)
        messages = stepper.emit()
        for link, message in zip(stepper.sending.tolist(), messages, strict=True):
            frames[link] = frame(message.tobytes())
        self._sizes = set(map(len, messages))
        payload = payload_bytes(stepper.quantizer, messages.shape[1], round_)
        self.payload_sent[stepper.sending] += payload
        self.round_payload, self.round_bytes = payload * len(messages), sum(map(len, frames))
        self._seconds = self._clock() - began
        return frames

    def accept(self, frames: list[bytes]) -> None:
        stepper, self._bodies = self.stepper, [body_of(each) for each in frames if each]
        for link, body in zip(stepper.hearing.tolist(), self._bodies, strict=True):
            self.payload_taken[link] += payload_bytes(stepper.quantizer, len(body), stepper.round)

    def update(self, round_: int) -> float:
        began, bodies = self._clock(), self._bodies
        if len(self._sizes.union(map(len, bodies))) > 1:
            raise unequal_lengths(self.stepper.method.local.nodes.tolist())
        joined = np.frombuffer(b"".join(bodies), np.uint8)
        self.stepper.absorb(joined.reshape(len(bodies), -1 if bodies else 0))
        return self._seconds + self._clock() - began

    def payload_in(self, link: int, frames: Sequence[bytes], round_: int) -> int:
        quantizer = self.stepper.quantizer
        return sum(payload_bytes(quantizer, len(body_of(each)), round_) for each in frames)
