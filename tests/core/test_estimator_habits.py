"""What scikit-learn's users expect of an estimator, against its own."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

from netqdsg import InputError
from netqdsg.sklearn import NetworkClassifier, NetworkRegressor

RANDOM = np.random.default_rng(3)
X, WEIGHTS = RANDOM.normal(size=(60, 3)), RANDOM.integers(1, 4, 60)
SCORES = X[:, 0] + RANDOM.normal(size=60)


@pytest.mark.parametrize("edges", [[1], [0.5, 1.5]])
@pytest.mark.parametrize("class_weight", ["balanced", {"b": 4.0}])
def test_class_weights_and_log_chances_are_scikit_learns(edges, class_weight):
    labels = np.array(list("abc"))[np.digitize(SCORES, edges)]
    ours = NetworkClassifier(class_weight=class_weight).fit(X, labels, sample_weight=WEIGHTS)
    # A weight counts as so many rows, in balancing too.
    theirs = LogisticRegression(class_weight=class_weight, tol=1e-10)
    theirs.fit(X.repeat(WEIGHTS, axis=0), labels.repeat(WEIGHTS))
    assert ours.predict_log_proba(X) == pytest.approx(theirs.predict_log_proba(X), abs=2e-3)
    assert np.isfinite(ours.predict_log_proba(1e4 * X)).all()


@pytest.mark.parametrize("class_weight", ["even", {True: -1.0}])
def test_class_weights_that_mean_nothing_are_refused(class_weight):
    with pytest.raises(InputError, match="class_weight"):
        NetworkClassifier(class_weight=class_weight).fit(X, SCORES > 0)


@pytest.mark.parametrize("kind", [NetworkRegressor, NetworkClassifier])
def test_a_third_argument_still_names_the_nodes_and_draws_a_warning(kind):
    with pytest.warns(UserWarning, match="third argument of fit is nodes") as caught:
        by_place = kind().fit(X, SCORES > 0, WEIGHTS)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert (kind().fit(X, SCORES > 0, nodes=WEIGHTS).coef_ == by_place.coef_).all()


@pytest.mark.slow
def test_a_repeated_row_of_a_wide_sparse_table_gives_scikit_learns_ridge():
    random = np.random.default_rng(0)
    features = sparse.random(12000, 2500, density=0.004, format="csr", random_state=random)
    target = features @ random.standard_normal(2500) + 0.1 * random.standard_normal(12000)
    features, target = sparse.vstack([features, features[:1]], "csr"), np.r_[target, target[:1]]
    ours = NetworkRegressor(l2=2.0).fit(features, target).coef_
    right = Ridge(alpha=1.0, tol=1e-10).fit(features, target).coef_
    assert np.linalg.norm(ours - right) < 1e-3 * np.linalg.norm(right)
