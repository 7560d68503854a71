"""The link model, on a fake clock."""

from itertools import count, repeat

import networkx as nx
import numpy as np
import pytest

from netqdsg import InputError, Problem, solve
from netqdsg.drivers.transport.emulator import Emulator
from netqdsg.emulation.model import LinkModel, predict
from netqdsg.emulation.settings import Link, parse_link


class FakeClock:
    def __init__(self):
        self.now, self.due = 0.0, []

    def at(self, moment, callback, frame):
        self.due.append(moment)


def model(spec, links=1, seed=0):
    return LinkModel(
        np.tile(list(vars(parse_link(spec)).values()), (links, 1)), np.arange(links), seed
    )


def deliveries(spec, sends, size=125):
    clock = FakeClock()
    receive = Emulator(model(spec), clock, lambda: clock.now).delayed(0, None, count())
    for clock.now in sends:
        receive(bytes(size))
    return np.array(clock.due)


def predicted(topology, link, rounds=10, **options):
    """A dsg message is 81 bytes here."""
    result = solve(
        Problem.synthetic(), topology, "dsg", runtime="sim", rounds=rounds, link=link, **options
    )
    return result.seconds.predicted / rounds


def test_delays_overlap_while_sending_queues():
    due = deliveries("delay=50ms,rate=100kbit", [0, 0, 0.001, 1.0])
    np.testing.assert_allclose(due, [0.06, 0.07, 0.08, 1.06])


def test_each_packet_pays_for_its_header():
    assert deliveries("rate=8kbit,header=40,mtu=100", [0], size=250) == pytest.approx(0.370)


def test_jitter_stays_in_bounds_and_keeps_order():
    spaced = deliveries("delay=20ms,jitter=5ms", np.arange(2000.0)) - np.arange(2000.0)
    assert 0.015 <= spaced.min() < 0.0155
    assert 0.0245 < spaced.max() <= 0.025
    assert (np.diff(deliveries("delay=20ms,jitter=15ms", np.arange(500) * 1e-3)) >= 0).all()


def test_loss_costs_time_and_bytes_and_is_seeded():
    one, same, other = (
        model("delay=10ms,loss=20%", 20_000, seed).transit(0, 100) for seed in (1, 1, 2)
    )
    assert (one.resent > 0).mean() == pytest.approx(0.2, abs=0.01)
    assert one.resent.mean() == pytest.approx(100 * 0.2 / 0.8, rel=0.05)
    timers = {0: 0, 100: 1, 200: 1 + 2, 300: 1 + 2 + 4, 400: 1 + 2 + 4 + 8, 500: 1 + 2 + 4 + 8 + 8}
    for resent, count_ in timers.items():
        assert one.flight[one.resent == resent].mean() == pytest.approx(0.01 + count_ * 0.22)
    assert (one.flight == same.flight).all()
    assert (one.flight != other.flight).any()


def test_prediction_plays_the_same_model_as_emulation():
    spec, clock = "delay=9ms,jitter=4ms,rate=50kbit,loss=10%", FakeClock()
    emulator = Emulator(model(spec, links=2), clock, lambda: clock.now)
    ways, ready = [emulator.delayed(way, None, count()) for way in (0, 1)], [0.0, 0.0]
    for _ in range(200):
        for way, clock.now in zip(ways, ready, strict=True):
            way(bytes(60))
        ready = [max(ready[0], clock.due[-1]), max(ready[1], clock.due[-2])]
    ends = np.array([0, 1]), np.array([1, 0])
    prediction = predict(model(spec, links=2), ends, np.zeros(2), None, False, repeat(60), [200])
    assert prediction.seconds[200] == pytest.approx(max(ready))


def test_a_round_is_delay_plus_size_over_rate_plus_the_barriers_trip():
    link, alone = "delay=30ms,rate=1Mbit", 0.030 + 81 * 8 / 1e6
    assert predicted("ring:6", link) == pytest.approx(alone)
    assert predicted("ring:6", link, slow=["2=5ms"]) == pytest.approx(alone + 0.005)
    assert predicted("ring:6", link, coordinator_link="delay=0.1s") == pytest.approx(alone + 0.2)
    far = {"coordinator_link": "delay=0.1s", "barrier": "local"}
    assert predicted("ring:6", link, **far) == pytest.approx(alone)


def test_a_topologys_own_settings_and_distances():
    graph = nx.path_graph(3)
    graph.edges[1, 2]["delay"] = "70ms"
    assert predicted(graph, "delay=1ms") == pytest.approx(0.070)
    assert solve(Problem.synthetic(), graph, runtime="sim", rounds=2).seconds.predicted is None
    # A quarter of the equator is 10,008 km, and light in glass takes 5 µs for each.
    globe = nx.Graph([("a", "b")])
    nx.set_node_attributes(
        globe, {"a": {"Longitude": 0, "Latitude": 0}, "b": {"Longitude": 90, "Latitude": 0}}
    )
    assert predicted(globe, "distance") == pytest.approx(0.05004, rel=1e-3)


def test_emulation_on_real_channels_is_never_early():
    options = {"link": "delay=4ms", "rounds": 10, "tol": 0}
    result = solve(Problem.synthetic(), "ring:3", runtime="actors", **options)
    assert result.seconds.rounds >= result.seconds.predicted == pytest.approx(0.04)


def test_a_preset_can_be_changed():
    assert parse_link("lora, loss=0 ,delay=1.5s") == Link(1.5, 0.002, 5469, 0, 13, 222, 7, 0.01)


@pytest.mark.parametrize(
    ("spec", "example"),
    [
        ("delay=20", "delay=20ms"),
        ("delay=-3ms", "delay=20ms"),
        ("jitter=2parsecs", "jitter=2ms"),
        ("rate=1MBps", "rate=1Mbit"),
        ("rate=0bit", "rate=1Mbit"),
        ("loss=100%", "loss=1%"),
        ("dealy=2ms", "delay=20ms"),
        ("satelite", "satellite"),
    ],
)
def test_a_bad_setting_gets_a_correct_example(spec, example):
    with pytest.raises(InputError, match=example):
        parse_link(spec)
    parse_link(example)
