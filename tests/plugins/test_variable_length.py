"""A quantizer whose messages differ in length, which has a parameter and is told the senders."""

import numpy as np
import pytest
from plugin_cases import (
    GRAPH,
    LAPLACIAN,
    PROBLEM,
    WAYS,
    D,
    Gossip,
    Threshold,
    assert_same,
    gradients,
    network,
    run,
)

from netqdsg import RunError
from netqdsg.api.prepare import prepare
from netqdsg.drivers.execute import execute
from netqdsg.drivers.hooks import Hooks
from netqdsg.plan.start_point import StartPoint
from netqdsg.settings import Settings
from netqdsg.store.totals import PAYLOAD_RECEIVED, PAYLOAD_SENT

OPTIONS = {"quantizer": Threshold, "link": "delay=0.1ms,rate=8Mbit,header=0"}


@pytest.mark.parametrize(("param", "threshold"), [({}, 0.02), ({"threshold": 0.05}, 0.05)])
def test_it_follows_a_plain_loop_and_counts_each_messages_bytes(param, threshold):
    (x, public), sizes = np.zeros((2, 6, D)), []
    for _ in range(25):
        changed = np.abs(x - public) > threshold
        public = np.where(changed, x, public)
        x = x - LAPLACIAN @ public / 4 - 0.004 * gradients(x)
        sizes.append(9 * changed.sum(axis=1))
    sizes = np.array(sizes)
    assert 0 in sizes[5:]
    result = run(Gossip, param=param, timeline=True, **OPTIONS)
    np.testing.assert_allclose(result.x, x, atol=1e-12)
    links, sent = result.records["links"], sizes.sum(axis=0)
    assert links["payload_bytes"].tolist() == [sent[i] for i, _ in WAYS]
    assert links["sent_bytes"].tolist() == [sent[i] + 25 for i, _ in WAYS]
    assert result.bytes.payload == sum(sent[i] for i, _ in WAYS)
    messages = result.records["messages"]
    assert (messages["bytes"] == sizes[messages["round"], messages["sender"].astype(int)] + 1).all()
    assert result.seconds.predicted == pytest.approx((1e-4 + (sizes.max(axis=1) + 1) / 1e6).sum())
    assert result.parameters == {"threshold": threshold}


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        *((Gossip, kind) for kind in ("varying", "events", "one-way", "one-way varying")),
        ("edge-admm", "events"),
        ("push-pull", "one-way"),
    ],
)
def test_on_every_network_it_is_lossless_with_no_threshold_and_counted_alike(
    method, kind, tmp_path
):
    options = OPTIONS | network(kind, tmp_path)
    exact, plain = (
        run(method, **options | own).x
        for own in ({"param": {"threshold": 1e-300}}, {"quantizer": "none"})
    )
    np.testing.assert_allclose(exact, plain, atol=1e-12)
    result = run(method, "actors", **options)
    assert_same(result, run(method, **options))
    assert result.bytes.predicted_wire == result.bytes.links
    links = result.records["links"]
    assert not (links["payload_bytes"] % 9).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind", "options"),
    [
        (Gossip, "events", {"runtime": "tcp"}),
        (Gossip, "varying", {"runtime": "tcp", "multiplex": True, "barrier": "local"}),
        ("edge-admm", "plain", {"runtime": "tcp"}),
    ],
    ids=["events", "varying", "by link"],
)
def test_it_resumes_over_sockets_to_the_same_bits(method, kind, options, tmp_path, no_plots):
    options, out = OPTIONS | network(kind, tmp_path) | options | {"workers": 2}, tmp_path / "run"
    run(method, **options | {"runtime": "sim", "rounds": 17, "out": out})
    resumed = run(method, out=out, resume=True, **options)
    assert_same(resumed, run(method, **options | {"runtime": "sim"}))


@pytest.mark.parametrize("kind", ["plain", "events", "varying"])
def test_receivers_count_the_payload_too_in_case_the_senders_worker_is_lost(kind, tmp_path):
    options = {"method": Gossip, "quantizer": Threshold, "runtime": "sim", "rounds": 20}
    job = prepare(PROBLEM, GRAPH, Settings(**options, **network(kind, tmp_path)))
    links = execute(job, StartPoint("run"), Hooks(), None).checkpoint.totals.links
    assert links[:, PAYLOAD_SENT].tolist() == links[job.entries.reverse, PAYLOAD_RECEIVED].tolist()


@pytest.mark.slow
def test_datagrams_carry_it():
    over_udp, simulated = (run(Gossip, each, quantizer=Threshold) for each in ("udp", "sim"))
    assert over_udp.x.tobytes() == simulated.x.tobytes()
    assert over_udp.bytes.payload == simulated.bytes.payload


def test_it_closes_in_with_no_barrier():
    options = {"barrier": "none", "link": "lte,loss=20%", "param": {"threshold": 1e-4}}
    result = run("edge-admm", quantizer=Threshold, rounds=150, **options)
    assert result.relative_gap < 1e-5
    assert result.bytes.payload < 0.6 * 9 * D * result.records["links"]["packets"].sum()


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"variable_length": False}, "set variable_length = True"),
        ({"encode": lambda *_: ([], 0)}, "the `bytes` of each row"),
        ({"encode": lambda *_: ([3], 0)}, "the `bytes` of each row"),
        ({"encode": lambda *_: [b""]}, "return messages, 0"),
    ],
)
def test_a_mistake_in_encode_is_explained(changes, said):
    with pytest.raises(RunError, match=said):
        run(Gossip, quantizer=type("Wrong", (Threshold,), changes))


@pytest.mark.parametrize("options", [{}, {"varying": "cycle"}], ids=str)
def test_unequal_lengths_without_the_flag_are_explained(options):
    def encode(self, values, reference, round_):
        return np.zeros((len(values), 1 + self.nodes[0]), np.uint8), 0

    quantizer = type("Wrong", (Threshold,), {"variable_length": False, "encode": encode})
    with pytest.raises(RunError, match="set variable_length = True"):
        run(Gossip, "actors", quantizer=quantizer, **options)
