"""`--varying`: a different part of the topology in each round."""

from itertools import count

import networkx as nx
import numpy as np
import pytest
from first_stage import first_stage
from network_cases import ARCS, CHANGES, TASK, Tracking, bits_of, run
from unreliable_problems import Distance, write_events

from netqdsg import InputError, Method, Problem, RunError, load, solve
from netqdsg.results.report.run_page import write_run_report

EDGES = [tuple(map(int, edge)) for edge in TASK.graph.edges]
CALLS = count()
GRAPHS = [EDGES[:5], nx.Graph(EDGES[5:9]), [], [edge[::-1] for edge in EDGES[7:]]]
POINTS = np.random.default_rng(1).standard_normal((6, 3))
DISTANCES = Problem.from_objectives(list(map(Distance, POINTS)), 3)


class Descent(Method):
    bounded = False

    def start(self):
        return {"x": np.zeros(self.local.shape)}

    def update(self, state, round_, sent, disagreement):
        step = 0.3 / (round_ + 1) * self.local.subgradient(state["x"])
        return {"x": state["x"] - disagreement - step}


def mixing(links, rule):
    graph, matrix = nx.Graph(links), np.zeros((6, 6))
    for i, j in graph.edges:
        busier = max(graph.degree[i], graph.degree[j])
        busiest = max(degree for _, degree in graph.degree)
        weights = {
            "metropolis": 1 + busier,
            "lazy-metropolis": 2 * busier,
            "max-degree": 1 + busiest,
        }
        matrix[i, j] = matrix[j, i] = 1 / weights[rule]
    return matrix + np.diag(1 - matrix.sum(axis=1))


@pytest.mark.parametrize("rule", ["lazy-metropolis", "metropolis", "max-degree"])
@pytest.mark.parametrize("varying", [GRAPHS, lambda k: GRAPHS[k % 4]], ids=["list", "function"])
def test_unquantized_it_is_a_plain_loop(rule, varying):
    x = np.zeros((6, 3))
    for k in range(30):
        x = mixing(GRAPHS[k % 4], rule) @ x - 0.3 / (k + 1) * (x - POINTS)
    result = run(Descent, DISTANCES, varying=varying, weights=rule, quantizer="none", rounds=30)
    np.testing.assert_allclose(result.x, x, rtol=0, atol=1e-12)
    uses = sum(len(nx.Graph(GRAPHS[k % 4]).edges) for k in range(30))
    assert result.records["links"]["messages"].sum() == 2 * uses
    assert result.bytes.payload == 2 * uses * 3 * 8


@pytest.mark.parametrize("options", [{"bits": 1}, {"quantizer": "qsgd"}, {"quantizer": "top-k"}])
def test_quantizing_keeps_the_mean(options):
    quantized, exact = (
        run(Descent, DISTANCES, varying="drop=50%", rounds=40, **each).x
        for each in (options, {"quantizer": "none"})
    )
    np.testing.assert_allclose(quantized.mean(axis=0), exact.mean(axis=0), atol=1e-13)
    assert 0 < np.abs(quantized - exact).max() < 0.1


def graphs_of(rule, count, topology="torus:4x5", seed=0):
    stage = first_stage(Problem.synthetic(2), topology, method="dsg", varying=rule, seed=seed)[0]
    rounds, edges = stage.graph.rounds(count), stage.job.topology.edges
    used = (rounds.weights(k).reshape(-1, 2).all(axis=1) for k in range(count))
    return nx.Graph(edges.tolist()), [set(map(tuple, edges[each].tolist())) for each in used]


def test_matching_is_maximal_random_and_follows_the_seed():
    whole, matchings = graphs_of("matching", 200)
    assert all(nx.is_maximal_matching(whole, each) for each in matchings)
    assert len(set(map(frozenset, matchings))) > 190
    assert graphs_of("matching", 3)[1] == matchings[:3] != graphs_of("matching", 3, seed=1)[1]


def test_cycle_uses_each_link_once_in_each_turn():
    whole, matchings = graphs_of("cycle", 20)
    period = matchings.index(matchings[0], 1)
    assert all(nx.is_matching(whole, each) for each in matchings)
    assert sorted(x for each in matchings[:period] for x in each) == sorted(
        map(tuple, map(sorted, whole.edges))
    )
    assert matchings[period:] == matchings[:-period]


@pytest.mark.parametrize("rule", ["drop=30%", "drop=0.3"])
def test_drop_leaves_out_that_share(rule):
    assert np.mean(list(map(len, graphs_of(rule, 300)[1]))) / 40 == pytest.approx(0.7, abs=0.015)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("qdsg", {"bits": 1, "batch_size": 3}),
        ("qdsg", {"range": "clipped"}),
        ("choco", {"varying": GRAPHS}),
        ("random", {"directed": True, "topology": ARCS}),
        ("edge-admm", {"varying": "cycle"}),
        (Tracking, {"varying": lambda k: EDGES[k % 3 :: 3]}),
    ],
    ids=lambda each: "-".join(each) if isinstance(each, dict) else None,
)
def test_isolated_nodes_and_a_resumed_run_give_the_same_bits(method, options, tmp_path, no_plots):
    options = {"varying": "drop=40%", "bits": 3, "tol": 0} | options
    if "directed" not in options:
        options["events"] = write_events(tmp_path, *CHANGES)
    whole, out = run(method, rounds=40, **options), tmp_path / "out"
    run(method, rounds=27, out=out, runtime="actors", barrier="local", **options)
    resumed = run(method, rounds=40, out=out, resume=True, isolate=True, **options)
    assert (bits_of(resumed), resumed.bytes.links) == (bits_of(whole), whole.bytes.links)
    assert (
        load(out).records["links"]["messages"].tolist()
        == whole.records["links"]["messages"].tolist()
    )
    with pytest.raises(InputError, match=r"--varying .* has changed"):
        run(method, rounds=50, out=out, resume=True, **options | {"varying": "matching"})


@pytest.mark.parametrize(
    "options",
    [
        {"multiplex": True, "barrier": "local"},
        pytest.param({"runtime": "udp"}, marks=pytest.mark.slow),
    ],
)
def test_real_sockets_give_the_same_bits_with_a_function_that_workers_call(options):
    common = {"varying": lambda k: GRAPHS[k % 4], "rounds": 40, "bits": 2}
    real, sim = (
        run("qdsg", workers=2, **{"runtime": "tcp"} | options | common),
        run("qdsg", **common),
    )
    assert bits_of(real) == bits_of(sim)


def test_the_coordinator_sends_nothing_more_for_each_round():
    def added(rounds):
        options = {"runtime": "actors", "rounds": rounds, "tol": 0}
        fixed, varying = (run("dsg", varying=x, **options).bytes for x in (None, "matching"))
        return varying.control_parts["setup"] - fixed.control_parts["setup"], varying, fixed

    (short, _, _), (long, varying, fixed) = added(10), added(200)
    assert short == long < 400
    assert varying.control_parts["barrier"] == fixed.control_parts["barrier"]


def test_the_papers_interval_covers_the_steps_since_a_link_was_last_used():
    options = {"method": "qdsg", "range": 30, "bits": 12, "rounds": 300, "runtime": "sim"}
    rare = [EDGES] + [EDGES[:6]] * 39
    result = solve(Problem.synthetic(3), TASK.graph, varying=rare, **options)
    assert result.saturated == 0


@pytest.mark.parametrize(
    "varying", [[EDGES[:1], [(3, 4)]], lambda k: [(0, 1), (3, 4)], "drop=100%"]
)
@pytest.mark.parametrize("method", ["auto", "qdsg"])
def test_links_that_never_connect_the_nodes_are_no_answer(varying, method):
    # The nodes agree from the start, so only the graph can tell.
    same = Problem.from_objectives([Distance(np.zeros(2))] * 6, 2)
    result = run(method, same, varying=varying, rounds=60)
    assert (result.status, result.converged) == ("split", False)
    assert len(result.parts) == (6 if isinstance(varying, str) else 4)
    assert "The links in use leave the nodes in" in result.warnings[0]


@pytest.mark.parametrize(
    ("varying", "message"),
    [
        ([[(0, 1)], [(0, 3)]], r"varying\[1\] has a link from 0 to 3, which the topology lacks"),
        (lambda k: [(0, 3 if k == 25 else 1)], r"varying\(25\) has a link from 0 to 3"),
        ([[(0, 9)]], r"varying\[0\]: There is no node '9'"),
        ([(0, 1), (1, 2)], "holds 0, which is no link"),
        ([], "empty list"),
        (nx.path_graph(2), "a list of graphs"),
        ("matchings", "did you mean 'matching'"),
        ("drop=30", "as in drop=30%"),
        (lambda k: EDGES[next(CALLS) % 2 :], "depend on the round alone"),
    ],
)
def test_bad_input_names_its_cause(varying, message):
    with pytest.raises(InputError, match=message):
        run("qdsg", varying=varying, rounds=30, step_size=0.01, seed=1)


def test_the_advice_and_the_report_know_that_the_graph_varies(tmp_path):
    result = run("qdsg", varying="cycle", rounds=20)
    assert result.warnings[0].endswith("use --method edge-admm.")
    assert "only some of them: <code>cycle</code>" in write_run_report(tmp_path, result).read_text()


def test_a_function_is_not_called_past_the_last_round_and_its_errors_are_named():
    assert run("qdsg", varying=GRAPHS.__getitem__, rounds=4, runtime="actors").rounds == 4
    with pytest.raises(RunError, match=r"varying\(4\) raised IndexError"):
        run("qdsg", varying=GRAPHS.__getitem__, rounds=5)


def test_time_is_predicted_only_for_the_links_that_a_round_uses():
    graph = TASK.graph.copy()
    graph.edges["0", "1"]["delay"] = "1s"
    without = [edge for edge in EDGES if edge != (0, 1)]
    result = run(
        "qdsg", topology=graph, varying=[without] * 4 + [EDGES], link="delay=1ms", rounds=20
    )
    assert result.seconds.predicted == pytest.approx(4 + 16 * 0.001)


def test_red_wine_at_4_bits_is_as_close_as_float64(public_data):
    wine = Problem.from_table(public_data / "tables/winequality-red.csv")
    exact, ours = (
        solve(wine, "torus:4x4", method, 4, "sim", varying="matching").relative_gap
        for method in ("dsg", "qdsg")
    )
    assert ours == pytest.approx(exact, rel=0.1)
    assert exact < 0.005
