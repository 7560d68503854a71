"""Whatever bytes arrive, a decoder gives a checked value or a `ProtocolError`."""

import contextlib
import dataclasses
import random
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import netqdsg
from netqdsg.errors import InputError
from netqdsg.protocol import codec, handshake
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import FrameDecoder, ProtocolError, body_of, frame
from netqdsg.store.checkpoint_file import decode_checkpoint, encode_checkpoint

SECRET, NONCE = b"s" * 16, bytes(16)
_LEAVES = st.one_of(
    *(st.none(), st.booleans(), st.integers(-(2**63), 2**64 - 1), st.floats()),
    *(st.text(max_size=4), st.binary(max_size=16)),
)
_VALUES = st.recursive(
    _LEAVES,
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.text(max_size=2), inner, max_size=2)
        | st.builds(msgpack.ExtType, st.integers(0, 3), inner.map(msgpack.packb))
    ),
    max_leaves=8,
)


@pytest.fixture(scope="module")
def real_run(tmp_path_factory):
    """One control message of each kind that a run sent, and its checkpoint."""
    sent, encode, out = {}, m.encode, tmp_path_factory.mktemp("run")
    features = sparse.csr_array(np.eye(6, 3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(m, "encode", lambda each: _kept(sent, type(each), encode(each)))
        patch.setattr("netqdsg.results.saved.RunFolder.save", lambda folder, result: None)
        problem = netqdsg.Problem.from_arrays(features, np.arange(6.0))
        netqdsg.solve(problem, "ring:3", runtime="actors", rounds=8, link="delay=0.1ms", out=out)
    assert {m.Join, m.Start, m.Report, m.Saved, m.Bye} <= sent.keys()
    return list(sent.values()), (out / "checkpoint.msgpack").read_bytes()


def _kept(store, key, value):
    store[key] = value
    return value


def _mutant(data, chance):
    """Some bytes replaced by a few others."""
    start = chance.randrange(len(data))
    size = chance.choice([1, 1, 1, 2, 8])
    return data[:start] + chance.randbytes(chance.choice([size, size, 0])) + data[start + size :]


def test_control_messages_round_trip(real_run):
    for whole in real_run[0]:
        assert m.encode(m.decode(whole)) == whole


def test_damaged_control_messages(real_run):
    chance, refused, accepted = random.Random(0), 0, 0
    for whole in real_run[0]:
        for _ in range(min(20 * len(whole), 3000)):
            try:
                assert dataclasses.is_dataclass(m.decode(frame(_mutant(body_of(whole), chance))))
                accepted += 1
            except ProtocolError:
                refused += 1
    assert min(refused, accepted) > 100


@given(st.integers(-1, 40), st.lists(_VALUES, max_size=6))
def test_control_messages_with_any_fields(tag, fields):
    with contextlib.suppress(ProtocolError):
        assert len(vars(m.decode(frame(msgpack.packb([tag, *fields]))))) == len(fields)


@given(st.lists(st.binary(max_size=80), max_size=12), st.integers(0, 200))
def test_any_stream_is_cut_into_frames_within_the_limit(pieces, limit):
    decoder, fed, taken = FrameDecoder(limit), b"", b""
    with contextlib.suppress(ProtocolError):
        for piece in pieces:
            fed += piece
            for whole in decoder.feed(piece):
                assert len(body_of(whole)) <= limit
                taken += whole
            assert fed.startswith(taken)
            assert len(fed) - len(taken) < limit + 5


@pytest.mark.parametrize(
    "claim",
    [
        b"\xdd\x0f\xff\xff\xff",
        b"\x91" * 5000,
        msgpack.packb(msgpack.ExtType(1, msgpack.packb(["f", [10**8], b""]))),
        msgpack.packb(msgpack.ExtType(2, codec.dumps([[10**8, 1], [1.0], [[0], [0]]]))),
    ],
    ids=["long list", "deep list", "array", "sparse matrix"],
)
def test_a_short_message_cannot_claim_much_memory(claim):
    tracemalloc.start()
    try:
        with pytest.raises(ProtocolError):
            codec.loads(claim)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def _shake_hands(secret=SECRET, tamper=lambda step, body: body, nonce=NONCE):
    caller = handshake.Caller(secret, "run", [1, 2, 3], NONCE)
    listener = handshake.Listener(SECRET, "run", nonce)
    challenge = listener.challenge(tamper(0, caller.hello))
    proof = caller.answer(tamper(1, challenge))
    caller.conclude(tamper(3, listener.conclude(tamper(2, proof))))
    return listener.route, proof


def test_a_handshake_with_any_change_fails():
    assert _shake_hands()[0] == [1, 2, 3]
    chance = random.Random(0)

    def changed(body):
        return next(each for each in iter(lambda: _mutant(body, chance), None) if each != body)

    for trial in range(4000):
        with pytest.raises(ProtocolError):
            _shake_hands(
                tamper=lambda step, body, at=trial % 4: changed(body) if step == at else body
            )


@given(st.integers(0, 3), _VALUES)
def test_a_handshake_with_any_other_message_fails(at, value):
    with pytest.raises(ProtocolError):
        _shake_hands(tamper=lambda step, body: msgpack.packb(value) if step == at else body)


def test_a_proof_serves_only_once_and_only_one_end():
    _, proof = _shake_hands()
    with pytest.raises(ProtocolError, match="secret is wrong"):
        _shake_hands(secret=b"another" * 3)
    with pytest.raises(ProtocolError, match="secret is wrong"):
        _shake_hands(tamper=lambda step, body: proof if step == 2 else body, nonce=b"n" * 16)
    with pytest.raises(ProtocolError, match="does not hold"):
        _shake_hands(tamper=lambda step, body: proof if step == 3 else body)


def test_a_damaged_checkpoint_is_never_taken_for_another(real_run):
    data, chance, refused = real_run[1], random.Random(0), 0
    whole = encode_checkpoint(decode_checkpoint(data))
    for damaged in [b"", data[:-1], *(_mutant(data, chance) for _ in range(60))]:
        try:
            assert encode_checkpoint(decode_checkpoint(damaged)) == whole
        except InputError:
            refused += 1
    assert refused > 50
    with pytest.raises(InputError, match="upgrade"):
        decode_checkpoint(codec.dumps({"format": 99}))
