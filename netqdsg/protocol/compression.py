"""One raw deflate stream for each direction of a connection, cut into messages.

The stream keeps its context, so a list of names or an array that was sent before costs a few bytes.
"""

import zlib
from collections.abc import Callable
from functools import cached_property

from netqdsg.protocol.framing import ProtocolError, body_of, body_start, frame

_RAW = -15
# Every flush ends with these, so they are left off the wire.
_TAIL = b"\x00\x00\xff\xff"
# msgpack never uses this byte, so it tells a compressed body from a plain one.
_MARK = b"\xc1"
# Longer messages are rows or long vectors, which would take a while and hardly shrink.
_LONGEST = 1 << 18


class Deflater:
    """Every result must reach the other end's `Inflater`, in order."""

    def __init__(self) -> None:
        self._stream = zlib.compressobj(wbits=_RAW)

    def pack(self, body: bytes) -> bytes:
        if not body:
            return b""
        return (self._stream.compress(body) + self._stream.flush(zlib.Z_SYNC_FLUSH))[: -len(_TAIL)]


class Inflater:
    def __init__(self) -> None:
        self._stream = zlib.decompressobj(_RAW)

    def unpack(self, data: bytes, limit: int) -> bytes:
        """Never holds more than `limit` bytes and one. After an error the stream is of no use."""
        if not data:
            return b""
        try:
            body = self._stream.decompress(data + _TAIL, limit + 1)
        except zlib.error:
            raise ProtocolError("a compressed message is not valid") from None
        if len(body) > limit:
            raise ProtocolError(f"a compressed message is longer than the limit of {limit} bytes")
        if self._stream.eof or not body:
            raise ProtocolError("a compressed message is not valid")
        return body


class FrameCompression:
    """Both directions of one end, for frames of msgpack. Only those that are `worth` it shrink."""

    def __init__(self, worth: Callable[[bytes], bool] = bool) -> None:
        self._worth, self._inflater = worth, Inflater()

    @cached_property
    def _deflater(self) -> Deflater:
        return Deflater()

    def pack(self, whole: bytes) -> bytes:
        if len(whole) > _LONGEST or not self._worth(whole):
            return whole
        return frame(_MARK + self._deflater.pack(body_of(whole)))

    def unpack(self, whole: bytes) -> bytes:
        if not whole.startswith(_MARK, start := body_start(whole)):
            return whole
        return frame(self._inflater.unpack(whole[start + 1 :], _LONGEST))
