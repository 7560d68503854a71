"""The arithmetic of a `LinkMethod`: one node, with a codec for each of its links."""

from collections.abc import Sequence

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.engine.node.inbox import Clock
from netqdsg.engine.node.step import NodeStep
from netqdsg.methods.link_method import LinkMethod, checked_message, streams_of
from netqdsg.methods.link_references import RECEIVED, SENT
from netqdsg.methods.snapshot import NodeArrays
from netqdsg.methods.stepper import Stepper
from netqdsg.protocol.framing import body_of, frame
from netqdsg.protocol.link_codec import LinkCodec
from netqdsg.quantize.base import Quantizer


class LinkStep(Stepper, NodeStep):
    """Such nodes never share their arithmetic, so each is its own stepper."""

    method: LinkMethod
    payload_sent: Ints
    payload_taken: Ints

    def __init__(self, method: LinkMethod, quantizer: type[Quantizer] | None, clock: Clock) -> None:
        super().__init__(method, quantizer)
        self.stepper, self._clock = self, clock
        self._streams, degree = streams_of(method, self.quantizer), len(method.links.neighbours)
        node, neighbours = int(method.local.nodes[0]), method.links.neighbours.tolist()
        self._codecs = [LinkCodec(self._streams, (node, each)) for each in neighbours]
        self.payload_sent, self.payload_taken = np.zeros(degree, int), np.zeros(degree, int)
        self._sent: dict[int, bytes] = {}
        self._received: dict[int, bytes] = {}
        self._seconds = 0.0

    def make_frames(self, round_: int) -> Sequence[bytes]:
        began, frames = self._clock(), [b""] * len(self._codecs)
        self._sent, self._clamped, self.round_payload = {}, 0, 0
        for link in self.method.links.outgoing.due(round_).nonzero()[0].tolist():
            codec = self._codecs[link]
            message = checked_message(self.method.message(self.state, round_, link), self._streams)
            body, clamped = codec.encode(message, round_)
            self._sent[link], frames[link] = body, frame(body)
            self._clamped += clamped
            payload = codec.payload(body, round_)
            self.payload_sent[link] += payload
            self.round_payload += payload
        self.round_bytes, self._seconds = sum(map(len, frames)), self._clock() - began
        return frames

    def accept(self, frames: list[bytes]) -> None:
        self._received = {link: body_of(each) for link, each in enumerate(frames) if each}
        for link, body in self._received.items():
            self.payload_taken[link] += self._codecs[link].payload(body, self.round)

    def update(self, round_: int) -> float:
        began = self._clock()
        sent, received = {}, {}
        for link, body in self._sent.items():
            sent[link] = self._codecs[link].decode(body, SENT, round_)
        for link, body in self._received.items():
            received[link] = self._codecs[link].decode(body, RECEIVED, round_)
        self._end_round(self.method.update(self.state, round_, sent, received))
        return self._seconds + self._clock() - began

    def payload_in(self, link: int, frames: Sequence[bytes], round_: int) -> int:
        rounds, codec = self.method.links.incoming.rounds(link, round_), self._codecs[link]
        return sum(codec.payload(body_of(each), next(rounds)) for each in frames)

    @property
    def sizes_differ(self) -> bool:
        return True

    def references(self) -> NodeArrays:
        rows = {
            name: [np.zeros((0, 2 + quantizer.dimension))]
            for name, quantizer in self._streams.items()
            if isinstance(quantizer, Quantizer)
        }
        for link, codec in enumerate(self._codecs):
            for (name, direction), values in codec.references.items():
                rows[name].append(np.hstack([[[link, direction]], values]))
        return NodeArrays.of_one_node({name: np.concatenate(each) for name, each in rows.items()})

    def _restore_references(self, references: NodeArrays) -> None:
        for name, rows in references.arrays.items():
            for row in rows:
                self._codecs[int(row[0])].references[name, int(row[1])] = row[None, 2:]
