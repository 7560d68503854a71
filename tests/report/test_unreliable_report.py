"""The report of a run on links that lose, change or run one way."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import netqdsg
from netqdsg import Problem
from netqdsg.results import words
from netqdsg.results.convergence import draw_convergence, label
from netqdsg.results.report.changes import Changes
from netqdsg.results.report.delivery import LinkDelivery
from netqdsg.results.report.links import EmulatedLinks
from netqdsg.results.report.run_page import write_run_report
from netqdsg.results.report.savings import savings

EVENTS = "round,event,node,peer\n4,join,4,\n6,leave,1,\n9,down,2,3\n"


def run(topology="ring:5", **options):
    options = {"runtime": "sim", "bits": 4, "rounds": 16, "tol": 0} | options
    return netqdsg.solve(Problem.synthetic(10, 8), topology, **options)


def savings_of(result):
    return {each.title: each for each in savings(result, EmulatedLinks.of(result))}


@pytest.fixture
def events(tmp_path):
    (tmp_path / "e.csv").write_text(EVENTS)
    return tmp_path / "e.csv"


@pytest.fixture
def one_bad_link(tmp_path):
    (tmp_path / "net.csv").write_text("source,target,loss\na,b,0%\nb,c,40%\nc,a,0%\n")
    return {"topology": tmp_path / "net.csv", "link": "topology,delay=10ms", "rounds": 40}


@pytest.mark.parametrize(
    "options",
    [
        {"directed": True},
        {"method": "gradient-tracking"},
        {"events": True},
        {"barrier": "none", "link": "delay=10ms,header=40,loss=20%"},
    ],
    ids=str,
)
def test_float64_figures_are_what_an_unquantized_run_sends(options, events):
    options = {"link": "delay=10ms,header=40"} | options
    options |= {"events": events} if "events" in options else {}
    saved, plain = savings_of(run(**options)), run(**options, quantizer="none").bytes
    assert [saved[title].plain for title in ("Payload", "Messages", "On the emulated wire")] == [
        plain.payload,
        plain.links,
        plain.predicted_wire,
    ]


@pytest.mark.parametrize(("barrier", "basis"), [("none", "simulated"), ("local", "predicted")])
def test_the_lossy_link_is_found_and_coloured(one_bad_link, barrier, basis):
    result = run(barrier=barrier, method="edge-admm", **one_bad_link)
    delivery = LinkDelivery.of(result)
    for link in delivery.worst_links(result)[:2]:
        assert {link["sender"], link["receiver"]} == {"b", "c"}
        assert link["loss"] == pytest.approx(0.4, abs=0.2)
        assert (link["staleness"] > 0.2) == (barrier == "none")
    values, title = delivery.colours(result)
    assert set(result.node[result._topology.edges[values.argmax()]]) == {"b", "c"}
    assert np.sort(values)[1] < 15 < values.max()
    assert title == f"Loss (%), {basis}"


def test_the_stalest_link_is_listed_although_it_lost_nothing():
    result, lost = run("ring:8", rounds=1), np.arange(16)
    delivery = LinkDelivery("counted", "message", np.full(16, 20), lost, lost, 3.0 * (lost == 0))
    assert [link["resent"] for link in delivery.worst_links(result)] == [*range(15, 8, -1), 0]


def test_the_page_of_a_split_network_with_no_barrier(tmp_path, read_report):
    (tmp_path / "net.csv").write_text("source,target\n0,<b>\n<b>,2\n2,3\n3,4\n4,0\n")
    (tmp_path / "e.csv").write_text(EVENTS.replace("leave,1", "leave,<b>"))
    options = {"barrier": "none", "link": "lte,loss=20%", "test_fraction": 0.3}
    result = run(tmp_path / "net.csv", events=tmp_path / "e.csv", **options)
    z = np.where((result.node == "<b>")[:, None], 1e9, result.z)
    write_run_report(tmp_path, replace(result, z=z))
    page = read_report(tmp_path)
    worst = result.node[np.nanargmax(result.records["nodes"]["objective"])]
    for text in (
        "4 Joined 4 6 Left <b> 9 Went down 2 – 3",
        "Present at the end 4 of 5 nodes Absent <b> Still down 2 – 3",
        "Part 1, of 3 nodes 0, 3, 4 Part 2, of 1 node 2 The network ended in 2 parts.",
        f"Messages sent {result.delivery.sent} Lost {result.delivery.lost} ",
        "Loss Retransmissions Staleness",
        f"at the worst node's output (node {worst})",
        "<b>, absent",
    ):
        assert text in page.text
    assert "e+09" not in page.text
    assert "Steps of the mean node" in page.figures[0]
    assert not page.has_unspelled_numbers()


def test_events_are_marked_at_the_bytes_sent_by_then(events):
    result, axes = run(events=events, samples=64), Figure().subplots()
    draw_convergence(axes, [result], "link_bytes")
    marks = {
        each.get_label(): [at[0, 0] for at in each.get_segments()] for each in axes.collections
    }
    # A frame has 8 bytes. There are 3 links for 4 rounds, then 5 for 2, then 3 for 3.
    assert marks == {"Joined or came up": [16 * 12], "Left or went down": [16 * 22, 16 * 31]}


def test_a_long_history_is_cut_short_and_a_lost_worker_is_named():
    events = [
        {
            "round": n,
            "event": ("leave", "join")[n % 2],
            "node": "3",
            "peer": None,
            "cause": "worker",
        }
        for n in range(100)
    ]
    changes = Changes.of(replace(run(rounds=1), events=events))
    assert changes.rows[0][1] == "Left: no worker"
    assert len(changes.rows) + changes.unlisted == 100 > len(changes.rows)


@pytest.mark.slow
@pytest.mark.parametrize("barrier", ["local", "none"])
def test_over_udp_the_wire_has_the_datagrams(tmp_path, read_report, barrier):
    options = {"runtime": "udp", "workers": 1, "method": "edge-admm", "link": "loss=20%"}
    result = run(barrier=barrier, out=tmp_path, **options)
    saved, page = savings_of(result), read_report(tmp_path)
    assert saved["Payload"].plain == 16 * saved["Payload"].sent
    datagrams = result.bytes.links + 28 * result.delivery.sent
    assert saved["On the wire"].sent == result.bytes.wire > datagrams + result.bytes.control
    assert f"Datagrams sent {result.delivery.sent:,} " in page.text
    assert "5 links: real UDP datagrams" in page.text
    assert any("Loss (%), counted" in figure for figure in page.figures)
    assert not page.has_unspelled_numbers()
    first = (tmp_path / "report.html").read_bytes()
    assert write_run_report(tmp_path, netqdsg.load(tmp_path)).read_bytes() == first


@pytest.mark.slow
def test_over_udp_messages_are_counted_whatever_their_size():
    sparse = {"quantizer": "rand-k", "param": {"keep": 0.2}}
    result = run(runtime="udp", workers=1, barrier="none", **sparse)
    # Two of ten coordinates at 4 bits make a payload of one byte.
    assert result.records["links"]["messages"].sum() == result.bytes.payload
    assert savings_of(result)["Payload"].plain == 80 * result.bytes.payload


class Halves(netqdsg.Quantizer):
    def encode(self, values, reference, round_):
        return values.astype("<f2").view(np.uint8), 0

    def decode(self, messages, reference, round_):
        return messages.view("<f2").astype(float)


@pytest.mark.parametrize(
    ("options", "width", "name"),
    [
        ({"quantizer": "top-k"}, "at 4 bits", "4 bits"),
        ({"quantizer": "top-k", "param": {"keep": 0.2}}, "with top-k (keep=0.2)", "top-k"),
        ({"quantizer": "low-rank"}, "with low-rank (keep=0.125)", "low-rank"),
        ({"quantizer": Halves}, "with Halves", "Halves"),
    ],
)
def test_bits_are_named_only_where_they_size_the_messages(options, width, name):
    result = run(method="nids", **options)
    assert words.sentence(result).startswith(f"nids {width} ")
    assert label(result).startswith(f"nids, {name}")


class Twice(netqdsg.Method):
    message_vectors = 2

    def start(self):
        return {"x": self.local.start()}

    def message(self, state):
        return np.hstack([state["x"], state["x"]])

    def update(self, state, round_, sent, disagreement):
        return state


class Silent(netqdsg.LinkMethod):
    def start(self):
        return {"x": self.local.start()}

    def message(self, state, round_, link):
        return {} if round_ else {"x": state["x"]}

    def update(self, state, round_, sent, received):
        return state


def test_a_plug_ins_float64_figures_have_the_vectors_that_it_sent():
    plain = run(method=Twice, quantizer="none").bytes.payload
    assert savings_of(run(method=Twice))["Payload"].plain == plain
    assert not savings_of(run(method=Silent))
