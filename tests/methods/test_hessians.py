"""The Hessians that are built a block at a time, against differences of the plain gradient."""

import numpy as np
import pytest
from scipy import sparse

from netqdsg.cholesky import firm_inverse
from netqdsg.problem import gram
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import LocalRows
from netqdsg.problem.model import Model
from netqdsg.problem.multinomial import Multinomial
from netqdsg.problem.pooled import PooledRows
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments
from netqdsg.problem.smooth import SmoothRows


@pytest.mark.parametrize("density", [1.0, 0.3, 0.02])
@pytest.mark.parametrize(
    "options", [{}, {"classes": 4}, {"classes": 3, "l2": 1.0, "intercept": False}], ids=str
)
def test_the_hessian_and_its_root_and_trace_are_the_gradients_slope(density, options, monkeypatch):
    monkeypatch.setattr(gram, "_CELLS_AT_ONCE", 1)
    monkeypatch.setattr(gram, "_FEWEST_ROWS", 7)
    random, model = np.random.default_rng(0), Model("logistic", standardize=False, **options)
    dense = random.standard_normal((200, 60)) * (random.random((200, 60)) < density)
    labels = (
        random.integers(0, model.classes, 200) if model.classes else random.choice([-1, 1], 200)
    )
    features = dense if density == 1 else sparse.csr_array(dense)
    rows = Rows.dealt(features, labels.astype(float), 1, None, random.random(200) + 0.5)
    formulation = Formulation.from_moments(model, Moments.of(rows), False)
    own, plain = SmoothRows(LocalRows(formulation, np.zeros(1, int), rows)), PooledRows(model, rows)
    x, direction = random.standard_normal((2, formulation.dimension)) / 5
    slope = (plain.gradient(x + 1e-6 * direction) - plain.gradient(x - 1e-6 * direction)) / 2e-6
    hessian, root = own.hessian(x), own.hessian_root(x)
    np.testing.assert_allclose(own.loss_and_gradient(x)[1], plain.gradient(x), atol=1e-11)
    np.testing.assert_allclose(hessian @ direction, slope, atol=1e-6)
    np.testing.assert_allclose(root.T @ root, hessian, atol=1e-11)
    assert own.trace(x) == pytest.approx(np.trace(hessian))


def test_a_sure_row_keeps_the_digits_of_its_loss_and_slope():
    loss, scores, own = Multinomial(3), np.array([0.0, 50, 10]), np.array([0.0, 1, 0])
    small = np.exp(-50) + np.exp(-40)
    np.testing.assert_allclose(loss.value(scores, own), [0, small, 0], rtol=1e-12)
    np.testing.assert_allclose(loss.slope(scores, own), [np.exp(-50), -small, np.exp(-40)], 1e-12)
    assert loss.value(20 * scores, np.array([1.0, 0, 0]))[0] == 1000


def test_only_a_clearly_definite_matrix_is_inverted_by_cholesky():
    matrix = np.array([[1, 0.999], [0.999, 1]])
    np.testing.assert_allclose(firm_inverse(matrix, 1e-4), np.linalg.inv(matrix))
    assert firm_inverse(matrix, 2e-3) is None
    assert firm_inverse(np.ones((2, 2))) is None
