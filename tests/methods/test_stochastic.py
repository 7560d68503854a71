"""Minibatches and local steps."""

import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_iris

from netqdsg import InputError, Problem, solve
from netqdsg.api.prepare import prepare
from netqdsg.noise import Noise, Purpose
from netqdsg.plan.statistics import PooledStatistics
from netqdsg.settings import Settings

RANDOM = np.random.default_rng(0)
FEATURES, TARGET, COUNTS = RANDOM.normal(size=(33, 3)), RANDOM.normal(size=33), [20, 2, 11]
NODES = np.repeat(range(3), COUNTS)


class Squares:
    dimension = 3

    def __init__(self, node, nodes=3):
        self.features, self.target = FEATURES[node == NODES], TARGET[node == NODES]
        self.rows = len(self.target)

    def value(self, x):
        return np.square(self.features @ x - self.target).sum()

    def subgradient(self, x):
        return self.batch_subgradient(x, slice(None))

    def batch_subgradient(self, x, batch):
        return 2 * self.features[batch].T @ (self.features[batch] @ x - self.target[batch])


TABLE = Problem.from_arrays(
    FEATURES, TARGET, nodes=NODES, intercept=False, standardize=False, l2=0.6, box=(-1, 1)
)
OWN = Problem.from_objectives(Squares, l2=0.6, box=(-1, 1))


@pytest.mark.parametrize("problem", [TABLE, OWN], ids=["table", "own"])
def test_it_is_the_plain_loop(problem):
    options = {"batch_size": 4, "local_steps": 3, "step_size": 0.02, "rounds": 5, "seed": 7}
    result = solve(problem, "path:3", "dsg", runtime="sim", weights="metropolis", **options)
    mixing = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
    x = np.full((3, 3), -1 / 255)
    for round_ in range(5):
        mixed = mixing @ x
        for node, objective in enumerate(map(Squares, range(3))):
            for step in range(3):
                draws = Noise(7, Purpose.BATCH, np.array([node])).uniform(3 * round_ + step, 4)[0]
                batch = (draws * objective.rows).astype(int) if objective.rows > 4 else [0, 1]
                slope = objective.batch_subgradient(x[node], batch) * objective.rows / len(batch)
                move = 0.02 / np.sqrt(round_ + 1) * (slope + 0.2 * x[node])
                x[node] = mixed[node] = (mixed[node] - move).clip(-1, 1)
    np.testing.assert_allclose(result.x, x, rtol=1e-10)


def test_a_weighted_multinomial_batch_is_unbiased():
    features, target = load_iris(return_X_y=True)
    problem = Problem.from_arrays(
        features[::5], target[::5], loss="logistic", sample_weight=1 + np.arange(30)
    )
    pooled = PooledStatistics(prepare(problem, "ring:3", Settings(method="qdsg")))
    local = pooled.local(pooled.formulation, pooled.all_nodes)
    x = np.random.default_rng(1).normal(size=local.shape)
    each_row = [local.batch_subgradient(x, np.full((3, 1), (row + 0.5) / 10)) for row in range(10)]
    np.testing.assert_allclose(np.mean(each_row, axis=0), local.subgradient(x), atol=1e-12)


@pytest.mark.parametrize("method", ["qdsg", "choco"])
def test_every_runtime_and_a_resumed_run_draw_the_same_batches(method, tmp_path, no_plots):
    options = {"method": method, "bits": 4, "batch_size": 3, "local_steps": 2}
    whole = solve(TABLE, "ring:3", runtime="sim", rounds=12, **options)
    solve(TABLE, "ring:3", runtime="actors", rounds=5, out=tmp_path, **options)
    resumed = solve(
        TABLE, "ring:3", runtime="actors", isolate=True, rounds=12, out=tmp_path, resume=True
    )
    assert resumed.z.tobytes() == whole.z.tobytes()
    assert (
        solve(TABLE, "ring:3", runtime="sim", rounds=12, seed=1, **options).z.tobytes()
        != whole.z.tobytes()
    )


def test_the_default_step_suits_a_batch_of_one_and_local_steps_save_rounds():
    problem = Problem.from_arrays(*load_diabetes(return_X_y=True))
    one, five = (
        solve(problem, "ring:8", runtime="sim", batch_size=1, local_steps=n, rounds=300)
        for n in (1, 5)
    )
    assert (one.method, one.converged, one.residual) == ("qdsg", False, None)
    assert five.relative_gap < one.relative_gap < 0.2


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (TABLE, {"method": "admm", "local_steps": 2}, "need --method qdsg, dsg or choco"),
        (TABLE, {"batch_size": 2, "tol": 1e-3}, "no residual can be trusted"),
        (TABLE, {"batch_size": 0}, "whole number"),
        (
            Problem.from_objectives(
                [type("Plain", (Squares,), {"batch_subgradient": None})(0)] * 3
            ),
            {"batch_size": 2},
            "batch_subgradient",
        ),
    ],
)
def test_refusals(problem, options, message):
    with pytest.raises(InputError, match=message):
        solve(problem, "ring:3", runtime="sim", **options)
