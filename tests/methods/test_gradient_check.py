"""With no central solve, the true gradient overrules a stop at a wrong answer."""

import numpy as np
import pytest
from hosts_threads import fit_at_sites
from real_tables import coefficients
from scipy import sparse

from netqdsg import Problem, solve
from netqdsg.problem import local, reference
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.gradient_check import bytes_needed
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments

RANDOM = np.random.default_rng(5)
FEATURES = RANDOM.standard_normal((150, 4)) * [1, 10, 0.1, 1] + [0, 50, 0, -2]
SIGNAL = (FEATURES - FEATURES.mean(axis=0)) @ [0.6, -0.05, 3, 0.3]
NOISY = SIGNAL + RANDOM.standard_normal(150)
CASES = {
    "squares": (NOISY, {}),
    "lasso": (NOISY, {"l1": 20.0}),
    "huber in a box": (NOISY, {"loss": "huber", "box": (-0.4, 0.4)}),
    "ball": (NOISY, {"ball": 0.5}),
    "simplex": (NOISY, {"simplex": True}),
    "poisson": (RANDOM.poisson(np.exp(SIGNAL)), {"loss": "poisson"}),
    "classes": (np.digitize(NOISY, [-0.5, 0.5]), {"loss": "logistic", "l2": 1.0}),
}


@pytest.fixture
def no_central_solve(monkeypatch):
    monkeypatch.setattr(reference, "_MOST_CELLS", 0)


def misread_rows(monkeypatch):
    """The methods see a fifth of the rows with the wrong targets."""
    right = Formulation.standardized

    def wrong(formulation, rows):
        target = rows.target.copy()
        target[::5] = target[::5][::-1]
        return right(formulation, Rows(rows.features, target, rows.counts, rows.weights))

    monkeypatch.setattr(Formulation, "standardized", wrong)


@pytest.mark.parametrize(
    "case", ["lasso", *(pytest.param(x, marks=pytest.mark.slow) for x in CASES if x != "lasso")]
)
def test_a_right_answer_passes_and_one_from_misread_rows_fails(case, no_central_solve, monkeypatch):
    target, model = CASES[case]
    problem = Problem.from_arrays(FEATURES, target, **model)
    right = solve(problem, "ring:3", runtime="sim")
    assert (right.optimum, right.converged, right.warnings) == (None, True, [])
    misread_rows(monkeypatch)
    wrong = solve(problem, "ring:3", runtime="sim")
    assert (wrong.status, wrong.converged) == ("stalled", False)
    assert "true gradient" in wrong.warnings[0]


@pytest.mark.slow
def test_scrambled_rows_of_a_table_too_large_for_a_central_solve_are_noticed(monkeypatch):
    random = np.random.default_rng(0)
    features = sparse.random_array((12_000, 2_500), density=0.004, format="csr", rng=random)
    target = features @ random.standard_normal(2_500) + 0.1 * random.standard_normal(12_000)
    problem = Problem.from_arrays(features, target, l2=2.0)
    right = solve(problem, "ring:4", runtime="sim")
    assert (right.optimum, right.converged) == (None, True)
    build = local.LocalRows.__init__

    def scrambled(own, *arguments):
        """As if scipy had sorted each row's numbers in place, and not their columns."""
        build(own, *arguments)
        design = own._design
        for start, end in zip(design.indptr, design.indptr[1:], strict=False):
            design.data[start:end] = design.data[start:end][::-1].copy()

    monkeypatch.setattr(local.LocalRows, "__init__", scrambled)
    wrong = solve(problem, "ring:4", runtime="sim")
    assert (wrong.status, wrong.converged) == ("stalled", False)
    assert "true gradient" in wrong.warnings[0]


def write_sites(folder, features, target):
    files = [folder / f"site{node}.csv" for node in range(3)]
    for file, rows in zip(files, np.split(np.column_stack([features, target]), 3), strict=True):
        np.savetxt(file, rows, delimiter=",", header="a,b,c,d,y", comments="")
    return files


@pytest.mark.parametrize("mask", [False, True])
@pytest.mark.slow
def test_sites_notice_misread_rows(tmp_path, monkeypatch, mask):
    files = write_sites(tmp_path, FEATURES, NOISY)
    misread_rows(monkeypatch)
    result, models = fit_at_sites(files, mask=mask, test_fraction=0.1)
    assert (result.status, models[0].converged) == ("stalled", False)
    assert "true gradient" in result.warnings[0]


def test_sites_notice_a_tiny_column_that_stopped_short_of_its_wall(tmp_path):
    features = FEATURES * [1, 1, 1e-4, 1]
    files = write_sites(tmp_path, features, -NOISY)
    result, _ = fit_at_sites(files, loss="huber", box=(-0.3, 0.3), method="admm")
    assert coefficients(result)[2] > -0.2
    assert result.status == "stalled"
    assert "'c'" in result.warnings[0]


@pytest.mark.parametrize(("scale", "shift", "size"), [(1, 0, 4), (1e-4, 0, 8), (1, 1e5, 8)])
def test_float32_serves_only_where_it_keeps_enough_digits(scale, shift, size):
    features = FEATURES * [scale, 1, 1, 1] + [0, 0, 0, shift]
    assert bytes_needed(Moments.of(Rows.dealt(features, NOISY, 3, None))) == size
