"""A method that sends each neighbour its own message, of any length, or none."""

import contextlib
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runtime_nodes import Chatter, content, timing

from netqdsg import Problem, solve
from netqdsg.methods.link_method import Raw
from netqdsg.methods.link_references import RECEIVED, SENT
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.link_codec import LinkCodec
from netqdsg.quantize.adaptive import Adaptive

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3), (4, 5)])
WAYS = sorted([*GRAPH.edges, *(edge[::-1] for edge in GRAPH.edges)])
ROUNDS = 30


def run(rounds=ROUNDS, **options):
    return solve(Problem.synthetic(3), GRAPH, Chatter, 4, rounds=rounds, **options)


def is_due(i, j, k):
    first, period = timing(i, j)
    return first >= 0 and k in range(first, k + 1, period)


def frame_size(message, vector):
    """A length, a byte for the streams, and a length for the note if the vector follows it."""
    note = len(message.get("note", b""))
    body = bool(message) + note + ("vector" in message) * (vector + bool(note) + (note > 127))
    return 1 + (body > 127) + body


def test_it_follows_a_plain_loop_and_counts_each_links_bytes():
    x = [np.arange(3) / (1.0 + i) for i in range(6)]
    heard, logs, sizes, payloads = Counter(), Counter(), Counter(), Counter()
    for k in range(ROUNDS):
        for (i, j), message in [(w, content(*w, k, x[w[0]])) for w in WAYS if is_due(*w, k)]:
            if "vector" in message:
                weight = 1 / (2 * max(GRAPH.degree[i], GRAPH.degree[j]))
                x[j] = x[j] + weight * (message["vector"] - x[j])
                logs[i] += message["vector"][0]
                payloads[i, j] += 24
            heard[i, j] += sum(message.get("note", b""))
            x[j] = x[j] + heard[i, j] / 1e4
            sizes[i, j] += frame_size(message, 24)
        x = [x[i] + logs[i] / 1e4 for i in range(6)]
    result = run(quantizer="none", runtime="actors")
    np.testing.assert_allclose(result.x, x, rtol=1e-12)
    links = result.records["links"]
    assert links["sent_bytes"].tolist() == [sizes[way] for way in WAYS]
    assert links["payload_bytes"].tolist() == [payloads[way] for way in WAYS]
    assert links["sent_bytes"][WAYS.index((1, 3))] == 0


def assert_same(one, other):
    assert one.x.tobytes() == other.x.tobytes()
    for column in ("sent_bytes", "received_bytes", "payload_bytes"):
        assert one.records["links"][column].tolist() == other.records["links"][column].tolist()
    assert one.records["rounds"]["link_bytes"].sum() == other.bytes.links
    assert one.bytes.repeated == other.bytes.repeated == 0
    assert one.seconds.predicted == other.seconds.predicted


@pytest.mark.parametrize(
    "options",
    [
        {"runtime": "actors"},
        {"workers": 2},
        {"workers": 3, "barrier": "local", "link": "delay=1ms,jitter=1ms"},
        {"workers": 3, "barrier": "local", "multiplex": True, "slow": "2=2ms"},
    ],
    ids=str,
)
def test_every_runtime_gives_the_same_bits(options):
    result = run(**options)
    assert_same(result, run(**options | {"runtime": "sim"}))
    assert not result.batched


@pytest.mark.parametrize(("first", "then"), [("sim", "tcp"), ("tcp", "sim")])
@pytest.mark.slow
def test_it_resumes_to_the_same_bits(tmp_path, first, then, no_plots):
    options = {"link": "delay=0.2ms,rate=10Mbit", "workers": 3}
    run(11, runtime=first, out=tmp_path, **options)
    assert_same(
        run(runtime=then, out=tmp_path, resume=True, **options), run(runtime="sim", **options)
    )


def test_time_is_predicted_from_each_frames_own_size():
    result, seconds, wire = run(runtime="sim", link="delay=5ms,rate=8kbit,header=10"), 0, 0
    for k in range(ROUNDS):
        sizes = [frame_size(content(*w, k, np.zeros(3)), 4) + 10 for w in WAYS if is_due(*w, k)]
        seconds += max((0.005 + size / 1000 for size in sizes), default=0)
        wire += sum(sizes)
    assert result.seconds.predicted == pytest.approx(seconds)
    assert result.bytes.predicted_wire == wire


def codec(*names):
    return LinkCodec(
        {n: Raw(3) if n == "raw" else Adaptive(8, 3, np.zeros(1, int), 0) for n in names}, (0, 1)
    )


def test_one_stream_adds_no_header_and_an_empty_message_no_body():
    assert len(codec("x").encode({"x": np.ones(3)}, 0)[0]) == 2 + 3
    assert codec("x").encode({}, 0)[0] == codec("x", "y").encode({}, 0)[0] == b""


def test_each_stream_and_direction_closes_in_from_its_own_reference():
    one, other = codec("x", "raw", "y"), codec("x", "raw", "y")
    values = np.random.default_rng(0).standard_normal((2, 2, 3)) * 100
    for round_ in range(4):
        for (sender, receiver), (x, y) in zip([(one, other), (other, one)], values, strict=True):
            body, _ = sender.encode({"x": x, "y": y, "raw": b"abc"}, round_)
            own, heard = sender.decode(body, SENT, round_), receiver.decode(body, RECEIVED, round_)
            assert own["y"].tobytes() == heard["y"].tobytes()
            assert (heard["raw"], sender.payload(body, round_)) == (b"abc", 6)
            errors = np.abs([heard["x"] - x, heard["y"] - y])
            assert 0 < errors.max() < 200 / 200 ** (round_ + 1)


@given(st.binary(max_size=12))
def test_any_body_gives_parts_of_itself_or_a_protocol_error(body):
    with contextlib.suppress(ProtocolError):
        parts = LinkCodec(dict.fromkeys("abc", Raw(0)), (0, 1)).decode(body, RECEIVED, 0)
        assert all(part in body for part in parts.values())
        assert len(parts) == (body[0].bit_count() if body else 0)
