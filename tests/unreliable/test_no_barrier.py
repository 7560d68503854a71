"""Whole runs with `--barrier none`, and over UDP."""

import networkx as nx
import numpy as np
import pytest
from unreliable_problems import Distance, LeastSquares

from netqdsg import InputError, Problem, load, solve

TASK = LeastSquares.small(nx.cycle_graph(5))


def run(runtime="sim", **options):
    options = {"barrier": "none", "bits": 4} | options
    return solve(TASK.problem, TASK.graph, runtime=runtime, **options)


def test_a_simulation_repeats_exactly_and_follows_its_seed():
    one, again, other = (run(link="lte,loss=20%", rounds=30, seed=seed) for seed in (1, 1, 2))
    assert one.z.tobytes() == again.z.tobytes() != other.z.tobytes()
    assert (one.bytes, one.seconds.predicted) == (again.bytes, again.seconds.predicted)
    assert one.records["nodes"]["steps"].sum() == 5 * one.rounds == 150
    # Three bytes of header, two of scale, two of payload, and the frame's length.
    assert one.bytes.links == 8 * one.delivery.sent == one.records["rounds"]["link_bytes"].sum()
    assert one.bytes.predicted_wire == (8 + 52) * one.delivery.sent


def test_loss_and_staleness_are_put_down_to_the_right_link():
    graph = TASK.graph.copy()
    graph.edges["0", "1"]["loss"] = "60%"
    options = {"barrier": "none", "link": "delay=10ms", "tol": 0, "rounds": 200}
    links = solve(TASK.problem, graph, runtime="sim", **options).records["links"]
    lossy = np.isin(links["sender"], ["0", "1"]) & np.isin(links["receiver"], ["0", "1"])
    assert links["loss"][lossy] == pytest.approx(0.6, abs=0.1)
    # A frame has 10 bytes at 8 bits.
    assert (10 * links["lost"] == links["sent_bytes"] - links["received_bytes"]).all()
    assert links["loss"][~lossy].max() < 0.02
    assert links["staleness"][lossy].min() > 1 > 2 * links["staleness"][~lossy].max()


@pytest.mark.parametrize("runtime", ["actors", "tcp", "udp"])
def test_real_nodes_stop_by_themselves_at_the_optimum_despite_loss(runtime):
    result = run(runtime, link="loss=30%")
    assert result.status == "converged"
    assert TASK.gap(result) < 1e-6
    assert result.delivery.lost / result.delivery.sent == pytest.approx(0.3, abs=0.1)
    assert result.seconds.predicted is None
    assert result.records["nodes"]["steps"].mean() == pytest.approx(result.rounds, abs=1)


def test_a_target_holds_for_the_state_that_is_returned():
    result = run("actors", target_gap=1e-4)
    assert result.status == "target"
    assert TASK.gap(result) <= 1e-4


def test_a_run_resumes_without_a_common_round_on_any_runtime_or_barrier(tmp_path, no_plots):
    gaps = [TASK.gap(run("actors", rounds=6, tol=0, link="loss=30%", out=tmp_path))]
    for rounds, barrier, runtime in [
        (12, "none", "sim"),
        (18, "global", "sim"),
        (24, "none", "actors"),
    ]:
        result = run(runtime, barrier=barrier, rounds=rounds, out=tmp_path, resume=True)
        assert (result.resumed_from, result.rounds) == (rounds - 6, rounds)
        gaps.append(TASK.gap(result))
    assert (np.diff(np.log10(gaps)) < -0.5).all()
    assert load(tmp_path).to_json() == result.to_json()


def test_fast_nodes_slow_down_while_one_is_far_slower():
    result = run(slow="0=1s")
    steps = result.records["nodes"]["steps"]
    assert result.converged
    assert 5 < steps.max() / steps.min() < 30


def test_a_single_node_needs_no_message():
    result = solve(Problem.synthetic(3, 10), "path:1", barrier="none", runtime="sim")
    assert result.converged
    assert result.relative_gap < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"method": "qdsg", "barrier": "global", "rounds": 25, "link": "loss=20%"},
        {"method": "tree", "barrier": "local", "workers": 3},
    ],
    ids=lambda options: options["method"],
)
@pytest.mark.slow
def test_udp_behind_a_barrier_gives_the_bits_of_sim(options):
    sim, udp = (run(runtime, **options) for runtime in ("sim", "udp"))
    assert (udp.z.tobytes(), udp.rounds) == (sim.z.tobytes(), sim.rounds)
    assert (udp.bytes.payload, udp.bytes.repeated) == (sim.bytes.payload, 0)
    assert udp.records["links"]["received_bytes"].sum() == sim.bytes.links < udp.bytes.links
    assert set(udp.records["links"]["channel"]) == {"udp"}
    if "link" in options:
        assert udp.delivery.resent > 25


@pytest.mark.slow
@pytest.mark.parametrize("barrier", ["global", "none"])
def test_messages_longer_than_a_datagram_cross_a_lossy_link(barrier):
    points = np.random.default_rng(0).standard_normal((3, 4000))
    problem = Problem.from_objectives(list(map(Distance, points)), dimension=4000)
    options = {"method": "edge-admm", "barrier": barrier, "link": "loss=20%", "samples": 0}
    result = solve(problem, "ring:3", runtime="udp", **options)
    assert result.converged
    np.testing.assert_allclose(result.z, np.tile(points.mean(axis=0), (3, 1)), atol=1e-4)
    assert result.bytes.links / result.delivery.sent < 1280


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "tree"}, "tree cannot run under --barrier none.*every message.*edge-admm"),
        ({"directed": True}, "one-way link cannot carry back: use --barrier local"),
        ({"varying": "matching"}, "share no round: use --barrier local"),
        ({"runtime": "tcp", "multiplex": True}, "use --runtime udp"),
        ({"runtime": "udp", "tls_ca": "ca.pem"}, "authenticated but not encrypted"),
        ({"on_loss": "carry on"}, "wait"),
    ],
    ids=lambda each: "-".join(each) if isinstance(each, dict) else "",
)
def test_what_cannot_work_is_refused_with_what_can(options, message):
    with pytest.raises(InputError, match=message):
        solve(Problem.synthetic(), "ring:4", **{"barrier": "none", "runtime": "sim"} | options)
