"""`--timeline` against the byte counts, plain arithmetic on the links, and the trace's format."""

import csv
import json
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import netqdsg
from netqdsg.engine.clock_offset import ClockOffset
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.timeline import pack, unpack
from netqdsg.results.timeline.join import _match

RANDOM = np.random.default_rng(0)
PROBLEM = netqdsg.Problem.from_arrays(RANDOM.normal(size=(60, 3)), RANDOM.normal(size=60))
EVENTS = "round,event,node,peer\n2,down,0,1\n4,leave,3,\n6,up,0,1\n8,join,3,\n"
NETWORKS = {
    "plain": {"method": "qdsg"},
    "local": {"method": "dsg", "barrier": "local", "link": "delay=1ms,rate=1Mbit"},
    "varying": {"method": "dsg", "varying": "matching"},
    "events": {"method": "admm", "events": "events.csv"},
    "one way": {"topology": "arcs.edges", "directed": True},
    "masked": {"mask": True, "standard_errors": True, "rounds": None, "tol": None},
}


def run(topology="ring:6", **options):
    options = {"rounds": 12, "tol": 0, "timeline": True, "runtime": "sim"} | options
    return netqdsg.solve(PROBLEM, topology, **options)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, no_plots):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "events.csv").write_text(EVENTS)
    (tmp_path / "arcs.edges").write_text("0 1\n1 2\n2 3\n3 0\n0 2\n")
    (tmp_path / "far.csv").write_text("source,target,delay\na,b,1\nb,c,9\nc,d,1\nd,a,1\n")


def rows(result, *columns):
    table = result.records["messages"]
    return list(zip(*(table[name].tolist() for name in columns), strict=True))


def assert_adds_up(result):
    by_link, links = Counter(), result.records["links"]
    for sender, receiver, size in rows(result, "sender", "receiver", "bytes"):
        by_link[sender, receiver] += size
    ways = zip(links["sender"].tolist(), links["receiver"].tolist(), strict=True)
    assert [by_link[each] for each in ways] == links["sent_bytes"].tolist()
    assert by_link.total() == result.bytes.links > 0
    assert (result.timeline.unlisted_bytes, result.timeline.left_out) == (0, None)


def assert_valid_trace(folder):
    """The format's rules, and those by which Perfetto's importer binds a flow to its slices."""
    trace, result = json.loads((folder / "timeline.json").read_text()), netqdsg.load(folder)
    events = trace["traceEvents"]
    assert trace["otherData"]["format"] == 1
    assert all(type(each[key]) is int for each in events for key in ("pid", "tid", "ts"))
    names = {x["tid"]: x["args"]["name"] for x in events if x["name"] == "thread_name"}
    assert list(names.values()) == [f"node {each}" for each in result.node]
    slices = {track: [] for track in names}
    for each in (x for x in events if x["ph"] == "X"):
        assert each["dur"] >= 0
        slices[each["tid"]].append((each["ts"], each["ts"] + each["dur"]))
    assert all(a[1] == b[0] for own in slices.values() for a, b in pairwise(sorted(own)))
    begun, arrows = {}, []
    for each in sorted((x for x in events if x["ph"] in "sf"), key=lambda x: x["ts"]):
        assert any(start <= each["ts"] < end for start, end in slices[each["tid"]])
        identity = each["cat"], each["name"], each["id"]
        if each["ph"] == "s":
            assert identity not in begun
            begun[identity] = each
        else:
            assert each["bp"] == "e"
            ends = begun.pop(identity), each
            arrows.append((*(names[x["tid"]][5:] for x in ends), *(x["ts"] / 1e6 for x in ends)))
    assert not begun
    timed = rows(result, "sender", "receiver", "sent", "received")
    assert sorted(arrows) == sorted(each for each in timed if np.isfinite(each[2:]).all())
    assert sum(x["ph"] == "i" for x in events) == result.timeline.messages - len(arrows)
    return events


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("runtime", ["actors", pytest.param("tcp", marks=pytest.mark.slow)])
def test_real_channels_carry_the_messages_that_sim_lists(network, runtime):
    options, multiplex = NETWORKS[network], network in ("varying", "events", "local")
    simulated, real = run(**options), run(**options, runtime=runtime, multiplex=multiplex)
    listed = [sorted(rows(x, "round", "sender", "receiver", "bytes")) for x in (simulated, real)]
    assert listed[0] == listed[1]
    assert len({each[:3] for each in listed[0]}) == len(listed[0])
    assert_adds_up(simulated)
    assert_adds_up(real)
    assert (real.timeline.clock, real.timeline.clock_error_ms) == ("measured", 0)
    assert real.x.tobytes() == simulated.x.tobytes()

    steps = real.records["steps"]
    times = np.column_stack([steps[x] for x in ("began", "sent", "heard", "released", "ended")])
    own = dict(zip(zip(steps["round"], steps["node"], strict=True), times, strict=True))
    for round_, sender, receiver, sent, received in rows(
        real, "round", "sender", "receiver", "sent", "received"
    ):
        assert own[round_, sender][0] <= sent <= own[round_, sender][1]
        assert sent <= received <= own[round_, receiver][2] + 1e-6


def test_nothing_is_recorded_or_sent_unless_it_is_asked_for(tmp_path):
    run(runtime="actors", out=tmp_path / "out")
    result = run(runtime="actors", timeline=False, out=tmp_path / "out", overwrite=True)
    assert result.timeline is None
    assert result.bytes.control_parts["timeline"] == 0
    assert "messages" not in netqdsg.load(tmp_path / "out").records
    assert not {"messages.csv", "timeline.json"} & {x.name for x in (tmp_path / "out").iterdir()}


def test_predicted_times_follow_plain_arithmetic(tmp_path):
    options = {"link": "delay=20ms,rate=8kbit", "coordinator_link": "delay=1ms", "slow": "2=5ms"}
    result = run(method="dsg", out=tmp_path / "out", **options)
    flight, size = 0.020 + 0.033, 33  # Four float64s and a length, at a byte a millisecond.
    with open(tmp_path / "out/messages.csv", newline="") as file:
        header, *lines = csv.reader(file)
    assert header == ["round", "sender", "receiver", "bytes", "sent", "received"]
    assert len(lines) == 12 * 12
    for round_, sender, _, *numbers in lines:
        sent = int(round_) * (0.005 + flight + 0.002) + 0.005 * (sender == "2")
        assert list(map(float, numbers)) == pytest.approx([size, sent, sent + flight])
    assert result.timeline.held_up_by == pytest.approx(
        {"node": "2", "link": None, "seconds": 0.06, "share": 0.005 / 0.06}
    )
    loaded = netqdsg.load(tmp_path / "out")
    assert loaded.timeline == result.timeline
    np.testing.assert_equal(loaded.records["steps"], result.records["steps"])
    first = [
        (each["name"], each["ts"], each["dur"])
        for each in assert_valid_trace(tmp_path / "out")
        if each["ph"] == "X" and each["tid"] == 3 and each["ts"] < 60_000
    ]
    assert first == [
        ("computing", 0, 5000),
        ("waiting for neighbours", 5000, 48_000),
        ("waiting at the barrier", 53_000, 7000),
    ]


@pytest.mark.parametrize("link", ["lte,loss=20%", "lora,broadcast"])
def test_it_ends_at_the_predicted_time(link):
    result = run(method="nids", link=link, barrier="local", slow="1=20ms")
    assert result.records["steps"]["ended"].max() == pytest.approx(result.seconds.predicted, 1e-5)


def test_sim_says_that_it_has_no_times_without_a_link(tmp_path):
    result = run(out=tmp_path / "out")
    assert not result.records["messages"]["received"].any()
    assert result.timeline.held_up_by is None
    assert "add --link" in result.warnings[-1]
    assert_valid_trace(tmp_path / "out")


@pytest.mark.parametrize("barrier", ["global", "local", "none"])
def test_it_names_a_slow_link_and_a_slow_node_among_slow_links(barrier):
    options = {"method": "dsg", "barrier": barrier, "rounds": 40}
    assert run("far.csv", link="topology", **options).timeline.held_up_by["link"] == ["b", "c"]
    slowed = run(link="delay=50ms,jitter=1ms", slow="4=5ms", **options)
    assert slowed.timeline.held_up_by["node"] == "4"
    assert run(link="delay=50ms", **options).timeline.held_up_by is None


def test_real_times_show_the_delay_and_the_slow_node(tmp_path):
    result = run(runtime="actors", link="delay=5ms", slow="4=40ms", rounds=6, out=tmp_path / "out")
    messages = result.records["messages"]
    assert (messages["received"] - messages["sent"]).min() >= 0.005 - 2e-6
    assert result.timeline.held_up_by["node"] == "4"
    assert_valid_trace(tmp_path / "out")


@pytest.mark.parametrize("runtime", ["sim", "actors", pytest.param("udp", marks=pytest.mark.slow)])
def test_lost_messages_have_no_arrival(runtime, tmp_path):
    options = {"barrier": "none", "link": "delay=2ms,loss=30%", "method": "dsg", "rounds": 25}
    result = run(runtime=runtime, out=tmp_path / "out", **options)
    messages = result.records["messages"]
    flights = messages["received"] - messages["sent"]
    assert_adds_up(result)
    assert 0.15 < np.isnan(flights).mean() < 0.5
    assert np.nanmin(flights) >= 0.002 - 2e-6
    if runtime == "sim":
        assert np.isnan(flights).sum() == result.timeline.not_received == result.delivery.lost
        assert np.nanmax(flights) == pytest.approx(0.002, abs=2e-6)
    assert_valid_trace(tmp_path / "out")


def test_repeats_with_one_header_are_told_apart():
    # Only after a long silence does a link send the very same message again.
    result = run("path:2", barrier="none", link="delay=2ms,loss=95%", method="dsg", rounds=10)
    flights = result.records["messages"]["received"] - result.records["messages"]["sent"]
    assert np.isnan(flights).sum() == result.delivery.lost
    assert flights[np.isfinite(flights)] == pytest.approx(0.002, abs=2e-6)


@pytest.mark.slow
def test_udp_adds_up_with_repeats_and_the_way_back_of_a_one_way_link():
    options = NETWORKS["one way"] | {"link": "delay=1ms,loss=10%", "checkpoint_seconds": 0.01}
    result, frames = run(runtime="udp", **options), run(**options)
    assert_adds_up(result)
    timed = [x[:3] for x in rows(result, "round", "sender", "receiver", "received") if x[3] > 0]
    assert sorted(timed) == sorted(rows(frames, "round", "sender", "receiver"))
    assert result.timeline.messages == len(timed) == len(result.records["messages"]["sent"]) - 5


@pytest.mark.parametrize("runtime", ["sim", "actors"])
@pytest.mark.parametrize("barrier", ["global", "none"])
def test_it_is_bounded_and_says_so(runtime, barrier, monkeypatch):
    monkeypatch.setattr("netqdsg.protocol.timeline.MOST_ROWS", 18 * 5)
    result = run(runtime=runtime, barrier=barrier, method="dsg", link="lan", rounds=30)
    listed = result.records["messages"]["bytes"]
    assert (len(listed), len(result.records["steps"]["node"])) == (12 * 5, 6 * 5)
    assert result.timeline.unlisted_bytes == result.bytes.links - listed.sum() > 0
    assert "the first 5 rounds" in result.timeline.left_out
    assert result.timeline.left_out in result.warnings


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_a_network_with_no_room_for_a_round_has_empty_files(runtime, monkeypatch, tmp_path):
    monkeypatch.setattr("netqdsg.protocol.timeline.MOST_ROWS", 17)
    result = run(runtime=runtime, out=tmp_path / "out")
    assert "even one round" in result.timeline.left_out
    assert result.bytes.control_parts["timeline"] == 0
    assert len(json.loads((tmp_path / "out/timeline.json").read_text())["traceEvents"]) == 1
    assert not len(netqdsg.load(tmp_path / "out").records["messages"]["sent"])


@pytest.mark.parametrize("runtime", ["sim", "actors"])
def test_a_resumed_run_goes_on_with_it(runtime, tmp_path):
    options = {"runtime": runtime, "method": "dsg", "link": "delay=1ms", "out": tmp_path / "out"}
    first = run(**options, rounds=5)
    result = netqdsg.solve(PROBLEM, "ring:6", rounds=9, resume=True, **options)
    assert_adds_up(result)
    columns = "round", "sent", "received"
    assert rows(result, *columns)[:60] == rows(first, *columns)
    assert result.records["messages"]["round"].tolist() == np.repeat(range(9), 12).tolist()
    assert_valid_trace(tmp_path / "out")
    run(**options, rounds=10, resume=True, timeline=False)
    assert not (tmp_path / "out/messages.csv").exists()
    late = run(**options, rounds=11, resume=True).timeline
    assert late.unlisted_bytes == 12 * 33
    assert "before a resume" in late.left_out


@given(st.lists(st.lists(st.integers(-(2**52), 2**52), min_size=3, max_size=3), max_size=9))
def test_tables_come_back_as_they_were_packed(table):
    data = pack(np.array(table, int).reshape(-1, 3).T)
    assert unpack(data, 3).tolist() == table
    with pytest.raises(ProtocolError):
        unpack(data[:3], 3)


def test_a_receipt_goes_with_the_latest_send_that_no_later_receipt_needs():
    sends = np.array([[1, 10], [1, 20], [1, 30], [2, 10], [2, 20], [4, 50]]).T
    receipts = np.array([[1, 22], [2, 25], [2, 26], [3, 5], [4, 49]]).T
    assert _match(tuple(sends), tuple(receipts)).tolist() == [1, 3, 4, -1, 5]


@given(st.integers(0, 1000), st.floats(-1e-4, 1e-4))
def test_the_stated_error_bounds_the_real_one_on_unequal_ways_with_drift(seed, drift):
    random, clock = np.random.default_rng(seed), ClockOffset()

    def theirs(ours):
        return 5000 + ours * (1 + 0.999 * drift)

    for asked in range(20):
        there, back = 0.03 + random.exponential(0.01), random.exponential(0.001)
        clock.add(asked, theirs(asked + there), asked + there + back)
    offset, error = clock.between(theirs(12), theirs(17), same_host=False)
    assert all(abs(theirs(moment) - offset - moment) <= error < 0.025 for moment in (12, 17))
