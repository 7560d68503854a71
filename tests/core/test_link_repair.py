"""What a lost packet costs over TCP and UDP, against hand calculations."""

import numpy as np
import pytest
from first_stage import first_stage

from netqdsg import Problem, solve
from netqdsg.emulation.model import LinkModel
from netqdsg.emulation.settings import parse_link
from netqdsg.plan.prediction import round_deadline


def transit(spec, packets, links=20_000, **options):
    rows = np.tile(list(vars(parse_link(f"mtu=1000,{spec}")).values()), (links, 1))
    return LinkModel(rows, np.arange(links), 3, **options).transit(0, 1000 * packets)


def flights_after_one_loss(spec, packets, **options):
    """The place of the lost packet and the flight, for messages that lost just one, once."""
    sent = transit(spec, packets, **options)
    alone = sent.resent_packets[sent.losses.links] == 1
    return sent.losses.places[alone], sent.flight[sent.losses.links[alone]]


@pytest.mark.parametrize(("packets", "trips"), [(5, 1), (28, 2)])
def test_only_the_last_packet_waits_for_the_timer(packets, trips):
    places, flights = flights_after_one_loss("delay=10ms,loss=1%", packets)
    assert set(places) == set(range(packets))
    expected = np.where(places == packets - 1, 0.01 + 0.22, 0.01 + trips * 0.02)
    np.testing.assert_allclose(flights, expected)


def test_a_repair_overlaps_the_sending_of_the_rest():
    """A packet takes 8 ms, so three that follow the loss cover its round trip."""
    places, flights = flights_after_one_loss("delay=10ms,rate=1Mbit,loss=1%", 5)
    np.testing.assert_allclose(flights, np.array([0.01, 0.01, 0.014, 0.022, 0.23])[places])


def test_the_next_message_reveals_a_lost_last_packet_unless_it_is_lost_too():
    flights = flights_after_one_loss("delay=10ms,loss=10%", 1, followed=True)[1]
    timed_out = np.isclose(flights, 0.23)
    assert timed_out.mean() == pytest.approx(0.1, abs=0.02)
    np.testing.assert_allclose(flights[~timed_out], 0.01 + 0.035)


def test_a_local_barrier_spares_most_timeouts_unless_links_take_turns():
    def seconds(method, barrier):
        options = {"runtime": "sim", "rounds": 60, "tol": 0, "link": "loss=10%"}
        cells = np.random.default_rng(0).normal(size=(30, 4))
        problem = Problem.from_arrays(cells[:, 1:], cells[:, 0])
        return solve(problem, "path:3", method, barrier=barrier, **options).seconds.predicted

    assert seconds("dsg", "local") < 0.5 * seconds("dsg", "global")
    assert seconds("tree", "local") > 0.7 * seconds("tree", "global") > 0


def test_cubic_sends_a_window_in_each_round_trip():
    """At 1.5% loss Reno's window is 10 packets."""
    assert transit("delay=10ms,loss=1.5%,cubic", 100, 5).sending == pytest.approx(9 * 0.02)
    assert not transit("delay=10ms,loss=1.5%,cubic", 10, 5).sending.any()
    assert not transit("delay=10ms,loss=1.5%", 100, 5).sending.any()
    assert not transit("delay=10ms,cubic", 100, 5).sending.any()


def test_a_datagram_is_repeated_after_two_round_trips_and_then_twice_as_late():
    sent = transit("delay=10ms,loss=30%", 1, datagrams=True)
    for repeats, wait in enumerate([0, 0.04, 0.12, 0.28]):
        assert sent.flight[sent.resent_packets == repeats].mean() == pytest.approx(0.01 + wait)


def test_a_job_over_udp_has_no_tcp_timer():
    def added(runtime):
        options = {"method": "dsg", "runtime": runtime, "link": "delay=1ms,loss=10%"}
        return round_deadline(first_stage(Problem.synthetic(3), "ring:8", **options)[0]) - 60

    assert added("udp") < 0.2 < 1 < added("tcp")
