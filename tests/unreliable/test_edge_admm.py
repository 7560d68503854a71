"""The method itself, against a plain loop and against central solves."""

import networkx as nx
import numpy as np
import pytest
from unreliable_problems import LeastSquares

from netqdsg import Problem, solve

LOSSY = {"barrier": "none", "link": "lte,loss=30%", "runtime": "sim", "bits": 4, "samples": 0}


def test_it_is_the_plain_loop_and_keeps_its_multipliers_when_rho_halves():
    task, graph = LeastSquares.small(nx.star_graph(2)), nx.star_graph(2)
    problem = Problem.from_arrays(
        task.features, task.target, nodes=task.owners, intercept=False, standardize=False
    )
    param = {"rho": 40.0, "relaxation": 0.8, "relax_after": 5}
    result = solve(
        problem, task.graph, "edge-admm", runtime="sim", quantizer="none", rounds=14, param=param
    )
    rows, target = np.split(task.features, 3), np.split(task.target, 3)
    weight, z = 20.0, {(i, j): np.zeros(3) for i in graph for j in graph[i]}

    def prox(i):
        matrix = 2 * rows[i].T @ rows[i] + weight * len(graph[i]) * np.eye(3)
        pull = weight * sum(z[i, j] for j in graph[i])
        return np.linalg.solve(matrix, 2 * rows[i].T @ target[i] + pull)

    x = [prox(i) for i in graph]
    for round_ in range(14):
        if round_ in (5, 10):
            weight, z = weight / 2, {(i, j): x[i] + 2 * (each - x[i]) for (i, j), each in z.items()}
        z = {(i, j): each + 0.8 * (2 * x[j] - z[j, i] - each) for (i, j), each in z.items()}
        x = [prox(i) for i in graph]
    np.testing.assert_allclose(result.z, x, rtol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        {"loss": "absolute"},
        {"loss": "huber", "box": (0, 1)},
        {"loss": "quadratic", "l1": 30.0},
        {"loss": "poisson"},
        {"loss": "logistic"},
        {"loss": "logistic", "classes": 3, "l2": 1.0},
        {"loss": "hinge", "l2": 1.0},
    ],
    ids=lambda model: "-".join(map(str, model.values())),
)
def test_every_loss_converges_when_three_messages_in_ten_are_lost(model):
    task, model = LeastSquares.small(nx.cycle_graph(3)), dict(model)
    noisy = task.target + 3 * np.random.default_rng(1).standard_normal(len(task.target))
    target = task.target
    if model["loss"] in ("logistic", "hinge"):
        target = np.digitize(noisy, [-1, 1.5][: model.pop("classes", 2) - 1])
    elif model["loss"] == "poisson":
        target = np.abs(noisy).round()
    result = solve(Problem.from_arrays(task.features, target, **model), "ring:3", **LOSSY)
    assert (result.method, result.converged) == ("edge-admm", True)
    assert result.relative_gap < (1e-3 if model["loss"] in ("absolute", "hinge") else 1e-6)
    assert result.delivery.lost / result.delivery.sent == pytest.approx(0.3, abs=0.07)


def test_a_target_gap_waits_for_coefficients_that_lag():
    random = np.random.default_rng(2)
    # The intercept is small beside the columns' means, so it is far off while the fit is close.
    features = random.standard_normal((60, 1)) + 0.1 * random.standard_normal((60, 2)) + [300, 0]
    problem = Problem.from_arrays(features, features @ [0.1, 1] + random.standard_normal(60))
    result = solve(problem, "ring:3", "edge-admm", runtime="sim", target_gap=1e-4)
    assert (result.status, result.converged, result.warnings) == ("target", True, [])
    assert (result.records["curve"]["worst_gap"] <= 1e-4).sum() > 1


@pytest.mark.parametrize("bits", [1, 2])
def test_it_converges_at_one_and_two_bits(bits):
    task = LeastSquares.small(nx.cycle_graph(3))
    result = solve(task.problem, task.graph, **LOSSY | {"bits": bits})
    assert result.converged
    assert task.gap(result) < 1e-6


def test_rho_falls_with_the_exchanges_and_not_with_the_steps_of_the_fast(tmp_path, no_plots):
    from netqdsg.results.saved import RunFolder

    task, options = LeastSquares.small(nx.cycle_graph(3)), LOSSY | {"link": None, "tol": 0}
    shares = []
    for slow in ((), "0=50ms"):
        out = tmp_path / str(len(slow))
        solve(
            task.problem,
            task.graph,
            **options,
            rounds=100,
            slow=slow,
            out=out,
            param={"relax_after": 30},
        )
        shares.append(RunFolder(out).checkpoint().history.rho_share)
    assert shares == [0.25, 1.0]
