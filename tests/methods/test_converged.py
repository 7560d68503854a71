"""`converged` means that the coefficients are right."""

import numpy as np
import pytest
from real_tables import coefficients, error, fitted, table
from sklearn import linear_model

from netqdsg import Problem, solve

RANDOM = np.random.default_rng(1)


def simulate(task, topology="ring:8", **options):
    return solve(task, topology, runtime="sim", **options)


def polynomial(noise):
    """As NIST's Wampler tables: each coefficient is 1, and the noise is orthogonal to all."""
    powers = np.arange(21.0)[:, None] ** np.arange(6)
    sixth_difference = np.array([1, -6, 15, -20, 15, -6, 1] * 3)
    return Problem.from_arrays(powers[:, 1:], powers.sum(axis=1) + noise * sixth_difference)


@pytest.mark.parametrize("noise", [0, 20_000])
def test_a_badly_conditioned_polynomial_comes_out_to_five_digits(noise):
    result = simulate(polynomial(noise))
    assert result.converged
    np.testing.assert_allclose(coefficients(result), 1, rtol=1e-5)


@pytest.mark.parametrize("name", ["Wampler1.dat", "Wampler4.dat"])
def test_so_do_nists(public_data, name):
    target, x = np.loadtxt(public_data / "tables" / name, skiprows=60).T
    result = simulate(Problem.from_arrays(x[:, None] ** np.arange(1, 6), target))
    assert result.converged
    np.testing.assert_allclose(coefficients(result), 1, rtol=1e-5)


def test_a_target_gap_on_an_exact_fit_waits_for_the_coefficients():
    result = simulate(polynomial(0), target_gap=1e-6)
    assert result.converged
    assert error(result, np.ones(6)) < 0.01


@pytest.mark.parametrize(
    ("options", "status"), [({"target_gap": 1e-6}, "target"), ({"method": "admm"}, "stalled")]
)
def test_a_small_gap_with_wrong_coefficients_is_not_converged(options, status):
    result = simulate(polynomial(20_000), **options)
    assert error(result, np.ones(6)) > 1
    assert (result.status, result.converged) == (status, False)
    assert "coefficients are" in result.warnings[0]


@pytest.mark.parametrize("topology", ["ring:8", "grid:4x4"])
def test_outliers_at_every_node_leave_median_regression_right(topology):
    features, target, _ = table("diabetes")
    target = np.where(np.arange(442) % 20 == 7, 999_999, target)
    result = simulate(Problem.from_arrays(features, target, loss="absolute"), topology)
    assert result.converged
    assert error(result, fitted(linear_model.QuantileRegressor(alpha=0), features, target)) < 0.02


def test_a_gap_that_only_outliers_make_small_is_not_converged():
    features, target, _ = table("diabetes")
    target = np.where(np.arange(442) % 20 == 7, 999_999, target)
    result = simulate(Problem.from_arrays(features, target, loss="absolute"), target_gap=1e-3)
    assert (result.status, result.converged) == ("target", False)
    assert "Outliers" in result.warnings[0]


class Squares:
    def __init__(self, rows, target, offset):
        self.rows, self.target, self.offset = rows, target, offset
        self.left, self.sizes, self.right = np.linalg.svd(rows, full_matrices=False)

    def value(self, x):
        return np.square(self.rows @ x - self.target).sum() + self.offset

    def subgradient(self, x):
        return 2 * self.rows.T @ (self.rows @ x - self.target)

    def prox(self, x, step):
        pulled = self.right @ x + 2 * step * self.sizes * (self.left.T @ self.target)
        return self.right.T @ (pulled / (1 + 2 * step * self.sizes**2))


ROWS = RANDOM.standard_normal((160, 4))
TARGET = ROWS @ [1, -2, 3, 0.5] + 0.1 * RANDOM.standard_normal(160)


def own(rows=ROWS, target=TARGET, offset=0.0, **options):
    parts = zip(np.split(rows, 8), np.split(target, 8), strict=True)
    task = Problem.from_objectives([Squares(a, b, offset) for a, b in parts], 4)
    result = simulate(task, rounds=3000, **options)
    return result, error(result, np.linalg.lstsq(rows, target)[0])


@pytest.mark.parametrize("method", ["auto", "tree"])
@pytest.mark.parametrize(
    "change",
    [
        {"target": TARGET * 1e8},
        {"target": TARGET * 1e-8},
        {"offset": 1e9},
        {"offset": -1e12},
        {"rows": ROWS * 1e-5, "target": TARGET * 1e-5},
    ],
    ids=["large target", "small target", "offset", "negative offset", "small objective"],
)
def test_own_objectives_stop_alike_at_any_scale_and_offset(method, change):
    result, miss = own(method=method, **change)
    assert result.converged
    assert miss < 3e-4
    assert abs(result.rounds - own(method=method)[0].rounds) <= 24


@pytest.mark.parametrize("method", ["auto", "tree"])
@pytest.mark.parametrize("kind", ["units", "twins"])
def test_own_objectives_that_are_almost_flat_are_right_or_say_so(method, kind):
    twins = np.column_stack([ROWS[:, 0], ROWS[:, 0] + 1e-7 * ROWS[:, 1], ROWS[:, 2:]])
    result, miss = own(ROWS * [1, 1, 1e-6, 1] if kind == "units" else twins, method=method)
    assert miss < 3e-4 if result.converged else result.warnings
    assert result.converged or (method, kind) != ("tree", "units")


FEATURES = RANDOM.standard_normal((400, 3))
FLAG = RANDOM.random(400) < 0.1
LABELS = (FEATURES @ [1, -1, 0.5] + RANDOM.logistic(size=400) > 0) | FLAG


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("flag", [FLAG, ~FLAG], ids=["ones", "zeros"])
def test_a_column_that_separates_the_classes_is_named(method, flag):
    names = ["a", "b", "c", "flag"]
    task = Problem.from_arrays(
        np.column_stack([FEATURES, flag]), LABELS, names=names, loss="logistic"
    )
    result = simulate(task, method=method, rounds=600)
    assert not result.converged
    assert ["'flag' predicts" in each for each in result.warnings].count(True) == 1


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.slow
def test_so_is_separation_by_several_columns_together(method):
    features = np.column_stack([FEATURES, FEATURES[:, 2] + FLAG])
    result = simulate(Problem.from_arrays(features, LABELS, loss="logistic"), method=method)
    assert not result.converged
    assert "separated" in result.warnings[0]


def test_a_ridge_or_one_exception_gives_it_an_optimum():
    features, mixed = np.column_stack([FEATURES, FLAG]), LABELS.copy()
    mixed[FLAG.argmax()] = False
    for labels, l2 in ((LABELS, 0.1), (mixed, 0)):
        result = simulate(Problem.from_arrays(features, labels, loss="logistic", l2=l2))
        assert (result.converged, result.warnings) == (True, [])
