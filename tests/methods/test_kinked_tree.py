"""`tree` under the absolute, quantile and hinge losses."""

import numpy as np
import pytest
from hosts_threads import fit_at_sites
from real_tables import coefficients, error, fitted, table
from sklearn.linear_model import QuantileRegressor
from sklearn.svm import SVC

from netqdsg import InputError, Problem, solve
from netqdsg.methods.tree.subproblem import minimize_model
from netqdsg.problem.constraints import Ball, Box, Simplex


def sixty_rows(seed):
    random = np.random.default_rng(seed)
    features = random.standard_normal((60, 5))
    target = features @ random.standard_normal(5) / 2 + 0.3 + 0.5 * random.standard_normal(60)
    return features[np.argsort(target)], np.sort(target)


def exact(features, target, quantile=0.1):
    return fitted(QuantileRegressor(quantile=quantile, alpha=0), features, target)


PROBLEM = Problem.from_arrays(*sixty_rows(0), loss="quantile", quantile=0.1)


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 2))])
def test_a_low_quantile_of_sixty_sorted_rows_takes_a_few_hundred_rounds(seed):
    problem = Problem.from_arrays(*sixty_rows(seed), loss="quantile", quantile=0.1)
    result = solve(problem, "ring:12", runtime="sim")
    assert (result.method, result.converged) == ("tree", True)
    assert result.rounds <= 400
    assert error(result, exact(*sixty_rows(seed))) < 1e-3


def test_a_weighted_hinge_fit_is_libsvms():
    features, target = sixty_rows(1)
    labels, weights = (target > 0.3) ^ (np.arange(60) % 9 == 0), 1.0 + np.arange(60) % 3
    problem = Problem.from_arrays(features, labels, sample_weight=weights, loss="hinge", l2=2.0)
    right = SVC(kernel="linear", C=0.5, tol=1e-9).fit(features, labels, weights)
    result = solve(problem, "path:3", runtime="sim", tol=1e-7)
    assert error(result, np.append(right.coef_, right.intercept_)) < 1e-3


def awkward(name):
    features, target, _ = table("diabetes")
    noise = np.random.default_rng(0).standard_normal(442)
    return {
        "twin columns": (np.c_[features, features[:, 0] + 1e-4 * noise], target),
        "dependent columns": (np.c_[features, features[:, :2].sum(axis=1), np.ones(442)], target),
        "an exact fit": (features, features @ np.arange(10.0)),
        "too few rows": (features[:6], target[:6]),
        "ties": (features, np.round(target / 100)),
        "outliers": (features, np.where(np.arange(442) % 20 == 7, 999_999, target)),
    }[name]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["twin columns", "dependent columns", "an exact fit", "too few rows", "ties", "outliers"],
)
def test_awkward_tables_finish_as_quickly(name):
    features, target = awkward(name)
    result = solve(Problem.from_arrays(features, target, loss="quantile"), "ring:6", runtime="sim")
    right = QuantileRegressor(alpha=0).fit(features, target).predict(features)
    assert (result.converged, result.rounds <= 300) == (True, True)
    assert result.objective <= np.abs(right - target).sum() / 2 * (1 + 1e-6) + 1e-4
    assert name == "twin columns" or np.abs(coefficients(result)).max() < 500


@pytest.mark.parametrize("runtime", ["actors", pytest.param("tcp", marks=pytest.mark.slow)])
def test_a_run_that_is_resumed_on_another_runtime_has_the_same_bits(tmp_path, runtime, no_plots):
    whole = solve(PROBLEM, "ring:4", runtime="sim")
    options = {"method": "tree", "out": tmp_path}
    solve(PROBLEM, "ring:4", runtime="sim", rounds=43, **options)
    rest = solve(PROBLEM, "ring:4", runtime=runtime, rounds=2000, resume=True, **options)
    assert (rest.rounds, rest.bytes.links) == (whole.rounds, whole.bytes.links)
    assert rest.z.tobytes() == whole.z.tobytes()


@pytest.mark.slow
def test_a_finished_run_goes_on_to_a_smaller_tolerance(tmp_path, no_plots):
    rough = solve(PROBLEM, "ring:4", runtime="sim", tol=0.1, out=tmp_path)
    fine = solve(PROBLEM, "ring:4", runtime="sim", tol=1e-9, out=tmp_path, resume=True)
    assert (fine.converged, fine.relative_gap < 1e-9 < rough.relative_gap) == (True, True)


@pytest.mark.parametrize("node", [0, 2])
@pytest.mark.slow
def test_the_fit_is_that_of_the_nodes_that_stay(tmp_path, node):
    (tmp_path / "events.csv").write_text(f"round,event,node\n30,leave,{node}\n")
    result = solve(PROBLEM, "ring:4", runtime="sim", events=tmp_path / "events.csv")
    kept = np.arange(60) // 15 != node
    assert (result.method, result.converged) == ("tree", True)
    assert error(result, exact(*(each[kept] for each in sixty_rows(0)))) < 1e-3


@pytest.mark.slow
def test_sites_use_it_only_when_asked_since_its_hessians_can_show_rows(tmp_path):
    files = [tmp_path / f"site{node}.csv" for node in range(3)]
    for file, rows in zip(files, np.split(np.column_stack(sixty_rows(0)), 3), strict=True):
        np.savetxt(file, rows, delimiter=",", header="a,b,c,d,e,y", comments="")
    options = {"loss": "quantile", "quantile": 0.1}
    assert fit_at_sites(files, rounds=500, **options)[0].method == "admm"
    asked = fit_at_sites(files, method="tree", **options)[0]
    assert (asked.converged, error(asked, exact(*sixty_rows(0))) < 1e-3) == (True, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bits": 4}, "no --bits"),
        ({"mask": True}, "not smooth"),
        ({"param": {"narrowing": 1}}, "0 and 1"),
    ],
    ids=["bits", "mask", "narrowing"],
)
def test_what_it_cannot_do_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        solve(PROBLEM, "ring:4", "tree", runtime="sim", **options)


@pytest.mark.parametrize("kind", ["box", "ball", "simplex"])
def test_the_roots_subproblem_is_solved_in_each_constraint_set(kind):
    random, units = np.random.default_rng(2), np.array([1, 2, 0.5, 1, 3])
    root, weights = random.standard_normal((9, 6)), np.append(np.full(5, 0.7), 0)
    matrix, gradient, far = root.T @ root, 4 * random.standard_normal(6), np.full(6, np.inf)
    allowed = {
        "box": Box(np.array([-0.2, 0, 0.1, -1, -1, -9]), np.array([0.2, 1, 1, -0.1, 1, 9])),
        "ball": Ball(-far, far, units, 0.3),
        "simplex": Simplex(np.append(np.zeros(5), -np.inf), far, units),
    }[kind]
    x = allowed.project(random.standard_normal((1, 6)))[0]
    found = minimize_model(matrix, gradient, x, weights, allowed)
    # It is the minimum if no small move that is allowed lowers the model.
    others = allowed.project(np.vstack([found, found + 1e-4 * random.standard_normal((3000, 6))]))
    steps = others - x
    values = steps @ gradient + (steps @ matrix * steps).sum(axis=1) / 2 + np.abs(others) @ weights
    np.testing.assert_allclose(others[0], found, atol=1e-12)
    assert values.min() >= values[0] - 1e-12
