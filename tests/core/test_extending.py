"""Objectives, methods and quantizers of the user's own; notebooks; estimators; the examples."""

import asyncio
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn import datasets, linear_model
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, TweedieRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import netqdsg
from netqdsg import InputError, Problem, RunError, solve, solve_async
from netqdsg.sklearn import NetworkClassifier, NetworkRegressor

EXAMPLES = Path(__file__).parents[2] / "examples"
HOMES = np.array([[0.0, 3.0], [1.0, -1.0], [5.0, 4.0]])


def bowls(with_prox):
    class Bowl:
        def __init__(self, home):
            self.home = home

        def value(self, x):
            return (x - self.home) @ (x - self.home)

        def subgradient(self, x):
            return 2 * (x - self.home)

    if with_prox:
        Bowl.prox = lambda self, x, step: (x + 2 * step * self.home) / (1 + 2 * step)
    return [Bowl(home) for home in HOMES]


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_ufunc_that_a_script_imported_after_multiprocessing_reaches_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(
        """
import multiprocessing
from scipy.special import expit
import netqdsg

class Slope:
    dimension = 1
    def __init__(self, node, nodes): pass
    def value(self, x): return 0.0
    def subgradient(self, x): return expit(x)

print(netqdsg.solve(netqdsg.Problem.from_objectives(Slope), "path:2", rounds=3).rounds)
"""
    )
    assert python(tmp_path / "script.py") == "3\n"


def test_local_classes_reach_worker_processes():
    problem = Problem.from_objectives(bowls(with_prox=True), dimension=2, box=(0, 1.5), l2=0.1)
    tcp, sim = (solve(problem, "path:3", bits=4, runtime=runtime) for runtime in ("tcp", "sim"))
    assert (tcp.method, tcp.converged, tcp.optimum) == ("admm", True, None)
    assert tcp.z.tobytes() == sim.z.tobytes()
    np.testing.assert_allclose(tcp.z, 1.5, atol=1e-4)


def test_without_a_prox_auto_takes_subgradients():
    problem = Problem.from_objectives(bowls(with_prox=False), dimension=2)
    result = solve(problem, runtime="sim")
    assert result.method == "qdsg"
    np.testing.assert_allclose(result.x, np.tile(HOMES.mean(axis=0), (3, 1)), atol=0.1)
    with pytest.raises(InputError, match="needs prox"):
        solve(problem, method="admm", runtime="sim")


def test_a_faulty_objective_is_named():
    objectives = bowls(with_prox=False)
    objectives[1].subgradient = lambda x: np.zeros(3)
    with pytest.raises(InputError, match=r"node 1's objective returned shape \(3,\)"):
        solve(Problem.from_objectives(objectives, dimension=2), runtime="sim")
    objectives[1].subgradient = lambda x: 1 / 0 if x.any() else x + 1
    with pytest.raises(RunError, match=r"node 1's objective raised ZeroDivisionError"):
        solve(Problem.from_objectives(objectives, dimension=2), runtime="actors")


def test_a_method_and_a_quantizer_of_ones_own():
    class Float32(netqdsg.Quantizer):
        def payload_size(self, round_):
            return 4 * self.dimension

        def encode(self, values, reference, round_):
            return values.astype("<f4").view(np.uint8), 0

        def decode(self, messages, reference, round_):
            return messages.view("<f4").astype(float)

    class Tracking(netqdsg.Method):
        """Exact first-order steps, from the running sum of the disagreement."""

        bounded = False

        @classmethod
        def tune(cls, facts, tuning):
            return {"pace": 0.1}

        def start(self):
            return {"x": np.zeros(self.local.shape), "total": np.zeros(self.local.shape)}

        def update(self, state, round_, sent, disagreement):
            step = self.parameters["pace"] * self.local.subgradient(state["x"])
            x = state["x"] - disagreement - state["total"] / 2 - step
            return {"x": x, "total": state["total"] + disagreement}

    problem = Problem.from_objectives(bowls(with_prox=False), dimension=2)
    result = solve(problem, method=Tracking, quantizer=Float32, rounds=200, param={"pace": 0.2})
    np.testing.assert_allclose(result.z, np.tile(HOMES.mean(axis=0), (3, 1)), atol=1e-5)
    assert (result.bytes.payload, result.parameters) == (200 * 6 * 8, {"pace": 0.2})


async def test_both_forms_work_inside_a_running_loop():
    problem = Problem.synthetic(3, 4)
    awaited = await solve_async(problem, "ring:3", runtime="actors")
    assert solve(problem, "ring:3", runtime="actors").z.tobytes() == awaited.z.tobytes()


async def test_cancelling_saves_the_run_so_far(tmp_path):
    options = {"rounds": 10**9, "tol": 0, "checkpoint_seconds": 0.01, "out": tmp_path}
    running = asyncio.ensure_future(solve_async(Problem.synthetic(), runtime="sim", **options))
    while not (tmp_path / "checkpoint.msgpack").exists() and not running.done():
        await asyncio.sleep(0.01)
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running
    assert netqdsg.load(tmp_path).status == "interrupted"
    assert "was interrupted" in (tmp_path / "report.html").read_text()


def test_the_estimators_work_in_a_pipeline():
    wine = datasets.load_wine()
    labels = np.where(wine.target == 1, "second", "other")
    ours = make_pipeline(StandardScaler(), NetworkClassifier(bits=4))
    ours.fit(wine.data, labels, networkclassifier__nodes=wine.target)
    theirs = make_pipeline(StandardScaler(), linear_model.LogisticRegression(tol=1e-9))
    theirs.fit(wine.data, labels)
    assert ours[-1].result_.nodes == 3
    np.testing.assert_allclose(
        ours.predict_proba(wine.data), theirs.predict_proba(wine.data), atol=1e-3
    )
    np.testing.assert_array_equal(ours.predict(wine.data), theirs.predict(wine.data))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [NetworkRegressor, NetworkClassifier])
@pytest.mark.slow
def test_the_estimators_keep_scikit_learns_conventions(kind):
    outcomes = check_estimator(kind(options={"rounds": 12}), on_fail=None)
    assert "check_sample_weight_equivalence_on_sparse_data" in {x["check_name"] for x in outcomes}
    assert [each["check_name"] for each in outcomes if each["status"] == "failed"] == []


def test_the_classifier_takes_several_classes_and_weights():
    features, numbers = load_iris(return_X_y=True)
    labels, weights = np.array(["b", "c", "a"])[numbers], 1 + np.arange(150) % 3
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(features, labels, weights)
    for nodes in (None, numbers):
        ours = NetworkClassifier().fit(features, labels, nodes=nodes, sample_weight=weights)
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
        np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-3)
        assert ours.result_.predict(features).tolist() == theirs.predict(features).tolist()
        assert ours.result_.rows == 150


@pytest.mark.parametrize("loss", ["quadratic", "poisson"])
def test_an_intercept_that_is_switched_off_in_options_is_left_out_of_predictions(loss):
    features, target = load_iris(return_X_y=True)
    ours = NetworkRegressor(loss, options={"intercept": False}).fit(features, target)
    theirs = TweedieRegressor(
        power=int(loss == "poisson"),
        alpha=0,
        fit_intercept=False,
        solver="newton-cholesky",
        tol=1e-10,
    )
    expected = theirs.fit(features, target).predict(features)
    np.testing.assert_allclose(ours.predict(features), expected, atol=1e-3)


@pytest.mark.parametrize("method", ["tree", "admm", "nids", "dsg"])
def test_a_warm_start_begins_at_the_last_answer(method):
    features, target = load_iris(return_X_y=True)
    model = NetworkClassifier(warm_start=True).fit(features, target)
    cold = model.n_iter_
    assert model.set_params(l2=1.1).fit(features, target).n_iter_ < cold
    with pytest.warns(ConvergenceWarning):
        warm, fresh = (
            each.set_params(method=method, options={"rounds": 2}).fit(features, target).result_
            for each in (model, NetworkClassifier(l2=1.1))
        )
    assert warm.relative_gap < fresh.relative_gap / 2
    assert (
        model.set_params(options=None, method="auto").fit(features[:, :2], target).result_.converged
    )


@pytest.mark.slow
def test_choco_gossip_converges_linearly_where_plain_gossip_stalls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = python(EXAMPLES / "choco_gossip.py", "--short")
    found = re.findall(r"(?m)^(.*?) +distance (\S+) halfway, (\S+) at", printed)
    halfway, end = ({each[0]: float(each[place]) for each in found} for place in (1, 2))
    assert end["Plain, QSGD"] > max(halfway["Plain, QSGD"] / 10, 1e-3)
    assert max(end["Exact gossip"], end["CHOCO, QSGD"]) < 1e-20
    assert end["CHOCO, top 10%"] < 1e-5 * halfway["CHOCO, top 10%"]
    assert (tmp_path / "runs/gossip/distance-rounds.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_lead_converges_on_sorted_rows_where_dgd_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = re.findall(r"gap (\S+) after (\S+)", python(EXAMPLES / "lead.py", "--short"))
    dgd, nids, lead = ((float(gap), int(size.replace(",", ""))) for gap, size in found)
    assert max(lead[0], nids[0]) < 1e-10 < 1e-3 < dgd[0]
    assert lead[1] < nids[1] / 10


@pytest.mark.slow
def test_the_example_across_sites_matches_the_pooled_fit():
    rows = [line.split()[1:] for line in python(EXAMPLES / "fit_across_sites.py").splitlines()[2:]]
    network, pooled = np.array(rows, dtype=float).T
    assert len(network) == 11
    np.testing.assert_allclose(network, pooled, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_the_example_objective_works_as_a_script_and_by_name():
    homes = np.array([np.random.default_rng(node).uniform(0, 100, 2) for node in range(7)])
    expected = minimize(lambda x: np.linalg.norm(homes - x, axis=1).sum(), [50, 50], tol=1e-9).x
    printed = python(EXAMPLES / "meeting_point.py").split()[2:4]
    np.testing.assert_allclose(np.array(printed, dtype=float), expected, atol=0.02)
    command = "-m netqdsg run --problem meeting_point:factory --topology ring:7 --json --no-save"
    result = json.loads(python("-P", *command.split(), cwd=EXAMPLES))
    np.testing.assert_allclose(list(result["coefficients"].values()), expected, atol=0.02)


def run_page(name):
    page, names = (EXAMPLES.parent / "docs" / name).read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    return names


@pytest.mark.slow
def test_the_guide_leads_to_a_tuned_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("guide.md")
    best = names["comparison"].best["Ours"]
    assert best["reached"]
    assert (names["measured"].runtime, names["measured"].rounds) == ("tcp", best["rounds"])
    assert (tmp_path / "gap.pdf").read_bytes().startswith(b"%PDF")


def test_the_manuals_python_runs():
    names = run_page("python.md")
    assert names["model"].score(names["X"], names["y"]) > 0.9


@pytest.mark.slow
def test_the_manuals_plug_ins_converge_and_pass_the_check():
    names = run_page("plugins.md")
    for name, gap in {"result": 1e-5, "lazy": 1e-5, "dithered": 1e-3, "on_batches": 1e-2}.items():
        assert names[name].relative_gap < gap
    assert netqdsg.check_plugin(names["BatchTracking"], names["Dithered"]) == []
    assert netqdsg.check_plugin(names["LazyAdmm"]) == []
