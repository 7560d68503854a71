"""A link's two modes, on a simulated network that loses, repeats and reorders."""

import tracemalloc
from itertools import pairwise
from math import inf

import pytest
from datagram_network import Network
from hypothesis import given
from hypothesis import strategies as st

from netqdsg.protocol.datagram import ACK, SEGMENT, WHOLE, Opened
from netqdsg.protocol.framing import ProtocolError

SIZES = [4, 10, 10, 10, 1220, 1221, 1223, 1224, 2440, 9000]


def send_at_random(reliable, seed, loss):
    network = Network(reliable, seed, jitter=0.03)
    network.loss, network.duplicates = loss, 0.2
    random, bodies = network.random, ([], [])
    for index in range(120):
        end = random.randrange(2)
        bodies[end].append(index.to_bytes(4) + random.randbytes(random.choice(SIZES) - 4))
        network.send(end, bodies[end][-1])
        network.run(random.choice([0, 0, 0.001, 0.02, 0.5]))
    network.run()
    assert [end.deadline for end in network.ends] == [inf, inf]
    assert network.rejected
    return network, bodies


@pytest.mark.parametrize("loss", [0, 0.2, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_reliable_frames_arrive_once_and_in_order(seed, loss):
    network, bodies = send_at_random(True, seed, loss)
    assert network.heard == bodies[::-1]


@pytest.mark.parametrize("loss", [0, 0.2, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_unreliable_frames_are_whole_and_ever_newer(seed, loss):
    network, bodies = send_at_random(False, seed, loss)
    for heard, sent in zip(network.heard, bodies[::-1], strict=True):
        assert len(heard) >= 3
        assert set(heard) <= set(sent)
        assert all(old[:4] < new[:4] for old, new in pairwise(heard))


@pytest.mark.parametrize(("reliable", "envelope"), [(False, 9), (True, 12)])
def test_the_envelope_is_short_and_a_datagram_fits_any_ipv6_path(reliable, envelope):
    network = Network(reliable)
    for size in (0, 10, 1232 - envelope):
        network.transfer(size)
    assert [len(each) for _, each in network.sent[0]] == [envelope, 10 + envelope, 1232]
    network.transfer(1233 - envelope)
    network.transfer(50_000)
    assert max(len(each) for _, each in network.sent[0]) == 1232


def test_short_unreliable_frames_are_neither_acknowledged_nor_repeated():
    network = Network(False)
    network.loss = 0.3
    for index in range(100):
        network.send(0, bytes([index]))
    network.run()
    assert (len(network.sent[0]), len(network.sent[1])) == (100, 0)
    assert 55 < len(network.heard[1]) < 85


def test_a_waiting_frame_is_replaced_but_a_begun_one_is_finished():
    network = Network(False)
    network.loss = 0.3
    bodies = [bytes([index]) * size for index, size in enumerate([60_000, 60_000, 5, 9000])]
    for body in bodies:
        network.send(0, body)
    network.run()
    assert network.heard[1] == [bodies[0], bodies[3]]


@pytest.mark.parametrize("reliable", [False, True])
def test_numbers_wrap_on_the_wire(reliable):
    network, bodies = Network(reliable), [index.to_bytes(2) for index in range(2500)]
    network.loss = 0.05 * reliable
    for body in bodies:
        network.send(0, body)
        network.run(0.002)
    network.run()
    assert network.heard[1] == bodies
    assert not network.rejected


def test_a_link_recovers_from_losing_more_datagrams_than_its_short_numbers_count():
    network = Network(False)
    network.loss = 1
    for _ in range(1500):
        network.send(0, b"lost")
        network.send(1, b"lost")
    network.loss = 0
    for _ in range(3):
        network.run(1)
        network.send(0, b"back")
        network.send(1, b"back")
    network.run()
    assert [heard[-1:] for heard in network.heard] == [[b"back"], [b"back"]]


@pytest.mark.parametrize(("delay", "pause", "most"), [(1e-4, 0.05, 1.03), (0.3, 0.6, 2.03)])
def test_without_loss_nothing_is_repeated_and_short_rounds_need_no_acks(delay, pause, most):
    network = Network(True, delay=delay)
    network.exchange(200, pause=pause)
    assert [end.resent for end in network.ends] == [0, 0]
    assert len(network.sent[0]) <= 200 * most
    assert network.ends[0].round_trip.smoothed == pytest.approx(2 * delay)


def test_a_frame_with_no_reply_is_acknowledged_before_it_is_repeated():
    network = Network(True)
    network.transfer(10)
    network.run()
    assert (len(network.sent[0]), len(network.sent[1])) == (1, 1)


@pytest.mark.parametrize(("delay", "most"), [(1e-4, 0.005), (0.3, 0.9)])
def test_a_loss_costs_about_a_round_trip_once_loss_is_known(delay, most):
    network = Network(True, delay=delay)
    network.loss = 0.2
    network.exchange(20)
    began = network.now
    network.exchange(200)
    assert (network.now - began) / 200 < most


def test_acks_ride_on_frames_again_once_loss_has_ended():
    network = Network(True)
    network.loss = 0.2
    network.exchange(30)
    network.loss = 0
    network.exchange(110)
    before = len(network.sent[0])
    network.exchange(100)
    assert len(network.sent[0]) - before <= 103


def test_repeats_back_off_while_nothing_gets_through():
    network = Network(True, delay=1e-4)
    network.loss = 0.2
    network.exchange(50, pause=0.05)
    network.transfer(300_000)
    network.run(5)
    network.loss = 1
    network.sent[0].clear()
    network.send(0, b"unheard")
    network.run(60)
    gaps = [new - old for (old, _), (new, _) in pairwise(network.sent[0])]
    assert gaps[0] < 0.01
    assert gaps[-1] == pytest.approx(4)
    assert len(gaps) < 40
    assert network.ends[0].pacer.window == 4
    network.loss = 0
    network.run(5)
    assert network.heard[1][-1] == b"unheard"


@pytest.mark.parametrize("queue", [0.002, 0.05])
def test_a_long_frame_fills_a_bottleneck_without_flooding_it(queue):
    network = Network(True, delay=0.02, rate=250_000, queue=queue)
    assert network.transfer(1_000_000) < 4 / 0.7
    assert network.overflowed < (0.1 if queue > 0.01 else 0.45) * len(network.sent[0])


def test_sending_is_spread_over_the_round_trip():
    network = Network(True, delay=0.3)
    network.transfer(1_000_000)
    network.run()
    network.sent[0].clear()
    network.transfer(300_000)
    moments = [moment for moment, _ in network.sent[0]]
    assert min(late - early for early, late in zip(moments, moments[20:], strict=False)) > 0.01


@pytest.mark.parametrize("reliable", [False, True])
def test_random_loss_does_not_collapse_the_window(reliable):
    network = Network(reliable, delay=0.3)
    network.loss = 0.2
    # A window of 4 would take 150 s.
    assert network.transfer(1_000_000) < 20


@pytest.mark.parametrize(("reliable", "limit"), [(True, 20), (False, 20), (False, 3000)])
def test_a_frame_over_the_limit_is_an_error(reliable, limit):
    network = Network(reliable, limit=limit)
    network.transfer(limit)
    with pytest.raises(ProtocolError, match=f"limit of {limit} bytes"):
        network.transfer(limit + 1)


def test_a_neighbour_that_leaves_a_hole_fills_bounded_memory():
    link = Network(True).ends[0]
    tracemalloc.start()
    for number in range(3000):
        fields = (1 << 22 | (1 + number % 2047) << 11).to_bytes(3)
        assert not link.take(Opened(0, 10 + number, SEGMENT, fields + bytes(1220)), 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 800_000


PAYLOADS = st.tuples(st.sampled_from([WHOLE, SEGMENT, ACK]), st.binary(max_size=8))


@given(st.booleans(), st.lists(PAYLOADS, max_size=20))
def test_authentic_nonsense_raises_only_protocol_errors(reliable, payloads):
    network = Network(reliable, limit=4)
    network.send(0, bytes(30_000))
    link = network.ends[0]
    for number, (kind, payload) in enumerate(payloads, 10):
        try:
            bodies = link.take(Opened(0, number, kind, payload), network.now)
        except ProtocolError:
            continue
        assert all(len(body) <= 4 for body in bodies)
        link.poll(network.now, network.now)
