"""Draws of method, loss and network: no run that says `converged` disagrees with scikit-learn.

NETQDSG_DRAWS=500 makes that many, and `-s` shows each outcome.
"""

import os
from random import Random

import networkx as nx
import numpy as np
import pytest
from sklearn import linear_model
from unreliable_problems import write_events

from netqdsg import InputError, Problem, solve
from netqdsg.methods.registry import METHODS

DRAWS = int(os.environ.get("NETQDSG_DRAWS", 0))
NAMES = ["auto"] * 3 + [name for name in METHODS if name != "mirror-descent"] + ["nids", "admm"]


def draw_problem(random, seed, nodes):
    numbers, rows = np.random.default_rng(seed), nodes * random.randint(8, 20)
    owners = np.arange(rows) * nodes // rows
    features = numbers.standard_normal((rows, 3)) * [1, 10, 0.1] + random.choice([0, 3])
    # Each node's rows have a slope of their own, so the optimum depends on who is there.
    signal = (features - features.mean(axis=0)) @ [1, 0.1, -5] * (1 + owners / nodes) / 2
    loss = random.choice(["quadratic", "ridge", "lasso", "logistic", "poisson", "absolute"])
    target = signal + numbers.standard_normal(rows)
    model = {"ridge": {"l2": 8.0}, "lasso": {"l1": 8.0}}.get(loss, {"loss": loss})
    if loss == "logistic":
        target, model["l2"] = 1.0 * (target > 0), 1.0
    elif loss == "poisson":
        target = numbers.poisson(np.exp(signal / 3)).astype(float)
    return (
        loss,
        features,
        target,
        owners,
        Problem.from_arrays(features, target, nodes=owners, **model),
    )


def true_gap(loss, features, target, points):
    """At the worst of these points."""
    estimator = {
        "quadratic": linear_model.LinearRegression(),
        "ridge": linear_model.Ridge(4.0),
        "lasso": linear_model.Lasso(4.0 / len(target), tol=1e-12, max_iter=10**5),
        "logistic": linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12),
        "poisson": linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12),
        "absolute": linear_model.QuantileRegressor(alpha=0),
    }[loss].fit(features, target)

    def value(point):
        slopes, fitted = point[:-1], features @ point[:-1] + point[-1]
        if loss == "logistic":
            return np.logaddexp(0, (1 - 2 * target) * fitted).sum() + slopes @ slopes / 2
        if loss == "poisson":
            logs = np.log(np.maximum(target, 1))
            return (np.exp(fitted) - target + target * (logs - fitted)).sum()
        if loss == "absolute":
            return np.abs(fitted - target).sum()
        penalty = {"ridge": 4 * slopes @ slopes, "lasso": 8 * np.abs(slopes).sum()}.get(loss, 0)
        return np.square(fitted - target).sum() + penalty

    return max(map(value, points)) / value(np.append(estimator.coef_, estimator.intercept_)) - 1


def draw_network(random, nodes, folder):
    kinds = random.choice(["e", "v", "n", "d", "ev", "en", "ed", "vd"])
    graph = nx.cycle_graph(nodes, nx.DiGraph if "d" in kinds else nx.Graph)
    graph.add_edges_from(random.sample(range(nodes), 2) for _ in range(random.randint(0, nodes)))
    options = {"topology": graph, "directed": "d" in kinds}
    if "e" in kinds:
        (late, gone), (one, other) = (
            random.sample(range(nodes), 2),
            random.choice(list(graph.edges)),
        )
        rounds = [random.randint(1, 60) for _ in range(3)]
        lines = [
            f"{rounds[0]},join,{late}",
            f"{rounds[1]},leave,{gone}",
            f"{rounds[2]},down,{one},{other}",
        ]
        options["events"] = write_events(
            folder, *lines[: random.randint(1, 3)], f"70,up,{one},{other}"
        )
    if "v" in kinds:
        options["varying"] = random.choice(["matching", "cycle", "drop=20%", "drop=60%"])
    if "n" in kinds:
        options |= {"barrier": "none", "link": f"lte,loss={random.choice([0, 10, 40])}%"}
    return kinds, options


def draw(seed, folder, monkeypatch):
    """The result, and its true gap. A pair that is refused is drawn again."""
    random = Random(seed)
    # As at sites, no central solve may overrule the nodes.
    monkeypatch.setattr("netqdsg.problem.reference.solve_centrally", lambda *_: None)
    while True:
        nodes = random.randint(3, 7)
        loss, features, target, owners, problem = draw_problem(random, seed, nodes)
        kinds, options = draw_network(random, nodes, folder)
        options |= {"method": random.choice(NAMES), "bits": random.choice([None, None, 2, 4])}
        try:
            result = solve(problem, runtime="sim", seed=seed, rounds=1200, samples=0, **options)
        except InputError:
            continue
        here = np.isin(owners.astype(str), result.present)
        with np.errstate(all="ignore"):
            gap = true_gap(loss, features[here], target[here], result.z[result._present_rows])
        print(f"\ndraw {seed}: {result.method} {loss} {kinds} {result.status} {gap:.1e}")
        return result, gap, 1e-3 if loss == "absolute" else 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(DRAWS or 40))
def test_converged_means_right(seed, tmp_path, monkeypatch):
    result, gap, tolerance = draw(seed, tmp_path, monkeypatch)
    assert result.optimum is None
    assert gap < 2 * tolerance if result.converged else result.warnings
