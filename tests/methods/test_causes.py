"""A warning names a cause only where the rows show it."""

import numpy as np
import pytest

from netqdsg import Problem, solve
from netqdsg.problem.model import Model
from netqdsg.problem.reference.causes import is_badly_conditioned, is_separated
from netqdsg.problem.rows import Rows

RANDOM = np.random.default_rng(4)
FEATURES = RANDOM.standard_normal((120, 3))
NOISY = FEATURES[:, 0] + RANDOM.logistic(size=120)
FLAG = np.arange(120) % 10 == 0
# The flag is the difference of two columns, so that neither shows it alone.
HIDING = np.column_stack([FEATURES, FEATURES[:, 2] + FLAG])
TWINS = np.column_stack([FEATURES, FEATURES[:, 2] + 1e-7 * RANDOM.standard_normal(120)])


@pytest.mark.parametrize(
    ("model", "target", "flagged"),
    [
        (Model("logistic"), np.sign(NOISY), 1),
        (Model("logistic", classes=3), np.digitize(NOISY, [-1, 1]), 1),
        (Model("poisson"), RANDOM.poisson(2, 120), 0),
    ],
    ids=["two classes", "three classes", "counts"],
)
def test_separation_is_found_where_it_is_and_nowhere_else(model, target, flagged):
    def separated(features, target):
        return is_separated(model, Rows.dealt(features, 1.0 * target, 2, None))

    assert separated(HIDING, np.where(FLAG, flagged, target))
    assert not separated(HIDING, target)
    assert not separated(TWINS, target)


def test_so_are_nearly_repeated_columns():
    found = [is_badly_conditioned(Model(), Rows.dealt(x, NOISY, 2, None)) for x in (TWINS, HIDING)]
    assert found == [True, False]


@pytest.mark.slow
def test_twin_columns_are_not_taken_for_separable_classes():
    result = solve(Problem.from_arrays(TWINS, NOISY > 0, loss="logistic"), "ring:3", runtime="sim")
    assert result.status == "stalled"
    assert "badly conditioned" in result.warnings[0]


@pytest.mark.slow
def test_a_tolerance_beyond_float64_is_blamed_on_nothing_else():
    problem = Problem.from_arrays(FEATURES, NOISY > 0, loss="logistic")
    result = solve(problem, "ring:3", runtime="sim", tol=1e-60)
    assert result.warnings[0].endswith(": raise --tol, or add --l2.")
