"""One link's messages to bytes and back, with the references of both directions.

With one stream, a body is that stream's bytes. With more, it starts with a byte whose bit s says
whether stream s is there. Each part but the last is then a frame, and the last fills the body.
An empty message is an empty body. A lone stream of `variable_length` has that first byte too, since
its part may be empty.
"""

from collections.abc import Iterator

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.methods.link_method import Message, Raw
from netqdsg.methods.link_references import SENT
from netqdsg.protocol.framing import ProtocolError, frame, split_frame
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.stream import (
    as_messages,
    bodies_of,
    decode,
    encode,
    next_reference,
    payload_bytes,
)


class LinkCodec:
    """One end's.

    Args:
        streams: What `LinkMethod.streams` returns, which is the same at both ends.
        ends: The node and its neighbour, who send what is `SENT` and what is `RECEIVED`.
    """

    def __init__(self, streams: dict[str, Quantizer | Raw], ends: tuple[int, int]) -> None:
        self._streams, self._senders = streams, np.array(ends)[:, None]
        self._lists_streams = len(streams) > 1 or any(
            isinstance(each, Quantizer) and each.variable_length for each in streams.values()
        )
        self.references: dict[tuple[str, int], Floats] = {}
        """By stream and direction, each of shape (1, dimension). One that is missing is zero."""

    def encode(self, message: Message, round_: int) -> tuple[bytes, int]:
        """The body, and the count of clamped coordinates.

        It changes nothing, so that a node can be saved while it waits for its neighbours. The
        sender's references move when it decodes its own body.
        """
        parts, present, clamped = [], 0, 0
        for place, (name, quantizer) in enumerate(self._streams.items()):
            if (content := message.get(name)) is None:
                continue
            if not isinstance(content, bytes):
                assert isinstance(quantizer, Quantizer)
                reference = self._reference(quantizer, name, SENT)
                messages, count = encode(quantizer, content[None], reference, round_)
                content, clamped = bodies_of(messages)[0], clamped + count
            parts.append(content)
            present |= 1 << place
        if not (self._lists_streams and parts):
            return b"".join(parts), clamped
        return b"".join([bytes([present]), *map(frame, parts[:-1]), parts[-1]]), clamped

    def decode(self, body: bytes, direction: int, round_: int) -> Message:
        """The message in a body that was `SENT` or `RECEIVED`. It moves those references."""
        message: dict[str, Floats | bytes] = {}
        for name, part in self._parts(body):
            if isinstance(quantizer := self._streams[name], Quantizer):
                reference = self._reference(quantizer, name, direction)
                messages, sender = as_messages(quantizer, [part]), self._senders[direction]
                decoded = decode(quantizer, messages, reference, round_, sender)
                self.references[name, direction] = next_reference(quantizer, reference, decoded)
                message[name] = decoded[0]
            else:
                message[name] = part
        return message

    def payload(self, body: bytes, round_: int) -> int:
        """The bytes of the body that are packed coordinates."""
        total = 0
        for name, part in self._parts(body):
            if isinstance(each := self._streams[name], Raw):
                total += max(len(part) - each.header, 0)
            else:
                total += payload_bytes(each, len(part), round_)
        return total

    def _reference(self, quantizer: Quantizer, name: str, direction: int) -> Floats:
        found = self.references.get((name, direction))
        return np.zeros((1, quantizer.dimension)) if found is None else found

    def _parts(self, body: bytes) -> Iterator[tuple[str, bytes]]:
        if not body:
            return
        names = list(self._streams)
        if self._lists_streams:
            if not 0 < body[0] < 1 << len(names):
                raise ProtocolError("a message names streams that the method lacks")
            names, body = [name for at, name in enumerate(names) if body[0] >> at & 1], body[1:]
        for name in names[:-1]:
            part, body = split_frame(body)
            yield name, part
        yield names[-1], body
