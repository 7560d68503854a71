"""The arithmetic of one node under a `Method` and `--varying`, from frames to frames."""

from collections.abc import Sequence

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.engine.node.inbox import Clock
from netqdsg.engine.node.step import NodeStep
from netqdsg.methods.varying_stepper import VaryingStepper
from netqdsg.protocol.framing import body_of, frame
from netqdsg.quantize.stream import as_messages, bodies_of, payload_bytes


class VaryingStep(NodeStep):
    stepper: VaryingStepper
    payload_sent: Ints
    payload_taken: Ints

    def __init__(self, stepper: VaryingStepper, degree: int, clock: Clock) -> None:
        self.stepper, self._clock, self._seconds = stepper, clock, 0.0
        self.payload_sent, self.payload_taken = np.zeros((2, degree), int)
        self._sent: list[bytes] = []
        self._bodies: list[bytes] = []

    def make_frames(self, round_: int) -> Sequence[bytes]:
        began, stepper, frames = self._clock(), self.stepper, [b""] * len(self.payload_sent)
        self._sent, self.round_payload = bodies_of(stepper.emit()), 0
        for link, body in zip(stepper.sending.tolist(), self._sent, strict=True):
            frames[link], payload = frame(body), payload_bytes(stepper.quantizer, len(body), round_)
            self.payload_sent[link] += payload
            self.round_payload += payload
        self.round_bytes = sum(map(len, frames))
        self._seconds = self._clock() - began
        return frames

    def accept(self, frames: list[bytes]) -> None:
        stepper, self._bodies = self.stepper, [body_of(each) for each in frames if each]
        for link, body in zip(stepper.hearing.tolist(), self._bodies, strict=True):
            self.payload_taken[link] += payload_bytes(stepper.quantizer, len(body), stepper.round)

    def update(self, round_: int) -> float:
        began = self._clock()
        # With its own, so that their lengths are compared too.
        messages = as_messages(self.stepper.quantizer, self._sent + self._bodies)
        self.stepper.absorb(messages[len(self._sent) :])
        return self._seconds + self._clock() - began

    def payload_in(self, link: int, frames: Sequence[bytes], round_: int) -> int:
        quantizer = self.stepper.quantizer
        return sum(payload_bytes(quantizer, len(body_of(each)), round_) for each in frames)
