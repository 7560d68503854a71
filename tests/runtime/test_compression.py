"""The deflate stream of a connection."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netqdsg.protocol import messages as m
from netqdsg.protocol.compression import Deflater, FrameCompression, Inflater
from netqdsg.protocol.framing import ProtocolError, frame


@given(st.lists(st.binary(max_size=300)))
def test_each_message_comes_back_alone(bodies):
    deflater, inflater = Deflater(), Inflater()
    assert [inflater.unpack(deflater.pack(body), len(body)) for body in bodies] == bodies


def test_a_repeated_array_costs_almost_nothing():
    deflater, body = Deflater(), np.random.default_rng(0).bytes(2000)
    first, second = deflater.pack(body), deflater.pack(body)
    assert len(first) > 2000 > 40 > len(second)
    tail = b"\0\0\xff\xff"
    assert zlib.decompressobj(-15).decompress(first + tail + second + tail) == 2 * body


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (Deflater().pack(bytes(1001)), "longer than the limit"),
        (Deflater().pack(bytes(10**6)), "longer than the limit"),
        (b"\xff\xff\xff", "not valid"),
        (zlib.compress(b"a last block", wbits=-15), "not valid"),
    ],
    ids=["one over", "far over", "garbage", "ended"],
)
def test_bad_data_is_refused(data, reason):
    with pytest.raises(ProtocolError, match=reason):
        Inflater().unpack(data, 1000)


def test_plain_and_compressed_frames_share_a_connection():
    sender, receiver = FrameCompression(m.worth_compressing), FrameCompression()
    names = m.AskHashes([f"column {n}" for n in range(50)])
    messages = [names, m.Release(3), m.Relayed(0, (0, 1), bytes(99)), m.Key(bytes(300_000)), names]
    plain = list(map(m.encode, messages))
    packed = list(map(sender.pack, plain))
    assert list(map(receiver.unpack, packed)) == plain
    assert packed[1:4] == plain[1:4]
    assert len(packed[4]) < 20 < len(packed[0]) < len(plain[0]) / 3
    with pytest.raises(ProtocolError, match="longer than the limit"):
        FrameCompression().unpack(frame(b"\xc1" + Deflater().pack(bytes(300_000))))
