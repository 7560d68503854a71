"""What holds for every method, on every runtime."""

import numpy as np
import pytest

from netqdsg import Problem, load, solve
from netqdsg.methods.registry import METHODS

TOPOLOGY = "grid:2x3"
DIRECTED_LINKS = 14
OWNERS = np.repeat([0, 1, 2, 4, 5], [9, 1, 14, 3, 13])  # Node 3 has no rows.


def problem(loss="quadratic", **model):
    random = np.random.default_rng(3)
    features = random.standard_normal((len(OWNERS), 5)) * [1, 2, 1, 0.5, 1] + 1
    target = features @ [0.1, 0.4, 0.0, 0.2, 0.3] + 0.5 * random.standard_normal(len(OWNERS)) + 2
    if loss in ("logistic", "hinge"):
        target = np.where(target > 3, "yes", "no")
    return Problem.from_arrays(features, target, nodes=OWNERS, loss=loss, **model)


def assert_same_bits(one, other):
    assert one.x.tobytes() == other.x.tobytes()
    assert one.z.tobytes() == other.z.tobytes()
    assert (one.rounds, one.saturated, one.residual) == (
        other.rounds,
        other.saturated,
        other.residual,
    )
    assert (one.bytes.payload, one.bytes.links) == (other.bytes.payload, other.bytes.links)


def assert_links_balance(result):
    links, rounds = result.records["links"], result.records["rounds"]
    assert len(links["sender"]) == 2 * result.edges
    np.testing.assert_array_equal(links["sent_bytes"], links["received_bytes"])
    assert links["sent_bytes"].sum() == rounds["link_bytes"].sum() == result.bytes.links
    assert rounds["payload_bytes"].sum() == result.bytes.payload


@pytest.mark.parametrize("method", [name for name in METHODS if name != "tree"])
class TestEveryMethod:
    """`tree` and `admm`'s metric take no constraint set: see test_link_methods.py for those."""

    def test_runtimes_agree_bit_for_bit(self, method):
        task = problem(simplex=True)
        sim, actors, tcp = (
            solve(task, TOPOLOGY, method, 3, runtime, rounds=45, seed=2, barrier=barrier)
            # Under a local barrier each actor does its arithmetic alone.
            for runtime, barrier in (("sim", "global"), ("actors", "local"), ("tcp", "global"))
        )
        for result in (actors, tcp):
            assert_same_bits(sim, result)
            assert_links_balance(result)
        if method not in ("dsg", "growing"):
            size = {"gradient-tracking": 5, "push-pull": 6}.get(method, 3)
            assert tcp.bytes.payload == 45 * DIRECTED_LINKS * size
        header = 7 if method == "push-pull" else 4  # Two streams, each with its scale.
        assert 0 < tcp.bytes.links - tcp.bytes.payload <= 45 * DIRECTED_LINKS * header

    def test_it_closes_in_on_the_optimum_inside_the_set(self, method):
        task = problem(simplex=True)
        early, late = (solve(task, TOPOLOGY, method, 8, "sim", rounds=k) for k in (5, 2500))
        assert -1e-9 < late.relative_gap < min(early.relative_gap / 3, 0.1)
        assert late.z[:, :-1].min() >= 0
        np.testing.assert_allclose(late.z[:, :-1].sum(axis=1), 1)
        assert not late.converged or late.relative_gap < 1e-5

    def test_a_resumed_run_ends_with_the_same_bits(self, method, tmp_path, no_plots):
        task = problem(simplex=True)
        solve(task, TOPOLOGY, method, 2, "sim", rounds=13, out=tmp_path)
        resumed = solve(task, TOPOLOGY, method, 2, "actors", rounds=40, out=tmp_path, resume=True)
        assert_same_bits(resumed, solve(task, TOPOLOGY, method, 2, "sim", rounds=40))


@pytest.mark.parametrize(
    "model",
    [
        {"loss": "absolute", "ball": 0.3, "l1": 1.0},
        {"loss": "huber", "box": (0, np.inf)},
        {"loss": "logistic", "l2": 0.5},
        {"loss": "hinge", "l1": 0.5, "standardize": False},
    ],
    ids=lambda model: model["loss"],
)
@pytest.mark.parametrize("method", ["qdsg", "admm"])
def test_every_loss_gives_the_same_bits_in_actors(model, method):
    task = problem(**model)
    assert_same_bits(
        *(
            solve(task, TOPOLOGY, method, 4, r, rounds=50, barrier="local")
            for r in ("sim", "actors")
        )
    )


@pytest.mark.parametrize(
    "options",
    [
        {"workers": 1},
        {"workers": 6, "barrier": "local"},
        {"workers": 3, "multiplex": True},
        {"workers": 2, "multiplex": True, "barrier": "local", "link": "delay=1ms,jitter=1ms"},
        {"runtime": "actors", "link": "lan,loss=0.1%", "slow": "2=1ms", "coordinator_link": "lan"},
    ],
    ids=str,
)
def test_layout_barrier_and_emulation_change_neither_the_bits_nor_the_stop(options):
    expected = solve(problem(), TOPOLOGY, bits=4, runtime="sim")
    result = solve(problem(), TOPOLOGY, bits=4, **options)
    assert result.converged
    assert_same_bits(expected, result)
    assert_links_balance(result)
    if options.get("multiplex"):
        assert set(result.records["links"]["channel"]) == {"memory", "trunk"}


@pytest.mark.parametrize("barrier", ["global", "local"])
def test_a_target_gap_stops_at_the_same_round_everywhere(barrier):
    sim, actors = (
        solve(problem(), TOPOLOGY, runtime=runtime, target_gap=1e-4, barrier=barrier)
        for runtime in ("sim", "actors")
    )
    assert_same_bits(sim, actors)
    gaps = actors.records["curve"]["worst_gap"]
    assert actors.converged
    assert gaps[-1] <= 1e-4 < gaps[:-1].min()


@pytest.mark.parametrize("nodes", [1, 2])
@pytest.mark.parametrize("barrier", ["global", "local"])
def test_one_node_and_two(nodes, barrier):
    result = solve(Problem.synthetic(3, 10), f"path:{nodes}", barrier=barrier)
    assert result.converged
    assert result.relative_gap < 1e-6
    assert (result.bytes.links == 0) == (nodes == 1)


def test_long_vectors_cross_without_deadlock():
    task = Problem.synthetic(300_000)
    assert_same_bits(
        *(solve(task, "ring:3", "dsg", runtime=r, rounds=3, samples=0) for r in ("sim", "tcp"))
    )


def test_a_saved_run_loads_whole(tmp_path):
    result = solve(problem(), TOPOLOGY, runtime="actors", link="lan", rounds=20, out=tmp_path)
    again = load(tmp_path)
    assert again.to_json() == result.to_json()
    assert_same_bits(again, result)
    for name, table in result.records.items():
        for column, cells in table.items():
            np.testing.assert_array_equal(again.records[name][column], cells)
