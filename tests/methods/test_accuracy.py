"""With default settings and 4 bits, against known optima and scikit-learn."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from sklearn import datasets, linear_model, svm
from statsmodels import datasets as studies

from netqdsg import Problem, solve

PAPERS_NETWORK = "geometric:n=100,radius=0.4"


def study(module, target, features=None):
    table = module.load_pandas().data
    return table[features] if features else table.drop(columns=target), table[target]


TABLES = {
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True, scaled=False),
    "stackloss": lambda: study(studies.stackloss, "STACKLOSS"),
    "grunfeld": lambda: study(studies.grunfeld, "invest", ["value", "capital"]),
    "engel": lambda: study(studies.engel, "foodexp"),
    "anes96": lambda: study(studies.anes96, "PID"),
}


def simulate(problem, topology, **options):
    return solve(problem, topology, runtime="sim", **{"bits": 4, **options})


@pytest.mark.parametrize("seed", [11, 12])
@pytest.mark.parametrize(
    ("loss", "rounds", "gap"),
    [
        ("quadratic", 100, 0.05),
        ("quadratic", 500, 1e-6),
        ("absolute", 300, 0.05),
        ("absolute", 5000, 1e-3),
    ],
)
def test_the_papers_problem(seed, loss, rounds, gap):
    result = simulate(Problem.synthetic(loss=loss), PAPERS_NETWORK, rounds=rounds, seed=seed)
    assert result.relative_gap <= gap


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("method", ["auto", "primal-dual"])
def test_one_and_two_bits_converge(bits, method):
    result = simulate(Problem.synthetic(), PAPERS_NETWORK, bits=bits, method=method, seed=5)
    assert result.converged
    assert result.relative_gap < 1e-5


@cache
def shipped(name, loss):
    """A table that scikit-learn or statsmodels ships, and its optimum by another solver."""
    table = TABLES[name]()
    features, target = (np.asarray(each, float) for each in table)
    if loss == "quadratic":
        optimum = np.square(fitted_misses(linear_model.LinearRegression(), features, target)).sum()
    else:
        median = linear_model.QuantileRegressor(alpha=0)
        optimum = np.abs(fitted_misses(median, features, target)).sum()
    return Problem.from_arrays(features, target, loss=loss), optimum


def fitted_misses(estimator, features, target):
    return estimator.fit(features, target).predict(features) - target


@pytest.mark.parametrize("loss", ["quadratic", "absolute"])
def test_algorithm_one_needs_no_tuning_on_real_rows(loss):
    problem, optimum = shipped("diabetes", loss)
    result = simulate(problem, "zoo:Abilene", method="qdsg", rounds=2000)
    assert optimum < result.objective < 1.03 * optimum


@pytest.mark.parametrize(
    ("network", "loss", "rounds", "gap"),
    [
        ("zoo:Geant2012", "quadratic", 1500, 1e-6),
        ("zoo:Geant2012", "absolute", 1000, 1e-3),
        ("zoo:TataNld", "quadratic", 3000, 1e-6),
    ],
)
@pytest.mark.slow
def test_real_rows_on_real_networks(network, loss, rounds, gap):
    problem, optimum = shipped("anes96", loss)
    assert simulate(problem, network, rounds=rounds).objective == pytest.approx(optimum, rel=gap)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(("loss", "gap"), [("quadratic", 1e-5), ("absolute", 2e-3)])
@pytest.mark.parametrize("topology", ["ring:4", "regular:n=100,degree=3"])
def test_each_table_stops_by_itself_at_its_optimum(name, loss, gap, topology):
    problem, optimum = shipped(name, loss)
    result = simulate(problem, topology)
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=gap)


def by_target(features, target):
    order = np.argsort(target, kind="stable")
    return features[order], target[order]


def standardized_cancer():
    features, target = datasets.load_breast_cancer(return_X_y=True)
    return (features[:, :10] - features[:, :10].mean(axis=0)) / features[:, :10].std(axis=0), target


ROW_LOSSES = {
    "quadratic": lambda scores, y: (scores - y) ** 2,
    "logistic": lambda scores, y: np.log1p(np.exp(-(2 * y - 1) * scores)),
    "hinge": lambda scores, y: np.maximum(0, 1 - (2 * y - 1) * scores),
}


@pytest.mark.parametrize("method", ["admm", "primal-dual"])
@pytest.mark.parametrize(
    ("loss", "l1", "l2", "rival"),
    [
        ("quadratic", 0, 1, linear_model.Ridge(alpha=0.5)),
        ("quadratic", 200, 0, linear_model.Lasso(alpha=200 / (2 * 442), tol=1e-10)),
        ("logistic", 0, 2, linear_model.LogisticRegression(C=0.5, tol=1e-10, max_iter=1000)),
        ("hinge", 0, 2, svm.SVC(kernel="linear", C=0.5, tol=1e-7)),
    ],
    ids=["ridge", "lasso", "logistic", "hinge"],
)
def test_fits_agree_with_scikit_learn_when_nodes_differ_sharply(method, loss, l1, l2, rival):
    data = datasets.load_diabetes(return_X_y=True) if loss == "quadratic" else standardized_cancer()
    features, target = by_target(*data)
    rival.fit(features, target)

    def objective(slopes, intercept):
        fit = ROW_LOSSES[loss](features @ slopes + intercept, target).sum()
        return fit + l1 * np.abs(slopes).sum() + l2 * slopes @ slopes / 2

    problem = Problem.from_arrays(features, target, loss=loss, l1=l1, l2=l2)
    result = simulate(problem, "ring:6", method=method)
    worst = max(objective(z[:-1], z[-1]) for z in result.z)
    assert result.converged
    assert result.objective == pytest.approx(worst, rel=1e-9)
    assert worst == pytest.approx(objective(np.ravel(rival.coef_), rival.intercept_), rel=1e-3)
    quality = result.r2 if loss == "quadratic" else result.accuracy
    assert quality == pytest.approx(rival.score(features, target), abs=0.005)


@pytest.mark.parametrize(
    "model",
    [
        {"box": (-5, 5)},
        {"ball": 10, "l1": 50},
        {"loss": "huber", "huber_delta": 30},
        {"intercept": False, "l2": 1e3},
    ],
    ids=str,
)
def test_constraints_and_penalties_hold_in_the_tables_own_units(model):
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    result = simulate(Problem.from_arrays(features[:, :4], target, **model), "ring:5")
    assert result.converged
    assert abs(result.relative_gap) < 1e-5
    if "box" in model:
        assert np.abs(result.z[:, :-1]).max() == pytest.approx(5)
    if "ball" in model:
        np.testing.assert_allclose(np.linalg.norm(result.z[:, :-1], axis=1), 10)


def test_a_sparse_table_gives_the_dense_answer():
    features = sparse.random_array((200, 12), density=0.2, rng=0, format="csr")
    target = features @ np.arange(12.0) + np.random.default_rng(0).standard_normal(200) + 5
    thin, dense = (
        simulate(Problem.from_arrays(x, target), "ring:3") for x in (features, features.toarray())
    )
    np.testing.assert_allclose(thin.z, dense.z, atol=1e-3)


def test_an_exact_fit_converges():
    features = np.random.default_rng(0).standard_normal((40, 3))
    result = simulate(Problem.from_arrays(features, features @ [1, -2, 3] + 4), "ring:4")
    assert result.converged
    np.testing.assert_allclose(result.z, np.tile([1, -2, 3, 4], (4, 1)), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("closeness", [1e-2, 1e-4, 1e-7])
def test_a_signal_hidden_between_twin_columns_is_found_or_not_claimed(closeness):
    base, signal, noise = np.random.default_rng(0).standard_normal((3, 200))
    features = np.column_stack([base, base + closeness * signal])
    result = simulate(Problem.from_arrays(features, signal + noise), "ring:4", rounds=3000)
    assert result.relative_gap < 1e-5 or not result.converged
    assert result.converged or result.warnings


@pytest.mark.parametrize("weights", ["metropolis", "max-degree", (np.eye(4) + np.ones((4, 4))) / 5])
def test_other_weights_reach_the_same_optimum(weights):
    topology = "star:7" if isinstance(weights, str) else "complete:4"
    assert simulate(Problem.synthetic(4, 5), topology, weights=weights).relative_gap < 1e-5


def test_a_chosen_box_that_binds_is_reported():
    base, signal = np.random.default_rng(0).standard_normal((2, 50))
    problem = Problem.from_arrays(np.column_stack([base, base + 0.04 * signal]), signal)
    result = simulate(problem, "path:1", method="dsg", step_size=0.3, rounds=4000)
    assert any("touches the box" in warning for warning in result.warnings)
    assert not simulate(problem, "path:1").warnings
