"""One table gives one answer, however it is stored, ordered, scaled or shared out."""

import copy
from functools import cache

import numpy as np
import pytest
from real_tables import coefficients
from scipy import sparse

from netqdsg import Problem, solve
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.gradient_check import gradient_sums
from netqdsg.problem.local import LocalRows
from netqdsg.problem.model import Model
from netqdsg.problem.reference import solve_centrally
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments
from netqdsg.problem.scores import score_sums
from netqdsg.problem.separation import class_sides
from netqdsg.problem.smooth import SmoothRows
from netqdsg.problem.traits import Traits

RANDOM = np.random.default_rng(8)
FEATURES = RANDOM.standard_normal((90, 4)) * (RANDOM.random((90, 4)) < 0.7)
NOISY = FEATURES @ [0.8, -0.5, 0.3, 0.6] + RANDOM.standard_normal(90)
WEIGHTS = RANDOM.integers(1, 4, 90)
CASES = {
    "squares": (NOISY, {}),
    "classes": (np.digitize(NOISY, [-0.5, 0.5]), {"loss": "logistic"}),
    "quantile": (NOISY, {"loss": "quantile", "quantile": 0.3}),
    "lasso": (NOISY, {"l1": 30.0}),
    "huber in a box": (NOISY, {"loss": "huber", "box": (-0.4, 0.4)}),
    "poisson": (RANDOM.poisson(np.exp(NOISY / 2)), {"loss": "poisson"}),
    "logistic in a ball": (1 * (NOISY > 0), {"loss": "logistic", "ball": 0.7}),
    "ridge of classes": (np.digitize(NOISY, [-1, 0, 1]), {"loss": "logistic", "l2": 2.0}),
    "hinge": (1 * (NOISY > 0), {"loss": "hinge", "l2": 3.0}),
    "absolute on the simplex": (NOISY, {"loss": "absolute", "simplex": True}),
}


def cases(names=CASES, quick=1):
    """Only the first few are among the quick tests."""
    first, rest = list(names)[:quick], list(names)[quick:]
    later = [pytest.param(name, marks=pytest.mark.slow) for name in rest]
    return pytest.mark.parametrize("case", first + later)


def shuffled(kind, dense):
    """A sparse matrix whose indices are in no order."""
    matrix, random = kind(dense), np.random.default_rng(0)
    owners = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    order = np.lexsort((random.random(matrix.nnz), owners))
    return kind((matrix.data[order], matrix.indices[order], matrix.indptr), shape=dense.shape)


def parts(array):
    return [array.data, array.indices, array.indptr] if sparse.issparse(array) else [array]


def contents(*arrays):
    return [part.tobytes() for array in arrays for part in parts(array)]


def run(case, features=FEATURES, rows=slice(None), weights=WEIGHTS, **options):
    target, model = CASES[case]
    given = features, target[rows], np.ones(len(target[rows])) if weights is None else weights[rows]
    before = contents(*given)
    weights = None if weights is None else given[2]
    problem = Problem.from_arrays(*given[:2], sample_weight=weights, **model)
    result = solve(problem, "ring:3", runtime="sim", **{"tol": 1e-8} | options)
    result.predict(features)
    assert contents(*given) == before
    return result


@cache
def usual(case):
    return coefficients(run(case))


def assert_usual(case, result, units=1.0):
    assert (result.converged, result.warnings) == (True, [])
    np.testing.assert_allclose(coefficients(result) * units, usual(case), atol=3e-4)


@cases()
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array], ids=["csr", "csc"])
def test_a_sparse_table_with_unsorted_indices_gives_the_dense_fit(case, kind):
    assert_usual(case, run(case, shuffled(kind, FEATURES)))


@cases()
def test_repeated_rows_in_any_order_give_the_weighted_fit(case):
    rows = np.random.default_rng(1).permutation(np.repeat(np.arange(90), WEIGHTS))
    assert_usual(case, run(case, FEATURES[rows], rows, weights=None))


@cases(quick=0)
def test_so_do_rows_that_are_sorted_by_their_target(case):
    rows = np.argsort(CASES[case][0])
    assert_usual(case, run(case, FEATURES[rows], rows))


@cases(["squares", "classes", "quantile", "poisson"], quick=1)
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
def test_columns_in_other_units_give_the_same_fit(case, store):
    units = np.array([1e-7, 1, 1e9, -30])
    result = run(case, store(FEATURES * units))
    sets = result.dimension // 5
    assert_usual(case, result, np.append(np.tile(units, sets), np.ones(sets)))


@cases()
@pytest.mark.parametrize("method", ["admm", "qdsg"])
def test_batched_and_isolated_nodes_have_the_same_bits(case, method):
    options = {"method": method, "rounds": 6, "tol": None}
    options |= {"batch_size": 5} if method == "qdsg" else {"param": {"inner_steps": 2}}
    features = shuffled(sparse.csr_array, FEATURES)
    batched, isolated = (run(case, features, isolate=each, **options) for each in (False, True))
    assert (batched.batched, isolated.batched) == (True, False)
    assert batched.z.tobytes() == isolated.z.tobytes()


@pytest.mark.parametrize("mean", [100, pytest.param(1e6, marks=pytest.mark.slow)])
def test_a_sparse_column_that_hardly_varies_fits_as_its_dense_copy(mean):
    features = np.column_stack([FEATURES[:, :3], mean + 1e-3 * FEATURES[:, 3]])
    result = run("classes", sparse.csr_array(features))
    assert (result.converged, result.warnings) == (True, [])
    found = coefficients(result)[:8] * np.tile([1, 1, 1, 1e-3], 2)
    np.testing.assert_allclose(found, usual("classes")[:8], atol=3e-4)


@pytest.mark.parametrize("classes", [0, 3])
@pytest.mark.parametrize(
    "store", [np.array, lambda x: shuffled(sparse.csr_array, x)], ids=["dense", "csr"]
)
def test_the_maths_changes_no_array_that_it_is_given(store, classes):
    model = Model("logistic", l1=0.5, box=(-1, 1), classes=classes)
    target = 1.0 * CASES["classes"][0] if classes else np.sign(NOISY)
    rows = Rows.dealt(store(FEATURES), target, 1, None, 1.0 * WEIGHTS)
    formulation = Formulation.from_moments(model, Moments.of(copy.deepcopy(rows)), True)
    x = np.linspace(-2, 2, formulation.dimension)[None]
    duals = np.linspace(-1, 1, 90 * (classes or 1))
    given = rows.features, rows.target, rows.weights, x, duals
    before = contents(*given)
    local = LocalRows(formulation, np.zeros(1, int), rows)
    value = local.value(x)
    for call in (
        lambda: Moments.of(rows, robust=True),
        lambda: Traits.of(local),
        lambda: solve_centrally(model, rows),
        lambda: class_sides(model, rows),
        lambda: score_sums(model, rows, x[0], 0.0),
        lambda: gradient_sums(model, rows, x[0]),
        lambda: (formulation.prox(x, 0.5), formulation.consensus(x, True)),
        lambda: (local.loss(duals), local.slope(duals), local.dual_prox(duals, duals + 2)),
        lambda: local.step_subgradient(x, 0, 5, 0),
        lambda: (SmoothRows(local).hessian(x[0]), SmoothRows(local).hessian_root(x[0])),
    ):
        call()
        assert (contents(*given), local.value(x)) == (before, value)
