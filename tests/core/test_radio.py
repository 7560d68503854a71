"""LoRa, duty cycles and broadcast, against hand calculations and a plain loop."""

import heapq
from itertools import count, repeat

import networkx as nx
import numpy as np
import pytest
from first_stage import first_stage

from netqdsg import InputError, Problem, solve
from netqdsg.api.prepare import prepare
from netqdsg.drivers.coordinator.partition import Partition
from netqdsg.drivers.coordinator.pool import WorkerHandle
from netqdsg.drivers.transport.emulated_channels import EmulatedChannels
from netqdsg.emulation.lora import time_on_air
from netqdsg.emulation.model import LinkModel, link_streams, predict
from netqdsg.emulation.settings import Link, parse_link
from netqdsg.experiments.compare.lists import split_list
from netqdsg.plan.prediction import round_deadline
from netqdsg.protocol import messages as m
from netqdsg.results.report.links import EmulatedLinks
from netqdsg.settings import Settings

QUIET = "lora,delay=0,jitter=0,loss=0"
AIR = 0.056576
"""Of a frame of 9 bytes, which `dsg` sends for one variable, with the preset's header."""


def table(dimension, rows=40):
    cells = np.random.default_rng(0).normal(size=(rows, dimension + 1))
    return Problem.from_arrays(cells[:, 1:], cells[:, 0])


def run(topology, link, rounds=10, method="dsg", dimension=1, runtime="sim", **options):
    problem = table(dimension) if method == "tree" else Problem.synthetic(dimension)
    return solve(
        problem, topology, method, runtime=runtime, rounds=rounds, tol=0, link=link, **options
    )


def test_time_on_air():
    """By hand: 12.25 symbols of preamble, and 43, 38, 38, 33, 33 and 33 for the 22 bytes."""
    milliseconds = [56.576, 102.912, 205.824, 370.688, 741.376, 1482.752]
    np.testing.assert_allclose(1e3 * time_on_air(22, range(7, 13)), milliseconds)
    # LoRaWAN's largest packets.
    np.testing.assert_allclose(1e3 * time_on_air([235, 64], [7, 12]), [368.896, 2793.472])


def test_a_spreading_factor_brings_its_packet_size_and_a_rate_replaces_it():
    assert [parse_link(f"lora,sf={sf}").mtu for sf in (8, 9, 12)] == [222, 115, 51]
    assert parse_link("lora,mtu=100,sf=12").mtu == 100
    assert parse_link("sf=7", parse_link("lora,sf=12")) == parse_link("lora")
    for spec in ("lora,rate=1kbit,sf=8", "lora,sf=8,rate=1kbit"):
        assert parse_link(spec) == Link(0.015, 0.002, 1000, 0.02, 13, 222, 0, 0.01)


def test_broadcast_is_a_word_anywhere():
    assert parse_link("broadcast,lora") == parse_link("lora,broadcast") != parse_link("lora")
    assert parse_link("lora,broadcast,broadcast=0") == parse_link("lora")
    links = ["broadcast,lora", "lora,broadcast,sf=9", "lte,cubic"]
    assert split_list("link", [",".join(links)]) == links


@pytest.mark.parametrize("spec", ["sf=6", "sf=13", "sf=7.5", "duty=0", "duty=2", "broadcast=all"])
def test_a_bad_setting_gets_an_example(spec):
    with pytest.raises(InputError, match=r"(sf=7\.|duty=1%|broadcast=1)"):
        parse_link(spec)


def test_a_files_attributes_count_only_where_they_fit():
    graph = nx.path_graph(3)
    graph.edges[0, 1].update(sf=12, duty="10%", broadcast=True)
    graph.edges[1, 2].update(sf="San Francisco", duty="night", broadcast="10.0.0.255")
    links = prepare(Problem.synthetic(), graph, Settings(link="lora")).network.links
    expected = [parse_link("lora,sf=12,duty=10%,broadcast"), parse_link("lora")]
    assert [Link(*row) for row in links] == expected


@pytest.mark.parametrize("barrier", ["global", "local"])
@pytest.mark.parametrize(
    ("topology", "changes", "airtimes"),
    [
        # The last message follows all earlier slots, and waits for its receiver's own sending.
        ("path:2", "", 900 + 1 + 1),
        ("ring:5", "", 1900 + 1 + 2),
        ("star:5", "", 3900 + 1 + 1),
        ("star:5", "broadcast", 900 + 1 + 1),
        ("ring:5", "duty=10%", 190 + 1 + 2),
        # Half duplex: with no duty cycle, a pair takes turns.
        ("path:2", "duty=100%", 20),
        ("ring:6", "duty=100%", 40),
        ("ring:6", "duty=100%,broadcast", 20),
    ],
)
def test_ten_rounds_by_hand(topology, changes, airtimes, barrier):
    result = run(topology, f"{QUIET},{changes}", barrier=barrier)
    assert result.seconds.predicted == pytest.approx(airtimes * AIR)


def test_each_packet_of_a_long_message_has_its_slot():
    """81 bytes at SF12 are packets of 64 and 43 bytes."""
    full, last = 2.793472, 2.138112
    result = run("path:2", f"{QUIET},sf=12", rounds=1, dimension=10)
    assert result.seconds.predicted == pytest.approx(100 * full + last + (full + last))


def test_a_duty_cycle_applies_to_a_plain_rate_too():
    assert run("path:2", "rate=72bit,duty=10%").seconds.predicted == pytest.approx(90 + 1 + 1)


def test_only_a_method_that_tells_all_the_same_gains_from_broadcast():
    plain, shared = (run("complete:4", link).bytes for link in (QUIET, f"{QUIET},broadcast"))
    assert (plain.predicted_wire, shared.predicted_wire) == (10 * 12 * 22, 10 * 4 * 22)
    assert plain.links == shared.links == 10 * 12 * 9
    plain, shared = (run("star:4", link, 6, "tree") for link in ("lora", "lora,broadcast"))
    assert plain.bytes == shared.bytes
    assert plain.seconds.predicted == shared.seconds.predicted


def test_a_broadcast_is_repeated_until_all_have_it():
    """The most of two geometric numbers of tries has the mean 2/(1-p) - 1/(1-p²)."""
    result = run("ring:200", "lora,broadcast,loss=50%", rounds=40)
    assert result.bytes.predicted_wire == pytest.approx(200 * 40 * 22 * 8 / 3, rel=0.03)
    assert result.bytes.predicted_resent == result.bytes.predicted_wire - 200 * 40 * 22
    assert EmulatedLinks.of(result).wire_bytes(9) == pytest.approx(22 * 8 / 3 / 2)


@pytest.mark.parametrize("broadcast", [0, 1])
def test_a_hub_against_a_loop_over_its_packets(broadcast):
    """Leaves 1 and 3 listen at SF10, and 2 and 4 at SF11. A frame is packets of 64, 64 and 31."""
    sfs, hub, leaves = [10, 11, 10, 11], np.zeros(4, int), np.arange(1, 5)
    specs = [f"{QUIET},loss=40%,sf={sf},broadcast={broadcast}" for sf in sfs]
    rows = np.array([list(vars(parse_link(spec)).values()) for spec in specs])
    model = LinkModel(rows, leaves, 5)
    predicted = predict(
        model, (hub, leaves), np.zeros(5), None, True, repeat(120), range(1, 31), True
    )
    clock, tries_by_link, wire = 0.0, np.zeros(4), 0
    for round_ in range(30):
        tries, done = np.ones((4, 3)), {}
        if losses := model.transit(round_, 120).losses:
            tries[losses.links, losses.places] += losses.repeats
        tries_by_link += tries.sum(axis=1)
        for group in [[0, 2], [1, 3]] if broadcast else [[0], [1], [2], [3]]:
            for place, size in enumerate([64, 64, 31]):
                air = time_on_air(size, sfs[group[0]])
                for attempt in range(1, int(tries[group, place].max()) + 1):
                    done |= {link: clock + air for link in group if tries[link, place] == attempt}
                    clock, wire = clock + 100 * air, wire + size
        assert predicted.seconds[round_ + 1] == pytest.approx(max(done.values()))
    assert predicted.wire_bytes == wire
    assert predicted.packets.tolist() == tries_by_link.tolist()
    assert predicted.resent_packets.tolist() == (tries_by_link - 90).tolist()


class VirtualTimer:
    def __init__(self):
        self.now, self._due, self._order = 0.0, [], count()

    def at(self, moment, callback, argument):
        heapq.heappush(self._due, (moment, next(self._order), callback, argument))

    def run(self):
        while self._due:
            moment, _, callback, argument = heapq.heappop(self._due)
            self.now = max(self.now, moment)
            callback(argument)


@pytest.mark.parametrize("link", ["lora,loss=20%", "lora,loss=20%,broadcast,duty=100%", "lte"])
def test_emulated_channels_take_the_predicted_time(link):
    graph, rounds, timer = nx.lollipop_graph(3, 2), 25, VirtualTimer()
    graph.edges[2, 3]["link"] = "wan,loss=10%"
    stage, first = first_stage(Problem.synthetic(), graph, method="dsg", link=link, barrier="local")
    worker = WorkerHandle(None, m.Join([], "", 0, None, [], 0), np.arange(5))
    start = Partition(stage, [worker]).start(worker, 1, stage, first, 60)
    channels = EmulatedChannels(start.setup, start.emulation, True, timer, lambda: timer.now)
    real, (receivers, senders) = stage.job.entries.links, stage.job.entries.ends.T
    heard, begun, ways = np.zeros(len(real), int), [0] * 5, {}

    def step(node):
        while begun[node] < rounds and heard[receivers == node].min() >= begun[node]:
            begun[node] += 1
            for send in sends[node]:
                send(bytes(300))

    for row, entry in enumerate(real):

        def deliver(frame, row=row):
            heard[row] += 1
            step(receivers[row])

        ways[senders[row], receivers[row]] = channels.receiver(entry, deliver, count())
    sends = [channels.senders(i, [ways[i, j] for j in sorted(graph[i])]) for i in range(5)]
    for node in range(5):
        step(node)
    assert channels.unsent.any() == link.startswith("lora")
    timer.run()
    assert (heard == rounds).all()
    assert not channels.unsent.any()
    model = LinkModel(
        stage.job.entry_settings[real], link_streams(senders, receivers, 5), 0, followed=True
    )
    ends = senders, receivers
    expected = predict(model, ends, np.zeros(5), None, False, repeat(300), [rounds], True)
    assert timer.now == pytest.approx(expected.seconds[rounds])


@pytest.mark.parametrize(("method", "barrier"), [("dsg", "global"), ("tree", "local")])
def test_real_channels_wait_for_the_radio(method, barrier):
    options = {"link": "rate=1Mbit,duty=2%,loss=10%", "method": method, "barrier": barrier}
    real, simulated = (run("star:4", runtime=each, **options) for each in ("actors", "sim"))
    assert real.seconds.rounds >= real.seconds.predicted == simulated.seconds.predicted > 0.05
    assert (real.x == simulated.x).all()


def test_auto_weighs_the_duty_cycle_and_broadcast():
    """A hub has a turn for each leaf under `tree`, and one in all if `admm` broadcasts."""

    def chosen(link):
        return first_stage(table(3, 3000), "complete:150", link=link)[0].spec.method

    assert (chosen("lora"), chosen("lora,broadcast")) == ("tree", "admm")


def test_the_deadline_outlasts_the_longest_round():
    problem, options = table(120, 400), {"link": "lora", "method": "tree"}
    first_round = solve(problem, "path:2", runtime="sim", rounds=3, **options).seconds.predicted
    assert round_deadline(first_stage(problem, "path:2", **options)[0]) > first_round > 300
