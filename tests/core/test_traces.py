"""Replaying traces, against plain loops over the files' lines."""

import json
import shutil
from collections import deque
from itertools import count, cycle
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner
from first_stage import first_stage

from netqdsg import Problem, load, solve
from netqdsg.cli import resume
from netqdsg.drivers.transport.emulator import Emulator
from netqdsg.emulation.datagrams import DatagramModel
from netqdsg.emulation.model import LinkModel
from netqdsg.emulation.replay import TraceClock, Traces
from netqdsg.emulation.settings import emulated_network
from netqdsg.inputs.topologies import load_topology
from netqdsg.plan.prediction import round_deadline
from netqdsg.results.report.links import EmulatedLinks
from netqdsg.settings import Settings

# Bursts, an outage, and an opportunity at both ends, which coincide when the file repeats.
MILLISECONDS = [0, 3, 3, 3, 4, 9, 15, 15, 21, 300, 301, 301, 340, 351]
ROWS = [(0, 800, 5), (40, 0, 99), (100, 80, 30), (250, 4000, 1), (260, 0, 7)]
"""The millisecond, kbit and delay in ms. The last row holds for 10 ms."""


@pytest.fixture(autouse=True)
def _in_a_folder_with_traces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mahimahi").write_text("".join(f"{each}\n" for each in MILLISECONDS))
    rows = "".join(f"{ms / 1000},{kbit}kbit,{delay}ms\n" for ms, kbit, delay in ROWS)
    Path("rows.csv").write_text(f"seconds,rate,delay\n{rows}")
    Path("late.csv").write_text("seconds,rate\n0,0\n0.2,1Gbit\n1000\n")


@pytest.fixture
def clock_settings(monkeypatch):
    """The seconds to which the traces' clocks are set."""
    moments, set_clock = [], TraceClock.set
    monkeypatch.setattr(TraceClock, "set", lambda s, t: moments.append(t) or set_clock(s, t))
    return moments


def mahimahi_departures(messages):
    """For (millisecond, bytes) in order: when each has left."""
    waiting, queue, left = deque(messages), deque(), []
    for moment in (lap * MILLISECONDS[-1] + each for lap in count() for each in MILLISECONDS):
        while waiting and waiting[0][0] < moment:
            queue.append(waiting.popleft()[1])
        room = 1500
        while queue and room:
            taken = min(room, queue[0])
            room, queue[0] = room - taken, queue[0] - taken
            if not queue[0]:
                queue.popleft()
                left.append(moment)
        if len(left) == len(messages):
            return left


def csv_message(begin, size):
    """When a message that may begin at this millisecond has left, and its delay."""
    bits, delay, start = 8 * size, None, 0
    for (_, kbit, row_delay), length in cycle(zip(ROWS, [40, 60, 150, 10, 10], strict=True)):
        first, start = max(begin, start), start + length
        if kbit and first < start - 1e-9:
            delay = delay or row_delay
            if bits <= kbit * (start - first) + 1e-6:
                return first + bits / kbit, delay
            bits -= kbit * (start - first)


class FakeClock:
    def __init__(self):
        self.now, self.due = 1000.0, []

    def at(self, moment, callback, frame):
        self.due.append(1e3 * (moment - 1000))


def one_link(spec, clock):
    network = emulated_network(load_topology("path:2"), Settings(link=spec))
    return network.links, Traces(network.traces, TraceClock(lambda: clock.now))


def arrivals(spec, messages, barrier=True):
    """In ms, for (millisecond, bytes), on a clock that stood at 1000 s in the first round."""
    clock, zero = FakeClock(), np.zeros(1, int)
    links, traces = one_link(spec, clock)
    model = LinkModel(links, zero, 0, traces=traces)
    receive = Emulator(model, clock, lambda: clock.now).delayed(0, None, count())
    datagrams = DatagramModel(links, zero, zero + 1, "seed", traces)
    for moment, size in messages:
        clock.now = 1000 + moment / 1e3
        if barrier:
            receive(bytes(size))
        else:
            clock.at(datagrams.arrival(0, size, clock.now), None, None)
    return clock.due


def random_messages():
    random = np.random.default_rng(1)
    moments = np.cumsum(random.choice([0, 0, 1, 3, 6, 50, 700], 150)).tolist()
    return list(zip(moments, random.choice([9, 700, 1500, 3000, 4000], 150).tolist(), strict=True))


def simulated(link, topology="path:2", dimension=10, **options):
    options = {"method": "dsg", "rounds": 40, "tol": 0, "runtime": "sim"} | options
    return solve(Problem.synthetic(dimension), topology, link=link, **options)


@pytest.mark.parametrize("barrier", [True, False])
def test_messages_use_opportunities_as_in_mahimahi(barrier):
    messages = random_messages()
    expected = np.add(mahimahi_departures(messages), 20)
    assert arrivals("trace=mahimahi,delay=20ms", messages, barrier) == pytest.approx(expected)


def test_messages_follow_a_csvs_rate_and_delay():
    messages, left, expected = random_messages(), 0, [0]
    for moment, size in messages:
        left, delay = csv_message(max(moment, left), size)
        expected.append(max(expected[-1], left + delay))
    assert arrivals("trace=rows.csv", messages) == pytest.approx(expected[1:])
    # With no barrier, a message may overtake.
    assert arrivals("trace=rows.csv", [(249, 5), (251, 500)], False) == pytest.approx([279.5, 253])


@pytest.mark.parametrize("barrier", [True, False])
def test_total_loss_is_an_outage(barrier):
    Path("t.csv").write_text("seconds,loss\n0,0\n1,100%\n3,0\n4\n")
    assert arrivals("trace=t.csv", [(500, 9), (1000, 9), (3500, 9), (6999, 9)], barrier) == (
        pytest.approx([500, 3000, 3500, 7000])
    )
    assert arrivals("trace=t.csv,rate=8kbit", [(0, 1000), (3900, 1400)], barrier) == (
        pytest.approx([1000, 7300])
    )


def test_a_waiting_message_survives_the_clock_being_set_back():
    """As on the way to the coordinator after a recovery, whose time a trace leaves out."""
    clock = FakeClock()
    links, traces = one_link("trace=mahimahi", clock)
    model = DatagramModel(links, np.zeros(1, int), np.ones(1, int), "seed", traces)
    clock.now += 100 * 0.351
    assert model.arrival(0, 1500, clock.now) == pytest.approx(clock.now + 0.003, abs=1e-6)
    traces.clock.set(0)
    assert model.arrival(0, 1500, clock.now) == pytest.approx(clock.now + 0.004, abs=1e-6)


def test_loss_follows_the_trace():
    Path("t.csv").write_text("seconds,loss\n0,0\n1,40%\n")
    clock, many = FakeClock(), np.arange(4000)
    links, traces = one_link("trace=t.csv", clock)
    model = LinkModel(np.tile(links, (len(many), 1)), many, 0, traces=traces)
    datagrams = DatagramModel(links, many[:1], many[1:2], "seed", traces)
    for clock.now, share in ((1000.5, 0), (1001.5, 0.4), (1002.5, 0)):
        transit, _ = model.send(0, 100, np.full(len(many), clock.now), 0.0 * many)
        assert (transit.resent > 0).mean() == pytest.approx(share, rel=0.1)
        assert np.mean([datagrams.drops(0) for _ in many]) == pytest.approx(share, rel=0.1)


@pytest.mark.parametrize("dimension", [10, 500])
def test_predicted_time_is_that_of_a_plain_loop(dimension):
    result = simulated("trace=mahimahi,delay=7ms,header=52", dimension=dimension)
    size, moment = result.bytes.predicted_wire // 80, 0
    for _ in range(40):
        moment = mahimahi_departures([(moment, size)])[0] + 7
    assert result.seconds.predicted == pytest.approx(moment / 1e3)


def test_a_mahimahi_trace_delivers_its_capacity():
    result = simulated("trace=mahimahi", dimension=20_000, rounds=10)
    capacity = 1500 * len(MILLISECONDS) / (MILLISECONDS[-1] / 1e3)
    assert result.bytes.links / 2 / result.seconds.predicted == pytest.approx(capacity, rel=0.05)


def test_one_links_trace_and_the_coordinators_in_predicted_time():
    graph, moment = nx.path_graph(3), 0
    graph.edges[1, 2]["trace"] = "mahimahi"
    for _ in range(40):
        moment = max(mahimahi_departures([(moment, 81)])[0] + 2, moment + 2)
        for _way in range(2):
            moment = sum(csv_message(moment, 6))
    result = simulated("delay=2ms", graph, coordinator_link="trace=rows.csv")
    assert result.seconds.predicted == pytest.approx(moment / 1e3)


def test_distance_adds_to_a_traces_delay_and_cubic_still_limits():
    Path("t.csv").write_text("seconds,delay\n0,1s\n10,3s\n")
    graph = nx.Graph([(0, 1, {"km": 200_000})])
    assert simulated("distance,trace=t.csv", graph, rounds=6).seconds.predicted == pytest.approx(14)
    Path("t.csv").write_text("seconds,rate\n0,1Gbit\n")
    traced, fixed = (
        simulated(f"{rate},delay=10ms,loss=1%,cubic", dimension=20_000, rounds=3).seconds.predicted
        for rate in ("trace=t.csv", "rate=1Gbit")
    )
    assert traced == pytest.approx(fixed, rel=1e-3)


def test_deadlines_outlast_an_outage_that_comes_late():
    Path("t.csv").write_text("seconds,rate,delay\n0,1Gbit,1ms\n5000,0,\n5400,1Gbit,50s\n5401\n")
    stage = first_stage(Problem.synthetic(), "path:2", link="trace=t.csv")[0]
    assert round_deadline(stage) == pytest.approx(60 + 400 + 10 * 50, abs=1)
    assert stage.job.heartbeat_timeout == 20
    stage = first_stage(Problem.synthetic(), "path:2", coordinator_link="trace=t.csv")[0]
    assert round_deadline(stage) == pytest.approx(60 + 2 * (400 + 10 * 50), abs=1)
    assert stage.job.heartbeat_timeout == pytest.approx(20 + 2 * (400 + 50), abs=1)


def test_auto_predicts_with_the_trace(caplog):
    Path("t.csv").write_text("seconds,rate\n0,0\n50,1Gbit\n100000\n")
    with caplog.at_level("INFO", "netqdsg"):
        problem = Problem.from_arrays(np.eye(8)[:, :2], np.arange(8.0))
        solve(problem, "path:2", runtime="sim", link="trace=t.csv")
    assert "predicted to take 50" in caplog.text


def test_virtual_time_goes_on_through_stages_and_resuming(clock_settings, no_plots):
    Path("events.csv").write_text("round,event,node,peer\n20,down,0,1\n40,leave,0\n")
    options = {"barrier": "none", "method": "edge-admm", "events": "events.csv", "out": "run"}
    simulated("trace=late.csv", "complete:4", rounds=64, **options)
    curve = simulated("trace=late.csv", "complete:4", rounds=80, resume=True, **options).records[
        "curve"
    ]
    expected = np.interp([20, 40, 64], curve["round"], curve["predicted_seconds"])
    assert expected[0] > 0.2
    assert list(filter(None, clock_settings)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        {"runtime": "actors"},
        {"runtime": "actors", "barrier": "none"},
        {"runtime": "actors", "link": None, "coordinator_link": "trace=late.csv"},
        pytest.param({"runtime": "tcp", "barrier": "local"}, marks=pytest.mark.slow),
        pytest.param({"runtime": "tcp", "multiplex": True}, marks=pytest.mark.slow),
        pytest.param({"runtime": "udp"}, marks=pytest.mark.slow),
        pytest.param({"runtime": "udp", "barrier": "none"}, marks=pytest.mark.slow),
    ],
)
def test_real_channels_wait_out_an_outage(options):
    Path("late.csv").write_text("seconds,rate\n0,0\n0.3,1Gbit\n1000\n")
    options = {"link": "trace=late.csv", "method": "edge-admm", "rounds": 8} | options
    result = simulated(topology="path:3", **options)
    assert result.seconds.rounds > 0.29
    if options.get("barrier") != "none":
        plain = simulated(None, "path:3", method="edge-admm", rounds=8)
        assert (result.x == plain.x).all()


@pytest.mark.slow
def test_heartbeats_outlast_an_outage_on_the_way_to_the_coordinator():
    Path("t.csv").write_text("seconds,rate\n0,1Gbit\n0.1,0\n2.6,1Gbit\n1000\n")
    options = {"coordinator_link": "trace=t.csv", "heartbeat_timeout": 1, "restarts": 0}
    result = simulated("delay=10ms", runtime="tcp", **options)
    assert (result.status, result.recoveries) == ("finished", 0)
    assert result.seconds.rounds > 2.5


def test_a_saved_run_finds_its_traces_from_another_folder(
    clock_settings, monkeypatch, no_plots, caplog
):
    home = Path("a, b").resolve()
    home.mkdir()
    for name in ("late.csv", "mahimahi"):
        shutil.copy(name, home)
    (home / "net.csv").write_text("source,target,trace\n0,1,mahimahi\n1,2,\n0,2,\n")
    (home / "events.csv").write_text("round,event,node,peer\n2,down,1,2\n")
    monkeypatch.chdir(home)
    options = {"runtime": "actors", "events": "events.csv", "out": "run", "rounds": 3}
    first = simulated("trace=late.csv", "net.csv", **options)
    monkeypatch.chdir("/")
    done = CliRunner().invoke(resume.command, [str(home / "run"), "--rounds", "4", "--json"])
    assert json.loads(done.stdout)["rounds"] == 4
    # The traces went on from where they stood: after the event, and on resuming.
    after_the_event, on_resuming = filter(None, clock_settings)
    assert 0.19 < after_the_event < on_resuming
    assert on_resuming == pytest.approx(first.seconds.rounds)
    rates = EmulatedLinks.of(load(home / "run")).network.links[:, 2]
    assert rates == pytest.approx([1.2e7 * 14 / 351, 0.9998e9, 0.9998e9])
    (home / "mahimahi").unlink()
    assert EmulatedLinks.of(load(home / "run")) is None
    assert "mahimahi: There is no such file" in caplog.text
