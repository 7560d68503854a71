"""A few of the problems of `make bench ONLY=seeded_fits`."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from real_tables import coefficients

from netqdsg import solve

draw = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "seeded_problems.py"))["draw"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(0, 200, 13)[2:])
def test_a_fit_converges_to_what_scipy_cannot_improve(seed, monkeypatch):
    monkeypatch.setattr("netqdsg.problem.reference.solve_centrally", lambda *_: None)
    drawn = draw(seed)
    result = solve(drawn.problem(), drawn.topology, runtime="sim")
    assert (result.converged, drawn.fault(coefficients(result))) == (True, None)
    assert result.objective == pytest.approx(drawn.objective(coefficients(result)), rel=1e-3)
    assert result.rounds <= 2000


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 6, 19, 44])
def test_the_judge_notices_an_intercept_that_is_off(seed):
    drawn = draw(seed)
    result = solve(drawn.problem(), drawn.topology, runtime="sim")
    assert drawn.fault(coefficients(result) + np.eye(result.dimension)[-1] / 20)
