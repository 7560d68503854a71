"""`tree`, and the choice that `auto` makes."""

import gzip
import logging

import networkx as nx
import numpy as np
import pytest
from real_tables import coefficients, error, fitted, pooled_fit, problem, table
from scipy import sparse
from scipy.optimize import minimize
from sklearn import linear_model

from netqdsg import InputError, Problem, solve
from netqdsg.graph.spanning_tree import adjacency, spanning_tree
from netqdsg.methods.tree.subproblem import minimize_model


def simulate(task, topology="ring:8", method="auto", **options):
    return solve(task, topology, method, runtime="sim", **options)


def shipped(name):
    """On a ring of 8, whose nodes lie 0, 1, 1, 2, 2, 3, 3 and 4 hops from any one."""
    features, target, _ = table(name)
    parts = np.array_split(np.column_stack([target, features]), 8)
    texts = (
        "\n".join(
            ",".join(f"{cell:.17g}" if cell % 1 == 0 else repr(cell) for cell in row)
            for row in part.tolist()
        )
        for part in parts
    )
    sizes = [len(gzip.compress(text.encode())) for text in texts]
    return min(np.roll([0, 1, 2, 3, 4, 3, 2, 1], shift) @ sizes for shift in range(8))


@pytest.mark.parametrize("name", ["diabetes", "star98", "cancer", "digits"])
def test_a_default_fit_is_right_and_far_cheaper_than_shipping_the_rows(name, caplog):
    caplog.set_level(logging.INFO, "netqdsg")
    result, uneven = simulate(problem(name)), simulate(problem(name, by_target=True))
    for each in (result, uneven):
        assert (each.method, each.converged, each.warnings) == ("tree", True, [])
        assert error(each, pooled_fit(name)) < 1e-3
        assert each.relative_gap < 1e-5
    assert 3 * result.bytes.links < shipped(name)
    assert uneven.bytes.links < 2 * result.bytes.links
    assert result.shipping.counted
    assert result.shipping.bytes == pytest.approx(shipped(name), rel=0.06)
    assert "auto picks tree: it is predicted to send" in caplog.text
    assert "would be cheaper" not in caplog.text


def test_only_the_trees_links_carry_anything_and_all_nodes_agree():
    result = simulate(problem("diabetes"), "grid:3x3")
    links = result.records["links"]
    used = links["sent_bytes"] > 0
    graph = nx.DiGraph(zip(links["sender"][used], links["receiver"][used], strict=True))
    assert (graph.number_of_edges(), nx.is_tree(graph.to_undirected())) == (16, True)
    assert (result.z == result.z[0]).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_tree_is_as_shallow_as_any(seed):
    graph = nx.connected_watts_strogatz_graph(40, 4, 0.2, seed=seed)
    tree = spanning_tree(adjacency(40, *np.array(graph.edges).T))
    root = int(tree.depths.argmin())
    assert tree.height == nx.radius(graph)
    assert dict(enumerate(tree.depths)) == nx.shortest_path_length(graph, root)
    for node in set(graph) - {root}:
        assert graph.has_edge(node, tree.parents[node])
        assert tree.depths[tree.parents[node]] == tree.depths[node] - 1


def test_a_long_path_is_rooted_in_its_middle():
    assert spanning_tree(adjacency(3001, np.arange(3000), np.arange(1, 3001))).height == 1500


def test_its_first_step_is_newtons_as_a_plain_loop_takes_it():
    """With every error made tiny, the quantizers drop out."""
    features, target, _ = table("cancer")
    rows = np.column_stack([features[:, :4], np.ones(len(target))])
    hessian = rows.T @ rows / 4 + np.diag([1, 1, 1, 1, 0])
    newton = np.linalg.solve(hessian, rows.T @ (target - 0.5))
    tiny = dict.fromkeys(("gradient_error", "step_error", "hessian_error"), 1e-7)
    task = Problem.from_arrays(features[:, :4], target, loss="logistic", l2=1)
    result = simulate(task, "path:3", "tree", param=tiny, rounds=2)
    np.testing.assert_allclose(result.x, np.tile(newton, (3, 1)), rtol=0.02)


@pytest.mark.parametrize("topology", ["path:1", "path:2", "star:12", "zoo:Geant2012"])
def test_other_graphs(topology):
    result = simulate(problem("cancer", by_target=True), topology, "tree")
    assert result.converged
    assert error(result, pooled_fit("cancer")) < 1e-3


def test_nodes_without_rows_relay_and_may_be_the_root():
    features, target, _ = table("diabetes")
    task = Problem.from_arrays(features, target, nodes=np.where(target > 150, 0, 4))
    assert error(simulate(task, "path:5", "tree"), pooled_fit("diabetes")) < 1e-6


@pytest.mark.parametrize("bits", [2, 4, 12])
def test_a_fixed_width_is_kept(bits):
    result = simulate(problem("cancer"), "path:2", bits=bits)
    assert (result.method, result.bits, result.converged) == ("tree", bits, True)
    assert error(result, pooled_fit("cancer")) < 1e-3
    assert np.median(result.records["rounds"]["payload_bytes"]) == -(-31 * bits // 8)


def test_huber_agrees_with_a_pooled_search():
    features, target, _ = table("diabetes")
    rows = np.column_stack([(features - features.mean(0)) / features.std(0), np.ones(442)])

    def huber(w):
        misses = rows @ w - target
        inside = misses.clip(-20, 20)
        return inside @ (misses - inside / 2), rows.T @ inside

    best = minimize(huber, np.zeros(11), jac=True, options={"gtol": 1e-9}).x
    result = simulate(Problem.from_arrays(rows[:, :-1], target, loss="huber", huber_delta=20))
    assert (result.method, result.converged) == ("tree", True)
    assert error(result, best) < 1e-4


def test_constant_and_dependent_columns_stay_small():
    random = np.random.default_rng(0)
    levels = np.eye(20)[random.integers(20, size=400)]
    features = sparse.csr_array(np.column_stack([levels, np.zeros(400)]))
    target = levels @ np.arange(20.0) + random.standard_normal(400)
    result = simulate(Problem.from_arrays(features, target))
    assert (result.converged, coefficients(result)[20]) == (True, 0)
    assert np.abs(coefficients(result)).max() < 20
    assert result.relative_gap < 1e-9


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_lasso_has_scikit_learns_zeros(method, caplog):
    random = np.random.default_rng(0)
    features = random.standard_normal((40, 150)).round(1)
    target = features[:, :4] @ [3, -2, 2, 1] + 0.3 * random.standard_normal(40)
    expected = fitted(linear_model.Lasso(alpha=15 / 80, tol=1e-12), features, target)
    caplog.set_level(logging.INFO, "netqdsg")
    result = simulate(Problem.from_arrays(features, target, l1=15), method=method)
    assert 4 <= np.count_nonzero(expected) < 20
    np.testing.assert_array_equal(coefficients(result) == 0, expected == 0)
    assert error(result, expected) < 1e-3
    assert "shipping them to one node would be cheaper" in caplog.text
    assert result.shipping.bytes < result.bytes.links


@pytest.mark.parametrize("seed", range(5))
def test_the_roots_lasso_step_meets_the_conditions_for_a_minimum(seed):
    random = np.random.default_rng(seed)
    half, (gradient, x) = random.standard_normal((12, 8)), random.standard_normal((2, 8))
    x, weights = x * (random.random(8) < 0.6), np.append(np.full(7, 2.0), 0)
    y = minimize_model(half.T @ half, gradient, x, weights)
    pull = gradient + half.T @ half @ (y - x)
    np.testing.assert_allclose(pull[y != 0], -(weights * np.sign(y))[y != 0], atol=1e-10)
    assert (np.abs(pull) <= weights + 1e-10).all()


def test_own_smooth_objectives_that_overflow_far_away():
    class Exponential:
        def __init__(self, node, nodes):
            self.counts = np.array([1e4, 0.01]) * (node + 1)

        def value(self, x):
            return np.sum(np.exp(x) - self.counts * x)

        def subgradient(self, x):
            return np.exp(x) - self.counts

    result = simulate(Problem.from_objectives(Exponential, 2), "ring:5", "tree")
    assert result.converged
    np.testing.assert_allclose(coefficients(result), np.log([3e4, 0.03]), rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        ({"loss": "absolute"}, {"bits": 4}, "no --bits"),
        ({"ball": 3}, {}, "no --box"),
        ({}, {"bits": 1}, "2 bits"),
        ({}, {"quantizer": "qsgd"}, "quantizer"),
    ],
)
def test_what_it_cannot_do_is_refused_and_auto_takes_admm(model, options, cause, caplog):
    caplog.set_level(logging.INFO, "netqdsg")
    with pytest.raises(InputError, match=cause):
        simulate(problem("diabetes", **model), method="tree", **options)
    assert simulate(problem("diabetes", **model), rounds=900, tol=1, **options).method == "admm"
    assert cause in caplog.text


def test_auto_follows_the_users_parameters_and_round_limit():
    task = problem("diabetes")
    plain = simulate(task, param={"rho": 40}, rounds=900, tol=1)
    assert (plain.method, plain.parameters["rho"], plain.bits) == ("admm", 40, 8)
    assert simulate(task, param={"step_error": 0.3}).parameters["step_error"] == 0.3
    assert simulate(task, rounds=20).method == "admm"


@pytest.mark.parametrize("link", ["rate=1kbit", "delay=1s"])
@pytest.mark.slow
def test_on_emulated_links_auto_picks_the_quicker(link, caplog):
    caplog.set_level(logging.INFO, "netqdsg")
    for name, topology in (("diabetes", "ring:12"), ("digits", "star:6")):
        times = {
            method: simulate(problem(name), topology, method, link=link).seconds.predicted
            for method in ("tree", "admm")
        }
        chosen = simulate(problem(name), topology, link=link, rounds=10**6, tol=1).method
        assert times[chosen] < 1.3 * min(times.values())
    assert "predicted to take" in caplog.text


@pytest.mark.parametrize("digits", [3, 4, 5])
def test_many_correlated_columns_get_a_finer_hessian(digits):
    random = np.random.default_rng(0)
    turn = np.linalg.qr(random.standard_normal((40, 40)))[0]
    features = random.standard_normal((150, 40)) * np.logspace(0, -digits, 40) @ turn
    target = features @ random.standard_normal(40) + random.standard_normal(150)
    result = simulate(Problem.from_arrays(features, target), "star:5")
    assert (result.converged, result.rounds < 100) == (True, True)
    assert (
        error(result, np.linalg.lstsq(np.column_stack([features, np.ones(150)]), target)[0]) < 1e-3
    )


def test_a_first_step_that_is_far_too_long_is_not_taken_for_the_end():
    random = np.random.default_rng(0)
    times = random.random(600)
    target = 100 * np.sin(3 * times) + 10 * random.standard_normal(600)
    task = Problem.from_arrays(
        np.vander(times, 10)[:, :-1], target, loss="huber", standardize=False
    )
    assert simulate(task, "ring:4").relative_gap < 1e-5


@pytest.mark.parametrize("method", ["tree", "admm"])
def test_a_constant_target_is_fitted_at_once(method):
    result = simulate(Problem.from_arrays(table("diabetes")[0], np.full(442, 3.0)), method=method)
    assert (result.converged, result.rounds < 60) == (True, True)
    np.testing.assert_allclose(coefficients(result), [0] * 10 + [3], atol=1e-12)
