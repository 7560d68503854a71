"""push-pull, against a plain loop, scikit-learn, and the eigenvalues of its iteration."""

import math

import networkx as nx
import numpy as np
import pytest
from hosts_threads import fit_at_sites
from sklearn import linear_model

from netqdsg import InputError, Problem, load, solve
from netqdsg.api.prepare import prepare
from netqdsg.methods.push_pull_step import averaging, default_step, estimated_step
from netqdsg.plan.statistics import PooledStatistics
from netqdsg.plan.tuning import first_spec
from netqdsg.settings import Settings

# Its nodes differ in both degrees, and only one pair is linked both ways.
GRAPH = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (2, 0), (1, 3)])
RANDOM = np.random.default_rng(5)
ROWS = RANDOM.standard_normal((40, 3))
TARGET = ROWS @ [1.0, -0.5, 0.02] + 0.3 * RANDOM.standard_normal(40)
OWNERS = np.repeat(range(4), [4, 16, 8, 12])


def problem(**model):
    return Problem.from_arrays(ROWS, TARGET, nodes=OWNERS, **model)


def run(task, graph=GRAPH, runtime="sim", **options):
    return solve(task, graph, runtime=runtime, directed=True, **{"bits": 4} | options)


def ring(nodes, chords=0, seed=0):
    graph, random = nx.cycle_graph(nodes, nx.DiGraph), np.random.default_rng(seed)
    while graph.number_of_edges() < nodes + chords:
        graph.add_edge(*random.choice(nodes, 2, replace=False).tolist())
    return graph


def matrices(graph, pull, push):
    """R and C."""
    heard = nx.to_numpy_array(graph, range(len(graph))).T + (identity := np.eye(len(graph)))
    rows, columns = heard / heard.sum(axis=1, keepdims=True), heard / heard.sum(axis=0)
    return identity + pull * (rows - identity), identity + push * (columns - identity)


def quantized(values, last, bits):
    half = 2 ** (math.ceil(4 * math.log2(np.abs(values - last).max() or 1e-300)) / 4)
    spacing = 2 * half / (2**bits - 1)
    return last - half + spacing * np.ceil((values - last + half) / spacing - 0.5)


def test_it_matches_a_plain_loop():
    step, pull, push, rounds = 0.01, 0.9, 0.6, 25
    rows, columns = matrices(GRAPH, pull, push)
    shares = np.array([[push / (GRAPH.out_degree[node] + 1)] for node in GRAPH])

    def gradients(x):
        parts = [(ROWS[node == OWNERS], TARGET[node == OWNERS]) for node in GRAPH]
        return step * np.array(
            [2 * a.T @ (a @ at - b) for (a, b), at in zip(parts, x, strict=True)]
        )

    x = q = p = np.zeros((4, 3))
    y = gradients(x)
    for _ in range(rounds):
        q, p = (
            np.array([quantized(*each, 3) for each in zip(values, last, strict=True)])
            for values, last in ((x - y, q), (shares * y, p))
        )
        new = x - y + rows @ q - q
        x, y = new, y + columns @ (p / shares) - p / shares + gradients(new) - gradients(x)
        np.testing.assert_allclose(y.sum(axis=0), gradients(x).sum(axis=0), atol=1e-13)

    param = {"consensus_step": pull, "tracking_step": push}
    task = problem(intercept=False, standardize=False)
    result = run(task, bits=3, rounds=rounds, step_size=step, param=param)
    np.testing.assert_allclose(result.x, x, atol=1e-11)


@pytest.mark.parametrize(
    ("model", "estimator"),
    [
        ({}, linear_model.LinearRegression()),
        ({"l2": 20}, linear_model.Ridge(10)),
        ({"l1": 12}, linear_model.Lasso(12 / 80, tol=1e-12)),
        ({"box": (0, np.inf)}, linear_model.LinearRegression(positive=True)),
    ],
    ids=["plain", "l2", "l1", "box"],
)
def test_it_stops_by_itself_at_the_pooled_fit(model, estimator):
    result = run(problem(**model), tol=1e-7)
    estimator.fit(ROWS, TARGET)
    assert (result.method, result.converged) == ("push-pull", True)
    for z in result.z:
        np.testing.assert_allclose(z, [*estimator.coef_, estimator.intercept_], atol=1e-6)
        np.testing.assert_array_equal(z[:-1] == 0, estimator.coef_ == 0)


@pytest.mark.parametrize(
    "graph",
    [nx.complete_graph(6), nx.complete_bipartite_graph(3, 3)],
    ids=["complete", "bipartite"],
)
def test_coarse_messages_do_not_make_a_dense_graph_oscillate(graph):
    owners = np.repeat(range(6), [35, 1, 1, 1, 1, 1])
    task = Problem.from_arrays(ROWS[:, :1], TARGET, nodes=owners)
    assert run(task, graph, bits=3, rounds=60, tol=0).relative_gap < 1e-4


def test_a_step_too_short_to_move_is_not_taken_for_convergence():
    assert run(problem(), step_size=1e-12, rounds=64).status == "finished"


class Bowl:
    dimension = 2

    def __init__(self, weight, centre):
        self.weight, self.centre = weight, np.array(centre)

    def value(self, x):
        return self.weight * np.square(x - self.centre).sum()

    def subgradient(self, x):
        return 2 * self.weight * (x - self.centre)


def test_objectives_of_the_users_own_get_a_one_way_ring():
    bowls = [Bowl(1, [6, 0]), Bowl(2, [0, 3]), Bowl(3, [2, 2])]
    result = run(Problem.from_objectives(bowls), None)
    assert result.converged
    np.testing.assert_allclose(result.z, np.full((3, 2), 2), atol=1e-4)
    assert np.count_nonzero(result.records["links"]["sent_bytes"]) == 3


def assert_same_bits(one, other):
    assert (one.x.tobytes(), one.rounds) == (other.x.tobytes(), other.rounds)
    assert one.bytes.links == other.bytes.links


@pytest.mark.parametrize(
    "options",
    [
        {"runtime": "actors", "barrier": "local"},
        *(
            pytest.param({"runtime": "tcp"} | more, marks=pytest.mark.slow)
            for more in (
                {"workers": 2},
                # The slow node's sender can run several rounds ahead of it.
                {"workers": 2, "barrier": "local", "multiplex": True, "slow": "3=2ms"},
            )
        ),
    ],
    ids=str,
)
def test_runtimes_agree_and_nothing_runs_against_an_arc(options):
    graph = nx.DiGraph([*ring(6).edges, (0, 2), (2, 1)])
    task = Problem.from_arrays(ROWS, TARGET)
    result = run(task, graph, tol=1e-3, **options)
    assert result.converged
    assert_same_bits(result, run(task, graph, tol=1e-3))
    links = result.records["links"]
    used = links["sent_bytes"] > 0
    ends = (links[end][used].astype(int) for end in ("sender", "receiver"))
    assert set(zip(*ends, strict=True)) == set(graph.edges)
    np.testing.assert_array_equal(links["sent_bytes"], links["received_bytes"])


def test_a_saved_run_keeps_its_arcs_and_resumes_on_no_others(tmp_path, no_plots):
    run(problem(), rounds=9, out=tmp_path)
    assert load(tmp_path)._topology.arcs.tolist() == sorted(map(list, GRAPH.edges))
    turned = nx.DiGraph([*GRAPH.edges, (1, 0)])
    with pytest.raises(InputError):
        run(problem(), turned, rounds=20, out=tmp_path, resume=True)
    resumed = run(problem(), runtime="actors", rounds=20, out=tmp_path, resume=True)
    assert_same_bits(resumed, run(problem(), rounds=20))


@pytest.mark.slow
def test_sites_fit_the_pooled_model(tmp_path):
    files = [tmp_path / f"site{node}.csv" for node in range(4)]
    for node, file in enumerate(files):
        cells = np.column_stack([ROWS, TARGET])[node == OWNERS]
        np.savetxt(file, cells, delimiter=",", header="a,b,c,y", comments="")
    result, _ = fit_at_sites(files, directed=True)
    assert (result.method, result.converged) == ("push-pull", True)
    expected = linear_model.LinearRegression().fit(ROWS, TARGET).coef_
    np.testing.assert_allclose(result.z[0, :-1], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"loss": "absolute"}, {}, "needs a smooth loss"),
        ({}, {"weights": "metropolis"}, "--weights"),
        ({}, {"param": {"tracking_step": 2}}, "at most 1"),
        ({}, {"graph": nx.path_graph(4, nx.DiGraph)}, "not strongly connected"),
    ],
)
def test_what_it_cannot_do_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        run(problem(**model), **options)


def growth(graph, step, pull, push, curvatures):
    """The spectral radius of the iteration on scalar quadratics, without the conserved sum's 1."""
    (rows, columns), identity = matrices(graph, pull, push), np.eye(len(graph))
    h = step * np.diag(curvatures)
    values = np.linalg.eigvals(
        np.block([[rows, -rows], [h @ (rows - identity), columns - h @ rows]])
    )
    return np.abs(np.delete(values, np.abs(values - 1).argmin())).max()


def hub(nodes):
    return nx.DiGraph([*ring(nodes).edges, *((0, node) for node in range(1, nodes))])


@pytest.mark.parametrize("graph", [ring(4), ring(16), ring(48), ring(16, 24), hub(16)], ids=str)
def test_the_default_step_is_stable(graph):
    job = prepare(Problem.synthetic(3, 5), graph, Settings(directed=True))
    pooled = PooledStatistics(job)
    stiffest = 2 * pooled.traits(pooled.formulation, pooled.all_nodes).gain
    chosen = first_spec(job).tuning.parameters
    step, speeds = chosen["step_size"], (chosen["consensus_step"], chosen["tracking_step"])
    some = np.random.default_rng(0).random((3, len(graph))) < 0.5
    for curvatures in (stiffest, *(stiffest * (some + 0.01))):
        assert growth(graph, step, *speeds, curvatures / 1.01) < 1
    # The criterion allows for any slopes up to the stiffest, so it is tight only on a bare ring.
    if graph.number_of_edges() == len(graph):
        assert growth(graph, 8 * step, *speeds, stiffest) > 1


@pytest.mark.parametrize("graph", [ring(40), ring(40, 3), ring(40, 60), hub(40)], ids=str)
def test_the_rule_for_large_graphs_stays_below_the_criterion(graph):
    arcs = np.array(graph.edges)
    system = averaging(40, arcs, 1), averaging(40, arcs[:, ::-1], 0.25).T, np.ones(40)
    assert 0.1 < estimated_step(*system) / default_step(*system) < 1


@pytest.mark.slow
def test_wine_on_a_ring_with_chords(public_data):
    wine = Problem.from_table(public_data / "tables" / "winequality-red.csv")
    assert run(wine, ring(16, 24, seed=77), target_gap=1e-6, rounds=3000).relative_gap <= 1e-6
