"""When a node with no barrier steps and sends, on a clock that the test holds."""

import numpy as np
import pytest
from first_stage import first_stage

from netqdsg import Problem
from netqdsg.drivers.sim.virtual_time import VirtualTimeNetwork
from netqdsg.emulation.datagrams import DatagramModel
from netqdsg.emulation.settings import parse_link
from netqdsg.protocol.framing import ProtocolError, frame


def network(topology, **options):
    options |= {"barrier": "none", "runtime": "sim", "bits": 4}
    return VirtualTimeNetwork(*first_stage(Problem.synthetic(3, 5), topology, **options))


def test_a_node_that_hears_nothing_takes_no_step_and_repeats_ever_more_rarely():
    core, times = network("path:2").nodes.cores[0], [0.0]
    while times[-1] < 60:
        assert len(core.advance(times[-1])) == 1
        times.append(core.deadline)
    waits = np.diff(times)
    assert (core.steps, core.repeated[0]) == (0, len(waits) - 1)
    assert (np.diff(waits) > -1e-9).all()
    assert waits[[0, -1]] == pytest.approx([0.05, 1.0])
    assert core.silent_since(1.0) == [1]


def test_a_node_steps_on_one_neighbour_without_the_other():
    left, middle, _ = network("path:3").nodes.cores
    middle.advance(0.0)
    before = middle.stepper.state["z"].copy()
    middle.receive(0, left.advance(0.0)[0][1], 0.001)
    middle.advance(middle.deadline)
    assert middle.steps == 1
    assert (middle.stepper.state["z"] != before).any(axis=1).tolist() == [True, False]
    assert middle.deliveries()[:, 3].tolist() == [0, 1]


def test_on_even_links_a_step_takes_one_trip():
    simulated = network("ring:4", link="delay=50ms")
    simulated.run(4 * 20)
    began = simulated.now
    simulated.run(4 * 120)
    assert (simulated.now - began) / 100 == pytest.approx(0.05, rel=0.05)


def test_a_slow_node_neither_sets_the_pace_nor_is_flooded():
    simulated = network("complete:4", link="delay=2ms", slow="0=200ms")
    simulated.run(3000)
    slow, fast = simulated.nodes.cores[:2]
    assert fast.steps > 30 * slow.steps > 0
    assert fast.sent[0] < 5 * slow.steps + 20


def test_a_message_of_the_wrong_length_is_refused():
    with pytest.raises(ProtocolError, match="wrong length"):
        network("path:2").nodes.cores[0].receive(0, frame(b"abc"), 0.0)


def model(link, senders, receivers):
    rows = np.tile(list(vars(parse_link(link)).values()), (len(senders), 1))
    return DatagramModel(rows, np.array(senders), np.array(receivers), "seed")


def test_a_radio_keeps_its_duty_cycle_over_all_links_and_is_not_sent_to_while_it_sends():
    radio = model("lora,delay=0ms,jitter=0ms", [0, 0, 1], [1, 2, 0])
    arrivals = [radio.arrival(row, 9, 0.0) for row in range(3)]
    assert arrivals == pytest.approx([0.0566, 5.66 + 0.0566, 2 * 0.0566], rel=1e-3)
    assert radio.wire_bytes == 3 * 22


def test_a_short_message_is_lost_whole_and_a_long_one_is_repaired():
    links = model("delay=10ms,loss=25%,mtu=100", [0], [1])
    assert np.mean([links.loses(0, 100) for _ in range(4000)]) == pytest.approx(0.25, abs=0.02)
    assert not any(links.loses(0, 101) for _ in range(50))
    trips = [links.arrival(0, 1000, 10.0 * now) - 10.0 * now for now in range(400)]
    assert links.wire_bytes == pytest.approx(400 * 1000 / 0.75, rel=0.03)
    assert np.mean(np.isclose(trips, 0.01)) == pytest.approx(0.75**10, abs=0.03)
