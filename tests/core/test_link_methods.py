"""`tree` and `admm`'s metric give the same bits on every runtime, and after resuming."""

import numpy as np
import pytest
from sklearn import datasets
from test_contract import assert_links_balance, assert_same_bits

from netqdsg import Problem, solve

FEATURES, LABELS = datasets.load_breast_cancer(return_X_y=True)
CASES = {
    "tree": ({"loss": "logistic", "l1": 0.5}, {"method": "tree"}),
    "tree at 3 bits": ({"l2": 1}, {"method": "tree", "bits": 3}),
    "admm": ({"loss": "logistic", "l2": 1}, {"method": "admm", "bits": 4}),
    "admm, absolute": ({"loss": "absolute"}, {"method": "admm", "tol": 0.1}),
}


def run(case, **more):
    model, options = CASES[case]
    return solve(Problem.from_arrays(FEATURES, LABELS, **model), "grid:2x3", **options | more)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        *((case, {"runtime": "actors", "barrier": "local"}) for case in CASES),
        ("tree", {"workers": 3, "multiplex": True}),
        ("tree", {"workers": 2, "barrier": "local", "link": "lan"}),
        ("admm", {"workers": 2}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_runtimes_agree_bit_for_bit(case, options):
    result = run(case, **options)
    assert result.converged
    assert_same_bits(result, run(case, runtime="sim"))
    assert_links_balance(result)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_can_be_stopped_in_any_round(case, tmp_path, no_plots):
    for rounds in range(1, 13):
        runtime = ("sim", "actors")[rounds % 2]
        run(case, runtime=runtime, rounds=rounds, out=tmp_path, resume=rounds > 1)
    resumed = run(case, runtime="sim", rounds=9000, out=tmp_path, resume=True)
    assert_same_bits(resumed, run(case, runtime="sim"))


def test_a_tree_that_has_stopped_goes_on_to_a_smaller_tolerance(tmp_path, no_plots):
    rough = run("tree", runtime="sim", tol=0.1, out=tmp_path)
    fine = run("tree", runtime="sim", tol=1e-12, out=tmp_path, resume=True)
    assert (fine.converged, fine.resumed_from) == (True, rough.rounds)
    assert fine.relative_gap < 1e-11 < rough.relative_gap


def test_a_tree_at_the_limit_of_float64_says_so_at_the_same_round_everywhere():
    sim, actors = (run("tree", runtime=runtime, tol=1e-40) for runtime in ("sim", "actors"))
    assert_same_bits(sim, actors)
    assert (actors.status, "no further" in actors.warnings[0]) == ("stalled", True)
    assert np.isfinite(actors.z).all()
