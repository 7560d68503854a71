"""Row weights give one fit, however the table is stored and whichever nodes share their arrays."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

from netqdsg import Problem, solve
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import LocalRows
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments
from netqdsg.problem.traits import Traits

RANDOM = np.random.default_rng(3)
FEATURES = RANDOM.standard_normal((120, 5)) * (RANDOM.random((120, 5)) < 0.6)
TARGET = FEATURES @ [1, -2, 0.5, 3, 0] + RANDOM.standard_normal(120)
CLASSES = np.digitize(TARGET, [-1, 1])
WEIGHTS = RANDOM.integers(1, 4, 120).astype(float)


def unsorted_csr(dense):
    backwards = sparse.csr_array(dense[:, ::-1])
    indices = dense.shape[1] - 1 - backwards.indices
    return sparse.csr_array((backwards.data, indices, backwards.indptr), shape=dense.shape)


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array, unsorted_csr])
@pytest.mark.parametrize("method", ["nids", "primal-dual"])
def test_a_weighted_ridge_is_scikit_learns(store, method):
    problem = Problem.from_arrays(store(FEATURES), TARGET, sample_weight=WEIGHTS, l2=2.0)
    result = solve(problem, "ring:4", method=method, runtime="sim")
    right = Ridge(alpha=1.0).fit(FEATURES, TARGET, WEIGHTS)
    assert result.converged
    np.testing.assert_allclose(result.z[0], [*right.coef_, right.intercept_], atol=1e-3)


def test_weighted_classes_are_scikit_learns_batched_or_not():
    problem = Problem.from_arrays(FEATURES, CLASSES, sample_weight=WEIGHTS, loss="logistic", l2=5.0)
    options = {"method": "nids", "runtime": "sim"}
    right = LogisticRegression(C=0.2, tol=1e-10).fit(FEATURES, CLASSES, WEIGHTS)
    found = solve(problem, "ring:4", **options).predict_proba(FEATURES)
    np.testing.assert_allclose(found, right.predict_proba(FEATURES), atol=1e-3)
    batched, isolated = (
        solve(problem, "ring:4", rounds=20, isolate=each, **options) for each in (False, True)
    )
    assert batched.z.tobytes() == isolated.z.tobytes()


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_measuring_the_nodes_does_not_change_their_objectives(weights):
    rows = Rows.dealt(sparse.csr_array(FEATURES), TARGET, 4, None, weights)
    formulation = Formulation.from_moments(Model(), Moments.of(rows), bounded=True)
    local = LocalRows(
        formulation, np.arange(4), Rows.dealt(unsorted_csr(FEATURES), TARGET, 4, None, weights)
    )
    points = np.arange(24.0).reshape(4, 6)
    before = local.value(points)
    Traits.of(local)
    assert local.value(points).tolist() == before.tolist()
