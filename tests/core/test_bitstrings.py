from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netqdsg import get_quantizer
from netqdsg.protocol.framing import FrameDecoder, body_of, frame
from netqdsg.quantize import grid
from netqdsg.quantize.adaptive import BLOCK, Adaptive
from netqdsg.quantize.compressors import Qsgd
from netqdsg.quantize.packing import pack, unpack
from netqdsg.quantize.rounding import RandomRounding
from netqdsg.quantize.sparse import TopK

every_width = pytest.mark.parametrize("bits", range(1, 33))
quick = settings(max_examples=8)
seeds = st.integers(0, 2**32)
NODES = np.arange(3)


def spelled_out(values, bits):
    digits = "".join(format(int(value), f"0{bits}b") for value in values)
    digits += "0" * (-len(digits) % 8)
    return bytes(int(digits[start : start + 8], 2) for start in range(0, len(digits), 8))


@every_width
@quick
@given(count=st.integers(1, 40) | st.integers(1400, 1420), seed=seeds)
def test_packing_is_the_plain_bitstring_and_round_trips(bits, count, seed):
    indices = np.random.default_rng(seed).integers(0, 2**bits, (3, count))
    indices[0], indices[1, -1] = 2**bits - 1, 0
    packed = pack(indices.astype(float), bits)
    assert [row.tobytes() for row in packed] == [spelled_out(row, bits) for row in indices]
    assert packed.shape[1] == -(-bits * count // 8)
    np.testing.assert_array_equal(unpack(packed, bits, count), indices)


@every_width
@quick
@given(low=st.floats(-1e3, 1e3), width=st.floats(1e-2, 1e3), seed=seeds)
def test_the_error_is_at_most_half_a_step_inside_the_interval(bits, low, width, seed):
    ends = np.array(low), np.array(low + width)
    values = np.append(np.random.default_rng(seed).uniform(*ends, 50), ends)
    indices, outside = grid.nearest(values, *ends, bits)
    error = np.abs(grid.point(indices, *ends, bits) - values)
    assert outside == 0
    assert error.max() <= width / (2**bits - 1) / 2 * (1 + 1e-5) + 1e-12


def test_a_tie_goes_down_and_an_outsider_to_the_nearest_end():
    indices, outside = grid.nearest(np.array([0.5, 1.5, -4, 9]), np.array(0.0), np.array(3.0), 2)
    assert (indices.tolist(), outside) == ([0, 1, 0, 3], 2)


@every_width
@quick
@given(dimension=st.integers(1, 100), power=st.integers(-60, 60), seed=seeds)
def test_an_adaptive_message_is_small_and_decodes_alone(bits, dimension, power, seed):
    random = np.random.default_rng(seed)
    reference, change = random.standard_normal((2, 3, dimension)) * 10.0**power
    messages, clamped = Adaptive(bits, dimension, NODES, 0).encode(reference + change, reference, 1)
    framed = frame(messages[1].tobytes())
    assert len(framed) <= -(-bits * dimension // 8) + 4

    received = np.frombuffer(body_of(framed), np.uint8)[None]
    decoded = Adaptive(bits, dimension, NODES[:1], 0).decode(received, reference[1:2], 1)[0]
    sizes, error = np.abs(change[1]), np.abs(decoded - reference[1] - change[1])
    wanted = {1: sizes.mean(), 2: 0.75 * sizes.max()}.get(bits, sizes.max())
    half_step = wanted * 2**0.25 / (2**bits - 1)
    assert error[sizes <= wanted].max(initial=0) <= half_step + 1e-14 * 10.0**power
    assert clamped == 0 or bits < 3


def test_each_block_of_a_long_vector_has_its_own_scale():
    values = np.random.default_rng(0).uniform(-1, 1, (1, 2 * BLOCK + 7))
    values[0, :BLOCK] *= 1e9
    quantizer, zeros = Adaptive(8, values.shape[1], NODES[:1], 0), np.zeros(values.shape)
    decoded = quantizer.decode(quantizer.encode(values, zeros, 1)[0], zeros, 1)
    assert np.abs(decoded - values)[0, BLOCK:].max() < 0.005


def test_random_rounding_is_unbiased_and_differs_between_nodes():
    box = np.full(4, -1.0), np.full(4, 1.0)
    values, quantizer = np.tile([-0.9, -0.1, 0.2, 0.77], (3, 1)), RandomRounding(2, NODES, 5, box)
    draws = np.array(
        [quantizer.decode(quantizer.encode(values, None, k)[0], None, k) for k in range(3000)]
    )
    np.testing.assert_allclose(draws.mean(axis=0), values, atol=0.025)
    assert abs(np.corrcoef(draws[:, 0, 1], draws[:, 1, 1])[0, 1]) < 0.08


@pytest.mark.parametrize("kind", [Qsgd, TopK])
@pytest.mark.parametrize("bits", [2, 4, 8])
def test_the_rivals_compressors_contract_within_their_bits(kind, bits):
    change = np.random.default_rng(1).standard_normal((400, 30))
    quantizer, zeros = kind(bits, 30, np.arange(400), 0), np.zeros(change.shape)
    messages = quantizer.encode(change, zeros, 0)[0]
    left = np.square(quantizer.decode(messages, zeros, 0) - change).sum() / np.square(change).sum()
    assert left <= 1 - quantizer.quality + 1e-3
    assert messages.shape[1] == quantizer.message_size(0) <= -(-bits * 30 // 8) + 2


@every_width
@quick
@given(dimensions=st.lists(st.integers(0, 5000), max_size=5), data=st.data())
def test_frames_decode_however_the_stream_is_split(bits, dimensions, data):
    bodies = [np.random.default_rng(d).bytes(-(-bits * d // 8)) for d in dimensions]
    stream = b"".join(map(frame, bodies))
    cuts = sorted({0, 1, 2, len(stream), *data.draw(st.lists(st.integers(0, len(stream))))})
    decoder = FrameDecoder(20_000)
    frames = [each for a, b in pairwise(cuts) for each in decoder.feed(stream[a:b])]
    assert list(map(body_of, frames)) == bodies
    assert not decoder.mid_frame


def test_frames_decode_at_every_single_cut():
    bodies = [b"", b"a", bytes(range(127)), bytes(128), b"\xff" * 300]
    stream = b"".join(map(frame, bodies))
    for cut in range(len(stream)):
        decoder = FrameDecoder(300)
        assert [
            body_of(each) for each in decoder.feed(stream[:cut]) + decoder.feed(stream[cut:])
        ] == bodies


@pytest.mark.parametrize("kind", ["adaptive", "damped"])
@pytest.mark.parametrize("bits", [1, 2, 3, 4, 8, 13, 32])
@pytest.mark.parametrize("shape", [(3, 7), (40, 7), (2, 600)])
def test_the_simulators_round_trip_is_that_of_the_packed_message(kind, bits, shape):
    random = np.random.default_rng(bits)
    reference = random.normal(size=shape)
    values = reference + random.normal(size=shape) * 10.0 ** random.integers(-20, 9, (shape[0], 1))
    quantizer = get_quantizer(kind)(bits, shape[1], np.arange(shape[0]), 0)
    messages, clamped = quantizer.encode(values, reference, 0)
    decoded, count = quantizer.round_trip(values, reference)
    assert (decoded.tobytes(), count) == (
        quantizer.decode(messages, reference, 0).tobytes(),
        clamped,
    )
